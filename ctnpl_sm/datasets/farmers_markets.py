"""The farmers' markets that were authorised to take food stamps."""

import pandas as pd

from ctnpl_sm.datasets import gazetteer
from ctnpl_sm.datasets.public_file import PublicFile

DESCRIPTION = f"""\
The dates on which 8,574 US farmers' markets began and ceased to take food stamps, up to the end of 2022.

data has 8,574 rows, one for each authorisation by the US Department of Agriculture.

    county  The county's five-digit FIPS code, as text.
    opened  The day on which the authorisation began. The market itself may be older.
    closed  The day on which it ended, or blank if it had not. The market itself may have gone on.

counties has 3,143 rows, one for each county of the 50 states and the District of Columbia.

{gazetteer.COLUMNS}

No authorisation is left out, and none is mended. 4 have no county, and 5 have a code that is not among the counties of
2010. 1,176 end on one day, 20 September 2019. The markets' names and addresses are left out, as are the gazetteer's 78
rows for Puerto Rico."""

CREDIT = f"""\
The records are the US Department of Agriculture's, and are in the public domain as a work of the US government. Jerry
Shannon compiled them and added the counties' codes. We know of no licence for his additions.
{gazetteer.CREDIT}"""

_AUTHORISATIONS = PublicFile(
    repository="jshannon75/snap_retailers",
    commit="8f530dfc703daca7c03419c637f2f629b984fe08",
    path="data/localfoods.csv",
    sha256="fcc477a052884c285c6eb2de2086068bad50a5c665eb54cad3041d77c32fc381",
    saved_as="raw/localfoods.csv",
)
FILES = [_AUTHORISATIONS, gazetteer.COUNTIES]


def tables() -> dict[str, pd.DataFrame]:
    """Return the authorisations in the order of their counties and dates, and the counties."""
    raw = pd.read_csv(_AUTHORISATIONS.fetch(), usecols=["cty_fips", "auth_date", "end_date"], dtype=str)
    authorisations = pd.DataFrame(
        {
            "county": raw["cty_fips"],
            "opened": pd.to_datetime(raw["auth_date"], format="%Y-%m-%d"),
            "closed": pd.to_datetime(raw["end_date"], format="%Y-%m-%d"),
        }
    )
    authorisations = authorisations.sort_values(["county", "opened", "closed"], ignore_index=True)
    return {"data": authorisations, "counties": gazetteer.read_counties()}
