"""Predict from some rows, exactly."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._reading import Moments, are_years
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, ChoiceProbabilities, timing_of
from ctnpl_sm.estimation import Observations
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.forecasts.starting.starts import row_starts, sample_starts
from ctnpl_sm.games import number_rows, outcome_columns

_MAX_PROBABILITIES = 200_000_000


class Prediction(NamedTuple):
    """What a user asks to have predicted.

    Attributes
    ----------
    equilibrium : Equilibrium
        The play under which markets move.
    known : Observations
    rows : DataFrame or None
        Where they start. None stands for each market's last row.
    params, choices
        The fit, from which any hidden columns take their posterior.
    horizon : Moments
        One duration, or one date.
    which : {"mean", "prob"}
    """

    equilibrium: BaseEquilibrium
    known: Observations
    rows: pd.DataFrame | None
    params: Array
    choices: ChoiceProbabilities
    horizon: Moments
    which: str

    def spans(self, times: Array | None, n_rows: int) -> Array:
        """Return the time from each of some rows to the horizon."""
        horizon = self.horizon.values[0]
        if not self.horizon.is_date[0]:
            return np.full(n_rows, horizon)
        assert times is not None
        clock = self.known.sample.clock
        dates = clock.on_scale(times)
        if (times.dtype.kind != "M" and not are_years(dates)) or dates.max() > horizon + 1e-9:
            raise DataError(
                f"horizon is the date {clock.show(horizon)}, and a row's time is {times[dates.argmax()]}. Give a "
                "later date on the rows' scale; or a duration, as in pd.DateOffset(years=10)."
            )
        return clock.in_periods(np.maximum(horizon - dates, 0.0))


class PredictedVariables:
    """The variables whose means a prediction gives, under some equilibrium: the state's, and any outcomes'.

    A firm's outcome has its mean given that the firm is active, which is a ratio of two expectations.

    Attributes
    ----------
    by_state : ndarray
        The columns whose expectations are needed.
    """

    def __init__(self, equilibrium: BaseEquilibrium) -> None:
        p = equilibrium.game.primitives
        variables = equilibrium.game.table.numeric()
        is_active = []
        for column, outcome in outcome_columns(p.outcomes).items():
            seat = outcome.seat_of(column, p.seats, np.arange(p.n_states))
            is_active.append(1.0 * (seat >= 0))
            variables[column] = outcome.mean(equilibrium.theta)[seat] * is_active[-1]
        self._names = list(variables)
        self.by_state = np.column_stack([*variables.values(), *is_active])

    def table(self, expectations: Array, labels: pd.Index) -> pd.DataFrame:
        """Return the means, given a row of the expectations of `by_state` for each label."""
        means, chances = np.hsplit(expectations.copy(), [len(self._names)])
        means[:, len(self._names) - chances.shape[1] :] /= np.where(chances > 0, chances, np.nan)
        return pd.DataFrame(means, labels, self._names)


def predict_exactly(asked: Prediction) -> pd.DataFrame:
    """Return the variables' means, or the states' probabilities, with a row for each start."""
    equilibrium = asked.equilibrium
    game = equilibrium.game
    if asked.rows is None:
        starts = sample_starts(asked.known, asked.params, asked.choices, game.table)
    else:
        starts = row_starts(asked.known, asked.rows, asked.params, asked.choices, game, asked.horizon.is_date[0])
    spans = asked.spans(starts.times, len(starts.state))

    # Many rows share a forecast, so each distinct one is made once.
    if timing_of(game).has_constant_hazards or starts.times is None:
        forecast, first = number_rows(starts.state, spans)
        times = None
    else:
        forecast, first = number_rows(starts.state, spans, starts.times)
        times = starts.times[first]
    n_rows = len(starts.labels)
    to_rows = sparse.csr_array((starts.chance, (starts.row, forecast)), shape=(n_rows, len(first)))
    if asked.which == "mean":
        variables = PredictedVariables(equilibrium)
        means = equilibrium.means_ahead(variables.by_state, starts.state[first], spans[first], times)
        return variables.table(to_rows @ means, starts.labels)

    remedy = "Predict for fewer rows, or use which='mean'."
    if n_rows * game.n_states > _MAX_PROBABILITIES:
        raise ValueError(
            f"{n_rows:,} rows by {game.n_states:,} states is more than {_MAX_PROBABILITIES:,} probabilities. {remedy}"
        )
    check_memory(24.0 * n_rows * game.n_states, "These probabilities", remedy)
    chances = equilibrium.chances_ahead(starts.state[first], spans[first], times)
    return pd.DataFrame(to_rows @ chances, starts.labels, game.table.local_index)
