"""Lay out a table as text, LaTeX, HTML or a DataFrame."""

import html
import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm.reporting.columns import Entry
from ctnpl_sm.reporting.digits import write_fact, write_row
from ctnpl_sm.results import NamedFrame, latex_text

# The notes of a narrow table are wrapped at this many characters, and those of a wider one at its own width.
_MIN_NOTE_WIDTH = 78
_COLUMN_GAP = "   "
# A number as `digits` writes it. The groups are its sign, its digits and any exponent.
_NUMBER = re.compile(r"(-?)(inf|\d(?:,?\d)*(?:\.\d+)?)(?:e([+-]\d+))?")
_LATEX_KEY = re.compile(r"[A-Za-z0-9:._/-]+")
_HTML_RULE = "border-top: 1px solid"


class Row(NamedTuple):
    """One parameter or statistic across all the columns.

    Attributes
    ----------
    label, detail : str
        The row's name, and any further words such as a time.
    entries : list
        The `Entry` of each column, or None if the column lacks this row.
    is_users_label : bool
        Whether the label was given in `labels=`.
    """

    label: str
    detail: str
    entries: list[Entry | None]
    is_users_label: bool

    def stub(self, label: str | None = None) -> str:
        """Return the words at the left of the row, with `label` in place of the row's own if it is given."""
        return ", ".join(filter(None, [label or self.label, self.detail]))


