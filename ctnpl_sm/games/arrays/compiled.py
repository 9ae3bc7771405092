"""A compiled game: arrays, and their names."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ctnpl_sm._reading.clock import Clock
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.arrays.moves import Moves
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.states.markets import Markets
from ctnpl_sm.games.states.schedule import Schedule, number_rows
from ctnpl_sm.games.states.table import MAX_DECISIONS, StateTable
from ctnpl_sm.games.states.timeline import Timeline

BYTES_A_DATED_SEAT = 900  # the peak of a solve along a calendar, for each state, player and time step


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
        The terms whose values depend on the whole table; None if that is not known.
    capped : tuple of str
        The columns that count outlets.
    kinds : dict
        For each column that counts anonymous firms, their kind.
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
    """

    learned: dict[str, str] | None = None
    capped: tuple[str, ...] = ()
    kinds: dict[str, str] = field(default_factory=dict)
    ladders: dict[str, LadderError | None] = field(default_factory=dict)
    centres: dict[str, float] = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)
    year: float = 1.0
    depends_on_unit: bool = False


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

    def take_blocks(self, blocks: Array) -> "Compiled":
        """Give the stationary games of some blocks, with their covariates built in."""
        table = StateTable(self.table.local, Markets.numbered(len(blocks)) if len(blocks) > 1 else None)
        return self._replace(table=table, primitives=self.primitives.take_blocks(blocks))

    def check_moves(self, params: Array) -> None:
        """Refuse parameters at which a cost is not positive, or a move's chances add up to more than 1."""
        if not (p := self.primitives).is_plain and (fault := Moves(p, params).fault) is not None:
            (players, actions, _), (what, move) = self.names, fault
            raise SpecificationError(
                f"For {actions[p.move_action[move]]!r} of player {players[p.move_player[move]]!r} in state "
                f"({self.table.describe(p.move_origin[move])}), {what}. Correct it, or the parameters' values."
            )

    @property
    def schedules(self) -> tuple[Schedule, ...]:
        """All that differs by market or by date."""
        if self.table.timeline is not None:
            return self.table.timeline.spans.schedules
        return () if self.table.markets is None else (Schedule.of_markets(self.table.markets),)

    @property
    def first_step(self) -> float:
        """The time step to try first: the mean wait for the quickest turn, jump or discounting."""
        p, start = self.primitives, self.primitives.default_params
        rates = [p.move_rates(start), p.jump_rates(start) / p.jump_firms, p.discount_rates(start)]
        rates += [10 * rates[-1]] * (len(p.efforts) > 0)  # an effort's rate is not known until the game is solved
        return 1 / max(float(x.max(initial=0)) for x in rates)

    def stacked(self, timeline: Timeline, block: Array) -> "Compiled":
        """Lay the game along a timeline, given the block here that has each of its settings."""
        if (size := timeline.n_blocks * self.table.n_local * self.primitives.n_players) > MAX_DECISIONS:
            raise SpecificationError(
                f"Along the calendar the game has {self.table.n_local:,} states in each of {timeline.n_blocks:,} time "
                f"steps, so {size:,} states × players; the limit is {MAX_DECISIONS:,}. Use fewer dates, or round the "
                "calendar's values so that more markets share a path."
            )
        halvings = int(timeline.has_steps and not timeline.level)  # one is needed, to measure the steps' error
        check_memory(
            BYTES_A_DATED_SEAT * size * 2**halvings,
            f"Solving the game in each of {timeline.n_blocks * 2**halvings:,} time steps along the calendar",
            "Use fewer dates or markets, or round the calendar's values so that more markets share a path.",
            SpecificationError,
        )
        primitives = self.primitives.take_blocks(block[timeline.setting])
        return self._replace(table=self.table.with_markets(timeline), primitives=primitives)

    def along(self, timeline: Timeline, first: int = 0) -> "Compiled":
        """Lay the game along a timeline whose schedules, from the `first` on, are its own. Others only add dates."""
        rows = timeline.spans.settings[:, first : first + len(self.schedules)]
        if (own := self.table.timeline) is None:
            return self.stacked(timeline, rows.sum(axis=1))  # the row of markets=, if there is one
        number, known = number_rows(*np.vstack([own.spans.settings, rows]).T)[0], len(own.spans.settings)
        return self.stacked(timeline, np.unique(own.setting, return_index=True)[1][number[known:]])
