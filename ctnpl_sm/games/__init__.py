"""From a specification to arrays, and the catalog of ready-made games."""

from ctnpl_sm.games.amending.bans import Ban, Forbidden
from ctnpl_sm.games.amending.choosing import Expression, MovesOfAction, check_action, check_levels
from ctnpl_sm.games.amending.equilibria import with_equilibria
from ctnpl_sm.games.amending.offsets import KnownPayoff, Offset
from ctnpl_sm.games.amending.owners import Owners, Ownership, with_owners
from ctnpl_sm.games.amending.switching import interleaved, switched
from ctnpl_sm.games.arrays.compiled import EQUILIBRIUM, About, Amendment, Compiled, LadderError
from ctnpl_sm.games.arrays.events import ChanceEvents, Efforts, Events, Jumps, Windfalls
from ctnpl_sm.games.arrays.ladder_rates import Factors, error_root, factors_of, jump_factors, with_ladder_parameters
from ctnpl_sm.games.arrays.moves import Moves
from ctnpl_sm.games.arrays.nonlinear import Curve, names_in
from ctnpl_sm.games.arrays.outcomes import OutcomeMean, draw_outcomes, outcome_columns
from ctnpl_sm.games.arrays.payoffs import Payoffs
from ctnpl_sm.games.arrays.primitives import Primitives
from ctnpl_sm.games.arrays.rates import RateParams, Rates, params_in_terms
from ctnpl_sm.games.arrays.scales import CHANCE, PLAIN, RATE, from_scale, scale_slope, to_scale
from ctnpl_sm.games.arrays.seats import Causes, LinkedSeats, ListedSeats, Seats, renumbered_causes
from ctnpl_sm.games.arrays.selecting import (
    are_same_game,
    on_first_states,
    retargeted,
    take_blocks,
    with_moves_from,
)
from ctnpl_sm.games.base import AnyGame, BaseGame, is_first_row_param, ordered_params
from ctnpl_sm.games.compiling.compiler import Compiler
from ctnpl_sm.games.compiling.counts import CountCompiler
from ctnpl_sm.games.compiling.expressions import Rows, checked_term, evaluate
from ctnpl_sm.games.compiling.formulas import KNOWN, LEVELS, Designs, Learned, formula_columns, term_of
from ctnpl_sm.games.compiling.functions import Caller
from ctnpl_sm.games.compiling.recipe import ListedRecipe, Recipe
from ctnpl_sm.games.compiling.terms import Terms
from ctnpl_sm.games.copying import copied, pickled_with_code
from ctnpl_sm.games.dated.calendar import FORESIGHT, Calendar, Calendars, describe_schedule, listed_calendars
from ctnpl_sm.games.dated.checks import check_sample_scale, checked_dates, dates_within
from ctnpl_sm.games.dated.deadline import read_deadline
from ctnpl_sm.games.dated.stacking import along, along_spans, first_step, moves_at_level, top_level
from ctnpl_sm.games.dated.table import DatedTable, timeline_of
from ctnpl_sm.games.discrete import DiscreteTimeGame
from ctnpl_sm.games.ladder import Ladder
from ctnpl_sm.games.meaning import check_meanings
from ctnpl_sm.games.move_orders import list_orders
from ctnpl_sm.games.parameters import Chance, Payoff, Rate
from ctnpl_sm.games.shocks import LOG_FLOOR, SMALLEST, BinaryChoice, Errors, Shock, SuppliedShock
from ctnpl_sm.games.shocks.assigned import Shocks
from ctnpl_sm.games.slicing import PlacedSlice, Slicer, runs_of_paths, slices_of
from ctnpl_sm.games.specification import (
    OUT,
    Action,
    Conventions,
    Deadline,
    DiscountRate,
    Effort,
    FirmJump,
    Jump,
    Kind,
    MoveRate,
    Outcome,
    PlayerFunction,
    Restricted,
    Specification,
    StateFunction,
    check_entrants,
    checked_actions,
    checked_list,
    checked_names,
    entrant_names,
)
from ctnpl_sm.games.states.markets import REMOVED, Markets, differ, read_like
from ctnpl_sm.games.states.placements import with_counts
from ctnpl_sm.games.states.schedule import POLICY, Schedule, number_rows, pair_keys
from ctnpl_sm.games.states.spans import Spans
from ctnpl_sm.games.states.table import BLOCK, MAX_STATES, States, StateTable, check_size, plain, state_space
from ctnpl_sm.games.states.tasks import Task
from ctnpl_sm.games.states.timeline import Timeline
from ctnpl_sm.games.statewise import Statewise

