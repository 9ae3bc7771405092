"""Published games, with their parameter names and signs: those of Blevins and Kim's paper, and a quality ladder."""

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.builders.anonymous import AnonymousGame
from ctnpl_sm.builders.entry_games import entry_exit_game
from ctnpl_sm.builders.game import Game
from ctnpl_sm.exceptions import SpecificationError, check_positive
from ctnpl_sm.games import OUT, Action, FirmJump, Kind, Ladder, Rate, Shock

__all__ = ["five_firm", "quality_ladder", "two_firm"]

# The number of states whose prices are solved at once is about this, so that the arrays stay in the CPU's cache.
_STATES_PER_CHUNK = 1000

# The largest error, in units of price, that is left in any firm's first-order condition for its markup.
_MARKUP_TOLERANCE = 1e-13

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


def _logit_profits(firms: Array) -> Array:
    """Return one firm's profit per consumer at the Nash prices, by quality and state.

    `firms` holds the number of firms by quality and state. A firm's *appeal* is exp(quality − price), and that of the
    outside good is 1. Its *odds* are its appeal over that of all the other goods, which is share / (1 − share). The
    first-order condition for its price is markup = 1 + odds, so its profit, markup × share, equals its odds.

    Newton's method solves these conditions. The firms interact only through their total appeal, so the Jacobian is a
    diagonal matrix plus one of rank 1, and the Sherman-Morrison formula gives the step.
    """
    surplus = np.arange(1.0, 8.0)[:, None] - 5  # quality less marginal cost
    markup = np.ones(firms.shape)
    is_held = firms > 0
    while True:
        appeal = np.exp(surplus - markup)
        appeal_of_level = firms * appeal
        appeal_of_others = 1 + appeal_of_level.sum(axis=0) - appeal * is_held
        odds = appeal / appeal_of_others
        residual = markup - 1 - odds
        if np.abs(residual).max() < _MARKUP_TOLERANCE:
            return odds
        diagonal = 1 + odds + odds * odds * is_held
        step_alone = residual / diagonal  # the step if the total appeal stayed as it is
        response = odds / (appeal_of_others * diagonal)  # the further step for each unit that the total appeal rises
        rise_in_total = (appeal_of_level * step_alone).sum(axis=0) / (1 - (appeal_of_level * response).sum(axis=0))
        markup -= step_alone + response * rise_in_total


def quality_ladder(
    n_firms: int = 4, market_size: float = 0.6, approximate: bool = False
) -> tuple[AnonymousGame, pd.Series]:
    """Build the quality ladder of Blevins's ctgames-qe, a continuous-time Ericson-Pakes model.

    A firm of quality w = 1, ..., 7 earns its Nash profit under logit demand, at marginal cost 5, less `fc`. At its
    turns it may pay `kappa` to rise a level, or leave for good. An entrant pays `eta` to start at 4. Turns come at
    `lam_low` up to quality 4 and for the entrant, and at `lam_high` above. At rate `gamma` all firms slip a level.
    The shocks have the mean γ = 0.5772, as published, which firms receive at each turn until they leave.

    Parameters
    ----------
    n_firms : int, default 4
        The largest number of firms in the market.
    market_size : float, default 0.6
        The mass of consumers, which multiplies the profit per consumer.
    approximate : bool, default False
        As for `Game`. A game with more than about 14 firms needs it.

    Returns
    -------
    game : AnonymousGame
        On the columns q1 to q7, with actions "invest", "exit" and "entry".
    params : Series
        kappa, eta, fc, lam_low, lam_high and gamma.
    """
    check_positive("market_size", market_size)
    levels = [f"q{w}" for w in range(1, 8)]
    cache: dict[str, Array] = {}  # One price equilibrium serves every player, so the last one is kept.

    def features(s: pd.DataFrame, player: str) -> dict[str, Array]:
        firms = s[levels].to_numpy()
        if not np.array_equal(cache.get("firms", ()), firms):
            n_chunks = 1 + len(firms) // _STATES_PER_CHUNK
            chunks = np.array_split(firms.T.astype(float, order="C"), n_chunks, axis=1)
            cache.update(firms=firms, profits=market_size * np.hstack([_logit_profits(chunk) for chunk in chunks]))
        if player not in levels:  # the entrant
            return {"profit": np.zeros(len(s))}
        return {"profit": cache["profits"][levels.index(player)]}

    # The terms that are 0 only put kappa and eta first among the parameters.
    flow: dict[str | float, str] = {"kappa": "0", "eta": "0", "fc": "-1", 1: "profit"}
    low, high = Rate("lam_low", 1.0), Rate("lam_high", 1.0)
    move_rate = dict.fromkeys(levels[:4], low) | dict.fromkeys(levels[4:], high) | {"entrant": low}
    one_level_up = dict(zip(levels, [*levels[1:], "q7"], strict=True))  # The top level stays where it is.
    one_level_down = dict(zip(levels[1:], levels[:-1], strict=True))
    game = AnonymousGame(
        states=None,
        kinds=[Kind("firm", levels, n_firms, reentry=False)],
        flow=flow,
        actions=[
            Action("invest", one_level_up, {"kappa": "-1"}),
            Action("exit", dict.fromkeys(levels, OUT)),
            Action("entry", {"entrant": "q4"}, {"eta": "-1"}),
        ],
        nature=[FirmJump(one_level_down, Rate("gamma", 1.0), together=True)],
        move_rate=move_rate,
        errors=Shock("logit", mean=np.euler_gamma),
        features=features,
        approximate=approximate,
    )
    return game, pd.Series([0.8, 4.0, 0.9, 1.0, 1.2, 0.4], game.param_names)
