"""Cut a sample into slices, each of which is a game and a likelihood of its own.

A *path* is a block of a stationary game, or the history of the calendar in some markets. Paths share nothing but the
parameters, and a *slice* is a run of them. A panel's states are numbered by path, so dividing one by the size of a
block gives its path.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.games import BaseGame, Compiled, StateTable, sharing_arrays, take_blocks
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.markov import expand_ranges
from ctnpl_sm.panels import Panel

# The fewest paths in a slice, which the kernels that work block by block need.
FEWEST_PATHS = 8


@dataclass(eq=False)
class Slice:
    """Some paths, with the play that is believed on them.

    Attributes
    ----------
    likelihood : Likelihood
    paths : ndarray
        Their numbers in the whole game.
    beliefs : ndarray
        The index of the beliefs. It is empty until they are set.
    """

    likelihood: Likelihood
    paths: Array
    beliefs: Array

    @classmethod
    def whole(cls, likelihood: Likelihood) -> "Slice":
        """Return the slice that has all the paths, with no beliefs yet."""
        return cls(likelihood, np.arange(likelihood.game.table.n_separate_paths), np.empty(0))

    @property
    def game(self) -> BaseGame:
        """The game on these paths."""
        return self.likelihood.game

    @property
    def path_of_observation(self) -> Array:
        """The position in `paths` of each observation's path."""
        return self.likelihood.panel.origin // self.game.table.n_local

    def runs(self, n_runs: int) -> list[Array]:
        """Divide the positions in `paths` into about so many runs, of equal length but for the last.

        There is only one run if any would be too short, or would have no data.
        """
        n_paths = len(self.paths)
        length = max(-(-n_paths // n_runs), FEWEST_PATHS)  # rounded up
        starts = np.arange(0, max(n_paths - FEWEST_PATHS + 1, 1), length)
        n_observations = np.add.reduceat(np.bincount(self.path_of_observation, minlength=n_paths), starts)
        return np.split(np.arange(n_paths), starts[1:] if n_observations.all() else [])


class Cutter:
    """Makes slices at one level of the time steps. Those that differ only in their payoffs share their other arrays."""

    def __init__(self, level: int) -> None:
        self.level = level
        self._templates: dict[int, Compiled] = {}  # by number of blocks, the first game that had so many

    def cut(self, parent: Slice, runs: Sequence[Array]) -> Iterator[Slice]:
        """Yield a slice for each of some sets of positions in a parent's paths. It inherits any beliefs."""
        game = parent.game
        for positions, observations in zip(runs, _observations_by_run(parent, runs), strict=True):
            table = game.table.on_paths(positions, self.level)
            blocks = game.table.blocks_of(table, positions)
            compiled = game.compiled._replace(table=table, primitives=take_blocks(game.primitives, blocks))
            panel = _renumbered(parent.likelihood.panel.take(observations), positions, game.table, table, blocks)
            likelihood = type(parent.likelihood)(game.of(self._sharing(compiled)), panel)
            beliefs = parent.beliefs[game.primitives.moves_of(blocks)] if len(parent.beliefs) else parent.beliefs
            yield Slice(likelihood, parent.paths[positions], beliefs)

    def _sharing(self, game: Compiled) -> Compiled:
        template = self._templates.setdefault(game.table.n_blocks, game)
        if template is game:
            return game
        table = game.table.sharing_states(template.table)
        return game._replace(table=table, primitives=sharing_arrays(game.primitives, template.primitives))


def _observations_by_run(parent: Slice, runs: Sequence[Array]) -> list[Array]:
    """Return the positions of the observations on each of some sets of paths."""
    run_of_path = np.full(len(parent.paths), len(runs))
    run_of_path[np.concatenate(runs)] = np.repeat(np.arange(len(runs)), [len(run) for run in runs])
    run = run_of_path[parent.path_of_observation]
    ends = np.cumsum(np.bincount(run, minlength=len(runs)))
    return np.split(np.argsort(run, kind="stable"), ends)[: len(runs)]


def _renumbered(panel: Panel, paths: Array, old: StateTable, new: StateTable, blocks: Array) -> Panel:
    """Number a panel's states in the `new` table of some `paths`, whose blocks are the `blocks` of the `old` one."""
    size = old.n_local
    shift = (np.searchsorted(paths, panel.origin // size) - panel.origin // size) * size
    unseen = panel.unseen
    if unseen is not None:  # The first rows' regressors are kept by setting, and the new table has fewer of those.
        _, examples = np.unique(new.in_settings(np.arange(new.n_blocks) * size), return_index=True)
        first_rows = old.in_settings(blocks[examples] * size)
        unseen = dataclasses.replace(
            unseen, regressors=unseen.regressors[expand_ranges(first_rows, first_rows + size)[1]]
        )
    return dataclasses.replace(panel, origin=panel.origin + shift, target=panel.target + shift, unseen=unseen)
