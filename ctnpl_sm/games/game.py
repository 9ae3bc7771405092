"""The general continuous-time game."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import pandas as pd

from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.base import About, BaseGame
from ctnpl_sm.games.compiler import Compiler
from ctnpl_sm.games.spec import Action, Jump, MoveRate, Payoff, PlayerFunction, Restricted
from ctnpl_sm.games.states import StateTable, check_size

Item = TypeVar("Item")


def checked_list(items: object, kind: type[Item], argument: str) -> list[Item]:
    """Insist on a list of one kind of thing."""
    listed = list(items) if isinstance(items, Iterable) and not isinstance(items, str) else None
    if listed is None or not all(isinstance(item, kind) for item in listed):
        raise SpecificationError(f"{argument} must be a list of {kind.__name__}, not {items!r}.")
    return listed


def checked_names(names: object, argument: str) -> list[str]:
    """Insist on one or more distinct strings."""
    listed = [str(name) for name in checked_list(names, str, argument)]
    if not listed or len(set(listed)) < len(listed):
        raise SpecificationError(f"{argument} must be one or more distinct names, not [{listing(listed)}].")
    return listed


class Game(BaseGame):
    """A dynamic discrete game, or single-agent model, in continuous time.

    Each player's turn comes at Poisson times. It then takes one action or stays, after seeing
    private shocks. The game is compiled to arrays when built: it is immutable, and it pickles even
    if it was written with lambdas.

    Parameters
    ----------
    states : DataFrame
        One row for each state; see `state_space`.
    players : list of str
    flow : str or mapping, optional
        The payoff per unit of time: a patsy formula, whose parameters are named ``flow.<column>``,
        or a mapping from parameter names to expressions. Both see the state's columns, `player`,
        `np` and the features. A name used in several mappings is one parameter.
    actions : list of Action
    nature : list of Jump, optional
    move_rate : float, callable, Rate or mapping by player, default 1.0
        The rate at which a player's turn comes. A callable gets ``(states, player)``.
    discount_rate : float or mapping by player, default 0.05
    errors : {"logit", "probit"}
        The shocks' distribution. Probit allows one action a state, and makes the difference between
        the two shocks standard normal.
    features : callable, optional
        ``features(states, player)`` returns a mapping of further variables for the payoffs.
    markets : DataFrame, optional
        Fixed covariates, indexed by market id. Payoffs, features, rates and `when` see its columns
        beside the state's, and each market has an equilibrium of its own.

    Attributes
    ----------
    states : DataFrame
    n_states : int
    players, action_names, param_names : list of str

    Examples
    --------
    >>> import ctnpl_sm as ct
    >>> bus = ct.Game(
    ...     states=ct.state_space(mileage=range(90)),
    ...     players=["manager"],
    ...     flow={"beta": "mileage / 90"},
    ...     actions=[ct.Action("replace", lambda s, player: {"mileage": 0}, payoff={"mu": "1"})],
    ...     nature=[ct.Jump(lambda s: {"mileage": s.mileage + 1}, ct.Rate("gamma", start=0.5))],
    ... )
    >>> bus.param_names
    ['beta', 'mu', 'gamma']
    """

    def __init__(
        self,
        states: pd.DataFrame,
        players: Sequence[str],
        flow: Payoff | Restricted = None,
        actions: Sequence[Action] = (),
        nature: Sequence[Jump] = (),
        move_rate: MoveRate = 1.0,
        discount_rate: float | Mapping[str, float] = 0.05,
        errors: str = "logit",
        features: PlayerFunction | None = None,
        markets: pd.DataFrame | None = None,
    ) -> None:
        players = checked_names(players, "players")
        actions = checked_list(actions, Action, "actions")
        action_names = checked_names([action.name for action in actions], "The actions' names")
        nature = checked_list(nature, Jump, "nature")
        if errors not in ("logit", "probit"):
            raise SpecificationError(f"errors must be 'logit' or 'probit', not {errors!r}.")
        table = StateTable.from_frame(states, markets)
        check_size(table.n_local, len(players), table.n_blocks)
        if taken := {"player", "np"} & set(table.names):
            raise SpecificationError(f"Payoffs give {listing(taken)} a meaning; rename that state column.")
        compiler = Compiler(table, players, features)
        primitives = compiler.compile(flow, actions, nature, move_rate, discount_rate, errors)
        self.assemble(
            table,
            primitives,
            players,
            action_names,
            [*compiler.payoff_names, *compiler.rate_starts],
            About(compiler.learned),
        )
        self.remember(
            partial(Game, self.states, players, flow, actions, nature, move_rate, discount_rate, errors, features)
        )
