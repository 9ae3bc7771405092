"""Games whose state counts the firms at each level."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ctnpl_sm.builders.compiling import build
from ctnpl_sm.builders.game import Game
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games import (
    OUT,
    Action,
    BaseGame,
    Calendars,
    Compiled,
    Deadline,
    DiscountRate,
    DiscreteTimeGame,
    Effort,
    Errors,
    FirmJump,
    Jump,
    Kind,
    MoveRate,
    Outcome,
    Payoff,
    PlayerFunction,
    Restricted,
    Specification,
    States,
    StateTable,
    checked_actions,
    checked_list,
    checked_names,
    entrant_names,
)


class AnonymousGame(Game):
    """A game among firms that differ only by kind and level, whose state counts the firms at each level.

    A firm's level is its `player` in payoffs, features, rates and tables. Firms outside the market are the player
    "entrant", or "<kind>_entrant" if there are several kinds. Probabilities, hazards and values are one firm's.

    Parameters
    ----------
    states : DataFrame, mapping or None
        The market's own variables, as from `state_space`. The kinds' counts are added to them.
    kinds : list of Kind
    flow : str or mapping, optional
        As for `Game`. Only firms in the market earn it.
    actions : list of Action and Effort
        Each one's `to` says which level a firm goes to; "out" leaves the market.
    nature : list of Jump and FirmJump, optional
        A `Jump` changes the market's own variables, and a `FirmJump` the firms' levels.
    move_rate, discount_rate, errors, features, markets, parameters, calendar, deadline, approximate, basis, time_unit
        As for `Game`.
    outcomes : list of Outcome, optional
        As for `Game`.

    Examples
    --------
    >>> import ctnpl_sm as ct
    >>> game = ct.AnonymousGame(
    ...     states=None,
    ...     kinds=[ct.Kind("shop", ["small", "large"], max_firms=10, reentry=False)],
    ...     flow="C(player) + I(small + 2 * large)",
    ...     actions=[
    ...         ct.Action("entry", {"entrant": "small"}, payoff="1"),
    ...         ct.Action("grow", {"small": "large"}, payoff="1"),
    ...         ct.Action("exit", {"small": "out", "large": "out"}),
    ...     ],
    ...     nature=[ct.FirmJump({"large": "small"}, rate=0.1)],
    ... )
    >>> game.n_states, game.players
    (66, ['small', 'large', 'entrant'])
    """

    def __init__(
        self,
        states: States | None,
        kinds: Sequence[Kind],
        flow: Payoff | Restricted = None,
        actions: Sequence[Action | Effort] = (),
        nature: Sequence[Jump | FirmJump] = (),
        move_rate: MoveRate | None = None,
        discount_rate: DiscountRate | None = None,
        errors: Errors = "logit",
        features: PlayerFunction | None = None,
        markets: pd.DataFrame | None = None,
        parameters: Mapping[str, float] | None = None,
        calendar: Calendars = None,
        deadline: Deadline | None = None,
        approximate: bool = False,
        basis: Payoff = None,
        time_unit: str | None = None,
        outcomes: Sequence[Outcome] = (),
    ) -> None:
        kinds = checked_list(kinds, Kind, "kinds")
        actions = checked_actions(actions)
        checked_names([kind.name for kind in kinds], "The kinds' names")
        levels = [level for kind in kinds for level in checked_names(kind.levels, f"The levels of {kind.name!r}")]
        players: list[str] = []
        for kind, entrant in zip(kinds, entrant_names(kinds), strict=True):
            players.extend([*kind.levels, entrant])
        market_columns: Sequence[str] = []
        if states is not None:
            market_columns = list(states) if isinstance(states, Mapping) else StateTable.from_frame(states).names
        checked_names([*market_columns, *players, OUT], f"The state's columns, the levels, the entrants and {OUT!r}")
        if not isinstance(nature, Sequence) or not all(isinstance(jump, Jump | FirmJump) for jump in nature):
            raise SpecificationError(f"nature must be a list of Jump and FirmJump, not {nature!r}.")
        if not isinstance(flow, Restricted):  # Only the firms that are in the market earn the flow payoff.
            flow = Restricted(flow, lambda s, player: player in levels, "flow")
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
            kinds=kinds,
            outcomes=outcomes,
            deadline=deadline,
            time_unit=time_unit,
        )
        compiled, recipe = build(specification, states, markets, calendar, approximate=approximate, basis=basis)
        BaseGame.__init__(self, compiled, recipe)


def game_of(compiled: Compiled) -> BaseGame:
    """Wrap a game from a file in the class with which it was built."""
    if compiled.transitions is not None:
        return DiscreteTimeGame.of(compiled)
    if compiled.about.is_anonymous:
        return AnonymousGame.of(compiled)
    return Game.of(compiled)
