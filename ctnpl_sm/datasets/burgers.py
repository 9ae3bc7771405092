"""Toivanen and Waterson's burger outlets."""

import pandas as pd
from scipy import io

from ctnpl_sm.datasets.public_file import PublicFile

DESCRIPTION = """\
The outlets of McDonald's and Burger King in 422 UK districts, from 1991 to 1996.

data has 2,532 rows, one for each district and year.

    district  The district's number.
    year      The year.
    mcd       The number of McDonald's outlets at the start of the year. No outlet ever closes.
    bk        The same for Burger King.
    pop       The population, in hundreds of thousands (the file's POPULATI / 100).
    density   Thousands of people to a square kilometre (POPULATI / DISTRIC1).
    gdp       GDP per head (GDP_PC / 100).
    rent      The average rent (AVG_RENT / 100).
    tax       The council tax (CTAX / 1000).

The last five columns are each district's means over 1991 to 1995, to four decimals, so they do not change over time.
The file states no units. Those of pop and density are inferred from the numbers' sizes, and gdp, rent and tax are best
read as indices.

All of the file's 2,110 rows are kept. They end in 1995, and the 422 rows for 1996 add that year's openings to its
counts. The columns on age groups, employment and distances are left out, as are the districts' names."""

CREDIT = """\
Otto Toivanen and Michael Waterson collected the data. Cite Toivanen and Waterson (2005), RAND Journal of Economics.
This copy is in the teaching repository claudiolucinda/Topics_EIO. We know of no licence for it, so ask the authors
before you pass it on."""

_OUTLETS = PublicFile(
    repository="claudiolucinda/Topics_EIO",
    commit="9df2b9e3aafa716620445cabf2e0aef6192adbc8",
    path="Dynamics/Data/Class2.mat",
    sha256="92533c7a806cb774b10e0f8cfb01db76b43618771ebaf66d7fcdc0b8b868ac4f",
    saved_as="raw/Class2.mat",
)
FILES = [_OUTLETS]


def tables() -> dict[str, pd.DataFrame]:
    """Return the panel of counts, with each district's covariates."""
    contents = io.loadmat(str(_OUTLETS.fetch()), simplify_cells=True)
    names = contents["textdata"][0, 2:]  # The first two columns hold text, and are not among the numbers.
    raw = pd.DataFrame(contents["data"], columns=names).rename(columns={"DISTRIC0": "district", "YEAR": "year"})
    raw = raw.astype({"district": "int64"})
    return {"data": _counts(raw).join(_covariates(raw), on="district")}


def _counts(raw: pd.DataFrame) -> pd.DataFrame:
    """Return the numbers of outlets at the start of each year, and at the end of the last."""
    at_start = raw.assign(mcd=raw["MCD_STOC"], bk=raw["BK_STOCK"])
    last = at_start[at_start["year"] == at_start["year"].max()]
    at_end = last.assign(year=last["year"] + 1, mcd=last["mcd"] + last["MCD_ENTR"], bk=last["bk"] + last["BK_ENTRY"])
    counts = pd.concat([at_start, at_end])[["district", "year", "mcd", "bk"]].astype("int64")
    return counts.sort_values(["district", "year"], ignore_index=True)


def _covariates(raw: pd.DataFrame) -> pd.DataFrame:
    """Return each district's means, scaled to be near one."""
    yearly = pd.DataFrame(
        {
            "pop": raw["POPULATI"] / 100,
            "density": raw["POPULATI"] / raw["DISTRIC1"],
            "gdp": raw["GDP_PC"] / 100,
            "rent": raw["AVG_RENT"] / 100,
            "tax": raw["CTAX"] / 1000,
        }
    )
    means = yearly.groupby(raw["district"]).mean()
    # The last bits of a mean depend on pandas' version. The first rounding keeps them from deciding the second's ties.
    return means.round(12).round(4)
