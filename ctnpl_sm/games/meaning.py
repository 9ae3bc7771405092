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
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.compiling.formulas import KNOWN, LEVELS, term_of


def _common_seats(old: BaseGame, new: BaseGame) -> tuple[Array, Array]:
    """Pair the seats that both games have, with the columns that only one has at their first level."""
    local, back = new.table.match_local(old.table), old.table.match_local(new.table)
    there = np.where(
        np.tile(back[local] == np.arange(len(local)), new.table.n_blocks), new.table.locate_in(old.table), -1
    )
    seats, player = new.primitives.seats, pd.Index(old.players).get_indexer(new.players)
    shared = np.flatnonzero((there[seats.state] >= 0) & (player[seats.player] >= 0))
    found = old.primitives.seats.find(there[seats.state[shared]], player[seats.player[shared]])
    return found[found >= 0], shared[found >= 0]


def _footprint(game: BaseGame, name: str, actions: list[str], seats: Array) -> Array:
    """Give what a parameter multiplies at some seats: the flow, the rates, and each action's lump sum (NaN if none).

    For a known term it gives the sum of all such.
    """
    p = game.primitives
    number = game.param_names.index(name) if name in game.param_names else p.n_params
    base = p.default_params
    unit = base + (np.arange(p.n_params) == number)
    lumps, rest = np.full((p.n_seats, len(game.action_names)), np.nan), 0.0 if name.startswith(KNOWN) else 1.0
    lumps[p.move_seat, p.move_action] = p.lump_payoffs(unit) - rest * p.lump_payoffs(base)
    jumps = np.bincount(p.jumps.origin, p.jumps.rate.param == number, p.n_states)[p.seats.state] > 0
    others = [p.flow_payoffs(unit) - rest * p.flow_payoffs(base), p.turns.param == number, jumps]
    rows = (
        p.seats.find(p.jumps.origin[:, None], np.arange(p.n_players)),
        np.arange(p.n_seats),
        p.move_seat[p.events.move],
        p.move_seat,
    )
    column = number - p.n_params + len(p.rate_params.starts)
    for seat, terms in zip(
        rows, (p.jumps.rate.terms, p.turns.terms, p.events.chance.terms, p.index_scale), strict=True
    ):
        by_row = np.zeros(len(seat)) if terms is None or column < 0 else terms[:, column]
        by_seat = np.zeros(p.n_seats + 1)  # a term has one value at a seat, wherever it applies
        by_seat[seat[by_row != 0].T] = by_row[by_row != 0]
        others.append(by_seat[:-1])
    return np.column_stack([*others, lumps[:, [game.action_names.index(action) for action in actions]]])[seats]


def _has_other_rows(old: BaseGame, new: BaseGame) -> bool:
    return old.players != new.players or not old.table.frame().equals(new.table.frame())


def _absorbs_change(old: BaseGame, new: BaseGame, code: str) -> bool:
    """Tell whether a term may use a covariate that has changed, which centring or scaling again would undo."""
    before, after = old.markets, new.markets
    if code == LEVELS or before is None or after is None:
        return False
    row = match_ids(after.index, before.index)
    shared = [name for name in after.columns if name in before.columns]
    changed = {
        name for name in shared if np.any(after[name].to_numpy()[row >= 0] != before[name].to_numpy()[row[row >= 0]])
    }
    words, known = set(re.findall(r"\w+", code)), {*shared, *new.table.names, "rivals", "log_rivals", "outlets"}
    return bool(changed and (any(re.search(rf"\b{re.escape(name)}\b", code) for name in changed) or not words & known))


def check_meanings(old: BaseGame, new: BaseGame, supplied: Collection[str] = ()) -> None:
    """Refuse to carry an estimate to a term that has changed; only warn if the user has `supplied` values near it."""
    if new.table.is_whole != old.table.is_whole:
        raise SpecificationError("game= must have the same approximate= as the game that was fitted.")
    if new is old or not (learned := new.about.learned or {}):
        return
    old_seats, new_seats = _common_seats(old, new)
    actions = [action for action in old.action_names if action in new.action_names]
    for term, how in learned.items():
        before, after = ({name for name in game.param_names if term_of(name) == term} for game in (old, new))
        if term.startswith(KNOWN):
            # On the same states, a known term differs only because the user has changed it.
            before = after = {term} if _has_other_rows(old, new) and old.about.learned else set()
        if not before or (old.about.learned is not None and old.about.learned.get(term) != how):
            continue
        # With treatment coding, only a level that has become the reference, or ceased to be, does harm.
        suspects = {name for name in before ^ after if "[T." in name} if how == LEVELS else before | after
        for name in sorted(suspects):
            was, now = _footprint(old, name, actions, old_seats), _footprint(new, name, actions, new_seats)
            if (
                len(was)
                and not _absorbs_change(old, new, how)
                and not np.any(np.abs(was - now) > 1e-9 * np.nanmax(np.abs(was)))
            ):
                continue
            message = (
                f"The term {term.removeprefix(KNOWN)!r} takes its centre, scale or reference level from the game's "
                "own states, players and markets, so in the new game it means something else than was estimated. "
                "Fit a form that does not: a plain variable or a written-out number, as in 'I(size - 2)', or "
                "'0 + C(...)'."
            )
            if not (before | after | {f"{term.partition('.')[0]}.Intercept"}) & set(supplied):
                raise SpecificationError(message)
            warn(f"{message} The values in params= are taken to allow for that.", InferenceWarning)
            break
