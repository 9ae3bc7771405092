"""Whether a counterfactual depends on a payoff that the data cannot identify, such as the scrap value.

Add c to the scrap value and to the entry cost, and ρc to an outlet's flow profit. Every value rises by c for each
outlet, and no choice changes. So a scrap value of 0 is a *normalization*: an assumption that the coefficients absorb.

The choice index is linear in the payoffs, y = Wθ + e. A known payoff that moves the index by Δ is therefore absorbed
if Wδ + Δ = 0 for some change δ in the free coefficients. A policy is identified if the play after it is still an
equilibrium once the known payoff is added and the policy is applied to θ + δ. That takes one best response, and no
refit. See Aguirregabiria and Suzuki (2014), and Kalouptsidi, Scott and Souza-Rodrigues (2021).
"""

import copy
import itertools
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctnpl_sm._runtime import forget
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BaseEquilibrium, BestResponse
from ctnpl_sm.exceptions import SAMPLE_ERRORS, muted
from ctnpl_sm.forecasts.base import Forecast
from ctnpl_sm.forecasts.change import Change
from ctnpl_sm.forecasts.choosing import forecast_of
from ctnpl_sm.forecasts.statistics import Statistics
from ctnpl_sm.games import KnownPayoff, Offset

_ROUNDING = 1e-6  # the share of a payoff's effect on the index that may be left over, if it counts as absorbed
_MOST_ENTRIES = 20_000_000  # moves × known payoffs, above which payoffs by firm and by level are not tried


class Normalization(NamedTuple):
    """Other payoffs that give the fitted play.

    Attributes
    ----------
    label : str
        The other assumption, in words that can follow "with".
    step : ndarray
        The change in the game's parameters.
    offset : Offset
        The change in its known payoffs.
    """

    label: str
    step: Array
    offset: Offset


class Dependence:
    """A normalization on which a change depends.

    Parameters
    ----------
    label : str
        The other assumption, in words that can follow "with".
    change : Change or None
        The same change under it, or None if that cannot be made.
    statistics : mapping or None
    """

    def __init__(self, label: str, change: Change | None, statistics: Statistics | None) -> None:
        self.label = label
        self._change = change
        self._statistics = statistics
        # A user's function may read variables that will have changed by the time that the forecast is asked for.
        if statistics is not None and not all(isinstance(statistic, str) for statistic in statistics.values()):
            _ = self.forecast

    def __getstate__(self) -> dict[str, object]:
        return {"label": self.label, "forecast": self.forecast}

    @cached_property
    def forecast(self) -> Forecast | None:
        """The forecast under that normalization, or None if it cannot be solved. Only a summary needs it."""
        with suppress(*SAMPLE_ERRORS), muted():
            return None if self._change is None else forecast_of(self._change, self._statistics)
        return None


def usual_shift(fitted: BaseEquilibrium) -> float:
    """Return a round amount by which to shift a lump sum: about half of a typical one, or else 1."""
    lumps = np.abs(fitted.game.primitives.lump_payoffs(fitted.theta))
    return float(f"{np.median(lumps[lumps > 0]) / 2:.1g}") if lumps.any() else 1.0


