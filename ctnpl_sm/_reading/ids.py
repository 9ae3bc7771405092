"""Read ids, which may take one column or several, and match the ids of two tables.

Ids that have been read are a pair. The *labels* are the distinct ids. The *codes* give, for each row, the position of
its id among the labels, or -1 if the id is missing.

Several functions take `when`, the time of each row. Two spellings that both have a row at one time are never merged,
because they may well be different markets.
"""

import numpy as np
import pandas as pd

from ctnpl_sm._reading.cells import as_text, distinct, is_plain_numeric
from ctnpl_sm._reading.frames import Source
from ctnpl_sm._typing import Array, Column, Key
from ctnpl_sm.exceptions import DataError, InferenceWarning, listing, warn

# A terminal's colour codes, HTML's tags and non-breaking space, and Markdown's asterisks for bold.
_MARKUP = r"\x1b\[[\d;]*m|</?(?:b|i|u|em|strong|span|br)\b[^>]*>|&nbsp;|^\*\*(?=.*\*\*$)|(?<=\w)\*\*$"
# A run of spaces, control characters and characters of no width.
_INVISIBLE = r"[\s\x00-\x1f\u200b\ufeff]+"


def _normal_spelling(labels: pd.Index) -> pd.Index:
    """Return ids as text in which case, extra spaces, markup and numeric type make no difference."""
    text = as_text(labels).str.replace(_MARKUP, "", regex=True)
    text = text.str.normalize("NFKC").str.casefold()
    text = text.str.replace(_INVISIBLE, " ", regex=True).str.strip()
    text = text.str.replace(r"(?<=[a-z]{3})\.$", "", regex=True)  # "inc." is "inc"
    return text.str.replace(r"^(-?\d+)\.0+$", r"\1", regex=True)  # 1001.0 is 1001


def _unpadded(spelling: pd.Index) -> pd.Index:
    """Remove the leading zeros from the ids that are all digits."""
    return spelling.str.replace(r"^0+(\d+)$", r"\1", regex=True)


def _refuse_two_spellings(
    codes: Array, labels: pd.Index, spelling: pd.Index, name: Column, when: pd.Series | None
) -> None:
    """Refuse an id that is typed in two ways, which would silently split a market's history.

    `spelling` is the normal spelling of each label, and `name` is the column's name.
    """
    keys = _unpadded(spelling)
    if not keys.has_duplicates:
        return
    if when is not None and not spelling.has_duplicates and labels.inferred_type == "string":
        # The ids differ only in leading zeros. "01" and "1" are two markets if both have a row at one time.
        rows = pd.DataFrame({"key": np.append(keys, "")[codes], "code": codes, "when": when.to_numpy()})
        has_two_at_once = rows.groupby(["key", "when"])["code"].nunique().groupby("key").max() > 1
        shared_keys = has_two_at_once.index[has_two_at_once]
        keys = keys.where(~keys.isin(shared_keys), spelling)
    if keys.has_duplicates:
        repeated_key = keys[keys.duplicated()][0]
        raise DataError(
            f"In column {name!r}, the ids {listing(labels[keys == repeated_key])} differ only in case, spaces, leading "
            "zeros or type. Make them the same; or, if they really differ, number the ids with pd.factorize."
        )


def _merge_spellings(codes: Array, labels: pd.Index, name: Column, when: pd.Series | None) -> tuple[Array, pd.Index]:
    """Merge the string ids that differ only in case, spaces or markup, with a warning. Return the codes and labels.

    A merged id takes its commonest spelling. Nothing is merged if two spellings of any id have a row at one time.
    """
    spelling = _normal_spelling(labels)
    if labels.inferred_type != "string" or not spelling.has_duplicates:
        return codes, labels
    group = pd.factorize(spelling)[0]  # by label; the labels in a group have the same normal spelling
    has_id = codes >= 0
    if when is not None:
        rows = pd.DataFrame({"group": group[codes[has_id]], "code": codes[has_id], "when": when.to_numpy()[has_id]})
        if rows.groupby(["group", "when"])["code"].nunique().max() > 1:
            return codes, labels

    rows_per_label = pd.Series(np.bincount(codes[has_id]))
    commonest = rows_per_label.groupby(group).idxmax().to_numpy()
    first_merged = group[spelling.duplicated().argmax()]
    warn(
        f"In column {name!r}, {listing(labels[group == first_merged])} differ only in case, spaces or markup, and are "
        f"read as one ({len(labels) - len(commonest):,} such spelling(s) in all). If they really differ, number them "
        "with pd.factorize.",
        InferenceWarning,
    )
    return np.append(group, -1)[codes], labels[commonest]


