"""Notice one firm, or one market, that appears under two names.

A converter would show the old name leaving and the new one entering. There are two signs of such a pair. The names may
be spelled alike. Or there may be a *handover*, in which one name ends and another begins at one time in many places.

A *record* is one row of the data, with a name, a place, and a first and a last time. A firm's places are markets.
When the names are those of markets, all the records are in one place. A name's *life* runs from the first time of any
of its records to the last.
"""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._reading import as_text
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import InferenceWarning, listing, warn

# The fewest records that must change names at one time to make a handover. Fewer could do so by chance.
_MIN_HANDOVER_RECORDS = 10
# HTML's tags and entities, "the", and the legal forms of companies.
_DECORATION = r"<[^>]*>|&\w+;|\b(?:the|inc|incorporated|corp|corporation|co|company|ltd|limited|llc|plc|gmbh|ag|sa)\b"
# The parts by which one name may extend another.
_EXTENSIONS = (
    r"\s+\S+$",  # the last word
    r"\s.*$",  # every word after the first
    r"^\S+\s+",  # the first word
    r"(?<=\d)\D+$",  # whatever follows the last digit
)


def _stems(labels: Iterable[Hashable]) -> pd.Index:
    """Return each name's *stem*, which is the name without case, accents, punctuation, markup or legal forms."""
    text = as_text(pd.Index(list(labels), dtype=object, tupleize_cols=False))
    text = text.str.normalize("NFKD").str.casefold()
    text = text.str.replace(r"[\u0300-\u036f'’]", "", regex=True)  # accents and apostrophes
    text = text.str.replace(_DECORATION, " ", regex=True)
    text = text.str.replace(r"(?<!\d)\W|\W(?!\d)|_", " ", regex=True)  # punctuation, unless it is between two digits
    return text.str.split().str.join(" ")


def _similar_names(labels: Sequence[Hashable], life: pd.DataFrame) -> tuple[int, int] | None:
    """Return the numbers of two names that are spelled alike, or None if there are no such names.

    Two names are alike if they have the same stem, or if one extends the other and their lives do not overlap. `life`
    has the columns "first" and "last", and is indexed by the numbers of the names that have records.
    """
    stems = _stems(labels)[life.index]
    unspaced = pd.Series(stems.str.replace(" ", ""), life.index)
    shares_stem = unspaced.duplicated(keep=False) & unspaced.str.contains("[a-z]")
    same_stem = unspaced[shares_stem].sort_values(kind="stable")
    if len(same_stem):
        return same_stem.index[0], same_stem.index[1]

    name_of_stem = pd.Series(life.index, stems)[~stems.duplicated()]
    for extension in _EXTENSIONS:
        # For each name, find the name that is left when the extension is removed. It is NaN if there is none.
        shorter_name = name_of_stem.reindex(stems.str.replace(extension, "", regex=True)).to_numpy()
        extends_another = ~np.isnan(shorter_name) & (shorter_name != life.index)
        longer = life[extends_another]
        shorter = life.loc[shorter_name[extends_another]]
        shorter_is_earlier = shorter["last"].to_numpy() <= longer["first"].to_numpy()
        longer_is_earlier = longer["last"].to_numpy() <= shorter["first"].to_numpy()
        never_overlap = shorter_is_earlier | longer_is_earlier
        if never_overlap.any():
            pair = never_overlap.argmax()
            return shorter.index[pair], longer.index[pair]
    return None


def _handover(records: pd.DataFrame, life: pd.DataFrame) -> tuple[int, int] | None:
    """Return the numbers of a name that ends and of a name that takes over from it, or None if there is no handover.

    The handover must involve most of the old name's records at that time. If there is only one place, it must involve
    most of all the records at that time.

    Parameters
    ----------
    records : DataFrame
        The columns are "name", "place", "first" and "last".
    life : DataFrame
        The "first" and "last" time of each name, indexed by the name's number.
    """
    # Find the records with which a name's life ends, or begins, other than at the ends of the data.
    times = np.unique(records[["first", "last"]].to_numpy())
    ending = records[records["last"] == life["last"].reindex(records["name"]).to_numpy()]
    beginning = records[records["first"] == life["first"].reindex(records["name"]).to_numpy()]
    ending = ending[ending["last"] < times[-1]]
    beginning = beginning[beginning["first"] > times[0]]
    if min(len(ending), len(beginning)) < _MIN_HANDOVER_RECORDS:
        return None

    # From here on, an ending record's "first" is the time at which a successor would begin. In snapshots that is the
    # next period, and otherwise it is the very time at which the record ends.
    are_snapshots = bool((records["first"] == records["last"]).all())
    periods_until_successor = 1 if are_snapshots else 0
    ending = ending.assign(first=times[np.searchsorted(times, ending["last"]) + periods_until_successor])

    # At each time, count the ending records that can be paired with a beginning one in the same place.
    n_ending = ending.groupby(["first", "place"]).size()
    n_beginning = beginning.groupby(["first", "place"]).size()
    n_ending, n_beginning = n_ending.align(n_beginning, join="inner")
    n_pairs = np.minimum(n_ending, n_beginning).groupby("first").sum()
    if n_pairs.empty or n_pairs.max() < _MIN_HANDOVER_RECORDS:
        return None

    busiest_time = n_pairs.idxmax()
    ending = ending[ending["first"] == busiest_time]
    beginning = beginning[beginning["first"] == busiest_time]
    old_name = ending["name"].mode()[0]
    new_name = beginning["name"].mode()[0]
    end_time = ending["last"].iloc[0]

    at_stake = records if records["place"].nunique() == 1 else records[records["name"] == old_name]
    n_active = np.count_nonzero((at_stake["first"] <= end_time) & (at_stake["last"] >= end_time))
    if n_pairs.max() > n_active / 2 and old_name != new_name:
        return old_name, new_name
    return None


def check_names(labels: Sequence[Hashable], name: Array, place: Array, first: Array, last: Array, what: str) -> None:
    """Warn if two names seem to belong to one firm, or to one market.

    Parameters
    ----------
    labels : sequence
        The names.
    name : ndarray, shape (n_records,)
        The position of each record's name in `labels`.
    place : ndarray, shape (n_records,)
        The number of each record's place.
    first, last : ndarray, shape (n_records,)
        When each record begins and ends. In snapshots the two are equal.
    what : str
        The word for the names in the warning: "firms" or "markets".
    """
    records = pd.DataFrame({"name": name, "place": place, "first": first, "last": last})
    life = records.groupby("name").agg(first=("first", "min"), last=("last", "max"))
    if len(life) <= 1:
        return
    pair = _similar_names(labels, life) or _handover(records, life)
    if pair is not None:
        warn(
            f"The {what} {listing(labels[int(number)] for number in pair)} may be one under two names. If so, the "
            "panel shows exits and entries that never happened: give it one name in every row.",
            InferenceWarning,
        )
