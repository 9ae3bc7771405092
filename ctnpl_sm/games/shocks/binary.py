"""The choice between one action and staying, under each kind of shock.

Let x be the action's advantage over staying, in units of the shock's scale. The player acts with probability P(x), and
the turn is worth G(x) more than staying would be, where G' = P. Of that surplus, G(x) − x P(x) is due to the shock.
"""

from typing import Protocol

import numpy as np
from scipy import special

from ctnpl_sm._typing import Array

LOG_FLOOR = -600.0  # keeps every probability positive, so that it can be divided by
SMALLEST = np.exp(LOG_FLOOR)


class BinaryChoice(Protocol):
    """The formulas of one kind of shock. Some take the probabilities too, which spares computing them again."""

    def probabilities(self, index: Array) -> tuple[Array, Array]:
        """Give the probabilities of acting and of staying, each to full precision."""

    def density(self, index: Array, acting: Array, staying: Array) -> Array:
        """Give P'(x)."""

    def expected_shock(self, index: Array, acting: Array, staying: Array) -> Array:
        """Give G(x) − x P(x), the mean shock of the option that is chosen."""

    def index(self, acting: Array, staying: Array) -> Array:
        """Find the x that gives some probabilities."""


class Logit:
    """P(x) = 1 / (1 + exp(−x)). It works in place, since the largest games spend their time here."""

    def probabilities(self, index: Array) -> tuple[Array, Array]:
        """Give the probabilities of acting and of staying."""
        odds = np.clip(index, LOG_FLOOR, -LOG_FLOOR)
        total = np.exp(odds, out=odds) + 1.0
        acting = np.divide(odds, total, out=odds)
        return acting, np.reciprocal(total, out=total)

    def density(self, index: Array, acting: Array, staying: Array) -> Array:
        """Give P (1 − P)."""
        return acting * staying

    def expected_shock(self, index: Array, acting: Array, staying: Array) -> Array:
        """Give −log(1 − P) − x P, which is the entropy of the choice."""
        out = np.clip(index, LOG_FLOOR, -LOG_FLOOR)
        out *= acting
        out += np.log(staying)
        return np.negative(out, out=out)

    def index(self, acting: Array, staying: Array) -> Array:
        """Give the log odds."""
        return np.log(acting) - np.log(staying)


class Probit:
    """P(x) = Φ(x)."""

    def probabilities(self, index: Array) -> tuple[Array, Array]:
        """Give the probabilities of acting and of staying."""
        return np.maximum(special.ndtr(index), SMALLEST), np.maximum(special.ndtr(-index), SMALLEST)

    def density(self, index: Array, acting: Array, staying: Array) -> Array:
        """Give φ(x)."""
        return np.exp(np.maximum(-0.5 * index**2, LOG_FLOOR)) / np.sqrt(2 * np.pi)

    def expected_shock(self, index: Array, acting: Array, staying: Array) -> Array:
        """Give φ(x) again."""
        return self.density(index, acting, staying)

    def index(self, acting: Array, staying: Array) -> Array:
        """Invert the smaller of the two probabilities, which is the more precise."""
        return np.where(acting < staying, 1, -1) * special.ndtri(np.minimum(acting, staying))


class Exponential:
    """P(x) = min(exp(x), 1): the action brings a random gain of mean 1, and is certain once it pays without that."""

    def probabilities(self, index: Array) -> tuple[Array, Array]:
        """Give the probabilities of acting and of staying."""
        loss = np.clip(index, LOG_FLOOR, 0.0)
        return np.exp(loss), np.maximum(-np.expm1(loss), SMALLEST)

    def density(self, index: Array, acting: Array, staying: Array) -> Array:
        """Give P where the action is uncertain, and next to nothing elsewhere."""
        return np.where(index > 0, SMALLEST, acting)

    def expected_shock(self, index: Array, acting: Array, staying: Array) -> Array:
        """Give P times the mean of a gain that is large enough, which by the lack of memory is 1 − x."""
        return acting * (1 - np.clip(index, LOG_FLOOR, 0.0))

    def index(self, acting: Array, staying: Array) -> Array:
        """Give log P."""
        return np.log(acting / (acting + staying))


KINDS: dict[str, BinaryChoice] = {"logit": Logit(), "probit": Probit(), "exponential": Exponential()}
