"""Fit many random small games with default options, and count what goes wrong.

    python benchmarks/random_games.py [--games N] [--first SEED] [--jobs N] [--out FILE]

A game has 1 to 4 players, who enter and leave or climb a ladder; competition or complementarity, up to very strong;
logit or probit shocks; unequal rates up and down; and one to three of `FEATURES`. The data, snapshots or events, come
from a random one of its equilibria. The seeds from 20,000 add a fringe, owners, a network or an outcome.
It exits with status 1 if a target is missed.
"""

import argparse
import dataclasses
import sys
import time
import warnings

import joblib
import numpy as np
import pandas as pd

import ctnpl_sm as ct
from ctnpl_sm.exceptions import muted

SHORTFALL = 2  # log points below the truth's likelihood, past which a fit has missed the best peak
FEATURES = [
    "covariates", "outlets", "irreversible", "weights", "types", "hidden demand", "blanks", "anonymous", "for good",
    "nonlinear", "discount rate", "discrete time", "move rate", "nature's rates", "ladder",
]  # fmt: skip
# Each of these takes a place in one game of so many, by a draw of its own, so adding one leaves the other games alone.
FURTHER = {"calendar": 12, "effort": 20, "chance": 20, "windfall": 20, "rate terms": 20}
# The games from this seed on have these features in turn, before any others.
IN_TURN_FROM, IN_TURN = 20_000, ["fringe", "owners", "network", "outcomes"]
ON_A_LADDER = {"ladder", "effort", "chance", "windfall"}
CLASHES = {
    "fringe": {*ON_A_LADDER, "anonymous", "discrete time"},
    "owners": {"anonymous", "discrete time"},
    "network": {*ON_A_LADDER, "anonymous", "discrete time", "blanks", "weights"},
    "outcomes": {"discrete time"},
    "chance": {"outlets", "irreversible", "anonymous", "for good", "discrete time"},
    "windfall": {"outlets", "irreversible", "anonymous", "for good", "discrete time"},
    "effort": {"outlets", "irreversible", "anonymous", "for good", "discrete time", "chance"},
    "rate terms": {"discrete time"},
    "calendar": {"discrete time"},
    "discrete time": {"anonymous", "for good", "discount rate", "move rate", "nature's rates"},
    "ladder": {"outlets", "irreversible", "anonymous", "for good"},
    "anonymous": {"outlets"},
    "irreversible": {"for good"},
    "types": {"hidden demand"},
}
KINDS = {
    "EC": "lump sum", "alpha": "exponent", "rho": "discount rate", "lam": "move rate", "up": "nature's rate",
    "down": "nature's rate", "RH": "hidden effect", "rise": "hidden rate", "fall": "hidden rate",
    "p": "chance", "CX": "cost", "W": "lump sum", "slope": "rate's term",
    "Y0": "outcome", "YS": "outcome", "YH": "outcome", "y.sd": "outcome", "RO": "neighbours",
}  # fmt: skip


def draw_features(rng, seed):
    wanted, features = rng.integers(1, 4), []
    further = [
        name for n, name in enumerate(FURTHER, 1) if np.random.default_rng([seed, n]).random() < 1 / FURTHER[name]
    ]
    if seed >= IN_TURN_FROM:
        features.append(IN_TURN[seed % len(IN_TURN)])
    for name in [*further, *map(str, rng.permutation(FEATURES))]:
        if len(features) < wanted and not any(
            name in CLASHES.get(x, ()) or x in CLASHES.get(name, ()) for x in features
        ):
            features.append(name)
    return features


def signed(rng, low, high):
    return rng.choice([-1, 1]) * rng.uniform(low, high)


