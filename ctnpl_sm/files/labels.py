"""Ids and names as JSON, so that each comes back from a file with the type that it had."""

import datetime
import decimal
import uuid
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_TYPES: dict[str, tuple[type, Callable[[str], Hashable]]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "timedelta": (pd.Timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


def pack_label(label: object) -> object:
    """Write one id or name. A type that is not listed becomes text."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [pack_label(part) for part in label]
    if isinstance(label, pd.Period):
        return {"period": str(label.start_time), "freq": label.freqstr}
    return next(({tag: str(label)} for tag, (kind, _) in _TYPES.items() if isinstance(label, kind)), str(label))


def unpack_label(packed: object) -> Hashable:
    """Undo `pack_label`."""
    if isinstance(packed, list):
        return tuple(map(unpack_label, packed))
    if not isinstance(packed, dict):
        return packed
    if "period" in packed:
        return pd.Period(packed["period"], packed["freq"])
    ((tag, text),) = packed.items()
    return _TYPES[tag][1](text)


def pack_index(index: pd.Index) -> list[dict[str, Any]]:
    """Write each level of an index of ids."""
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    return [
        {"name": pack_label(ids.name), "dtype": str(ids.dtype), "ids": list(map(pack_label, ids))} for ids in levels
    ]


def unpack_index(packed: list[dict[str, Any]]) -> pd.Index:
    """Undo `pack_index`."""
    levels = []
    for level in packed:
        ids = pd.Index(
            list(map(unpack_label, level["ids"])), object, name=unpack_label(level["name"]), tupleize_cols=False
        )
        with suppress(TypeError, ValueError, ImportError):  # a dtype that this pandas lacks
            ids = ids if level["dtype"] == "object" else ids.astype(level["dtype"])
        levels.append(ids)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
