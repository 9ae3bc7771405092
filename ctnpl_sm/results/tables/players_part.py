"""The part of a log likelihood that is about the players."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.equilibrium.timing import timing_of
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.likelihoods.base import Likelihood, SeenLikelihood
from ctnpl_sm.likelihoods.seen.transitions import distinct_transitions
from ctnpl_sm.markov.graph import Graph
from ctnpl_sm.panels.measurements import state_groups


def natures_part(likelihood: Likelihood, params: Array, choices: ChoiceProbabilities) -> float:
    """Give the terms of the log likelihood that are about nature's own moves."""
    game, panel = likelihood.game, likelihood.panel
    names = [x for x in game.table.names if x not in (*game.player_columns, *game.fixed_columns, *likelihood.hidden)]
    if (unseen := panel.unseen) is not None:
        shown = [unseen.names.index(name) for name in names if name in unseen.names]
        if len(shown) < len(names) or unseen.patterns[:, shown].min(initial=0) < 0 or not unseen.is_dated[shown].all():
            raise DataError("Nature's terms cannot be told from the players' where its columns have blanks. Use llf.")
    if timing_of(game).shows_stays:
        return 0.0
    if panel.sample.scheme == "events":
        return _of_events(likelihood.completed(params, choices), params, likelihood.hidden)
    return _of_snapshots(likelihood, params, names) if names else 0.0


def _of_events(seen: SeenLikelihood, params: Array, hidden: Sequence[str]) -> float:
    """Add up the jumps that no player could have made, less the number expected."""
    p, table = seen.game.primitives, seen.game.table
    is_own = (p.jumps_by_edge.sum(axis=1) == p.n_movers) @ p.jumps_by_edge > 0
    for name in hidden:
        is_own &= table.codes[name][p.jump_origin] == table.codes[name][p.jump_target]
    rates = p.jump_rates(params)
    logs = np.log((p.jumps_by_edge @ rates) @ p.jumps_by_edge, where=is_own, out=np.zeros(len(rates)))
    return float((seen.move_counts.jumps @ seen.counts) @ logs - (seen.exposure[p.jump_origin] * is_own) @ rates)


def _of_snapshots(likelihood: Likelihood, params: Array, names: list[str]) -> float:
    """Give the likelihood of the columns that only nature moves, as a chain of their own."""
    game, panel, p = likelihood.game, likelihood.panel, likelihood.game.primitives
    group = state_groups(game.table, names)
    is_move = group[p.jump_origin] != group[p.jump_target]
    origin, target = p.jump_origin[is_move], p.jump_target[is_move]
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
    pairs, cell = distinct_transitions(
        graph, game.table.timeline, group[panel.origin], group[panel.target], panel.gap, panel.times
    )
    return float(np.bincount(cell, panel.weight) @ pairs.log_probabilities(rates["max"].to_numpy()))
