"""Read the entries of a column as numbers or as categories.

An entry of text can be ambiguous: "1,500" may be 1500 or 1.5. The column as a whole therefore decides how each of its
entries is read. Text is parsed once for each distinct value, and not once for each row.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Column, Level
from ctnpl_sm.exceptions import DataError, InferenceWarning, warn

_BLANKS = ("", ".")  # an empty entry, and Stata's missing value
_CURRENCY = r"[$€£¥₹₩¢]|\b(?:usd|eur|gbp|chf)\b"
# Digits that are grouped by thousands (1,234,567) or as in India (12,34,567). The separator takes the place of {0}.
_GROUPED = r"[1-9]\d{{0,2}}(?:{0}\d{{3}})+|[1-9]\d?(?:{0}\d\d)+{0}\d{{3}}"
# Words in a column's name which show that its digits are codes, and not amounts.
_CODE_NAMES = r"(?:^|[^a-z])(?:zip|zcta|postal|postcode|zipcode|fips|geoid|cbsa|msa|naics|sic|code|id)(?:$|[^a-z])"
# A number followed by a unit, as in "12 km". The group captures the unit.
_WITH_UNIT = r"[-+]?[\d.,]+ ?([^\W\d_][^\d]*)"
# The most distinct values of doubtful text that pass without a warning. Fewer than three show no pattern.
_MAX_UNQUERIED_VALUES = 2


def is_plain_numeric(column: pd.Series) -> bool:
    """Tell whether a column is a NumPy array of numbers or booleans, as opposed to text or one of pandas' own types."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def distinct(column: pd.Series) -> tuple[Array, pd.Index]:
    """Number a column's distinct values, in order of first appearance.

    Returns
    -------
    codes : ndarray
        For each row, the position of its value in `values`, or -1 if the entry is missing or blank.
    values : Index
        The distinct values, without the missing and blank ones.
    """
    try:
        codes, values = pd.factorize(column)
    except TypeError as error:
        raise DataError(f"Column {column.name!r} must hold single values: {error}.") from error
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories.take(values.codes)
    if pd.api.types.is_string_dtype(values.dtype):
        is_blank = np.asarray(as_text(values).isin(_BLANKS))
        if is_blank.any():
            renumbered = np.where(is_blank, -1, np.cumsum(~is_blank) - 1)
            codes = np.append(renumbered, -1)[codes]  # a code of -1 picks the appended entry
            values = values[~is_blank]
    return codes, values


def as_text(values: pd.Index) -> pd.Index:
    """Return distinct values as strings, without spaces or invisible characters at either end."""
    objects = pd.Index(values.to_numpy(dtype=object), dtype=object, tupleize_cols=False)
    text = objects.map(str).astype(object)
    return text.str.replace(r"^[\s\u200b\ufeff]+|[\s\u200b\ufeff]+$", "", regex=True)


