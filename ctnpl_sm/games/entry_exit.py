"""Entry and exit games, as a thin builder on `Game`."""

import math
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Level
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.game import Game, checked_list, checked_names
from ctnpl_sm.games.spec import Action, Jump, MoveRate, NatureRate, Payoff, PlayerFunction, Restricted
from ctnpl_sm.games.states import check_size, state_space


@dataclass(frozen=True)
class Ladder:
    """A market variable that nature moves one level at a time.

    Parameters
    ----------
    name : str
        Its column in the panel.
    levels : sequence
        Its values, from the bottom to the top.
    up, down : float, callable or Rate, optional
        The rates of a step up and a step down. With neither, it is a fixed trait of the market.
    """

    name: str
    levels: Sequence[Level]
    up: NatureRate | None = None
    down: NatureRate | None = None

    def __post_init__(self) -> None:
        if isinstance(self.levels, str) or not isinstance(self.levels, Sized) or not len(self.levels):
            raise SpecificationError(f"Ladder {self.name!r} needs a list of levels, not {self.levels!r}.")

    def jumps(self) -> list[Jump]:
        """List the ladder's steps, for the `nature` of a `Game`."""
        levels = list(self.levels)
        moves = [(self.up, levels[:-1], levels[1:]), (self.down, levels[1:], levels[:-1])]
        return [self._jump(rate, dict(zip(a, b, strict=True))) for rate, a, b in moves if rate is not None]

    def _jump(self, rate: NatureRate, step: dict[Level, Level]) -> Jump:
        return Jump(lambda s: {self.name: s[self.name].map(step)}, rate)


def entry_exit_game(
    firms: Sequence[str],
    exogenous: Sequence[Ladder] = (),
    profit: Payoff = None,
    entry: Payoff = None,
    exit: Payoff = None,
    move_rate: MoveRate = 1.0,
    discount_rate: float | Mapping[str, float] = 0.05,
    errors: str = "logit",
    features: PlayerFunction | None = None,
) -> Game:
    """Build a game in which each firm enters and leaves a market.

    Payoffs can use `rivals`, the number of other active firms, and `log_rivals` = ln(1 + rivals).

    Parameters
    ----------
    firms : list of str
        The panel's 0/1 columns, which also name the players.
    exogenous : list of Ladder, optional
    profit : str or mapping
        The flow payoff while active; an inactive firm gets nothing. A formula's parameters are
        named ``profit.<column>``.
    entry, exit : str or mapping, optional
        The lump sums received on entry and on exit, so ``entry="1"`` estimates minus the entry cost
        and ``entry={"EC": "-1"}`` the cost itself.
    move_rate, discount_rate, errors, features
        As for `Game`.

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
    firms = checked_names(firms, "firms")
    ladders = checked_list(exogenous, Ladder, "exogenous")
    checked_names([*(ladder.name for ladder in ladders), *firms], "The ladders' and firms' names")
    check_size(2 ** len(firms) * math.prod(len(ladder.levels) for ladder in ladders), len(firms))

    def all_features(s: pd.DataFrame, player: str) -> dict[str, Array]:
        rivals = s[firms].to_numpy().sum(axis=1) - s[player].to_numpy()
        built_in = {"rivals": rivals, "log_rivals": np.log1p(rivals)}
        added = {} if features is None else dict(features(s, player))
        if taken := set(added) & set(built_in):
            raise SpecificationError(f"{listing(taken)} is built in; rename yours")
        return built_in | added

    return Game(
        states=state_space(**{ladder.name: ladder.levels for ladder in ladders}, **dict.fromkeys(firms, (0, 1))),
        players=firms,
        flow=Restricted(profit, lambda s, player: s[player] == 1, "profit"),
        actions=[
            Action("entry", lambda s, player: {player: s[player] + 1}, entry),
            Action("exit", lambda s, player: {player: s[player] - 1}, exit),
        ],
        nature=[jump for ladder in ladders for jump in ladder.jumps()],
        move_rate=move_rate,
        discount_rate=discount_rate,
        errors=errors,
        features=all_features,
    )
