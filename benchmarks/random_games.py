"""Fit many random small games with default options, and count what goes wrong.

    python benchmarks/random_games.py [--games N] [--first SEED] [--jobs N] [--out FILE]

Games have 1 to 4 players, who enter and leave or climb a ladder; competition or complementarity, up to very strong;
logit or probit shocks; snapshots, events or discrete time; and sometimes a fixed trait or estimated rates. The data
come from a random one of the game's equilibria. It exits with status 1 if a target is missed.
"""

import argparse
import sys
import time
import warnings

import joblib
import numpy as np
import pandas as pd

import ctnpl_sm as ct

SHORTFALL = 10  # log points below the truth's likelihood, past which a fit is on the wrong branch


def draw_game(rng, scheme):
    """Give a game, its true parameters, and what kind it is."""
    is_ladder, errors = rng.random() < 0.3, rng.choice(["logit", "probit"], p=[0.7, 0.3])
    players = list("abcd"[: rng.choice([1, 2, 2, 3] if is_ladder else [1, 2, 2, 2, 3, 4])])
    estimated = rng.choice(["", "nature", "move"], p=[0.55, 0.2, 0.25]) if scheme != "discrete" else ""
    gamma = rng.uniform(0.1, 0.4)
    rate = ct.Rate("gamma", 0.3) if estimated == "nature" else gamma
    ladders = [ct.Ladder("size", [-1, 0, 1], rate, rate)]
    truth = {"FC": rng.uniform(-0.5, 0.5), "RS": rng.uniform(0.2, 0.8), "EC": rng.uniform(0.5, 3)}
    terms = {"FC": "1", "RS": "size"}
    if rng.random() < 0.25:
        ladders.append(ct.Ladder("trait", [0, 1]))
        terms["RT"], truth["RT"] = "trait", rng.uniform(-0.5, 0.5)
    if len(players) > 1:
        strength = rng.choice([0.5, 1.5, 4.0]) * rng.uniform(0.5, 1.25) * rng.choice([-1, -1, -1, 0.6])
        terms["RN"], truth["RN"] = f"rivals / {len(players) - 1}", strength
        truth["FC"] -= strength / 2  # keeps firms from being always in, or always out
    move_rate = ct.Rate("lam", 1.0) if estimated == "move" else 1.0
    truth |= {"nature": {"gamma": gamma}, "move": {"lam": rng.uniform(0.5, 2)}}.get(estimated, {})
    if is_ladder:  # the top rung can only be left, which keeps to one action a state for probit shocks
        step = [("invest", lambda s, p: {p: s[p] + 1}, {"EC": "-1"}, None)]
        step += [("reset", lambda s, p: {p: 0}, None, lambda s, p: s[p] > (errors == "probit"))]
        game = ct.Game(
            ct.state_space(**{ladder.name: ladder.levels for ladder in ladders}, **dict.fromkeys(players, range(3))),
            players,
            {name: f"own * ({term})" for name, term in terms.items()},
            [ct.Action(*action) for action in step],
            [jump for ladder in ladders for jump in ladder.jumps()],
            move_rate,
            errors=errors,
            features=lambda s, p: {"own": s[p] / 2, "rivals": (s[players].sum(axis=1) - s[p]) / 2},
        )
    else:
        game = ct.entry_exit_game(players, ladders, terms, {"EC": "-1"}, move_rate=move_rate, errors=errors)
    if scheme == "discrete":
        size = np.diag([1 - gamma, 1 - 2 * gamma, 1 - gamma]) + gamma * (np.eye(3, k=1) + np.eye(3, k=-1))
        game = ct.DiscreteTimeGame(game, 0.95, {"size": size})
    scale = 0.6 if errors == "probit" else 1.0
    truth = {name: value * (1 if name in ("gamma", "lam") else scale) for name, value in truth.items()}
    return game, truth, {"players": len(players), "ladder": is_ladder, "errors": errors, "estimated": estimated}


