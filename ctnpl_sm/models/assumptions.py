"""The assumptions that a sensitivity analysis changes, each as a change to a game."""

import dataclasses
import numbers
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, DiscreteTiming, timing_of
from ctnpl_sm.exceptions import SpecificationError, check_count, listing
from ctnpl_sm.forecasts import usual_shift
from ctnpl_sm.games import BaseGame, KnownPayoff, MovesOfAction, Offset, Rate, Shock, Specification, check_action

EXIT = "exit"  # the action at which a firm receives its scrap value


class Scrap(NamedTuple):
    """The scrap value that a fit assumes. If a fixed parameter sets it, `slope` is its derivative in that one."""

    value: float = 0.0
    parameter: str | None = None
    slope: float = 1.0


class Assumption(NamedTuple):
    """Another value for one of the arguments of `Counterfactual.sensitivity`."""

    name: str
    value: Any

    @property
    def label(self) -> tuple[str, str]:
        """The name and the value, as text."""
        return self.name, _in_words(self.value)

    def applied(self, game: BaseGame, scrap: Scrap) -> BaseGame:
        """Return a game under this assumption, given how the fit sets its scrap value."""
        if self.name == "scrap":
            return game if scrap.parameter else game.amended(Offset({KnownPayoff(EXIT): self.value - scrap.value}, {}))
        if self.name == "entrants":
            return game.respecified(**_with_entrants(specification_of(game), self.value))
        return game.respecified(**{self.name: self.value})

    def shifts(self, scrap: Scrap) -> dict[str, float]:
        """Return what this assumption adds to any of the fixed parameters."""
        if self.name != "scrap" or scrap.parameter is None:
            return {}
        return {scrap.parameter: (self.value - scrap.value) / scrap.slope}

    def is_shared(self, fitted: BaseGame, new: BaseGame | None) -> bool:
        """Tell whether a new game assumes what the fitted one does. If not, this would undo the change itself."""
        return new is None or _setting(fitted, self.name) == _setting(new, self.name)


def _in_words(value: object) -> str:
    """Write an argument's value shortly enough to label a row."""
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {_in_words(part)}" for name, part in value.items())
    if isinstance(value, Rate):
        return f"estimated {value.name}"
    if type(value) is Shock:
        scale = "" if value.scale == 1 else f", scale {_in_words(value.scale)}"
        return value.kind + scale + (f", mean {value.mean:g}" if value.mean else "")
    return f"{value:g}" if isinstance(value, numbers.Real) else str(value)


def specification_of(game: BaseGame) -> Specification:
    """Return a game's specification, or say why it is gone."""
    if game.recipe is None:
        raise SpecificationError(
            "This builds the game again, and a saved or pickled game keeps its arrays but not its code. Build the game "
            "as it was fitted, and pass it to load as game=."
        )
    return game.recipe.specification


def _setting(game: BaseGame, name: str) -> object:
    """Return what a game assumes for one of the arguments, in a form that can be compared with another game's."""
    p = game.primitives
    if name == "errors":
        return {repr(shock) for shock in p.shocks.by_action.values()}
    if name in ("move_rate", "discount_rate"):
        rates = p.turns if name == "move_rate" else p.discount
        return set(rates.known.tolist()) - {0.0}
    return None if name == "scrap" else _entrants(specification_of(game))


def _entrants(specification: Specification) -> set[int]:
    """Return the numbers of short-lived entrants that a game has. The set is empty if all its firms are long-lived."""
    of_kinds = {kind.entrants for kind in specification.kinds if not kind.reentry}
    return of_kinds if specification.absent is None else of_kinds | {specification.entrants}


def _with_entrants(specification: Specification, entrants: int) -> dict[str, Any]:
    """Return the fields of a specification that give it another number of short-lived entrants."""
    check_count("entrants", entrants)
    if not _entrants(specification):
        raise SpecificationError("entrants= counts short-lived entrants, and only a game with reentry=False has any.")
    kinds = [kind if kind.reentry else dataclasses.replace(kind, entrants=entrants) for kind in specification.kinds]
    return {"kinds": kinds, "entrants": entrants}


def scrap_of(fitted: BaseEquilibrium, free: Array) -> Scrap:
    """Return the scrap value that a fit assumes, and refuse one that is estimated or that is not one number."""
    game, p = fitted.game, fitted.game.primitives
    check_action(EXIT, game.action_names, "scrap=")
    exits = MovesOfAction(game.compiled, EXIT)

    def at_exits(params: Array) -> Array:
        return p.lump_payoffs(params)[exits.numbers] / exits.times

    values = at_exits(fitted.theta)
    slopes = {number: at_exits(fitted.theta + np.eye(p.n_params)[number]) - values for number in range(p.n_linear)}
    involved = [number for number, slope in slopes.items() if slope.any()]
    estimated = [game.param_names[number] for number in involved if free[number]]
    if estimated:
        raise SpecificationError(
            f"The fit estimates the payoff of exit, through {listing(estimated)}, so scrap= cannot assume it. The "
            "normalization is in another payoff; refit with fixed= to vary that."
        )
    if not np.allclose(values, values[0]):
        raise SpecificationError("The game's scrap value differs by state or by firm, so scrap= cannot be one number.")
    if len(involved) == 1 and np.allclose(slopes[involved[0]], slopes[involved[0]][0]):
        return Scrap(float(values[0]), game.param_names[involved[0]], float(slopes[involved[0]][0]))
    return Scrap(float(values[0]))


def read_assumptions(given: Mapping[str, Any]) -> list[Assumption]:
    """List each value of each argument that a user has given. A single value may stand without a list."""
    assumptions = []
    for name, values in given.items():
        if values is None:
            continue
        is_list = isinstance(values, list | tuple | range | np.ndarray)
        assumptions += [Assumption(name, value) for value in (values if is_list else [values])]
    for name, value in assumptions:
        if name == "scrap" and not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
            raise ValueError(f"scrap must hold finite numbers, not {value!r}.")
    labels = [" = ".join(assumption.label) for assumption in assumptions]
    repeated = [label for label in labels if labels.count(label) > 1]
    if repeated:
        raise ValueError(
            f"Two rows would both be {repeated[0]!r}. Give each value once, and each Rate or Shock its own name."
        )
    return assumptions


def usual_assumptions(fitted: BaseEquilibrium, free: Array) -> Iterator[Assumption]:
    """Yield a few other values of whatever a fit takes as known."""
    game, p = fitted.game, fitted.game.primitives
    with suppress(SpecificationError):
        yield Assumption("scrap", scrap_of(fitted, free).value + usual_shift(fitted))
    known = {"discount_rate": (p.discount, 2)}
    if timing_of(game).kind != DiscreteTiming.kind:
        known = {"move_rate": (p.turns, 4)} | known
    for name, (rates, factor) in known.items():
        values = np.unique(rates.known[rates.known > 0])
        if rates.are_constants and len(values) == 1:
            yield Assumption(name, float(values[0]) / factor)
            yield Assumption(name, float(values[0]) * factor)
    if p.shocks.kinds in ({"logit"}, {"probit"}) and p.has_one_choice_a_seat and not p.shocks.are_scaled:
        yield Assumption("errors", "probit" if p.shocks.kinds == {"logit"} else "logit")
    entrants = _entrants(specification_of(game))
    if len(entrants) == 1:
        yield Assumption("entrants", 2 * min(entrants))
