"""The term of the measured outcomes.

A measurement y at a seat whose mean is μ, and whose precision is w = count / sd², adds ½ ln(w / 2π) − ½ w (y − μ)² to
the log likelihood. Write d for y less the mean ȳ of all the measurements at that seat, and e = ȳ − μ. The term is then

    [½ ln(w / 2π) − ½ w e²] + d [−w e] + d² [−½ w],

so each seat has three cells, on which a measurement loads with 1, d and d². The work does not grow with the rows.
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities
from ctnpl_sm.games import BaseGame, OutcomeMean, draw_outcomes, outcome_columns, pair_keys
from ctnpl_sm.likelihoods.terms import Parameters, Term
from ctnpl_sm.panels import Panel

# The log weight of a history in which a firm has an outcome and is not active. Only unseen states can make one.
_IMPOSSIBLE = -1e4
# The least start for a standard deviation, as a share of the outcome's size. An exact fit would otherwise start at 0.
_LEAST_SD = 1e-8


class _Measured(NamedTuple):
    """The measurements of one outcome: for each, its observation, its seat or -1, its value and its weight."""

    observation: Array
    seat: Array
    value: Array
    weight: Array

    @classmethod
    def of(cls, outcome: OutcomeMean, game: BaseGame, panel: Panel, ends: Sequence[int]) -> "_Measured":
        """List those at some ends of a panel's observations, where 0 is the start and 1 is the end."""
        assert panel.outcomes is not None
        p = game.primitives
        names = list(outcome_columns(p.outcomes))
        parts = []
        for end in ends:
            state = panel.states_at_end(end, game.table)
            for column in outcome.columns:
                values = panel.outcomes[:, end, names.index(column)]
                rows = np.flatnonzero(~np.isnan(values))
                parts.append((rows, outcome.seat_of(column, p.seats, state[rows]), values[rows]))
        observation, seat, value = map(np.concatenate, zip(*parts, strict=True))
        return cls(observation, seat, value, np.ones(len(value)) if panel.weight is None else panel.weight[observation])


def least_squares(game: BaseGame, panel: Panel, params: Array) -> Array:
    """Return the parameters with each outcome's own fitted by least squares, taking a panel's states as seen."""
    params = params.copy()
    for outcome in game.primitives.outcomes:
        measured = _Measured.of(outcome, game, panel, (0, 1))
        _, seat, value, weight = (array[measured.seat >= 0] for array in measured)
        if not len(seat):
            continue
        precision = weight * outcome.count[seat]
        design = outcome.design[seat, :-1]
        unexplained = value - outcome.design[seat, -1]
        # The columns are scaled alike, so that their units do not decide which count as collinear.
        scale = np.sqrt(precision @ design**2) + 1e-300
        root = np.sqrt(precision)
        coefficients = np.linalg.lstsq(root[:, None] * design / scale, root * unexplained, rcond=1e-10)[0] / scale
        variance = precision @ (unexplained - design @ coefficients) ** 2 / weight.sum()
        params[outcome.params] = coefficients
        params[outcome.sd.param[0]] = max(np.sqrt(variance), _LEAST_SD * np.abs(value).max(), 1e-100)
    return params


def mean_residuals(game: BaseGame, panel: Panel, params: Array) -> Array:
    """Return each market's mean residual, in standard deviations, of the outcome in which markets differ most."""
    n_markets = len(panel.traits.labels)
    by_outcome = []
    for outcome in game.primitives.outcomes:
        observation, seat, value, weight = _Measured.of(outcome, game, panel, (0, 1))
        weight = weight * (seat >= 0)
        residual = (value - outcome.mean(params)[seat]) / params[outcome.sd.param[0]]
        market = panel.market[observation]
        by_outcome.append(
            np.bincount(market, weight * residual, n_markets) / (np.bincount(market, weight, n_markets) + 1)
        )
    return max(by_outcome, key=np.var)


class OutcomeTerm(Term):
    """The outcomes in the rows that end some observations.

    Attributes
    ----------
    seen : list of (OutcomeMean, ndarray)
        Each outcome at the seats where it was measured, with the mean of its measurements at each.
    """

    end = 1

    def __init__(self, game: BaseGame, steps: Panel) -> None:
        self._game = game
        self._steps = steps
        self.seen = []
        n_steps = len(steps.gap)
        loadings = []
        impossible = np.zeros(n_steps)
        for outcome in game.primitives.outcomes:
            measured = _Measured.of(outcome, game, steps, [self.end])
            impossible += np.bincount(measured.observation[measured.seat < 0], minlength=n_steps)
            observation, seat, value, _ = (array[measured.seat >= 0] for array in measured)
            seats, cell = np.unique(seat, return_inverse=True)
            centre = np.bincount(cell, value) / np.bincount(cell)
            self.seen.append((outcome.take(seats), centre))
            for power in range(3):
                entries = (value - centre[cell]) ** power, (observation, cell)
                loadings.append(sparse.csr_array(entries, shape=(n_steps, len(seats))))
        self.loadings = sparse.hstack([*loadings, sparse.csr_array(impossible[:, None])], format="csr")

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> "OutcomeCells":
        """Return the cells, which do not depend on how the firms play."""
        return OutcomeCells(self, params)

    def informed(self, of_game: Parameters) -> Parameters:
        """Start the outcomes' parameters by least squares, and measure steps in them in standard deviations."""
        starts = least_squares(self._game, self._steps, of_game.starts)
        metric = of_game.metric.copy()
        for outcome in self._game.primitives.outcomes:
            design = outcome.design[outcome.count > 0, :-1] / starts[outcome.sd.param[0]]
            metric[np.ix_(outcome.params, outcome.params)] += design.T @ design / len(design)
        is_seen_directly = of_game.is_seen_directly | self._game.primitives.is_outcome_param
        return dataclasses.replace(of_game, starts=starts, metric=metric, is_seen_directly=is_seen_directly)


