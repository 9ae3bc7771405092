"""The released interface: every name, argument, position and default that a program may rely on.

released_interface.json was written from commit 7433615. Add to it at a release; never remove from it.
"""

import functools
import inspect
import json
from pathlib import Path

import pytest

import ctnpl_sm as ct
from tests import samples

RELEASED = Path(__file__).with_name("released_interface.json")


@functools.cache
def holders():
    """One of each kind of object that a user can hold."""
    models = {scheme: samples.model(scheme, 100) for scheme in samples.SCHEMES}
    results = ct.NPL(models["snapshots"]).fit()
    design = {"sampling": "events", "n_markets": 200, "horizon": 3}
    return models | {
        "ct": ct,
        "catalog": ct.catalog,
        "plots": ct.plots,
        "game": samples.duopoly(),
        "discrete game": samples.discrete_duopoly(),
        "ladder": ct.Ladder("size", [1, 2]),
        "equilibrium": results.equilibrium,
        "discrete equilibrium": ct.solve(samples.discrete_duopoly(), samples.DUOPOLY),
        "NPL": ct.NPL(results.model),
        "MLE": ct.MLE(results.model),
        "results": results,
        "bootstrap": results.bootstrap(2, seed=0, progress=False),
        "counterfactual": results.counterfactual({"EC": 2.0}),
        "study": ct.monte_carlo(results.equilibrium, design, n_replications=1, seed=0, progress=False),
    }


def arguments(member):
    """Spell out a callable's arguments, with * before those that go by name only; None for anything else."""
    if not callable(member) or (isinstance(member, type) and issubclass(member, Exception)):
        return None
    marks = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [
        marks.get(given.kind, "") + name + ("" if given.default is given.empty else f"={given.default!r}")
        for name, given in inspect.signature(member).parameters.items()
    ]


@pytest.mark.parametrize(("path", "released"), json.loads(RELEASED.read_text()).items())
def test_a_released_name_keeps_its_arguments(path, released):
    holder, name = path.split(".")
    now = arguments(getattr(holders()[holder], name))
    if released is None:
        assert now is None
        return
    by_position = [argument for argument in released if not argument.startswith("*")]
    assert now[: len(by_position)] == by_position
    assert {argument.lstrip("*") for argument in released} <= {argument.lstrip("*") for argument in now}
    assert all("=" in argument or argument in released for argument in now)
