"""The distribution of shocks that a user gives to a game."""

import numbers

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.parameters import Rate
from ctnpl_sm.games.shocks.binary import KINDS


class Shock:
    """The distribution of the shocks to a player's options, for `errors=`.

    For any other distribution, write a subclass that defines both `probabilities` and `surplus`.

    Parameters
    ----------
    kind : {"logit", "probit", "exponential"}
        Logit shocks are type I extreme value. The other two allow one action at a turn. Under probit, the difference
        between the action's shock and staying's is standard normal. Under exponential, the action brings a random
        gain of mean 1, as a scrap value often does. A subclass may pass any name.
    scale : float or Rate, default 1
        What the shocks are multiplied by. A `Rate` is estimated, and may differ ``by=`` the state or the player. That
        needs something else to fix the payoffs' unit, such as another action's scale.
    mean : float, default 0
        An amount that is added to every option's shock. A player receives it at each turn whatever it does, so it acts
        as a flow payoff. Many published logit models have ``mean=np.euler_gamma``.

    Examples
    --------
    >>> Shock("logit", mean=0.5772)
    Shock('logit', scale=1.0, mean=0.5772)
    """

    # A subclass that does not call __init__ has these.
    kind: str = ""
    scale: float | Rate = 1.0
    mean: float = 0.0

    def __init__(self, kind: str = "", scale: float | Rate = 1.0, mean: float = 0.0) -> None:
        if not isinstance(kind, str) or (type(self) is Shock and kind not in KINDS):
            raise SpecificationError(f"errors must be one of {listing(KINDS)}, or a Shock of that kind, not {kind!r}.")
        if not isinstance(mean, numbers.Real) or not np.isfinite(float(mean)):
            raise SpecificationError(f"A Shock's mean must be a finite number, not {mean!r}.")
        self.kind, self.scale, self.mean = kind, _checked_scale(scale), float(mean)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.kind!r}, scale={self.scale!r}, mean={self.mean!r})"

    def probabilities(self, advantage: pd.DataFrame) -> ArrayLike:
        """Give the probability of each action at some turns. Staying takes the rest.

        Parameters
        ----------
        advantage : DataFrame
            A row for each turn and a column for each action, by name. It holds the action's advantage over staying,
            before the shocks and in units of `scale`. An action that is not available has minus infinity.

        Returns
        -------
        array or DataFrame
            Of the same shape. The entries of actions that are not available are ignored.
        """
        values = advantage.to_numpy()
        if self._known_kind("probabilities") == "logit":
            return special.softmax(_with_staying(values), axis=1)[:, :-1]
        return KINDS[self.kind].probabilities(values)[0]

    def surplus(self, advantage: pd.DataFrame) -> ArrayLike:
        """Give the expected payoff of the best option at some turns, shock included, when staying pays 0.

        Its derivative in each action's advantage must be that action's probability.

        Parameters
        ----------
        advantage : DataFrame
            As for `probabilities`.

        Returns
        -------
        array or Series
            A value for each row, in units of `scale` and without `mean`.
        """
        values = advantage.to_numpy()
        if self._known_kind("surplus") == "logit":
            return special.logsumexp(_with_staying(values), axis=1)
        index, formulas = values.max(axis=1), KINDS[self.kind]
        acting, staying = formulas.probabilities(index)
        return index * acting + formulas.expected_shock(index, acting, staying)

    def _known_kind(self, method: str) -> str:
        if self.kind not in KINDS:
            raise SpecificationError(f"{type(self).__name__} is a new kind of Shock, so it must define {method}.")
        return self.kind


def _with_staying(advantage: Array) -> Array:
    return np.column_stack([advantage, np.zeros(len(advantage))])


def _checked_scale(scale: object) -> float | Rate:
    if isinstance(scale, Rate):
        if scale.terms is not None:
            raise SpecificationError(f"The scale {scale.name!r} of a Shock takes no terms=. Use by= to let it differ.")
        return scale
    if not isinstance(scale, numbers.Real) or not 0 < float(scale) < np.inf:
        raise SpecificationError(f"A Shock's scale must be a positive number or a Rate, not {scale!r}.")
    return float(scale)