class _Search:
    """The search for one fit's normalizations. A *candidate* is a fixed coefficient's number, or a `KnownPayoff`."""

    def __init__(self, fitted: BaseEquilibrium, free: Array) -> None:
        self._fitted = fitted
        self._game = fitted.game
        p = self._p = fitted.game.primitives
        is_coefficient = np.arange(p.n_params) < p.n_linear
        self._free = np.flatnonzero(is_coefficient & free[: p.n_params])
        self._fixed = np.flatnonzero(is_coefficient & ~free[: p.n_params]).tolist()
        self._own_column = {player: columns[0] for player, columns in self._game.own_columns.items() if columns}
        self._valuation = fitted.response.valuation

    def run(self) -> list[Normalization]:
        """Try the kinds of assumption in turn, the most usual first, and stop at the first that is absorbed."""
        if not len(self._free):
            return []
        efforts = set(self._p.move_action[self._p.efforts.moves].tolist())
        actions = [name for number, name in enumerate(self._game.action_names) if number not in efforts]
        found = self._absorbed(self._fixed)
        for action in actions:
            found = found or self._absorbed([KnownPayoff(action)])
        for highest in (1.0, np.inf):
            found = found or self._absorbed([KnownPayoff(None, highest=highest)])
        return found + self._absorbed(self._by_firm_and_level(actions), combined=True)

    def _by_firm_and_level(self, actions: Sequence[str]) -> list[KnownPayoff]:
        """List a lump sum for each player and own level, at each action in which no coefficient is estimated."""
        p = self._p
        arbitrary = np.zeros(p.n_params)
        arbitrary[self._free] = np.sqrt(2 + self._free)
        is_estimated = self._change_in_payoffs(arbitrary, self._offset({}))[1] != 0
        level = self._offset({}).own_levels(self._game.compiled)[p.move_seat]
        payoffs = []
        for action in actions:
            is_taken = p.move_action == self._game.action_names.index(action)
            if not is_estimated[is_taken].any():
                pairs = itertools.product(np.unique(p.move_player[is_taken]), np.unique(level[is_taken]).tolist())
                payoffs += [KnownPayoff(action, self._game.players[player], own) for player, own in pairs]
        return payoffs if len(payoffs) * p.n_moves <= _MOST_ENTRIES else []

    def _offset(self, amounts: dict[KnownPayoff, float]) -> Offset:
        return Offset(amounts, self._own_column)

    def _effects(self, candidates: Sequence[int | KnownPayoff]) -> Array:
        """Return the change in the index, at the fitted beliefs, from one unit of each candidate."""
        valuation = self._valuation
        known = [candidate for candidate in candidates if isinstance(candidate, KnownPayoff)]
        if not known:
            return valuation.basis[1] @ np.eye(self._p.n_params)[:, np.array(candidates)]
        flows, lumps = zip(*(self._offset({payoff: 1.0}).payoffs(self._game.compiled) for payoff in known), strict=True)
        return valuation.effect_of_payoffs(np.column_stack(flows), np.column_stack(lumps))

    def _offsetting(self, effects: Array) -> tuple[Array, Array]:
        """Return the changes in θ that best cancel some effects on the index, and then what is left of those."""
        steps = np.zeros((self._p.n_params, effects.shape[1]))
        left = effects
        for _ in range(3):  # The normal equations lose digits, which a repeated fit wins back.
            steps[self._free] -= self._valuation.regress(left, 1.0 * self._p.is_live, self._free)
            left = (effects + self._valuation.basis[1] @ steps) * self._p.is_live[:, None]
        return steps, left

    def _absorbed(self, candidates: Sequence[int | KnownPayoff], combined: bool = False) -> list[Normalization]:
        """Return each combination of the candidates that is absorbed; or if `combined`, one that mixes them all."""
        if not candidates:
            return []
        effects = self._effects(candidates)
        sizes = np.linalg.norm(effects, axis=0)
        sizes[sizes == 0] = np.inf
        steps, left = self._offsetting(effects / sizes)
        _, singular_values, combinations = np.linalg.svd(np.linalg.qr(left, mode="r"))
        combinations = combinations[np.count_nonzero(singular_values > _ROUNDING) :]
        if combined and len(combinations):
            combinations = (np.sqrt(2 + np.arange(len(combinations))) @ combinations)[None]
        found = (self._normalization(candidates, weights / sizes, steps @ weights) for weights in combinations)
        return [normalization for normalization in found if normalization is not None]

    def _change_in_payoffs(self, step: Array, offset: Offset) -> tuple[Array, Array]:
        """Return the change in each seat's flow and in each move's lump sum."""
        p, theta = self._p, self._fitted.theta
        flow, lump = offset.payoffs(self._game.compiled)
        flow += p.flow_payoffs(theta + step) - p.flow_payoffs(theta)
        lump += p.lump_payoffs(theta + step) - p.lump_payoffs(theta)
        return flow, lump

    def _normalization(
        self, candidates: Sequence[int | KnownPayoff], amounts: Array, step: Array
    ) -> Normalization | None:
        """Scale an absorbed combination to a telling size. Return None if it only writes the same payoffs otherwise."""
        largest = amounts[np.abs(amounts).argmax()]
        if largest == 0:
            return None
        amounts, step = amounts / largest, step / largest
        known = {}
        for candidate, amount in zip(candidates, amounts, strict=True):
            if isinstance(candidate, KnownPayoff):
                known[candidate] = amount
            else:
                step[candidate] = amount
        in_lumps = np.abs(self._change_in_payoffs(step, self._offset(known))[1]).max()
        if in_lumps < np.sqrt(_ROUNDING):
            return None
        scale = usual_shift(self._fitted) / in_lumps
        known = {payoff: scale * amount for payoff, amount in known.items()}
        return Normalization(self._label(scale * step, known), scale * step, self._offset(known))

    def _label(self, step: Array, known: dict[KnownPayoff, float]) -> str:
        if not known:
            moved = [number for number in self._fixed if abs(step[number]) > _ROUNDING]
            values = self._fitted.theta + step
            return " and ".join(f"{self._game.param_names[number]} fixed at {values[number]:.3g}" for number in moved)
        (payoff, amount), *others = known.items()
        name = "scrap value" if payoff.action == "exit" else f"payoff of {payoff.action!r}"
        if others or payoff.player is not None:
            return f"a {name} that differs by firm or by its own level"
        if payoff.action is not None:
            return f"a {name} that is {amount:.3g} higher"
        return (
            f"a flow payoff that is {amount:.3g} higher {'while active' if payoff.highest == 1 else 'for each outlet'}"
        )


