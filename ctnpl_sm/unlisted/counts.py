"""Count moves along simulated paths.

A count's expectation is the integral of its rate over the states that a path visits. That integral is less noisy than
the moves themselves, and it is smooth in the parameters.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import as_equilibrium
from ctnpl_sm.forecasts import Count
from ctnpl_sm.games import pair_keys
from ctnpl_sm.unlisted.compiling.rules import rules_of
from ctnpl_sm.unlisted.solving.play import Paths, Play

_MOVES_AT_ONCE = 200_000  # that are compiled together, which bounds the memory


def rates_at(keys: Array, play: Play, counts: Mapping[str, Count]) -> Array:
    """Return the rate at which each count grows in some states: by state, set of parameters and count."""
    state, distinct = pd.factorize(keys)
    n_chunks = 1 + int(len(distinct) * rules_of(play.game).moves_a_state // _MOVES_AT_ONCE)
    rates = []
    for chunk in np.array_split(distinct, min(n_chunks, len(distinct))):
        game = play.compiled_at(chunk)
        weights = np.column_stack(
            [count.weights(game.compiled, game.features, repr(name)) for name, count in counts.items()]
        )
        sets = zip(play.params, play.indices_in(game), strict=True)
        by_set = [as_equilibrium(game, params, index).rate_of_moves(weights)[: len(chunk)] for params, index in sets]
        rates.append(np.stack(by_set, axis=1))
    return np.concatenate(rates)[state]


def totals_along(paths: Paths, play: Play, counts: Mapping[str, Count], path: Array, time: Array) -> Array:
    """Return each count's expected total, given some paths' states up to some times. It is laid out as `rates_at`."""
    rates = rates_at(paths.key, play, counts)
    goes_on = np.diff(paths.path, append=-1) == 0
    gains = rates * (np.diff(paths.time, append=0.0) * goes_on)[:, None, None]
    until_entry = gains.cumsum(axis=0) - gains
    first = np.searchsorted(paths.path, path)
    last = np.searchsorted(pair_keys(paths.path, paths.time), pair_keys(path, time), side="right") - 1
    return until_entry[last] - until_entry[first] + rates[last] * (time - paths.time[last])[:, None, None]
