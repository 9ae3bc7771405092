"""Evaluate the terms of a measured outcome's mean."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.arrays.outcomes import MARKET, OutcomeMean
from ctnpl_sm.games.arrays.rates import Rates
from ctnpl_sm.games.arrays.seats import Seats
from ctnpl_sm.games.compiling.expressions import Rows, checked_term
from ctnpl_sm.games.compiling.formulas import Learned, linear_columns
from ctnpl_sm.games.parameters import Rate
from ctnpl_sm.games.specification import Outcome


class OutcomeTerms(NamedTuple):
    """An outcome while the game's parameters are still being gathered.

    Attributes
    ----------
    name : str
    coefficients : list of str
    columns, design, n_firms
        As in `OutcomeMean`, where the last is `count`.
    is_defined : ndarray, shape (seats,)
        Where a payoff may use the mean.
    """

    name: str
    coefficients: list[str]
    columns: dict[str, int]
    design: Array
    n_firms: Array
    is_defined: Array

    @classmethod
    def of(
        cls, outcome: Outcome, seats: Seats, active: Array, rows: Rows, players: Sequence[str], learned: Learned
    ) -> "OutcomeTerms":
        """Evaluate an outcome, given the seats of the active firms and the variables in those seats."""
        if outcome.per == "firm":
            coefficients, terms = _evaluated(outcome, rows, learned)
            design = np.zeros((seats.size, terms.shape[1]))
            design[active] = terms
            count = np.zeros(seats.size)
            count[active] = seats.firms[active]
            columns = {
                f"{outcome.name}_{players[number]}": number for number in np.unique(seats.player[active]).tolist()
            }
            return cls(outcome.name, coefficients, columns, design, count, count > 0)

        coefficients, terms = _evaluated(outcome, Rows.every(rows.table), learned)
        is_first_seat = np.diff(seats.state, prepend=-1) != 0
        everywhere = np.ones(seats.size, bool)
        return cls(
            outcome.name, coefficients, {outcome.name: MARKET}, terms[seats.state], 1.0 * is_first_seat, everywhere
        )

    @property
    def sd(self) -> Rate:
        """The error's standard deviation. A fit starts it from the data."""
        return Rate(f"{self.name}.sd", 1.0)

    def laid_out(self, names: list[str]) -> OutcomeMean:
        """Return the outcome as a game holds it, given the names in θ."""
        size = len(self.n_firms)
        sd = Rates(np.zeros(size), np.full(size, names.index(self.sd.name)))
        params = np.array([names.index(name) for name in self.coefficients], np.int64)
        return OutcomeMean(self.name, self.columns, params, self.design, self.n_firms, sd)


def _evaluated(outcome: Outcome, rows: Rows, learned: Learned) -> tuple[list[str], Array]:
    """Return the names of a mean's coefficients, and its terms on some rows with the known ones last."""
    where = f"the mean of outcome {outcome.name!r}"
    if "_nearby" in str(outcome.mean):
        raise SpecificationError(f"In {where}, the outlets nearby cannot be used. Give them a term in the profit.")
    estimated = {}
    known = np.zeros(len(rows.state))
    for key, values in linear_columns(outcome.mean, outcome.name, rows, learned, where):
        values = checked_term(values, key, rows, where)
        if isinstance(key, str):
            estimated[key] = values
        else:
            known += key * values
    return list(estimated), np.column_stack([*estimated.values(), known])
