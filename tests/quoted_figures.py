"""The phrases in which the tutorial and the studies quote their results.

Each function takes the variables that a page's code leaves behind, and yields phrases that the page must contain.
"""

import numpy as np
import pandas as pd

import ctnpl_sm as ct


def after_ten_years(policy, statistic="active firms"):
    return policy.paths([10], "sample").loc[(statistic, 10)]


def changes_by_year(results):
    return results.fit_table(by="year").round().astype(int).sort_index()


def tutorial(page):
    one, two = page.results, page.typed
    for parameter, row in pd.concat([one.params, one.bse, two.params, two.bse], axis=1).iterrows():
        cells = " | ".join(f"{value:.4f}" for value in row).replace("nan ", "")
        yield f"| `{parameter}` | {cells} |"
    structure = ct.market_structure(page.panel, page.firms, time="year")
    yield f"has {structure['active firms']:.2f} active firms"
    yield f"about {1000 * structure['entrants']:.0f} entries and {1000 * structure['exits']:.0f} exits"
    yield f"`profit.size` is {one.params['profit.size']:.3f},"
    rivals = one.params["profit.log_rivals"]
    yield f"is {rivals:.3f}, so a first rival costs {-rivals:.3f} × ln 2 = {-rivals * np.log(2):.2f} a year"
    yield f"so entry costs {-one.params['entry.Intercept']:.2f}."
    yield f"exits at a rate of {one.hazards.loc[(3, 1, 0, 0), ('sams', 'exit')]:.3f} a year"
    yield "exited {observed:.0f} times where the model expects {fitted:.0f}.".format(
        **one.fit_table().loc[("sams", "down")]
    )
    yield "{percent:.1f}% more, with a 95% interval from {percent_lower:.1f}% to {percent_upper:.1f}%".format(
        **page.paths.loc[("active firms", 10)]
    )
    yield f"About {two.type_shares.loc[1, 'share']:.0%} of the counties"
    yield f"rises by {two.llf - one.llf:.0f}."
    yield f"adds only {after_ten_years(page.typed_subsidy)['percent']:.1f}%"


def buses(page):
    monthly, free, by_mileage = page.fits.values()
    yield f"{free.params['lam']:.3f} a month, or one turn in {1 / free.params['lam']:.0f} months"
    yield f"monthly turns is {2 * (free.llf - monthly.llf):.1f},"
    yield f"adds only {by_mileage.llf - free.llf:.1f} to"
    changes = free.fit_table().loc["mileage"]
    yield f"the {changes.loc['down', 'observed']:.0f} replacements"
    yield "rose in {observed:,.0f} of the months, where the model expects {fitted:,.0f}.".format(**changes.loc["up"])
    assert (page.months.loc[page.months["replaced"], "following"] == 0).all()
    driven = page.buses.groupby("bus")["miles"].diff()
    by_group = driven[driven >= 0].groupby(page.buses["group"]).mean().round(-2)
    yield f"about {by_group.max():,.0f} miles a month and the least busy about {by_group.min():,.0f},"


def clubs(page):
    assert ((page.continuous.params - page.discrete.params).abs() < page.continuous.bse).all()
    yield f"scale is {page.two_scales.params['scale']:.1f} times"
    yield f"likelihood by {page.two_scales.llf - page.continuous.llf:.0f}."
    yield f"doubles, to {page.two_scales.params['EC']:.1f}."
    one_scale, two_scales = (after_ten_years(policy)["percent"] for policy in page.subsidies.values())
    assert abs(one_scale - two_scales) < 0.1
    changes = changes_by_year(page.continuous)
    yield "left {observed} counties, where the model expects about {fitted}.".format(
        **changes.loc[("active1", "down", 2018)]
    )
    bjs = page.panel.pivot(index="market", columns="year", values="active3")
    vanished = bjs[bjs[2017] > bjs[2018]]
    yield f"from {len(vanished)} counties, and it was back in {vanished[2019].sum()} of them"
    exits = sum(changes.loc[(firm, "down"), "observed"] for firm in page.firms)
    yield f"holds {exits[2018]} of the panel's {exits.sum()} exits"


