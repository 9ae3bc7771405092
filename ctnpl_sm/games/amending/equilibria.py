"""Let like markets play different equilibria of one game.

The game's states are copied once for each equilibrium, and a column that enters no payoff says which copy a market is
in. Nothing leads from one copy to another, so each has its own beliefs, while all share the parameters. To an
estimator, that column is a hidden type.
"""

import dataclasses
from functools import partial

import numpy as np
import pandas as pd

from ctnpl_sm.exceptions import SpecificationError, check_count
from ctnpl_sm.games.arrays.compiled import EQUILIBRIUM, Compiled
from ctnpl_sm.games.arrays.selecting import take_blocks
from ctnpl_sm.games.base import AnyGame
from ctnpl_sm.games.states.table import check_size
from ctnpl_sm.games.states.tasks import Task

MAX_EQUILIBRIA = 10


def with_equilibria(game: AnyGame, n_equilibria: int) -> AnyGame:
    """Return a game with a copy of its states for each of some equilibria."""
    check_count("equilibria", n_equilibria)
    if n_equilibria in (1, game.about.n_equilibria):
        return game
    if n_equilibria > MAX_EQUILIBRIA:
        raise ValueError(f"equilibria is {n_equilibria}, and the limit is {MAX_EQUILIBRIA}. Start with 2.")
    game.table.require(Task.SEVERAL_EQUILIBRIA)
    if EQUILIBRIUM in (*game.table.names, *game.table.covariates):
        raise SpecificationError(
            f"equilibria= adds the column {EQUILIBRIUM!r} to the state, and the game has one already. Rename yours; "
            "or if it is a fit's game, pass the game as you built it."
        )
    return game.amended(partial(_copied, n_copies=int(n_equilibria)))


def _copied(game: Compiled, n_copies: int) -> Compiled:
    """Put some copies of each block side by side, as one larger block."""
    table, p = game.table, game.primitives
    check_size(n_copies * table.n_local, p.n_players, table.n_blocks)
    copy, state = np.divmod(np.arange(n_copies * table.n_local), table.n_local)
    columns = pd.DataFrame(table.given_columns).iloc[state]
    primitives = take_blocks(p, np.arange(p.n_blocks).repeat(n_copies))
    return game._replace(
        table=table.with_columns({EQUILIBRIUM: copy + 1, **dict(columns.items())}),
        primitives=dataclasses.replace(primitives, n_blocks=p.n_blocks),
        about=dataclasses.replace(game.about, n_equilibria=n_copies),
    )
