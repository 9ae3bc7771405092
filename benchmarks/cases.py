"""The fits that the speed benchmark times. Each runs from the DataFrames to standard errors."""

import sys
from functools import partial

import numpy as np
import pandas as pd

import ctnpl_sm as ct
from benchmarks import study_cases
from examples import uk_burgers, warehouse_clubs


def demand_game():
    """Build the game of Blevins's ctcomp, with both rates estimated from far starts."""
    gamma = ct.Rate("gamma", start=1.0)
    return ct.entry_exit_game(
        firms=[f"firm{i}" for i in range(1, 6)],
        exogenous=[ct.Ladder("demand", range(5), up=gamma, down=gamma)],
        profit={"RN": "1 + rivals", "D": "demand"},
        entry={"EC": "1"},
        move_rate=ct.Rate("lam", start=0.2),
    )


def many_firms(n_firms, approximate=False):
    """Build Experiment 2 with more firms, each with its own fixed cost."""
    firms = [f"firm{i}" for i in range(1, n_firms + 1)]
    game = ct.entry_exit_game(
        firms,
        [ct.Ladder("size", range(1, 6), up=0.2, down=0.2)],
        profit={f"FC_{firm}": f"player == '{firm}'" for firm in firms} | {"RS": "size", "RN": "-log_rivals"},
        entry={"EC": "-1"},
        approximate=approximate,
    )
    return game, [*np.linspace(-1.9, -1.5, n_firms), 1.0, 1.0, 1.0]


def demand_sample(folder):
    """Read the reference sample, or simulate one like it."""
    if folder is not None:
        return pd.read_csv(folder / "demand_game_sample.csv")
    truth = {"EC": -2, "RN": -0.5, "D": 2, "lam": 1, "gamma": 0.3}
    return ct.solve(demand_game(), truth).simulate_snapshots(1, 4000, seed=0)


def unequal_gaps(equilibrium, n_markets, seed=0):
    """Observe each market twice, after its own gap, drawn uniformly between 0.5 and 1.5."""
    events = equilibrium.simulate_events(n_markets, horizon=1.5, seed=seed)
    gap = np.random.default_rng(seed).uniform(0.5, 1.5, n_markets)
    later = events[events["time"] <= gap[events["market"]]].groupby("market").tail(1).assign(time=gap)
    return pd.concat([events[events["time"] == 0], later]).sort_values(["market", "time"], ignore_index=True)


def fit(estimator, model, data, game, **options):
    results = estimator(model(data, game, **options)).fit(disp=False)
    if not results.converged or not np.isfinite(results.bse).all():
        raise RuntimeError(f"The fit failed: {results.notes}")
    return results.params.tolist()


def fit_demand(panel):
    return fit(ct.NPL, ct.SnapshotModel, panel, demand_game())


def fit_burgers(panel):
    game = uk_burgers.burger_game(panel)
    return fit(ct.NPL, ct.SnapshotModel, panel, game, market="district", time="year")


def fit_typed_burgers(panel):
    """End in an estimate or a diagnosis, either of which is printed."""
    game = uk_burgers.burger_game(panel, [ct.Ladder("type", [0, 1])], uk_burgers.PROFIT | {"type": "outlets * type"})
    results = ct.NPL(ct.SnapshotModel(panel, game, "district", "year", hidden=["type"])).fit(disp=False)
    print(f"Converged: {results.converged}; llf {results.llf:.3f}.", *results.notes, file=sys.stderr)
    return results.params.tolist()


def typed_case(folder, copies):
    """Take the clubs with two types; or simulate so many times their markets, from copies of their first rows."""
    panel, game = pd.read_csv(folder / "clubstore_county.csv"), warehouse_clubs.club_game(types=True)
    model = warehouse_clubs.typed_model(panel)
    if copies:
        results, first = ct.NPL(model).fit(), panel.groupby("market").head(1).drop(columns="market")
        first, high = pd.concat([first] * copies, ignore_index=True), np.tile(results.posterior[1], copies)
        first["type"] = np.random.default_rng(0).binomial(1, high)
        panel = results.equilibrium.simulate_snapshots(len(first), 12, seed=0, initial=first)
        panel = panel.drop(columns="type").rename(columns={"time": "year"})
    options = {"time": "year", "hidden": ["type"], "initial": warehouse_clubs.INITIAL}
    return partial(fit, ct.NPL, ct.SnapshotModel, panel, game, **options)


