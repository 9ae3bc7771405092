"""Generators, uniformization and linear solves: arrays only, no economics."""

from ctnpl_sm.markov.corridors import Corridors, TooWideError, find_corridors
from ctnpl_sm.markov.graph import Graph, closed_classes, expand_ranges
from ctnpl_sm.markov.kernels.dispatch import advice_if_slow, choose_kernels
from ctnpl_sm.markov.kernels.monomials import Monomials
from ctnpl_sm.markov.kernels.thinning import LONGEST_WINDOW, Candidates, MapLanes, Neighbourhoods, Spillovers
from ctnpl_sm.markov.linear.chain import Chain, ChainResolvent
from ctnpl_sm.markov.linear.elimination import BlockSolver, Terms
from ctnpl_sm.markov.linear.krylov import Operator, bicgstab, solve_batch, spectral_radius
from ctnpl_sm.markov.linear.least_squares import solve_normal_equations
from ctnpl_sm.markov.linear.plans import WORTH_PLANNING, Band, Plan
from ctnpl_sm.markov.linear.resolvent import DENSE_STATES, BandedLU, Resolvent
from ctnpl_sm.markov.long_run import SteadyStates, long_run_distribution, time_on_the_way, waiting_times
from ctnpl_sm.markov.matrices import (
    FixedPattern,
    compressed,
    indicator,
    rows_matrix,
    scaled_rows,
    stacked_blocks,
    transposed,
    with_entries,
)
from ctnpl_sm.markov.pairs import Probabilities, distinct_keys, distinct_pairs, distinct_piecewise_pairs
from ctnpl_sm.markov.piecewise import Pieces, PiecewiseChain, PiecewiseProbabilities
from ctnpl_sm.markov.rates_from_data import fit_rates, log_rate_covariance
from ctnpl_sm.markov.sampling import RowSampler, Visits, sample_jumps, sample_steps
from ctnpl_sm.markov.trellis import Trellis, log_shares
from ctnpl_sm.markov.uniformization import (
    ACCURACY,
    MAX_RATE_GAP,
    is_rough,
    max_rate_gap,
    means_over_time,
    propagate,
    rougher_series,
    series_accuracy,
)

__all__ = [
    "ACCURACY",
    "DENSE_STATES",
    "LONGEST_WINDOW",
    "MAX_RATE_GAP",
    "WORTH_PLANNING",
    "Band",
    "BandedLU",
    "BlockSolver",
    "Candidates",
    "Chain",
    "ChainResolvent",
    "Corridors",
    "FixedPattern",
    "Graph",
    "MapLanes",
    "Monomials",
    "Neighbourhoods",
    "Operator",
    "Pieces",
    "PiecewiseChain",
    "PiecewiseProbabilities",
    "Plan",
    "Probabilities",
    "Resolvent",
    "RowSampler",
    "Spillovers",
    "SteadyStates",
    "Terms",
    "TooWideError",
    "Trellis",
    "Visits",
    "advice_if_slow",
    "bicgstab",
    "choose_kernels",
    "closed_classes",
    "compressed",
    "distinct_keys",
    "distinct_pairs",
    "distinct_piecewise_pairs",
    "expand_ranges",
    "find_corridors",
    "fit_rates",
    "indicator",
    "is_rough",
    "log_rate_covariance",
    "log_shares",
    "long_run_distribution",
    "max_rate_gap",
    "means_over_time",
    "propagate",
    "rougher_series",
    "rows_matrix",
    "sample_jumps",
    "sample_steps",
    "scaled_rows",
    "series_accuracy",
    "solve_batch",
    "solve_normal_equations",
    "spectral_radius",
    "stacked_blocks",
    "time_on_the_way",
    "transposed",
    "waiting_times",
    "with_entries",
]
