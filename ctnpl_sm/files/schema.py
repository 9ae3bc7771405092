"""The schema of a saved file: its parts, and the key of each number and array in them.

A file holds a JSON header and named arrays. A part's numbers are in ``header[part]``, and each of its arrays is named
``part/key``. The keys belong to the format, and never change within a version. Where a class calls the same thing
otherwise, the schema says where to find it, so a class can change without any change to the files.

To change the format, raise `VERSION` and add a step to `upgrades`. The files among the tests must keep opening.
"""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ctnpl_sm._reading import Clock, Zone
from ctnpl_sm._typing import Array

VERSION = 7


class Part(NamedTuple):
    """The keys of one part of a file.

    Attributes
    ----------
    numbers : tuple of str
        The keys of its numbers, flags and texts.
    arrays : tuple of str
        The keys of its arrays. One that is None is left out.
    attributes : mapping
        For a key that is not the name of the object's attribute, the dotted path to that attribute.
    """

    numbers: tuple[str, ...] = ()
    arrays: tuple[str, ...] = ()
    attributes: Mapping[str, str] = {}


def _keys(text: str) -> tuple[str, ...]:
    return tuple(text.split())


SCHEMA = {
    # The game
    "game": Part(
        numbers=_keys("n_states n_players n_payoffs"),
        arrays=_keys(
            "move_decision move_action move_target move_rate move_rate_param move_rate_terms jump_origin jump_target "
            "jump_rate jump_rate_param jump_rate_terms discount discount_param rate_starts slots flow lump effort_cost"
        ),
        attributes={
            "n_payoffs": "n_linear",
            "move_decision": "move_seat",
            "move_rate": "turns.known",
            "move_rate_param": "turns.param",
            "move_rate_terms": "turns.terms",
            "jump_origin": "jumps.origin",
            "jump_target": "jumps.target",
            "jump_rate": "jumps.rate.known",
            "jump_rate_param": "jumps.rate.param",
            "jump_rate_terms": "jumps.rate.terms",
            "discount": "discount.known",
            "discount_param": "discount.param",
            "rate_starts": "rate_params.starts",
            "slots": "payoffs.own_params",
            "flow": "payoffs.flow",
            "lump": "payoffs.lump",
            "effort_cost": "index_scale",
        },
    ),
    "payoffs": Part(arrays=_keys("known_flow known_lump shape_starts")),
    "seats": Part(
        arrays=_keys(
            "place count is_lasting landing jump_firms link_starts link_seat link_cause link_firms loss_seat "
            "loss_cause loss_firms"
        )
    ),
    # A game that is not listed
    "projected": Part(
        numbers=_keys("n_listed"),
        arrays=_keys(
            "place count is_lasting node_starts node_player seat_node landing_node jump_firms anchor_seat "
            "anchor_weight link_starts link_node link_cause link_firms"
        ),
    ),
    "likeness": Part(arrays=_keys("strengths traits")),
    "nodes": Part(arrays=_keys("kind level variables")),
    "corridors": Part(arrays=_keys("origin target starts state depth")),
    # The data
    "clock": Part(numbers=_keys("unit has_dates first last period")),
    "sample": Part(
        numbers=_keys(
            "scheme nobs n_markets n_visited time_unit digest n_seen_once n_dropped n_empty n_skipped weight_scale "
            "time_name counts_first_rows"
        )
    ),
    "panel": Part(
        arrays=_keys("origin target gap market weight sampling start time origin_pattern target_pattern outcomes")
    ),
    "unseen": Part(
        numbers=_keys("is_steady allows_ties"), arrays=_keys("measures is_dated patterns regressors terms block")
    ),
    # The fit
    "recipe": Part(numbers=_keys("estimator start steps method maxiter tol override")),
    "estimate": Part(
        numbers=_keys("llf converged cov_type cov_label start_label df n_held"),
        arrays=_keys("params cov free index start_index clusters profiles approximation_error ridges ladder_effects"),
        attributes={"ladder_effects": "outside_effects"},
    ),
    "fitted": Part(numbers=_keys("has_starts"), arrays=_keys("last_states exposure last_slopes type_shares")),
}


class Contents:
    """The header and the arrays of one file."""

    def __init__(self, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.header = header
        self.arrays = arrays

    def put(self, name: str, source: object) -> None:
        """Add a part, from the attributes of an object."""
        part = SCHEMA[name]

        def value_of(key: str) -> Any:
            return attrgetter(part.attributes.get(key, key))(source)

        self.header[name] = {key: np.asarray(value_of(key)).item() for key in part.numbers}
        self.put_arrays(name, {key: value_of(key) for key in part.arrays})

    def take(self, name: str) -> dict[str, Any]:
        """Return a part by the paths of its attributes. An absent array is None, and an absent number is left out."""
        part = SCHEMA[name]
        values = self.header[name] | {key: self.arrays.get(f"{name}/{key}") for key in part.arrays}
        return {part.attributes.get(key, key): value for key, value in values.items()}

    def put_arrays(self, folder: str, arrays: Mapping[str, Array | None]) -> None:
        """Add those of some arrays that exist."""
        self.arrays |= {f"{folder}/{key}": array for key, array in arrays.items() if array is not None}

    def put_named(self, folder: str, columns: Mapping[str, Array]) -> None:
        """Add arrays that have a user's names. The names go in the header, and the arrays are numbered."""
        self.header[folder] = list(columns)
        for number, values in enumerate(columns.values()):
            self.arrays[f"{folder}/{number}"] = values.astype(str) if values.dtype.kind == "O" else values

    def take_named(self, folder: str) -> dict[str, Array]:
        """Return what `put_named` added."""
        return {name: self.arrays[f"{folder}/{number}"] for number, name in enumerate(self.header[folder])}

    def put_clock(self, clock: Clock) -> None:
        """Add the fit's clock."""
        self.put("clock", clock)
        self.header["zone"] = None if clock.zone is None else clock.zone.spelling()

    def take_clock(self) -> Clock:
        """Return the fit's clock."""
        zone = self.header["zone"]
        return Clock(**self.take("clock"), zone=None if zone is None else Zone.from_spelling(*zone))