class FirstOutcomeTerm(OutcomeTerm):
    """The outcomes in each market's first row."""

    end = 0

    def informed(self, of_game: Parameters) -> Parameters:
        """Leave the parameters to the term of the later rows, which reads these rows too."""
        return of_game


class OutcomeCells:
    """The cells of an `OutcomeTerm` at some parameters."""

    def __init__(self, term: OutcomeTerm, params: Array) -> None:
        self._n_params = len(params)
        self._parts = []
        cells = []
        for outcome, centre in term.seen:
            sd = outcome.sd.intercepts(params)
            precision = outcome.count / sd**2
            error = centre - outcome.mean(params)
            log_density = (np.log(precision / (2 * np.pi)) - precision * error**2) / 2
            cells += [log_density, -precision * error, -precision / 2]
            self._parts.append((outcome, sd, precision, error))
        self.cells = np.concatenate([*cells, [_IMPOSSIBLE]])

    @cached_property
    def _jacobian(self) -> Array:
        """The derivative of each cell in each parameter."""
        rows = []
        for outcome, sd, precision, error in self._parts:
            by_mean = np.concatenate([precision * error, precision, 0 * precision])
            by_log_sd = np.concatenate([precision * error**2 - 1, 2 * precision * error, precision])
            slopes = np.zeros((len(by_mean), self._n_params))
            slopes[:, outcome.params] = by_mean[:, None] * np.tile(outcome.design[:, :-1], (3, 1))
            slopes[np.arange(len(slopes)), np.tile(outcome.sd.param, 3)] = by_log_sd / np.tile(sd, 3)
            rows.append(slopes)
        return np.vstack([*rows, np.zeros(self._n_params)])

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Return the derivatives of a weighted sum of the cells in θ, and in the index, where they are 0."""
        return weights @ self._jacobian, np.zeros(1)

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Return the derivative of each cell along each direction."""
        return self._jacobian @ d_params


def with_outcome_terms(panel: Panel) -> Panel:
    """Return a panel that names the terms of its outcomes, if it has any."""
    if panel.outcomes is None or OutcomeTerm in panel.further_terms:
        return panel
    further, opening = (*panel.further_terms, OutcomeTerm), (*panel.opening_terms, FirstOutcomeTerm)
    return dataclasses.replace(panel, further_terms=further, opening_terms=opening)


def with_drawn_outcomes(game: BaseGame, sample: Panel, drawn: Panel, params: Array, rng: np.random.Generator) -> Panel:
    """Return a simulated panel with outcomes drawn at its states, and with blanks like those of the sample.

    A row at the time of one of the sample's has that row's blanks. A simulated event has those of a random real one.
    """
    if sample.outcomes is None:
        return drawn
    p = game.primitives
    is_measured = _would_be_measured(game, sample, rng)
    market = drawn.market % len(sample.traits.labels)  # A copy of a market has the design of its original.
    keys = pair_keys(sample.market, sample.elapsed + 1e-7)
    twin = np.minimum(np.searchsorted(keys, pair_keys(market, drawn.elapsed)), len(keys) - 1)
    has_twin = (sample.market[twin] == market) & (np.abs(sample.elapsed[twin] - drawn.elapsed) < 1e-7)
    events = np.flatnonzero(sample.origin != sample.target)
    twin[~has_twin] = rng.choice(events if len(events) else len(keys), np.count_nonzero(~has_twin))

    at_start = is_measured[np.searchsorted(sample.market, market), 0] & drawn.first[:, None]
    outcomes = []
    for end, is_wanted in enumerate([at_start, is_measured[twin, 1]]):
        values = draw_outcomes(p.outcomes, p.seats, params, drawn.states_at_end(end, game.table), rng)
        outcomes.append(np.where(is_wanted, np.column_stack(list(values.values())), np.nan))
    return dataclasses.replace(drawn, outcomes=np.stack(outcomes, axis=1), outcome_rows=None)


def _would_be_measured(game: BaseGame, sample: Panel, rng: np.random.Generator) -> Array:
    """Mark the sample's cells that hold an outcome, or that might have if their firm had been active.

    Whether such a cell would have been filled is drawn, at the share of active firms' cells that are filled in like
    rows. Those are first rows, events, the rows that close a history of events, or other rows.
    """
    assert sample.outcomes is not None
    p = game.primitives
    is_filled = ~np.isnan(sample.outcomes)
    has_events = sample.sample.scheme == "events"
    is_event = has_events & (sample.origin != sample.target)
    closes = has_events & ~is_event & sample.last
    is_measured = is_filled.copy()
    for end, kind in enumerate([1 * sample.first, is_event + 2 * closes]):
        state = sample.states_at_end(end, game.table)
        for number, (column, outcome) in enumerate(outcome_columns(p.outcomes).items()):
            filled = is_filled[:, end, number]
            is_active = filled | (outcome.seat_of(column, p.seats, state) >= 0)
            # If the firm is never active in such rows, nothing says that it would have gone unmeasured.
            share = (np.bincount(kind, filled) + 1e-9) / (np.bincount(kind, is_active) + 1e-9)
            is_measured[:, end, number] |= ~is_active & (rng.random(len(kind)) < share[kind])
    return is_measured
