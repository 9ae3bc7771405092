"""The US Census Bureau's 2010 gazetteer of counties, which several data sets share."""

import pandas as pd

from ctnpl_sm.datasets.public_file import PublicFile

COUNTIES = PublicFile(
    repository="khnews/reference-data",
    commit="51b3abba8bd014b63a8192202c009be549f02857",
    path="data-original/fips/2010-Gaz_counties_national.txt",
    sha256="09800b5b16348449074db3905737c53e47c5448c3059ffc611b803c0d787e2eb",
    saved_as="raw/2010-Gaz_counties_national.txt",
)

COLUMNS = """\
    county        The index: the county's five-digit FIPS code, as text.
    state         The state's two-letter code.
    population    The number of people in the 2010 Census.
    square_miles  The area of land.
    latitude      The latitude of a point inside the county, in degrees north.
    longitude     The longitude of that point, in degrees east, and so negative in the western hemisphere."""

CREDIT = """\
The counties are from the US Census Bureau's 2010 gazetteer, which is in the public domain as a work of the US
government."""

_NAMES = {
    "GEOID": "county",
    "USPS": "state",
    "POP10": "population",
    "ALAND_SQMI": "square_miles",
    "INTPTLAT": "latitude",
    "INTPTLONG": "longitude",
}


def read_counties() -> pd.DataFrame:
    """Return the counties of the 50 states and the District of Columbia, indexed by their FIPS codes."""
    raw = pd.read_csv(COUNTIES.fetch(), sep="\t", encoding="latin-1", dtype={"GEOID": str})
    raw = raw.rename(columns=str.strip)  # The last name is padded with spaces.
    counties = raw[list(_NAMES)].rename(columns=_NAMES).set_index("county")
    return counties[counties["state"] != "PR"].copy()