def draw_ladders(rng, features, truth):
    """Give the market's variables, and their matrices over a period. Estimated rates are added to the truth."""
    ladders, matrices = [], {}

    def ladder(name, levels, rates, are_estimated):
        truth.update(rates if are_estimated else {})
        ladders.append(ct.Ladder(name, levels, *(ct.Rate(x, 0.2) if are_estimated else rates[x] for x in rates)))
        up, down = rates.values()
        steps = up * np.eye(len(levels), k=1) + down * np.eye(len(levels), k=-1)
        matrices[name] = steps + np.diag(1 - steps.sum(axis=1))

    rates = {"up": rng.uniform(0.1, 0.4), "down": rng.uniform(0.1, 0.4)}
    ladder("size", [0.25, 1, 2, 4] if "nonlinear" in features else [-1, 0, 1], rates, "nature's rates" in features)
    if "rate terms" in features:
        truth |= {"up": rates["up"], "slope": signed(rng, 0.1, 0.5)}
        ladders[0] = dataclasses.replace(ladders[0], up=ct.Rate("up", 0.2, terms={"slope": "size"}))
    if "hidden demand" in features:
        rates = dict(
            zip(("rise", "fall"), rng.permutation([rng.uniform(0.04, 0.08), rng.uniform(0.12, 0.2)]), strict=True)
        )
        ladder("hidden", [0, 1], rates, "nature's rates" in features)
    elif "types" in features:
        ladders.append(ct.Ladder("hidden", [0, 1]))
    return ladders, matrices


def draw_calendar(rng, n_markets):
    """Give a variable one path, or two, that changes at two dates. Firms foresee it always, never or from a date."""
    dates, paths = [0, rng.choice([1, 1.5, 2]), rng.choice([3, 3.5, 4])], rng.permuted([[-1.0, 0, 1]] * 2, axis=1)
    known = ["always", "never", 1.0][rng.integers(3)]
    if rng.random() < 0.5:
        return ct.Calendar(pd.DataFrame({"time": dates, "boom": paths[0]}), known=known)
    index = pd.MultiIndex.from_product([range(n_markets), dates], names=["market", "time"])
    rows = pd.DataFrame({"boom": paths[np.arange(n_markets) % 2].ravel()}, index).reset_index()
    return ct.Calendar(rows, market="market", known=known)


def draw_moves(rng, features, ladders, errors, payoffs, rates):
    """Give the actions and nature's jumps of firms on three rungs. Any further parameters are added to the truth."""
    climbs = [lambda s, p, step=step: {p: s[p] + step} for step in (1, 2)]
    invest, nature = ct.Action("invest", climbs[0], {"EC": "-1"}), [x for ladder in ladders for x in ladder.jumps()]
    # Under probit shocks only the top rung can be left, which keeps to one action a state.
    reset = ct.Action("reset", lambda s, p: {p: 0}, when=lambda s, p: s[p] > (errors == "probit"))
    if "effort" in features:  # it is made only where it gains, so firms must earn something
        cost, payoffs["FC"], payoffs["EC"] = {rng.uniform(2, 6): "1"}, payoffs["FC"] + 1.0, payoffs["EC"] / 3
        if rng.random() < 1 / 3:
            cost["CX"], rates["CX"] = "size > 0.5", rng.uniform(-1, 3)
        invest = ct.Effort("invest", climbs[0], cost, rng.choice([1.5, 2, 2, 3]))
        reset = dataclasses.replace(reset, payoff={"EC": "-1"})
    if "chance" in features:
        rates["p"], is_split = rng.uniform(0.3, 0.7), rng.random() < 0.5
        to, chance = (climbs, [ct.Chance("p", 0.5), None]) if is_split else (climbs[0], ct.Chance("p", 0.5))
        invest = dataclasses.replace(invest, to=to, chance=chance)
    if "windfall" in features:
        nature[0], payoffs["W"] = (
            dataclasses.replace(nature[0], payoff={"W": "own * rivals + own ** 2"}),
            signed(rng, 0.5, 2),
        )
    return [invest, reset], nature


def ladder_game(players, ladders, terms, actions, nature, **options):
    return ct.Game(
        ct.state_space(**{ladder.name: ladder.levels for ladder in ladders}, **dict.fromkeys(players, range(3))),
        players,
        {name: f"own * ({term})" for name, term in terms.items()},
        actions,
        nature,
        features=lambda s, p: {"own": s[p] / 2, "rivals": (s[players].sum(axis=1) - s[p]) / 2},
        **options,
    )


