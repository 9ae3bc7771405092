"""Cut a sample along the slices of its game, which `games.slicing` defines.

A panel's states are numbered by path, so dividing one by the size of a block gives its path.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.games import BaseGame, Slicer, StateTable, runs_of_paths
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.markov import expand_ranges
from ctnpl_sm.panels import Panel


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

    def runs(self, level: int) -> list[Array]:
        """Divide the positions in `paths` for slices at some level. There is only one run if any would have no data."""
        runs = runs_of_paths(self.game, level)
        n_observations = np.bincount(self.path_of_observation, minlength=len(self.paths))
        return runs if all(n_observations[run].any() for run in runs) else [np.arange(len(self.paths))]

    def cut(self, runs: Sequence[Array], slicer: Slicer) -> list["Slice"]:
        """Return a slice for each of some sets of positions in `paths`. Each inherits any beliefs."""
        parts = []
        for positions, observations in zip(runs, _observations_by_run(self, runs), strict=True):
            game, blocks = slicer.take(self.game, positions)
            panel = self.likelihood.panel.take(observations)
            panel = _renumbered(panel, positions, self.game.table, game.table, blocks)
            beliefs = self.beliefs[self.game.primitives.moves_of(blocks)] if len(self.beliefs) else self.beliefs
            parts.append(Slice(type(self.likelihood)(game, panel), self.paths[positions], beliefs))
        return parts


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


def in_order_of_markets(likelihoods: Sequence[Likelihood], arrays: Sequence[Array]) -> Array:
    """Join the slices' arrays, which have a row for each observation, in the order that the whole sample has."""
    market = np.concatenate([likelihood.units.market for likelihood in likelihoods])
    return np.concatenate(arrays)[np.argsort(market, kind="stable")]
