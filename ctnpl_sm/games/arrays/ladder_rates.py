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
    by_jump = np.ones(len(p.jump_rate))
    for name, matrix in factors.items():
        if name in game.about.ladders and len(matrix) == len(table.levels[name]):
            by_jump *= matrix[table.codes[name][p.jump_origin], table.codes[name][p.jump_target]]
    return by_jump


def with_ladder_parameters(game: Compiled) -> Compiled:
    """Make each fitted rate a parameter, after the game's own. Its start is its estimate."""
    p, codes, count = game.primitives, game.table.codes, len(error_root(game))
    number = np.full(len(p.jump_rate), -1)
    for name, matrix in _numbers(game).items():
        number = np.maximum(number, matrix[codes[name][p.jump_origin], codes[name][p.jump_target]])
    is_fitted = (number >= 0) & (p.jump_rate_param < 0)
    estimates = np.ones(count)
    estimates[number[is_fitted]] = p.jump_rate[is_fitted]

    def widened(terms: Array | None) -> Array | None:
        return None if terms is None else np.insert(terms, [terms.shape[1] - 1] * count, 0.0, axis=1)

    primitives = dataclasses.replace(
        p,
        rate_starts=np.append(p.rate_starts, estimates),
        rate_scales=None if p.rate_scales is None else np.append(p.rate_scales, np.full(count, RATE)),
        jump_rate=np.where(is_fitted, 0.0, p.jump_rate),
        jump_rate_param=np.where(is_fitted, p.n_params + number, p.jump_rate_param),
        move_rate_terms=widened(p.move_rate_terms),
        jump_rate_terms=widened(p.jump_rate_terms),
        outcome_terms=widened(p.outcome_terms),
        index_scale=widened(p.index_scale),
    )
    players, actions, params = game.names
    names = [*params, *(f"(ladder rate {n})" for n in range(count))]
    return game._replace(primitives=primitives, names=(players, actions, names))
