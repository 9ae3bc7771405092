"""Continuous-time dynamic discrete choice models and games, estimated by nested pseudo likelihood.

Write a game with `entry_exit_game` or `Game`, pair it with a panel in `SnapshotModel` or
`EventModel`, and call ``NPL(model).fit().summary()``.
"""

from ctnpl_sm import plots
from ctnpl_sm._version import __version__
from ctnpl_sm.builders import catalog
from ctnpl_sm.builders.anonymous import AnonymousGame
from ctnpl_sm.builders.entry_games import anonymous_entry_game, entry_exit_game
from ctnpl_sm.builders.game import Game
from ctnpl_sm.equilibrium.continuous import Equilibrium
from ctnpl_sm.equilibrium.discrete import DiscreteTimeEquilibrium
from ctnpl_sm.equilibrium.solving.best_response import best_response
from ctnpl_sm.equilibrium.solving.solve import find_equilibria, solve
from ctnpl_sm.exceptions import ConvergenceError, ConvergenceWarning, DataError, InferenceWarning, SpecificationError
from ctnpl_sm.experiments.study import monte_carlo
from ctnpl_sm.experiments.tables import MonteCarloResults
from ctnpl_sm.games.dated.calendar import Calendar
from ctnpl_sm.games.discrete import DiscreteTimeGame
from ctnpl_sm.games.ladder import Ladder
from ctnpl_sm.games.parameters import Chance, Rate
from ctnpl_sm.games.shocks import Shock
from ctnpl_sm.games.specification import Action, Deadline, Effort, FirmJump, Jump, Kind
from ctnpl_sm.games.states.table import state_space
from ctnpl_sm.models.estimators import MLE, NPL
from ctnpl_sm.models.models import DiscreteTimeModel, EventModel, SnapshotModel
from ctnpl_sm.models.results import Results, load
from ctnpl_sm.panels.converting.from_dates import counts_from_dates, events_from_dates, snapshots_from_dates
from ctnpl_sm.panels.converting.from_rows import counts_from_rows, snapshots_from_rows
from ctnpl_sm.results.bootstrap import BootstrapResults
from ctnpl_sm.results.counterfactual import Counterfactual
from ctnpl_sm.structure import market_structure

__all__ = [
    "MLE",
    "NPL",
    "Action",
    "AnonymousGame",
    "BootstrapResults",
    "Calendar",
    "Chance",
    "ConvergenceError",
    "ConvergenceWarning",
    "Counterfactual",
    "DataError",
    "Deadline",
    "DiscreteTimeEquilibrium",
    "DiscreteTimeGame",
    "DiscreteTimeModel",
    "Effort",
    "Equilibrium",
    "EventModel",
    "FirmJump",
    "Game",
    "InferenceWarning",
    "Jump",
    "Kind",
    "Ladder",
    "MonteCarloResults",
    "Rate",
    "Results",
    "Shock",
    "SnapshotModel",
    "SpecificationError",
    "__version__",
    "anonymous_entry_game",
    "best_response",
    "catalog",
    "counts_from_dates",
    "counts_from_rows",
    "entry_exit_game",
    "events_from_dates",
    "find_equilibria",
    "load",
    "market_structure",
    "monte_carlo",
    "plots",
    "snapshots_from_dates",
    "snapshots_from_rows",
    "solve",
    "state_space",
]
