"""A score test of the fitted game against unrestricted choice probabilities.

Each direction shifts the index of one pool of moves. The scores are made orthogonal to those of θ along the
equilibrium path (Neyman's C(α)), so any consistent estimate will do. Their variance is the model's own, taken from
samples simulated in the same design: the data's outer products would reject too often in thin pools.
"""

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, ChoiceProbabilities
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.inference.covariance import variance
from ctnpl_sm.estimation.objectives import Coordinates, FullLikelihood, PseudoLikelihood
from ctnpl_sm.games import Primitives
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.markov import indicator

_POOL = 10.0  # the moves, and the stays, that a pool must expect for its score to be near normal
_MOST_POOLS = 200
_SIMULATED = 400.0  # moves a pool in all the simulated samples, which puts its variance within 5%


def pool_moves(p: Primitives, choices: ChoiceProbabilities, turns: Array) -> tuple[Array, float]:
    """Pool each player's moves of one action, in order of their probability; also give the size of a pool.

    A move that is common enough has a pool to itself.
    """
    rarer = choices.link.where_bounded(np.minimum(choices.probability, 1 - choices.probability), choices.probability)
    expected = turns * rarer * (p.edges.of_move >= 0)
    size, group = max(_POOL, expected.sum() / _MOST_POOLS), p.move_player * (p.move_action.max() + 1) + p.move_action
    order = np.lexsort((choices.probability, group))
    thin = np.where(expected[order] < size, expected[order], 0.0)
    running = pd.Series(thin).groupby(group[order]).cumsum().to_numpy() - thin
    last = np.maximum(np.bincount(group[order], thin) // size - 1, 0)[group[order]]  # the remainder joins the last pool
    label = np.where(expected[order] < size, np.minimum(running // size, last), -1.0 - np.arange(len(order)))
    pool = np.empty(len(order), dtype=np.int64)
    pool[order] = np.unique(group[order] + 1j * label, return_inverse=True)[1]
    kept = np.bincount(pool, expected) >= size / 2
    return np.where(kept[pool], (np.cumsum(kept) - 1)[pool], -1), size


def score_test(
    likelihood: Likelihood, estimate: Estimate, equilibrium: BaseEquilibrium, rng: np.random.Generator
) -> tuple[float, int]:
    """Give the statistic and its degrees of freedom."""
    p, response = likelihood.game.primitives, equilibrium.response
    coordinates = Coordinates(likelihood.parameters.scales, estimate.params, estimate.free)
    point = FullLikelihood(
        PseudoLikelihood(likelihood, coordinates, coordinates.locate(estimate.params), response.valuation)
    )
    turns = response.valuation.moves.tries(likelihood.completed(estimate.params, point.choices).exposure)
    pool, size = pool_moves(p, point.choices, turns / likelihood.design_effect)
    pools, n_z = indicator(pool, pool.max() + 1).T.tocsc(), len(point.z)

    def scores(of: Likelihood) -> Array:
        evaluation = of.evaluate(estimate.params, point.choices)
        width = max(1, 10_000_000 // p.n_moves)
        shifts = (pools[:, first : first + width].toarray() for first in range(0, pools.shape[1], width))
        along = [evaluation.scores(np.zeros((len(estimate.params), part.shape[1])), part) for part in shifts]
        return np.column_stack(
            [evaluation.scores(point.jacobian @ point.unit_steps, point.path @ point.unit_steps), *along]
        )

    copies = int(np.ceil(_SIMULATED / size))
    simulated = likelihood.simulated(equilibrium, estimate.params, rng, copies)
    seen, drawn = scores(likelihood), scores(simulated)
    information = drawn.T @ (simulated.gram @ drawn)
    orthogonal = np.vstack(
        [-np.linalg.lstsq(information[:n_z, :n_z], information[:n_z, n_z:], rcond=1e-12)[0], np.eye(pools.shape[1])]
    )
    orthogonal /= np.sqrt(np.diag(information)[n_z:] / copies)
    spread = variance(simulated, drawn @ orthogonal) / copies
    values, vectors = np.linalg.eigh(spread)
    # Directions that the parameters all but reproduce have no variance of their own to test against.
    axes = orthogonal @ (
        vectors[:, values > 0.02 * likelihood.design_effect] / np.sqrt(values[values > 0.02 * likelihood.design_effect])
    )
    total = likelihood.counts @ seen @ axes
    if estimate.clusters is None or not len(total):
        return float(total @ total), len(total)
    if len(np.unique(estimate.clusters)) < 5 * len(total):
        raise ValueError(
            f"A clustered test of {len(total)} pools needs five times as many clusters. Test a fit with the default "
            "covariance, which takes markets as independent."
        )
    return float(total @ np.linalg.solve(variance(likelihood, seen @ axes, estimate.clusters), total)), len(total)
