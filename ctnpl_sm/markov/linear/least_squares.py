"""Small least-squares problems, whose regressors may be in any units."""

import numpy as np

from ctnpl_sm._typing import Array


def solve_normal_equations(gram: Array, moments: Array) -> Array:
    """Return a regression's coefficients, given X'X and X'Y. There is a column for each column of Y."""
    # The regressors are scaled to unit length, and a tiny ridge keeps collinear ones solvable.
    scale = np.sqrt(gram.diagonal())[:, None] + 1e-150
    scaled_gram = gram / (scale * scale.T) + 1e-12 * np.eye(len(scale))
    return np.linalg.solve(scaled_gram, moments / scale) / scale
