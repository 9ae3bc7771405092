"""The general continuous-time game."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ctnpl_sm.builders.compiling import build
from ctnpl_sm.games import (
    Action,
    BaseGame,
    Calendars,
    Deadline,
    DiscountRate,
    Effort,
    Errors,
    Jump,
    MoveRate,
    Outcome,
    Owners,
    Payoff,
    PlayerFunction,
    Restricted,
    Specification,
    States,
    checked_actions,
    checked_list,
    checked_names,
    with_owners,
)


class Game(BaseGame):
    """A dynamic discrete game, or single-agent model, in continuous time.

    Each player's turn comes at Poisson times. It then takes one action or stays, after seeing
    private shocks. The game is compiled to arrays when built: it is immutable, and it pickles even
    if it was written with lambdas.

    Parameters
    ----------
    states : DataFrame or mapping
        A table with one row for each state, as from `state_space`, or a mapping from each column to its levels.
    players : list of str
    flow : str or mapping, optional
        The payoff per unit of time: a patsy formula, whose parameters are named ``flow.<column>``,
        or a mapping from parameter names to expressions. Both see the state's columns, `player`,
        `np` and the features. A name used in several mappings is one parameter. A number in a name's
        place is a known coefficient, as is ``offset(...)`` in a formula.
    actions : list of Action and Effort
    nature : list of Jump, optional
    move_rate : float, callable, Rate or mapping by player, optional
        The rate at which a player's turn comes. A callable gets ``(states, player)``. The default is one turn a year,
        whatever the unit of time.
    discount_rate : float, Rate or mapping by player, optional
        The default is 5% a year, whatever the unit of time.
    errors : {"logit", "probit", "exponential"}, Shock or mapping
        The shocks' distribution. A name stands for that kind of `Shock`, with a scale of 1 and a mean of 0. With a
        mapping from actions to shocks, each action has turns of its own, at which the player takes it or stays.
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
    calendar : Calendar or list of Calendar, optional
        Variables that change on given dates. Payoffs, features, rates and `when` see them too.
    deadline : Deadline, optional
        When the game ends, and what firms then get.
    approximate : bool, default False
        If True, the states are never listed, and the values are approximated by basis functions. Results say how much
        the approximation may matter.
    basis : str or mapping, optional
        Further terms for that basis, written as a payoff is.
    time_unit : str, optional
        The unit of the rates and the flow payoffs. A model supplies its own, so give this only to solve or simulate
        a game in another unit than the year.
    owners : mapping or DataFrame, optional
        The owner of each firm that shares one, as in ``{"b": "bc", "c": "bc"}``. Each firm keeps its own turns and
        shocks, and chooses so as to raise the total value of its owner's firms. For partial stakes, give a table of
        the weight that the firm in each row puts on the value of the firm in each column.
    outcomes : list of Outcome, optional
        What the panel measures besides the state, such as sales. They count in the likelihood, and payoffs can use
        their means.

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
        states: States,
        players: Sequence[str],
        flow: Payoff | Restricted = None,
        actions: Sequence[Action | Effort] = (),
        nature: Sequence[Jump] = (),
        move_rate: MoveRate | None = None,
        discount_rate: DiscountRate | None = None,
        errors: Errors = "logit",
        features: PlayerFunction | None = None,
        markets: pd.DataFrame | None = None,
        absent: PlayerFunction | None = None,
        parameters: Mapping[str, float] | None = None,
        calendar: Calendars = None,
        deadline: Deadline | None = None,
        approximate: bool = False,
        basis: Payoff = None,
        time_unit: str | None = None,
        owners: Owners | None = None,
        outcomes: Sequence[Outcome] = (),
    ) -> None:
        players = checked_names(players, "players")
        actions = checked_actions(actions)
        nature = checked_list(nature, Jump, "nature")
        specification = Specification(
            players=players,
            flow=flow,
            actions=actions,
            nature=nature,
            move_rate=move_rate,
            discount_rate=discount_rate,
            errors=errors,
            features=features,
            parameters=parameters,
            absent=absent,
            outcomes=outcomes,
            deadline=deadline,
            time_unit=time_unit,
        )
        compiled, recipe = build(specification, states, markets, calendar, approximate=approximate, basis=basis)
        owned = with_owners(BaseGame.of(compiled, recipe), owners)
        super().__init__(owned.compiled, owned.recipe)
