"""Open saved results, which takes a model to hold them."""

from ctnpl_sm.models.base import PseudoModel
from ctnpl_sm.models.discrete import DiscreteTimeModel
from ctnpl_sm.models.events import EventModel
from ctnpl_sm.models.snapshots import SnapshotModel
from ctnpl_sm.results import archive, saving
from ctnpl_sm.results.results import Results

_MODELS: dict[str, type[PseudoModel]] = {
    "snapshots": SnapshotModel,
    "events": EventModel,
    "discrete time": DiscreteTimeModel,
}


def load(fname: archive.File) -> Results:
    """Open results that `Results.save` wrote, in this version or any earlier one.

    The file holds only arrays and names, so opening it runs no code.

    Parameters
    ----------
    fname : path or binary file

    Returns
    -------
    Results
    """
    saved = saving.read(fname)
    model = _MODELS[saved.sample.scheme].from_parts(saved.game, saved.sample, saved.panel)
    results = Results(model, saved.estimate)
    if saved.npl_radius is not None:
        results.npl_radius = saved.npl_radius
    if saved.shape_notes is not None:
        results.shape_notes = saved.shape_notes
    if saved.type_shares is not None:
        results.share_values = saved.type_shares
    return results
