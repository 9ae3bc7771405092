"""The fields of a saved file.

The names are spelled out, and not read off the classes, so that a change to a class cannot change the format unnoticed.
"""

from typing import Any

import numpy as np

from ctnpl_sm._typing import Array

_HEADER = {
    "game": "errors",
    "sample": "scheme nobs n_markets n_visited time_unit digest n_seen_once n_dropped n_empty "
    "n_skipped unit period weight_scale time_name counts_first_rows",
    "unseen": "is_steady allows_ties",
    "recipe": "estimator start steps method maxiter tol",
    "estimate": "llf converged cov_type cov_label start_label df",
}
_ARRAYS = {
    "payoffs": "known_flow known_lump shape_starts",
    "seats": "place count is_lasting landing jump_firms link_starts link_seat link_cause link_firms "
    "loss_seat loss_cause loss_firms",
    "game": "discount discount_param move_action move_target rate_starts move_rate "
    "move_rate_param jump_origin jump_target jump_rate jump_rate_param",
    "estimate": "params cov free index start_index clusters state_shares",
    "panel": "origin target gap market weight sampling start time origin_pattern target_pattern",
    "unseen": "measures is_dated patterns regressors terms",
}


class Contents:
    """A header and arrays, with the fields of each part put in or taken out together."""

    def __init__(self, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.header, self.arrays = header, arrays

    def put(self, part: str, source: object) -> None:
        """Add a part's fields."""
        self.header[part] = {name: np.asarray(getattr(source, name)).item() for name in _HEADER.get(part, "").split()}
        for name in _ARRAYS.get(part, "").split():
            if (value := getattr(source, name)) is not None:
                self.arrays[f"{part}/{name}"] = value

    def take(self, part: str) -> dict[str, Any]:
        """Give a part's fields, with None for an array that it lacks."""
        return self.header[part] | {name: self.arrays.get(f"{part}/{name}") for name in _ARRAYS.get(part, "").split()}

    def put_named(self, part: str, columns: dict[str, Array]) -> None:
        """Add arrays with names of the user's."""
        self.header[part] = list(columns)
        for number, values in enumerate(columns.values()):
            self.arrays[f"{part}/{number}"] = values.astype(str) if values.dtype.kind == "O" else values

    def take_named(self, part: str) -> dict[str, Array]:
        """Give them back."""
        return {name: self.arrays[f"{part}/{number}"] for number, name in enumerate(self.header[part])}
