"""The inner loops in scipy.sparse: the fallback, and the reference for the compiled ones."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.markov.kernels.monomials import Monomials
from ctnpl_sm.markov.kernels.sweep_inputs import ROUGH, ChainSums, Lanes, Pairs, Steps, Subchains
from ctnpl_sm.markov.linear.elimination import BlockSolver, Elimination
from ctnpl_sm.markov.linear.krylov import bicgstab
from ctnpl_sm.markov.linear.plans import Band


def lanes(n_states: int, itemsize: int) -> int:
    """Choose how many origins to push at once: enough to hide Python's overhead."""
    return min(n_states, int(np.clip(2**15 // n_states, 16, 96)))


def _matrix(diagonal: Array, data: Array, columns: Array, starts: Array) -> Sparse:
    size = len(diagonal)
    return (sparse.csr_array((data, columns, starts), shape=(size, size)) + sparse.diags_array(diagonal)).tocsr()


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
    """Sum the series for the chosen batches, and tell for which of them `terms` terms sufficed.

    A series stops once its last weight, and all that remain, are within `accuracy` of each probability. A rough one
    may stop sooner, by `_is_enough_on_average`. The last power takes the weights that remain, so no mass is lost.

    For those batches, fill in `probability`; add to `gradient` that of Σ weights · ln probability in
    the edges' entries of Z, if there are weights; and put in each row of `slopes` the derivative of
    the probabilities along one change in Z.
    """
    forward = _matrix(steps.stay, steps.in_step, steps.in_state, steps.in_starts)
    changes = [
        _matrix(stay, change, steps.in_state, steps.in_starts)
        for stay, change in zip(steps.stay_change, steps.in_change, strict=True)
    ]
    done = np.zeros(len(chosen), dtype=bool)
    for number, batch in enumerate(chosen):
        pairs = slice(batches.starts[batch], batches.starts[batch + 1])
        position, mean = batches.position[pairs], means[pairs]
        power = (np.arange(len(steps.stay))[:, None] == batches.origins[batch]).astype(float)
        powers, poisson, total, log_mean = [], [], np.zeros(len(mean)), np.log(mean)
        for r in range(terms):
            powers.append(power)
            poisson.append(np.exp(r * log_mean - mean - special.gammaln(r + 1)))
            total += poisson[r] * power.take(position)
            # Past the mean, the weights that remain are below a geometric series.
            done[number] = r > mean.max() and (
                np.all(poisson[r] <= accuracy * total * (1 - mean / (r + 1)))
                or _is_enough_on_average(powers, poisson[r], position, total, mean.max(), accuracy)
            )
            if done[number]:
                break
            power = forward @ power
        if not done[number]:
            continue
        rest = special.pdtrc(r, mean)
        poisson[r] += rest
        probability[pairs] = total = total + rest * power.take(position)
        if len(weights):
            seeds = np.divide(weights[pairs], total, out=np.zeros(len(total)), where=total > 1e-290)
            gradient += _reverse(steps, forward.T, powers, poisson, position, seeds)
        for slope, change in zip(slopes, changes, strict=True):
            tangent = np.zeros_like(power)
            for r in range(1, len(powers)):
                tangent = forward @ tangent + change @ powers[r - 1]
                slope[pairs] += poisson[r] * tangent.take(position)
    return done


def _is_enough_on_average(
    powers: list[Array], weight: Array, position: Array, total: Array, longest: float, accuracy: float
) -> bool:
    """Tell whether the terms that remain are within `accuracy` of the probabilities, on average over the pairs.

    Let the last power be at most g times the one before, but for some excess mass e. Then j steps later an entry p is
    under g^j (p + j e). With g such that the weights fall twice as fast, the rest is under the weight times p + 2 e.
    """
    growth = len(powers) / (2 * longest)
    if accuracy < ROUGH or growth < 1 or total.min() <= 0:
        return False
    share, entry = weight / total, powers[-1].take(position)
    if np.mean(share * entry) > accuracy:
        return False
    excess = np.maximum(powers[-1] - growth * powers[-2], 0.0).sum(axis=0)
    return bool(np.mean(share * (entry + 2 * excess[position % len(excess)])) <= accuracy)


def _reverse(
    steps: Steps, backward: Sparse, powers: list[Array], poisson: list[Array], position: Array, seeds: Array
) -> Array:
    origin = np.repeat(np.arange(len(steps.stay)), np.diff(steps.out_starts))
    adjoint = np.zeros_like(powers[0])
    by_edge, by_state = np.zeros(len(origin)), np.zeros(len(steps.stay))
    for r in range(len(powers) - 1, 0, -1):
        adjoint += np.bincount(position, poisson[r] * seeds, adjoint.size).reshape(adjoint.shape)
        by_edge += np.einsum("el,el->e", powers[r - 1].take(origin, 0), adjoint.take(steps.out_state, 0))
        by_state += np.einsum("kl,kl->k", powers[r - 1], adjoint)
        adjoint = backward @ adjoint
    return by_edge - by_state[origin]


def correction(generator: Sparse, shift: float, diagonal: Array, guess: Array, rhs: Array | None) -> Array:
    """Give the change to `guess` from one relaxation step on (shift − generator) x = rhs; None is 0.

    This is Jacobi's step.
    """
    change = generator @ guess
    change -= shift * guess
    if rhs is not None:
        change += rhs
    change /= diagonal[:, None]
    return change


def undo_correction(generator: Sparse, shift: float, diagonal: Array, residual: Array, goal: float) -> Array:
    """Find the batch whose `correction`, with no right-hand side, is within `goal` of a residual, by BiCGSTAB."""
    return bicgstab(lambda x: correction(generator, shift, diagonal, x, None), residual, goal)


def drift(starts: Array, target: Array, rate: Array, values: Array, column: Array, bonus: Array) -> Array:
    """Sum, over the jumps out of each state, their rates times the change in every column of values.

    State k has jumps ``starts[k]:starts[k + 1]``. Each also earns its `bonus` in its own `column`.
    """
    n_states = len(values)
    jumps = sparse.csr_array((rate, target, starts), shape=(n_states, n_states))
    out = jumps @ values
    out -= (jumps @ np.ones(n_states))[:, None] * values
    out += sparse.csr_array((rate * bonus, column, starts), shape=values.shape).toarray()
    return out


def factor_band(matrix: Sparse, shift: Array, band: Band, first: int, last: int) -> Callable[[Array, Array], None]:
    """Factor rows ``band.order[first:last]`` of diag(shift) − matrix; give a function that solves into an array."""
    rows, size, diagonal = band.order[first:last], last - first, band.lower + band.upper
    entries = matrix[rows].tocoo()
    column, height = band.position[entries.col] - first, diagonal + band.lower + 1
    packed = (
        -np.bincount(column * height + diagonal + entries.row - column, entries.data, size * height)
        .reshape(size, height)
        .T
    )
    packed[diagonal] += shift[rows]
    factors, pivots, _ = lapack.dgbtrf(packed, band.lower, band.upper, overwrite_ab=True)

    def solve(rhs: Array, out: Array) -> None:
        out[rows] = lapack.dgbtrs(factors, band.lower, band.upper, rhs[rows], pivots)[0]

    return solve


def block_solver(matrix: Sparse, shift: float, plan: Elimination) -> BlockSolver | None:
    """Give None: working block by block pays only in compiled code, and its reference is the solve of the whole."""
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
    """Do the work of `sweep` for some subchains, as one long vector.

    The gradient of Σ weights · ln probability is split in two: in each link's rate, and in minus each node's exit rate.
    """
    low, high = chains.starts[first], chains.starts[last]
    links = slice(chains.link_starts[low], chains.link_starts[high])
    pairs = slice(chains.pair_starts[first], chains.pair_starts[last])
    state = chains.state[low:high]
    edge = chains.link_edge[links]
    node = chains.link_node[links] - low
    ends = chains.pair_node[pairs] - low
    starts, eta = chains.link_starts[low : high + 1] - links.start, max(exits[state].max(), 1e-300)
    backward = _matrix(1 - exits[state] / eta, rates[edge] / eta, node, starts)
    forward = backward.T.tocsr()
    mean = eta * gap[pairs]
    power = np.bincount(chains.origin[first:last] - low, minlength=high - low) * 1.0
    powers, poisson, total = [], [], np.zeros(len(mean))
    for r in itertools.count():
        powers.append(power)
        poisson.append(np.exp(r * np.log(mean) - mean - special.gammaln(r + 1)))
        total += poisson[r] * power[ends]
        if r > mean.max() and np.all(poisson[r] <= accuracy * total * (1 - mean / (r + 1))):
            break
        power = forward @ power
    sums.probability[pairs] = total
    if len(weights):
        seeds = np.divide(weights[pairs], total, out=np.zeros(len(total)), where=total > 1e-290) / eta
        adjoint, source = np.zeros(high - low), np.repeat(np.arange(high - low), np.diff(starts))
        for r in range(len(powers) - 1, 0, -1):
            adjoint += np.bincount(ends, poisson[r] * seeds, high - low)
            sums.by_link[links] += powers[r - 1][source] * adjoint[node]
            sums.by_node[low:high] += powers[r - 1] * adjoint
            adjoint = backward @ adjoint
    for direction in range(d_rates.shape[1]):
        change = _matrix(-d_exits[state, direction] / eta, d_rates[edge, direction] / eta, node, starts).T
        tangent = np.zeros(high - low)
        for r in range(1, len(powers)):
            tangent = forward @ tangent + change @ powers[r - 1]
            sums.slopes[pairs, direction] += poisson[r] * tangent[ends]


def _incidence(origin: Array, target: Array, size: int) -> tuple[Sparse, Sparse]:
    """Give the matrices that add a flow along each edge to its origin; and to its target, less to its origin."""
    ones, edges = np.ones(len(origin)), np.arange(len(origin))
    leaving, arriving = (sparse.csr_array((ones, (end, edges)), shape=(size, len(origin))) for end in (origin, target))
    return leaving, arriving - leaving


def run_series(origin: Array, target: Array, rates: Array, weights: Array, state: Array) -> Array:
    """Sum ``weights[r] · state Z^r`` for lanes that each have their own Z, with its derivatives.

    `rates` holds Z's entries by edge, column and lane, and `state` is by state, column and lane. The first column
    is the value, and the others are its changes in some directions.
    """
    net, total = _incidence(origin, target, len(state))[1], weights[0] * state
    for weight in weights[1:]:
        held = state[origin]
        flow = rates * held[:, :1]
        flow[:, 1:] += rates[:, :1] * held[:, 1:]
        state = state + (net @ flow.reshape(len(origin), state[0].size)).reshape(state.shape)
        total += weight * state
    return total


def retrace_series(
    origin: Array, target: Array, rates: Array, weights: Array, state: Array, adjoint: Array
) -> tuple[Array, Array]:
    """Carry a gradient in that sum back to `state` and to `rates`. Here no array has an axis of columns."""
    (leaving, net), powers = _incidence(origin, target, len(state)), [state]
    for _ in weights[2:]:
        powers.append(powers[-1] + net @ (rates * powers[-1][origin]))
    back, by_edge = weights[-1] * adjoint, np.zeros(rates.shape)
    for weight, power in zip(weights[-2::-1], reversed(powers), strict=True):
        gain = back[target] - back[origin]
        by_edge += power[origin] * gain
        back += weight * adjoint + leaving @ (gain * rates)
    return back, by_edge


def pair_slopes(
    pairs: Pairs, rates: Array, eta: Array, accuracy: float, probability: Array, slopes: Array, first: int, last: int
) -> None:
    """Fill in some pairs' probabilities, and the slopes of their logs in their own block's rates.

    `rates` has a row for each block, and `eta` is each block's fastest rate of leaving a state.
    """
    size, own, lanes = len(pairs.out_starts) - 1, slice(first, last), np.arange(last - first)
    ends = np.repeat(np.arange(size), np.diff(pairs.out_starts)), pairs.out_state
    mean = float((eta[pairs.block[own]] * pairs.gap[own]).max())
    steps, net = rates[pairs.block[own]].T * (pairs.gap[own] / mean), _incidence(*ends, size)[1]
    start, end = (1.0 * (np.arange(size)[:, None] == x[own]) for x in (pairs.origin, pairs.target))
    power, weights, total = start, [], np.zeros(len(lanes))
    for r in itertools.count():
        weights.append(np.exp(r * np.log(mean) - mean - special.gammaln(r + 1)))
        total += weights[r] * power[pairs.target[own], lanes]
        if r > mean and np.all(weights[r] <= accuracy * np.abs(total) * (1 - mean / (r + 1))):
            break
        power = power + net @ (steps * power[ends[0]])
    seeds = np.divide(pairs.gap[own] / mean, total, out=np.zeros(len(total)), where=total > 1e-290)
    probability[own] = np.maximum(total, 0.0)
    slopes[own] = retrace_series(*ends, steps, np.array(weights), start, end * seeds)[1].T


def invert_blocks(starts: Array, columns: Array, data: Array, diagonal: Array, blocks: Array, out: Array) -> None:
    """Invert ``diag(diagonal) − matrix`` within each of some diagonal blocks of a CSR matrix."""
    size = out.shape[1]
    rows = (blocks[:, None] * size + np.arange(size)).ravel()
    part = sparse.csr_array((data, columns, starts), shape=(len(diagonal),) * 2)[rows].tocoo()
    dense = np.bincount(part.row.astype(np.int64) * size + part.col % size, -part.data, out.size).reshape(out.shape)
    dense[:, np.arange(size), np.arange(size)] += diagonal[rows].reshape(-1, size)
    try:
        out[:] = np.linalg.inv(dense)
    except np.linalg.LinAlgError:
        out[:] = np.nan


def polynomial_values(terms: Monomials, points: Array, coefficients: Array, out: Array) -> None:
    """Evaluate a polynomial for each column of coefficients."""
    for rows, table in terms.in_chunks(points):
        out[rows] = table @ coefficients


def monomial_sums(terms: Monomials, points: Array, starts: Array, chosen: Array, weights: Array) -> Array:
    """Multiply a CSR matrix by the table of the monomials at the points."""
    matrix = sparse.csr_array((weights, chosen, starts), shape=(len(starts) - 1, len(points))).tocsc()
    out = np.zeros((matrix.shape[0], len(terms.parent)))
    used = np.flatnonzero(np.diff(matrix.indptr))
    for columns, table in terms.in_chunks(points[used]):
        part = matrix[:, used[columns]].tocsr()
        rows = np.flatnonzero(np.diff(part.indptr))
        out[rows] += part[rows] @ table
    return out
