"""Fitted and observed hazards, by the level of one variable."""

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.likelihoods.protocol import SeenLikelihood
from ctnpl_sm.markov.long_run import time_on_the_way
from ctnpl_sm.results.results import Results


def _equilibrium_weights(equilibrium: BaseEquilibrium) -> Array:
    p = equilibrium.game.primitives
    weight = equilibrium.steady_state[p.move_origin]
    lasts = (np.bincount(p.move_action, weight) > 0)[p.move_action]
    return weight if lasts.all() else np.where(lasts, weight, time_on_the_way(equilibrium.generator)[p.move_origin])


def hazard_table(source: Results | BaseEquilibrium, level: Array) -> pd.DataFrame:
    """Give the fitted rate by action, player and level; and, where there are data, the observed one and its count."""
    equilibrium = source.equilibrium if isinstance(source, Results) else source
    p, columns = equilibrium.game.primitives, dict[str, Array]()

    def tally(of: SeenLikelihood) -> tuple[Array, Array]:
        return of.move_counts.moves @ of.counts, of.exposure[p.move_origin] * p.move_firms

    if not isinstance(source, Results):
        weight = _equilibrium_weights(equilibrium) * p.move_firms
    elif source.model.endog is None:
        weight = equilibrium.game.table.collapse(source.estimate.state_shares)[p.move_origin] * p.move_firms
    else:
        seen = source.model.likelihood.completed(source.estimate.params, equilibrium.response.beliefs)
        columns["moves"], weight = tally(seen)
        if seen.panel.sample.scheme == "snapshots":
            copies = int(np.clip(400_000 // len(seen.panel.gap), 1, 200))
            drawn = source.model.likelihood.simulated(
                equilibrium, source.estimate.params, np.random.default_rng(0), copies
            )
            columns["shown"], time = tally(drawn.completed(source.estimate.params, equilibrium.response.beliefs))
            columns["made"] = time * equilibrium.move_hazards
    moves = pd.DataFrame(columns | {"fitted": weight * equilibrium.move_hazards, "weight": weight})
    sums = moves.groupby([p.move_action, p.move_player, level[p.move_origin]]).sum().query("weight > 0")
    # Snapshots miss round trips. The share that they show, in samples drawn from the fit, corrects for that.
    missed = ((sums["made"] + 5) / (sums["shown"] + 5)) if "shown" in sums else 1.0
    return sums.assign(fitted=sums["fitted"] / sums["weight"], per_move=missed / sums["weight"])