def draw_further_terms(rng, features, players, ladders, n_markets, terms, payoffs, rates, options):
    """Add what some features bring to the profit: its terms, their true values, and the game's options."""
    if "nonlinear" in features:
        terms["RS"], rates["alpha"], options["parameters"] = "size ** alpha", rng.uniform(0.5, 1.5), {"alpha": 1.0}
        payoffs["RS"] = signed(rng, 0.5, 1.0)
        payoffs["FC"] -= 1.5 * payoffs["RS"]
    if "discount rate" in features:  # news that pays only later is what shows how patient firms are
        terms["RD"], payoffs["RD"] = "size == 1", signed(rng, 1.5, 3.0)
        payoffs["FC"] -= payoffs["RD"] / 3
        if "nonlinear" not in features:
            del terms["RS"], payoffs["RS"]
    if "hidden" in [ladder.name for ladder in ladders]:
        terms["RH"], payoffs["RH"] = "hidden", signed(rng, 1.2, 2.5)
        payoffs["FC"] -= payoffs["RH"] / 2
    if "covariates" in features:
        terms["RX"], payoffs["RX"] = "x", signed(rng, 0.1, 0.5)
        options["markets"] = pd.DataFrame({"x": rng.choice([-1.0, 0.0, 1.5], n_markets)})
    if "calendar" in features:
        terms["RC"], payoffs["RC"], options["calendar"] = "boom", signed(rng, 0.2, 0.6), draw_calendar(rng, n_markets)
    if len(players) > 1:
        strength = rng.choice([0.5, 1.5, 4.0]) * rng.uniform(0.5, 1.25) * rng.choice([-1, -1, -1, 0.6])
        terms["RN"], payoffs["RN"] = f"rivals / {(len(players) - 1) * (1 + ('outlets' in features))}", strength
        payoffs["FC"] -= strength / 2  # keeps firms from being always in, or always out
    if "outlets" in features:
        terms["R2"], payoffs["R2"], options["max_outlets"] = "outlets == 2", signed(rng, 0.0, 0.5), 2


def draw_real_chains(rng, features, players, n_markets, terms, payoffs, options):
    """Add a fringe, common owners or a ring of neighbouring markets."""
    if "fringe" in features:
        options["fringe"] = {"n": 2}
        terms["RF"], payoffs["RF"] = "player == 'n'", signed(rng, 0.0, 0.3)
        if "RN" in terms:
            terms["RN"] += " / 2"
    if "owners" in features:
        stakes = pd.DataFrame(np.eye(len(players)), players, players)
        stakes.iloc[[0, 1], [1, 0]] += np.eye(2) * rng.choice([0.3, 1.0])
        options["owners"] = stakes
    if "network" in features:
        market = np.arange(n_markets).repeat(2)
        ring = pd.DataFrame({"market": market, "neighbor": (market + np.tile([1, -1], n_markets)) % n_markets})
        terms["RO"], payoffs["RO"], options["network"] = "own_nearby", signed(rng, 0.1, 0.3), ct.Network(ring)


def draw_outcome(rng, features, terms, rates, options):
    """Add an outcome of the market or of each firm. It reveals any hidden column, or else enters the profit."""
    mean = {"Y0": "1", "YS": "size"}
    rates |= {"Y0": rng.uniform(-0.3, 0.3), "YS": rng.uniform(0.7, 1.3), "y.sd": rng.uniform(0.3, 2)}
    if "RH" in terms:
        mean["YH"], rates["YH"] = "hidden", signed(rng, 0.3, 1.0)
    elif terms.get("RS") == "size":
        terms["RS"] = "y"
    is_by_firm = rng.random() < 0.5 and not ON_A_LADDER & set(features)
    options["outcomes"] = [ct.Outcome("y", mean, "firm" if is_by_firm else "market")]


def draw_rates(rng, features, rates, options):
    """Have the move rate or the discount rate estimated."""
    if "move rate" in features:
        options["move_rate"], rates["lam"] = ct.Rate("lam", 1.0), rng.uniform(0.5, 2)
    if "discount rate" in features:
        options["discount_rate"], rates["rho"] = ct.Rate("rho", 0.05), rng.uniform(0.1, 0.6)


