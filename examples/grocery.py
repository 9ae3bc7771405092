"""A grocery industry in the shape of Arcidiacono, Bayer, Blevins and Ellickson (2016, Review of Economic Studies).

    python examples/grocery.py [--markets N]

One named chain has up to two stores, up to three anonymous chains have one to three each, and there are up to eight
single stores. Market size moves, and markets are of two types that the data do not show. The parameters are
illustrative. The script simulates a panel, estimates them back, and asks what would happen without the named chain.
"""

import argparse

import numpy as np
import pandas as pd

import ctnpl_sm as ct

NAMED, CHAINS = ["giant1", "giant2"], ["chain1", "chain2", "chain3"]
STORES = {"giant1": 1, "giant2": 2, "chain1": 1, "chain2": 2, "chain3": 3, "single": 1}
TRUTH = {
    "giant": -0.5, "chain": -0.85, "single": -0.5, "size": 0.25, "type": 0.4, "crowding": -0.06,
    "chains on chains": -0.12, "chains on singles": -0.05, "singles on singles": -0.1,
    "giant on chains": -0.25, "giant on singles": 0.1, "chain entry": -3.0, "single entry": -2.0, "opening": -2.0,
}  # fmt: skip


def features(s, player):
    own = STORES.get(player, 0)
    is_giant, is_chain, is_single = player in NAMED, player in CHAINS, player == "single"
    return {
        "own": own,
        "is_giant": is_giant,
        "is_chain": is_chain,
        "is_single": is_single,
        "giant_stores": s.get("giant1", 0) + 2 * s.get("giant2", 0),
        "chain_stores": s.chain1 + 2 * s.chain2 + 3 * s.chain3 - own * is_chain,
        "single_stores": s.single - is_single,
    }


def grocery_game(with_giant=True):
    size = ct.Ladder("size", [1, 2, 3], up=0.05, down=0.05)
    kinds = [ct.Kind("chain", CHAINS, 3, reentry=False), ct.Kind("single", ["single"], 8, reentry=False)]
    entry = {"chain_entrant": "chain1", "single_entrant": "single"}
    grow, shrink = {"chain1": "chain2", "chain2": "chain3"}, {"chain3": "chain2", "chain2": "chain1", "chain1": "out"}
    if with_giant:  # it waits outside, and can always come back
        kinds.append(ct.Kind("giant", NAMED, 1))
        entry, grow = entry | {"giant_entrant": "giant1"}, grow | {"giant1": "giant2"}
        shrink |= {"giant2": "giant1", "giant1": "out"}
    flow = {
        "giant": "own * is_giant",
        "chain": "own * is_chain",
        "single": "is_single",
        "size": "own * size",
        "type": "own * type",
        "crowding": "own * (own - 1)",
        "chains on chains": "own * (1 - is_single) * chain_stores",
        "chains on singles": "is_single * chain_stores",
        "singles on singles": "is_single * single_stores",
        "giant on chains": "own * is_chain * giant_stores",
        "giant on singles": "is_single * giant_stores",
    }
    costs = {"chain entry": "player != 'single_entrant'", "single entry": "player == 'single_entrant'"}
    return ct.AnonymousGame(
        states=ct.state_space(size=size.levels, type=[0, 1]),
        kinds=kinds,
        flow=flow,
        actions=[
            ct.Action("entry", entry, costs),
            ct.Action("open", grow, {"opening": "1"}),
            ct.Action("close", shrink | {"single": "out"}),
        ],
        nature=size.jumps(),
        features=features,
    )


def simulate(game, n_markets, seed=0):
    """Date every opening and closing for twelve years, from the steady state."""
    return ct.solve(game, TRUTH).simulate_events(n_markets, horizon=12, seed=seed).drop(columns="type")


def stores(s):
    return sum(count * s.get(level, 0) for level, count in STORES.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--markets", type=int, default=1000)
    game = grocery_game()
    results = ct.NPL(ct.EventModel(simulate(game, parser.parse_args().markets), game, hidden=["type"])).fit()
    print(results.summary())
    table = pd.DataFrame({"truth": TRUTH, "estimate": results.params, "se": results.bse}).loc[list(TRUTH)]
    table["z"] = (table["estimate"] - table["truth"]) / table["se"]
    print(table.round(3), f"\nThe largest error is {table['z'].abs().max():.1f} standard errors.")

    statistics = {"stores": stores, "chains": "chain1 + chain2 + chain3", "single stores": "single"}
    change = results.counterfactual(game=grocery_game(with_giant=False), statistics=statistics)
    print("\nWithout the named chain", change.summary(), sep="\n")
    shown = ["before", "after", "change", "lower", "upper"]
    print(change.values()[shown].round(3))
    print(change.discounted({"consumer surplus": lambda s: s["size"] * np.log1p(stores(s))})[shown].round(3))


if __name__ == "__main__":
    main()