def blank_case(n_markets):
    game, params = ct.catalog.five_firm(2)
    panel, columns = ct.solve(game, params).simulate_snapshots(n_markets, 10, seed=0), list(game.states)
    panel[columns] = panel[columns].mask(np.random.default_rng(0).random(panel[columns].shape) < 0.2)
    return partial(fit, ct.NPL, ct.SnapshotModel, panel, game, missing="integrate")


def clubs_with_covariate(markets):
    size = ct.Ladder("pop", [1, 2, 3, 4, 5], up=0.0075, down=0.003)
    return ct.entry_exit_game(
        warehouse_clubs.FIRMS, [size], "0 + C(player) + pop + log_rivals + x", "1", markets=markets
    )


def fit_clubs_with_covariate(panel, markets):
    return fit(ct.NPL, ct.SnapshotModel, panel, clubs_with_covariate(markets), time="year")


def bootstrap_clubs(panel, markets, n=200):
    results = ct.NPL(ct.SnapshotModel(panel, clubs_with_covariate(markets), time="year")).fit(disp=False)
    return partial(results.bootstrap, n, seed=0, n_jobs=2, progress=False)


def covariate_case(folder, n_markets=None):
    """Give the clubs a standard normal covariate; or simulate so many markets, from their first rows."""
    panel = pd.read_csv(folder / "clubstore_county.csv")
    ids = panel["market"].unique() if n_markets is None else np.arange(n_markets)
    markets = pd.DataFrame({"x": np.random.default_rng(0).normal(size=len(ids))}, pd.Index(ids, name="market"))
    if n_markets is not None:
        first = panel.groupby("market").head(1).drop(columns="market").iloc[np.arange(n_markets) % 1610]
        truth = ct.solve(clubs_with_covariate(markets), [-0.129, -0.120, -0.198, 0.105, -0.118, 0.02, -8.8])
        panel = truth.simulate_snapshots(n_markets, 12, seed=0, initial=first).rename(columns={"time": "year"})
    return partial(fit_clubs_with_covariate, panel, markets)


SIZES = {4: 0.6, 8: 0.85, 12: 1.05, 14: 1.15, 20: 1.3}


def fit_ladder(model, data, n_firms):
    return fit(ct.NPL, model, data, ct.catalog.quality_ladder(n_firms, SIZES[n_firms])[0])


def solve_ladder(n_firms):
    return [ct.solve(*ct.catalog.quality_ladder(n_firms, SIZES[n_firms])).response.gap]


def ladder_case(folder, n_firms, scheme):
    """Draw the markets' first states uniformly."""
    if scheme == "solve":
        return partial(solve_ladder, n_firms)
    if n_firms == 4 and folder is not None:
        return partial(fit_ladder, ct.SnapshotModel, pd.read_csv(folder / "ladder_sample.csv"), 4)
    truth = ct.solve(*ct.catalog.quality_ladder(n_firms, SIZES[n_firms]))
    n_markets = 1_000_000 if n_firms == 14 else 10_000
    first = truth.game.states.sample(n_markets, replace=True, random_state=0).reset_index(drop=True)
    if scheme == "events":
        return partial(
            fit_ladder, ct.EventModel, truth.simulate_events(n_markets, n_events=1, seed=0, initial=first), n_firms
        )
    return partial(fit_ladder, ct.SnapshotModel, truth.simulate_snapshots(n_markets, 2, seed=0, initial=first), n_firms)


def hundred_firms():
    size = ct.Ladder("size", range(1, 11), up=0.2, down=0.2)
    return ct.anonymous_entry_game({"n": 100}, [size], "size + log_rivals", "1")


def fit_hundred_firms(data):
    return fit(ct.NPL, ct.SnapshotModel, data, hundred_firms())


def taxed_game(rows):
    """Build the tax design's game on some markets' populations. The tax starts six tenths of the way through."""
    first, last = rows["time"].min(), rows["time"].max()
    tax = pd.DataFrame({"time": [first, first + round(0.6 * (last - first))], "tax": [0, 1]})
    calendar = [ct.Calendar(rows[["market", "time", "pop"]], market="market"), ct.Calendar(tax)]
    profit = {"FC": "1", "RS": "pop", "RN": "-log_rivals", "TAX": "-tax"}
    return ct.entry_exit_game(["a", "b", "c"], [], profit, {"EC": "-1"}, calendar=calendar)


