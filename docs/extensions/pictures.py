"""Run the code of each page, and show after each block what it printed, warned of and drew.

Run as a script, it redraws the README's picture.
"""

import io
import os
import re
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
def _in_scratch_folder():
    """Work in an empty folder, so that the files which a page writes are thrown away."""
    home = Path.cwd()
    if os.environ.get("CTNPL_DATA"):  # A relative path would lead nowhere from the new folder.
        os.environ["CTNPL_DATA"] = str(Path(os.environ["CTNPL_DATA"]).expanduser().resolve())
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        try:
            yield
        finally:
            os.chdir(home)


def _print_warning(message, category, *_):
    print(textwrap.fill(f"{category.__name__}: {message}", 100, subsequent_indent="    "))


def illustrate(text, name, folder):
    """Return a page's text with the output and the pictures of its code. The pictures are saved in `folder`.

    A page that loads a data set stays as it is unless CTNPL_DATA is set, so that building the site downloads nothing.
    """
    loads_data = any("datasets.load(" in code for code in BLOCK.findall(text))
    if loads_data and not os.environ.get("CTNPL_DATA"):
        return text
    scope = {}
    drawn = []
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
        images = [f"\n\n![What this code draws]({folder.name}/{file})" for file in drawn[first:]]
        return block[0] + output + "".join(images)

    with (
        _in_scratch_folder(),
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