def burgers(page):
    results = page.results
    assert ((results.params - page.full.params).abs() < results.bse / 2).all()
    yield f"{results.params['rivals']:.2f}, with a standard error of {results.bse['rivals']:.2f}."
    rises = changes_by_year(results).loc[("bk", "up")]
    observed, fitted = rises["observed"], rises["fitted"]
    yield f"grew in {observed[1993]} districts during 1992 and in {observed[1996]} during 1995"
    yield f"expects {fitted[1993]} and {fitted[1996]}."
    yield "has {change:.2f} more outlets than the {before:.2f} that".format(
        **after_ten_years(page.growth, "all outlets")
    )


def cinemas(page):
    params = page.results.params
    yield f"on rivals is {params['profit.log_rivals']:.2f}, and entry costs {-params['entry.Intercept']:.1f}."
    rises = changes_by_year(page.results).loc[("n", "up")]
    yield f"rose in {rises.loc[2002, 'observed']} cities in 2002 and in only {rises.loc[2009, 'observed']} in 2009"
    for year in (2002, 2009):
        yield f"expects {rises.loc[year, 'fitted']} in each"
    percent = page.subsidy.paths([2011, 2015, 2016, 2021]).loc["n", "percent"]
    assert percent[2016] < percent[2015]
    yield f"already {percent[2011]:.1f}% more"
    yield f"is {percent[2015]:.1f}% in 2015"
    yield f"still {percent[2021]:.1f}%,"


def dollar_stores(page):
    params, bse = page.results.params, page.results.bse
    yield f"only {params['Dollar stores, grocer']:.3f}, with a standard error of {bse['Dollar stores, grocer']:.3f}."
    yield f"on a supermarket is {params['Dollar stores, super']:.3f},"
    yield f"takes {-params['Decade, grocer']:.2f} from their profit"
    assert (params[["Food stores, super", "Food stores, grocer", "Dollar stores, dg"]] < 0).all()
    observed = changes_by_year(page.results)["observed"]
    yield f"rose in {observed['dg', 'up', 2017]} towns in 2017 and fell in {observed['dg', 'down', 2018]} in 2018"
    dollar, grocer = (page.effects.xs(kind, level="statistic") for kind in ("dg", "grocer"))
    yield "removes {:.2f} dollar stores from a small town, and {:.2f} from".format(*-dollar["change"])
    yield "at most {:.3f} more in a small town, and {:.3f} in".format(*grocer["upper"])
    yield "is {1:.3f} and not {0:.3f}.".format(*page.check.table["change"])


def walmart(page):
    params = page.results.params
    yield f"log likelihood by {page.results.llf - page.fits['Counties apart'].llf:.0f}."
    nearby = params["profit.np.log1p(own_nearby)"]
    yield f"coefficient is {nearby:.3f},"
    yield f"as {2 ** (nearby / params['profit.pop']):.1f} times the population"
    in_1981 = changes_by_year(page.results).loc[("walmart", "up", 1981)]
    yield "entered {observed} counties in 1981, where the model expects {fitted}.".format(**in_1981)
    yield "removes {:.0f}% of the stores, and without the feedback it removes {:.0f}%.".format(
        *-page.effects["percent"]
    )
    yield f"a store in {page.effects['before'].iloc[0]:.0%} of the counties"
    yield f"the data have {(page.first['opened'] < '1990').sum() / len(page.counties):.0%}."
    yield f"a year the tax removes {-page.check.table['percent'].iloc[-1]:.0f}%"


def farmers_markets(page):
    yield f"the {len(page.small):,} counties"
    for fit in page.fits.values():
        assert fit.params["profit.log_rivals"] > 0
        yield f"| {fit.params['entry.grants']:.2f} | {fit.bse['entry.grants']:.2f} |"
    falls = changes_by_year(page.results).loc[("n", "down")]
    yield "{observed} counties in the year to January 2011, where the model expects {fitted},".format(**falls.loc[2011])
    yield "{observed} counties in the year to January 2014, where it expects {fitted}.".format(**falls.loc[2014])
    effect = page.no_grants.paths([2015]).loc[("n", 2015)]
    yield f"{effect['percent']:.1f}% more farmers' markets in 2015"
    yield f"from {effect['percent_lower']:.1f}% to {effect['percent_upper']:.1f}%"


QUOTES = {
    "tutorial.md": tutorial,
    "study_buses.md": buses,
    "study_clubs.md": clubs,
    "study_burgers.md": burgers,
    "study_cinemas.md": cinemas,
    "study_dollar_stores.md": dollar_stores,
    "study_walmart.md": walmart,
    "study_farmers_markets.md": farmers_markets,
}