def number_ids(column: pd.Series, name: Column, when: pd.Series | None = None) -> tuple[Array, pd.Index]:
    """Number the ids in one column, and return their codes and labels. A missing id has the code -1.

    The labels are sorted, so that the order of the rows cannot matter. An id that is typed in several ways is either
    merged, with a warning, or refused. `when` is the time of each row, if that is known.
    """
    if is_plain_numeric(column):
        ids = column.to_numpy()
        if np.all(ids[1:] >= ids[:-1]) and not pd.isna(ids[0]):
            # Sorted ids need no hashing, which is slow on long panels.
            is_first = np.append(True, ids[1:] != ids[:-1])
            return np.cumsum(is_first) - 1, pd.Index(ids[is_first], name=name)

    codes, labels = distinct(column)
    if pd.api.types.is_string_dtype(labels.dtype):
        codes, labels = _merge_spellings(codes, labels, name, when)
        spelling = _normal_spelling(labels)
        _refuse_two_spellings(codes, labels, spelling, name, when)
        order = np.argsort(spelling.to_numpy(dtype=str))
    else:
        order = labels.argsort()
    labels = pd.Index(labels[order].to_flat_index(), name=name, tupleize_cols=False)
    sorted_position = np.append(np.argsort(order), -1)  # a code of -1 picks the appended entry
    return sorted_position[codes], labels


def combine_ids(parts: list[tuple[Array, pd.Index]]) -> tuple[Array, pd.Index]:
    """Number the combinations of several columns' ids that occur, and return their codes and labels.

    `parts` has the codes and the labels of each column. A row's code is -1 if any part of its id is missing.
    """
    if len(parts) == 1:
        return parts[0]
    column_codes = np.column_stack([codes for codes, _ in parts])
    is_complete = (column_codes >= 0).all(axis=1)
    combined_codes = np.full(len(column_codes), -1)
    combinations, which = np.unique(column_codes[is_complete], axis=0, return_inverse=True)
    combined_codes[is_complete] = which.ravel()
    levels = [labels[codes] for (_, labels), codes in zip(parts, combinations.T, strict=True)]
    return combined_codes, pd.MultiIndex.from_arrays(levels)


def read_ids(source: Source, key: Key, role: str, when: pd.Series | None = None) -> tuple[Array, pd.Index]:
    """Read a table's ids from one column or a list of them, and return their codes and sorted labels.

    A missing id has the code -1. `role` says in messages what the ids stand for, and `when` is the time of each row,
    if that is known.
    """
    names = source.key(key)
    if not names:
        raise DataError(f"The list of columns for {role} is empty; name one or more.")
    return combine_ids([number_ids(source.column(name, role), name, when) for name in names])


def require_ids(source: Source, key: Key, role: str) -> tuple[Array, pd.Index]:
    """Return the codes and sorted labels of a table's ids, and refuse a row whose id is missing."""
    codes, labels = read_ids(source, key, role)
    source.refuse(codes < 0, f"Column {key!r} is missing", "Fill it in, or drop the row.")
    return codes, labels


def match_ids(labels: pd.Index, known: pd.Index) -> Array:
    """Return the position of each of the `labels` among the distinct `known` ids, or -1 if it is not there.

    An exact match comes first. Failing that, an id matches a known one that differs only in case, spaces, markup,
    leading zeros or type, as 1001.0 matches "01001", provided that only one known id does so.
    """
    labels = _tuples_as_levels(labels)
    known = _tuples_as_levels(known)
    if labels.nlevels != known.nlevels:
        return np.full(len(labels), -1)
    if all(isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "if" for ids in (labels, known)):
        return known.get_indexer(labels)  # a number has only one spelling

    position = known.to_flat_index().astype(object).get_indexer(labels.to_flat_index().astype(object))
    if position.min(initial=0) < 0:
        loose_labels = _loose_ids(labels)
        loose_known = _loose_ids(known)
        unambiguous = np.flatnonzero(~loose_known.duplicated(keep=False))
        loose_position = np.append(unambiguous, -1)[loose_known[unambiguous].get_indexer(loose_labels)]
        position = np.where(position >= 0, position, loose_position)
    return position


def _tuples_as_levels(ids: pd.Index) -> pd.Index:
    """Return an index of tuples as a MultiIndex, and any other index unchanged."""
    if ids.inferred_type == "mixed" and all(isinstance(label, tuple) for label in ids):
        return pd.MultiIndex.from_tuples(ids)
    return ids


def _loose_ids(ids: pd.Index) -> pd.MultiIndex:
    """Return ids with each level in its normal spelling, and without leading zeros."""
    levels = [_unpadded(_normal_spelling(ids.get_level_values(level))) for level in range(ids.nlevels)]
    return pd.MultiIndex.from_arrays(levels)
