"""Fill the reference page from the package's public names, and the members that the API page lists."""

import inspect
import operator
import re
from pathlib import Path

import ctnpl_sm as ct

LISTED = set(re.findall(r"`(\w+)", (Path(__file__).parents[1] / "api.md").read_text(encoding="utf-8")))


def _entry(name):
    """Return the directives that document a public name, which may be dotted, as `plots.fit` is."""
    thing = operator.attrgetter(name)(ct)
    if inspect.ismodule(thing):
        return "\n".join(_entry(f"{name}.{member}") for member in thing.__all__)
    if not inspect.isclass(thing):
        return f".. autofunction:: ctnpl_sm.{name}\n"
    # What is inherited from statsmodels is in its own manual.
    ours = [base for base in thing.__mro__ if base.__module__.startswith("ctnpl_sm")]
    members = {member for base in ours for member, value in vars(base).items() if inspect.isfunction(value)}
    members &= LISTED | {"fit"}
    options = f"   :members: {', '.join(sorted(members))}\n   :inherited-members:\n" if members else ""
    return f".. autoclass:: ctnpl_sm.{name}\n{options}"


def _on_read(app, name, source):
    if name == "reference":
        source[0] += "\n" + "\n".join(map(_entry, sorted(set(ct.__all__) - {"__version__"}, key=str.lower)))


def setup(app):
    """Look at each page as it is read."""
    app.connect("source-read", _on_read)
