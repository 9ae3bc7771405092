"""Read a delimited text file as spreadsheets and people save it. Nothing is guessed that the file does not settle."""

import codecs
import csv
import io
import os
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from ctnpl_sm._reading.cells import as_text, both_readings, distinct
from ctnpl_sm.exceptions import DataError, warn

_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_SEPARATORS = ",;\t|"
_MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "-", "\u2013", "\u2014")


def _decode(data: bytes, path: Path) -> str:
    marked = [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)]
    if not marked and data[:200].count(b"\0") > len(data[:200]) / 4:
        marked = ["utf-16-le" if data[1:2] == b"\0" else "utf-16-be"]
    with suppress(UnicodeDecodeError):
        return data.decode(marked[0] if marked else "utf-8-sig")
    warn(
        f"{path.name} is not in Unicode, and was read as Western European text. That matters only to accented names: "
        "if they look wrong, read the file with pd.read_csv's encoding=.",
        UserWarning,
    )
    text = data.decode("utf-8-sig", errors="surrogateescape")  # which keeps any part that is in Unicode
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def _layout(text: str) -> tuple[str, int]:
    """Find the separator that cuts most lines into one number of fields, and the line of the header."""
    best = (0, 0, ",", 0)
    for separator in _SEPARATORS:
        reader = csv.reader(io.StringIO(text[:200_000]), delimiter=separator, skipinitialspace=True)
        rows = [(reader.line_num - 1, sum(bool(cell.strip()) for cell in row), len(row)) for row in reader]
        for width, count in Counter(size for _, filled, size in rows if filled > 1).most_common(1):
            fullest = max(filled for _, filled, size in rows if size == width)
            # A title fills a cell or two, and a header all but perhaps an unnamed first one.
            line, _, size = next(row for row in rows if row[1] >= max(fullest - 1, 2))
            best = max(best, (count * (abs(size - width) <= 1), width, separator, line))
    return best[2:]


def read_file(file: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a file into a DataFrame. A column that holds only plain numbers is numeric; the rest stay text."""
    path = Path(file).expanduser()
    if not path.is_file():
        raise DataError(
            f"{os.fspath(file)!r} is not a pandas DataFrame, and no file has that name. Give one or the other."
        )
    text = re.sub(r"\r\n?", "\n", _decode(path.read_bytes(), path)).replace("\0", "").strip("\x1a\ufeff")
    text = re.sub(r"(?m)^```\w*$", "", text)
    try:
        separator, header = _layout(text)
        body = io.StringIO(text.split("\n", header)[-1])
        frame = pd.read_csv(
            body,
            sep=separator,
            dtype=object,
            skipinitialspace=True,
            index_col=False,
            na_values=_MISSING,
            keep_default_na=False,
        )
    except (ValueError, csv.Error) as error:
        raise DataError(f"{path.name} is not a table of delimited text ({error}). Read it with pandas.") from error
    if len(frame) and re.fullmatch(r"(?i)\s*(grand )?(totals?|sum):?\s*", str(frame.iloc[-1, 0])):
        warn(f"The last row of {path.name} is a total, and is left out.", UserWarning)
        frame = frame[:-1].copy()
    return _with_numbers(frame, separator)


def _with_numbers(frame: pd.DataFrame, separator: str) -> pd.DataFrame:
    """Convert the columns of numbers. One column's decimal mark settles the others', as does a comma between fields."""
    columns = {name: distinct(column) for name, column in frame.items()}
    # A leading zero, or a length that no float holds, belongs to an id.
    numeric = [
        name
        for name, (_, seen) in columns.items()
        if np.all(as_text(seen).str.fullmatch(r"-?(?!0\d)[\d.,]{1,15}(e[-+]?\d+)?"))
    ]
    readings = {name: both_readings(columns[name][1]) for name in numeric}
    serves = {name: [mark for mark in (0, 1) if not np.isnan(pair[mark]).any()] for name, pair in readings.items()}
    marks = {found[0] for found in serves.values() if len(found) == 1} or ({0} if separator == "," else set())
    for name, (point, comma) in readings.items():
        options = (
            serves[name] if np.array_equal(point, comma) or len(serves[name]) < 2 else marks if len(marks) == 1 else ()
        )
        for mark in list(options)[:1]:
            codes, numbers = columns[name][0], readings[name][mark]
            is_whole = codes.min(initial=0) >= 0 and not np.any(numbers % 1)
            frame[name] = numbers.astype(np.int64)[codes] if is_whole else np.append(numbers, np.nan)[codes]
    return frame
