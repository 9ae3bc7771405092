"""An equilibrium of a discrete-time game, and data simulated from it."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._typing import Array, Initial, Seed, Sparse
from ctnpl_sm.equilibrium.base import BaseEquilibrium, check_volume, minus_identity
from ctnpl_sm.equilibrium.operator.discrete_dynamics import DiscreteDynamics
from ctnpl_sm.exceptions import check_count, check_option
from ctnpl_sm.games import DiscreteTimeGame
from ctnpl_sm.markov import Resolvent, RowSampler, sample_steps

# The most periods in a span. They are stepped through one at a time.
_MAX_PERIODS = 100_000


def _whole_periods(times: Array | float) -> Array:
    """Return some spans as integers. A span that is too long, or is not a whole number of periods, is refused."""
    periods = np.round(times)
    if np.any(np.abs(periods - times) > 1e-9) or np.max(periods) > _MAX_PERIODS:
        raise ValueError(f"In discrete time a span is a whole number of periods, up to {_MAX_PERIODS:,}.")
    return np.asarray(periods, dtype=np.int64)


class DiscreteTimeEquilibrium(BaseEquilibrium):
    """A Markov perfect equilibrium with simultaneous moves, as `solve` returns it.

    Its tables are indexed by the state at the start of a period: nature's columns as they are now,
    and the players' as they were last period. It has the members of `Equilibrium` but for
    `intensity_matrix` and `simulate_events`; hazards are per period.
    """

    game: DiscreteTimeGame

    @cached_property
    def dynamics(self) -> DiscreteDynamics:
        """The dynamics, which hold the transition matrices of the players' joint step and of a whole period."""
        dynamics = self.response.valuation.dynamics
        assert isinstance(dynamics, DiscreteDynamics)
        return dynamics

    @property
    def generator(self) -> Sparse:
        """The matrix P − I, where P is the transition matrix from the start of one period to the next."""
        return minus_identity(self.dynamics.period_step)

    @property
    def _row_step(self) -> Sparse:
        """The transition matrix from one row of a panel to the next."""
        return self.game.nature_step @ self.dynamics.joint_step

    def as_recorded(self, distribution: Array) -> Array:
        """Carry a distribution of states through the players' choices, since a panel's row holds those choices."""
        return self.dynamics.joint_step.T @ distribution

    def present_values(self, flows: Array, rate: float) -> Array:
        """Return the expected sum of the flows in a row and all later ones, with discount factor 1 / (1 + rate)."""
        return Resolvent(minus_identity(self._row_step), rate).solve((1 + rate) * flows)

    def propagate(self, batch: Array, rows: Array, times: Array | float, forward: bool = False) -> Array:
        """Return some rows of Pᵗ @ batch, where P leads from one row of a panel to the next, and t is a whole number.

        If `forward` is true, the transpose of P is used.
        """
        periods = np.broadcast_to(_whole_periods(times), len(rows))
        step = self._row_step.T if forward else self._row_step
        propagated = np.empty((len(rows), batch.shape[1]))
        for period in range(periods.max() + 1):
            is_due = periods == period
            propagated[is_due] = batch[rows[is_due]]
            batch = step @ batch
        return propagated

    def _without(self, player: int) -> tuple[Sparse, Array]:
        joint = self.dynamics.joint_step.tocoo()
        table = self.game.table
        # Mark the entries of the joint step in which one of the player's own columns changes.
        moved = np.zeros(joint.nnz, dtype=bool)
        for name in self.game.own_columns[self.game.players[player]]:
            moved |= table.codes[name][joint.row] != table.codes[name][joint.col]
        hazard = np.bincount(joint.row, joint.data * moved, table.n_states)
        joint.data = joint.data * ~moved
        # The hazard goes on the diagonal, so that each row of the generator sums to 0 again.
        return minus_identity(joint @ self.game.nature_step + sparse.diags_array(hazard)), hazard

    def _transition_matrix(self, delta: float) -> Array:
        periods = int(_whole_periods(delta))
        check_count("delta", periods, least=0)
        size = self.game.n_states
        blocks = (self.dynamics.period_step @ self._identities).reshape(-1, size, size)
        return np.linalg.matrix_power(blocks, periods).reshape(self.game.table.n_states, -1)

    def means_over_time(self, initial: Array, values: Array, times: Array, is_total: Array | None = None) -> Array:
        """Step through the periods. A total is the sum of a rate's means in all the earlier periods."""
        periods = _whole_periods(times)
        step = self._row_step.T.tocsr()
        means = np.empty((periods.max() + 1, values.shape[1]))
        distribution = initial
        for period in range(len(means)):
            means[period] = distribution @ values
            distribution = step @ distribution
        if is_total is not None:
            rates = means[:, is_total]
            means[:, is_total] = rates.cumsum(axis=0) - rates
        return means[periods]

    def rate_of_moves(self, weights: Array, discount_rate: float = 0.0) -> Array:
        """Return the weighted moves that are expected in the period after each row, discounted to that row."""
        return self.game.nature_step @ super().rate_of_moves(weights) / (1 + discount_rate)

    def simulate_snapshots(
        self,
        n_markets: int,
        n_periods: int,
        delta: float = 1.0,
        seed: Seed = None,
        initial: Initial | None = None,
        record: str = "choices",
    ) -> pd.DataFrame:
        """Simulate a panel.

        Parameters
        ----------
        n_markets, n_periods, delta, seed, initial
            As for `Equilibrium.simulate_snapshots`. `delta` is a whole number of periods, and
            `initial` describes the first rows.
        record : {"choices", "states"}
            With "choices", a row holds nature's columns and the players' choices of one period, as
            real panels do and `DiscreteTimeModel` expects. With "states", it holds the state at the
            start of the period, in which the players' columns lag.

        Returns
        -------
        DataFrame
            With columns market, time and the state's.
        """
        check_option("record", record, ("choices", "states"))
        stride = int(_whole_periods(delta))
        check_count("n_markets", n_markets)
        check_count("n_periods", n_periods)
        check_count("delta", stride)
        check_volume(self.game, n_markets, n_periods * stride)
        rng = np.random.default_rng(seed)
        starts, market_number = self._draw_starts(n_markets, initial, rng)
        if record == "choices" and initial is None:  # The steady state is that before the choices.
            starts = RowSampler(self.dynamics.joint_step).draw(starts, rng)
        step = self._row_step if record == "choices" else self.dynamics.period_step
        state = sample_steps(step, starts, (n_periods - 1) * stride, rng)[:, ::stride].ravel()
        time = np.tile(np.arange(n_periods) * stride, n_markets)
        return self._panel(np.repeat(market_number, n_periods), time, state)
