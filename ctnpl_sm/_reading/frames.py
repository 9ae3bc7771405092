"""Accept a data frame from pandas or from another library, and find its columns by name."""

import re
from collections.abc import Callable, Hashable

import pandas as pd

from ctnpl_sm._typing import Array, Column, Key
from ctnpl_sm.exceptions import DataError, InferenceWarning, listing, warn

Place = Callable[[int], str]  # a function that describes a row for a message, given the row's position


def as_frame(data: object) -> pd.DataFrame | None:
    """Return any library's data frame as a pandas DataFrame, or None if `data` is not a data frame."""
    for method in ("collect", "compute"):  # these evaluate a lazy frame of Polars or of Dask
        if not isinstance(data, pd.DataFrame | pd.Series) and callable(getattr(data, method, None)):
            data = getattr(data, method)()
    if not isinstance(data, pd.DataFrame | pd.Series):
        if hasattr(data, "to_pandas"):
            try:
                data = data.to_pandas()
            except ImportError:  # Polars needs pyarrow for that conversion
                data = pd.DataFrame({column.name: column.to_list() for column in data})  # type: ignore[attr-defined]
        elif hasattr(data, "__dataframe__"):
            # The public function of pandas 3 warns that the interchange protocol will be removed. This frame offers no
            # other way to convert it, so the private function is used.
            from pandas.core.interchange.from_dataframe import _from_dataframe

            data = _from_dataframe(data.__dataframe__())
    return data if isinstance(data, pd.DataFrame) else None


def loosely(name: Column) -> str:
    """Return a name in a form for comparison, in which case, spaces and underscores make no difference."""
    return re.sub(r"[\s_\ufeff\u200b]+", "", str(name)).casefold()


class Source:
    """A user's table, which is read and never changed.

    Attributes
    ----------
    frame : DataFrame
    what : str
        The phrase by which messages call the table. It is the plural subject of a sentence, such as "The data".
    remarks : list of str
        Sentences for the summary, which say what had to be interpreted in reading the table.
    has_warned : bool
        Whether any of the remarks was also given as a warning.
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
        self.frame = frame
        self.what = what
        self.remarks: list[str] = []
        self.has_warned = False

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def names(self) -> list[Column]:
        """The names of the columns, followed by those of the index levels that are not also columns."""
        levels = [level for level in self.frame.index.names if level is not None and level not in self.frame.columns]
        return [*self.frame.columns, *levels]

    def matches(self, name: object) -> list[Column]:
        """List the columns and index levels that a name could mean.

        If the table has exactly that name, it is the only match. Otherwise the matches are the names that differ from
        it only in case, spaces or underscores.
        """
        if not isinstance(name, Hashable) or name is None:
            return []
        if name in self.frame.columns or name in self.frame.index.names:
            return [name]
        return [other for other in self.names if loosely(other) == loosely(name)]

    def key(self, key: Key) -> list[Column]:
        """List the names in a key of one column or several. A tuple is one name if the table has such a column."""
        if isinstance(key, list) or (isinstance(key, tuple) and not self.matches(key)):
            return list(key)
        return [key]

    def column(self, name: Column, role: str) -> pd.Series:
        """Return a column or an index level, and refuse a name that matches none or several.

        The result's index need not be the table's, so its rows must be taken by position and not by label. `role` says
        what the column is needed for, such as "the market", and appears in the error message.
        """
        matches = self.matches(name)
        if len(matches) != 1:
            raise DataError(self._no_column_message(name, role, matches))
        match = matches[0]
        if match != name:
            self.remark(f"Column {match!r} was read as {name!r}.")

        frame = self.frame
        column = frame[match] if match in frame.columns else pd.Series(frame.index.get_level_values(match))
        if column.ndim > 1:
            raise DataError(f"{self.what} have {column.shape[1]} columns named {name!r}; keep one.")
        if isinstance(column.dtype, pd.ArrowDtype):
            return column.array.__arrow_array__().to_pandas().rename(name)
        return column

    def _no_column_message(self, name: Column, role: str, matches: list[Column]) -> str:
        """Return the error message for a name that matches no column, or several."""
        if not isinstance(name, Hashable):
            return f"Give a column's name for {role}, and not a {type(name).__name__}: add it to the frame with assign."
        message = f"{self.what} have no column {name!r} ({role})."
        if matches:
            return (
                f"{message} Columns {listing(matches)} all differ from it only in case or spaces: rename the one meant."
            )
        is_in_unsplit_header = any(str(name) in re.split(r"[;\t|,]", str(other)) for other in self.names)
        if is_in_unsplit_header:
            return f"{message} The header was read as one name, {self.names[0]!r}: read the file with the right sep=."
        return f"{message} The columns are {listing(self.names, 20)}: rename or add one."

    def remark(self, text: str, warning: bool = False) -> None:
        """Keep a remark for the summary, and with `warning` also warn of it. A repeated remark is ignored."""
        if text not in self.remarks:
            self.remarks.append(text)
            if warning:
                self.has_warned = True
                warn(text, InferenceWarning)

    def place(self, row: int) -> str:
        """Describe the row at a position for a message, by its label in the table's index."""
        return f"row {listing([self.frame.index[row]])}"

    def refuse(self, bad: Array, problem: str, remedy: str) -> None:
        """Raise a DataError if the mask `bad` marks any row. The message names the first such row and counts them."""
        if bad.any():
            raise DataError(f"{problem} in {self.place(int(bad.argmax()))} ({int(bad.sum()):,} in all). {remedy}")

    def without_empty_rows(self) -> "Source":
        """Return the table without the rows in which every entry is missing. Named index levels become columns."""
        n_columns = self.frame.shape[1]
        index_levels = self.names[n_columns:]
        frame = self.frame.reset_index(index_levels) if index_levels else self.frame
        return Source(frame.dropna(how="all"), self.what)