def _read_unsigned(digits: pd.Series, decimal: str, thousands: str) -> Array:
    """Read unsigned text as numbers, given its decimal mark and its thousands separator.

    A space or an apostrophe may also separate thousands. Text that is not well formed with these marks becomes NaN.
    """
    separator = f"[{thousands} '’]"
    number = rf"(?:(?:\d+|{_GROUPED.format(separator)})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf"
    well_formed = digits.where(digits.str.fullmatch(number), "")
    plain = well_formed.str.replace(separator, "", regex=True).str.replace(",", ".")
    return pd.to_numeric(plain, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def both_readings(values: pd.Index) -> tuple[Array, Array]:
    """Read text as numbers in two ways: first with a decimal point, and then with a decimal comma.

    Currency signs are ignored, a percentage is divided by 100, and "true" and "false" are 1 and 0. Each reading has NaN
    for the values that are not well formed in it.
    """
    text = pd.Series(as_text(values), dtype=object).str.normalize("NFKC").str.lower()
    text = text.str.replace("[\u2212\u2013]", "-", regex=True)  # a typeset minus sign, or a dash
    # A spreadsheet writes '12 or ="12" to keep a number as text.
    text = text.str.replace(rf"^'|^=\"|\"$|{_CURRENCY}", "", regex=True)
    text = text.mask(text == "true", "1").mask(text == "false", "0").str.strip()
    # Accountants write a loss as (300) or as 300-.
    text = text.str.replace(r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2", regex=True)

    factor = np.where(text.str.startswith("-"), -1.0, 1.0)
    factor = factor / np.where(text.str.endswith("%"), 100, 1)
    digits = text.str.replace(r"^[-+] *| *%$", "", regex=True)
    with_point = factor * _read_unsigned(digits, decimal=".", thousands=",")
    with_comma = factor * _read_unsigned(digits, decimal=",", thousands=".")
    return with_point, with_comma


def as_numbers(values: pd.Index, name: Column = None) -> Array:
    """Read a column's distinct values as numbers, with NaN for those that are not numbers.

    The decimal mark is the point or the comma, whichever makes more of the values well formed. If the two marks do
    equally well and yet give different numbers, `_settle_tie` decides. The column's `name` is used only in messages.
    """
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values.to_numpy(dtype=float)
    with_point, with_comma = both_readings(values)
    # A value that is a number already was written out by Python, and so with a decimal point.
    is_number = np.array([not isinstance(value, str) for value in values], dtype=bool)
    with_comma[is_number] = with_point[is_number]

    point_failures = np.isnan(with_point).sum()
    comma_failures = np.isnan(with_comma).sum()
    if comma_failures < point_failures:
        return with_comma
    if point_failures < comma_failures or np.array_equal(with_point, with_comma, equal_nan=True):
        return with_point
    return _settle_tie(as_text(values), with_point, with_comma, name)


def _settle_tie(text: pd.Index, with_point: Array, with_comma: Array, name: Column) -> Array:
    """Choose between two readings of some text that are equally well formed and that disagree.

    If every number in the text has a point, the point is a decimal point. That reading is returned, with a warning if
    the choice affects several values. Any other text is refused.
    """
    differs = (with_point != with_comma) & ~np.isnan(with_point)
    first = int(differs.argmax())
    if np.all(text[~np.isnan(with_point)].str.contains(".", regex=False)):
        if differs.sum() > _MAX_UNQUERIED_VALUES:
            warn(
                f"Column {name!r} holds text such as {text[first]!r}, whose point was read as a decimal point.",
                InferenceWarning,
            )
        return with_point
    subject = "A column" if name is None else f"Column {name!r}"
    raise DataError(
        f"{subject} holds {text[first]!r}, which may be {with_point[first]:g} or {with_comma[first]:g}: no value "
        "settles whether it has a decimal comma, a decimal point or a thousands separator. Read the file with "
        "pd.read_csv's decimal= or thousands=."
    )


class Typed(NamedTuple):
    """A column that has been read either as numbers or as text.

    Attributes
    ----------
    values : ndarray
        The value in each row. Numbers have NaN where an entry is missing or unreadable. Text has None where an entry
        is missing.
    levels : list or None
        The categories in order, if the column came as a Categorical.
    is_ordered : bool
        Whether the column came as an ordered Categorical.
    complaint : str or None
        A message that says why the column's numbers cannot be taken as amounts, or None if they can.
    """

    values: Array
    levels: list[Level] | None = None
    is_ordered: bool = False
    complaint: str | None = None


def _are_codes(text: pd.Index, name: Column) -> bool:
    """Tell whether strings of digits are codes, such as postal codes, and not amounts.

    They are codes if the column's name says so, or if any of them has a leading zero, which no amount has.
    """
    if not np.all(text.str.fullmatch(r"\d+")):
        return False
    is_named_as_code = re.search(_CODE_NAMES, str(name).lower()) is not None
    return bool(is_named_as_code or np.any(text.str.fullmatch(r"0\d+")))


def _warn_of_unit(text: pd.Index, name: Column) -> None:
    """Warn if a column's distinct strings are all numbers with the same unit, such as "4 km" and "12 km"."""
    units = text.str.extract(f"^{_WITH_UNIT}$")[0]
    if len(text) > _MAX_UNQUERIED_VALUES and units.notna().all() and units.nunique() == 1:
        warn(
            f"Column {name!r} holds text such as {text[0]!r}, so each value is a category of its own. If they are "
            "amounts, remove the unit; if they are categories, make the column a pd.Categorical.",
            InferenceWarning,
        )


def typed(column: pd.Series, name: Column) -> Typed:
    """Read a column whose levels are not known in advance.

    The column is read as numbers if any of its values is a number, and otherwise as text. Strings that are codes, or
    that are the categories of a Categorical, stay text even if they look like numbers.
    """
    codes, seen = distinct(column)
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    categories = column.cat.categories if is_categorical else None
    are_labels = seen.inferred_type == "string" and (is_categorical or _are_codes(as_text(seen), name))
    numbers = np.full(len(seen), np.nan) if are_labels else as_numbers(seen, name)

    if np.isnan(numbers).all():
        text = as_text(seen)
        if categories is None:
            _warn_of_unit(text, name)
        else:
            categories = as_text(categories)
        values = np.array([*text, None], dtype=object)[codes]
    elif pd.api.types.is_integer_dtype(seen.dtype) and codes.min() >= 0:
        values = seen.to_numpy(dtype=np.int64)[codes]  # no entry is missing, so integers can stay integers
    else:
        values = np.append(numbers, np.nan)[codes]

    if categories is None:
        return Typed(values)
    return Typed(values, levels=categories.unique().tolist(), is_ordered=bool(column.cat.ordered))


def numbers_of(column: pd.Series, name: Column) -> Array:
    """Return each row of a column as a number, with NaN where the entry is missing or is not a number."""
    codes, seen = distinct(column)
    return np.append(as_numbers(seen, name), np.nan)[codes]
