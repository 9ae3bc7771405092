"""What players choose at their turns, given each move's index. There is one class for each form that a turn can take.

A move that is not made at a turn has an index of minus infinity here. `efforts` fills in its entries afterwards.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.games import SMALLEST, BinaryChoice, Primitives, SuppliedShock


class Turns(ABC):
    """The choices that the shocks make of an index.

    Attributes
    ----------
    acting, staying : ndarray
        For each move, its probability and that of staying at the same turn.
    """

    acting: Array
    staying: Array

    def __init__(self, primitives: Primitives, index: Array) -> None:
        self.primitives = primitives
        self.index = index

    @abstractmethod
    def density(self) -> Array:
        """Differentiate each probability in its own index."""

    @abstractmethod
    def expected_shock(self) -> Array:
        """Return the mean shock of the option chosen, for a scale of 1. The moves of a turn share it equally."""

    @abstractmethod
    def slope_matrix(self) -> Sparse:
        """Return the Jacobian of the probabilities in the index, which is symmetric."""

    def slope(self, batch: Array) -> Array:
        """Multiply a batch by the Jacobian of the probabilities in the index."""
        return self.slope_matrix() @ batch

    def inverse_slope(self, batch: Array) -> Array:
        """Multiply a batch by the inverse of the Jacobian of the probabilities in the index."""
        return linalg.splu(sparse.csc_matrix(self.slope_matrix())).solve(batch)

    def exact_acting(self) -> Array:
        """Return the probabilities as users should see them, without any floor that the likelihood needs."""
        return self.acting

    def exertion(self) -> Array | None:
        """Return each move's flow cost for a scale of 1, or None if no move has one."""
        return None

    def unit(self) -> Array | None:
        """Return the change in each index that counts as 1 in a step's length, or None if that is 1 itself."""
        return None

    def information(self, density: Array) -> Array:
        """Return about how much each index matters to the likelihood in a unit of time at risk, given the density."""
        return density

    def _shared(self, by_seat: Array) -> Array:
        """Return, by move, an equal share of its seat's amount among that seat's choices."""
        p = self.primitives
        return (by_seat / np.maximum(p.n_choices, 1))[p.move_seat]


class InvertibleTurns(Turns):
    """Turns whose probabilities determine the index, as Hotz and Miller showed."""

    @staticmethod
    @abstractmethod
    def invert(primitives: Primitives, acting: Array, staying: Array) -> Array:
        """Return the index at which each move has the probability `acting`, and staying at its turn has `staying`."""


class BinaryTurns(InvertibleTurns):
    """Every turn offers one action. The actions may have different kinds of shock."""

    def __init__(self, primitives: Primitives, index: Array) -> None:
        super().__init__(primitives, index)
        common = primitives.shocks.common_binary_choice
        if common is not None:
            self.acting, self.staying = common.probabilities(index)
            return
        self.acting, self.staying = np.empty((2, len(index)))
        for formulas, moves in _by_action(primitives):
            self.acting[moves], self.staying[moves] = formulas.probabilities(index[moves])

    def density(self) -> Array:
        """Differentiate each probability in its own index."""
        return _apply(self.primitives, "density", self.index, self.acting, self.staying)

    def expected_shock(self) -> Array:
        """Return the mean shock of the option chosen at each move's turn."""
        return _apply(self.primitives, "expected_shock", self.index, self.acting, self.staying)

    def slope_matrix(self) -> Sparse:
        """Return the Jacobian of the probabilities in the index, which is diagonal."""
        return sparse.diags_array(self.density()).tocsr()

    @staticmethod
    def invert(primitives: Primitives, acting: Array, staying: Array) -> Array:
        """Invert each probability by itself."""
        return _apply(primitives, "index", acting, staying)


def _by_action(primitives: Primitives) -> Iterator[tuple[BinaryChoice, Array]]:
    """Yield the formulas of each action's shock, together with that action's moves, if it has any."""
    for action, formulas in enumerate(primitives.shocks.binary_choices):
        moves = np.flatnonzero(primitives.move_action == action)
        if len(moves):
            yield formulas, moves


def _apply(primitives: Primitives, formula: str, *arguments: Array) -> Array:
    """Evaluate one of the formulas of `BinaryChoice`, for each move under its own action's shock."""
    common = primitives.shocks.common_binary_choice
    if common is not None:
        return getattr(common, formula)(*arguments)
    by_move = np.empty(primitives.n_moves)
    for formulas, moves in _by_action(primitives):
        by_move[moves] = getattr(formulas, formula)(*(argument[moves] for argument in arguments))
    return by_move


