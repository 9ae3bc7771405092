"""A compiled game: arrays, and their names."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from ctnpl_sm._reading import Clock
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.arrays.moves import Moves
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.arrays.selecting import take_blocks
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.table import StateTable

EQUILIBRIUM = "equilibrium"  # the column that says which of several equilibria a market plays


class LadderError(NamedTuple):
    """The sampling error of the rates that were fitted between a ladder's levels.

    Attributes
    ----------
    origin, target : ndarray
        For each rate, its two levels.
    cov : ndarray
        The covariance of the rates' logarithms.
    """

    origin: Array
    target: Array
    cov: Array


@dataclass(frozen=True)
class About:
    """What the specification says of a game that its arrays do not.

    Attributes
    ----------
    learned : dict or None
        The terms whose values depend on the whole table, as in `Learned.terms`. It is None if they are not known.
    capped : tuple of str
        The columns that count outlets.
    kinds : dict
        For each column that counts anonymous firms, their kind.
    aliases : dict
        For each player whom payoffs and conditions know by another name, that name.
    owners : dict
        The owner of each firm that shares one.
    stakes : dict
        For each firm that gives weight to other firms' values, those weights by firm.
    ladders : dict
        The columns whose rates were fitted to data beforehand, each with its error. Older files lack the errors.
    centres : dict
        The terms of rates and chances that are measured from another value than 0, with that value.
    clock : Clock
        The clock on which the game was compiled.
    year : float
        The length of the year to which any default rates refer, in the game's time.
    depends_on_unit : bool
        Whether the game would be another one on a clock with another unit.
    n_equilibria : int
        The number of equilibria that like markets may play. If it is more than 1, the column `EQUILIBRIUM` says which.
    own_columns : dict or None
        The columns that belong to each player, if a ban has removed the moves that would show that.
    """

    learned: dict[str, str] | None = None
    capped: tuple[str, ...] = ()
    kinds: dict[str, str] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    owners: dict[str, str] = field(default_factory=dict)
    stakes: dict[str, dict[str, float]] = field(default_factory=dict)
    ladders: dict[str, LadderError | None] = field(default_factory=dict)
    centres: dict[str, float] = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)
    year: float = 1.0
    depends_on_unit: bool = False
    n_equilibria: int = 1
    own_columns: dict[str, list[str]] | None = None

    @property
    def is_anonymous(self) -> bool:
        """Whether no firm has a name. A game with a fringe has both kinds and named firms, and only it has aliases."""
        return bool(self.kinds) and not self.aliases

    @property
    def label_columns(self) -> list[str]:
        """The state's columns that the package has added, and that only tell markets apart."""
        return [EQUILIBRIUM] if self.n_equilibria > 1 else []


class Compiled(NamedTuple):
    """All that the mathematics and the tables need of a game. It holds no code, and is what gets saved.

    Attributes
    ----------
    table : StateTable
    primitives : Primitives
    names : tuple
        The names of the players, those of the actions, and those of the parameters.
    about : About
    transitions : dict or None
        In discrete time, the one-period transition matrix of each column that nature moves. Otherwise it is None.
    """

    table: StateTable
    primitives: Primitives
    names: tuple[Sequence[str], Sequence[str], Sequence[str]]
    about: About
    transitions: dict[str, Array] | None = None

    @property
    def roles(self) -> list[str]:
        """The name by which payoffs and conditions know each player."""
        return [self.about.aliases.get(player, player) for player in self.names[0]]

    @property
    def named_players(self) -> list[str]:
        """The players who are single firms with names. They come before any others."""
        if self.about.is_anonymous:
            return []
        return [role for role in self.roles if role not in self.about.kinds]

    def take_blocks(self, blocks: Array) -> "Compiled":
        """Return the stationary games of some blocks, with their covariates built in."""
        table = StateTable(self.table.local, Markets.numbered(len(blocks)) if len(blocks) > 1 else None)
        return self._replace(table=table, primitives=take_blocks(self.primitives, blocks))

    def check_moves(self, params: Array) -> None:
        """Refuse parameters at which a cost is not positive, or a move's chances add up to more than 1."""
        p = self.primitives
        fault = Moves.fault_at(p, params)
        if fault is not None:
            players, actions, _ = self.names
            what, move = fault
            raise SpecificationError(
                f"For {actions[p.move_action[move]]!r} of player {players[p.move_player[move]]!r} in state "
                f"({self.table.describe(p.move_origin[move])}), {what}. Correct it, or the parameters' values."
            )


# A change to a compiled game, such as a ban. A recipe keeps it, and repeats it whenever it compiles the game again.
Amendment: TypeAlias = Callable[[Compiled], Compiled]
