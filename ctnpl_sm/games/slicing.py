"""Take a large game a few paths at a time, so that its large arrays are never all held at once.

A *path* is a block of a stationary game, or the history of the calendar in some markets. Paths share nothing but the
parameters, and a *slice* is a game of its own on a run of them.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.arrays.selecting import sharing_arrays, take_blocks
from ctnpl_sm.games.base import BaseGame

# About the moves in a slice. The arrays of so few are reused from slice to slice, and need no fresh memory.
_SLICE_MOVES = 40_000
# The fewest slices that are worth the work of cutting, if each is then visited only once.
_FEWEST_SLICES = 4
# The fewest paths in a slice, which the kernels that work block by block need.
_FEWEST_PATHS = 8


def runs_of_paths(game: BaseGame, level: int) -> list[Array]:
    """Divide a game's paths into runs that suit slices at some level.

    They have the same length, except that the last is shorter, or takes on a remainder of only a few paths.
    """
    n_paths = game.table.n_separate_paths
    n_moves = game.primitives.n_moves * 2.0 ** (level - game.table.level)
    n_runs = max(int(n_moves // _SLICE_MOVES), 1)
    length = max(-(-n_paths // n_runs), _FEWEST_PATHS)  # rounded up
    return np.split(np.arange(n_paths), range(length, n_paths - _FEWEST_PATHS + 1, length))


class Slicer:
    """Makes slices at one level of the time steps. Those that differ only in their payoffs share their other arrays."""

    def __init__(self, level: int) -> None:
        self.level = level
        self._templates: deque[Compiled] = deque(maxlen=3)  # the last few slices whose numbers of blocks were new

    def take(self, game: BaseGame, paths: Array) -> tuple[BaseGame, Array]:
        """Return the slice of some paths, and the block of `game` that each of its blocks is a copy of."""
        table = game.table.on_paths(paths, self.level)
        blocks = game.table.blocks_of(table, paths)
        part = game.compiled._replace(table=table, primitives=take_blocks(game.primitives, blocks))
        template = next((known for known in self._templates if known.table.n_blocks == table.n_blocks), None)
        if template is None:
            self._templates.append(part)
        else:
            primitives = sharing_arrays(part.primitives, template.primitives)
            part = part._replace(table=table.sharing_states(template.table), primitives=primitives)
        return game.rearranged(part), blocks


class PlacedSlice(NamedTuple):
    """A slice of a game, with the numbers that its blocks and its moves have in the whole."""

    game: BaseGame
    blocks: Array | slice
    moves: Array | slice


def slices_of(game: BaseGame) -> Iterator[PlacedSlice]:
    """Yield each slice of a game. A game that is not large is its own only slice.

    Paths that end alike share their last blocks, so a block may be in several slices.
    """
    runs = runs_of_paths(game, game.table.level)
    if len(runs) < _FEWEST_SLICES:
        yield PlacedSlice(game, slice(None), slice(None))
        return
    slicer = Slicer(game.table.level)
    for paths in runs:
        part, blocks = slicer.take(game, paths)
        yield PlacedSlice(part, blocks, game.primitives.moves_of(blocks))
