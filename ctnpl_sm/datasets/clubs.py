"""Dearing and Blevins's warehouse clubs."""

import pandas as pd

from ctnpl_sm.datasets.public_file import PublicFile

DESCRIPTION = """\
Sam's Club, Costco and BJ's in 1,610 US counties, from 2010 to 2021.

data has 19,320 rows, one for each county and year.

    market    The county's number, from 1 to 1,610. The authors do not say which county it is.
    year      The year.
    active1   1 if Sam's Club has a store in the county, and otherwise 0.
    active2   The same for Costco.
    active3   The same for BJ's.
    lactive1  active1 in the year before. lactive2 and lactive3 are the same for the other chains.
    pop       The county's size, from 1 to 5. The five bins are equally wide in the log of the population.

size_transitions has 5 rows. It holds the authors' counts of the yearly moves from each size (the rows) to each size
(the columns). They counted over more years than the panel has.

No row of the published files is left out. The authors kept the counties whose population stayed between 20,000 and
600,000."""

CREDIT = """\
Adam Dearing and Jason Blevins made this anonymised sample from the Data Axle Historical Business Database and from
IPUMS NHGIS populations. Cite Dearing and Blevins (2024), "Efficient and Convergent Sequential Pseudo-Likelihood
Estimation of Dynamic Discrete Games", Review of Economic Studies. Their replication package is published under the
BSD 3-Clause licence."""

_PANEL = PublicFile(
    repository="jrblevin/epl-replication",
    commit="ab20cf057c991fbaf5759f46f0caeaba33b4d0a8",
    path="application/clubstore_county.csv",
    sha256="ef76e6e9d614003a972356ffda8f54722ad3335280f4fa71f9ebb506babcaa29",
    saved_as="raw/clubstore_county.csv",
)
_SIZE_TRANSITIONS = PublicFile(
    repository="jrblevin/epl-replication",
    commit="e41f5f16471ab3542bdaeb42286364ef7f77edd0",
    path="application/ptrans.txt",
    sha256="6ece9f5408b045e9a234b07a44bda6ce17700e5c2132ee478a1890cb60dcc9ae",
    saved_as="clubstore_size_transitions.txt",
)
FILES = [_PANEL, _SIZE_TRANSITIONS]


def tables() -> dict[str, pd.DataFrame]:
    """Return the panel, and the counts of moves between sizes."""
    panel = pd.read_csv(_PANEL.fetch())
    counts = pd.read_csv(_SIZE_TRANSITIONS.fetch(), sep=r"\s+")
    counts = counts.rename(columns=int).rename_axis(index="from", columns="to")
    return {"data": panel, "size_transitions": counts}
