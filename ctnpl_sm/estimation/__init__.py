"""Arrays in, an estimate out: first stages, the search, covariances and the bootstrap."""

from ctnpl_sm.estimation import hidden, tolerances
from ctnpl_sm.estimation.ending import MLE_COVARIANCES, MLE_TOLERANCE, NPL_COVARIANCES, covariance_in_words
from ctnpl_sm.estimation.estimate import Estimate, FitOptions, FittedSample, Note, Settings
from ctnpl_sm.estimation.first_stages.starts import STARTS, Start, given_start, require_valid
from ctnpl_sm.estimation.fit import Fit, Observations, fitted_equilibrium
from ctnpl_sm.estimation.fitted_sample import market_weights, summarize_sample
from ctnpl_sm.estimation.fitting import default_beliefs, find_estimate
from ctnpl_sm.estimation.hidden.ratio_test import RatioDraw
from ctnpl_sm.estimation.hidden.sample import hidden_kinds, posterior_by_row
from ctnpl_sm.estimation.inference.bootstrap import Drawn, draw_estimates, resampling_kind
from ctnpl_sm.estimation.inference.covariance import NPLJacobian
from ctnpl_sm.estimation.inference.fit_test import score_test
from ctnpl_sm.estimation.objectives import Coordinates, Objective, PseudoLikelihood
from ctnpl_sm.estimation.overrides import Override, estimate_override
from ctnpl_sm.estimation.overrides.objectives import Functions
from ctnpl_sm.estimation.profiling.profiles import Profiles
from ctnpl_sm.estimation.refining.grid import Grid, refine
from ctnpl_sm.estimation.search import npl_map
from ctnpl_sm.estimation.search.candidate import FixedPoint
from ctnpl_sm.estimation.search.converge import converge, off_plateau
from ctnpl_sm.estimation.search.first_stage import first_stage
from ctnpl_sm.estimation.search.identification import check_payoffs
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import find
from ctnpl_sm.estimation.sliced.fitting import fit_by_slices

__all__ = [
    "MLE_COVARIANCES",
    "MLE_TOLERANCE",
    "NPL_COVARIANCES",
    "STARTS",
    "Coordinates",
    "Drawn",
    "Estimate",
    "Fit",
    "FitOptions",
    "FittedSample",
    "FixedPoint",
    "Functions",
    "Grid",
    "NPLJacobian",
    "Note",
    "Objective",
    "Observations",
    "Override",
    "Problem",
    "Profiles",
    "PseudoLikelihood",
    "RatioDraw",
    "Settings",
    "Start",
    "check_payoffs",
    "converge",
    "covariance_in_words",
    "default_beliefs",
    "draw_estimates",
    "estimate_override",
    "find",
    "find_estimate",
    "first_stage",
    "fit_by_slices",
    "fitted_equilibrium",
    "given_start",
    "hidden",
    "hidden_kinds",
    "market_weights",
    "npl_map",
    "off_plateau",
    "posterior_by_row",
    "refine",
    "require_valid",
    "resampling_kind",
    "score_test",
    "summarize_sample",
    "tolerances",
]
