"""statsmodels' summary classes, made safe: whatever a name holds, it comes out as text."""

import csv
import html
import io
import re
from collections.abc import Sequence
from typing import Any, TypeVar

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

Item = TypeVar("Item")
Cells = Sequence[Sequence[str]]
_NUMBER = re.compile(r"[+-]?(\d[\d,]*\.?\d*|\.\d+)(e[+-]?\d+)?")
_LATEX_SPECIALS = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}


def _latex(text: str) -> str:
    if _NUMBER.fullmatch(text):
        return text.replace("-", "$-$", 1) if text.startswith("-") else text
    escaped = text.translate(str.maketrans(_LATEX_SPECIALS))
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped  # either would join a preceding \\


def _html_table(cells: Cells, title: str | None, header: bool) -> str:
    rows = pd.DataFrame(cells[1:], columns=cells[0]) if header else pd.DataFrame(cells)
    table = rows.to_html(header=header, index=False, border=0, classes="simpletable", escape=True)
    opening, rest = table.split("\n", 1)
    return "\n".join([opening, *([f"<caption>{html.escape(title)}</caption>"] if title else []), rest])


def _latex_table(cells: Cells, title: str | None, header: bool) -> str:
    width = len(cells[0])
    rows = [" & ".join(map(_latex, row)) + r" \\" for row in cells]
    if header:
        rows.insert(1, r"\hline")
    if title:
        rows[:0] = [rf"\multicolumn{{{width}}}{{c}}{{{_latex(title)}}} \\", r"\hline"]
    alignment = "l" + "r" * (width - 1) if header else ("lr" * width)[:width]
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", r"\hline", *rows, r"\hline", r"\end{tabular}"])


def inert(cell: Item) -> Item | str:
    """Put a quote before text that a spreadsheet would run as a formula."""
    runs = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if runs else cell


def _csv_rows(cells: Cells) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([inert(cell) for cell in row] for row in cells)
    return out.getvalue()


def _html_page(tables: list[str], notes: Sequence[str]) -> str:
    return "\n".join([*tables, *(f"<p>{html.escape(note)}</p>" for note in notes)])


def _latex_page(tables: list[str], notes: Sequence[str]) -> str:
    return "\n\n".join([r"\begin{center}", *tables, r"\end{center}", *map(_latex, notes)])


class Table(SimpleTable):
    """A `SimpleTable` whose HTML, LaTeX and CSV are escaped."""

    @property
    def _parts(self) -> tuple[Cells, str | None, bool]:
        cells = [[str(cell).strip() for cell in row] for row in self.data]
        return cells, self.title, self[0].datatype == "header"

    def as_html(self) -> str:
        """Write the table as HTML."""
        return _html_table(*self._parts)

    def as_latex_tabular(self, center: bool = True) -> str:
        """Write the table as LaTeX that needs no packages."""
        table = _latex_table(*self._parts)
        return _latex_page([table], []) if center else table

    def as_csv(self) -> str:
        """Write the table as CSV."""
        return _csv_rows([*([[self.title]] if self.title else []), *self._parts[0]])


class Summary(summary.Summary):
    """A statsmodels `Summary` of escaped tables, with notes."""

    tables: list[Table]
    extra_txt: str | None

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").replace("\n    ", " ").splitlines()

    def as_html(self) -> str:
        """Write the summary as HTML."""
        return _html_page([table.as_html() for table in self.tables], self._notes)

    def as_latex(self) -> str:
        """Write the summary as LaTeX that needs no packages."""
        return _latex_page([table.as_latex_tabular(center=False) for table in self.tables], self._notes)

    def as_csv(self) -> str:
        """Write the summary as CSV."""
        return "\n".join([*(table.as_csv() for table in self.tables), _csv_rows([[note] for note in self._notes])])


class Summary2(summary2.Summary):
    """A statsmodels `summary2.Summary`, whose tables are DataFrames, with escaped output."""

    def _grids(self) -> list[tuple[Cells, str | None, bool]]:
        grids: list[tuple[Cells, str | None, bool]] = []
        for table, settings in zip(self.tables, self.settings, strict=True):
            cells = _frame_cells(table, settings["float_format"], settings["index"], settings["header"])
            grids.append((cells, None if grids else self.title, settings["header"]))
        return grids

    def as_html(self) -> str:
        """Write the summary as HTML."""
        return _html_page([_html_table(*grid) for grid in self._grids()], self.extra_txt)

    def as_latex(self, label: str = "") -> str:
        """Write the summary as a LaTeX float."""
        page = _latex_page([_latex_table(*grid) for grid in self._grids()], self.extra_txt)
        return "\n".join(
            [r"\begin{table}", page, *([rf"\caption{{}}\label{{{label}}}"] if label else []), r"\end{table}"]
        )


def _frame_cells(frame: pd.DataFrame, float_format: str, index: bool, header: bool) -> Cells:
    def text(value: object) -> str:
        return float_format % value if isinstance(value, float) else str(value)

    rows = [["", *map(str, frame.columns)]] if header else []
    rows += [[str(row[0]), *map(text, row[1:])] for row in frame.itertuples()]
    return rows if index else [row[1:] for row in rows]


class NamedFrame(pd.DataFrame):
    """A DataFrame of users' names, whose CSV a spreadsheet will not run."""

    @property
    def _constructor(self) -> type["NamedFrame"]:
        return NamedFrame

    def to_csv(self, *args: Any, **kwargs: Any) -> str | None:
        """Write as pandas does, with `inert` labels and text."""
        plain = pd.DataFrame(self).apply(lambda column: column if column.dtype.kind != "O" else column.map(inert))
        return plain.rename(index=inert, columns=inert).to_csv(*args, **kwargs)
