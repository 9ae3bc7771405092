"""What a whole study asks of the package: national calendars, real chains, and policies with their intervals."""

from functools import partial

import numpy as np
import pandas as pd

import ctnpl_sm as ct

DOLLAR_CAPS = {"dg": 3, "walmart": 1, "super": 4, "grocer": 4}


def converged(results):
    if not results.converged or not np.isfinite(results.bse).all():
        raise RuntimeError(f"The fit failed: {results.notes}")
    return results


def estimates(fit, *arguments):
    return fit(*arguments).params.tolist()


def effects(results, change, times, initial=None):
    """Make a policy, and give its paths' changes and their standard errors."""
    table = results.counterfactual(**change).paths(times, initial)
    return table.filter(["change", "se", "monte_carlo_se"]).to_numpy().tolist()


def many_markets(has_dummies):
    """Lower the entry cost of three firms in 2,000 different markets, whose regions may have 150 dummies."""
    rng = np.random.default_rng(0)
    towns = pd.DataFrame({"x": rng.normal(size=2000), "region": rng.integers(150, size=2000)})
    profit = "x + log_rivals" + " + C(region)" * has_dummies
    game = ct.entry_exit_game(["a", "b", "c"], profit=profit, entry="1", markets=towns)
    nonzero = {"profit.Intercept": 0.2, "profit.x": 0.4, "profit.log_rivals": -0.8, "entry.Intercept": -3}
    panel = ct.solve(game, dict.fromkeys(game.param_names, 0.0) | nonzero).simulate_snapshots(2000, 10, seed=0)
    results = converged(ct.NPL(ct.SnapshotModel(panel, game)).fit(disp=False))
    return partial(effects, results, {"params": {"entry.Intercept": -2}}, [1, 5, 10], "sample")


def county_paths(n_counties):
    """Give each county a random walk of its own over 32 years."""
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(n_counties, 1)) + np.cumsum(rng.normal(0, 0.1, (n_counties, 32)), axis=1)
    index = pd.MultiIndex.from_product([range(n_counties), range(1975, 2007)], names=["market", "time"])
    return pd.DataFrame({"x": walks.ravel()}, index).reset_index()


def national_game(paths, has_types, known):
    """Build two chains that never close."""
    return ct.entry_exit_game(
        ["a", "b"],
        [ct.Ladder("type", [0, 1])] * has_types,
        "x + rivals" + " + type" * has_types,
        reversible=False,
        calendar=ct.Calendar(paths, market="market", known=known),
    )


def fit_national(events, paths, has_types, known):
    options = {"hidden": ["type"], "initial": "1"} if has_types else {}
    return converged(ct.NPL(ct.EventModel(events, national_game(paths, has_types, known), **options)).fit(disp=False))


def national_sample(n_counties, has_types=False, known="always"):
    """Give the arguments of `fit_national`, for counties that all start empty."""
    paths = county_paths(n_counties)
    first = pd.DataFrame({"market": range(n_counties), "a": 0, "b": 0})
    if has_types:
        first["type"] = first["market"] % 2
    truth = ct.solve(national_game(paths, has_types, known), [-0.2, 0.05, -0.03] + [0.15] * has_types)
    events = truth.simulate_events(n_counties, horizon=31, seed=0, initial=first)
    return events[["market", "time", "a", "b"]], paths, has_types, known


def announced_tax():
    """Tax 1,000 such counties for ten years, with two years' notice. Their firms foresee nothing else."""
    change = {"params": {"profit.Intercept": -0.25}, "known": 1988, "start": 1990, "until": 2000}
    return partial(effects, fit_national(*national_sample(1000, known="never")), change, [1990, 2000, 2006])


def dollar_panel(caps, last_year):
    """Give the towns' capped counts, and ln(population / 5,000) to the nearest third."""
    panel = ct.datasets.load("dollar_towns").data.query("year <= @last_year")
    panel = panel.assign(**{name: panel[name].clip(upper=cap) for name, cap in caps.items()})
    return panel, (3 * np.log(panel.groupby("market")["population"].first() / 5000)).round() / 3


def yearly_trend():
    years = np.arange(2008, 2021)
    return ct.Calendar(pd.DataFrame({"time": years, "trend": (years - 2014) / 10}), known="never")


def by_kind(terms, kinds):
    """Give each kind of firm a coefficient of its own on each of some terms."""
    return {f"{name}.{kind}": f"({term}) * (player == '{kind}')" for name, term in terms.items() for kind in kinds}


