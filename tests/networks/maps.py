"""Small maps, and the exact chain of a whole ring."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg

import ctnpl_sm as ct

PROFIT = {"FC": "1", "RN": "rivals", "own": "own_nearby", "other": "rivals_nearby"}
TRUTH = {"FC": -0.3, "RN": -0.5, "own": 0.5, "other": -0.3, "EC": 2.0}


def ring_edges(n_markets, size=None, weights=(1.0, 1.0)):
    """Put markets on rings of some size. Each sees the next one and the one before, with two weights."""
    market, size = np.arange(n_markets), size or n_markets
    sides = [
        pd.DataFrame({"market": market, "neighbor": market // size * size + (market + step) % size, "weight": weight})
        for step, weight in zip((1, -1), weights, strict=True)
    ]
    return pd.concat(sides, ignore_index=True)


def game_on(edges, profit=PROFIT, **options):
    return ct.entry_exit_game(["a", "b"], profit=profit, entry={"EC": "-1"}, network=ct.Network(edges), **options)


def events(game, n_markets, horizon=4, params=TRUTH, seed=0):
    return ct.solve(game, params).simulate_events(n_markets, horizon=horizon, seed=seed, initial={"a": 0, "b": 0})


def hazards_given(params, near_a, near_b):
    """Solve the plain game of one market whose neighbours never change. Give its intensity matrix."""
    game = ct.entry_exit_game(
        ["a", "b"],
        profit=PROFIT,
        entry={"EC": "-1"},
        features=lambda s, p: {
            "own_nearby": near_a if p == "a" else near_b,
            "rivals_nearby": near_b if p == "a" else near_a,
        },
    )
    return ct.solve(game, params).intensity_matrix.toarray()


def ring_generator(params, weights=(1.0, 1.0)):
    """Give the intensity matrix of a whole ring of three markets, and each state's outlets by market and firm."""
    states = list(itertools.product(range(4), repeat=3))
    outlets = np.array([[divmod(local, 2) for local in state] for state in states])
    generator, solved = np.zeros((64, 64)), {}
    for (number, state), market in itertools.product(enumerate(states), range(3)):
        nearby = tuple(weights[0] * outlets[number, (market + 1) % 3] + weights[1] * outlets[number, market - 1])
        if nearby not in solved:
            solved[nearby] = hazards_given(params, *nearby)
        for local, rate in enumerate(solved[nearby][state[market]]):
            generator[number, states.index((*state[:market], local, *state[market + 1 :]))] += rate
    return generator, outlets


def ring_mean(params, time, weights=(1.0, 1.0)):
    """Give the exact mean of a's outlets in a market, a time after the ring was empty."""
    generator, outlets = ring_generator(params, weights)
    return linalg.expm(time * generator)[0] @ outlets[:, :, 0].mean(axis=1)
