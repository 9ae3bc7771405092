"""Abbring, Campbell, Tilly and Yang's cinemas."""

import pandas as pd

from ctnpl_sm.datasets.public_file import PublicFile

DESCRIPTION = """\
The number of cinemas in 573 small US cities, from 2000 to 2009.

data has 5,730 rows, one for each city and year. A city is a micropolitan statistical area.

    market      The area's CBSA code.
    year        The year.
    n           The number of cinemas, from the Census Bureau's County Business Patterns.
    population  The number of people in that year.
    income      The median income in 2000, to the nearest dollar. It is the same in every year.

Every city and year is kept. The areas' names, and the authors' indicators of region and of diversity, are left out."""

CREDIT = """\
Abbring, Campbell, Tilly and Yang assembled the data from the US Census Bureau's publications. They are in the R package
actyR, which accompanies "Very Simple Markov-Perfect Industry Dynamics: Theory" and is published under the GPL-2
licence."""

_FIRMS = PublicFile(
    repository="jtilly/very-simple-theory-replication",
    commit="d55e4995e0720eeeebd13686de1e422789db66f5",
    path="actyR/data/firms.csv",
    sha256="e228657428384febe3f9adc9fb513bc3160a428b0542d80dd7deb2f4c4be0fb0",
    saved_as="raw/firms.csv",
)
_POPULATIONS = PublicFile(
    repository="jtilly/very-simple-theory-replication",
    commit="d55e4995e0720eeeebd13686de1e422789db66f5",
    path="actyR/data/population.csv",
    sha256="d180cb756ab47f6f915cd297f8799823cf5727a31627dac329211bc1a1333be8",
    saved_as="raw/population.csv",
)
_COVARIATES = PublicFile(
    repository="jtilly/very-simple-theory-replication",
    commit="d55e4995e0720eeeebd13686de1e422789db66f5",
    path="actyR/data/cov.csv",
    sha256="0858deadcedece341a911c9ea17e2300b5b471f49de603ff0533fe8c5002ebba",
    saved_as="raw/cov.csv",
)
FILES = [_FIRMS, _POPULATIONS, _COVARIATES]


def tables() -> dict[str, pd.DataFrame]:
    """Return the panel. The files have a row for each city, and a column for each year."""
    income = _read(_COVARIATES)[["inc"]].round().astype("int64")
    wide = _read(_FIRMS).join([_read(_POPULATIONS), income])
    long = pd.wide_to_long(wide.reset_index(), ["firms", "pop"], i="id", j="year").sort_index().reset_index()
    names = {"id": "market", "year": "year", "firms": "n", "pop": "population", "inc": "income"}
    return {"data": long[list(names)].rename(columns=names)}


def _read(file: PublicFile) -> pd.DataFrame:
    """Return a file's numbers, indexed by city."""
    return pd.read_csv(file.fetch(), sep=";", encoding="latin-1", index_col="id").drop(columns="name")
