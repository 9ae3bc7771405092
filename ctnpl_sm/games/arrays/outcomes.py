"""The means of a game's measured outcomes, as arrays by seat.

A firm's outcome belongs to its seat. A market's outcome is kept at the first seat of each state, so both kinds are read
in the same way. The coefficients of a mean are among the shape parameters, since payoffs may use the mean in any smooth
way. The error's standard deviation is among the rate parameters, since it is positive.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.games.arrays.rates import Rates
from ctnpl_sm.games.arrays.seats import Seats

MARKET = -1  # in place of a player's number, this marks the column of a market's outcome


@dataclass(frozen=True, eq=False)
class OutcomeMean:
    """One measured outcome.

    Attributes
    ----------
    name : str
    columns : dict
        For each of the panel's columns that hold it, the player's number, or `MARKET`.
    params : ndarray
        The positions in θ of the mean's coefficients.
    design : ndarray, shape (seats, coefficients + 1)
        The terms of the mean, and last the sum of its known terms.
    count : ndarray, shape (seats,)
        The number of independent errors whose mean a measurement has. It is 0 where nothing is measured.
    sd : Rates
        By seat, the standard deviation of one error.
    """

    name: str
    columns: dict[str, int]
    params: Array
    design: Array
    count: Array
    sd: Rates

    @property
    def is_per_firm(self) -> bool:
        """Whether each firm has its own."""
        return MARKET not in self.columns.values()

    def mean(self, params: Array) -> Array:
        """Return the mean at each seat."""
        return self.design @ np.append(params[self.params], 1.0)

    def take(self, seats: Array) -> "OutcomeMean":
        """Return the outcome at some of the seats."""
        return dataclasses.replace(self, design=self.design[seats], count=self.count[seats], sd=self.sd.take(seats))

    def seat_of(self, column: str, seats: Seats, state: Array) -> Array:
        """Return the seat that a column measures in each of some states, or -1 where its firm is not active."""
        player = self.columns[column]
        seat = np.searchsorted(seats.state, state) if player == MARKET else seats.find(state, np.array(player))
        return np.where((seat >= 0) & (self.count[seat] > 0), seat, -1)


def outcome_columns(outcomes: Sequence[OutcomeMean]) -> dict[str, OutcomeMean]:
    """Return the outcome that each of a panel's columns holds, in order."""
    return {column: outcome for outcome in outcomes for column in outcome.columns}


def draw_outcomes(
    outcomes: Sequence[OutcomeMean], seats: Seats, params: Array, state: Array, rng: np.random.Generator
) -> dict[str, Array]:
    """Draw every column of outcomes in each of some states, with NaN where its firm is not active."""
    columns = {}
    for column, outcome in outcome_columns(outcomes).items():
        seat = outcome.seat_of(column, seats, state)
        sd = outcome.sd.intercepts(params)[seat] / np.sqrt(np.maximum(outcome.count[seat], 1))
        columns[column] = np.where(seat >= 0, rng.normal(outcome.mean(params)[seat], sd), np.nan)
    return columns
