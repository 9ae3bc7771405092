"""The scales on which parameters are estimated.

The optimizer works on a coordinate z for each parameter θ, and z may be any real number. The parameter's *scale* says
how the two are related:

- `PLAIN` is for an unrestricted parameter, and has z = θ.
- `RATE` is for a positive parameter, and has z = log θ.
- `CHANCE` is for a probability, and has z = log(θ / (1 − θ)).

In each function here, `scale` holds the scale of each parameter.
"""

import numpy as np
from scipy import special

from ctnpl_sm._typing import Array

PLAIN = 0
RATE = 1
CHANCE = 2

# The largest size of a rate's logarithm. It keeps the rate positive and finite, with room to multiply by it.
_MAX_LOG_RATE = 200

# The least that 1 − θ is taken to be for a chance, so that a chance of 1 has finite log odds and a slope that is not 0.
_MIN_COMPLEMENT = 1e-15

# This is added to a rate or a chance before its logarithm is taken, so that 0 has a finite coordinate.
_TINY = 1e-300


def from_scale(scale: Array | int, z: Array | float) -> Array:
    """Return the parameters θ that have the coordinates `z`."""
    as_rate = np.exp(np.clip(z, -_MAX_LOG_RATE, _MAX_LOG_RATE))
    as_chance_or_plain = np.where(scale == CHANCE, special.expit(z), z)
    return np.where(scale == RATE, as_rate, as_chance_or_plain)


def to_scale(scale: Array | int, params: Array | float) -> Array:
    """Return the coordinates z of some parameters."""
    # Where a logarithm does not apply, it is taken of 1.
    log_params = np.log(np.where(scale == PLAIN, 1.0, params) + _TINY)
    complement = np.maximum(1 - params, _MIN_COMPLEMENT)
    log_complement = np.log(np.where(scale == CHANCE, complement, 1.0))
    return np.where(scale == PLAIN, params, log_params - log_complement)


def scale_slope(scale: Array, params: Array) -> Array:
    """Return dθ/dz for each parameter: 1 if it is plain, θ for a rate, and θ (1 − θ) for a chance."""
    complement = np.maximum(1 - params, _MIN_COMPLEMENT)
    as_chance_or_rate = np.where(scale == CHANCE, params * complement, params)
    return np.where(scale == PLAIN, 1.0, as_chance_or_rate)
