"""The general continuous-time game."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import pandas as pd

from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.base import About, BaseGame
from ctnpl_sm.games.compiler import Compiler, Rules
from ctnpl_sm.games.spec import Action, DiscountRate, Jump, MoveRate, Payoff, PlayerFunction, Restricted
from ctnpl_sm.games.states import StateTable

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
        `np` and the features. A name used in several mappings is one parameter. A number in a name's
        place is a known coefficient, as is ``offset(...)`` in a formula.
    actions : list of Action
    nature : list of Jump, optional
    move_rate : float, callable, Rate or mapping by player, default 1.0
        The rate at which a player's turn comes. A callable gets ``(states, player)``.
    discount_rate : float, Rate or mapping by player, default 0.05
    errors : {"logit", "probit"}
        The shocks' distribution. Probit allows one action a state, and makes the difference between
        the two shocks standard normal.
    features : callable, optional
        ``features(states, player)`` returns a mapping of further variables for the payoffs.
    markets : DataFrame, optional
        Fixed covariates, indexed by market id. Payoffs, features, rates and `when` see its columns
        beside the state's, and each market has an equilibrium of its own.
    absent : callable, optional
        ``absent(states, player)`` marks where the player's place is vacant. A firm that gets there has left for
        good, with a value of 0, and the turns there belong to entrants who are gone if they stay out.
    parameters : mapping, optional
        Further parameters with their starts, for use inside a mapping's expressions, as in ``"pop ** alpha"``.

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
        discount_rate: DiscountRate = 0.05,
        errors: str = "logit",
        features: PlayerFunction | None = None,
        markets: pd.DataFrame | None = None,
        absent: PlayerFunction | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        players = checked_names(players, "players")
        actions, nature = checked_list(actions, Action, "actions"), checked_list(nature, Jump, "nature")
        compiler = Compiler(StateTable.from_frame(states, markets), players, features, absent)
        self._compile(compiler, Rules(flow, actions, nature, move_rate, discount_rate, errors, parameters), {})
        arguments = (self.states, players, flow, actions, nature, move_rate, discount_rate, errors, features)
        self.remember(partial(Game, *arguments, absent=absent, parameters=parameters))

    def _compile(self, compiler: Compiler, rules: Rules, kinds: dict[str, str]) -> None:
        actions = checked_names([action.name for action in rules.actions], "The actions' names")
        primitives = compiler.compile(rules)
        names, about = [*compiler.payoff_names, *compiler.rate_starts], About(compiler.learned, kinds=kinds)
        self.assemble(compiler.table, primitives, compiler.players, actions, names, about)
