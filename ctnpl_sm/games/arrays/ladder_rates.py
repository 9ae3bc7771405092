"""The rates of ladders that were fitted beforehand, as things that can vary.

A game holds such rates as known numbers. To carry their error, they are either multiplied by factors, or made into
further parameters.
"""

import dataclasses
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from scipy import linalg

from ctnpl_sm._typing import Array
from ctnpl_sm.games.arrays.compiled import Compiled, LadderError
from ctnpl_sm.games.arrays.rates import RateParams, Rates
from ctnpl_sm.games.arrays.scales import RATE

Factors: TypeAlias = Mapping[str, Array]  # by column, the factor on the rate from each level to each


def _errors(game: Compiled) -> dict[str, LadderError]:
    return {name: error for name, error in game.about.ladders.items() if error is not None}


def error_root(game: Compiled) -> Array:
    """Give a square root L of the covariance L L' of the logs of all the fitted rates. Ladders are independent."""
    roots = [np.linalg.cholesky(error.cov) for error in _errors(game).values()]
    return linalg.block_diag(*roots) if roots else np.zeros((0, 0))


def _numbers(game: Compiled) -> dict[str, Array]:
    """Number the fitted rates in one series. Each column gets a matrix from level to level, with -1 for no rate."""
    numbers, count = {}, 0
    for name, error in _errors(game).items():
        size = len(game.table.levels[name])
        matrix = np.full((size + 1, size + 1), -1)  # the last row and column take the levels that the game lacks
        origin, target = game.table.encode(name, error.origin), game.table.encode(name, error.target)
        matrix[origin, target] = count + np.arange(len(origin))
        numbers[name], count = matrix[:size, :size], count + len(origin)
    return numbers


def factors_of(game: Compiled, change_in_logs: Array) -> Factors:
    """Lay out a change in the logs of all the fitted rates as factors."""
    return {name: np.exp(np.append(change_in_logs, 0.0)[number]) for name, number in _numbers(game).items()}


def jump_factors(game: Compiled, factors: Factors) -> Array:
    """Give the factor on each of nature's jumps. A ladder that the game does not take from data is left as it is."""
    p, table = game.primitives, game.table
    by_jump = np.ones(len(p.jumps.rate.known))
    for name, matrix in factors.items():
        if name in game.about.ladders and len(matrix) == len(table.levels[name]):
            by_jump *= matrix[table.codes[name][p.jumps.origin], table.codes[name][p.jumps.target]]
    return by_jump


def with_ladder_parameters(game: Compiled) -> Compiled:
    """Make each fitted rate a parameter, after the game's own. Its start is its estimate."""
    p, codes, count = game.primitives, game.table.codes, len(error_root(game))
    number = np.full(len(p.jumps.rate.known), -1)
    for name, matrix in _numbers(game).items():
        number = np.maximum(number, matrix[codes[name][p.jumps.origin], codes[name][p.jumps.target]])
    is_fitted = (number >= 0) & (p.jumps.rate.param < 0)
    estimates = np.ones(count)
    estimates[number[is_fitted]] = p.jumps.rate.known[is_fitted]

    def with_more_terms(rates: Rates, _: Array) -> Rates:
        """Add a column of zeros for each new parameter, before the column of what is known."""
        if rates.terms is None:
            return rates
        return Rates(rates.known, rates.param, np.insert(rates.terms, [rates.terms.shape[1] - 1] * count, 0.0, axis=1))

    wider = p.with_rates(with_more_terms)
    jump_rate = Rates(
        known=np.where(is_fitted, 0.0, p.jumps.rate.known),
        param=np.where(is_fitted, p.n_params + number, p.jumps.rate.param),
        terms=wider.jumps.rate.terms,
    )
    starts = np.append(p.rate_params.starts, estimates)
    scales = np.append(p.rate_params.scales, np.full(count, RATE))
    primitives = dataclasses.replace(
        wider, jumps=dataclasses.replace(p.jumps, rate=jump_rate), rate_params=RateParams(starts, scales)
    )
    players, actions, params = game.names
    names = [*params, *(f"(ladder rate {n})" for n in range(count))]
    return game._replace(primitives=primitives, names=(players, actions, names))