__all__ = [
    "BLOCK",
    "CHANCE",
    "EQUILIBRIUM",
    "FORESIGHT",
    "KNOWN",
    "LEVELS",
    "LOG_FLOOR",
    "MAX_STATES",
    "OUT",
    "PLAIN",
    "POLICY",
    "RATE",
    "REMOVED",
    "SMALLEST",
    "About",
    "Action",
    "Amendment",
    "AnyGame",
    "Ban",
    "BaseGame",
    "BinaryChoice",
    "Calendar",
    "Calendars",
    "Caller",
    "Causes",
    "Chance",
    "ChanceEvents",
    "Compiled",
    "Compiler",
    "Conventions",
    "CountCompiler",
    "Curve",
    "DatedTable",
    "Deadline",
    "Designs",
    "DiscountRate",
    "DiscreteTimeGame",
    "Effort",
    "Efforts",
    "Errors",
    "Events",
    "Expression",
    "Factors",
    "FirmJump",
    "Forbidden",
    "Jump",
    "Jumps",
    "Kind",
    "KnownPayoff",
    "Ladder",
    "LadderError",
    "Learned",
    "LinkedSeats",
    "ListedRecipe",
    "ListedSeats",
    "Markets",
    "MoveRate",
    "Moves",
    "MovesOfAction",
    "Offset",
    "Outcome",
    "OutcomeMean",
    "Owners",
    "Ownership",
    "Payoff",
    "Payoffs",
    "PlacedSlice",
    "PlayerFunction",
    "Primitives",
    "Rate",
    "RateParams",
    "Rates",
    "Recipe",
    "Restricted",
    "Rows",
    "Schedule",
    "Seats",
    "Shock",
    "Shocks",
    "Slicer",
    "Spans",
    "Specification",
    "StateFunction",
    "StateTable",
    "States",
    "Statewise",
    "SuppliedShock",
    "Task",
    "Terms",
    "Timeline",
    "Windfalls",
    "along",
    "along_spans",
    "are_same_game",
    "check_action",
    "check_entrants",
    "check_levels",
    "check_meanings",
    "check_sample_scale",
    "check_size",
    "checked_actions",
    "checked_dates",
    "checked_list",
    "checked_names",
    "checked_term",
    "copied",
    "dates_within",
    "describe_schedule",
    "differ",
    "draw_outcomes",
    "entrant_names",
    "error_root",
    "evaluate",
    "factors_of",
    "first_step",
    "formula_columns",
    "from_scale",
    "interleaved",
    "is_first_row_param",
    "jump_factors",
    "list_orders",
    "listed_calendars",
    "moves_at_level",
    "names_in",
    "number_rows",
    "on_first_states",
    "ordered_params",
    "outcome_columns",
    "pair_keys",
    "params_in_terms",
    "pickled_with_code",
    "plain",
    "read_deadline",
    "read_like",
    "renumbered_causes",
    "retargeted",
    "runs_of_paths",
    "scale_slope",
    "slices_of",
    "state_space",
    "switched",
    "take_blocks",
    "term_of",
    "timeline_of",
    "to_scale",
    "top_level",
    "with_counts",
    "with_equilibria",
    "with_ladder_parameters",
    "with_moves_from",
    "with_owners",
]
