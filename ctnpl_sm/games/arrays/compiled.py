"""A compiled game: arrays, and their names."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ctnpl_sm._typing import Array
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.states.table import StateTable


@dataclass(frozen=True)
class About:
    """What the specification says of a game that its arrays do not.

    Attributes
    ----------
    learned : dict or None
        The terms whose values depend on the whole table; None if that is not known.
    capped : tuple of str
        The columns that count outlets.
    kinds : dict
        For each column that counts anonymous firms, their kind.
    """

    learned: dict[str, str] | None = None
    capped: tuple[str, ...] = ()
    kinds: dict[str, str] = field(default_factory=dict)


class Compiled(NamedTuple):
    """All that the mathematics and the tables need of a game. It holds no code, and is what gets saved.

    Attributes
    ----------
    names : (players, actions, parameters)
    transitions : dict or None
        Nature's matrices over one period, where time is discrete.
    """

    table: StateTable
    primitives: Primitives
    names: tuple[Sequence[str], Sequence[str], Sequence[str]]
    about: About
    transitions: dict[str, Array] | None = None

    def one_block(self, block: int) -> "Compiled":
        """Give the game that one block's markets play, with its covariates built in."""
        return self._replace(table=StateTable(self.table.local), primitives=self.primitives.one_block(block))
