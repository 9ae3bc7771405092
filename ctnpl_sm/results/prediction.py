"""What an equilibrium predicts from some rows: the sample's last, or a user's, whose hidden columns are filled in."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._reading.cells import distinct
from ctnpl_sm._reading.clock import Clock, Moments
from ctnpl_sm._reading.frames import Source
from ctnpl_sm._reading.times import are_years, read_times
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array, Key, Span, Time
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.unlisted.equilibrium import ApproximateEquilibrium
from ctnpl_sm.exceptions import DataError, check_option, listing
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.dated.checks import checked_dates
from ctnpl_sm.games.states.schedule import number_rows
from ctnpl_sm.games.states.space import PartialTable
from ctnpl_sm.games.states.table import StateTable
from ctnpl_sm.likelihoods.base import Likelihood
from ctnpl_sm.likelihoods.latent.new_rows import posterior_states
from ctnpl_sm.panels.panel import Sample
from ctnpl_sm.panels.reading.covariates import OTHER_PATH, OTHER_VALUES, other_than_calendar


class Observations(NamedTuple):
    """A model's game and sample, and its likelihood unless the data were removed."""

    game: BaseGame
    sample: Sample
    likelihood: Likelihood | None

    def require(self) -> Likelihood:
        """Give the likelihood, or say that it is gone."""
        if self.likelihood is None:
            raise DataError(
                "This needs the observations, which were removed. Use results that were saved with "
                "remove_data=False, or fit again."
            )
        return self.likelihood

    @property
    def market_key(self) -> Key:
        """The columns that named the market in the data."""
        return None if self.likelihood is None else list(self.likelihood.panel.traits.labels.names)

    def trimmed(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Leave out the covariates that repeat the fitted markets', or that the fit's data had on another scale."""
        markets, source = self.game.table.markets, Source(rows)
        if (
            markets is None
            or markets.is_anonymous
            or not (names := [name for name in markets.covariates if source.matches(name)])
        ):
            return source.frame
        wrong = dict.fromkeys(names, 0)
        with suppress(DataError):  # the rows may be of new markets
            market = markets.of_rows(source, self.market_key)
            wrong = {} if market is None else markets.contradicted(source, market)
        spare = [
            x for x in names if x not in wrong or any(OTHER_VALUES.format(x) in text for text in self.sample.remarks)
        ]
        return source.frame.drop(columns=[source.matches(name)[0] for name in spare], errors="ignore")


class Starts(NamedTuple):
    """Some rows' labels; and, for each state that a row may be in, the row, the state, its chance and its market."""

    labels: pd.Index
    row: Array
    state: Array
    chance: Array
    market: Array  # in the game's table of markets; 0 if it has none
    times: Array | None = None  # where they are known


def starting_states(
    known: Observations,
    rows: pd.DataFrame | None,
    params: Array,
    choices: ChoiceProbabilities,
    game: BaseGame,
    first: bool = False,
    needs_times: bool = False,
) -> Starts:
    """Place rows, or by default each market's last (or `first`), in the fitted game or in the same on other markets.

    A hidden column that the rows lack takes the posterior of the row's market at its last row, if that market was
    in the sample. A new market's takes the posterior given its own rows so far.
    """
    table, size = game.table, game.table.n_local
    if rows is None:
        likelihood, panel = known.require(), known.require().panel
        labels, times = panel.traits.labels, None if panel.time is None else panel.time[panel.last]
        market, state, chance = (likelihood.opening_states if first else likelihood.last_states)(params, choices)
        times = panel.first_times if first else times
        present, row = np.unique(market, return_inverse=True)
        labels, listed = labels[present], None if table.markets is None else table.markets.require(labels[present])
        state = known.game.table.match_local(table)[state % known.game.n_states]
    else:
        source = Source(known.trimmed(rows))
        labels, listed = source.frame.index, table.markets_of(source, known.market_key)
        if table.markets is not None and listed is None:
            raise DataError(
                f"Each market has its own equilibrium, so the rows need a column {listing(table.markets.labels.names)}."
            )
        times = None
        if table.timeline is not None:
            times = _read_dates(known, source, table, listed)
        elif needs_times:
            times = _read_times(known, source)
        if known.sample.hidden and not _show_everything(source, table):
            row, state, chance = posterior_states(known.require(), source, params, choices, game, listed)
        else:
            row, state, chance = np.arange(len(labels)), table.read(source, known.market_key)[0], np.ones(len(labels))
    listed = np.zeros(len(labels), dtype=np.int64) if listed is None else listed
    return Starts(
        labels, row, table.rows[listed[row] * size + state], chance, listed[row], None if times is None else times[row]
    )


def _read_times(known: Observations, source: Source) -> Array:
    """Read the times of a user's rows, from the column that held the panel's."""
    name = known.sample.time_name
    key = name if source.matches(name) or not name.startswith("[") else re.findall(r"'(.*?)'", name)
    role = "the date, which a game with a calendar or a deadline needs, and so does a horizon that is a date"
    written = read_times(source, key, role, source.place)
    source.refuse(pd.isna(written.values), f"Column {name!r} is missing", "Fill it in, or drop the row.")
    return known.sample.clock.times(written)


def _read_dates(known: Observations, source: Source, table: StateTable, market: Array | None) -> Array:
    """Do the same along a calendar, with which the rows must agree."""
    assert table.timeline is not None
    times = _read_times(known, source)
    path = np.zeros(len(times), np.int64) if market is None or table.markets is None else table.markets.block[market]

    def place(row: int) -> str:
        where = "" if market is None or table.markets is None else f"market {table.markets.labels[market[row]]}, "
        return f"{where}time {times[row]} ({source.place(row)})"

    dates = checked_dates(table.timeline, path, times, place, known.sample.clock)
    for column, row in other_than_calendar(table.timeline, source, path, dates, np.arange(len(path))).items():
        is_fitted = known.game.table.timeline is not None and table.timeline.spans is known.game.table.timeline.spans
        if is_fitted and not any(OTHER_PATH.format(column) in text for text in known.sample.remarks):
            raise DataError(
                f"At {place(row)}, {column!r} is not what the game's Calendar holds. Another path makes another "
                "equilibrium: use counterfactual(calendar=...), or drop the column from the rows."
            )
    return times


def _show_everything(source: Source, table: StateTable) -> bool:
    return all(
        source.matches(name) and distinct(source.column(name, "a state variable"))[0].min() >= 0 for name in table.names
    )


_MAX_CELLS = 200_000_000
_SIMULATED = 40_000  # paths in all, where the states are not listed


def predict(
    equilibrium: BaseEquilibrium,
    known: Observations,
    rows: pd.DataFrame | None,
    params: Array,
    choices: ChoiceProbabilities,
    horizon: Span | Time,
    which: str,
) -> pd.DataFrame:
    """Predict the variables' means, or the states' probabilities, from rows as `starting_states` places them."""
    check_option("which", which, ("mean", "prob"))
    if pd.api.types.is_list_like(horizon) or horizon is None:
        raise ValueError(f"horizon must be one duration or one date, not {horizon!r}.")
    ahead = known.sample.clock.moments([horizon], "horizon")
    if not 0 <= ahead.values[0] < np.inf:
        raise ValueError(f"horizon must be one finite number or duration, not negative; got {horizon!r}.")
    if isinstance(equilibrium, ApproximateEquilibrium):
        return _by_simulation(equilibrium, known, rows, params, choices, ahead, which)
    starts = starting_states(known, rows, params, choices, equilibrium.game, needs_times=ahead.is_date[0])
    table, size = equilibrium.game.table, equilibrium.game.n_states
    spans = _spans(ahead, starts.times, len(starts.state), known.sample.clock)
    dated = [] if table.timeline is None or starts.times is None else [starts.times]
    column, first = number_rows(starts.state, spans, *dated)
    origins, spans, times = starts.state[first], spans[first], dated[0][first] if dated else None
    mix = sparse.csr_array((starts.chance, (starts.row, column)), shape=(len(starts.labels), len(origins)))
    if which == "mean":
        variables = table.numeric()
        means = equilibrium.means_ahead(np.column_stack(list(variables.values())), origins, spans, times)
        return pd.DataFrame(mix @ means, starts.labels, list(variables))
    remedy = "Predict for fewer rows, or use which='mean'."
    if len(starts.labels) * size > _MAX_CELLS:
        raise ValueError(
            f"{len(starts.labels):,} rows by {size:,} states is more than {_MAX_CELLS:,} probabilities. {remedy}"
        )
    check_memory(24.0 * len(starts.labels) * size, "These probabilities", remedy)
    return pd.DataFrame(mix @ equilibrium.chances_ahead(origins, spans, times), starts.labels, table.local_index)


def _spans(horizon: Moments, times: Array | None, n_rows: int, clock: Clock) -> Array:
    """Give the time from each row to the horizon."""
    if not horizon.is_date[0]:
        return np.full(n_rows, horizon.values[0])
    assert times is not None
    dates = clock.on_scale(times)
    if (times.dtype.kind != "M" and not are_years(dates)) or dates.max() > horizon.values[0] + 1e-9:
        raise DataError(
            f"horizon is the date {clock.show(horizon.values[0])}, and a row's time is {times[dates.argmax()]}. Give a "
            "later date on the rows' scale; or a duration, as in pd.DateOffset(years=10)."
        )
    return clock.in_periods(np.maximum(horizon.values[0] - dates, 0.0))


def _by_simulation(
    equilibrium: ApproximateEquilibrium,
    known: Observations,
    rows: pd.DataFrame | None,
    params: Array,
    choices: ChoiceProbabilities,
    horizon: Moments,
    which: str,
) -> pd.DataFrame:
    """Predict the variables' means in a game that is not listed, with their Monte Carlo errors in `attrs`."""
    if which == "prob":
        known.game.require_listed("A probability for every state", "Use which='mean', or simulate from the rows.")
    space, rng = equilibrium.game.rules.space, np.random.default_rng(0)
    if rows is None:
        market, state, chance = known.require().last_states(params, choices)
        present, row = np.unique(market, return_inverse=True)
        panel = known.require().panel
        labels, times = panel.traits.labels[present], None if panel.time is None else panel.time[panel.last][row]
        blocks = None if space.markets is None else space.markets.block[space.markets.require(labels)][row]
        keys = known.game.rules.space.carried(known.game.table.numbers[state], space, blocks)
    else:
        frame = known.trimmed(rows)
        keys, labels = equilibrium.read(frame, known.market_key), frame.index
        row, chance = np.arange(len(keys)), np.ones(len(keys))
        times = _read_times(known, Source(frame)) if horizon.is_date[0] else None
    spans = _spans(horizon, times, len(keys), known.sample.clock)
    start, first = number_rows(keys, spans)
    distinct, copies = keys[first], int(np.clip(_SIMULATED // len(first), 20, 2_000))
    ends = spans[first].repeat(copies)
    equilibrium.check_horizon(ends.max(), len(ends))
    reached = equilibrium.states_at(distinct.repeat(copies), np.arange(len(ends)), ends, rng, None)
    variables = PartialTable(space, reached).numeric()
    values = np.column_stack(list(variables.values())).reshape(len(distinct), copies, -1)
    mix = sparse.csr_array((chance, (row, start)), shape=(len(labels), len(distinct)))
    out = pd.DataFrame(mix @ values.mean(axis=1), labels, list(variables))
    errors = np.sqrt(mix.power(2) @ values.var(axis=1, ddof=1) / copies)
    out.attrs["monte_carlo_se"] = dict(zip(variables, np.sqrt(np.mean(errors**2, axis=0)).tolist(), strict=True))
    return out
