"""Which shock each of a game's actions has."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.parameters import Rate
from ctnpl_sm.games.shocks.binary import KINDS, BinaryChoice
from ctnpl_sm.games.shocks.shock import Shock
from ctnpl_sm.games.shocks.supplied import SuppliedBinaryChoice, SuppliedShock

Errors: TypeAlias = str | Shock | Mapping[str, str | Shock]


class Shocks:
    """A game's shocks. Either one `Shock` governs all the actions of a turn, or each action has turns of its own.

    Parameters
    ----------
    errors : str, Shock or mapping
        The argument ``errors=``, as the user gave it.
    actions : list of str
        The game's actions, in order.
    choices : list of str
        The actions that have shocks, which are all but the efforts.

    Attributes
    ----------
    by_action : dict
        The shock of each of `choices`.
    are_separate : bool
        Whether each action has turns of its own.
    """

    def __init__(self, errors: Errors, actions: Sequence[str], choices: Sequence[str]) -> None:
        self.actions = list(actions)
        self.are_separate = isinstance(errors, Mapping)
        self.errors: Shock | dict[str, Shock]
        if isinstance(errors, Mapping):
            if set(errors) != set(choices) or not choices:
                raise SpecificationError(
                    f"errors= must name the shock of each action, and nothing else. It has {listing(errors)}, and the "
                    f"actions that have shocks are {listing(choices)}."
                )
            self.errors = self.by_action = {name: _as_shock(errors[name]) for name in choices}
        else:
            self.errors = _as_shock(errors)
            self.by_action = dict.fromkeys(choices, self.errors)
        if len({shock.mean for shock in self._given}) > 1:
            raise SpecificationError("The shocks in errors= must have one mean. Put any difference in the payoffs.")

    @property
    def _given(self) -> list[Shock]:
        """The shocks that the user gave: one for each action, or one for all."""
        return list(self.errors.values()) if isinstance(self.errors, dict) else [self.errors]

    @property
    def mean(self) -> float:
        """The mean that all the shocks share, which a player receives at every turn whatever it chooses."""
        return self._given[0].mean

    @property
    def kinds(self) -> set[str | None]:
        """The kinds of the shocks, with None for a user's subclass."""
        return {shock.kind if type(shock) is Shock else None for shock in self._given}

    @property
    def are_scaled(self) -> bool:
        """Whether any scale is other than 1."""
        return any(shock.scale != 1 for shock in self.by_action.values())

    @property
    def allow_several_actions(self) -> bool:
        """Whether a player may have several actions in one state."""
        return self.are_separate or self.kinds <= {"logit", None}

    @cached_property
    def supplied(self) -> SuppliedShock | None:
        """The one shock of all the actions if it is a user's subclass of `Shock`, and otherwise None."""
        if isinstance(self.errors, dict) or type(self.errors) is Shock:
            return None
        return SuppliedShock(self.errors, list(self.by_action))

    @cached_property
    def binary_choices(self) -> list[BinaryChoice]:
        """For each of `actions`, the formulas of the choice between that action and staying.

        An effort is given the logit's formulas, and never uses them.
        """
        formulas = dict.fromkeys(self.actions, KINDS["logit"])
        for name, shock in self.by_action.items():
            if type(shock) is Shock:
                formulas[name] = KINDS[shock.kind]
            else:
                formulas[name] = SuppliedBinaryChoice(SuppliedShock(shock, [name]))
        return list(formulas.values())

    @cached_property
    def common_binary_choice(self) -> BinaryChoice | None:
        """The formulas in `binary_choices` if they are the same for all the actions, and otherwise None."""
        first, *rest = self.binary_choices
        return first if all(other is first for other in rest) else None

    def check(self, seat: Array, action: Array) -> None:
        """Check any subclass's formulas, given the seat and the action of each move that has a shock."""
        if self.supplied is not None and len(seat):
            is_available = np.zeros((seat.max() + 1, len(self.actions)), bool)
            is_available[seat, action] = True
            # The formulas are checked once for each distinct set of actions that some seat offers.
            offers = pd.DataFrame(is_available, columns=self.actions)[self.supplied.actions].drop_duplicates()
            self.supplied.check(offers[offers.any(axis=1)].to_numpy())
        elif self.are_separate:
            for name, shock in self.by_action.items():
                if type(shock) is not Shock:
                    SuppliedShock(shock, [name]).check(np.ones((1, 1), bool))

    def describe(self) -> str:
        """Name the shocks in a few words, for the head of a summary."""
        if not self.by_action:
            return "none"
        name = "by action" if self.are_separate else _name(self._given[0])
        return name + (f", mean {self.mean:.4g}" if self.mean else "")

    def details(self) -> list[str]:
        """Return any notes on the shocks that a summary needs besides the words of `describe`."""
        if self.are_separate:
            parts = (f"{name}, {_name(shock)} with scale {_scale(shock)}" for name, shock in self.by_action.items())
            return [f"Each action has its own turns and shocks: {'; '.join(parts)}."]
        return [f"The shocks' scale is {_scale(self._given[0])}."] if self.are_scaled else []

    # Comparing and saving

    @cached_property
    def record(self) -> dict[str, Any]:
        """The shocks as names and numbers."""
        if isinstance(self.errors, dict):
            return {"by_action": {name: _record(shock, [name]) for name, shock in self.errors.items()}}
        return _record(self.errors, list(self.by_action))

    @classmethod
    def from_record(cls, record: Mapping[str, Any], actions: Sequence[str], choices: Sequence[str]) -> "Shocks":
        """Rebuild the shocks from their `record`. A user's subclass comes back without its code."""
        if "by_action" in record:
            return cls({name: _from_record(entry) for name, entry in record["by_action"].items()}, actions, choices)
        return cls(_from_record(record), actions, choices)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shocks) and self.record == other.record

    def __hash__(self) -> int:
        return hash(self.describe())


