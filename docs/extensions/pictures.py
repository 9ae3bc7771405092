"""Run the code of each page, and show after each block what it printed, warned of and drew.

Run as a script, it redraws the README's picture.
"""

import io
import os
import re
import shutil
import tempfile
import textwrap
import warnings
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

DOCS = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"```python\n(.*?)```", flags=re.DOTALL)
OUTPUT = "\n\n```{{code-block}} text\n:class: output\n\n{}\n```"


@contextmanager
def _in_scratch_folder(files):
    home = Path.cwd()
    with tempfile.TemporaryDirectory() as scratch:
        for file in files:
            shutil.copy(file, scratch)
        os.chdir(scratch)
        try:
            yield
        finally:
            os.chdir(home)


def _print_warning(message, category, *_):
    print(textwrap.fill(f"{category.__name__}: {message}", 100, subsequent_indent="    "))


def illustrate(text, name, folder):
    """Give a page's text with its output and pictures, which go to a folder. Without its data, it stays as it is."""
    data = Path(os.environ.get("CTNPL_DATA", ".")).resolve()
    files, scope, drawn = [data / file for file in re.findall(r'read_csv\("([\w.]+)"', text)], {}, []
    if not all(file.exists() for file in files):
        return text
    pyplot.switch_backend("Agg")
    pyplot.rcParams["figure.figsize"] = 6.0, 3.4
    folder.mkdir(exist_ok=True)

    def run(block):
        if "SCHEDULER" in block[1]:  # it needs the reader's own cluster
            return block[0]
        with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.showwarning = _print_warning
            exec(compile(block[1], name, "exec"), scope)
        text = printed.getvalue().rstrip()
        output = OUTPUT.format(text) if text else ""
        first = len(drawn)
        for figure in map(pyplot.figure, pyplot.get_fignums()):
            drawn.append(f"{name}{len(drawn) or ''}.png")
            figure.savefig(folder / drawn[-1], dpi=100, bbox_inches="tight")
        pyplot.close("all")
        return (
            block[0] + output + "".join(f"\n\n![What this code draws]({folder.name}/{file})" for file in drawn[first:])
        )

    with (
        _in_scratch_folder(files),
        pd.option_context("display.width", 110, "display.max_columns", 20),
    ):
        return BLOCK.sub(run, text)


def _on_read(app, name, source):
    source[0] = illustrate(source[0], name, DOCS / "drawn")


def setup(app):
    """Look at each page as it is read."""
    app.connect("source-read", _on_read)


if __name__ == "__main__":
    illustrate((DOCS.parent / "README.md").read_text(encoding="utf-8"), "readme", DOCS)
