"""Holmes's Walmart openings."""

import pandas as pd

from ctnpl_sm.datasets import gazetteer
from ctnpl_sm.datasets.public_file import PublicFile

DESCRIPTION = f"""\
The openings of 2,992 Walmart stores in 41 US states, from July 1962 to January 2006.

data has 2,992 rows, one for each store, in the order in which they opened.

    store      The store's number.
    county     Its county's five-digit FIPS code, as text.
    opened     The day on which it opened. Before 1978 nearly all the dates are the first of a month, so only the month
               should be trusted. 83 stores share the date 4 July 1981.
    latitude   The store's latitude, in degrees north.
    longitude  Its longitude, in degrees east, and so negative.

counties has 3,020 rows, one for each county of those 41 states, whether or not it has a store.

{gazetteer.COLUMNS}

Every store of the file is kept, without its address or its date of conversion to a supercenter. The file records no
closings. It has no store in Alaska, Hawaii, New Jersey, the six states of New England or the District of Columbia,
which does not show that Walmart had none there. Their 123 counties are therefore left out, as are the gazetteer's 78
rows for Puerto Rico."""

CREDIT = f"""\
Thomas Holmes compiled the openings. This copy is among Plotly's sample data sets. We know of no licence from him, so
credit him, and ask before you pass it on.
{gazetteer.CREDIT}"""

_OPENINGS = PublicFile(
    repository="plotly/datasets",
    commit="0c447c47b757ad74edecab31f0d72f849d2e67c2",
    path="1962_2006_walmart_store_openings.csv",
    sha256="7a15058827e17a545e616e5f1a924c912c2b45878018e2f203b18963e2e9562b",
    saved_as="raw/1962_2006_walmart_store_openings.csv",
)
FILES = [_OPENINGS, gazetteer.COUNTIES]


def tables() -> dict[str, pd.DataFrame]:
    """Return the stores, and the counties of the states that have one."""
    raw = pd.read_csv(_OPENINGS.fetch())
    fips_code = 1000 * raw["st"] + raw["county"]
    stores = pd.DataFrame(
        {
            "store": raw["storenum"],
            "county": fips_code.astype(str).str.zfill(5),
            # The column OPENDATE has two-digit years, by which 1962 would be read as 2062.
            "opened": pd.to_datetime(raw[["YEAR", "MONTH", "DAY"]]),
            "latitude": raw["LAT"],
            "longitude": raw["LON"],
        }
    )
    counties = gazetteer.read_counties()
    return {
        "data": stores.sort_values(["opened", "store"], ignore_index=True),
        "counties": counties[counties["state"].isin(raw["STRSTATE"])].copy(),
    }
