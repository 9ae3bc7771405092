from ctnpl_sm.exceptions import *
from ctnpl_sm.games import catalog
from ctnpl_sm.games.game import Game
from ctnpl_sm.games.spec import Action, Jump, Rate
from ctnpl_sm.games.states import state_space
from ctnpl_sm.games.entry_exit import Ladder, entry_exit_game
from ctnpl_sm.games.discrete import DiscreteTimeGame
from ctnpl_sm.equilibrium.solving import solve, find_equilibria
from ctnpl_sm.models.events import EventModel
from ctnpl_sm.models.snapshots import SnapshotModel
from ctnpl_sm.models.discrete import DiscreteTimeModel
from ctnpl_sm.estimators.npl import NPL
from ctnpl_sm.estimators.mle import MLE
from ctnpl_sm.estimators.bootstrap import bootstrap
from ctnpl_sm.estimators.first_stage import default_beliefs
from ctnpl_sm.inference.structure import market_structure
from ctnpl_sm._services import services
services.update(npl=NPL,bootstrap=bootstrap,first_stage=default_beliefs)
