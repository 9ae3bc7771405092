"""A score test of the fitted game against unrestricted choice probabilities.

The moves are put in *pools*, each of which is made often enough to be tested. Each direction of the test shifts the
index of one pool. The scores are made orthogonal to those of the parameters θ along the equilibrium path (Neyman's
C(α)), so any consistent estimate will do. Their variance is the model's own, taken from samples simulated in the same
design: the data's outer products would reject too often in thin pools.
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

# The moves, and the stays, that a pool must expect for its score to be near normal.
_LEAST_POOL_SIZE = 10.0
# In a large sample the pools grow, so that there are about this many at most.
_MOST_POOLS = 200
# The moves of each pool in all the simulated samples together. So many put its variance within 5%.
_SIMULATED_MOVES_PER_POOL = 400.0
# The entries in a dense batch of pools' indicators, which bounds the memory.
_ENTRIES_PER_BATCH = 10_000_000
# A direction is tested only if it keeps this share of its variance once the parameters' scores are partialled out.
_LEAST_VARIANCE_SHARE = 0.02


def pool_moves(p: Primitives, choices: ChoiceProbabilities, turns: Array) -> tuple[Array, float]:
    """Pool each player's moves of one action, in order of their probability. A common move has a pool to itself.

    `turns` holds the number of times that each move is on offer. Return each move's pool, or -1 if the move is in none,
    and the expected count at which a pool is full.
    """
    # A choice is informative only as far as its rarer outcome occurs.
    rarer = choices.link.where_bounded(np.minimum(choices.probability, 1 - choices.probability), choices.probability)
    expected = turns * rarer * (p.edges.of_move >= 0)
    size = max(_LEAST_POOL_SIZE, expected.sum() / _MOST_POOLS)

    # A group is one player's moves of one action. The rare moves of a group fill its pools one after another.
    group = p.move_player * (p.move_action.max() + 1) + p.move_action
    order = np.lexsort((choices.probability, group))
    sorted_group = group[order]
    is_rare = expected[order] < size
    rare_counts = np.where(is_rare, expected[order], 0.0)
    count_before = pd.Series(rare_counts).groupby(sorted_group).cumsum().to_numpy() - rare_counts
    # The remainder of a group joins its last full pool.
    last_pool = np.maximum(np.bincount(sorted_group, rare_counts) // size - 1, 0)[sorted_group]
    # Each common move gets a negative label of its own.
    label = np.where(is_rare, np.minimum(count_before // size, last_pool), -1.0 - np.arange(len(order)))

    # A complex number stands for a pair of a group and a label.
    pool = np.empty(len(order), dtype=np.int64)
    pool[order] = np.unique(sorted_group + 1j * label, return_inverse=True)[1]
    is_kept = np.bincount(pool, expected) >= size / 2
    new_number = np.cumsum(is_kept) - 1
    return np.where(is_kept[pool], new_number[pool], -1), size


def score_test(
    likelihood: Likelihood, estimate: Estimate, equilibrium: BaseEquilibrium, rng: np.random.Generator
) -> tuple[float, int]:
    """Return the χ² statistic and its degrees of freedom."""
    p = likelihood.game.primitives
    valuation = equilibrium.response.valuation
    coordinates = Coordinates(likelihood.parameters.scales, estimate.params, estimate.free)
    point = FullLikelihood(PseudoLikelihood(likelihood, coordinates, coordinates.locate(estimate.params), valuation))
    n_free = len(point.z)

    turns = valuation.moves.tries(likelihood.completed(estimate.params, point.choices).exposure)
    pool, size = pool_moves(p, point.choices, turns / likelihood.design_effect)
    pools = indicator(pool, pool.max() + 1).T.tocsc()  # by move and pool
    n_pools = pools.shape[1]

    def scores_in(sample: Likelihood) -> Array:
        """Return a sample's scores by cell, with columns for the free parameters and then for the pools."""
        evaluation = sample.evaluate(estimate.params, point.choices)
        width = max(1, _ENTRIES_PER_BATCH // p.n_moves)
        batches = (pools[:, first : first + width].toarray() for first in range(0, n_pools, width))
        of_pools = [evaluation.scores(np.zeros((len(estimate.params), batch.shape[1])), batch) for batch in batches]
        of_params = evaluation.scores(point.jacobian @ point.unit_steps, point.path @ point.unit_steps)
        return np.column_stack([of_params, *of_pools])

    copies = int(np.ceil(_SIMULATED_MOVES_PER_POOL / size))
    simulated = likelihood.simulated_copies(equilibrium, estimate.params, rng, copies)
    seen = scores_in(likelihood)
    drawn = scores_in(simulated)

    # Each column of `orthogonal` takes a pool's score, less its regression on the parameters' scores.
    information = drawn.T @ (simulated.gram @ drawn)
    slopes = np.linalg.lstsq(information[:n_free, :n_free], information[:n_free, n_free:], rcond=1e-12)[0]
    orthogonal = np.vstack([-slopes, np.eye(n_pools)])
    orthogonal /= np.sqrt(np.diag(information)[n_free:] / copies)

    # Directions that the parameters all but reproduce have no variance of their own to test against.
    eigenvalues, eigenvectors = np.linalg.eigh(variance(simulated, drawn @ orthogonal) / copies)
    is_tested = eigenvalues > _LEAST_VARIANCE_SHARE * likelihood.design_effect
    axes = orthogonal @ (eigenvectors[:, is_tested] / np.sqrt(eigenvalues[is_tested]))

    total = likelihood.counts @ seen @ axes
    if estimate.clusters is None or not len(total):
        return float(total @ total), len(total)
    if len(np.unique(estimate.clusters)) < 5 * len(total):
        raise ValueError(
            f"A clustered test of {len(total)} pools needs five times as many clusters. Test a fit with the default "
            "covariance, which takes markets as independent."
        )
    clustered = variance(likelihood, seen @ axes, estimate.clusters)
    return float(total @ np.linalg.solve(clustered, total)), len(total)
