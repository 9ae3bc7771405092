"""Split nature's terms off a log likelihood. What remains is about the players, and is what papers report."""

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
    """Return the sum of the log likelihood's terms that are about nature's own moves.

    The sum is 0 in discrete time, whose likelihood has only the players' choices.
    """
    game = likelihood.game
    panel = likelihood.panel
    seen_columns = panel.sample.seen(game.table.names)
    natures_columns = [name for name in seen_columns if name not in (*game.player_columns, *game.fixed_columns)]
    if not set(natures_columns) <= set(panel.complete_columns(game.table)):
        raise DataError("Nature's terms cannot be told from the players' where its columns have blanks. Use llf.")
    if timing_of(game).shows_stays:
        return 0.0
    if panel.sample.scheme == "events":
        return _of_events(likelihood.completed(params, choices), params, seen_columns)
    return _of_snapshots(likelihood, params, natures_columns) if natures_columns else 0.0


def _of_events(seen: SeenLikelihood, params: Array, seen_columns: Sequence[str]) -> float:
    """Return the log likelihood of the jumps that are plainly nature's.

    Such a jump changes no hidden column, and no player could have made the same change. The log likelihood is the sum
    of the log rates of those that occurred, less the number that were expected.
    """
    primitives = seen.game.primitives
    table = seen.game.table
    jumps = primitives.jumps
    sum_by_edge = primitives.edges.sum_of_jumps
    has_only_jumps = sum_by_edge.sum(axis=1) == primitives.edges.n_movers
    is_natures = has_only_jumps @ sum_by_edge > 0
    for name in set(table.names) - set(seen_columns):
        is_natures &= table.codes[name][jumps.origin] == table.codes[name][jumps.target]

    rates = primitives.jump_rates(params)
    # The data do not tell apart the jumps along one edge, so each counts with the rate of its whole edge.
    edge_rates = (sum_by_edge @ rates) @ sum_by_edge
    log_rates = np.log(edge_rates, where=is_natures, out=np.zeros(len(rates)))
    n_occurred = seen.move_counts.jumps @ seen.counts
    n_expected = (seen.exposure[jumps.origin] * is_natures) @ rates
    return float(n_occurred @ log_rates - n_expected)


def _of_snapshots(likelihood: Likelihood, params: Array, names: list[str]) -> float:
    """Return the log likelihood of the columns that only nature moves, taken as a Markov chain of their own.

    A state of that chain is a *group* of the game's states. The columns form a chain only if every state of a group
    jumps to another group at the same rate.
    """
    game = likelihood.game
    panel = likelihood.panel
    primitives = game.primitives
    jumps = primitives.jumps
    group = state_groups(game.table, names)
    changes_group = group[jumps.origin] != group[jumps.target]
    origin = jumps.origin[changes_group]
    target = jumps.target[changes_group]
    graph = Graph(group.max() + 1, group[origin], group[target], game.table.n_blocks)

    edge = graph.find(group[origin], group[target])
    by_edge_and_state = pd.Series(primitives.jump_rates(params)[changes_group]).groupby([edge, origin]).sum()
    rates = by_edge_and_state.groupby(level=0).agg(["min", "max", "size"])
    group_sizes = np.bincount(group[: primitives.seats.n_inner])
    if np.any(rates["max"] > rates["min"] * (1 + 1e-9)) or np.any(rates["size"] != group_sizes[graph.origin]):
        raise DataError(
            f"The rates of {listing(names)} depend on other columns, so between snapshots nature's terms cannot be "
            "told from the players'. Use llf."
        )
    pairs, cell = timing_of(game).pairs_on(graph, group[panel.origin], group[panel.target], panel.gap, panel.times)
    return float(np.bincount(cell, panel.weight) @ pairs.log_probabilities(rates["max"].to_numpy()))
