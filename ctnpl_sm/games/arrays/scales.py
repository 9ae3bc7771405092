"""The scales on which parameters are estimated: as they are, in logs for a rate, and in log odds for a chance."""

import numpy as np
from scipy import special

from ctnpl_sm._typing import Array

PLAIN, RATE, CHANCE = 0, 1, 2
_EDGE = 1e-15


def from_scale(scale: Array | int, z: Array | float) -> Array:
    """Turn coordinates into parameters."""
    return np.where(scale == RATE, np.exp(np.clip(z, -200, 200)), np.where(scale == CHANCE, special.expit(z), z))


def to_scale(scale: Array | int, params: Array | float) -> Array:
    """Turn parameters into coordinates."""
    logs = np.log(np.where(scale == PLAIN, 1.0, params) + 1e-300)
    return np.where(
        scale == PLAIN, params, logs - np.log(np.where(scale == CHANCE, np.maximum(1 - params, _EDGE), 1.0))
    )


def scale_slope(scale: Array, params: Array) -> Array:
    """Differentiate parameters in their coordinates."""
    return np.where(scale == PLAIN, 1.0, np.where(scale == CHANCE, params * np.maximum(1 - params, _EDGE), params))
