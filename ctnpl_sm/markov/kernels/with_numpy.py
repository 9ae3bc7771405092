"""The inner loops in NumPy and scipy.sparse. They are the fallback for the compiled kernels, and their reference.

Each public function has a twin of the same name in `with_numba`, which takes the same arguments.

Several of the kernels sum the series ``exp(tQ) = Σ_r Poisson(r; ηt) Z^r``, where Q is a generator, t is a gap of time,
η is the rate of uniformization, and Z = I + Q/η. The module `markov.uniformization` describes it. Here the r-th *power*
is a starting distribution times Z^r. A *tangent* is the derivative of a power along a direction of change in Z. An
*adjoint* is the gradient in a power of the function that is being differentiated.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.kernels.monomials import Monomials
from ctnpl_sm.markov.kernels.sweep_inputs import ROUGH, ChainSums, Lanes, Pairs, Steps, Subchains
from ctnpl_sm.markov.kernels.thinning import thin as thin
from ctnpl_sm.markov.kernels.trellises import trellis_backward as trellis_backward
from ctnpl_sm.markov.kernels.trellises import trellis_forward as trellis_forward
from ctnpl_sm.markov.kernels.trellises import trellis_tangent as trellis_tangent
from ctnpl_sm.markov.linear.elimination import BlockSolver, Elimination
from ctnpl_sm.markov.linear.krylov import bicgstab
from ctnpl_sm.markov.linear.plans import Band

# A batch of origins has about this many states × columns, which is enough to hide Python's overhead. The two limits
# after it bound the number of columns.
_BATCH_ENTRIES = 2**15
_MIN_BATCH_WIDTH = 16
_MAX_BATCH_WIDTH = 96
# A pair with no more than this probability adds nothing to a gradient, since dividing by it could overflow.
_MIN_PROBABILITY = 1e-290


class _Series(NamedTuple):
    """A series that has been summed for some pairs.

    Attributes
    ----------
    powers : list of ndarray
        The power of each term.
    poisson : list of ndarray
        The Poisson weights of each term, by pair.
    total : ndarray
        The sum for each pair, which is its transition probability.
    """

    powers: list[Array]
    poisson: list[Array]
    total: Array


def lanes(n_states: int, itemsize: int) -> int:
    """Return the number of origins that `sweep` takes in one batch.

    `itemsize` is the bytes in a number. It matters only to the compiled twin, which gives each origin a lane.
    """
    return min(n_states, int(np.clip(_BATCH_ENTRIES // n_states, _MIN_BATCH_WIDTH, _MAX_BATCH_WIDTH)))


def _square_matrix(diagonal: Array, data: Array, columns: Array, starts: Array) -> Sparse:
    """Return the CSR matrix that has the given diagonal, and whose other entries are given in CSR form."""
    size = len(diagonal)
    return (sparse.csr_array((data, columns, starts), shape=(size, size)) + sparse.diags_array(diagonal)).tocsr()


def _poisson_weight(r: int, mean: Array | float, log_mean: Array | float) -> Array:
    """Return the Poisson probability of r at each mean."""
    return np.exp(r * log_mean - mean - special.gammaln(r + 1))


def _is_accurate(r: int, weight: Array, mean: Array | float, total: Array, accuracy: float) -> bool:
    """Return whether the r-th Poisson weight and all later ones together are within `accuracy` of each pair's total.

    r must exceed every mean. The weights from there on are below a geometric series with the ratio mean / (r + 1).
    """
    return bool(np.all(weight <= accuracy * total * (1 - mean / (r + 1))))


def _over_probability(numerator: Array, probability: Array) -> Array:
    """Return ``numerator / probability``, with 0 where the probability is too small to divide by."""
    return np.divide(numerator, probability, out=np.zeros(len(probability)), where=probability > _MIN_PROBABILITY)


def sweep(
    steps: Steps,
    batches: Lanes,
    chosen: Array,
    means: Array,
    weights: Array,
    terms: int,
    accuracy: float,
    probability: Array,
    gradient: Array,
    slopes: Array,
) -> Array:
    """Sum the series of a whole chain for some batches of pairs, and differentiate it.

    A series stops once its last Poisson weight and all that remain are within `accuracy` of each probability. A rough
    series may stop sooner, as `_is_enough_on_average` decides. The last power takes the weights that remain, so no mass
    is lost.

    Parameters
    ----------
    steps : Steps
        The matrix Z, and its change along each direction.
    batches : Lanes
        The batches of all the pairs.
    chosen : ndarray
        The numbers of the batches to sweep.
    means : ndarray, shape (n_pairs,)
        The Poisson mean ηt of each pair.
    weights : ndarray, shape (n_pairs,) or (0,)
        The weight of each pair's log probability. If there are none, no gradient is computed.
    terms : int
        The most terms that a series may take.
    accuracy : float
        The relative error that is allowed in a probability.
    probability : ndarray, shape (n_pairs,)
        Receives the probability of each pair.
    gradient : ndarray, shape (n_edges,)
        The gradient of Σ weights × ln probability is added to this array. It is taken in each edge's entry of Z, with
        the diagonal changing so that each row keeps its sum.
    slopes : ndarray, shape (n_directions, n_pairs)
        Receives the derivative of each probability along each direction. It must start at 0.

    Returns
    -------
    ndarray of bool
        For each chosen batch, whether `terms` terms were enough. A batch for which they were not has no results.
    """
    # These matrices are transposed, so that they act on distributions that are columns.
    forward = _square_matrix(steps.stay, steps.in_step, steps.in_state, steps.in_starts)
    changes = [
        _square_matrix(stay_change, in_change, steps.in_state, steps.in_starts)
        for stay_change, in_change in zip(steps.stay_change, steps.in_change, strict=True)
    ]
    is_done = np.zeros(len(chosen), dtype=bool)
    for number, batch in enumerate(chosen):
        pairs = slice(batches.starts[batch], batches.starts[batch + 1])
        position = batches.position[pairs]
        series = _batch_series(
            forward, batches.origins[batch], position, mean=means[pairs], max_terms=terms, accuracy=accuracy
        )
        if series is None:
            continue
        is_done[number] = True
        probability[pairs] = series.total
        if len(weights):
            seeds = _over_probability(weights[pairs], series.total)
            gradient += _batch_gradient(steps, forward.T, series, position, seeds)
        for slope, change in zip(slopes, changes, strict=True):
            _add_derivative(forward, change, series, position, slope[pairs])
        del series  # frees these powers before the next batch stores its own
    return is_done


def _batch_series(
    forward: Sparse, origins: Array, position: Array, mean: Array, max_terms: int, accuracy: float
) -> _Series | None:
    """Return the series of one batch, or None if `max_terms` terms are not enough.

    `forward` is the transpose of Z, and `origins` is the origin of each of the batch's columns. `position` is each
    pair's place in a flattened power, and `mean` is its Poisson mean.
    """
    power = (np.arange(forward.shape[0])[:, None] == origins).astype(float)
    log_mean = np.log(mean)
    largest_mean = mean.max()
    powers = []
    poisson = []
    total = np.zeros(len(mean))
    for r in range(max_terms):
        weight = _poisson_weight(r, mean, log_mean)
        powers.append(power)
        poisson.append(weight)
        total += weight * power.take(position)
        if r > largest_mean and (
            _is_accurate(r, weight, mean, total, accuracy)
            or _is_enough_on_average(powers, weight, position, total, largest_mean=largest_mean, accuracy=accuracy)
        ):
            remaining_weight = special.pdtrc(r, mean)
            poisson[r] += remaining_weight
            return _Series(powers, poisson, total + remaining_weight * power.take(position))
        power = forward @ power
    return None


def _is_enough_on_average(
    powers: list[Array], weight: Array, position: Array, total: Array, largest_mean: float, accuracy: float
) -> bool:
    """Return whether a rough series' remaining terms are within `accuracy` of the probabilities, on average over pairs.

    Suppose that the last power is at most g times the one before, but for some excess mass e. Then an entry p of the
    last power is under g^j (p + j e) after j more steps. The growth g is chosen so that each Poisson weight from here
    on is at most 1 / (2 g) times the one before. The remaining terms are then under the last weight times p + 2 e.

    `weight` is each pair's last Poisson weight, `position` is its place in a flattened power, and `total` is its sum so
    far.
    """
    growth = len(powers) / (2 * largest_mean)
    if accuracy < ROUGH or growth < 1 or total.min() <= 0:
        return False
    relative_weight = weight / total
    entry = powers[-1].take(position)
    if np.mean(relative_weight * entry) > accuracy:  # the bound fails even with no excess, which is dearer to compute
        return False
    excess_by_column = np.maximum(powers[-1] - growth * powers[-2], 0.0).sum(axis=0)
    excess = excess_by_column[position % len(excess_by_column)]
    return bool(np.mean(relative_weight * (entry + 2 * excess)) <= accuracy)


def _batch_gradient(steps: Steps, backward: Sparse, series: _Series, position: Array, seeds: Array) -> Array:
    """Return the gradient of ``seeds @ series.total`` in each edge's entry of Z, by a reverse sweep.

    `backward` is Z itself, and `position` is each pair's place in a flattened power.
    """
    powers, poisson, _ = series
    n_states = len(steps.stay)
    origin = np.repeat(np.arange(n_states), np.diff(steps.out_starts))
    adjoint = np.zeros_like(powers[0])
    by_edge = np.zeros(len(origin))
    by_diagonal = np.zeros(n_states)
    for r in range(len(powers) - 1, 0, -1):
        adjoint += np.bincount(position, poisson[r] * seeds, adjoint.size).reshape(adjoint.shape)
        by_edge += np.einsum("ec,ec->e", powers[r - 1].take(origin, 0), adjoint.take(steps.out_state, 0))
        by_diagonal += np.einsum("kc,kc->k", powers[r - 1], adjoint)
        adjoint = backward @ adjoint
    # What is added to an edge's entry is taken from its origin's diagonal.
    return by_edge - by_diagonal[origin]


def _add_derivative(forward: Sparse, change: Sparse, series: _Series, position: Array, slope: Array) -> None:
    """Add to `slope` the derivative of each pair's probability along one direction, by a forward sweep.

    `forward` and `change` are the transposes of Z and of its change. `position` is each pair's place in a flattened
    power.
    """
    powers, poisson, _ = series
    tangent = np.zeros_like(powers[0])
    for r in range(1, len(powers)):
        tangent = forward @ tangent + change @ powers[r - 1]
        slope += poisson[r] * tangent.take(position)


def correction(generator: Sparse, shift: float, diagonal: Array, guess: Array, rhs: Array | None) -> Array:
    """Return the change that one step of Jacobi's method makes to a guess at the x in ``(shift − generator) x = rhs``.

    Parameters
    ----------
    generator : csr_array, shape (n_states, n_states)
    shift : float
    diagonal : ndarray, shape (n_states,)
        The diagonal of ``shift − generator``.
    guess : ndarray, shape (n_states, n_columns)
    rhs : ndarray, shape (n_states, n_columns), or None
        None stands for 0.
    """
    change = generator @ guess
    change -= shift * guess
    if rhs is not None:
        change += rhs
    change /= diagonal[:, None]
    return change


def undo_correction(generator: Sparse, shift: float, diagonal: Array, residual: Array, goal: float) -> Array:
    """Return BiCGSTAB's attempt at a batch whose `correction`, with no right-hand side, is within `goal` of `residual`.

    `diagonal` is the diagonal of ``shift − generator``.
    """
    return bicgstab(lambda batch: correction(generator, shift, diagonal, batch, None), residual, goal)


def drift(starts: Array, target: Array, rate: Array, values: Array, column: Array, bonus: Array) -> Array:
    """Return, by state and column, the sum over the state's jumps of each jump's rate times the change in value.

    Parameters
    ----------
    starts : ndarray, shape (n_states + 1,)
        The jumps out of state k are ``starts[k]:starts[k + 1]``.
    target, rate : ndarray, shape (n_jumps,)
        The state that each jump leads to, and its rate.
    values : ndarray, shape (n_states, n_columns)
    column, bonus : ndarray, shape (n_jumps,)
        Each jump's `bonus` is added to its change in value, but only in its own `column`.
    """
    n_states = len(values)
    jumps = sparse.csr_array((rate, target, starts), shape=(n_states, n_states))
    total = jumps @ values
    exit_rates = jumps @ np.ones(n_states)
    total -= exit_rates[:, None] * values
    total += sparse.csr_array((rate * bonus, column, starts), shape=values.shape).toarray()
    return total


def factor_band(matrix: Sparse, shift: Array, band: Band, first: int, last: int) -> Callable[[Array, Array], None]:
    """Factor the piece of ``diag(shift) − matrix`` in rows ``band.order[first:last]``, and return its solver.

    `first` and `last` must be among the band's cuts. The solver takes the right-hand sides of the whole matrix and an
    array of the same shape, and writes the piece's rows of the solution into that array.
    """
    rows = band.order[first:last]
    packed = _band_storage(matrix, shift, band, first, last)
    factors, pivots, _ = lapack.dgbtrf(packed, band.lower, band.upper, overwrite_ab=True)

    def solve(rhs: Array, out: Array) -> None:
        solution, _ = lapack.dgbtrs(factors, band.lower, band.upper, rhs[rows], pivots)
        out[rows] = solution

    return solve


def _band_storage(matrix: Sparse, shift: Array, band: Band, first: int, last: int) -> Array:
    """Return the piece of ``diag(shift) − matrix`` in rows ``band.order[first:last]``, in LAPACK's band storage.

    Entry (i, j) of the piece goes in row ``lower + upper + i − j`` of column j. The first `lower` rows are left empty,
    as room for pivoting.
    """
    rows = band.order[first:last]
    size = last - first
    diagonal_row = band.lower + band.upper
    height = diagonal_row + band.lower + 1
    entries = matrix[rows].tocoo()
    column = band.position[entries.col] - first
    place = column * height + diagonal_row + entries.row - column
    packed = -np.bincount(place, entries.data, size * height).reshape(size, height).T
    packed[diagonal_row] += shift[rows]
    return packed


def block_solver(matrix: Sparse, shift: float, plan: Elimination) -> BlockSolver | None:
    """Return None, because solving block by block pays only in compiled code.

    The caller then solves the whole matrix at once, and that solve is the reference for the compiled twin.
    """
    return None


def sweep_chains(
    chains: Subchains,
    rates: Array,
    exits: Array,
    gap: Array,
    weights: Array,
    d_rates: Array,
    d_exits: Array,
    accuracy: float,
    sums: ChainSums,
    first: int,
    last: int,
) -> None:
    """Sum the series of the subchains ``first:last``, and differentiate it. They are swept as one long vector.

    Parameters
    ----------
    chains : Subchains
    rates : ndarray, shape (n_edges,)
        The rate of each edge.
    exits : ndarray, shape (n_states,)
        The rate of leaving each state, along all its edges, including those that lead out of a subchain.
    gap : ndarray, shape (n_pairs,)
        The time between the two states of each pair.
    weights : ndarray, shape (n_pairs,) or (0,)
        The weight of each pair's log probability. If there are none, no gradient is computed.
    d_rates, d_exits : ndarray
        The changes in `rates` and in `exits`, with a column for each direction.
    accuracy : float
        The relative error that is allowed in a probability.
    sums : ChainSums
        Receives the results for these subchains.
    first, last : int
    """
    first_node, last_node = chains.starts[first], chains.starts[last]
    n_nodes = last_node - first_node
    nodes = slice(first_node, last_node)
    links = slice(chains.link_starts[first_node], chains.link_starts[last_node])
    pairs = slice(chains.pair_starts[first], chains.pair_starts[last])
    state = chains.state[nodes]
    edge = chains.link_edge[links]
    # From here on, nodes and links are numbered from the first of these subchains.
    link_starts = chains.link_starts[first_node : last_node + 1] - links.start
    link_target = chains.link_node[links] - first_node
    pair_node = chains.pair_node[pairs] - first_node

    eta = max(exits[state].max(), 1e-300)
    backward = _square_matrix(1 - exits[state] / eta, rates[edge] / eta, link_target, link_starts)
    forward = backward.T.tocsr()
    start = np.bincount(chains.origin[first:last] - first_node, minlength=n_nodes) * 1.0
    series = _subchain_series(forward, start, pair_node, eta * gap[pairs], accuracy)
    sums.probability[pairs] = series.total

    if len(weights):
        seeds = _over_probability(weights[pairs], series.total) / eta
        link_source = np.repeat(np.arange(n_nodes), np.diff(link_starts))
        adjoint = np.zeros(n_nodes)
        for r in range(len(series.powers) - 1, 0, -1):
            power = series.powers[r - 1]
            adjoint += np.bincount(pair_node, series.poisson[r] * seeds, n_nodes)
            sums.by_link[links] += power[link_source] * adjoint[link_target]
            sums.by_node[nodes] += power * adjoint
            adjoint = backward @ adjoint

    for direction in range(d_rates.shape[1]):
        change = _square_matrix(
            -d_exits[state, direction] / eta, d_rates[edge, direction] / eta, link_target, link_starts
        )
        _add_derivative(forward, change.T, series, pair_node, sums.slopes[pairs, direction])


def _subchain_series(forward: Sparse, start: Array, pair_node: Array, mean: Array, accuracy: float) -> _Series:
    """Return the series of some subchains, with as many terms as it takes for every pair to be accurate.

    `forward` is the transpose of Z, and `start` has a 1 at the origin of each subchain. `pair_node` is the node of each
    pair's target, and `mean` is its Poisson mean.
    """
    log_mean = np.log(mean)
    largest_mean = mean.max()
    power = start
    powers = []
    poisson = []
    total = np.zeros(len(mean))
    for r in itertools.count():
        weight = _poisson_weight(r, mean, log_mean)
        powers.append(power)
        poisson.append(weight)
        total += weight * power[pair_node]
        if r > largest_mean and _is_accurate(r, weight, mean, total, accuracy):
            break
        power = forward @ power
    return _Series(powers, poisson, total)


def _incidence(origin: Array, target: Array, size: int) -> tuple[Sparse, Sparse]:
    """Return two matrices, by state and edge, that turn flows along the edges into flows by state.

    The first gives each state's outflow. The second gives its net inflow, which is its inflow less its outflow.
    """
    n_edges = len(origin)
    ones = np.ones(n_edges)
    edges = np.arange(n_edges)
    leaving = sparse.csr_array((ones, (origin, edges)), shape=(size, n_edges))
    arriving = sparse.csr_array((ones, (target, edges)), shape=(size, n_edges))
    return leaving, arriving - leaving


def run_series(origin: Array, target: Array, steps: Array, poisson: Array, start: Array) -> Array:
    """Return ``Σ_r poisson[r] · start Z^r`` and its derivatives, for distributions that each have their own Z.

    In `steps`, `start` and the result, the first column holds the values. Each further column holds their derivatives
    along one direction.

    Parameters
    ----------
    origin, target : ndarray, shape (n_edges,)
        The two states of each edge.
    steps : ndarray, shape (n_edges, n_columns, n_distributions)
        Each edge's entry of Z. The diagonal of Z makes each row sum to 1.
    poisson : ndarray, shape (n_terms,)
        The weight of each term, which all the distributions share.
    start : ndarray, shape (n_states, n_columns, n_distributions)
        The distributions at the start. The result has the same shape.
    """
    net_inflow = _incidence(origin, target, len(start))[1]
    power = start
    total = poisson[0] * power
    for weight in poisson[1:]:
        at_origin = power[origin]
        # The flow along an edge is its entry of Z times its origin's mass. The product rule gives its derivatives.
        flow = steps * at_origin[:, :1]
        flow[:, 1:] += steps[:, :1] * at_origin[:, 1:]
        power = power + (net_inflow @ flow.reshape(len(origin), power[0].size)).reshape(power.shape)
        total += weight * power
    return total


def retrace_series(
    origin: Array, target: Array, steps: Array, poisson: Array, start: Array, seed: Array
) -> tuple[Array, Array]:
    """Return the gradients in `start` and in `steps` of a function of ``Σ_r poisson[r] · start Z^r``.

    Parameters
    ----------
    origin, target : ndarray, shape (n_edges,)
        The two states of each edge.
    steps : ndarray, shape (n_edges, n_distributions)
        Each edge's entry of each distribution's own Z. The diagonal of Z makes each row sum to 1.
    poisson : ndarray, shape (n_terms,)
        The weight of each term. There must be at least two.
    start : ndarray, shape (n_states, n_distributions)
        The distributions at the start.
    seed : ndarray, shape (n_states, n_distributions)
        The function's gradient in the sum.
    """
    leaving, net_inflow = _incidence(origin, target, len(start))
    powers = [start]  # the reverse sweep needs every power but the last
    for _ in poisson[2:]:
        powers.append(powers[-1] + net_inflow @ (steps * powers[-1][origin]))

    adjoint = poisson[-1] * seed
    by_edge = np.zeros(steps.shape)
    for weight, power in zip(poisson[-2::-1], reversed(powers), strict=True):
        gain = adjoint[target] - adjoint[origin]  # what the function gains if a unit of mass crosses each edge
        by_edge += power[origin] * gain
        adjoint += weight * seed + leaving @ (gain * steps)
    return adjoint, by_edge


def pair_slopes(
    pairs: Pairs, rates: Array, eta: Array, accuracy: float, probability: Array, slopes: Array, first: int, last: int
) -> None:
    """Compute the probabilities of the pairs ``first:last``, and the gradient of each one's log in its block's rates.

    Parameters
    ----------
    pairs : Pairs
    rates : ndarray, shape (n_blocks, n_edges)
        The rate of each edge in each block.
    eta : ndarray, shape (n_blocks,)
        Each block's fastest rate of leaving a state.
    accuracy : float
        The relative error that is allowed in a probability.
    probability : ndarray, shape (n_pairs,)
        Receives the probabilities.
    slopes : ndarray, shape (n_pairs, n_edges)
        Receives the gradients.
    first, last : int
    """
    n_states = len(pairs.out_starts) - 1
    states = np.arange(n_states)
    edge_origin = np.repeat(states, np.diff(pairs.out_starts))
    edge_target = pairs.out_state
    net_inflow = _incidence(edge_origin, edge_target, n_states)[1]

    chosen = slice(first, last)
    block = pairs.block[chosen]
    target = pairs.target[chosen]
    gap = pairs.gap[chosen]
    column = np.arange(last - first)  # each pair has a column of its own
    # All the pairs share the largest Poisson mean, so each is uniformized at the rate mean / gap.
    mean = float((eta[block] * gap).max())
    log_mean = np.log(mean)
    steps = rates[block].T * (gap / mean)
    start = 1.0 * (states[:, None] == pairs.origin[chosen])

    power = start
    poisson = []
    total = np.zeros(len(column))
    for r in itertools.count():
        weight = _poisson_weight(r, mean, log_mean)
        poisson.append(weight)
        total += weight * power[target, column]
        if r > mean and _is_accurate(r, weight, mean, np.abs(total), accuracy):
            break
        power = power + net_inflow @ (steps * power[edge_origin])
    probability[chosen] = np.maximum(total, 0.0)

    # Dividing by the probability gives the gradient of its log, and gap / mean turns entries of Z into rates.
    at_target = 1.0 * (states[:, None] == target)
    seed = at_target * _over_probability(gap / mean, total)
    _, by_edge = retrace_series(
        edge_origin, edge_target, steps=steps, poisson=np.array(poisson), start=start, seed=seed
    )
    slopes[chosen] = by_edge.T


def invert_blocks(starts: Array, columns: Array, data: Array, diagonal: Array, blocks: Array, out: Array) -> None:
    """Invert some blocks of ``diag(diagonal) − matrix``, where the matrix is block diagonal.

    Parameters
    ----------
    starts, columns, data : ndarray
        The matrix, in CSR form.
    diagonal : ndarray, shape (n_rows,)
    blocks : ndarray
        The numbers of the blocks to invert.
    out : ndarray, shape (len(blocks), block_size, block_size)
        Receives the inverses. If any of the blocks is singular, it is filled with NaN.
    """
    size = out.shape[1]
    n_rows = len(diagonal)
    within_block = np.arange(size)
    rows = (blocks[:, None] * size + within_block).ravel()
    entries = sparse.csr_array((data, columns, starts), shape=(n_rows, n_rows))[rows].tocoo()
    place = entries.row.astype(np.int64) * size + entries.col % size
    dense = np.bincount(place, -entries.data, out.size).reshape(out.shape)
    dense[:, within_block, within_block] += diagonal[rows].reshape(-1, size)
    try:
        out[:] = np.linalg.inv(dense)
    except np.linalg.LinAlgError:
        out[:] = np.nan


def sweep_back(
    starts: Array, order: Array, walk: Array, following: Array, pull: Array, inverses: Array, rhs: Array
) -> Array:
    """Return the values at the middles of a chain's time steps, as `markov.linear.chain.Chain.sweep` does.

    Parameters
    ----------
    starts, order : ndarray
        The blocks of layer n are ``order[starts[n]:starts[n + 1]]``.
    walk : ndarray, shape (n_blocks,)
        Another order in which each block comes after the one that follows it in time. The compiled kernel takes it.
    following, pull : ndarray, shape (n_blocks,)
        For each block, the one that comes next in time or -1, and its own 2/h.
    inverses : ndarray, shape (n_blocks, size, size)
        The inverse of each block's ρ + 2/h − Q.
    rhs : ndarray, shape (n_blocks, size, n_columns)
        The flows, by block. The result has the same layout.
    """
    middles = np.empty(rhs.shape)
    at_start = np.zeros(rhs.shape)
    for blocks in np.split(order, starts[1:-1]):
        weight = pull[blocks, None, None]
        at_end = at_start[following[blocks]]
        at_middle = inverses[blocks] @ (rhs[blocks] + weight * at_end)
        middles[blocks] = at_middle
        at_start[blocks] = at_middle + (weight > 0) * (at_middle - at_end)
    return middles


def polynomial_values(terms: Monomials, points: Array, coefficients: Array, out: Array) -> None:
    """Evaluate some polynomials at some points.

    Parameters
    ----------
    terms : Monomials
    points : ndarray
        A row for each point.
    coefficients : ndarray, shape (n_monomials, n_polynomials)
    out : ndarray, shape (n_points, n_polynomials)
        Receives the values.
    """
    for rows, table in terms.in_chunks(points):
        out[rows] = table @ coefficients


def monomial_sums(terms: Monomials, points: Array, starts: Array, chosen: Array, weights: Array) -> Array:
    """Return weighted sums of the monomials over some points, with a row for each sum and a column for each monomial.

    Parameters
    ----------
    terms : Monomials
    points : ndarray
        A row for each point.
    starts, chosen, weights : ndarray
        A CSR matrix with a row for each sum. Sum n has the entries ``starts[n]:starts[n + 1]``, and each entry has its
        point in `chosen` and its weight in `weights`.
    """
    n_sums = len(starts) - 1
    matrix = sparse.csr_array((weights, chosen, starts), shape=(n_sums, len(points))).tocsc()
    sums = np.zeros((n_sums, len(terms.parent)))
    used_points = np.flatnonzero(np.diff(matrix.indptr))
    for chunk, table in terms.in_chunks(points[used_points]):
        chunk_weights = matrix[:, used_points[chunk]].tocsr()
        rows = np.flatnonzero(np.diff(chunk_weights.indptr))
        sums[rows] += chunk_weights[rows] @ table
    return sums
