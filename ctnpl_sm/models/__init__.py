"""The statsmodels models, and the estimators that users call on them."""

from ctnpl_sm.models.estimators import MLE, NPL
from ctnpl_sm.models.models import DiscreteTimeModel, EventModel, SnapshotModel
from ctnpl_sm.models.results import Results, load

__all__ = ["MLE", "NPL", "DiscreteTimeModel", "EventModel", "Results", "SnapshotModel", "load"]
