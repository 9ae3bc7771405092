"""statsmodels' summary classes, with output in which a user's names stay text.

statsmodels writes names into HTML, LaTeX and CSV much as they are. A name could then break the document, or be run as a
script or as a spreadsheet's formula. The subclasses here escape every cell, title and note.
"""

import csv
import html
import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

Item = TypeVar("Item")
Cells = Sequence[Sequence[str]]
_NUMBER = re.compile(r"[+-]?(\d[\d,]*\.?\d*|\.\d+)(e[+-]?\d+)?")
_FORMULA_STARTS = ("=", "+", "-", "@")
_LATEX_SPECIALS = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}
# pdfLaTeX stops at a Greek letter or a mathematical sign in text, so each is written as its command.
_SYMBOLS = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ≤≥≠≈∞"
_SYMBOL_COMMANDS = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega leq geq neq approx infty"
)
_LATEX_SYMBOLS = {symbol: f"$\\{name}$" for symbol, name in zip(_SYMBOLS, _SYMBOL_COMMANDS.split(), strict=True)}
_TO_LATEX = str.maketrans(_LATEX_SPECIALS | _LATEX_SYMBOLS | {"−": "$-$"})


class _Grid(NamedTuple):
    """A table as text: its rows of cells, its title if it has one, and whether its first row is a header."""

    cells: Cells
    title: str | None
    has_header: bool


def latex_text(text: str) -> str:
    """Return LaTeX that prints some text as it is. A negative number gets a true minus sign."""
    if _NUMBER.fullmatch(text):
        return text.replace("-", "$-$", 1) if text.startswith("-") else text
    escaped = text.translate(_TO_LATEX)
    # At the start of a row, LaTeX would take a bracket or a star as part of the command that ended the row before.
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped


def _html_table(grid: _Grid) -> str:
    rows = pd.DataFrame(grid.cells[1:], columns=grid.cells[0]) if grid.has_header else pd.DataFrame(grid.cells)
    table = rows.to_html(header=grid.has_header, index=False, border=0, classes="simpletable", escape=True)
    if not grid.title:
        return table
    opening_tag, contents = table.split("\n", 1)
    return "\n".join([opening_tag, f"<caption>{html.escape(grid.title)}</caption>", contents])


def _latex_table(grid: _Grid) -> str:
    width = len(grid.cells[0])
    rows = [" & ".join(map(latex_text, row)) + r" \\" for row in grid.cells]
    alignment = ("lr" * width)[:width]  # A table without a header holds pairs of a label and a value.
    if grid.has_header:
        rows.insert(1, r"\hline")
        alignment = "l" + "r" * (width - 1)
    if grid.title:
        rows = [rf"\multicolumn{{{width}}}{{c}}{{{latex_text(grid.title)}}} \\", r"\hline", *rows]
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", r"\hline", *rows, r"\hline", r"\end{tabular}"])


def inert(cell: Item) -> Item | str:
    """Return a cell as it is, or with a quote before it if a spreadsheet would run it as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def _csv_rows(cells: Cells) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([inert(cell) for cell in row] for row in cells)
    return text.getvalue()


def _html_page(tables: list[str], notes: Sequence[str]) -> str:
    return "\n".join([*tables, *(f"<p>{html.escape(note)}</p>" for note in notes)])


def _latex_page(tables: list[str], notes: Sequence[str]) -> str:
    return "\n\n".join([r"\begin{center}", *tables, r"\end{center}", *map(latex_text, notes)])


class Table(SimpleTable):
    """A `SimpleTable` whose HTML, LaTeX and CSV are escaped."""

    @property
    def _grid(self) -> _Grid:
        cells = [[str(cell).strip() for cell in row] for row in self.data]
        return _Grid(cells, self.title, has_header=self[0].datatype == "header")

    def as_html(self) -> str:
        """Write the table as HTML."""
        return _html_table(self._grid)

    def as_latex_tabular(self, center: bool = True) -> str:
        """Write the table as LaTeX that needs no packages."""
        table = _latex_table(self._grid)
        return _latex_page([table], []) if center else table

    def as_csv(self) -> str:
        """Write the table as CSV."""
        cells = self._grid.cells
        return _csv_rows([[self.title], *cells] if self.title else cells)


class Summary(summary.Summary):
    """A statsmodels `Summary` of escaped tables, with notes."""

    tables: list[Table]
    extra_txt: str | None

    @property
    def _notes(self) -> list[str]:
        """The notes, each on one line again after it was wrapped for printing."""
        return (self.extra_txt or "").replace("\n    ", " ").splitlines()

    def as_html(self) -> str:
        """Write the summary as HTML."""
        return _html_page([table.as_html() for table in self.tables], self._notes)

    def as_latex(self) -> str:
        """Write the summary as LaTeX that needs no packages."""
        return _latex_page([table.as_latex_tabular(center=False) for table in self.tables], self._notes)

    def as_csv(self) -> str:
        """Write the summary as CSV."""
        tables = [table.as_csv() for table in self.tables]
        return "\n".join([*tables, _csv_rows([[note] for note in self._notes])])


class Summary2(summary2.Summary):
    """A statsmodels `summary2.Summary`, whose tables are DataFrames, with escaped output."""

    def _grids(self) -> list[_Grid]:
        """Return each table as text. The first carries the summary's title."""
        grids: list[_Grid] = []
        for table, settings in zip(self.tables, self.settings, strict=True):
            cells = _frame_cells(table, settings["float_format"], settings["index"], settings["header"])
            title = None if grids else self.title
            grids.append(_Grid(cells, title, has_header=settings["header"]))
        return grids

    def as_html(self) -> str:
        """Write the summary as HTML."""
        return _html_page([_html_table(grid) for grid in self._grids()], self.extra_txt)

    def as_latex(self, label: str = "") -> str:
        """Write the summary as a LaTeX float, to which a document can refer by `label`."""
        lines = [r"\begin{table}", _latex_page([_latex_table(grid) for grid in self._grids()], self.extra_txt)]
        if label:
            lines.append(rf"\caption{{}}\label{{{label}}}")
        return "\n".join([*lines, r"\end{table}"])


def _frame_cells(frame: pd.DataFrame, float_format: str, with_index: bool, with_header: bool) -> Cells:
    """Return a DataFrame's rows as text."""

    def text(value: object) -> str:
        return float_format % value if isinstance(value, float) else str(value)

    rows = [[str(label), *map(text, values)] for label, *values in frame.itertuples()]
    if with_header:
        rows.insert(0, ["", *map(str, frame.columns)])
    return rows if with_index else [row[1:] for row in rows]


class NamedFrame(pd.DataFrame):
    """A DataFrame that holds users' names, and whose CSV a spreadsheet will not run as formulas."""

    @property
    def _constructor(self) -> type["NamedFrame"]:
        return NamedFrame

    def to_csv(self, *args: Any, **kwargs: Any) -> str | None:
        """Write the table as pandas does, but with a quote before any label or text that looks like a formula."""
        plain = pd.DataFrame(self).apply(lambda column: column if column.dtype.kind != "O" else column.map(inert))
        return plain.rename(index=inert, columns=inert).to_csv(*args, **kwargs)
