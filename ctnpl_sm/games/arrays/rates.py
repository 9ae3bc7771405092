"""Rates and chances, which may be known numbers, parameters, or log-linear functions of parameters.

The vector θ holds the payoffs' coefficients, then their shape parameters, and last the *rate parameters*, which are
those of the rates, the chances and the scales. A matrix of *terms* has a column for each rate parameter, and one more
for what is known, whose coefficient is 1. Every `params` here is exactly a game's θ, with nothing after it.
"""

from dataclasses import dataclass

import numpy as np

from ctnpl_sm._typing import Array

# The most, in absolute value, that terms may add to the log of a rate. A trial far from the data must not overflow.
_LARGEST_LOG_FACTOR = 200


def sum_of_terms(terms: Array, params: Array) -> Array:
    """Return each row's terms, weighted by the rate parameters and added up."""
    n_rate_params = terms.shape[1] - 1
    return terms @ np.append(params[len(params) - n_rate_params :], 1.0)


def params_in_terms(terms: Array | None, n_params: int) -> Array:
    """Mark the parameters that multiply a term which is not zero everywhere."""
    is_used = np.zeros(n_params, bool)
    if terms is not None:
        is_used[n_params - terms.shape[1] + 1 :] = terms[:, :-1].any(axis=0)
    return is_used


def take_rows(values: Array, rows: Array) -> Array:
    """Return some rows of an array. A constant is stored as one number if it was so, or if the result is longer."""
    if values.ndim != 1 or not len(values):
        return values[rows]
    is_one_number = values.strides[0] == 0
    if is_one_number or (len(rows) > len(values) and values.min() == values.max()):
        return np.broadcast_to(values[0], len(rows))
    return values[rows]


@dataclass(frozen=True, eq=False)
class Rates:
    """A rate, or a chance, for each row of some table.

    Attributes
    ----------
    known : ndarray
        The value where it is known, and 0 where it is a parameter.
    param : ndarray
        The place in θ of the row's parameter, or -1 where the value is known.
    terms : ndarray or None
        What is added to the log of a rate, or to the log odds of a chance.
    """

    known: Array
    param: Array
    terms: Array | None = None

    @classmethod
    def given(cls, known: Array) -> "Rates":
        """Return rates that are all known."""
        return cls(known, np.full(len(known), -1))

    @property
    def has_parameters(self) -> bool:
        """Whether the rate of any row is a parameter."""
        return bool(self.param.max(initial=-1) >= 0)

    @property
    def are_constants(self) -> bool:
        """Whether `known` holds the rates themselves, with no parameter and no term."""
        return self.terms is None and not self.has_parameters

    def intercepts(self, params: Array) -> Array:
        """Return each rate as it would be without its terms."""
        return self.known + np.append(params, 0.0)[self.param]  # A known rate's -1 picks the appended 0.

    def factors(self, params: Array) -> Array:
        """Return the factor by which its terms multiply each rate."""
        assert self.terms is not None
        return np.exp(np.clip(sum_of_terms(self.terms, params), -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))

    def at(self, params: Array) -> Array:
        """Return the rates at some parameters."""
        intercepts = self.intercepts(params)
        return intercepts if self.terms is None else intercepts * self.factors(params)

    def depend_on(self, n_params: int, rows: Array | slice = slice(None)) -> Array:
        """Mark the parameters on which some of the rows depend."""
        n_uses = np.bincount(self.param[rows] + 1, minlength=n_params + 1)  # The first count is of the known rates.
        is_intercept = n_uses[1:] > 0
        return is_intercept | params_in_terms(None if self.terms is None else self.terms[rows], n_params)

    def take(self, rows: Array) -> "Rates":
        """Return the rates of some rows."""
        terms = None if self.terms is None else self.terms[rows]
        return Rates(take_rows(self.known, rows), take_rows(self.param, rows), terms)


@dataclass(frozen=True, eq=False)
class RateParams:
    """The starting value of each rate parameter, and the scale on which it is estimated (see `scales`)."""

    starts: Array
    scales: Array
