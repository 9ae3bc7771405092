"""From choice probabilities and rate parameters to the rate of each change of state."""

from functools import cached_property

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities


class EdgeRates:
    """The off-diagonal entries of Q(σ): each move's λσ times its firms, plus nature's rates, by edge."""

    def __init__(self, params: Array, choices: ChoiceProbabilities) -> None:
        p = self.primitives = choices.primitives
        self.choices, self.graph = choices, p.graph
        self.turn_rate = p.turn_rates(params)[p.move_seat]
        self.hazards = self.turn_rate * choices.probability
        self.rates = p.moves_by_edge @ self.hazards + p.jumps_by_edge @ p.jump_rates(params)

    @cached_property
    def rate_slopes(self) -> Array:
        """The derivative of each edge's rate in each estimated rate, at fixed probabilities."""
        p = self.primitives
        _, by_move, natures = p.rate_indicators
        return p.moves_by_edge @ (by_move * (self.choices.probability * p.move_firms)[:, None]) + natures

    def forward(self, d_params: Array, d_index: Array) -> Array:
        """Carry columns of changes in the parameters and the index to changes in the rates."""
        p = self.primitives
        hazards = self.choices.slope(d_index)
        hazards *= self.turn_rate[:, None]
        out = p.moves_by_edge @ hazards
        if p.n_params > p.n_linear:
            out += self.rate_slopes @ d_params[p.n_linear :]
        return out

    def reverse(self, gradient: Array) -> tuple[Array, Array]:
        """Carry a gradient in the rates back to the parameters and the index."""
        p = self.primitives
        by_param = np.zeros(p.n_params)
        if p.n_params > p.n_linear:
            by_param[p.n_linear :] = gradient @ self.rate_slopes
        by_move = self.turn_rate * np.append(gradient, 0.0)[p.move_edge]
        return by_param, self.choices.slope(by_move[:, None])[:, 0]


def cause_rates(params: Array, choices: ChoiceProbabilities) -> Array:
    """Give one firm's rate of each move, and then of each jump."""
    p = choices.primitives
    return np.append(p.move_rates(params)[p.move_seat] * choices.probability, p.jump_rates(params) / p.jump_firms)