class _WithoutCode(Shock):
    """What a saved file keeps of a user's subclass."""

    fingerprint: list[float]

    def probabilities(self, advantage: pd.DataFrame) -> NoReturn:
        raise SpecificationError(
            f"This needs the code of the shock {self.kind}, and a saved file holds none. Build the game again, and "
            "open the file with load(file, game=game)."
        )

    surplus = probabilities


def _as_shock(given: str | Shock) -> Shock:
    """Return the shock that has a given name, or a copy of the user's, so that later edits cannot reach the game."""
    return copy.deepcopy(given) if isinstance(given, Shock) else Shock(given)


def _name(shock: Shock) -> str:
    """Return a shock's name in summaries: its kind, or the name of a user's class that states no kind of its own."""
    if type(shock) in (Shock, _WithoutCode) or shock.kind not in ("", *KINDS):
        return shock.kind
    return type(shock).__name__


def _scale(shock: Shock) -> str:
    """Return a shock's scale as text: the name of its parameter, or its known value."""
    return shock.scale.name if isinstance(shock.scale, Rate) else f"{shock.scale:.4g}"


def _record(shock: Shock, actions: Sequence[str]) -> dict[str, Any]:
    """Return one shock as names and numbers. A user's subclass also gets a fingerprint, which stands for its code."""
    record: dict[str, Any] = {"kind": _name(shock), "mean": float(shock.mean)}
    if isinstance(shock.scale, Rate):
        record["scale"] = [shock.scale.name, float(shock.scale.start), shock.scale.by]
    elif shock.scale != 1:
        record["scale"] = float(shock.scale)
    if isinstance(shock, _WithoutCode):
        record["fingerprint"] = shock.fingerprint
    elif type(shock) is not Shock:
        record["fingerprint"] = SuppliedShock(shock, actions).fingerprint()
    return record


def _from_record(record: Mapping[str, Any]) -> Shock:
    """Rebuild one shock from what `_record` returned."""
    scale = record.get("scale", 1.0)
    if isinstance(scale, list):
        scale = Rate(*scale)
    if "fingerprint" not in record:
        return Shock(record["kind"], scale, record["mean"])
    shock = _WithoutCode(record["kind"], scale, record["mean"])
    shock.fingerprint = record["fingerprint"]
    return shock
