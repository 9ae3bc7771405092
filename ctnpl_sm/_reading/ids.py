"""Read ids, of one column or several, and match those of two tables."""

import numpy as np
import pandas as pd

from ctnpl_sm._reading.cells import as_text, distinct, is_plain_numeric
from ctnpl_sm._reading.frames import Source
from ctnpl_sm._typing import Array, Column, Key
from ctnpl_sm.exceptions import DataError, InferenceWarning, listing, warn

_MARKUP = r"\x1b\[[\d;]*m|</?(?:b|i|u|em|strong|span|br)\b[^>]*>|&nbsp;|^\*\*(?=.*\*\*$)|(?<=\w)\*\*$"
_INVISIBLE = r"[\s\x00-\x1f\u200b\ufeff]+"


def _spelling(labels: pd.Index) -> pd.Index:
    """Write ids so that case, spaces, markup and numeric type make no difference."""
    loose = as_text(labels).str.replace(_MARKUP, "", regex=True).str.normalize("NFKC").str.casefold()
    loose = loose.str.replace(_INVISIBLE, " ", regex=True).str.strip().str.replace(r"(?<=[a-z]{3})\.$", "", regex=True)
    return loose.str.replace(r"^(-?\d+)\.0+$", r"\1", regex=True)


def _unpadded(spelling: pd.Index) -> pd.Index:
    return spelling.str.replace(r"^0+(\d+)$", r"\1", regex=True)


def _check_twins(codes: Array, labels: pd.Index, spelling: pd.Index, name: Column, when: pd.Series | None) -> None:
    """Refuse one id that is typed in two ways, which would silently split a market's history."""
    keys = _unpadded(spelling)
    if not keys.has_duplicates:
        return
    if when is not None and not spelling.has_duplicates and labels.inferred_type == "string":
        # "01" and "1" are two markets if both have a row at one time.
        rows = pd.DataFrame({"key": np.append(keys, "")[codes], "code": codes, "when": when.to_numpy()})
        overlap = rows.groupby(["key", "when"])["code"].nunique().groupby("key").max() > 1
        keys = keys.where(~keys.isin(overlap.index[overlap]), spelling)
    if keys.has_duplicates:
        raise DataError(
            f"In column {name!r}, the ids {listing(labels[keys == keys[keys.duplicated()][0]])} differ only in case, "
            "spaces, leading zeros or type. Make them the same; or, if they really differ, number the ids with "
            "pd.factorize."
        )


def _merged(codes: Array, labels: pd.Index, name: Column, when: pd.Series | None) -> tuple[Array, pd.Index]:
    """Give a name that is typed in several ways its commonest spelling, unless two of them have a row at one time."""
    spelling = _spelling(labels)
    if labels.inferred_type != "string" or not spelling.has_duplicates:
        return codes, labels
    group, known = pd.factorize(spelling)[0], codes >= 0
    if when is not None:
        rows = pd.DataFrame({"group": group[codes[known]], "code": codes[known], "when": when.to_numpy()[known]})
        if rows.groupby(["group", "when"])["code"].nunique().max() > 1:
            return codes, labels
    commonest = pd.Series(np.bincount(codes[known])).groupby(group).idxmax().to_numpy()
    first = group[spelling.duplicated().argmax()]
    warn(
        f"In column {name!r}, {listing(labels[group == first])} differ only in case, spaces or markup, and are read as "
        "one "
        f"({len(labels) - len(commonest):,} such spelling(s) in all). If they really differ, number them with "
        "pd.factorize.",
        InferenceWarning,
    )
    return np.append(group, -1)[codes], labels[commonest]


def number_ids(column: pd.Series, name: Column, when: pd.Series | None = None) -> tuple[Array, pd.Index]:
    """Number ids in sorted order, so that the order of the rows cannot matter; -1 is missing."""
    if is_plain_numeric(column) and np.all((ids := column.to_numpy())[1:] >= ids[:-1]) and not pd.isna(ids[0]):
        first = np.append(True, ids[1:] != ids[:-1])  # sorted ids need no hashing, which slows on long panels
        return np.cumsum(first) - 1, pd.Index(ids[first], name=name)
    codes, labels = distinct(column)
    if pd.api.types.is_string_dtype(labels.dtype):
        codes, labels = _merged(codes, labels, name, when)
        spelling = _spelling(labels)
        _check_twins(codes, labels, spelling, name, when)
        order = np.argsort(spelling.to_numpy(dtype=str))
    else:
        order = labels.argsort()
    labels = pd.Index(labels[order].to_flat_index(), name=name, tupleize_cols=False)
    return np.append(np.argsort(order), -1)[codes], labels


def combine_ids(parts: list[tuple[Array, pd.Index]]) -> tuple[Array, pd.Index]:
    """Number the combinations of several columns' ids."""
    if len(parts) == 1:
        return parts[0]
    codes = np.column_stack([codes for codes, _ in parts])
    known, out = (codes >= 0).all(axis=1), np.full(len(codes), -1)
    present, number = np.unique(codes[known], axis=0, return_inverse=True)
    out[known] = number.ravel()
    return out, pd.MultiIndex.from_arrays([labels[own] for (_, labels), own in zip(parts, present.T, strict=True)])


def read_ids(source: Source, key: Key, role: str, when: pd.Series | None = None) -> tuple[Array, pd.Index]:
    """Number each row's id, as `number_ids` does, from one column or a list of them."""
    if not (names := source.key(key)):
        raise DataError(f"The list of columns for {role} is empty; name one or more.")
    return combine_ids([number_ids(source.column(name, role), name, when) for name in names])


def require_ids(source: Source, key: Key, role: str) -> tuple[Array, pd.Index]:
    """Do as `read_ids`, where none may be missing."""
    codes, labels = read_ids(source, key, role)
    source.refuse(codes < 0, f"Column {key!r} is missing", "Fill it in, or drop the row.")
    return codes, labels


def match_ids(labels: pd.Index, known: pd.Index) -> Array:
    """Find each id among distinct known ones, though it be 1001.0 here and "01001" there; -1 if absent."""
    labels, known = (
        pd.MultiIndex.from_tuples(ids)
        if ids.inferred_type == "mixed" and all(isinstance(one, tuple) for one in ids)
        else ids
        for ids in (labels, known)
    )
    if labels.nlevels != known.nlevels:
        return np.full(len(labels), -1)
    if all(isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "if" for ids in (labels, known)):
        return known.get_indexer(labels)  # numbers have one spelling
    found = known.to_flat_index().astype(object).get_indexer(labels.to_flat_index().astype(object))
    if found.min(initial=0) < 0:
        ours, theirs = (
            pd.MultiIndex.from_arrays([_unpadded(_spelling(ids.get_level_values(n))) for n in range(ids.nlevels)])
            for ids in (labels, known)
        )
        clear = np.flatnonzero(~theirs.duplicated(keep=False))
        found = np.where(found >= 0, found, np.append(clear, -1)[theirs[clear].get_indexer(ours)])
    return found
