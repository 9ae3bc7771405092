"""All that a game needs of a user's subclass of `Shock`, worked out from its probabilities and its surplus."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.shocks.binary import SMALLEST
from ctnpl_sm.games.shocks.shock import Shock

_STEP = 1e-5  # of a central difference: about the cube root of rounding error
_MOST_NEWTON_STEPS = 100


class SuppliedShock:
    """A user's shock on tables of advantages, with a row for each turn and a column for each of `actions`."""

    def __init__(self, shock: Shock, actions: Sequence[str]) -> None:
        self.shock, self.actions = shock, list(actions)
        self.name = type(shock).__name__

    def _call(self, method: Callable[[pd.DataFrame], ArrayLike], table: Array, shape: tuple[int, ...]) -> Array:
        with np.errstate(all="ignore"):  # actions that are not available bring infinities
            values = np.array(method(pd.DataFrame(table, columns=self.actions, copy=True)), dtype=float)
        if values.shape != shape:
            raise SpecificationError(
                f"{self.name}.{method.__name__} was given {len(table)} turns of {len(self.actions)} action(s), and "
                f"must return the shape {shape}, not {values.shape}."
            )
        values[np.isnan(table).any(axis=1)] = np.nan  # pandas' sums would skip a payoff that is undefined
        return values

    def probabilities(self, table: Array) -> Array:
        """Give each action's probability, which is 0 where it is not available."""
        return np.where(table == -np.inf, 0.0, self._call(self.shock.probabilities, table, table.shape))

    def surplus(self, table: Array) -> Array:
        """Give the expected best payoff of each turn."""
        return self._call(self.shock.surplus, table, table.shape[:1])

    def expected_shock(self, table: Array, probabilities: Array) -> Array:
        """Give the part of the surplus that is due to the shock of the option chosen."""
        return self.surplus(table) - np.sum(probabilities * np.where(table == -np.inf, 0.0, table), axis=1)

    def slopes(self, table: Array) -> Array:
        """Differentiate the probabilities in the advantages. Each turn has a symmetric matrix."""
        slopes = _differences(self.probabilities, table)
        return (slopes + slopes.transpose(0, 2, 1)) / 2

    def advantages(self, probabilities: Array, start: Array) -> Array:
        """Invert `probabilities` by Newton's method. The answer minimises the convex function G(x) − p'x."""
        is_available = start > -np.inf
        table = np.where(is_available, np.clip(start, -2.0, 2.0), -np.inf)  # far out, slopes vanish
        ridge = np.eye(table.shape[1]) * np.where(is_available, 1e-9 * probabilities, 1.0)[:, None]

        def loss(table: Array) -> Array:
            return self.surplus(table) - np.sum(probabilities * np.where(is_available, table, 0.0), axis=1)

        for _ in range(_MOST_NEWTON_STEPS):
            miss = probabilities - self.probabilities(table)
            if (np.abs(miss) <= 1e-12 * probabilities + 1e-18).all():
                break
            step = np.linalg.solve(self.slopes(table) + ridge, miss[:, :, None])[:, :, 0]
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1.0)
            before = loss(table)
            for _ in range(20):
                if not (is_worse := ~(loss(table + step) <= before + 1e-13)).any():
                    break
                step[is_worse] /= 2
            table += step
        if not np.allclose(self.probabilities(table), probabilities, rtol=0, atol=1e-7):
            raise SpecificationError(
                f"No advantages give the choice probabilities wanted under {self.name}. A shock must be able to make "
                "every option likely and every option unlikely."
            )
        return table

    def check(self, is_available: Array) -> None:
        """Refuse formulas that are not those of any distribution, given each set of actions that a turn offers."""
        is_available = np.tile(is_available, (8, 1))
        table = np.where(is_available, np.random.default_rng(0).normal(-0.5, 1.0, is_available.shape), -np.inf)
        probabilities = self.probabilities(table)
        is_valid = (probabilities >= 0).all(axis=1) & (probabilities.sum(axis=1) <= 1 + 1e-12)
        is_consistent = np.isclose(_differences(self.surplus, table), probabilities, rtol=0, atol=1e-6).all(axis=1)
        for is_right, fault in (
            (is_valid, "probabilities are undefined, negative or sum to more than 1"),
            (is_consistent, "probabilities are not the derivatives of its surplus"),
        ):
            if not is_right.all():
                turn = dict(zip(self.actions, table[is_right.argmin()].round(3).tolist(), strict=True))
                raise SpecificationError(f"{self.name}'s {fault}, at the advantages {turn}. Correct the two methods.")

    def fingerprint(self) -> list[float]:
        """Give the surplus at a few points, by which a saved fit knows this shock again."""
        table = np.cos(np.arange(4.0 * len(self.actions))).reshape(4, -1)
        return self.surplus(table).round(8).tolist()


def _differences(function: Callable[[Array], Array], table: Array) -> Array:
    """Differentiate a function of each row in each column, along a new last axis."""
    steps = _STEP * np.eye(table.shape[1])
    return np.stack([function(table + step) - function(table - step) for step in steps], axis=-1) / (2 * _STEP)


class SuppliedBinaryChoice:
    """A user's shock to one action, as a `BinaryChoice`."""

    def __init__(self, supplied: SuppliedShock) -> None:
        self.supplied = supplied

    def probabilities(self, index: Array) -> tuple[Array, Array]:
        """Give the probabilities of acting and of staying."""
        acting = self.supplied.probabilities(index[:, None])[:, 0]
        return np.maximum(acting, SMALLEST), np.maximum(1 - acting, SMALLEST)

    def density(self, index: Array, acting: Array, staying: Array) -> Array:
        """Differentiate the probability of acting."""
        return np.maximum(self.supplied.slopes(index[:, None])[:, 0, 0], SMALLEST)

    def expected_shock(self, index: Array, acting: Array, staying: Array) -> Array:
        """Give the mean shock of the option that is chosen."""
        return self.supplied.expected_shock(index[:, None], acting[:, None])

    def index(self, acting: Array, staying: Array) -> Array:
        """Invert the probabilities, starting from their log odds."""
        start = np.log(acting) - np.log(staying)
        return self.supplied.advantages((acting / (acting + staying))[:, None], start[:, None])[:, 0]
