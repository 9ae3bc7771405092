"""Check that estimates mean the same in another game.

A term such as ``center(size)`` or ``C(player)`` takes its mean, or its reference level, from the table on which it
is evaluated. In a game with other states or players it keeps its name and changes its meaning.
"""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ctnpl_sm._reading import match_ids
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import InferenceWarning, SpecificationError, warn
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.compiling.formulas import KNOWN, LEVELS, term_of

# A term counts as changed if it differs by more than this share of its largest value. Less may be rounding error.
_RELATIVE_TOLERANCE = 1e-9


def _common_seats(old: BaseGame, new: BaseGame) -> tuple[Array, Array]:
    """Return the seats that both games have: their numbers in the old game, and then their numbers in the new one.

    A state column that only one of the games has is held at its first level.
    """
    new_to_old = new.table.match_local(old.table)
    old_to_new = old.table.match_local(new.table)
    is_matched_both_ways = old_to_new[new_to_old] == np.arange(len(new_to_old))
    old_state = np.where(np.tile(is_matched_both_ways, new.table.n_blocks), new.table.locate_in(old.table), -1)
    old_player = pd.Index(old.players).get_indexer(new.players)

    seats = new.primitives.seats
    new_seats = np.flatnonzero((old_state[seats.state] >= 0) & (old_player[seats.player] >= 0))
    old_seats = old.primitives.seats.find(old_state[seats.state[new_seats]], old_player[seats.player[new_seats]])
    is_shared = old_seats >= 0
    return old_seats[is_shared], new_seats[is_shared]


def _footprint(game: BaseGame, name: str, actions: list[str], seats: Array) -> Array:
    """Return what the parameter `name` multiplies, with a row for each of some seats.

    The columns are for the flow payoff, for the rates and their terms, and for the lump sum of each of the `actions`.
    A lump sum is NaN where its action is not available. If `name` is that of a known term, the result describes the sum
    of all the known terms.
    """
    p = game.primitives
    # A name that is no parameter gets the number after the last, which is where the rates keep their known terms.
    number = game.param_names.index(name) if name in game.param_names else p.n_params

    # A parameter's term is the change in the payoffs when it rises by 1. The known terms are the payoffs themselves.
    base = p.default_params
    raised = base + (np.arange(p.n_params) == number)
    base_weight = 0.0 if name.startswith(KNOWN) else 1.0
    lumps = np.full((p.n_seats, len(game.action_names)), np.nan)
    lumps[p.move_seat, p.move_action] = p.lump_payoffs(raised) - base_weight * p.lump_payoffs(base)
    flow = p.flow_payoffs(raised) - base_weight * p.flow_payoffs(base)

    is_move_rate = p.turns.param == number
    is_jump_rate = np.bincount(p.jumps.origin, p.jumps.rate.param == number, p.n_states)[p.seats.state] > 0
    action_numbers = [game.action_names.index(action) for action in actions]
    columns = [flow, is_move_rate, is_jump_rate, *_rate_terms_by_seat(p, number), lumps[:, action_numbers]]
    return np.column_stack(columns)[seats]


def _rate_terms_by_seat(p: Primitives, number: int) -> list[Array]:
    """Return, by seat, what parameter `number` multiplies in nature's rates, move rates, chances and scales."""
    column = number - p.n_params + len(p.rate_params.starts)  # It is negative for a parameter of the payoffs.
    # Each matrix of terms comes with the seat of each of its rows. A jump's row belongs to every seat in its state.
    terms_and_seats = [
        (p.jumps.rate.terms, p.seats.find(p.jumps.origin[:, None], np.arange(p.n_players))),
        (p.turns.terms, np.arange(p.n_seats)),
        (p.events.chance.terms, p.move_seat[p.events.move]),
        (p.index_scale, p.move_seat),
    ]
    columns = []
    for terms, seat in terms_and_seats:
        by_row = np.zeros(len(seat)) if terms is None or column < 0 else terms[:, column]
        applies = by_row != 0
        # A term has one value at a seat, wherever it applies. The spare last entry takes the writes to seat -1.
        by_seat = np.zeros(p.n_seats + 1)
        by_seat[seat[applies].T] = by_row[applies]
        columns.append(by_seat[:-1])
    return columns


