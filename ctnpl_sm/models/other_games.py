"""Read the game that a prediction, a counterfactual or `load` is given, as the fitted game was read."""

import pandas as pd

from ctnpl_sm._reading import Clock, match_ids
from ctnpl_sm.estimation import Fit
from ctnpl_sm.exceptions import InferenceWarning, SpecificationError, listing, warn
from ctnpl_sm.games import BaseGame, with_equilibria


def other_game(fit: Fit, game: BaseGame | None, markets: pd.DataFrame | None) -> BaseGame | None:
    """Return the game that a call names or builds on other markets, with what it leaves unsaid taken from a fit."""
    if game is not None and markets is not None:
        raise ValueError("Give markets= or game=, not both: build the new game on the new markets.")
    if markets is not None:
        game = fit.game.with_markets(markets)
    if not isinstance(game, BaseGame):
        return game
    if fit.game.about.n_equilibria > 1:
        _refuse_new_markets(fit.game, game)
    return as_fitted(game, fit.game, fit.sample.clock)


def as_fitted(game: BaseGame, fitted: BaseGame, clock: Clock) -> BaseGame:
    """Return a game with the conventions of a fitted one, and with as many equilibria."""
    return with_equilibria(game.under(fitted.conventions(clock)), fitted.about.n_equilibria)


def _refuse_new_markets(fitted: BaseGame, game: BaseGame) -> None:
    """Refuse markets that a fit of several equilibria has not seen, since none of theirs can be told from another."""
    before, after = fitted.table.markets, game.table.markets
    if before is None or after is None or before.is_anonymous:
        return
    added = after.labels[match_ids(after.labels, before.labels) < 0]
    if len(added):
        raise SpecificationError(
            f"With equilibria=, each market follows its fitted equilibria, and the fit has no market "
            f"{listing(added, 4)}. Add such markets to markets= before you fit, even if they have no data."
        )


def warn_of_new_markets(old: BaseGame, new: BaseGame) -> None:
    """Warn that markets which a counterfactual adds are in none of its usual tables."""
    before, after = old.table.markets, new.table.markets
    if before is not None and after is not None and len(added := after.labels[len(before.labels) :]):
        warn(
            f"The fitted game has no market {listing(added, 4)}. New markets count only in paths from initial= "
            "rows that name them; to change the sample's, index markets= by their ids.",
            InferenceWarning,
        )
