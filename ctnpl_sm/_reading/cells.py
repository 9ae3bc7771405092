"""The one way to type a column: as numbers, or as categories. Text is read as the column as a whole settles it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Column, Level
from ctnpl_sm.exceptions import DataError, InferenceWarning, warn

_BLANKS = ("", ".")  # an empty cell, and Stata's missing value
_CURRENCY = r"[$€£¥₹₩¢]|\b(?:usd|eur|gbp|chf)\b"
_GROUPED = r"[1-9]\d{{0,2}}(?:{0}\d{{3}})+|[1-9]\d?(?:{0}\d\d)+{0}\d{{3}}"  # by thousands, or as in India
_CODE_NAMES = r"(?:^|[^a-z])(?:zip|zcta|postal|postcode|zipcode|fips|geoid|cbsa|msa|naics|sic|code|id)(?:$|[^a-z])"
_WITH_UNIT = r"[-+]?[\d.,]+ ?([^\W\d_][^\d]*)"


def is_plain_numeric(column: pd.Series) -> bool:
    """Tell whether a column is a numpy array of numbers."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def distinct(column: pd.Series) -> tuple[Array, pd.Index]:
    """Number a column's distinct values; -1 marks a missing or blank one."""
    try:
        codes, values = pd.factorize(column)
    except TypeError as error:
        raise DataError(f"Column {column.name!r} must hold single values: {error}.") from error
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories.take(values.codes)
    if pd.api.types.is_string_dtype(values.dtype):
        blank = np.asarray(as_text(values).isin(_BLANKS))
        if blank.any():
            codes, values = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)[codes], values[~blank]
    return codes, values


def as_text(values: pd.Index) -> pd.Index:
    """Write distinct values as trimmed strings."""
    text = pd.Index(values.to_numpy(dtype=object), dtype=object, tupleize_cols=False).map(str).astype(object)
    return text.str.replace(r"^[\s\u200b\ufeff]+|[\s\u200b\ufeff]+$", "", regex=True)


def _in_convention(digits: pd.Series, decimal: str, thousands: str) -> Array:
    """Read unsigned text with one decimal mark. NaN marks what is not well formed in it."""
    group = f"[{thousands} '’]"
    number = rf"(?:(?:\d+|{_GROUPED.format(group)})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf"
    plain = digits.where(digits.str.fullmatch(number), "").str.replace(group, "", regex=True).str.replace(",", ".")
    return pd.to_numeric(plain, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def both_readings(values: pd.Index) -> tuple[Array, Array]:
    """Read text with a decimal point, and with a decimal comma."""
    text = pd.Series(as_text(values), dtype=object).str.normalize("NFKC").str.lower()
    text = text.str.replace("[\u2212\u2013]", "-", regex=True).str.replace(rf"^'|^=\"|\"$|{_CURRENCY}", "", regex=True)
    text = text.mask(text == "true", "1").mask(text == "false", "0").str.strip()
    text = text.str.replace(r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2", regex=True)  # as accountants write a loss
    factor = np.where(text.str.startswith("-"), -1.0, 1.0) / np.where(text.str.endswith("%"), 100, 1)
    digits = text.str.replace(r"^[-+] *| *%$", "", regex=True)
    return factor * _in_convention(digits, ".", ","), factor * _in_convention(digits, ",", ".")


def as_numbers(values: pd.Index, name: Column = None) -> Array:
    """Read a column's distinct values as numbers, with NaN for those that are not.

    The decimal mark is the one under which more of them are well formed. If both serve and they disagree, a point
    that every value has is a decimal point, with a warning; anything else is refused.
    """
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values.to_numpy(dtype=float)
    point, comma = both_readings(values)
    is_number = np.array([not isinstance(value, str) for value in values], dtype=bool)
    comma[is_number] = point[is_number]
    if (lead := np.isnan(comma).sum() - np.isnan(point).sum()) or np.array_equal(point, comma, equal_nan=True):
        return point if lead >= 0 else comma
    text, differs = as_text(values), (point != comma) & ~np.isnan(point)
    if np.all(text[~np.isnan(point)].str.contains(".", regex=False)):
        if differs.sum() > 2:
            warn(
                f"Column {name!r} holds text such as {text[differs.argmax()]!r}, whose point was read as a decimal "
                "point.",
                InferenceWarning,
            )
        return point
    first = int(differs.argmax())
    raise DataError(
        f"{'A column' if name is None else f'Column {name!r}'} holds {text[first]!r}, which may be {point[first]:g} or "
        f"{comma[first]:g}: no value settles whether it has a decimal comma, a decimal point or a thousands "
        "separator. Read the file with pd.read_csv's decimal= or thousands=."
    )


class Typed(NamedTuple):
    """A column as numbers (NaN where one is missing or unreadable) or as text (None where it is missing).

    Attributes
    ----------
    values : ndarray
    levels : list or None
        The categories in order, if the column came as a Categorical.
    is_ordered : bool
    complaint : str or None
        Why its numbers cannot be taken as amounts, if they cannot.
    """

    values: Array
    levels: list[Level] | None = None
    is_ordered: bool = False
    complaint: str | None = None


def _are_codes(text: pd.Index, name: Column) -> bool:
    """Tell digits that are codes from amounts: by a leading zero, which no amount has, or by the column's name."""
    is_named = re.search(_CODE_NAMES, str(name).lower()) is not None
    return bool(np.all(text.str.fullmatch(r"\d+")) and (is_named or np.any(text.str.fullmatch(r"0\d+"))))


def typed(column: pd.Series, name: Column) -> Typed:
    """Read a column whose levels are not known in advance."""
    codes, seen = distinct(column)
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    are_labels = seen.inferred_type == "string" and (is_category or _are_codes(as_text(seen), name))
    numbers = np.full(len(seen), np.nan) if are_labels else as_numbers(seen, name)
    levels = column.cat.categories if is_category else None
    if np.isnan(numbers).all():
        text = as_text(seen)
        units = text.str.extract(f"^{_WITH_UNIT}$")[0]
        if not is_category and len(seen) > 2 and units.notna().all() and units.nunique() == 1:
            warn(
                f"Column {name!r} holds text such as {text[0]!r}, so each value is a category of its own. If they are "
                "amounts, remove the unit; if they are categories, make the column a pd.Categorical.",
                InferenceWarning,
            )
        values, levels = (
            np.array([*text, None], dtype=object)[codes],
            None if levels is None else as_text(levels),
        )
    else:
        is_whole = pd.api.types.is_integer_dtype(seen.dtype) and codes.min() >= 0
        values = seen.to_numpy(dtype=np.int64)[codes] if is_whole else np.append(numbers, np.nan)[codes]
    return Typed(values, None if levels is None else levels.unique().tolist(), is_category and bool(column.cat.ordered))


def numbers_of(column: pd.Series, name: Column) -> Array:
    """Read each row as a number; NaN if it is none."""
    codes, seen = distinct(column)
    return np.append(as_numbers(seen, name), np.nan)[codes]
