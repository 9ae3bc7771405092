"""The inner loops, compiled. `with_numpy` is the readable twin, and documents them.

A batch of vectors is a flat array with the lanes of each state side by side.
"""

from ctnpl_sm.markov.kernels.with_numba.blocks import block_solver
from ctnpl_sm.markov.kernels.with_numba.elimination import factor_band
from ctnpl_sm.markov.kernels.with_numba.pairs import pair_slopes
from ctnpl_sm.markov.kernels.with_numba.polynomials import monomial_sums, polynomial_values
from ctnpl_sm.markov.kernels.with_numba.relaxation import correction, drift, undo_correction
from ctnpl_sm.markov.kernels.with_numba.subchains import sweep_chains
from ctnpl_sm.markov.kernels.with_numba.sweeps import lanes, sweep
from ctnpl_sm.markov.kernels.with_numba.thinning import thin
from ctnpl_sm.markov.kernels.with_numba.tiles import retrace_series, run_series
from ctnpl_sm.markov.kernels.with_numba.time_steps import invert_blocks, sweep_back
from ctnpl_sm.markov.kernels.with_numba.trellises import trellis_backward, trellis_forward, trellis_tangent

__all__ = [
    "block_solver",
    "correction",
    "drift",
    "factor_band",
    "invert_blocks",
    "lanes",
    "monomial_sums",
    "pair_slopes",
    "polynomial_values",
    "retrace_series",
    "run_series",
    "sweep",
    "sweep_back",
    "sweep_chains",
    "thin",
    "trellis_backward",
    "trellis_forward",
    "trellis_tangent",
    "undo_correction",
]
