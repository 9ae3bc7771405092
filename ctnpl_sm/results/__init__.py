"""What a fit returns: estimates, tests, tables, counterfactuals and saved files."""

from ctnpl_sm.results import wald
from ctnpl_sm.results.bootstrap import BootstrapResults
from ctnpl_sm.results.comparison import (
    BootstrapTest,
    ChiSquareTest,
    VuongTest,
    bootstrap_ratio,
    likelihood_ratio,
    vuong,
)
from ctnpl_sm.results.counterfactual import Counterfactual
from ctnpl_sm.results.money import Money, payoffs_in_money
from ctnpl_sm.results.sensitivity import Answer, Question, Sensitivity
from ctnpl_sm.results.tables import hidden, summary
from ctnpl_sm.results.tables.escaping import NamedFrame, Summary, Summary2, latex_text
from ctnpl_sm.results.tables.goodness_of_fit import fit_table, hazard_table, mean_over_time, sample_times
from ctnpl_sm.results.tables.outcomes import outcome_table
from ctnpl_sm.results.tables.players_part import natures_part

__all__ = [
    "Answer",
    "BootstrapResults",
    "BootstrapTest",
    "ChiSquareTest",
    "Counterfactual",
    "Money",
    "NamedFrame",
    "Question",
    "Sensitivity",
    "Summary",
    "Summary2",
    "VuongTest",
    "bootstrap_ratio",
    "fit_table",
    "hazard_table",
    "hidden",
    "latex_text",
    "likelihood_ratio",
    "mean_over_time",
    "natures_part",
    "outcome_table",
    "payoffs_in_money",
    "sample_times",
    "summary",
    "vuong",
    "wald",
]
