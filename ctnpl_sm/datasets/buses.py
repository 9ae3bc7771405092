"""Rust's bus engines."""

from pathlib import Path

import numpy as np
import pandas as pd

from ctnpl_sm.datasets.public_file import PublicFile

DESCRIPTION = """\
The mileage of the engines of 162 buses in Madison, Wisconsin, from 1974 to 1985.

data has 15,568 rows, one for each bus and month in which its odometer was read.

    bus      The bus's number in the fleet.
    group    Its model and vintage, as one of Rust's groups 1 to 8.
    month    The month of the reading, as a pandas Period.
    miles    The miles since the engine was last replaced, or since the bus was new.
    mileage  The same in whole steps of 5,000 miles, rounded down. A fall marks a replacement.

Every reading of the eight groups is kept. A ninth file, d309.asc, has 396 readings of four buses that belong to none of
the groups, and is left out."""

CREDIT = """\
John Rust collected the data at the Madison Metropolitan Bus Company. Cite Rust (1987), Econometrica. They are published
under the MIT licence (doi:10.5281/zenodo.3374587). These copies are in Jason Blevins's replication package for
"Identification and Estimation of Continuous-Time Dynamic Discrete Choice Games"."""

# For groups 1 to 8: the file, the number of readings of each bus, and the checksum.
_GROUPS = [
    ("g870.asc", 25, "f4ac21237239e317e1d0b0118fe5ebca2843aa4688e90c15bffacb2db04919b8"),
    ("rt50.asc", 49, "a80f31327b2887be82aae86a786f2c6e4a7cf50d46ba45debbcb4a3ddda3d100"),
    ("t8h203.asc", 70, "99ce369f98df287356cd1d3a2697eb0a10c7f3293a74e6780d0308d43a96818f"),
    ("a530875.asc", 117, "9a55b091076e0ad75fec46aa3c4e300bcda9c194b012a85331bdc46761e1e686"),
    ("a530874.asc", 126, "72a411ca95b2f87052e0ce8249ca80e74e52c593b582d6f600006f35b4a5627c"),
    ("a452374.asc", 126, "1af000736e59acfd52d7fd94da07f02141b1880e2260749b7f0622905adf1198"),
    ("a530872.asc", 126, "c2feadb06bc7b726dc69128766aa3fd3f9d4f3721f356732542ec84c70baa05f"),
    ("a452372.asc", 126, "e0050766128a8a9600db783b723bcf561df3244419b890fd3efd528bf7b7124d"),
]
FILES = [
    PublicFile(
        repository="jrblevin/ctgames-qe",
        commit="b4b986ea58290545382740eec961a3c5203f1fec",
        path=f"mc1p/data/{name}",
        sha256=sha256,
        saved_as=f"rust1987/{name}",
    )
    for name, _, sha256 in _GROUPS
]

# A file is one column of integers, bus after bus. Each bus has a header, and then its readings.
_HEADER_LENGTH = 11
_BUS_NUMBER = 0
_ODOMETER_AT_REPLACEMENTS = [5, 8]  # These hold 0 if there was no such replacement.
_FIRST_MONTH = 9
_FIRST_YEAR = 10  # It has two digits.

_MILES_PER_STEP = 5000


def tables() -> dict[str, pd.DataFrame]:
    """Return the panel of all eight groups."""
    groups = []
    for number, (file, (_, n_readings, _)) in enumerate(zip(FILES, _GROUPS, strict=True), start=1):
        groups.append(_read_group(file.fetch(), number, n_readings))
    return {"data": pd.concat(groups, ignore_index=True)}


def _read_group(path: Path, group: int, n_readings: int) -> pd.DataFrame:
    """Return one group's panel."""
    text = path.read_text(encoding="ascii").replace("\x1a", "")  # Some files end in DOS's end-of-file mark.
    buses = np.array(text.split(), dtype=np.int64).reshape(-1, _HEADER_LENGTH + n_readings)

    odometer = buses[:, _HEADER_LENGTH:]
    replacements = buses[:, None, _ODOMETER_AT_REPLACEMENTS]
    is_reached = odometer[:, :, None] >= replacements
    last_replacement = np.where(is_reached, replacements, 0).max(axis=2)
    miles = (odometer - last_replacement).ravel()

    # pandas counts months from January 1970.
    first_month = 12 * (buses[:, [_FIRST_YEAR]] - 70) + buses[:, [_FIRST_MONTH]] - 1
    months = (first_month + np.arange(n_readings)).ravel()
    return pd.DataFrame(
        {
            "bus": buses[:, _BUS_NUMBER].repeat(n_readings),
            "group": group,
            "month": pd.PeriodIndex.from_ordinals(months, freq="M"),
            "miles": miles,
            "mileage": miles // _MILES_PER_STEP,
        }
    )
