"""Carry an NPL fit of some markets over to very many, a slice of the markets at a time.

Markets meet only in θ, so a score is a sum over slices, and only one slice's large arrays need be held. The search and
its checks have been made on a *pilot*, which is every few markets. Whatever is not plain sailing from there gives None,
and the caller then fits all the markets at once.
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

_MANY_MOVES, _PILOT_MOVES, _SLICE_MOVES = 1_000_000, 230_000, 80_000
_FEWEST_BLOCKS = 8  # in a slice, for the kernels that work block by block
_CONTRACTION = 0.7  # a pass must cut the residual by so much, on average


class Carried(NamedTuple):
    """The fit of all the markets. Each row of `history` holds the parameters, llf and change in the ccp."""

    history: list[Array]
    cov: Array
    beliefs: Array
    responses: Array
    sample: FittedSample


def _part(whole: Likelihood, blocks: Array, game: BaseGame) -> tuple[Likelihood, Array]:
    """Give the likelihood of some blocks' observations in their own game, and those observations."""
    panel, size = whole.panel, whole.game.table.n_local
    place = np.full(whole.game.table.n_blocks, -1)
    place[blocks] = np.arange(len(blocks))
    part = panel.take(rows := np.flatnonzero(place[panel.origin // size] >= 0))
    origin, target = (place[end // size] * size + end % size for end in (part.origin, part.target))
    return type(whole)(game, dataclasses.replace(part, origin=origin, target=target)), rows


def _runs(game: BaseGame) -> list[Array]:
    """Cut the blocks into runs, all but the last of one length."""
    n_blocks = game.table.n_blocks
    length = -(-n_blocks // max(game.primitives.n_moves // _SLICE_MOVES, 1))
    return np.split(np.arange(n_blocks), range(length, n_blocks - _FEWEST_BLOCKS, length))


def pilot(likelihood: Likelihood, settings: Settings, options: FitOptions) -> Likelihood | None:
    """Give the likelihood of every few markets, if they are very many and the fit is NPL's default one."""
    game, table = likelihood.game, likelihood.game.table
    if game.primitives.n_moves <= _MANY_MOVES or table.markets is None or timing_of(game).independent_blocks[1] == 1:
        return None
    is_usual = (settings.estimator, settings.start, settings.steps, settings.method) == ("NPL", "logit", None, "auto")
    is_usual &= settings.tol >= tolerances.EXACT and options.cov_type in ("sandwich", "cluster")
    is_usual &= options.n_starts == 1 and options.intervals == "auto"
    is_usual &= isinstance(likelihood, SeenLikelihood) and likelihood.panel.sample.scheme in ("snapshots", "events")
    if not is_usual:
        return None
    panel, clusters = likelihood.panel, options.clusters
    if clusters is not None and covariance.ClusterSizes.of(panel, clusters[panel.market]).are_few:
        return None
    runs, blocks = _runs(game), np.arange(0, table.n_blocks, game.primitives.n_moves // _PILOT_MOVES)
    is_seen = np.bincount(panel.origin // table.n_local, minlength=table.n_blocks) > 0
    if len(runs[0]) < _FEWEST_BLOCKS or not all(is_seen[run].any() for run in (*runs, blocks)):
        return None
    some = game.compiled.take_blocks(blocks)._replace(table=table.with_markets(table.markets.take(blocks)))
    forget(game.primitives.graph, game.primitives, game.primitives.seats)  # what reading the panel worked out
    give_memory_back()
    return _part(likelihood, blocks, game.of(some))[0]


class _Slices:
    """The slices' likelihoods, and the beliefs and best responses in all of them."""

    def __init__(self, whole: Likelihood, coordinates: Coordinates, params: Array) -> None:
        self.whole, self.coordinates, game = whole, coordinates, whole.game
        self.beliefs, self.index = np.empty((2, game.primitives.n_moves))
        self.parts: list[tuple[Likelihood, Array, slice]] = []
        self.n_seen, first, last = 0.0, 0, None
        for blocks in _runs(game):
            report(f"first stage, block {blocks[0]:,} of {game.table.n_blocks:,}")
            own = game.compiled.take_blocks(blocks)
            if last is not None and last.table.n_blocks == len(blocks):
                own = own._replace(table=last.table, primitives=sharing_arrays(own.primitives, last.primitives))
            likelihood, rows = _part(whole, blocks, last := game.of(own))
            # As in a fit of the whole, it is the data that choose among a market's equilibria.
            seen, moves = (
                Frequencies(likelihood, params, coordinates.free & False),
                slice(first, first + own.primitives.n_moves),
            )
            start = logit_start(seen, coordinates.free & False, final=False).index
            self.beliefs[moves] = BestResponse.at(last, params, start).index
            self.parts.append((likelihood, rows, moves))
            self.n_seen, first = self.n_seen + seen.moves.sum(), moves.stop

    def points(self, z: Array) -> Iterator[tuple[PseudoLikelihood, Array, slice]]:
        """Evaluate each slice in turn; give its observations and its moves too."""
        params = self.coordinates.params(z)
        for likelihood, rows, moves in self.parts:
            game = likelihood.game
            valuation = Valuation(game, params, ChoiceProbabilities(game.primitives, self.beliefs[moves]))
            yield PseudoLikelihood(likelihood, self.coordinates, z, valuation), rows, moves
            forget(game.primitives.payoffs)


class _Ending:
    """What the last pass gathers for the covariance and the results."""

    def __init__(self, whole: Likelihood, n_free: int, clusters: Array | None) -> None:
        self.whole, self.clusters, self.interaction = whole, clusters, 0.0
        self.bread, self.scores = np.zeros((n_free, n_free)), np.empty((len(whole.panel.gap), n_free))
        self.exposure: list[Array] = []

    def add(self, point: PseudoLikelihood, rows: Array) -> None:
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
        return covariance.variance_by_observation(self.whole, self.scores @ np.linalg.inv(self.bread).T, self.clusters)


def carry(whole: Likelihood, params: Array, settings: Settings, options: FitOptions) -> Carried | None:
    """Iterate from a pilot's estimates, with one scoring step a pass; None unless that soon ends at a calm point."""
    coordinates = Coordinates(whole.parameters.scales, options.base, options.free)
    slices, z = _Slices(whole, coordinates, params), coordinates.locate(params)
    beliefs, index, identity = slices.beliefs, slices.index, np.eye(len(z))
    slopes = np.empty((len(index), len(z)), np.float32)  # they only carry a step, which needs few digits
    information, mixer, history, sizes = 0 * identity, Anderson(len(z)), list[Array](), list[float]()
    while len(history) < settings.maxiter:
        rate = min(sizes[-1] / sizes[-2], _CONTRACTION) if len(sizes) > 1 else _CONTRACTION
        goal = 1.4 * tolerances.ENOUGH * (1 - rate)
        ending = _Ending(whole, len(z), options.clusters) if sizes and sizes[-1] * rate < 2 * goal else None
        llf, gradient, change, squares = 0.0, np.zeros(len(z)), 0.0, 0.0
        with series_accuracy(min(tolerances.ENOUGH / np.sqrt(slices.n_seen + 100) / 10, tolerances.SERIES)):
            for point, rows, moves in slices.points(z):
                if not is_valid(point):
                    return None
                llf, gradient = llf + point.llf, gradient + point.gradient
                index[moves], slopes[moves] = point.choices.index, point.push(identity)
                change = max(change, point.response.beliefs.distance(point.choices))
                squares += float(np.sum((index[moves] - beliefs[moves]) ** 2))
                if not history:
                    information += point.information
                if ending is not None:
                    ending.add(point, rows)
        history.append(np.append(coordinates.params(z), [llf, change]))
        report(f"iteration {len(history)}, log likelihood {llf:.4f}")
        step, errors = np.linalg.solve(information, gradient), np.sqrt(np.diag(np.linalg.inv(information)))
        sizes.append(max(np.abs(step / errors).max(), np.sqrt(slices.n_seen * squares / len(index))))
        if ending is not None and sizes[-1] < goal:
            if ending.interaction >= tolerances.UNSTABLE:
                return None
            last = whole.last_states(params, point.choices)
            sample = FittedSample(last_shares(whole, *last), np.concatenate(ending.exposure))
            return Carried(history, point.jacobian @ ending.covariance() @ point.jacobian.T, beliefs, index, sample)
        if not sizes[-1] <= sizes[0] * _CONTRACTION ** (len(sizes) - 3):
            return None
        step = mixer.extrapolate(z + step, step / errors) - z
        z = z + step
        np.add(index, slopes @ step.astype(np.float32), out=beliefs)
    return None
