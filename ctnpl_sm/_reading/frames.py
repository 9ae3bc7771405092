"""Take any data frame, and find its columns."""

import re
from collections.abc import Callable, Hashable

import pandas as pd

from ctnpl_sm._typing import Array, Column, Key
from ctnpl_sm.exceptions import DataError, InferenceWarning, listing, warn

Place = Callable[[int], str]  # describes a row, given its position


def as_frame(data: object) -> pd.DataFrame | None:
    """Convert another library's data frame to pandas; None for what is no data frame."""
    for finish in ("collect", "compute"):  # a lazy Polars or Dask frame
        if not isinstance(data, pd.DataFrame | pd.Series) and callable(getattr(data, finish, None)):
            data = getattr(data, finish)()
    if not isinstance(data, pd.DataFrame | pd.Series):
        if hasattr(data, "to_pandas"):
            try:
                data = data.to_pandas()
            except ImportError:  # Polars without pyarrow
                data = pd.DataFrame({column.name: column.to_list() for column in data})  # type: ignore[attr-defined]
        elif hasattr(data, "__dataframe__"):
            # pandas 3 warns in its public function that the protocol will go, and such a frame offers no other.
            from pandas.core.interchange.from_dataframe import _from_dataframe

            data = _from_dataframe(data.__dataframe__())
    return data if isinstance(data, pd.DataFrame) else None


def loosely(name: Column) -> str:
    """Write a name so that case and spaces make no difference."""
    return re.sub(r"[\s_\ufeff\u200b]+", "", str(name)).casefold()


class Source:
    """A user's table, which is read and never changed.

    Attributes
    ----------
    frame : DataFrame
    remarks : list of str
        What the reading had to interpret, for the summary.
    """

    def __init__(self, data: object, what: str = "The data") -> None:
        frame = as_frame(data)
        if frame is None:
            raise DataError(
                f"{what} must be a pandas DataFrame, or a frame that converts to one, not {type(data).__name__}. "
                "Read a file with pandas first, as with pd.read_csv."
            )
        if not len(frame):
            raise DataError(f"{what} have no rows.")
        self.frame, self.what = frame, what
        self.remarks: list[str] = []
        self.has_warned = False

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def names(self) -> list[Column]:
        """The columns, and the named index levels."""
        levels = [level for level in self.frame.index.names if level is not None and level not in self.frame.columns]
        return [*self.frame.columns, *levels]

    def matches(self, name: object) -> list[Column]:
        """List the columns that a name could mean: itself, or else those like it but for case and spaces."""
        if not isinstance(name, Hashable) or name is None:
            return []
        if name in self.frame.columns or name in self.frame.index.names:
            return [name]
        return [other for other in self.names if loosely(other) == loosely(name)]

    def key(self, key: Key) -> list[Column]:
        """List the names in a key of one column or several."""
        return list(key) if isinstance(key, list) or (isinstance(key, tuple) and not self.matches(key)) else [key]

    def column(self, name: Column, role: str) -> pd.Series:
        """Take a column or an index level. Its rows go by position, and not by label."""
        found = self.matches(name)
        if len(found) != 1:
            raise DataError(self._absence(name, role, found))
        if found[0] != name:
            self.remark(f"Column {found[0]!r} was read as {name!r}.")
        frame = self.frame
        column = frame[found[0]] if found[0] in frame.columns else pd.Series(frame.index.get_level_values(found[0]))
        if column.ndim > 1:
            raise DataError(f"{self.what} have {column.shape[1]} columns named {name!r}; keep one.")
        if isinstance(column.dtype, pd.ArrowDtype):
            return column.array.__arrow_array__().to_pandas().rename(name)
        return column

    def _absence(self, name: Column, role: str, near: list[Column]) -> str:
        if not isinstance(name, Hashable):
            return f"Give a column's name for {role}, and not a {type(name).__name__}: add it to the frame with assign."
        message = f"{self.what} have no column {name!r} ({role})."
        if near:
            return f"{message} Columns {listing(near)} all differ from it only in case or spaces: rename the one meant."
        if any(str(name) in re.split(r"[;\t|,]", str(other)) for other in self.names):
            return f"{message} The header was read as one name, {self.names[0]!r}: read the file with the right sep=."
        return f"{message} The columns are {listing(self.names, 20)}: rename or add one."

    def remark(self, text: str, warning: bool = False) -> None:
        """Keep a remark for the summary, and perhaps also warn of it now."""
        if text not in self.remarks:
            self.remarks.append(text)
            if warning:
                self.has_warned = True
                warn(text, InferenceWarning)

    def place(self, row: int) -> str:
        """Name a row by its label."""
        return f"row {listing([self.frame.index[row]])}"

    def refuse(self, bad: Array, problem: str, remedy: str) -> None:
        """Raise for the first of some marked rows, if there are any."""
        if bad.any():
            raise DataError(f"{problem} in {self.place(int(bad.argmax()))} ({int(bad.sum()):,} in all). {remedy}")

    def without_empty_rows(self) -> "Source":
        """Leave out the rows with nothing in them."""
        levels = self.names[self.frame.shape[1] :]
        return Source((self.frame.reset_index(levels) if levels else self.frame).dropna(how="all"), self.what)