def draw_model(seed):
    """Give one game's model of a simulated sample, the equilibrium behind it, and what kind it is."""
    rng = np.random.default_rng(seed)
    scheme = rng.choice(["snapshots", "events", "discrete"])
    game, truth, facts = draw_game(rng, scheme)
    found = ct.find_equilibria(game, truth, n_starts=3, seed=rng)
    equilibrium, n_markets = found[rng.integers(len(found))], int(rng.choice([300, 1000, 3000]))
    if scheme == "events":
        model = ct.EventModel(equilibrium.simulate_events(n_markets, horizon=5, seed=rng), game)
    else:
        kind = ct.SnapshotModel if scheme == "snapshots" else ct.DiscreteTimeModel
        model = kind(equilibrium.simulate_snapshots(n_markets, 6, seed=rng), game)
    return model, equilibrium, {"seed": seed, "scheme": scheme, **facts}


def try_one(seed, estimator=ct.NPL):
    """Fit one game, and record what happened."""
    began, row = time.perf_counter(), {"seed": seed, "crash": "", "refused": False, "converged": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model, equilibrium, facts = draw_model(seed)
            row |= facts
            truth, results = equilibrium.params, estimator(model).fit(disp=False)
            row |= {"converged": results.converged, "warned": len(caught) > 0}
            row["short"] = model.with_ccp(equilibrium).loglike(truth) - results.llf
            if results.converged:
                row["wald"] = ((results.params - truth).abs() <= 1.96 * results.bse).mean()
            if "lam" in truth:
                row["wald_lam"] = abs(results.params["lam"] - truth["lam"]) <= 1.96 * results.bse["lam"]
                low, high = results.conf_int(cols=["lam"], method="profile").iloc[0]
                row |= {"profile_lam": low <= truth["lam"] <= high, "unbounded": np.isinf(high)}
        except ct.SpecificationError:
            row |= {"refused": True, "warned": True}
        except Exception as error:
            row["crash"] = f"{type(error).__name__}: {error}"
    return row | {"seconds": time.perf_counter() - began}


def tabulate(rows):
    """Give each figure with its target, and whether that is met."""
    known, free = rows[rows["estimated"] != "move"], rows[rows["estimated"] == "move"]
    silent = ((rows["short"] > SHORTFALL) & (rows["warned"] == 0)).sum()
    crashes, flagged = (rows["crash"] != "").sum(), 100 * known["warned"].astype(float).mean()
    percent = 100 * free.reindex(columns=["profile_lam", "wald_lam", "unbounded"]).astype(float).mean()
    return [
        ("Crashes", crashes, "0", crashes == 0),
        (f"More than {SHORTFALL} below the truth, with no warning", silent, "1 in 1,000", silent <= len(rows) / 1000),
        (
            f"More than {SHORTFALL} below the truth, with a warning",
            (rows["short"] > SHORTFALL).sum() - silent,
            "",
            True,
        ),
        (f"Flagged, of {len(known)} with known move rates (%)", flagged, "5", flagged <= 5),
        ("Wald coverage in those that converged (%)", 100 * known["wald"].mean(), "", True),
        (
            f"Profile coverage of {len(free)} move rates (%)",
            percent["profile_lam"],
            "92 to 98",
            92 <= percent["profile_lam"] <= 98,
        ),
        ("Wald coverage of the same (%)", percent["wald_lam"], "", True),
        ("Profile intervals with no upper limit (%)", percent["unbounded"], "", True),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--games", type=int, default=3000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", help="a CSV file for the record of each game")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.games)
    rows = pd.DataFrame(joblib.Parallel(arguments.jobs)(joblib.delayed(try_one)(seed) for seed in seeds))
    if arguments.out:
        rows.to_csv(arguments.out, index=False)
    table = tabulate(rows)
    for label, figure, target, met in table:
        print(f"{label:<58}{figure:>8.4g}  {target:<12}{'' if not target else 'met' if met else 'MISSED'}")
    sys.exit(0 if all(met for *_, met in table) else 1)


if __name__ == "__main__":
    main()
