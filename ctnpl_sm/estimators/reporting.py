"""What `NPL` and `MLE` share around the search: reading the options, and packing up the results."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Params
from ctnpl_sm.estimators.diagnosis import weak_parameters
from ctnpl_sm.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    InferenceWarning,
    SpecificationError,
    listing,
    warn,
)
from ctnpl_sm.inference.estimate import Estimate, Recipe
from ctnpl_sm.inference.points import Point
from ctnpl_sm.inference.results import Results
from ctnpl_sm.models.base import PseudoModel

_FEW_CLUSTERS = 20


def check_model(model: Any, estimator: str) -> None:
    """Insist on one of the package's models."""
    if not isinstance(model, PseudoModel):
        raise TypeError(
            f"{estimator} takes a SnapshotModel, an EventModel or a DiscreteTimeModel, not {type(model).__name__}."
        )


class Report:
    """A fit's options, and then its notes, on the way to its results.

    Attributes
    ----------
    base, free : ndarray
        The fixed values with the rates' starts, and which parameters are estimated.
    guess : ndarray or None
        The starting parameters, if the user gave any.
    clusters : ndarray or None
    """

    def __init__(
        self,
        model: PseudoModel,
        fixed: Mapping[str, float] | None,
        start_params: Params | None,
        cov_type: str,
        groups: Any,
        cov_kwds: Mapping[str, Any] | None,
    ) -> None:
        game, p = model.game, model.game.primitives
        if fixed is not None and not isinstance(fixed, Mapping | pd.Series):
            raise SpecificationError(f"fixed must map parameter names to values, not {fixed!r}.")
        held = {} if fixed is None else dict(fixed.items())
        self.model, self.cov_type = model, cov_type
        self.base = game._vector(held, p.default_params)
        self.free = np.array([name not in held for name in game.param_names])
        if not self.free.any():
            raise SpecificationError("Every parameter is fixed. To evaluate the likelihood, use model.loglike(params).")
        self.guess = (
            None if start_params is None else np.where(self.free, game._vector(start_params, self.base), self.base)
        )
        self._notes: list[tuple[str, type[Warning] | None]] = []
        self.clusters, self.cluster_label = self._read_clusters(groups, dict(cov_kwds or {}))

    def _read_clusters(self, groups: Any, cov_kwds: dict[str, Any]) -> tuple[Array | None, str]:
        if unknown := set(cov_kwds) - ({"groups"} if groups is None else set()):
            raise ValueError(f"cov_kwds takes only 'groups', in place of groups=; got {listing(unknown)}.")
        groups = cov_kwds.get("groups", groups)
        if self.cov_type != "cluster":
            if groups is not None:
                raise ValueError("groups= has an effect only with cov_type='cluster'; add that.")
            return None, ""
        panel = self.model.likelihood.panel
        clusters = panel.traits.clusters(groups)
        count = len(np.unique(clusters[panel.market[panel.first]]))
        if count <= self.free.sum():
            raise DataError(
                f"Clustering needs more clusters than parameters, and there are {count} for {self.free.sum()}. Use the "
                "default covariance, which also holds for one long market."
            )
        if count < _FEW_CLUSTERS:
            self.note(f"With only {count} clusters, clustered standard errors tend to be too small.", InferenceWarning)
        by = "market" if groups is None else repr(groups) if np.ndim(groups) == 0 else "the given groups"
        return clusters, f"clustered by {by} ({count:,} clusters)"

    def note(self, text: str, category: type[Warning] | None = None) -> None:
        """Add a note to the summary; with a category, it is also issued as a warning."""
        self._notes.append((text, category))

    def covariance(self, point: Point, compute: Callable[[], Array], failure: str | None) -> Array:
        """Compute the covariance in the coordinates, check it, and carry it to all the parameters."""
        names, size = np.array(self.model.game.param_names)[self.free], len(self.free)
        if failure is not None:
            self.note(
                f"NOT CONVERGED: these are not estimates, and have no standard errors. {failure}", ConvergenceWarning
            )
            return np.full((size, size), np.nan)
        try:
            cov = compute()
            weak = weak_parameters(point, np.linalg.inv((cov + cov.T) / 2), names)
        except (np.linalg.LinAlgError, ConvergenceError):
            weak = names.tolist()
        if weak:
            self.note(
                f"No standard errors: in equilibrium, {listing(weak)} can change with next to no effect on the fit, "
                "so the estimates are not locally unique. Hold some with fixed=.",
                InferenceWarning,
            )
            return np.full((size, size), np.nan)
        cov = point.jacobian @ cov @ point.jacobian.T
        return (cov + cov.T) / 2

    def table(self, rows: Sequence[Array], extra: list[str], name: str, first: int) -> pd.DataFrame:
        """Label rows that hold the parameters and some more."""
        columns = [*self.model.game.param_names, *extra]
        index = pd.RangeIndex(first, first + len(rows), name=name)
        return pd.DataFrame(np.reshape(rows, (len(rows), len(columns))), index, columns)

    def results(
        self,
        recipe: Recipe,
        point: Point,
        beliefs: Array,
        cov: Array,
        converged: bool,
        labels: tuple[str, str],
        history: Sequence[Array],
        fixed_points: Sequence[Array] = (),
        start_index: Array | None = None,
    ) -> Results:
        """Issue the warnings and build the results. `labels` describe the covariance and the start."""
        panel = self.model.likelihood.panel
        shares = np.bincount(panel.target[panel.last], minlength=self.model.game.n_states)
        estimate = Estimate(
            recipe=recipe,
            params=point.params,
            cov=cov,
            free=self.free,
            llf=point.llf,
            converged=converged,
            cov_type=self.cov_type,
            cov_label=labels[0],
            start_label=labels[1],
            notes=tuple(text for text, _ in self._notes),
            history=self.table(history, ["llf", "ccp_change"], "iteration", 1),
            fixed_points=self.table(fixed_points, ["llf", "n_starts"], "fixed_point", 0),
            index=point.choices.index,
            start_index=start_index,
            clusters=self.clusters,
            state_shares=shares / shares.sum(),
        )
        for text, category in self._notes:
            if category is not None:
                warn(text, category)
        return Results(self.model.with_index(beliefs), estimate)
