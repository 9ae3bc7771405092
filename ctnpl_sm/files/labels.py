"""Ids and names as JSON, so that each comes back from a file with the type that it had."""

import datetime
import decimal
import uuid
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

# For each tag in the JSON, the type that is written as text under it, and the function that reads that text back.
# A datetime is also a date, so the order matters.
_TYPES: dict[str, tuple[type, Callable[[str], Hashable]]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "timedelta": (pd.Timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


def pack_label(label: object) -> object:
    """Return one id or name in a form that JSON can hold. A type that is not provided for becomes text."""
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [pack_label(part) for part in label]
    if isinstance(label, pd.Period):
        return {"period": str(label.start_time), "freq": label.freqstr}
    for tag, (label_type, _) in _TYPES.items():
        if isinstance(label, label_type):
            return {tag: str(label)}
    return str(label)


def unpack_label(packed: object) -> Hashable:
    """Return the id or name that `pack_label` packed."""
    if isinstance(packed, list):
        return tuple(map(unpack_label, packed))
    if not isinstance(packed, dict):
        return packed
    if "period" in packed:
        return pd.Period(packed["period"], packed["freq"])
    ((tag, text),) = packed.items()
    _, parse = _TYPES[tag]
    return parse(text)


def pack_index(index: pd.Index) -> list[dict[str, Any]]:
    """Return the name, the dtype and the ids of each level of an index, in a form that JSON can hold."""
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    return [
        {"name": pack_label(ids.name), "dtype": str(ids.dtype), "ids": list(map(pack_label, ids))} for ids in levels
    ]


def unpack_index(packed: list[dict[str, Any]]) -> pd.Index:
    """Return the index that `pack_index` packed."""
    levels = []
    for level in packed:
        labels = [unpack_label(label) for label in level["ids"]]
        ids = pd.Index(labels, dtype=object, name=unpack_label(level["name"]), tupleize_cols=False)
        if level["dtype"] != "object":
            with suppress(TypeError, ValueError, ImportError):  # a dtype that this pandas lacks
                ids = ids.astype(level["dtype"])
        levels.append(ids)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
