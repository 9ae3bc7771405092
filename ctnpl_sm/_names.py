"""Parameters' names. An earlier release let NumPy's spelling of a level into them, and those names still select."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from ctnpl_sm._typing import Array


def plain_name(name: Any) -> Any:
    """Write ``C(size)[T.np.int64(2)]`` as ``C(size)[T.2]``, in a name or in any text that holds names."""
    if not isinstance(name, str) or "np." not in name:
        return name
    spelling = r"(\[(?:[A-Z]\.|[a-z]+\.)?)np\.(?:u?int\d+\((.*?)\)|float\d+\((.*?)\)|str_\('(.*?)'\)|(True|False)_)\]"
    return re.sub(spelling, r"\1\2\3\4\5]", name)


def by_plain_name(given: Mapping[str, Any] | pd.Series) -> dict[str, Any]:
    """Copy a mapping from parameters' names."""
    return {plain_name(name): value for name, value in given.items()}


class _OldNames:
    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__([*map(plain_name, key)] if isinstance(key, list) else plain_name(key))  # type: ignore[misc]

    def __contains__(self, key: Any) -> bool:
        return bool(super().__contains__(plain_name(key)))  # type: ignore[misc]

    def xs(self, key: Any, *args: Any, **kwargs: Any) -> Any:
        return super().xs(plain_name(key), *args, **kwargs)  # type: ignore[misc]


class _Series(_OldNames, pd.Series):
    pass


class _Frame(_OldNames, pd.DataFrame):
    pass


def labelled(values: Array, names: Sequence[str], columns: Sequence[Hashable] | None = None) -> Any:
    """Copy values into a Series, or a DataFrame, with a row for each parameter."""
    had_old_names = any(re.search(r"C\(.*\[[^\]]*\d\]", name) for name in names)
    if values.ndim == 1:
        return (_Series if had_old_names else pd.Series)(values, names, copy=True)
    return (_Frame if had_old_names else pd.DataFrame)(values, names, columns, copy=True)
