"""Notice one firm, or one market, under two names: a converter would show it leaving, and a newcomer entering."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._reading.cells import as_text
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import InferenceWarning, listing, warn

_MANY = 10  # handovers at one date that chance does not make
_DRESSING = r"<[^>]*>|&\w+;|\b(?:the|inc|incorporated|corp|corporation|co|company|ltd|limited|llc|plc|gmbh|ag|sa)\b"


def _stems(labels: Iterable[Hashable]) -> pd.Index:
    """Write names without case, accents, punctuation, markup or legal forms."""
    text = as_text(pd.Index(list(labels), dtype=object, tupleize_cols=False)).str.normalize("NFKD").str.casefold()
    text = text.str.replace(r"[\u0300-\u036f'’]", "", regex=True).str.replace(_DRESSING, " ", regex=True)
    return text.str.replace(r"(?<!\d)\W|\W(?!\d)|_", " ", regex=True).str.split().str.join(" ")


def _twins(labels: Sequence[Hashable], life: pd.DataFrame) -> tuple[int, int] | None:
    """Find two names that are alike: with one stem, or one that extends another and never overlaps it in time."""
    stems = _stems(labels)[life.index]
    squeezed = pd.Series(stems.str.replace(" ", ""), life.index)
    if len(
        same := squeezed[squeezed.duplicated(keep=False) & squeezed.str.contains("[a-z]")].sort_values(kind="stable")
    ):
        return same.index[0], same.index[1]
    shorter = pd.Series(life.index, stems)[~stems.duplicated()]
    for cut in (r"\s+\S+$", r"\s.*$", r"^\S+\s+", r"(?<=\d)\D+$"):
        other = shorter.reindex(stems.str.replace(cut, "", regex=True)).to_numpy()
        new = life[~np.isnan(other) & (other != life.index)]
        old = life.loc[other[~np.isnan(other) & (other != life.index)]]
        if (
            apart := (old["last"].to_numpy() <= new["first"].to_numpy())
            | (new["last"].to_numpy() <= old["first"].to_numpy())
        ).any():
            return old.index[apart.argmax()], new.index[apart.argmax()]
    return None


def _handover(records: pd.DataFrame, life: pd.DataFrame) -> tuple[int, int] | None:
    """Find a name that ends where another begins, if that happens in most of the places that are then occupied."""
    times = np.unique(records[["first", "last"]].to_numpy())
    ended = records[records["last"] == life["last"].reindex(records["name"]).to_numpy()]
    begun = records[records["first"] == life["first"].reindex(records["name"]).to_numpy()]
    ended, begun = ended[ended["last"] < times[-1]], begun[begun["first"] > times[0]]
    if min(len(ended), len(begun)) < _MANY:
        return None
    is_snapshot = bool((records["first"] == records["last"]).all())
    ended = ended.assign(first=times[np.searchsorted(times, ended["last"]) + is_snapshot])
    sizes = [part.groupby(["first", "place"]).size() for part in (ended, begun)]
    pairs = np.minimum(*sizes[0].align(sizes[1], "inner")).groupby("first").sum()
    if pairs.empty or pairs.max() < _MANY:
        return None
    ended, begun = (part[part["first"] == pairs.idxmax()] for part in (ended, begun))
    old, new, when = ended["name"].mode()[0], begun["name"].mode()[0], ended["last"].iloc[0]
    rivals = records if records["place"].nunique() == 1 else records[records["name"] == old]
    held = np.count_nonzero((rivals["first"] <= when) & (rivals["last"] >= when))
    return (old, new) if pairs.max() > held / 2 and old != new else None


def check_names(labels: Sequence[Hashable], name: Array, place: Array, first: Array, last: Array, what: str) -> None:
    """Warn of two names that seem to be one. Each record has a name's number, a place, and its first and last time."""
    records = pd.DataFrame({"name": name, "place": place, "first": first, "last": last})
    life = records.groupby("name").agg(first=("first", "min"), last=("last", "max"))
    if len(life) > 1 and (pair := _twins(labels, life) or _handover(records, life)) is not None:
        warn(
            f"The {what} {listing(labels[int(number)] for number in pair)} may be one under two names. If so, the "
            "panel shows "
            "exits and entries that never happened: give it one name in every row.",
            InferenceWarning,
        )
