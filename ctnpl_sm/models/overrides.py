"""Find out what a user's subclass of a model overrides, and present it to the estimators."""

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import Functions, Override
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games import Task
from ctnpl_sm.models.base import BY_OBSERVATION, OBJECTIVES, PseudoModel


def overridden_method(model: PseudoModel) -> str | None:
    """Name the method by which a model's class replaces the likelihood, if any. Refuse what a fit cannot honour."""
    if assigned := [name for name in (*OBJECTIVES, "score") if name in vars(model)]:
        raise SpecificationError(
            f"{assigned[0]} was assigned to this model, and would not follow the beliefs of each iteration. Define it "
            "in a subclass."
        )
    if not (written := [name for name in OBJECTIVES if model.overrides(name)]):
        if model.overrides("nloglike"):
            raise SpecificationError("As in statsmodels, a fit does not call nloglike. Override loglike instead.")
        return None
    name = f"{type(model).__name__}.{written[0]}"
    model.game.table.require(Task.OVERRIDE, name)
    return name


def override_of(model: PseudoModel, name: str) -> Override:
    """Present a model's own likelihood to the estimators, under the name of the method that defines it."""
    written = [method for method in OBJECTIVES if model.overrides(method)]

    # A score that is inherited from above the likelihood's class belongs to another likelihood.
    has_score = _depth(model, "score") <= min(_depth(model, method) for method in written)
    scale, n_observations = model.sample.weight_scale or 1.0, len(model.likelihood.weights)

    def at_beliefs(index: Array) -> Functions:
        there = model.with_index(index)

        def loglike(params: Array) -> float:
            return float(_checked(there.loglike(params.copy()), (), name)) / scale

        def loglikeobs(params: Array) -> Array:
            return _checked(there.loglikeobs(params.copy()), (n_observations,), "loglikeobs") / scale

        def score(params: Array) -> Array:
            return _checked(there.score(params.copy()), params.shape, "score") / scale

        return Functions(
            loglike, loglikeobs if model.overrides(*BY_OBSERVATION) else None, score if has_score else None
        )

    return Override(name, at_beliefs)


def _depth(model: PseudoModel, method: str) -> int:
    """Count how many classes up a method is defined."""
    return next(number for number, owner in enumerate(type(model).__mro__) if method in vars(owner))


def _checked(values: object, shape: tuple[int, ...], method: str) -> Array:
    if values is None or np.shape(array := np.asarray(values, dtype=float)) != shape:
        wanted = f"{shape[0]:,} values" if shape else "one number"
        got = "None" if values is None else f"the shape {np.shape(array)}"
        raise SpecificationError(
            f"{method} must return {wanted}, as it does without the override, and returned {got}. A term that belongs "
            "to no observation goes in loglike."
        )
    return array
