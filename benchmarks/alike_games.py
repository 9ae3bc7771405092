"""Fit random games of many named firms with approximate=True, and compare each fit with an exact one.

    python benchmarks/alike_games.py [--games N] [--first SEED] [--jobs N] [--out FILE]

These games cannot be listed. But their firms fall into a few classes, so the same events can be fitted exactly as
counts, by an anonymous game. It exits with status 1 if a target of `unlisted_games.py` is missed.
"""

import time
import warnings

import numpy as np
import pandas as pd
from unlisted_games import compared, main

import ctnpl_sm as ct


def classes(rng, strength):
    """Draw 13 to 30 firms, whose fixed costs differ by a known trait or are each class's own."""
    sizes = dict(zip("abc", rng.integers(7, 16, 2) if rng.random() < 0.5 else rng.integers(5, 11, 3), strict=False))
    traits = dict(zip(sizes, rng.uniform(-1, 1, len(sizes)), strict=True))
    size, slope = ct.Ladder("size", range(5), *rng.uniform(0.05, 0.2, 2)), rng.uniform(0.1, 0.5)
    base = rng.uniform(-0.3, 0.3) + 2.3 * strength - 2 * slope
    if rng.random() < 0.5:
        own, params = {"FC": "1", "FX": "trait"}, {"FC": base, "FX": 0.3}
    else:
        own = {f"FC_{name}": f"kind == '{name}'" for name in sizes}
        params = {f"FC_{name}": base + 0.3 * x for name, x in traits.items()}
    given = [size], own | {"RS": "size", "RN": "-log_rivals"}, {"EC": "-1"}
    columns = {name: [f"{name}{n}" for n in range(count)] for name, count in sizes.items()}

    def features(s, player):
        return {"trait": traits[player[0]], "kind": player[0]}

    named = ct.entry_exit_game(
        [x for names in columns.values() for x in names], *given, features=features, approximate=True
    )
    counted = ct.anonymous_entry_game({name: int(x) for name, x in sizes.items()}, *given, features=features)
    params |= {"RS": slope, "RN": strength, "EC": rng.uniform(1, 4)}
    return named, counted, params, lambda rows: {name: rows[x].sum(axis=1) for name, x in columns.items()}


def chains(rng, strength):
    """Draw six or seven like chains that only grow."""
    firms, most = [(list("abcdef"), 10), (list("abcdefg"), 8)][rng.integers(2)]
    profit = {"RO": "outlets", "RS": "outlets * size", "R2": "-outlets ** 2", "RN": "-outlets * log_rivals"}
    size, levels = ct.Ladder("size", range(3), up=0.05, down=0.02), [f"n{n}" for n in range(1, most + 1)]
    named = ct.entry_exit_game(firms, [size], profit, {-5: "1"}, max_outlets=most, reversible=False, approximate=True)

    def features(s, player):
        own = levels.index(player) + 1 if player in levels else 0
        return {
            "outlets": own,
            "log_rivals": np.log1p(np.maximum(s[levels].to_numpy() @ np.arange(1, most + 1) - own, 0)),
        }

    counted = ct.AnonymousGame(
        {"size": size.levels},
        [ct.Kind("chain", levels, len(firms), reentry=True)],
        flow=profit,
        actions=[ct.Action("entry", dict(zip(["entrant", *levels], levels, strict=False)), {-5: "1"})],
        nature=size.jumps(),
        features=features,
    )
    params = {
        "RO": rng.uniform(0.1, 0.25) + 0.1 * strength,
        "RS": rng.uniform(0.02, 0.08),
        "R2": rng.uniform(0.05, 0.1) / most,
        "RN": 0.04 * strength,
    }
    return (
        named,
        counted,
        params,
        lambda rows: {name: (rows[firms] == n).sum(axis=1) for n, name in enumerate(levels, 1)},
    )


def try_one(seed):
    """Fit one game both ways."""
    rng, family = np.random.default_rng(seed), (classes, classes, chains)[seed % 3]
    strength, n_markets = rng.choice([0.5, 1.0, 2.5]) * rng.uniform(0.8, 1.2), int(rng.choice([200, 600]))
    named, counted, params, counts = family(rng, strength)
    row = {
        "seed": seed,
        "family": family.__name__,
        "scheme": "events",
        "states": named.n_states,
        "is_strong": strength > 1.5,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first = (
            pd.DataFrame({name: rng.binomial(2, 0.4, n_markets) for name in named.states}) if family is chains else None
        )
        events = ct.solve(named, params).simulate_events(
            n_markets, horizon=4 if family is chains else 1.5, seed=rng, initial=first
        )
        totals = events[["market", "time", "size"]].assign(**counts(events))
        exact = ct.NPL(ct.EventModel(totals, counted)).fit(disp=False, fallback=False)
        if not exact.converged or exact.bse.isna().any():
            return row | {"outcome": "no exact fit"}
        began = time.perf_counter()
        found = ct.NPL(ct.EventModel(events, named)).fit(disp=False, fallback=False)
    return row | compared(found, exact, time.perf_counter() - began)


if __name__ == "__main__":
    main(try_one, __doc__, games=30)
