"""Move many parameters in one step of the delta method, if no market depends on two of them.

A dummy for a region matters only in that region's blocks. So one step can move all such dummies at once, and the change
in each block is then put down to the one dummy that reaches it. The parameters that move together have one *colour*.
See Curtis, Powell and Reid (1974).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium
from ctnpl_sm.forecasts.errors.delta_method import STEP, Case, central_differences
from ctnpl_sm.markov import indicator

# A parameter after the change is taken not to depend on an estimate that has under this share of the largest effect.
_ROUNDING = 1e-7
# With fewer errors than this, there are too few steps to save.
_FEWEST_ERRORS = 12


@dataclass(frozen=True)
class Colouring:
    """The steps of the delta method by colour, and the way back from them to the independent errors.

    Attributes
    ----------
    steps : list of Case
        For each colour, a step up and a step down.
    colour : ndarray, shape (estimates that vary,)
    reaches : ndarray of bool, shape (estimates that vary, blocks)
    errors : ndarray, shape (independent errors, estimates that vary)
        How far each error moves each estimate, in that estimate's standard errors.
    """

    steps: list[Case]
    colour: Array
    reaches: Array
    errors: Array

    @classmethod
    def of(
        cls, centre: Case, steps: Sequence[Case], before: BaseEquilibrium, after: BaseEquilibrium
    ) -> "Colouring | None":
        """Colour the estimates, given the usual steps around them. Return None unless that halves the steps."""
        n_blocks = before.game.table.n_blocks
        has_ladders = any(step.factors for step in steps)
        if len(steps) < 2 * _FEWEST_ERRORS or has_ladders or not 1 < n_blocks == after.game.table.n_blocks:
            return None
        d_params = central_differences([step.params for step in steps])
        size = np.linalg.norm(d_params, axis=0)
        varying = np.flatnonzero(size)
        errors = d_params[:, varying] / size[varying]

        # What one standard error of each estimate does to the estimates, and to the parameters after the change
        on_old = np.diag(size)[varying]
        on_new = np.linalg.lstsq(errors, central_differences([step.new for step in steps]), rcond=None)[0]
        on_new[np.abs(on_new) < _ROUNDING * np.abs(on_new).max(axis=0)] = 0.0
        reaches = _blocks_reached(before, on_old) | _blocks_reached(after, on_new)
        colour = _colours(reaches)
        if 2 * (colour.max() + 1) > len(errors):
            return None

        together = indicator(colour, colour.max() + 1)
        by_colour = [
            Case(centre.params + step * old, centre.new + step * new, {})
            for old, new in zip(together @ on_old, together @ on_new, strict=True)
            for step in (STEP, -STEP)
        ]
        return cls(by_colour, colour, reaches, errors)

    def slopes(self, by_block: Sequence[Array]) -> Array:
        """Return the slopes of some sums over the blocks, by independent error, given their terms at each step."""
        by_estimate = np.empty((len(self.colour), by_block[0].shape[1]))
        for number, difference in enumerate(central_differences(by_block)):
            has_colour = self.colour == number
            by_estimate[has_colour] = self.reaches[has_colour] @ difference
        return self.errors @ by_estimate


def _blocks_reached(equilibrium: BaseEquilibrium, changes: Array) -> Array:
    """Mark the blocks that each row of changes in the parameters reaches.

    A coefficient reaches the blocks in which it enters some payoff. Any other parameter is taken to reach every block.
    """
    p = equilibrium.game.primitives
    payoffs = equilibrium.response.valuation.payoffs
    by_coefficient = np.zeros((p.n_linear, p.n_blocks), bool)
    for terms, seats in ((payoffs.flow, np.arange(p.n_seats)), (payoffs.lump, p.move_seat)):
        row, column = np.nonzero(terms)
        seat = seats[row]
        by_coefficient[payoffs.own_params[p.seats.player[seat], column], seat // (p.n_seats // p.n_blocks)] = True
    is_changed = changes != 0
    by_others = is_changed[:, p.n_linear :].any(axis=1, keepdims=True)
    return (1.0 * is_changed[:, : p.n_linear] @ by_coefficient > 0) | by_others


def _colours(reaches: Array) -> Array:
    """Give each row in turn the first colour that has none of its blocks yet."""
    colour = np.zeros(len(reaches), np.int64)
    is_taken = np.zeros_like(reaches)
    for row, blocks in enumerate(reaches):
        colour[row] = is_taken[:, blocks].any(axis=1).argmin()
        is_taken[colour[row]] |= blocks
    return colour