def find_normalizations(fitted: BaseEquilibrium, free: Array) -> list[Normalization]:
    """List the assumptions on the payoffs that a fit's free coefficients can absorb, the most usual first.

    The search fills large caches of the equilibrium and its game. Those that a forecast does not need are then emptied.
    """
    found = _Search(fitted, free).run()
    valuation = fitted.response.valuation
    if valuation.system.is_direct and not valuation.system.needs_terms:
        forget(valuation)  # With many terms W is large, and a forecast can do without it.
    if fitted.game.table.has_steps:
        # A dated forecast lays the game on time steps of its own, so it never reads what was cached on the fit's.
        p = fitted.game.primitives
        forget(fitted, p.graph, p.seats, p)
    return found


def _changes_play(forecast: Forecast, normalization: Normalization) -> bool:
    """Tell whether the play after a change ceases to be an equilibrium under another normalization."""
    change = forecast.change
    if not forecast.after.game.primitives.n_moves:
        return False
    params = change.estimate.params.copy()
    params[: len(normalization.step)] += normalization.step
    _, theta = forecast.thetas(change.case(params))
    rounding = _ROUNDING * (1 + np.abs(normalization.step).max())
    for after, _ in forecast.after.slices():
        game = after.game.of(normalization.offset(after.game.compiled))
        response = BestResponse.at(game, theta, after.index, expand=False)
        difference = np.abs(response.index - after.response.index) / (1 + np.abs(after.index))
        if not np.all(difference[game.primitives.is_live] < rounding):
            return True
    return False


def find_dependence(
    forecast: Forecast, normalizations: Sequence[Normalization], statistics: Statistics | None
) -> Dependence | None:
    """Return the first normalization on which a forecast's change depends, or None if it depends on none."""
    for normalization in normalizations:
        try:
            with muted():
                if _changes_play(forecast, normalization):
                    other = forecast.change.renormalized(normalization.step, normalization.offset)
                    return Dependence(normalization.label, other, copy.copy(statistics))
        except SAMPLE_ERRORS:
            return Dependence(normalization.label, None, None)
    return None