def taxed_equilibrium(n_markets, n_years, n_paths=None):
    """Solve that game where log populations drift, each market on a path of its own or on one of so many."""
    rng, n_paths = np.random.default_rng(0), n_paths or n_markets
    drift = rng.normal(0.03, 0.05, (n_paths, 1)) * np.linspace(0, 10, n_years + 1)
    paths = rng.normal(0, 0.7, (n_paths, 1)) + drift + rng.normal(0, 0.03, drift.shape)
    index = pd.MultiIndex.from_product([range(n_markets), 2010 + np.arange(n_years + 1)], names=["market", "time"])
    rows = pd.DataFrame({"pop": paths[np.arange(n_markets) % n_paths].ravel()}, index).reset_index()
    return ct.solve(taxed_game(rows), {"FC": 0.2, "RS": 0.6, "RN": 0.8, "TAX": 0.5, "EC": 3.0})


def taxed_sample(n_markets, n_years):
    return taxed_equilibrium(n_markets, n_years).simulate_snapshots(n_markets, n_years + 1, seed=0)


def fit_taxed(panel):
    return fit(ct.NPL, ct.SnapshotModel, panel, taxed_game(panel))


def fit_cinemas(panel):
    logs = panel.assign(population=np.log(panel["population"] / 50_000), income=np.log(panel["income"] / 35_000))
    game = ct.anonymous_entry_game(
        {"n": 10},
        profit="population + income + log_rivals",
        entry="1",
        reentry=False,
        markets=logs.groupby("market")[["income"]].mean(),
        calendar=ct.Calendar(logs[["market", "year", "population"]], time="year", market="market"),
    )
    return fit(ct.NPL, ct.SnapshotModel, panel[["market", "year", "n"]], game, time="year")


def fit_ladder30(events):
    return fit(ct.NPL, ct.EventModel, events, ct.catalog.quality_ladder(30, 1.55, approximate=True)[0])


def simulate_ladder30():
    truth = ct.solve(*ct.catalog.quality_ladder(30, 1.55, approximate=True))
    return [len(truth.simulate_events(500, n_events=40, seed=0)), truth.approximation_error]


def thirty_firms():
    """Build Experiment 2 with 30 firms, each with its own fixed cost."""
    return many_firms(30, approximate=True)[0]


def seven_chains():
    profit = {"RO": "outlets", "RS": "outlets * size", "R2": "-outlets ** 2", "RN": "-outlets * log_rivals"}
    size = ct.Ladder("size", range(3), up=0.02, down=0.01)
    return ct.entry_exit_game(
        list("abcdefg"), [size], profit, {-6: "1"}, max_outlets=20, reversible=False, approximate=True
    )


def fit_unlisted(model, data, build_game):
    results = ct.NPL(model(data, build_game())).fit(disp=False)
    print(results.params.round(4).to_dict(), results.bse.round(4).tolist(), *results.notes, file=sys.stderr)
    if not results.converged or not np.isfinite(results.approximation_error).all():
        raise RuntimeError("The fit failed, or its basis did not settle.")
    return results.params.tolist()


def unlisted_case(name, folder):
    if name == "ladder":
        return partial(fit_ladder30, pd.read_csv(folder / "ladder30_events.csv"))
    if name == "solve":
        return simulate_ladder30
    if name == "firms":
        events = ct.solve(thirty_firms(), [*np.linspace(-0.7, -0.3, 30), 1.0, 1.0, 1.0]).simulate_events(
            4000, n_events=25, seed=0
        )
        return partial(fit_unlisted, ct.EventModel, events, thirty_firms)
    rng = np.random.default_rng(0)
    first = pd.DataFrame({name: rng.binomial(2, 0.3, 2000) for name in ("size", *"abcdefg")})
    panel = ct.solve(seven_chains(), [0.28, 0.05, 0.004, 0.05]).simulate_snapshots(2000, 10, seed=0, initial=first)
    return partial(fit_unlisted, ct.SnapshotModel, panel, seven_chains)


def research_game():
    """Build a game of two firms that research, buy and decay on five levels."""
    return ct.Game(
        ct.state_space(a=range(5), b=range(5)),
        ["a", "b"],
        features=lambda s, player: {"quality": s[player], "rival": s.a + s.b - s[player]},
        flow={"B": "quality", "R": "-quality * rival"},
        actions=[
            ct.Effort("research", lambda s, player: {player: s[player] + 1}, cost=4),
            ct.Action("buy", lambda s, player: {player: s[player] + 2}, {"K": "-1"}, chance=ct.Chance("p", 0.5)),
        ],
        nature=[ct.Jump(lambda s, f=f: {f: s[f] - 1}, ct.Rate("decay", 0.1, terms={"slope": f})) for f in "ab"],
    )


