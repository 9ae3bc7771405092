"""The formulas for a choice between one action and staying, under each kind of shock.

The *index* x is the action's advantage over staying, in units of the shock's scale. The player acts with probability
P(x). The *surplus* G(x) is the expected payoff of the better option, shock included, when staying pays 0 before its
shock. Its derivative is G'(x) = P(x). Of the surplus, x P(x) comes from the action's advantage, and the remaining
G(x) − x P(x) is the expected shock of the option that is chosen.

Below, φ and Φ are the density and the distribution function of the standard normal.
"""

from typing import Protocol

import numpy as np
from scipy import special

from ctnpl_sm._typing import Array

# The lowest logarithm that a probability may have. It keeps every probability positive, and so safe to divide by.
LOG_FLOOR = -600.0
SMALLEST = np.exp(LOG_FLOOR)


class BinaryChoice(Protocol):
    """The formulas of one kind of shock.

    All the arguments and results are arrays of one shape. `index` holds x, `acting` holds P(x) and `staying` holds
    1 − P(x). Some methods take the probabilities as well as the index, so that they need not compute them again.
    """

    def probabilities(self, index: Array) -> tuple[Array, Array]:
        """Return the probabilities of acting and of staying, each to full precision."""

    def density(self, index: Array, acting: Array, staying: Array) -> Array:
        """Return P'(x), the derivative of the probability of acting."""

    def expected_shock(self, index: Array, acting: Array, staying: Array) -> Array:
        """Return G(x) − x P(x), the expected shock of the option that is chosen."""

    def index(self, acting: Array, staying: Array) -> Array:
        """Return the index x at which acting and staying have the given probabilities."""


class Logit:
    """Type I extreme value shocks, under which P(x) = 1 / (1 + exp(−x)).

    The methods reuse their temporary arrays, since the largest games spend their time here.
    """

    def probabilities(self, index: Array) -> tuple[Array, Array]:
        """Return the probabilities of acting and of staying."""
        log_odds = np.clip(index, LOG_FLOOR, -LOG_FLOOR)
        odds = np.exp(log_odds, out=log_odds)
        total = odds + 1.0
        acting = np.divide(odds, total, out=odds)
        staying = np.reciprocal(total, out=total)
        return acting, staying

    def density(self, index: Array, acting: Array, staying: Array) -> Array:
        """Return P'(x), which is P (1 − P)."""
        return acting * staying

    def expected_shock(self, index: Array, acting: Array, staying: Array) -> Array:
        """Return the expected shock of the chosen option, −log(1 − P) − x P, which is the entropy of the choice."""
        minus_entropy = np.clip(index, LOG_FLOOR, -LOG_FLOOR)
        minus_entropy *= acting
        minus_entropy += np.log(staying)
        return np.negative(minus_entropy, out=minus_entropy)

    def index(self, acting: Array, staying: Array) -> Array:
        """Return the index x, which is the log odds of acting."""
        return np.log(acting) - np.log(staying)


class Probit:
    """Shocks whose difference is standard normal, under which P(x) = Φ(x)."""

    def probabilities(self, index: Array) -> tuple[Array, Array]:
        """Return the probabilities of acting and of staying."""
        acting = np.maximum(special.ndtr(index), SMALLEST)
        staying = np.maximum(special.ndtr(-index), SMALLEST)
        return acting, staying

    def density(self, index: Array, acting: Array, staying: Array) -> Array:
        """Return P'(x), which is φ(x)."""
        return np.exp(np.maximum(-0.5 * index**2, LOG_FLOOR)) / np.sqrt(2 * np.pi)

    def expected_shock(self, index: Array, acting: Array, staying: Array) -> Array:
        """Return the expected shock of the chosen option, which for the normal equals the density φ(x)."""
        return self.density(index, acting, staying)

    def index(self, acting: Array, staying: Array) -> Array:
        """Return the index x. It is found from the smaller of the two probabilities, which is the more precise."""
        return np.where(acting < staying, 1, -1) * special.ndtri(np.minimum(acting, staying))


class Exponential:
    """An exponential gain of mean 1 that comes with the action, under which P(x) = min(exp(x), 1).

    The player is certain to act if x ≥ 0, since the action then pays even without the gain.
    """

    def probabilities(self, index: Array) -> tuple[Array, Array]:
        """Return the probabilities of acting and of staying."""
        log_acting = np.clip(index, LOG_FLOOR, 0.0)
        acting = np.exp(log_acting)
        staying = np.maximum(-np.expm1(log_acting), SMALLEST)
        return acting, staying

    def density(self, index: Array, acting: Array, staying: Array) -> Array:
        """Return P'(x), which is P for x ≤ 0. For x > 0 it is 0, and `SMALLEST` is returned in its place."""
        return np.where(index > 0, SMALLEST, acting)

    def expected_shock(self, index: Array, acting: Array, staying: Array) -> Array:
        """Return the expected shock of the chosen option, which is P times the mean gain of a player who acts.

        For x < 0 the player acts if the gain exceeds −x. The exponential has no memory, so such a gain has the mean
        1 − x. For x ≥ 0 the player always acts, and the mean is 1.
        """
        return acting * (1 - np.clip(index, LOG_FLOOR, 0.0))

    def index(self, acting: Array, staying: Array) -> Array:
        """Return the index x, which is log P."""
        return np.log(acting / (acting + staying))


KINDS: dict[str, BinaryChoice] = {"logit": Logit(), "probit": Probit(), "exponential": Exponential()}
