"""What one fit or one counterfactual contributes to a table."""

from typing import NamedTuple

import numpy as np


class Entry(NamedTuple):
    """One estimate, with its standard error and its confidence interval. Whatever is unknown is NaN.

    Attributes
    ----------
    is_fixed : bool
        Whether the value was held, and not estimated.
    is_profiled : bool
        Whether the interval comes from the profile likelihood, so that the standard error alone would mislead.
    typical_se : float
        The standard error that decides how many decimals to print, if that is not the entry's own.
    """

    estimate: float = np.nan
    se: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    is_fixed: bool = False
    is_profiled: bool = False
    typical_se: float = np.nan


class RowKey(NamedTuple):
    """The parameter or statistic that a row is about, and any further words that tell the row apart, such as a time."""

    name: str
    detail: str = ""


class Column(NamedTuple):
    """One column of a table.

    Attributes
    ----------
    entries : dict
        The column's entry in each row that it has.
    facts : dict
        What is printed below the entries, by its label. A fact is a count, another number, or text.
    alpha : float
        One less the coverage of the intervals.
    notes : list of str
        What a reader must know in order to read the column.
    remarks : list of str
        The fit's own notes and warnings.
    """

    entries: dict[RowKey, Entry]
    facts: dict[str, int | float | str]
    alpha: float
    notes: list[str]
    remarks: list[str]
