"""Continuous-time dynamic discrete choice models and games, estimated by nested pseudo likelihood.

Write a game with `entry_exit_game` or `Game`, pair it with a panel in `SnapshotModel` or
`EventModel`, and call ``NPL(model).fit().summary()``.
"""

from ctnpl_sm import datasets, plots
from ctnpl_sm._version import __version__
from ctnpl_sm.builders import AnonymousGame, Game, anonymous_entry_game, catalog, entry_exit_game
from ctnpl_sm.equilibrium import DiscreteTimeEquilibrium, Equilibrium, best_response, find_equilibria, solve
from ctnpl_sm.exceptions import ConvergenceError, ConvergenceWarning, DataError, InferenceWarning, SpecificationError
from ctnpl_sm.experiments import MonteCarloResults, monte_carlo
from ctnpl_sm.forecasts import Count
from ctnpl_sm.games import (
    Action,
    Calendar,
    Chance,
    Deadline,
    DiscreteTimeGame,
    Effort,
    FirmJump,
    Jump,
    Kind,
    Ladder,
    Outcome,
    Rate,
    Shock,
    state_space,
)
from ctnpl_sm.models import MLE, NPL, DiscreteTimeModel, EventModel, Results, SnapshotModel, load
from ctnpl_sm.networks import Network
from ctnpl_sm.panels import (
    counts_from_dates,
    counts_from_rows,
    events_from_dates,
    snapshots_from_dates,
    snapshots_from_rows,
)
from ctnpl_sm.reporting import JournalTable, table
from ctnpl_sm.results import BootstrapResults, Counterfactual, Sensitivity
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
    "Count",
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
    "JournalTable",
    "Jump",
    "Kind",
    "Ladder",
    "MonteCarloResults",
    "Network",
    "Outcome",
    "Rate",
    "Results",
    "Sensitivity",
    "Shock",
    "SnapshotModel",
    "SpecificationError",
    "__version__",
    "anonymous_entry_game",
    "best_response",
    "catalog",
    "counts_from_dates",
    "counts_from_rows",
    "datasets",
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
    "table",
]
