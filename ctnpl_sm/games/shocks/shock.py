"""The `Shock`, with which a user states the distribution of a game's private shocks or defines a new one."""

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
    """The distribution of the shocks to a player's options, to be passed to a game as `errors=`.

    Three kinds are built in. For any other distribution, write a subclass that defines both `probabilities` and
    `surplus`.

    Parameters
    ----------
    kind : {"logit", "probit", "exponential"}
        Logit shocks are type I extreme value. Under probit, the difference between the action's shock and the shock to
        staying is standard normal. Under exponential, the action brings a random gain of mean 1, as a scrap value often
        does. Probit and exponential shocks allow only one action at a turn. A subclass may pass any name.
    scale : float or Rate, default 1
        The number by which the shocks are multiplied. If it is a `Rate`, it is estimated, and its ``by=`` lets it
        differ by state or by player. To estimate a scale, something else must fix the unit of the payoffs, such as
        another action's scale.
    mean : float, default 0
        An amount that is added to every option's shock. A player receives it at each turn whatever it does, so it acts
        as a flow payoff. Many published logit models have ``mean=np.euler_gamma``.

    Examples
    --------
    >>> Shock("logit", mean=0.5772)
    Shock('logit', scale=1.0, mean=0.5772)
    """

    # These defaults serve a subclass that does not call __init__.
    kind: str = ""
    scale: float | Rate = 1.0
    mean: float = 0.0

    def __init__(self, kind: str = "", scale: float | Rate = 1.0, mean: float = 0.0) -> None:
        is_subclass = type(self) is not Shock
        if not isinstance(kind, str) or (not is_subclass and kind not in KINDS):
            raise SpecificationError(f"errors must be one of {listing(KINDS)}, or a Shock of that kind, not {kind!r}.")
        if not isinstance(mean, numbers.Real) or not np.isfinite(float(mean)):
            raise SpecificationError(f"A Shock's mean must be a finite number, not {mean!r}.")
        self.kind = kind
        self.scale = _checked_scale(scale)
        self.mean = float(mean)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.kind!r}, scale={self.scale!r}, mean={self.mean!r})"

    def probabilities(self, advantage: pd.DataFrame) -> ArrayLike:
        """Return the probability of each action at some turns. The player stays with the remaining probability.

        Parameters
        ----------
        advantage : DataFrame
            A row for each turn, and a column for each action under the action's name. Each entry is the action's
            advantage over staying, before the shocks and in units of `scale`. It is minus infinity for an action that
            is not available.

        Returns
        -------
        array or DataFrame
            The probabilities, in the same shape as `advantage`. The entries of actions that are not available are
            ignored.
        """
        values = advantage.to_numpy()
        self._require_built_in_kind("probabilities")
        if self.kind == "logit":
            return special.softmax(_with_staying(values), axis=1)[:, :-1]
        acting, _ = KINDS[self.kind].probabilities(values)
        return acting

    def surplus(self, advantage: pd.DataFrame) -> ArrayLike:
        """Return the expected payoff of the best option at some turns, shock included, when staying pays 0.

        The derivative of the surplus in each action's advantage must be that action's probability.

        Parameters
        ----------
        advantage : DataFrame
            Each action's advantage over staying at each turn, in the form that `probabilities` takes.

        Returns
        -------
        array or Series
            The surplus of each turn, in units of `scale` and without `mean`.
        """
        values = advantage.to_numpy()
        self._require_built_in_kind("surplus")
        if self.kind == "logit":
            return special.logsumexp(_with_staying(values), axis=1)
        formulas = KINDS[self.kind]
        index = values.max(axis=1)  # the advantage of the one action that is available
        acting, staying = formulas.probabilities(index)
        return index * acting + formulas.expected_shock(index, acting, staying)

    def _require_built_in_kind(self, method: str) -> None:
        """Refuse to supply `method` for a subclass whose kind has no formulas in the package."""
        if self.kind not in KINDS:
            raise SpecificationError(f"{type(self).__name__} is a new kind of Shock, so it must define {method}.")


def _with_staying(advantage: Array) -> Array:
    """Return a table of advantages with a last column for staying, whose advantage is 0."""
    return np.column_stack([advantage, np.zeros(len(advantage))])


def _checked_scale(scale: object) -> float | Rate:
    """Return a shock's scale, which must be a positive number or a `Rate` that has no terms."""
    if isinstance(scale, Rate):
        if scale.terms is not None:
            raise SpecificationError(f"The scale {scale.name!r} of a Shock takes no terms=. Use by= to let it differ.")
        return scale
    if not isinstance(scale, numbers.Real) or not 0 < float(scale) < np.inf:
        raise SpecificationError(f"A Shock's scale must be a positive number or a Rate, not {scale!r}.")
    return float(scale)
