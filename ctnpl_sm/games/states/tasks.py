"""The tasks that some kinds of game cannot do.

Code that starts such a task calls ``table.require(task)``, and need not know which kinds refuse it. Each kind of table
lists its own refusals, with their remedies, in one place.
"""

from enum import Enum, auto


class Task(Enum):
    """Something that every listed, stationary game can do."""

    # Tables of an equilibrium
    STEADY_STATE = auto()
    WHOLE_CHAIN = auto()  # anything else that needs one intensity matrix over all the states
    MARKET_STRUCTURE = auto()
    STATE_PROBABILITIES = auto()

    # Solving
    BEST_RESPONSE = auto()
    ALL_EQUILIBRIA = auto()
    BELIEFS_BY_DATE = auto()
    DISCRETE_TIME = auto()
    COMMON_OWNERS = auto()

    # Reading a panel
    PARTLY_SEEN_ROWS = auto()
    STEADY_FIRST_ROWS = auto()
    SEVERAL_EQUILIBRIA = auto()

    # Estimating
    GIVEN_BELIEFS = auto()
    OPTIMIZER = auto()
    OVERRIDE = auto()
    SIMULATED_SAMPLES = auto()
    RESAMPLED_MARKETS = auto()

    # Counterfactuals
    NEW_CALENDAR = auto()
    DATED_POLICY = auto()