def draw_game(rng, features, n_markets):
    """Give a game, and its true parameters."""
    is_wide = {*ON_A_LADDER, "outlets", "types", "hidden demand", "blanks", "covariates", "network"} & set(features)
    players = list("abcd"[: rng.choice([1, 2, 2, 2, 3] if is_wide else [1, 2, 2, 2, 3, 4])])
    if "fringe" in features:
        players = players[:2]
    if "owners" in features and len(players) == 1:
        players = ["a", "b"]
    errors = "probit" if rng.random() < 0.25 and "outlets" not in features else "logit"
    terms, options, rates = {"FC": "1", "RS": "size"}, {"errors": errors}, {}
    payoffs = {"FC": rng.uniform(-0.5, 0.5), "RS": signed(rng, 0.2, 0.8), "EC": rng.uniform(0.5, 3)}
    ladders, matrices = draw_ladders(rng, features, rates)
    draw_further_terms(rng, features, players, ladders, n_markets, terms, payoffs, rates, options)
    draw_real_chains(rng, features, players, n_markets, terms, payoffs, options)
    if "outcomes" in features:
        draw_outcome(rng, features, terms, rates, options)
    draw_rates(rng, features, rates, options)
    if "for good" in features:  # staying in is then worth all the future shocks, so it must cost more
        payoffs = {name: value if name == "EC" else value / 3 for name, value in payoffs.items()}
        options["reentry"], payoffs["FC"] = False, payoffs["FC"] - 0.6
        options["errors"] = ct.Shock(errors, mean=np.euler_gamma * (errors == "logit"))  # which pays firms to stay
    entry = {"EC": "-1"}
    if "irreversible" in features:  # an entry cost cannot be told from a flow cost, and waiting is worth much
        options["reversible"], entry = False, {-payoffs.pop("EC"): "1"}
        payoffs = {name: value / 10 for name, value in payoffs.items()}
    if ON_A_LADDER & set(features):
        moves = draw_moves(rng, features, ladders, errors, payoffs, rates)
        game = ladder_game(players, ladders, terms, *moves, **options)
    elif "anonymous" in features:
        game = ct.anonymous_entry_game({"n": len(players)}, ladders, terms, entry, **options)
    else:
        game = ct.entry_exit_game(players, ladders, terms, entry, **options)
    if "discrete time" in features:
        game = ct.DiscreteTimeGame(game, 0.95, matrices)
    return game, {name: value * (0.6 if errors == "probit" else 1.0) for name, value in payoffs.items()} | rates


def draw_panel(rng, features, equilibrium, n_markets, is_events):
    """Give a panel, and the model's options. Two markets in five start at the hidden column's upper level."""
    game, options, length = equilibrium.game, {}, 12 if "hidden demand" in features else 6
    with muted():  # where entry is irreversible, the firms' starts are replaced just below
        first = equilibrium.simulate_snapshots(n_markets, 1, seed=rng)
    firms = [name for name in game.states if name not in ("size", "hidden")]
    if "irreversible" in features:
        first[firms] = 0
    if "hidden" in first:
        first["hidden"], options = rng.binomial(1, 0.4, n_markets), {"hidden": ["hidden"], "initial": "1"}
    if is_events:
        panel = equilibrium.simulate_events(n_markets, horizon=length - 1, seed=rng, initial=first)
    else:
        panel = equilibrium.simulate_snapshots(n_markets, length, seed=rng, initial=first)
    if "weights" in features:  # markets that end with more firms than they began with are sampled more often
        active = panel[firms].sum(axis=1).groupby(panel["market"])
        panel["weight"], options["weights"] = (
            np.where(active.transform("last") > active.transform("first"), 1, 2),
            "weight",
        )
        panel = panel[rng.random(n_markets)[panel["market"]] < 1 / panel["weight"]].copy()
    if "blanks" in features:
        columns, options["missing"] = ["size", *firms], "integrate"
        panel[columns] = panel[columns].mask(
            (rng.random(panel[columns].shape) < 0.15) & (panel[["time"]].to_numpy() > 0)
        )
    return panel.drop(columns="hidden", errors="ignore"), options


def draw_model(seed):
    """Give one game's model of a simulated sample, the equilibrium behind it, its true parameters and its features."""
    rng = np.random.default_rng(seed)
    features = draw_features(rng, seed)
    n_markets = int(
        rng.choice([300] if "hidden demand" in features else [300, 1000] if "blanks" in features else [300, 1000, 3000])
    )
    game, params = draw_game(rng, features, n_markets)
    found = ct.find_equilibria(game, params, n_starts=3, seed=rng)
    equilibrium, is_events = (
        found[rng.integers(len(found))],
        rng.random() < 0.5 and not {"discrete time", "blanks"} & set(features),
    )
    is_events |= "network" in features  # snapshots hold the neighbours still, which is known to bias the fit
    panel, options = draw_panel(rng, features, equilibrium, n_markets, is_events)
    kind = ct.EventModel if is_events else ct.DiscreteTimeModel if "discrete time" in features else ct.SnapshotModel
    model = kind(panel, game, **options)
    return model, equilibrium, pd.Series(params).reindex(model.param_names, fill_value=np.log(0.4 / 0.6)), features