class JournalTable:
    """Fits or counterfactuals side by side, as `table` returns them. It prints as text, and as HTML in a notebook.

    Attributes
    ----------
    notes : list of str
        The notes below the table. Edit the list to change them.
    """

    def __init__(
        self,
        headings: list[str],
        rows: list[Row],
        facts: dict[str, list[int | float | str]],
        notes: list[str],
        *,
        digits: int,
        intervals: bool,
    ) -> None:
        self._headings = headings
        self._rows = rows
        self._facts = facts
        self._digits = digits
        self._intervals = intervals
        self.notes = notes

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _body(self, stubs: Sequence[str]) -> list[list[str]]:
        """Return the cells of each line of estimates, errors or intervals. `stubs` has the words for each row."""
        lines = []
        for stub, row in zip(stubs, self._rows, strict=True):
            estimates, *below = zip(*write_row(row.entries, self._digits, self._intervals), strict=True)
            lines.append([stub, *estimates])
            lines += [["", *cells] for cells in below if any(cells)]
        return lines

    def _foot(self) -> list[list[str]]:
        """Return the cells of each line below the estimates."""
        return [[label, *map(write_fact, facts)] for label, facts in self._facts.items()]

    def as_text(self) -> str:
        """Write the table as plain text."""
        head = [["", *self._headings]]
        body = _with_points_aligned(self._body([row.stub() for row in self._rows]))
        foot = self._foot()
        widths = [max(map(len, cells)) for cells in zip(*head, *body, *foot, strict=True)]
        width = sum(widths) + len(_COLUMN_GAP) * len(self._headings)

        def write(line: list[str]) -> str:
            centred = [cell.center(size) for cell, size in zip(line[1:], widths[1:], strict=True)]
            return _COLUMN_GAP.join([line[0].ljust(widths[0]), *centred]).rstrip()

        thick, thin = "=" * width, "-" * width
        wrapper = textwrap.TextWrapper(max(width, _MIN_NOTE_WIDTH), subsequent_indent="    ", break_on_hyphens=False)
        lines = [thick, *map(write, head), thin, *map(write, body), thin, *map(write, foot), thick]
        return "\n".join([*lines, *map(wrapper.fill, self.notes)])

    def as_latex(self, caption: str | None = None, label: str | None = None, escape: bool = True) -> str:
        """Write the table as LaTeX that needs only the package booktabs.

        Parameters
        ----------
        caption, label : str, optional
            With a caption, the table is a float, and `label` is the key by which to refer to it.
        escape : bool, default True
            If False, the caption and the table's `labels` and `names` are taken to be LaTeX already, so that they may
            hold mathematics. Everything else is still written as plain text.

        Returns
        -------
        str
        """
        if label is not None and caption is None:
            raise ValueError("label= refers to the number in a caption. Give caption= too.")
        if label is not None and not _LATEX_KEY.fullmatch(str(label)):
            raise ValueError(f"label must consist of letters, digits and the marks : . _ / -, not {label!r}.")
        write_users = latex_text if escape else str
        stubs = [
            row.stub(write_users(row.label) if row.is_users_label else latex_text(row.label)) for row in self._rows
        ]
        body = [[stub, *map(_latex_numbers, cells)] for stub, *cells in self._body(stubs)]
        foot = [list(map(latex_text, line)) for line in self._foot()]

        def write(line: list[str]) -> str:
            return " & ".join(line) + r" \\"

        lines = [
            rf"\begin{{tabular}}{{l{'c' * len(self._headings)}}}",
            r"\toprule",
            write(["", *map(write_users, self._headings)]),
            r"\midrule",
            *map(write, body),
            r"\midrule",
            *map(write, foot),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        if self.notes:
            lines += [r"\par\smallskip\noindent", r"\begin{minipage}{\linewidth}\footnotesize"]
            lines += [rf"{note}\par" for note in self._latex_notes(escape)]
            lines.append(r"\end{minipage}")
        if caption is None:
            return "\n".join(lines)
        title = rf"\caption{{{write_users(str(caption))}}}"
        if label is not None:
            title += rf"\label{{{label}}}"
        return "\n".join([r"\begin{table}", r"\centering", title, r"\smallskip", *lines, r"\end{table}"])

    def _latex_notes(self, escape: bool) -> list[str]:
        """Write the notes as LaTeX. Without `escape`, the headings with which a note begins are left as they are."""
        if escape:
            return list(map(latex_text, self.notes))
        heading = "|".join(map(re.escape, self._headings))
        opening = re.compile(rf"(?:{heading})(?:, (?:{heading}))*: ")
        written = []
        for note in self.notes:
            match = opening.match(note)
            split = match.end() if match else 0
            written.append(note[:split] + latex_text(note[split:]))
        return written

    def as_html(self) -> str:
        """Write the table as HTML."""

        def write(line: list[str], tag: str = "td", is_ruled: bool = False) -> str:
            rule = f"; {_HTML_RULE}" if is_ruled else ""
            stub = f'<th style="text-align: left; font-weight: normal{rule}">{html.escape(line[0])}</th>'
            style = f"text-align: center; padding: 0 0.75em{rule}"
            cells = [f'<{tag} style="{style}">{html.escape(cell)}</{tag}>' for cell in line[1:]]
            return f"<tr>{stub}{''.join(cells)}</tr>"

        def section(tag: str, lines: list[list[str]]) -> list[str]:
            return [f"<{tag}>", write(lines[0], is_ruled=True), *map(write, lines[1:]), f"</{tag}>"]

        lines = [
            '<table style="border-collapse: collapse; border-top: 2px solid; border-bottom: 2px solid">',
            f"<thead>{write(['', *self._headings], 'th')}</thead>",
            *section("tbody", self._body([row.stub() for row in self._rows])),
            *section("tfoot", self._foot()),
            "</table>",
        ]
        if self.notes:
            lines.append(f'<p style="font-size: smaller">{"<br>".join(map(html.escape, self.notes))}</p>')
        # The classes keep a notebook's MathJax from reading the dollar signs in a label as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *lines, "</div>"])

    def to_frame(self) -> pd.DataFrame:
        """Return the table's numbers, unrounded.

        Returns
        -------
        DataFrame
            With the table's columns. Its index has each row's label and then "estimate", "se", "lower" or "upper". The
            numbers at the table's foot follow, each under "value". Whatever a column lacks is NaN.
        """
        numbers = {}
        for row in self._rows:
            for part in ("estimate", "se", "lower", "upper"):
                numbers[row.stub(), part] = [np.nan if entry is None else getattr(entry, part) for entry in row.entries]
        for label, facts in self._facts.items():
            if not isinstance(facts[0], str):
                numbers[label, "value"] = facts
        index = pd.MultiIndex.from_tuples(list(numbers), names=["row", "part"])
        return NamedFrame(list(numbers.values()), index, self._headings, dtype=float)


def _with_points_aligned(lines: list[list[str]]) -> list[list[str]]:
    """Pad the cells of each column, apart from the first, to one width with their decimal points in line."""
    stubs, *columns = zip(*lines, strict=True)
    padded = []
    for cells in columns:
        points = [_point_in(cell) for cell in cells]
        shifted = [" " * (max(points) - point) + cell for cell, point in zip(cells, points, strict=True)]
        width = max(map(len, shifted))
        padded.append([cell.ljust(width) for cell in shifted])
    return [list(line) for line in zip(stubs, *padded, strict=True)]


def _point_in(cell: str) -> int:
    """Return the position of a number's decimal point. An interval or a word is placed about its middle."""
    whole_part = re.match(r"\(?-?\d[\d,]*", cell)
    return whole_part.end() if whole_part else max(len(cell) - 3, 0) // 2


def _latex_numbers(cell: str) -> str:
    """Set each number in a cell as mathematics, so that it has a true minus sign and any exponent is raised."""

    def write(match: re.Match[str]) -> str:
        sign, digits, exponent = match.groups()
        digits = r"\infty" if digits == "inf" else digits.replace(",", "{,}")
        power = "" if exponent is None else rf" \times 10^{{{int(exponent)}}}"
        return f"${sign}{digits}{power}$"

    return _NUMBER.sub(write, cell)