def _has_other_rows(old: BaseGame, new: BaseGame) -> bool:
    """Tell whether two games differ in their players, their states or their covariates."""
    return old.players != new.players or not old.table.frame().equals(new.table.frame())


def _absorbs_change(old: BaseGame, new: BaseGame, code: str) -> bool:
    """Tell whether the term with the text `code` may use a covariate that has changed in some market.

    Centring or scaling such a term again could undo the change, so that the term's values would look the same.
    """
    before, after = old.markets, new.markets
    if code == LEVELS or before is None or after is None:
        return False
    old_row = match_ids(after.index, before.index)
    is_in_both = old_row >= 0
    shared = [name for name in after.columns if name in before.columns]
    changed = {
        name
        for name in shared
        if np.any(after[name].to_numpy()[is_in_both] != before[name].to_numpy()[old_row[is_in_both]])
    }
    if not changed:
        return False
    if any(re.search(rf"\b{re.escape(name)}\b", code) for name in changed):
        return True
    # A term that names no familiar variable uses a feature, which may be computed from any covariate.
    words = set(re.findall(r"\w+", code))
    familiar = {*shared, *new.table.names, "rivals", "log_rivals", "outlets"}
    return not words & familiar


def _looks_unchanged(old: BaseGame, new: BaseGame, code: str, was: Array, now: Array) -> bool:
    """Tell whether a parameter of the term with the text `code` means the same, given its footprint in each game."""
    if not len(was) or _absorbs_change(old, new, code):
        return False
    return not np.any(np.abs(was - now) > _RELATIVE_TOLERANCE * np.nanmax(np.abs(was)))


def _report_change(term: str, params: set[str], supplied: Collection[str]) -> None:
    """Refuse a term whose meaning has changed. Only warn if one of its `params`, or its intercept, is `supplied`."""
    message = (
        f"The term {term.removeprefix(KNOWN)!r} takes its centre, scale or reference level from the game's "
        "own states, players and markets, so in the new game it means something else than was estimated. "
        "Fit a form that does not: a plain variable or a written-out number, as in 'I(size - 2)', or "
        "'0 + C(...)'."
    )
    intercept = f"{term.partition('.')[0]}.Intercept"
    if not (params | {intercept}) & set(supplied):
        raise SpecificationError(message)
    warn(f"{message} The values in params= are taken to allow for that.", InferenceWarning)


def check_meanings(old: BaseGame, new: BaseGame, supplied: Collection[str] = ()) -> None:
    """Refuse to carry the estimates of the `old` game to a `new` game in which some term means something else.

    `supplied` names the parameters for which the user has given new values. If they include a parameter of the changed
    term, or the intercept of its formula, the user is taken to know of the change and gets only a warning.
    """
    if new.table.is_whole != old.table.is_whole:
        raise SpecificationError("game= must have the same approximate= as the game that was fitted.")
    if new.table.has_network != old.table.has_network:
        raise SpecificationError("game= must have a network= if the fitted game has one, and otherwise none.")
    if new is old or not new.about.learned:
        return
    old_seats, new_seats = _common_seats(old, new)
    actions = [action for action in old.action_names if action in new.action_names]
    for term, code in new.about.learned.items():
        old_params = {name for name in old.param_names if term_of(name) == term}
        new_params = {name for name in new.param_names if term_of(name) == term}
        if term.startswith(KNOWN):
            # On the same states, a known term differs only because the user has changed it.
            old_params = new_params = {term} if _has_other_rows(old, new) and old.about.learned else set()
        is_rewritten = old.about.learned is not None and old.about.learned.get(term) != code
        if not old_params or is_rewritten:
            continue
        if code == LEVELS:
            # With treatment coding, only a level that has become the reference, or ceased to be, does harm.
            suspects = {name for name in old_params ^ new_params if "[T." in name}
        else:
            suspects = old_params | new_params
        for name in sorted(suspects):
            was = _footprint(old, name, actions, old_seats)
            now = _footprint(new, name, actions, new_seats)
            if not _looks_unchanged(old, new, code, was, now):
                _report_change(term, old_params | new_params, supplied)
                break
