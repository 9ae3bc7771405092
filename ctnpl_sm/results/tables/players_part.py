"""The part of a log likelihood that is about the players."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import ChoiceProbabilities, timing_of
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.likelihoods import Likelihood, SeenLikelihood
from ctnpl_sm.markov import Graph
from ctnpl_sm.panels import state_groups


def natures_part(likelihood: Likelihood, params: Array, choices: ChoiceProbabilities) -> float:
    """Give the terms of the log likelihood that are about nature's own moves."""
    game, panel = likelihood.game, likelihood.panel
    seen = panel.sample.seen(game.table.names)
    names = [name for name in seen if name not in (*game.player_columns, *game.fixed_columns)]
    if not set(names) <= set(panel.complete_columns(game.table)):
        raise DataError("Nature's terms cannot be told from the players' where its columns have blanks. Use llf.")
    if timing_of(game).shows_stays:
        return 0.0
    if panel.sample.scheme == "events":
        return _of_events(likelihood.completed(params, choices), params, seen)
    return _of_snapshots(likelihood, params, names) if names else 0.0


def _of_events(seen: SeenLikelihood, params: Array, columns_seen: Sequence[str]) -> float:
    """Add up the jumps that no player could have made, less the number expected."""
    p, table = seen.game.primitives, seen.game.table
    is_own = (p.edges.sum_of_jumps.sum(axis=1) == p.edges.n_movers) @ p.edges.sum_of_jumps > 0
    for name in set(table.names) - set(columns_seen):
        is_own &= table.codes[name][p.jumps.origin] == table.codes[name][p.jumps.target]
    rates = p.jump_rates(params)
    logs = np.log((p.edges.sum_of_jumps @ rates) @ p.edges.sum_of_jumps, where=is_own, out=np.zeros(len(rates)))
    return float((seen.move_counts.jumps @ seen.counts) @ logs - (seen.exposure[p.jumps.origin] * is_own) @ rates)


def _of_snapshots(likelihood: Likelihood, params: Array, names: list[str]) -> float:
    """Give the likelihood of the columns that only nature moves, as a chain of their own."""
    game, panel, p = likelihood.game, likelihood.panel, likelihood.game.primitives
    group = state_groups(game.table, names)
    is_move = group[p.jumps.origin] != group[p.jumps.target]
    origin, target = p.jumps.origin[is_move], p.jumps.target[is_move]
    graph = Graph(group.max() + 1, group[origin], group[target], game.table.n_blocks)
    by_state = (
        pd.Series(p.jump_rates(params)[is_move]).groupby([graph.find(group[origin], group[target]), origin]).sum()
    )
    rates = by_state.groupby(level=0).agg(["min", "max", "size"])
    if np.any(rates["max"] > rates["min"] * (1 + 1e-9)) or np.any(
        rates["size"] != np.bincount(group[: p.seats.n_inner])[graph.origin]
    ):
        raise DataError(
            f"The rates of {listing(names)} depend on other columns, so between snapshots nature's terms cannot be "
            "told from the players'. Use llf."
        )
    pairs, cell = timing_of(game).pairs_on(graph, group[panel.origin], group[panel.target], panel.gap, panel.times)
    return float(np.bincount(cell, panel.weight) @ pairs.log_probabilities(rates["max"].to_numpy()))
