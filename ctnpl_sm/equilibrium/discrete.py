"""An equilibrium of a discrete-time game, and data simulated from it."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._typing import Array, Initial, Seed, Sparse
from ctnpl_sm.equilibrium.base import BaseEquilibrium, check_volume, minus_identity
from ctnpl_sm.equilibrium.operator.dynamics import DiscreteDynamics
from ctnpl_sm.exceptions import check_count, check_option
from ctnpl_sm.games import DiscreteTimeGame
from ctnpl_sm.markov import Resolvent, RowSampler, sample_steps

_MAX_PERIODS = 100_000


def _whole_periods(times: Array | float) -> Array:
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
        """The players' joint step, and the period's."""
        dynamics = self.response.valuation.dynamics
        assert isinstance(dynamics, DiscreteDynamics)
        return dynamics

    @property
    def generator(self) -> Sparse:
        """P − I."""
        return minus_identity(self.dynamics.period_step)

    @property
    def _row_step(self) -> Sparse:
        """The transition matrix from one row of a panel to the next."""
        return self.game.nature_step @ self.dynamics.joint_step

    def as_recorded(self, distribution: Array) -> Array:
        """Let the players choose, since a row holds the period's choices."""
        return self.dynamics.joint_step.T @ distribution

    def present_values(self, flows: Array, rate: float) -> Array:
        """Sum the flows of this row and all later ones, with discount factor 1 / (1 + rate)."""
        return Resolvent(minus_identity(self._row_step), rate).solve((1 + rate) * flows)

    def propagate(self, batch: Array, rows: Array, times: Array | float, forward: bool = False) -> Array:
        """Step from row to row, a whole number of periods."""
        periods = np.broadcast_to(_whole_periods(times), len(rows))
        step = self._row_step.T if forward else self._row_step
        out = np.empty((len(rows), batch.shape[1]))
        for period in range(periods.max() + 1):
            out[periods == period] = batch[rows[periods == period]]
            batch = step @ batch
        return out

    def _without(self, player: int) -> tuple[Sparse, Array]:
        joint, table = self.dynamics.joint_step.tocoo(), self.game.table
        moved = np.zeros(joint.nnz, dtype=bool)
        for name in self.game.own_columns[self.game.players[player]]:
            moved |= table.codes[name][joint.row] != table.codes[name][joint.col]
        hazard = np.bincount(joint.row, joint.data * moved, table.n_states)
        joint.data = joint.data * ~moved
        return minus_identity(joint @ self.game.nature_step + sparse.diags_array(hazard)), hazard

    def _transition_matrix(self, delta: float) -> Array:
        periods = int(_whole_periods(delta))
        check_count("delta", periods, least=0)
        blocks = (self.dynamics.period_step @ self._identities).reshape(-1, *[self.game.n_states] * 2)
        return np.linalg.matrix_power(blocks, periods).reshape(self.game.table.n_states, -1)

    def means_over_time(self, initial: Array, values: Array, times: Array) -> Array:
        """Step through the periods."""
        step, means = self._row_step.T.tocsr(), []
        for _ in range(_whole_periods(times).max() + 1):
            means.append(initial @ values)
            initial = step @ initial
        return np.array(means)[_whole_periods(times)]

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
        for name, count in (("n_markets", n_markets), ("n_periods", n_periods), ("delta", stride)):
            check_count(name, count)
        check_volume(self.game, n_markets, n_periods * stride)
        rng = np.random.default_rng(seed)
        starts, number = self._draw_starts(n_markets, initial, rng)
        if record == "choices" and initial is None:
            starts = RowSampler(self.dynamics.joint_step).draw(starts, rng)
        step = self._row_step if record == "choices" else self.dynamics.period_step
        state = sample_steps(step, starts, (n_periods - 1) * stride, rng)[:, ::stride].ravel()
        time = np.tile(np.arange(n_periods) * stride, n_markets)
        return self._panel(np.repeat(number, n_periods), time, state)
