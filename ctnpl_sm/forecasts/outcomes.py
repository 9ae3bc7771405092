"""Statistics that use the means of measured outcomes, and so depend on the parameters."""

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games import BaseGame, Caller, OutcomeMean, PlayerFunction, Rows, checked_term, evaluate, names_in


def usual_outcome_statistics(game: BaseGame) -> dict[str, str]:
    """Return each outcome as a statistic: a market's own, or the total over its active firms."""
    outcomes = game.primitives.outcomes
    return {f"{outcome.name}, all firms" if outcome.is_per_firm else outcome.name: outcome.name for outcome in outcomes}


def outcomes_in(statistic: object, game: BaseGame) -> list[OutcomeMean]:
    """Return the outcomes whose mean or standard deviation a statistic uses."""
    names = names_in(statistic) if isinstance(statistic, str) else set()
    return [outcome for outcome in game.primitives.outcomes if names & {outcome.name, f"{outcome.name}_sd"}]


class OutcomeStatistic:
    """An expression that sees each outcome's mean under its name, and the error's deviation as "<name>_sd".

    If it uses a firm's outcome, it is evaluated for each active firm, as a profit is, and added up over the market.
    """

    def __init__(self, code: str, game: BaseGame, features: PlayerFunction | None, where: str) -> None:
        self._code = code
        self._where = where
        self._game = game
        self._outcomes = outcomes_in(code, game)
        count = max(self._outcomes, key=lambda outcome: outcome.is_per_firm).count
        self._seats = np.flatnonzero(count)
        self._count = count[self._seats]
        self._is_per_firm = any(outcome.is_per_firm for outcome in self._outcomes)
        if not self._is_per_firm and "player" in names_in(code):
            raise SpecificationError(f"In {where}, {code!r} uses only a market's outcomes, so it has no `player`.")
        self._features = {}
        if self._is_per_firm and features is not None:
            self._features = Caller(game.table).features(features, game.players)

    def at(self, params: Array) -> Array:
        """Return the statistic in each state."""
        game = self._game
        seats = game.primitives.seats
        variables = dict(self._features)
        for outcome in self._outcomes:
            variables[outcome.name] = seats.by_state(outcome.mean(params))
            variables[f"{outcome.name}_sd"] = seats.by_state(outcome.sd.intercepts(params))
        rows = Rows(game.table, seats.state[self._seats], seats.player[self._seats], game.compiled.roles, variables)
        values = checked_term(evaluate(self._code, rows, self._where), self._code, rows, self._where)
        return np.bincount(rows.state, self._count * values, game.table.n_states)