def fit_dollar_towns(panel, pop, has_trend=False):
    """Fit Dollar General and Walmart, beside a fringe of supermarkets and grocers."""
    terms = {"const": "outlets", "pop": "outlets * pop", "rivals": "outlets * log_rivals"}
    profit = by_kind(terms, DOLLAR_CAPS) | {"own": "outlets * (outlets - 1)"}
    game = ct.entry_exit_game(
        ["dg", "walmart"],
        profit=profit | (by_kind({"trend": "outlets * trend"}, ["dg", "grocer"]) if has_trend else {}),
        entry=by_kind({"EC": "-1"}, DOLLAR_CAPS),
        max_outlets={"dg": 3, "walmart": 1},
        fringe={"super": 4, "grocer": 4},
        markets=pop.to_frame("pop"),
        calendar=yearly_trend() if has_trend else None,
    )
    return converged(ct.NPL(ct.SnapshotModel(panel, game, time="year")).fit(disp=False))


def dollar_barrier():
    """Raise Dollar General's entry cost to 20 from 2012."""
    results = fit_dollar_towns(*dollar_panel(DOLLAR_CAPS, 2020), has_trend=True)
    return partial(effects, results, {"params": {"EC.dg": 20}, "start": 2012}, [2016, 2020])


def fit_two_towns(panel, pop):
    """Fit a game with only two sizes of town, in which each kind of store has an effect on each. Some are positive."""
    kinds = ["dg", "super", "grocer"]
    terms = {"const": "outlets", "pop": "outlets * pop"}
    terms |= {kind: f"outlets * ({kind} - (player == '{kind}'))" for kind in kinds}
    game = ct.entry_exit_game(
        ["dg"],
        profit=by_kind(terms, kinds) | by_kind({"trend": "outlets * trend"}, ["dg", "grocer"]),
        entry=by_kind({"EC": "-1"}, kinds),
        max_outlets=3,
        fringe={"super": 6, "grocer": 6},
        markets=pd.DataFrame({"pop": np.where(pop < 0, -0.4, 0.4)}, pop.index),
        calendar=yearly_trend(),
    )
    return converged(ct.NPL(ct.SnapshotModel(panel, game, time="year")).fit(disp=False))


def walmart_sample():
    """Give the first store in each county, and the counties."""
    walmart = ct.datasets.load("walmart")
    first = walmart.data.groupby("county", as_index=False)["opened"].min().assign(firm="walmart")
    dates = {"start": "1970-01-01", "end": "2006-02-01"}
    events = ct.events_from_dates(first, market="county", closed=None, markets=walmart.counties.index, **dates)
    return events, walmart.counties


def fit_walmart(events, counties):
    game = ct.entry_exit_game(
        ["walmart"],
        profit="pop + np.log1p(own_nearby)",
        reversible=False,
        markets=np.log(counties["population"] / 25_000).to_frame("pop"),
        network=ct.Network.within(counties, km=100),
    )
    return converged(ct.NPL(ct.EventModel(events, game, market="county")).fit(disp=False))


def walmart_subsidy():
    """Add 0.01 to Walmart's profit for twenty years."""
    results = fit_walmart(*walmart_sample())
    change = {"params": partial(raised, "profit.Intercept", 0.01), "start": 1970}
    return partial(effects, results, change, [1990])


def raised(name, amount, params):
    return {name: params[name] + amount}


# Each gives a case as a function of nothing, which pickles with its data.
BUILDERS = {
    "policy": lambda: many_markets(has_dummies=False),
    "policy_dummies": lambda: many_markets(has_dummies=True),
    "announced": announced_tax,
    "national": lambda: partial(estimates, fit_national, *national_sample(3000)),
    "national_types": lambda: partial(estimates, fit_national, *national_sample(3000, has_types=True)),
    "two_towns": lambda: partial(estimates, fit_two_towns, *dollar_panel({"dg": 3, "super": 5, "grocer": 5}, 2020)),
    "dollar": lambda: partial(estimates, fit_dollar_towns, *dollar_panel(DOLLAR_CAPS, 2021)),
    "dollar_trend": lambda: partial(estimates, fit_dollar_towns, *dollar_panel(DOLLAR_CAPS, 2020), True),
    "dollar_barrier": dollar_barrier,
    "walmart": lambda: partial(estimates, fit_walmart, *walmart_sample()),
    "walmart_subsidy": walmart_subsidy,
}
