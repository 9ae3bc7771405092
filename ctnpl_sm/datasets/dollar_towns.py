"""Dollar stores and their rivals in small towns."""

import pandas as pd

from ctnpl_sm.datasets.public_file import PublicFile

DESCRIPTION = """\
Dollar General, Walmart and other food stores in 2,042 small US towns, from 2008 to 2021.

data has 28,588 rows, one for each town and year. A town is one of the Census Bureau's urban clusters of 2010.

    market      The urban cluster's code.
    year        The year.
    population  The number of people in the 2010 Census, which is under 10,000. It is the same in every year.
    dg          The number of Dollar General stores.
    walmart     The number of Walmart stores.
    super       The number of other supermarkets: the file's count of supermarkets, less its count of Walmarts.
    grocer      The number of small grocers.

A store counts in a year if it was authorised to take food stamps at any time in that year. So a store that closes and
one that replaces it can both count. The numbers of supermarkets and grocers fall unusually far in 2021, and that year
may be incomplete.

Of the file's 40,150 rows, the 12,650 for 908 places of 10,000 people or more are left out, as is its count of 99-cent
stores. The file has no row for a year in which a town had no store, so 1,088 rows of zeros are added. The gazetteer has
136 more towns of under 10,000 people that never appear in the file. They are missing here too, so the sample is
selected on having had a store."""

CREDIT = """\
Jerry Shannon counted the stores in the US Department of Agriculture's records of retailers that take food stamps. We
know of no licence for his counts. The records, and the US Census Bureau's 2010 gazetteer of urban areas that gives the
populations, are in the public domain as works of the US government."""

_STORES = PublicFile(
    repository="jshannon75/snap_retailers",
    commit="d643ab7955b66b25a4b6c3a7f5de02e280cf7ff0",
    path="data/ua_counts_2022_03_15.csv",
    sha256="8174b38fd1c60be6b9833ba10e2de456dddf0ce8dc94502992dcf940370efd88",
    saved_as="raw/ua_counts_2022_03_15.csv",
)
_URBAN_AREAS = PublicFile(
    repository="pstaabp/sci-comp-notebooks",
    commit="e017e08dc410e8838a2745445084ed0c57daf432",
    path="data/Gaz_ua_national.txt",
    sha256="28006ef055f46d5710b914d8e53146d63042773f9b5a31e3406779ea9ef6d710",
    saved_as="raw/Gaz_ua_national.txt",
)
FILES = [_STORES, _URBAN_AREAS]

_POPULATION_LIMIT = 10_000


def tables() -> dict[str, pd.DataFrame]:
    """Return the balanced panel of the small towns."""
    stores = pd.read_csv(_STORES.fetch()).rename(columns={"fips_ua": "market"})
    stores["year"] = stores["year"].str.removeprefix("Y").astype("int64")
    stores["super"] -= stores["walmart"]
    counts = stores.set_index(["market", "year"])[["dg", "walmart", "super", "grocer"]]
    every_town_and_year = pd.MultiIndex.from_product(counts.index.levels)
    panel = counts.reindex(every_town_and_year, fill_value=0).sort_index().reset_index()

    areas = pd.read_csv(_URBAN_AREAS.fetch(), sep="\t", encoding="latin-1", index_col="GEOID")
    panel.insert(2, "population", panel["market"].map(areas["POP10"]))
    return {"data": panel[panel["population"] < _POPULATION_LIMIT].reset_index(drop=True)}
