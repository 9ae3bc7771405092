"""Carry an NPL fit of some markets over to very many, a slice of the markets at a time.

Markets share nothing but the parameters θ. The score is therefore a sum over slices, and only one slice's large arrays
need to be held at once. The search and its checks are first made on a *pilot*, a sample of evenly spaced blocks. From
the pilot's estimates, each *pass* visits every slice, takes one scoring step, and updates the beliefs. If the passes do
not converge quickly, or anything else is unusual, the result is None and the caller fits all the markets at once.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctnpl_sm._runtime import forget, give_memory_back, report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse, ChoiceProbabilities, Valuation, timing_of
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.estimate import FitOptions, FittedSample, Settings
from ctnpl_sm.estimation.first_stages.frequencies import Frequencies
from ctnpl_sm.estimation.first_stages.starts import logit_start
from ctnpl_sm.estimation.fitted_sample import last_shares
from ctnpl_sm.estimation.inference import covariance
from ctnpl_sm.estimation.objectives import Coordinates, FullLikelihood, PseudoLikelihood
from ctnpl_sm.estimation.search.npl_map import Anderson
from ctnpl_sm.estimation.trust_region import is_valid
from ctnpl_sm.games import BaseGame, sharing_arrays
from ctnpl_sm.likelihoods import Likelihood, SeenLikelihood
from ctnpl_sm.markov import series_accuracy

# The moves above which a game is fitted by slices, to save memory.
_MANY_MOVES = 1_000_000
# About the moves in the pilot, which is fitted all at once.
_PILOT_MOVES = 230_000
# About the moves in a slice, which sets the size of the arrays that a pass holds.
_SLICE_MOVES = 80_000
# The fewest blocks in a slice, which the kernels that work block by block need.
_FEWEST_BLOCKS = 8
# The largest ratio of one pass's residual to the last one's, on average. Slower passes are given up.
_SLOWEST_CONTRACTION = 0.7


class Carried(NamedTuple):
    """The fit of all the markets.

    Each row of `history` holds the parameters, the log likelihood and the largest change in a choice probability.
    `beliefs` is the final index of the beliefs, and `responses` is the index of the best responses to them.
    """

    history: list[Array]
    cov: Array
    beliefs: Array
    responses: Array
    sample: FittedSample


def _likelihood_of_blocks(whole: Likelihood, blocks: Array, game: BaseGame) -> tuple[Likelihood, Array]:
    """Return the likelihood of the observations in some blocks, and the positions of those observations in the panel.

    `game` is the game of those blocks alone, in which the states are numbered afresh.
    """
    block_size = whole.game.table.n_local
    new_block = np.full(whole.game.table.n_blocks, -1)
    new_block[blocks] = np.arange(len(blocks))

    def renumbered(state: Array) -> Array:
        return new_block[state // block_size] * block_size + state % block_size

    rows = np.flatnonzero(new_block[whole.panel.origin // block_size] >= 0)
    panel = whole.panel.take(rows)
    panel = dataclasses.replace(panel, origin=renumbered(panel.origin), target=renumbered(panel.target))
    return type(whole)(game, panel), rows


def _blocks_by_slice(game: BaseGame) -> list[Array]:
    """Return the consecutive blocks of each slice. All the slices but the last have the same length."""
    n_blocks = game.table.n_blocks
    n_slices = max(game.primitives.n_moves // _SLICE_MOVES, 1)
    length = -(-n_blocks // n_slices)  # rounded up
    return np.split(np.arange(n_blocks), range(length, n_blocks - _FEWEST_BLOCKS, length))


def _is_default_fit(likelihood: Likelihood, settings: Settings, options: FitOptions) -> bool:
    """Tell whether a fit is NPL with its default search, on fully seen data, and with a covariance that slices give."""
    return (
        (settings.estimator, settings.start, settings.steps, settings.method) == ("NPL", "logit", None, "auto")
        and settings.tol >= tolerances.EXACT
        and options.cov_type in ("sandwich", "cluster")
        and options.n_starts == 1
        and options.fixed_errors is None
        and options.intervals == "auto"
        and isinstance(likelihood, SeenLikelihood)
        and likelihood.panel.sample.scheme in ("snapshots", "events")
    )


def pilot(likelihood: Likelihood, settings: Settings, options: FitOptions) -> Likelihood | None:
    """Return the likelihood of the pilot, or None unless the markets are very many and the fit is NPL's default one."""
    game = likelihood.game
    table = game.table
    if game.primitives.n_moves <= _MANY_MOVES or table.markets is None:
        return None
    n_independent_parts = timing_of(game).independent_blocks[1]
    if n_independent_parts == 1 or not _is_default_fit(likelihood, settings, options):
        return None
    panel = likelihood.panel
    if options.clusters is not None and covariance.ClusterSizes.of(panel, options.clusters[panel.market]).are_few:
        return None

    slices = _blocks_by_slice(game)
    pilot_blocks = np.arange(0, table.n_blocks, game.primitives.n_moves // _PILOT_MOVES)
    has_data = np.bincount(panel.origin // table.n_local, minlength=table.n_blocks) > 0
    if len(slices[0]) < _FEWEST_BLOCKS or not all(has_data[blocks].any() for blocks in (*slices, pilot_blocks)):
        return None
    compiled = game.compiled.take_blocks(pilot_blocks)
    compiled = compiled._replace(table=table.with_markets(table.markets.take(pilot_blocks)))
    # Free what was cached about the whole game while the panel was read.
    forget(game.primitives.graph, game.primitives, game.primitives.seats)
    give_memory_back()
    return _likelihood_of_blocks(likelihood, pilot_blocks, game.of(compiled))[0]


class _Slices:
    """The slices' likelihoods, and the beliefs and best responses in all of them.

    Attributes
    ----------
    beliefs, index : ndarray, shape (moves,)
        The index of the beliefs, and room for that of the best responses, over the whole game.
    parts : list of (Likelihood, ndarray, slice)
        Each slice's likelihood, the positions of its observations in the panel, and its moves in the whole game.
    n_seen : float
        The number of moves that the data hold.
    """

    def __init__(self, whole: Likelihood, coordinates: Coordinates, params: Array) -> None:
        game = whole.game
        self.whole = whole
        self.coordinates = coordinates
        self.beliefs, self.index = np.empty((2, game.primitives.n_moves))
        self.parts: list[tuple[Likelihood, Array, slice]] = []
        self.n_seen = 0.0
        none_free = np.zeros_like(coordinates.free)
        first_move = 0
        previous_game: BaseGame | None = None
        for blocks in _blocks_by_slice(game):
            report(f"first stage, block {blocks[0]:,} of {game.table.n_blocks:,}")
            compiled = game.compiled.take_blocks(blocks)
            if previous_game is not None and previous_game.table.n_blocks == len(blocks):
                # Slices that differ only in their payoffs share all their other arrays.
                primitives = sharing_arrays(compiled.primitives, previous_game.primitives)
                compiled = compiled._replace(table=previous_game.table, primitives=primitives)
            slice_game = game.of(compiled)
            likelihood, rows = _likelihood_of_blocks(whole, blocks, slice_game)
            moves = slice(first_move, first_move + compiled.primitives.n_moves)
            # As in a fit of the whole, it is the data that choose among a market's equilibria.
            frequencies = Frequencies(likelihood, params, none_free)
            start = logit_start(frequencies, none_free, final=False).index
            self.beliefs[moves] = BestResponse.at(slice_game, params, start).index
            self.parts.append((likelihood, rows, moves))
            self.n_seen += frequencies.moves.sum()
            first_move = moves.stop
            previous_game = slice_game

    def points(self, z: Array) -> Iterator[tuple[PseudoLikelihood, Array, slice]]:
        """Yield each slice's pseudo likelihood at `z`, with the positions of its observations and of its moves."""
        params = self.coordinates.params(z)
        for likelihood, rows, moves in self.parts:
            game = likelihood.game
            valuation = Valuation(game, params, ChoiceProbabilities(game.primitives, self.beliefs[moves]))
            yield PseudoLikelihood(likelihood, self.coordinates, z, valuation), rows, moves
            forget(game.primitives.payoffs)


class _Ending:
    """What the last pass gathers for the covariance and the results."""

    def __init__(self, whole: Likelihood, n_free: int, clusters: Array | None) -> None:
        self.whole = whole
        self.clusters = clusters
        self.interaction = 0.0  # the largest estimate of r(Ψ_σ) in any slice
        self.bread = np.zeros((n_free, n_free))
        self.scores = np.empty((len(whole.panel.gap), n_free))  # by observation
        self.exposure: list[Array] = []

    def add(self, point: PseudoLikelihood, rows: Array) -> None:
        """Add one slice's point, whose observations are at the positions `rows` in the whole panel."""
        likelihood = point.likelihood
        if self.clusters is None:
            self.bread += covariance.expected_bread(point)
        else:
            with series_accuracy(0.0):  # finite differences need every digit
                self.bread += covariance.observed_bread(FullLikelihood(point, tolerance=1e-7))
        self.scores[rows] = likelihood.loadings @ point.scores
        self.interaction = max(self.interaction, point.response.interaction())
        self.exposure.append(likelihood.imputed.exposure)

    def covariance(self) -> Array:
        """Return the sandwich covariance of the coordinates."""
        influence = self.scores @ np.linalg.inv(self.bread).T
        return covariance.variance_by_observation(self.whole, influence, self.clusters)


def carry(whole: Likelihood, params: Array, settings: Settings, options: FitOptions) -> Carried | None:
    """Iterate NPL on all the markets from the pilot's estimates `params`, with one scoring step in each pass.

    Return None if the passes do not converge quickly, or if they end where the players of some slice respond so
    strongly to each other that the branch of equilibria is in doubt.
    """
    coordinates = Coordinates(whole.parameters.scales, options.base, options.free)
    slices = _Slices(whole, coordinates, params)
    z = coordinates.locate(params)
    beliefs, index = slices.beliefs, slices.index
    identity = np.eye(len(z))
    index_slopes = np.empty((len(index), len(z)), np.float32)  # They only carry a step, which needs few digits.
    information = np.zeros((len(z), len(z)))  # It is measured in the first pass only.
    mixer = Anderson(len(z))
    accuracy = min(tolerances.ENOUGH / np.sqrt(slices.n_seen + 100) / 10, tolerances.SERIES)
    history: list[Array] = []
    residuals: list[float] = []  # the size of each pass's changes, in standard errors

    while len(history) < settings.maxiter:
        rate = _SLOWEST_CONTRACTION
        if len(residuals) > 1:
            rate = min(residuals[-1] / residuals[-2], _SLOWEST_CONTRACTION)
        # At that rate, the changes still to come add up to the residual over 1 − rate.
        goal = 1.4 * tolerances.ENOUGH * (1 - rate)
        may_be_last_pass = bool(residuals) and residuals[-1] * rate < 2 * goal
        ending = _Ending(whole, len(z), options.clusters) if may_be_last_pass else None

        # Visit every slice.
        llf = 0.0
        gradient = np.zeros(len(z))
        ccp_change = 0.0
        squared_index_change = 0.0
        with series_accuracy(accuracy):
            for point, rows, moves in slices.points(z):
                if not is_valid(point):
                    return None
                llf += point.llf
                gradient += point.gradient
                index[moves] = point.choices.index
                index_slopes[moves] = point.push(identity)
                ccp_change = max(ccp_change, point.response.beliefs.distance(point.choices))
                squared_index_change += float(np.sum((index[moves] - beliefs[moves]) ** 2))
                if not history:
                    information += point.information
                if ending is not None:
                    ending.add(point, rows)
        history.append(np.append(coordinates.params(z), [llf, ccp_change]))
        report(f"iteration {len(history)}, log likelihood {llf:.4f}")

        # Decide whether to stop.
        step = np.linalg.solve(information, gradient)
        errors = np.sqrt(np.diag(np.linalg.inv(information)))
        residual_in_z = np.abs(step / errors).max()
        residual_in_index = np.sqrt(slices.n_seen * squared_index_change / len(index))
        residuals.append(max(residual_in_z, residual_in_index))
        if ending is not None and residuals[-1] < goal:
            if ending.interaction >= tolerances.UNSTABLE:
                return None
            last_states = whole.last_states(params, point.choices)
            sample = FittedSample(last_shares(whole, *last_states), np.concatenate(ending.exposure))
            cov = point.jacobian @ ending.covariance() @ point.jacobian.T
            return Carried(history, cov, beliefs, index, sample)
        is_on_schedule = residuals[-1] <= residuals[0] * _SLOWEST_CONTRACTION ** (len(residuals) - 3)
        if not is_on_schedule:
            return None

        # Take the step, and let the new beliefs be the best responses after it, to first order.
        step = mixer.extrapolate(z + step, step / errors) - z
        z = z + step
        np.add(index, index_slopes @ step.astype(np.float32), out=beliefs)
    return None