def fit_research(panel):
    return fit(ct.NPL, ct.SnapshotModel, panel, research_game())


SALES_INITIAL = "size + I(a + b + c)"


def sales_game(has_sales=True):
    """Build three shops whose profit is a share of their sales; or, without sales, linear in the same variables."""
    exogenous = [ct.Ladder("size", [1, 2, 3], up=0.2, down=0.2), ct.Ladder("type", [0, 1])]
    mean = {"s0": "1", "s_size": "size", "s_rivals": "log_rivals", "s_type": "type"}
    if not has_sales:
        return ct.entry_exit_game(["a", "b", "c"], exogenous, mean, {"EC": "-1"})
    sales = ct.Outcome("log_sales", mean, per="firm")
    profit = {"b": "np.exp(log_sales)", "FC": "-1"}
    return ct.entry_exit_game(["a", "b", "c"], exogenous, profit, {"EC": "-1"}, outcomes=[sales])


def fit_sales(panel, has_sales=True):
    return fit(ct.NPL, ct.SnapshotModel, panel, sales_game(has_sales), hidden=["type"], initial=SALES_INITIAL)


def build(name, folder):
    """Give a case as a function of nothing, which pickles with its data."""
    from_files = {
        "research": (fit_research, "research_sample.csv"),
        "demand_built": (fit_demand, "demand_game_sample.csv"),
        "sales": (fit_sales, "sales_sample.csv"),
        "no_sales": (partial(fit_sales, has_sales=False), "sales_sample.csv"),
        "burgers": (fit_burgers, "uk_burgers.csv"),
        "typed_burgers": (fit_typed_burgers, "uk_burgers.csv"),
        "cinemas": (fit_cinemas, "cinemas.csv"),
    }
    if name in study_cases.BUILDERS:
        return study_cases.BUILDERS[name]()
    if name in from_files:
        function, file = from_files[name]
        return partial(function, pd.read_csv(folder / file))
    if name.startswith("unlisted"):
        return unlisted_case(name.split("_")[1], folder)
    if name.startswith("ladder"):
        _, n_firms, scheme = name.split("_")
        return ladder_case(folder, int(n_firms), scheme)
    if name == "hundred":
        truth = ct.solve(hundred_firms(), [1.0, 0.4, -1.0, -3.0])
        return partial(fit_hundred_firms, truth.simulate_snapshots(1000, 11, seed=0))
    if name.startswith("types"):
        return typed_case(folder, int(name[5:] or 0))
    if name == "calendar":
        return partial(fit_taxed, pd.read_csv(folder / "calendar_sample.csv").rename(columns={"year": "time"}))
    if name.startswith("calendar"):
        return partial(fit_taxed, taxed_sample(*map(int, name.split("_")[1:])))
    if name.startswith("blanks"):
        return blank_case(int(name[6:]))
    if name.startswith("covariate"):
        return covariate_case(folder, int(name[9:]) if name[9:] else None)
    return partial(fit, *named_firms(name, folder))


def named_firms(name, folder):
    """Give a case's estimator, model class, data and game."""
    if name in ("demand", "demand_mle"):
        return ct.NPL if name == "demand" else ct.MLE, ct.SnapshotModel, demand_sample(folder), demand_game()
    game, params = many_firms(int(name[5:])) if name.startswith("firms") else ct.catalog.five_firm(2)
    equilibrium = ct.solve(game, params)
    model, simulate = {
        "snapshots": (ct.SnapshotModel, lambda: equilibrium.simulate_snapshots(400, 2, seed=0)),
        "events": (ct.EventModel, lambda: equilibrium.simulate_events(400, n_events=1, seed=0)),
        "firms10": (ct.SnapshotModel, lambda: equilibrium.simulate_snapshots(1000, 11, seed=0)),
        "firms15": (ct.EventModel, lambda: equilibrium.simulate_events(10_000, n_events=100, seed=0)),
        "rows1m": (ct.SnapshotModel, lambda: equilibrium.simulate_snapshots(100_000, 10, seed=0)),
        "rows10m": (ct.SnapshotModel, lambda: equilibrium.simulate_snapshots(1_000_000, 10, seed=0)),
        "equal": (ct.SnapshotModel, lambda: equilibrium.simulate_snapshots(10_000, 2, seed=0)),
        "unequal": (ct.SnapshotModel, lambda: unequal_gaps(equilibrium, 10_000)),
    }[name]
    return ct.NPL, model, simulate(), game
