"""Vary the rates of the ladders that were fitted to data beforehand.

A game holds such rates as known numbers. To carry their sampling error into its results, they are either multiplied by
factors or made into further parameters. A vector over all the fitted rates lists them one ladder after another.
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

# For each ladder's column, a matrix that holds the factor on the rate from each level to each other level.
Factors: TypeAlias = Mapping[str, Array]


def _errors(game: Compiled) -> dict[str, LadderError]:
    """Return the sampling error of each fitted ladder that has one, by the name of its column."""
    return {name: error for name, error in game.about.ladders.items() if error is not None}


def error_root(game: Compiled) -> Array:
    """Return a square root L of the covariance L L' of the logs of all the fitted rates. Ladders are independent."""
    roots = [np.linalg.cholesky(error.cov) for error in _errors(game).values()]
    return linalg.block_diag(*roots) if roots else np.zeros((0, 0))


def _numbers(game: Compiled) -> dict[str, Array]:
    """Return each fitted rate's position in the vector of them all.

    Each ladder's column gets a matrix of positions from level to level, with -1 where no rate was fitted.
    """
    numbers = {}
    n_earlier = 0
    for name, error in _errors(game).items():
        n_levels = len(game.table.levels[name])
        origin = game.table.encode(name, error.origin)
        target = game.table.encode(name, error.target)
        # A level that the game lacks has the code -1, so its rates fall in a spare last row or column.
        matrix = np.full((n_levels + 1, n_levels + 1), -1)
        matrix[origin, target] = n_earlier + np.arange(len(origin))
        numbers[name] = matrix[:n_levels, :n_levels]
        n_earlier += len(origin)
    return numbers


def factors_of(game: Compiled, change_in_logs: Array) -> Factors:
    """Return the factors that make a given change in the logs of all the fitted rates. Any other factor is 1."""
    return {name: np.exp(np.append(change_in_logs, 0.0)[number]) for name, number in _numbers(game).items()}


def jump_factors(game: Compiled, factors: Factors) -> Array:
    """Return the factor on each of nature's jumps. A ladder that the game does not take from data is left as it is."""
    p = game.primitives
    table = game.table
    by_jump = np.ones(len(p.jumps.rate.known))
    for name, matrix in factors.items():
        if name in game.about.ladders and len(matrix) == len(table.levels[name]):
            by_jump *= matrix[table.codes[name][p.jumps.origin], table.codes[name][p.jumps.target]]
    return by_jump


def with_ladder_parameters(game: Compiled) -> Compiled:
    """Return the game with each fitted rate as a further parameter, which starts at its estimate.

    The new parameters follow the game's own.
    """
    p = game.primitives
    codes = game.table.codes
    n_fitted = len(error_root(game))
    number = np.full(len(p.jumps.rate.known), -1)  # by jump, the position of its rate among the fitted ones
    for name, matrix in _numbers(game).items():
        number = np.maximum(number, matrix[codes[name][p.jumps.origin], codes[name][p.jumps.target]])
    is_fitted = (number >= 0) & (p.jumps.rate.param < 0)
    estimates = np.ones(n_fitted)
    estimates[number[is_fitted]] = p.jumps.rate.known[is_fitted]

    def with_more_terms(rates: Rates, _: Array) -> Rates:
        """Add a column of zeros for each new parameter, before the column of what is known."""
        if rates.terms is None:
            return rates
        positions = np.full(n_fitted, rates.terms.shape[1] - 1)
        return Rates(rates.known, rates.param, np.insert(rates.terms, positions, 0.0, axis=1))

    wider = p.with_rates(with_more_terms)
    jump_rate = Rates(
        known=np.where(is_fitted, 0.0, p.jumps.rate.known),
        param=np.where(is_fitted, p.n_params + number, p.jumps.rate.param),
        terms=wider.jumps.rate.terms,
    )
    starts = np.append(p.rate_params.starts, estimates)
    scales = np.append(p.rate_params.scales, np.full(n_fitted, RATE))
    primitives = dataclasses.replace(
        wider, jumps=dataclasses.replace(p.jumps, rate=jump_rate), rate_params=RateParams(starts, scales)
    )
    players, actions, params = game.names
    names = [*params, *(f"(ladder rate {n})" for n in range(n_fitted))]
    return game._replace(primitives=primitives, names=(players, actions, names))
