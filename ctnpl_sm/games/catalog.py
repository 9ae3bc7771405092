"""The games of Blevins and Kim's paper, with its parameter names and signs."""

import pandas as pd

from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.entry_exit import Ladder, entry_exit_game
from ctnpl_sm.games.game import Game

__all__ = ["five_firm", "two_firm"]

_EXPERIMENTS = {1: (0, 1), 2: (1, 1), 3: (2, 1), 4: (1, 0), 5: (1, 2), 6: (1, 4)}  # (RN, EC)
_SPECIFICATIONS = {1: (1.2, -2.4, -0.2, 0.1), 2: (1.98, -3.0, -0.6, 0.1)}  # (M, C, EC, SV)


def five_firm(experiment: int = 2) -> tuple[Game, pd.Series]:
    """Build the five-firm entry game of the paper's Monte Carlo experiments.

    An active firm earns ``FC_i + RS * size - RN * ln(1 + rivals)``, and entry costs EC. Size moves
    up, and down, at rate 0.2.

    Parameters
    ----------
    experiment : {1, 2, 3, 4, 5, 6}

    Returns
    -------
    game : Game
        On the columns size and firm1 to firm5.
    params : Series
        FC1 to FC5, RS, RN and EC.
    """
    if experiment not in _EXPERIMENTS:
        raise SpecificationError(f"The paper's experiments are 1 to 6, not {experiment!r}.")
    game = entry_exit_game(
        firms=[f"firm{i}" for i in range(1, 6)],
        exogenous=[Ladder("size", range(1, 6), up=0.2, down=0.2)],
        profit={f"FC{i}": f"player == 'firm{i}'" for i in range(1, 6)} | {"RS": "size", "RN": "-log_rivals"},
        entry={"EC": "-1"},
    )
    return game, pd.Series([-1.9, -1.8, -1.7, -1.6, -1.5, 1.0, *_EXPERIMENTS[experiment]], game.param_names)


def two_firm(specification: int = 1) -> tuple[Game, pd.Series]:
    """Build the two-firm game of the paper's appendix on multiplicity, with probit shocks.

    A monopolist earns M and a duopolist M + C; entry pays EC and exit SV. M, EC and SV cannot all be
    estimated: fix one.

    Parameters
    ----------
    specification : {1, 2}
        The first has one equilibrium and the second three. The second's values are those that yield
        the paper's printed equilibria, which the vector printed beside them does not.

    Returns
    -------
    game : Game
        On the columns firm1 and firm2.
    params : Series
        M, C, EC and SV.
    """
    if specification not in _SPECIFICATIONS:
        raise SpecificationError(f"The paper's specifications are 1 and 2, not {specification!r}.")
    game = entry_exit_game(
        ["firm1", "firm2"], profit={"M": "1", "C": "rivals"}, entry={"EC": "1"}, exit={"SV": "1"}, errors="probit"
    )
    return game, pd.Series(_SPECIFICATIONS[specification], game.param_names)