class MultinomialLogitTurns(InvertibleTurns):
    """Some turns offer several actions, whose shocks are independent and type I extreme value."""

    def __init__(self, primitives: Primitives, index: Array) -> None:
        super().__init__(primitives, index)
        seat = primitives.move_seat
        # Each seat's largest index, with 0 for staying, is subtracted so that no exponential overflows.
        best = np.zeros(primitives.n_seats)
        with np.errstate(invalid="ignore"):  # NaN marks a trial at which a payoff is undefined
            np.maximum.at(best, seat, index)
        move_weight = np.exp(index - best[seat])
        stay_weight = np.exp(-best)
        total = stay_weight + np.bincount(seat, move_weight, primitives.n_seats)
        self._stay = np.maximum(stay_weight / total, SMALLEST)
        self.acting = np.maximum(move_weight / total[seat], SMALLEST)
        self.staying = self._stay[seat]

    def density(self) -> Array:
        """Return the derivative of each probability σ in its own index, which is σ (1 − σ)."""
        return self.acting * (1 - self.acting)

    def expected_shock(self) -> Array:
        """Return each move's share of the mean shock chosen at its turn, which is the entropy of the choice."""
        by_seat = self._stay * np.log(self._stay) + self.primitives.moves_by_seat @ (self.acting * np.log(self.acting))
        return self._shared(-by_seat)

    def slope_matrix(self) -> Sparse:
        """Return the Jacobian in the index, which is diag(σ) − σ σ' for the probabilities σ of each turn's moves."""
        by_seat = self.primitives.moves_by_seat @ sparse.diags_array(self.acting)
        return (sparse.diags_array(self.acting) - by_seat.T @ by_seat).tocsr()

    def slope(self, batch: Array) -> Array:
        """Multiply a batch by the Jacobian of the probabilities in the index, without forming that matrix."""
        p = self.primitives
        product = self.acting[:, None] * batch
        product -= self.acting[:, None] * (p.moves_by_seat @ product)[p.move_seat]
        return product

    def inverse_slope(self, batch: Array) -> Array:
        """Return the changes in the log odds against staying, given a batch of changes in the probabilities."""
        p = self.primitives
        return batch / self.acting[:, None] + (p.moves_by_seat @ batch)[p.move_seat] / self.staying[:, None]

    @staticmethod
    def invert(primitives: Primitives, acting: Array, staying: Array) -> Array:
        """Return each move's index, which is its log odds against staying."""
        return np.log(acting) - np.log(staying)


class _Table:
    """The layout that a user's shock sees: a row for each seat that has a choice, and a column for each action."""

    def __init__(self, primitives: Primitives) -> None:
        shocks = primitives.shocks
        assert shocks.supplied is not None
        self.shock: SuppliedShock = shocks.supplied
        has_shock = np.array([name in shocks.by_action for name in shocks.actions])
        self.moves = np.flatnonzero(has_shock[primitives.move_action])
        self.seats, self.row = np.unique(primitives.move_seat[self.moves], return_inverse=True)
        column_of_action = np.cumsum(has_shock) - 1
        self.column = column_of_action[primitives.move_action[self.moves]]
        self.n_moves = primitives.n_moves

    def of(self, by_move: Array, elsewhere: float) -> Array:
        """Lay an array by move out as a table, with `elsewhere` for the actions that are not available."""
        table = np.full((len(self.seats), len(self.shock.actions)), elsewhere)
        table[self.row, self.column] = by_move[self.moves]
        return table

    def by_move(self, table: Array) -> Array:
        """Turn a table into an array by move, with 0 for the moves that have no shock."""
        entries = np.zeros(self.n_moves)
        entries[self.moves] = table[self.row, self.column]
        return entries


class SuppliedTurns(InvertibleTurns):
    """All the actions of a turn share one shock, which is a user's subclass of `Shock`."""

    def __init__(self, primitives: Primitives, index: Array) -> None:
        super().__init__(primitives, index)
        self._table = _Table(primitives)
        self._advantages = self._table.of(index, -np.inf)
        self._probabilities = self._table.shock.probabilities(self._advantages)
        acting = self._table.by_move(self._probabilities)
        self.acting = np.maximum(acting, SMALLEST)
        self.staying = np.maximum(1 - primitives.moves_by_seat @ acting, SMALLEST)[primitives.move_seat]
        self._slopes: Sparse | None = None

    def density(self) -> Array:
        """Differentiate each probability in its own index."""
        return np.maximum(self.slope_matrix().diagonal(), SMALLEST)

    def expected_shock(self) -> Array:
        """Return each move's share of the mean shock chosen at its turn: the surplus less the expected advantage."""
        by_seat = np.zeros(self.primitives.n_seats)
        by_seat[self._table.seats] = self._table.shock.expected_shock(self._advantages, self._probabilities)
        return self._shared(by_seat)

    def slope_matrix(self) -> Sparse:
        """Return the Jacobian of the probabilities in the index, gathered from the Jacobians of the single turns."""
        if self._slopes is None:
            table = self._table
            size = self.primitives.n_moves
            slopes = table.shock.slopes(self._advantages)
            move = table.of(np.arange(size), -1)
            rows, columns = np.broadcast_arrays(move[:, :, None], move[:, None, :])
            exists = (rows >= 0) & (columns >= 0)
            matrix = sparse.csr_array((slopes[exists], (rows[exists], columns[exists])), shape=(size, size))
            self._slopes = (matrix + SMALLEST * sparse.eye_array(size)).tocsr()
        return self._slopes

    @staticmethod
    def invert(primitives: Primitives, acting: Array, staying: Array) -> Array:
        """Invert each turn's probabilities numerically, starting from their log odds."""
        table = _Table(primitives)
        start = table.of(np.log(acting) - np.log(staying), -np.inf)
        return table.by_move(table.shock.advantages(table.of(acting, 0.0), start))


def turns_of(primitives: Primitives) -> type[InvertibleTurns]:
    """Choose the class that suits a game's shocks and actions."""
    if primitives.shocks.supplied is not None:
        return SuppliedTurns
    return BinaryTurns if primitives.is_binary else MultinomialLogitTurns
