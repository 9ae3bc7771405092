"""Simulate a panel of markets with three chains, and estimate their payoffs."""

import ctnpl_sm as ct

game = ct.entry_exit_game(
    firms=["alpha", "beta", "gamma"],
    exogenous=[ct.Ladder("size", [1, 2, 3, 4, 5], up=0.2, down=0.2)],
    profit="size + log_rivals",  # per year, while active
    entry="1",  # received on entry, so negative for a cost
    move_rate=1.0,
    discount_rate=0.05,
)
truth = {"profit.Intercept": -1.7, "profit.size": 0.8, "profit.log_rivals": -1.2, "entry.Intercept": -2.0}
panel = ct.solve(game, truth).simulate_snapshots(n_markets=500, n_periods=10, seed=1)

results = ct.NPL(ct.SnapshotModel(panel, game, market="market", time="time")).fit()
print(results.summary())
print("\nThe truth:", truth)
