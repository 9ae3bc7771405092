"""The policy operator Ψ and its derivatives; solving, simulating and steady states."""

from ctnpl_sm.equilibrium import dated
from ctnpl_sm.equilibrium.base import ALL_OVER, BaseEquilibrium, Beliefs
from ctnpl_sm.equilibrium.continuous import Equilibrium, Moment
from ctnpl_sm.equilibrium.dated.equilibrium import CalendarEquilibrium
from ctnpl_sm.equilibrium.dated.solver import CalendarSolver
from ctnpl_sm.equilibrium.dated.time_steps import settle
from ctnpl_sm.equilibrium.dated.timing import CalendarTiming
from ctnpl_sm.equilibrium.discrete import DiscreteTimeEquilibrium
from ctnpl_sm.equilibrium.given_tables import (
    Group,
    as_rows,
    by_added_columns,
    carry_distribution,
    given_starts,
    is_distribution,
    read_distribution,
    read_states,
)
from ctnpl_sm.equilibrium.market_structure import (
    activity,
    exact_structure,
    firm_columns,
    structure_statistics,
    turnover,
)
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities, index_gap
from ctnpl_sm.equilibrium.operator.discrete_dynamics import options_against_staying
from ctnpl_sm.equilibrium.operator.dynamics import Dynamics, SeatDynamics
from ctnpl_sm.equilibrium.operator.edge_rates import EdgeRates
from ctnpl_sm.equilibrium.operator.efforts import link_of
from ctnpl_sm.equilibrium.operator.feedback import Feedback
from ctnpl_sm.equilibrium.operator.policy import BestResponse
from ctnpl_sm.equilibrium.operator.system import Linearization, ValueSystem, growth_rate
from ctnpl_sm.equilibrium.operator.valuation import Valuation, WarmStart
from ctnpl_sm.equilibrium.solving.best_response import best_response
from ctnpl_sm.equilibrium.solving.continuation import carried, carry_index, continue_to, continue_to_ban
from ctnpl_sm.equilibrium.solving.fixed_point import Equation, newton
from ctnpl_sm.equilibrium.solving.solve import find_equilibria, solve
from ctnpl_sm.equilibrium.solving.solver import Solver, as_equilibrium, find_fixed_point, solver_for, solver_of
from ctnpl_sm.equilibrium.timing import DiscreteTiming, PeriodChain, Timing, timing_for, timing_of

__all__ = [
    "ALL_OVER",
    "BaseEquilibrium",
    "Beliefs",
    "BestResponse",
    "CalendarEquilibrium",
    "CalendarSolver",
    "CalendarTiming",
    "ChoiceProbabilities",
    "DiscreteTimeEquilibrium",
    "DiscreteTiming",
    "Dynamics",
    "EdgeRates",
    "Equation",
    "Equilibrium",
    "Feedback",
    "Group",
    "Linearization",
    "Moment",
    "PeriodChain",
    "SeatDynamics",
    "Solver",
    "Timing",
    "Valuation",
    "ValueSystem",
    "WarmStart",
    "activity",
    "as_equilibrium",
    "as_rows",
    "best_response",
    "by_added_columns",
    "carried",
    "carry_distribution",
    "carry_index",
    "continue_to",
    "continue_to_ban",
    "dated",
    "exact_structure",
    "find_equilibria",
    "find_fixed_point",
    "firm_columns",
    "given_starts",
    "growth_rate",
    "index_gap",
    "is_distribution",
    "link_of",
    "newton",
    "options_against_staying",
    "read_distribution",
    "read_states",
    "settle",
    "solve",
    "solver_for",
    "solver_of",
    "structure_statistics",
    "timing_for",
    "timing_of",
    "turnover",
]