def as_labelled(truth, features):
    """Put the better hidden level second, as a fit does when the data cannot tell the levels apart."""
    if truth.get("RH", 0) >= 0 or ("hidden demand" in features and "rise" not in truth):
        return truth
    swapped = truth.rename({"rise": "fall", "fall": "rise"})[truth.index]
    swapped[["FC", "RH", truth.index[-1]]] = truth["FC"] + truth["RH"], -truth["RH"], -truth.iloc[-1]
    if "YH" in truth:
        swapped[["Y0", "YH"]] = truth["Y0"] + truth["YH"], -truth["YH"]
    return swapped


def try_one(seed, estimator=ct.NPL):
    """Fit one game, and record what happened."""
    began, row = time.perf_counter(), {"seed": seed, "crash": "", "converged": False, "warning": "", "covers": {}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The cap on outlets")  # here the cap is real, and says nothing of the fit
        warnings.filterwarnings("ignore", "The rows of the Calendar of .* then stop")  # and the values really stay
        try:
            model, equilibrium, truth, features = draw_model(seed)
            row |= {"features": features, "covers": dict.fromkeys(truth.index, False)}
            results = estimator(model).fit(disp=False)
            row |= {"converged": results.converged, "warning": " ".join(str(one.message) for one in caught)}
            row["short"] = (model.with_ccp(equilibrium).loglike(truth) - results.llf) / (model.sample.weight_scale or 1)
            limits, truth = results.conf_int(method="summary"), as_labelled(truth, features)
            row["covers"] = ((limits[0] <= truth) & (truth <= limits[1]))[results.bse != 0].to_dict()
        except ct.SpecificationError as error:
            row["warning"] = str(error)
        except Exception as error:
            row["crash"] = f"{type(error).__name__}: {error}"
    return row | {"warned": bool(row["warning"]), "seconds": time.perf_counter() - began}


def coverage(rows):
    """Tabulate, by feature and by kind of parameter, the fits, the share flagged, and the coverage among the rest."""
    cells = pd.DataFrame(
        (row.seed, row.warned, group, float(covers))
        for row in rows.dropna(subset="features").itertuples()
        for name, covers in row.covers.items()
        for group in (
            *row.features,
            "parameter: " + KINDS.get(name, "log odds" if "initial" in name else "flow payoff"),
        )
    ).set_axis(["seed", "warned", "group", "covers"], axis=1)
    fits = cells.drop_duplicates(["seed", "group"]).groupby("group")["warned"]
    covered = cells[~cells["warned"]].groupby("group")["covers"].mean()
    return pd.DataFrame({"fits": fits.size(), "flagged": 100 * fits.mean(), "coverage": 100 * covered})


def report(rows):
    """Print the figures, and tell whether every target is met."""
    is_short, crashes, table = rows["short"] > SHORTFALL, (rows["crash"] != "").sum(), coverage(rows)
    silent, warned = (is_short & ~rows["warned"]).sum(), (is_short & rows["warned"]).sum()
    outside = (~table["coverage"].between(92, 98)).sum()
    figures = [
        ("Crashes", crashes, "0", crashes == 0),
        (f"More than {SHORTFALL} below the truth, with no warning", silent, "< 1 in 1,000", silent < len(rows) / 1000),
        (f"More than {SHORTFALL} below the truth, with a warning", warned, "< 1 in 200", warned < len(rows) / 200),
        ("Groups whose coverage is outside 92 to 98%", outside, "0", outside == 0),
    ]
    print(table.round(1).to_string())
    print(
        f"{len(rows)} games, {rows['warned'].mean():.1%} flagged; {rows['seconds'].median():.2f} s at the median, "
        f"{rows['seconds'].max():.0f} s at most"
    )
    for label, figure, target, met in figures:
        print(f"{label:<52}{figure:>6}  {target:<14}{'met' if met else 'MISSED'}")
    return all(met for *_, met in figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--games", type=int, default=3000)
    parser.add_argument("--first", type=int, default=10_000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", help="a file for the record of each game, as lines of JSON")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.games)
    rows = pd.DataFrame(joblib.Parallel(arguments.jobs)(joblib.delayed(try_one)(seed) for seed in seeds))
    if arguments.out:
        rows.to_json(arguments.out, orient="records", lines=True)
    sys.exit(0 if report(rows) else 1)


if __name__ == "__main__":
    main()
