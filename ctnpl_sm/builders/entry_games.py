"""Entry and exit games, as thin builders on `Game` and `AnonymousGame`."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.builders.anonymous import AnonymousGame
from ctnpl_sm.builders.compiling import build
from ctnpl_sm.builders.firms import Firms, with_rivals
from ctnpl_sm.builders.game import Game
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games import (
    OUT,
    Action,
    Calendars,
    Deadline,
    DiscountRate,
    Errors,
    Kind,
    Ladder,
    MoveRate,
    Outcome,
    Owners,
    Payoff,
    PlayerFunction,
    Restricted,
    Specification,
    Statewise,
    check_entrants,
    check_size,
    checked_list,
    checked_names,
    entrant_names,
    with_owners,
)
from ctnpl_sm.networks import Network, NetworkRecipe


def entry_exit_game(
    firms: Sequence[str],
    exogenous: Sequence[Ladder] = (),
    profit: Payoff = None,
    entry: Payoff = None,
    exit: Payoff = None,
    move_rate: MoveRate | None = None,
    discount_rate: DiscountRate | None = None,
    errors: Errors = "logit",
    features: PlayerFunction | None = None,
    markets: pd.DataFrame | None = None,
    max_outlets: int | Mapping[str, int] = 1,
    reversible: bool = True,
    reentry: bool = True,
    parameters: Mapping[str, float] | None = None,
    calendar: Calendars = None,
    deadline: Deadline | None = None,
    approximate: bool = False,
    basis: Payoff = None,
    entrants: int = 1,
    time_unit: str | None = None,
    fringe: Mapping[str, int] | None = None,
    owners: Owners | None = None,
    network: Network | None = None,
    outcomes: Sequence[Outcome] = (),
) -> Game:
    """Build a game in which each firm enters and leaves a market.

    Payoffs can use `outlets`, the firm's own count; `rivals`, the others' total; and `log_rivals` = ln(1 + rivals).

    Parameters
    ----------
    firms : list of str
        The panel's columns of outlets (by default 0 or 1), which also name the players.
    exogenous : list of Ladder, optional
    profit : str or mapping
        The flow payoff while active; an inactive firm gets nothing. A formula's parameters are
        named ``profit.<column>``.
    entry, exit : str or mapping, optional
        The lump sums received on entry and on exit, so ``entry="1"`` estimates minus the entry cost
        and ``entry={"EC": "-1"}`` the cost itself.
    move_rate, discount_rate, errors, features, markets
        As for `Game`.
    max_outlets : int or mapping by firm, default 1
        The most outlets that a firm can have in a market. Entry opens one and exit closes one, and
        `profit` is earned while the firm has any.
    reversible : bool, default True
        False leaves out exit, for an industry in which nothing closes.
    reentry : bool, default True
        Whether a firm that is out waits, and values its chance to come back. With False it leaves for good,
        and its place goes to entrants who are gone if they pass up their turn.
    parameters, calendar, deadline, approximate, basis, time_unit, outcomes
        As for `Game`.
    entrants : int, default 1
        The number of potential entrants to each kind of the fringe and, with ``reentry=False``, to each vacant place.
    fringe : mapping, optional
        Kinds of anonymous firms with one outlet each, beside the named ones: for each, the panel's column of counts
        and the most firms, as in ``{"grocer": 4}``. Such a firm is gone once it closes, whatever `reentry` is. In
        payoffs, `player` is the kind's name, for its entrants too. Tables call those "<kind>_entrant".
    owners : mapping or DataFrame, optional
        As for `Game`.
    network : Network, optional
        Which markets are neighbours. Payoffs can then use `own_nearby`, the outlets that the firm, or its kind, has in
        the market's neighbours; `rivals_nearby`, all the others there; and "<column>_nearby" for any one column. A firm
        takes these to last, and ignores its own effect on them.

    Returns
    -------
    Game
        With actions "entry" and "exit".

    Examples
    --------
    >>> size = Ladder("size", [1, 2, 3], up=0.1, down=0.1)
    >>> entry_exit_game(["a", "b"], [size], profit="size + rivals", entry="1").param_names
    ['profit.Intercept', 'profit.size', 'profit.rivals', 'entry.Intercept']
    """
    rivalry = Firms.read(firms, max_outlets, fringe, entrants, features, has_neighbours=network is not None)
    ladders = checked_list(exogenous, Ladder, "exogenous")
    checked_names([*(ladder.name for ladder in ladders), *rivalry.players], "The ladders' and firms' names")
    _check_exit(exit, reversible)
    check_entrants(entrants, reentry and not rivalry.kinds)
    levels = {ladder.name: ladder.levels for ladder in ladders}
    levels |= {firm: range(cap + 1) for firm, cap in rivalry.caps.items()}
    if not approximate:
        check_size(math.prod(map(len, levels.values())), len(rivalry.players))
    elif rivalry.kinds or network is not None:
        raise SpecificationError("approximate=True takes no fringe= or network=. Lower the caps, and list the states.")

    actions = [Action("entry", Statewise(rivalry.after_entry), entry)]
    if reversible:
        actions.append(Action("exit", Statewise(rivalry.after_exit), exit))
    specification = Specification(
        players=rivalry.players,
        flow=Restricted(profit, Statewise(rivalry.is_active), "profit"),
        actions=actions,
        nature=[jump for ladder in ladders for jump in ladder.jumps()],
        move_rate=move_rate,
        discount_rate=discount_rate,
        errors=errors,
        features=Statewise(rivalry.features) if features is None else rivalry.features,
        parameters=parameters,
        absent=None if reentry else Statewise(rivalry.is_absent),
        kinds=rivalry.kinds,
        aliases=rivalry.aliases,
        outcomes=outcomes,
        capped=tuple(firm for firm, cap in rivalry.caps.items() if cap > 1),
        deadline=deadline,
        time_unit=time_unit,
        entrants=entrants,
    )
    extend = None if network is None else partial(NetworkRecipe.of, network=network, columns=rivalry.columns)
    compiled, recipe = build(specification, levels, markets, calendar, approximate, basis, extend)
    return with_owners(Game.of(compiled, recipe), owners)


def anonymous_entry_game(
    firms: Mapping[str, int],
    exogenous: Sequence[Ladder] = (),
    profit: Payoff = None,
    entry: Payoff = None,
    exit: Payoff = None,
    move_rate: MoveRate | None = None,
    discount_rate: DiscountRate | None = None,
    errors: Errors = "logit",
    features: PlayerFunction | None = None,
    markets: pd.DataFrame | None = None,
    reversible: bool = True,
    reentry: bool = True,
    parameters: Mapping[str, float] | None = None,
    calendar: Calendars = None,
    deadline: Deadline | None = None,
    approximate: bool = False,
    basis: Payoff = None,
    entrants: int = 1,
    time_unit: str | None = None,
    outcomes: Sequence[Outcome] = (),
) -> AnonymousGame:
    """Build a game of entry and exit whose data only count the active firms.

    Payoffs can use `rivals`, the other active firms of all kinds, and `log_rivals` = ln(1 + rivals).

    Parameters
    ----------
    firms : mapping
        For each kind of firm, the panel's column of counts and the largest number of firms, as in ``{"n": 30}``.
    exogenous, profit, entry, exit, move_rate, discount_rate, errors, features, markets, reversible, parameters
        As for `entry_exit_game`.
    calendar, deadline, approximate, basis, time_unit, outcomes
        As for `Game`.
    reentry : bool, default True
        With True, each of the firms that are out waits and has turns. With False, firms leave for good, and each
        kind with room has short-lived entrants.
    entrants : int, default 1
        With ``reentry=False``, the number of short-lived entrants of each kind.

    Returns
    -------
    AnonymousGame
        Its players are the columns, and "entrant" (or "<column>_entrant", if there are several kinds).

    Examples
    --------
    >>> size = Ladder("size", [1, 2, 3], up=0.1, down=0.1)
    >>> anonymous_entry_game({"n": 30}, [size], profit="size + log_rivals", entry="1").n_states
    93
    """
    if not isinstance(firms, Mapping):
        raise SpecificationError(
            f"firms must map each column of counts to its most firms, as in {{'n': 30}}, not {firms!r}."
        )
    names = checked_names(list(firms), "firms")
    ladders = checked_list(exogenous, Ladder, "exogenous")
    checked_names([*(ladder.name for ladder in ladders), *names], "The ladders' and firms' names")
    _check_exit(exit, reversible)
    kinds = [Kind(name, [name], firms[name], reentry, entrants) for name in names]
    actions = [Action("entry", dict(zip(entrant_names(kinds), names, strict=True)), entry)]
    if reversible:
        actions.append(Action("exit", dict.fromkeys(names, OUT), exit))

    def all_features(s: pd.DataFrame, player: str) -> dict[str, Array]:
        is_active = player in names  # An active firm is among those counted, and is not its own rival.
        rivals = np.maximum(s[names].to_numpy().sum(axis=1) - is_active, 0)
        return with_rivals(rivals, features, s, player)

    return AnonymousGame(
        states={ladder.name: ladder.levels for ladder in ladders} or None,
        kinds=kinds,
        flow=Restricted(profit, lambda s, player: player in names, "profit"),
        actions=actions,
        nature=[jump for ladder in ladders for jump in ladder.jumps()],
        move_rate=move_rate,
        discount_rate=discount_rate,
        errors=errors,
        features=all_features,
        markets=markets,
        parameters=parameters,
        calendar=calendar,
        deadline=deadline,
        time_unit=time_unit,
        approximate=approximate,
        basis=basis,
        outcomes=outcomes,
    )


def _check_exit(exit: Payoff, reversible: bool) -> None:
    if exit is not None and not reversible:
        raise SpecificationError("With reversible=False no firm exits, so exit= has no meaning; leave it out.")
