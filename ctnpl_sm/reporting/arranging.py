"""Check the arguments of `table`, and arrange its columns in labelled rows with notes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from ctnpl_sm._typing import Initial, Span, Time
from ctnpl_sm.exceptions import check_count, listing
from ctnpl_sm.models import Results
from ctnpl_sm.reporting.columns import Column, RowKey
from ctnpl_sm.reporting.counterfactuals import columns_of_counterfactuals
from ctnpl_sm.reporting.digits import MAX_DECIMALS
from ctnpl_sm.reporting.fits import columns_of_fits
from ctnpl_sm.reporting.layout import JournalTable, Row
from ctnpl_sm.results import Counterfactual

Item: TypeAlias = Results | Counterfactual
_USAGE = "labels= renames the rows, as in {'EC': 'Entry cost'}, and names= heads the columns, as in ['NPL', 'MLE']."


def table(
    items: Item | Iterable[Item] | Mapping[str, Item],
    labels: Mapping[str, str | None] | None = None,
    names: Sequence[str] | None = None,
    *,
    digits: int = 3,
    intervals: bool = False,
    alpha: float | None = None,
    remarks: bool = True,
    show: str | Sequence[str] | None = None,
    times: Sequence[Span | Time] | str | None = None,
    initial: Initial | str | None = None,
) -> JournalTable:
    """Put fits, or counterfactuals, side by side as a journal would.

    Each estimate has its standard error below it in parentheses, and the sample's size is at the foot. Where a fit
    found the standard error to be a poor guide, the profile likelihood's interval follows in square brackets. A fit
    that did not converge shows no numbers.

    Parameters
    ----------
    items : list or mapping of Results, or of Counterfactual
        One for each column. The keys of a mapping head the columns.
    labels : mapping, optional
        The label to print for each parameter or statistic, as in ``{"EC": "Entry cost"}``. Labelled rows come first,
        in this order. The label None leaves a row out. Parameters of different fits share a row if they share a label.
    names : list of str, optional
        The columns' headings. The default is (1), (2) and so on.
    digits : int, default 3
        The number of decimals. A row gets more if a standard error would show fewer than two significant digits, and
        fewer if its numbers are in the thousands.
    intervals : bool, default False
        Whether to print confidence intervals in place of standard errors.
    alpha : float, default 0.05
        One less the coverage of the fits' intervals. A counterfactual has its own.
    remarks : bool, default True
        Whether the notes repeat each fit's own notes and warnings.
    show : {"change", "percent", "before", "after"} or a list of them, default "change"
        What to show of each statistic of a counterfactual.
    times : sequence or "steady", optional
        The times at which to compare counterfactuals, as for `Counterfactual.paths`. The default is the steady state.
        If any counterfactual has no steady state, or has a `caveat`, the default is three times along the paths.
    initial : mapping, DataFrame, Series or str, optional
        Where markets start, as for `Counterfactual.paths`. If any counterfactual has a `caveat`, the default is the
        sample's last rows.

    Returns
    -------
    JournalTable
        It prints as text, and has `as_latex`, `as_html` and `to_frame`.
    """
    check_count("digits", digits, least=0)
    if digits > MAX_DECIMALS:
        raise ValueError(f"digits can be at most {MAX_DECIMALS}, not {digits}. to_frame() gives every digit.")
    listed, headings = _read_items(items, names)
    if isinstance(listed[0], Results):
        for argument, value in {"show": show, "times": times, "initial": initial}.items():
            if value is not None:
                raise ValueError(f"{argument}= applies to counterfactuals, and these items are fits. Leave it out.")
        columns = columns_of_fits(listed, 0.05 if alpha is None else alpha)
        notes = []
    else:
        if alpha is not None:
            raise ValueError("A counterfactual has its own intervals. Give alpha= to results.counterfactual instead.")
        columns, lead = columns_of_counterfactuals(listed, "change" if show is None else show, times, initial)
        notes = [lead]

    rows = _arrange_rows(columns, _read_labels(labels, columns), headings)
    notes += _notes_on_brackets(rows, columns, headings, intervals)
    notes += _merge_notes([column.notes for column in columns], headings)
    if remarks:
        notes += _merge_notes([column.remarks for column in columns], headings)
    facts = {label: [column.facts[label] for column in columns] for label in columns[0].facts}
    return JournalTable(headings, rows, facts, notes, digits=digits, intervals=intervals)


def _one_line(text: object) -> str:
    return " ".join(str(text).split())


def _read_items(items: Any, names: Any) -> tuple[list[Any], list[str]]:
    """Return the items as a list, and the heading of each. They are either all fits or all counterfactuals."""
    if isinstance(items, Mapping):
        names = list(items) if names is None else names
        items = items.values()
    is_collection = isinstance(items, Iterable) and not isinstance(items, str | pd.DataFrame)
    listed = list(items) if is_collection else [items]
    if not listed:
        raise ValueError("items is empty. Give one or more fits, or one or more counterfactuals.")
    for position, item in enumerate(listed, start=1):
        if not isinstance(item, Results | Counterfactual):
            raise TypeError(
                f"Item {position} is of type {type(item).__name__}. A table takes what fit(), ctnpl_sm.load or "
                "results.counterfactual returns."
            )
    if len({isinstance(item, Results) for item in listed}) > 1:
        raise TypeError("items has both fits and counterfactuals, whose rows differ. Make a table of each kind.")
    return listed, _read_names(names, len(listed))


def _read_names(names: Any, n_columns: int) -> list[str]:
    if names is None:
        return [f"({position})" for position in range(1, n_columns + 1)]
    if isinstance(names, str | Mapping | set) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a list, not {type(names).__name__}. {_USAGE}")
    headings = [_one_line(name) for name in names]
    if len(headings) != n_columns:
        raise ValueError(f"names needs one heading for each of the {n_columns} item(s), and has {len(headings)}.")
    repeated = {heading for heading in headings if headings.count(heading) > 1}
    if repeated:
        raise ValueError(f"names repeats {listing(sorted(repeated))}. The notes need a distinct name for each column.")
    return headings


def _read_labels(labels: Any, columns: list[Column]) -> dict[str, str | None]:
    """Return the user's labels, having checked that each belongs to a row."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping | pd.Series):
        raise TypeError(f"labels must be a mapping, not {type(labels).__name__}. {_USAGE}")
    known = dict.fromkeys(key.name for column in columns for key in column.entries)
    given = {str(name): label for name, label in labels.items()}
    unknown = [name for name in given if name not in known]
    if unknown:
        raise ValueError(f"labels has {listing(unknown)}, which no item has. The rows are {listing(known, 40)}.")
    for name, label in given.items():
        if label is not None and not (isinstance(label, str) and label.strip()):
            raise ValueError(f"The label of {name!r} is {label!r}. Give some text, or None to leave the row out.")
    return {name: None if label is None else _one_line(label) for name, label in given.items()}


def _arrange_rows(columns: list[Column], labels: dict[str, str | None], headings: list[str]) -> list[Row]:
    """Return the rows: first those with labels, in the labels' order, and then the others as they first appear."""
    keys = dict.fromkeys(key for column in columns for key in column.entries)
    names = dict.fromkeys([*labels, *(key.name for key in keys)])
    rank = {name: position for position, name in enumerate(names)}

    rows: dict[RowKey, Row] = {}
    for key in sorted(keys, key=lambda key: rank[key.name]):
        label = labels.get(key.name, _one_line(key.name))
        if label is None:
            continue
        empty = Row(label, key.detail, [None] * len(columns), is_users_label=key.name in labels)
        row = rows.setdefault(RowKey(label, key.detail), empty)
        for position, column in enumerate(columns):
            if key not in column.entries:
                continue
            if row.entries[position] is not None:
                raise ValueError(
                    f"Two rows of column {headings[position]!r} would have the label {label!r}. Give {key.name!r} "
                    "another label."
                )
            row.entries[position] = column.entries[key]
    if not rows:
        raise ValueError("labels leaves out every row. Give at least one row a label other than None.")
    return list(rows.values())


def _notes_on_brackets(rows: list[Row], columns: list[Column], headings: list[str], intervals: bool) -> list[str]:
    """Return the notes that say what stands in parentheses and in square brackets."""
    notes_by_column = []
    for position, column in enumerate(columns):
        entries = [entry for row in rows if (entry := row.entries[position]) is not None]
        coverage = f"{100 * (1 - column.alpha):g}%"
        has_profile = any(entry.is_profiled for entry in entries)
        if intervals:
            notes = [f"Square brackets hold {coverage} confidence intervals."]
            if any(entry.se >= 0 and pd.isna(entry.lower) and pd.isna(entry.upper) for entry in entries):
                notes.append("Where there is no interval, the standard error is in parentheses.")
            if has_profile:
                notes.append("Intervals follow the profile likelihood where the standard error is a poor guide.")
        else:
            notes = ["Standard errors are in parentheses."]
            if has_profile:
                notes.append(
                    f"Square brackets hold {coverage} intervals from the profile likelihood, where the standard error "
                    "is a poor guide."
                )
        notes_by_column.append(notes)
    return _merge_notes(notes_by_column, headings)


def _merge_notes(notes_by_column: list[list[str]], headings: list[str]) -> list[str]:
    """Return each distinct note once. A note that does not hold for every column names those for which it does."""
    holders: dict[str, list[str]] = {}
    for heading, notes in zip(headings, notes_by_column, strict=True):
        for note in dict.fromkeys(map(_one_line, notes)):
            holders.setdefault(note, []).append(heading)
    common = [note for note, names in holders.items() if len(names) == len(headings)]
    return common + [f"{', '.join(names)}: {note}" for note, names in holders.items() if note not in common]
