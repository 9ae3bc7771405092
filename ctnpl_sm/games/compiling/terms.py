"""Gather the terms of a game's payoffs, and lay them out as the arrays of `Payoffs`.

A term is of one of three sorts. A *linear* term is a column of values times a coefficient to estimate. A *known* term
has a number for its coefficient. A *curve* is nonlinear in some shape parameters, and has either sort of coefficient.
"""

import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.arrays.nonlinear import Curve, Tree, names_in, parse, substituted
from ctnpl_sm.games.arrays.payoffs import Payoffs, empty_lumps
from ctnpl_sm.games.compiling.expressions import Rows, checked_term, evaluate
from ctnpl_sm.games.compiling.formulas import KNOWN, Learned, check_parameter_count, formula_columns, term_of
from ctnpl_sm.games.compiling.outcomes import OutcomeTerms
from ctnpl_sm.games.parameters import Payoff
from ctnpl_sm.markov import indicator


def _is_finite_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


def _checked_starts(parameters: Mapping[str, float] | None) -> dict[str, float]:
    """Check the argument ``parameters=``, and return the starting value of each shape parameter by name."""
    if parameters is None:
        return {}
    is_valid = hasattr(parameters, "items") and all(
        isinstance(name, str) and name.isidentifier() and _is_finite_number(start) for name, start in parameters.items()
    )
    if not is_valid:
        raise SpecificationError(
            f"parameters must map plain names to finite starts, as in {{'alpha': 1.0}}, not {parameters!r}."
        )
    return dict(parameters.items())


def _check_active(outcome: OutcomeTerms, seats: Array, rows: Rows, where: str) -> None:
    """Refuse a payoff that uses a firm's outcome at a seat where the firm is not active."""
    is_defined = outcome.is_defined[seats]
    if not is_defined.all():
        raise SpecificationError(
            f"In {where}, {outcome.name!r} has no mean in {rows.describe(int(is_defined.argmin()))}, where the firm is "
            "not active. Use a firm's outcome only in its profit or at its exit."
        )


class Terms:
    """The terms of a game's payoffs, as they are gathered.

    The terms share one numbering of rows. The seats come first, and their rows hold flow payoffs. The rows after them
    hold lump sums: those of the moves, and then any that nature's jumps pay.

    Parameters
    ----------
    player : ndarray
        The player of each row.
    n_seats : int
        The number of rows that are seats.
    kind : ndarray
        The kind of each player. A firm can become any player of its kind, so those players share their coefficients.
    parameters : mapping or None
        The starting value of each shape parameter.
    learned : Learned
        The terms that learn from the table, as a centred variable does, are added to it.
    outcomes : sequence of OutcomeTerms
        The measured outcomes. Their coefficients are further shape parameters, and a curve may use their means.
    """

    def __init__(
        self,
        player: Array,
        n_seats: int,
        kind: Array,
        parameters: Mapping[str, float] | None,
        learned: Learned,
        outcomes: Sequence[OutcomeTerms] = (),
    ) -> None:
        self._outcomes = {outcome.name: outcome for outcome in outcomes}
        of_outcomes = {name: 0.0 for outcome in outcomes for name in outcome.coefficients}
        self._starts = of_outcomes | _checked_starts(parameters)
        self._player = player
        self._n_seats = n_seats
        self._kind = kind
        self._learned = learned

        self._coefficients: list[str] = []
        # Each linear term is held as its coefficient's number, the rows where it is not 0, and its values there.
        self._linear_terms: list[tuple[int, Array, Array]] = []
        self._known = np.zeros(len(player))  # the sum of the known terms in each row
        self._curves: list[Curve] = []
        self._used_shapes = set(of_outcomes)

    @property
    def names(self) -> list[str]:
        """The names of the coefficients, and then those of the shape parameters."""
        return [*self._coefficients, *self._starts]

    @property
    def _shape_starts(self) -> Array:
        return np.array(list(self._starts.values()), dtype=float)

    def columns(self) -> list[tuple[str, Array, Array]]:
        """Return the terms as columns, each with its name, its rows and its values in those rows.

        A curve has one column for its values and one for its derivative in each shape parameter, all at the starting
        values. The known terms are added up in a last column, unless their sum is 0 everywhere.
        """
        columns = [(self._coefficients[number], rows, values) for number, rows, values in self._linear_terms]
        every_row = np.arange(len(self._player))
        for curve in self._curves:
            by_seat = curve.seats @ np.column_stack(curve.at(self._shape_starts))
            for number, values in enumerate(by_seat.T):
                columns.append((f"{curve.code} {number}", every_row, values))
        if self._known.any():
            columns.append((KNOWN, every_row, self._known))
        return columns

    def add(self, payoff: Payoff, prefix: str, positions: Array, rows: Rows, seats: Array) -> None:
        """Add the terms of one payoff.

        Parameters
        ----------
        payoff : str, mapping or None
            A formula, or a mapping from coefficients to expressions. None adds nothing.
        prefix : str
            The payoff's name, which also begins the names of a formula's coefficients.
        positions : ndarray
            The numbers of the rows in which the payoff is paid. They are all seats, or all lump sums.
        rows : Rows
            The variables in those rows.
        seats : ndarray
            The seat of each of those rows.
        """
        where = f"the {prefix} payoff"
        nonlinear = {*self._starts, *self._outcomes}
        clashes = (nonlinear & {*rows, "np"}) | (set(self._starts) & set(self._outcomes))
        if clashes:
            source = "outcomes= or parameters=" if self._outcomes else "parameters="
            raise SpecificationError(f"{listing(clashes)} is in {source} and also names a variable; rename one.")

        if isinstance(payoff, str):
            for key, values in formula_columns(payoff, rows, prefix, self._learned, nonlinear):
                self._add_column(key, positions, checked_term(values, key, rows, where))
        elif isinstance(payoff, Mapping) and all(isinstance(key, str) or _is_finite_number(key) for key in payoff):
            for key, code in payoff.items():
                term = term_of(key) if isinstance(key, str) else f"{KNOWN}{code}"
                if names_in(str(code)) & nonlinear:
                    self._add_curve(key, str(code), positions, rows, seats=seats, where=where, term=term)
                else:
                    values = evaluate(code, rows, where, self._learned.terms, term)
                    self._add_column(key, positions, checked_term(values, key, rows, where))
        elif payoff is not None:
            raise SpecificationError(
                f"Write {where} as a formula or as a mapping from parameter names to expressions, not {payoff!r}. "
                "A number in a name's place is a known coefficient."
            )

    def _coefficient_number(self, name: str) -> int:
        """Return the number of the coefficient called `name`, after adding it to the list if it is new."""
        if name in self._starts:
            source = "outcomes= or parameters=" if self._outcomes else "parameters="
            raise SpecificationError(
                f"{name!r} is in {source} and is also a coefficient. Write that term as {{1: '{name} * ...'}}."
            )
        if name not in self._coefficients:
            self._coefficients.append(name)
            check_parameter_count(len(self._coefficients))
        return self._coefficients.index(name)

    def _add_column(self, key: str | float, positions: Array, values: Array) -> None:
        """Add a linear term if `key` is the name of a coefficient, or a known term if `key` is a number."""
        if isinstance(key, str):
            number = self._coefficient_number(key)
            nonzero = slice(None) if values.all() else np.flatnonzero(values)
            # The column is made contiguous, since a strided view of it would keep a whole design matrix alive.
            self._linear_terms.append((number, positions[nonzero], np.ascontiguousarray(values[nonzero])))
        else:
            self._known[positions] += float(key) * values

    def _add_curve(
        self, key: str | float, code: str, positions: Array, rows: Rows, seats: Array, where: str, term: str
    ) -> None:
        """Add a term whose expression `code` holds shape parameters. `key` is its coefficient's name, or a number."""
        tree, leaf_codes = parse(code, [*self._starts, *self._outcomes], where)
        learned_leaves: dict[str, str] = {}

        def evaluate_leaf(leaf_code: str) -> Array:
            values = evaluate(leaf_code, rows, where, learned_leaves, term)
            return checked_term(values, key, rows, where, finite=False)  # only the whole curve need be finite

        leaves = [evaluate_leaf(leaf_code) for leaf_code in leaf_codes]
        means: dict[int, Tree] = {}
        for number, outcome in enumerate(self._outcomes.values(), len(self._starts)):
            if outcome.name in names_in(code):
                _check_active(outcome, seats, rows, where)
                shapes = list(self._starts)
                positions_in_shapes = [shapes.index(name) for name in outcome.coefficients]
                means[number] = ["linear", len(leaves), positions_in_shapes]
                leaves.extend(outcome.design[seats].T)
        if learned_leaves:
            self._learned.terms[term] = code

        # A known coefficient goes into the matrix that takes the curve's own rows to the rows of all the terms.
        if isinstance(key, str):
            coefficient = self._coefficient_number(key)
            weight = 1.0
        else:
            coefficient = -1
            weight = float(key)
        to_all_rows = indicator(positions, len(self._player), np.full(len(positions), weight)).tocsr()
        curve = Curve(
            code=code,
            coefficient=coefficient,
            tree=substituted(tree, means),
            leaves=np.array(leaves, float),
            seats=to_all_rows[: self._n_seats],
            moves=to_all_rows[self._n_seats :],
        )
        self._check_defined_at_starts(curve, rows, where)
        self._curves.append(curve)
        self._used_shapes |= names_in(code)

    def _check_defined_at_starts(self, curve: Curve, rows: Rows, where: str) -> None:
        """Refuse a curve if it, or one of its derivatives, is not finite at the starting values."""
        is_undefined = np.isnan(curve.at(self._shape_starts)[0])
        if is_undefined.any():
            names = names_in(curve.code)
            names |= {name for used in names & set(self._outcomes) for name in self._outcomes[used].coefficients}
            starts = ", ".join(f"{name}={start:g}" for name, start in self._starts.items() if name in names)
            raise SpecificationError(
                f"In {where}, {curve.code!r} or its derivative is undefined at the start {starts}, in "
                f"{rows.describe(int(is_undefined.argmax()))}. Change the start in parameters=, or the expression."
            )

    def payoffs(self) -> Payoffs:
        """Return the gathered terms as `Payoffs`, in which each player has columns for only its own coefficients."""
        unused = [name for name in self._starts if name not in self._used_shapes]
        if unused:
            raise SpecificationError(f"{listing(unused)} is in parameters= but in no payoff; use it, or remove it.")
        if not self.names and not self._known.any():
            raise SpecificationError("The game has no payoffs: give flow=, or a payoff to an action.")

        # A player's own coefficients fill its columns from the left, in order.
        is_own = self._own_coefficients()
        column_of = np.cumsum(is_own, axis=1) - 1
        n_columns = column_of.max(initial=0) + 1
        players, coefficients = is_own.nonzero()
        own_params = np.zeros((len(is_own), n_columns), dtype=np.int64)
        own_params[players, column_of[is_own]] = coefficients

        flow, lump = self._design_matrices(is_own, column_of, n_columns=own_params.shape[1])
        known_flow, known_lump = np.split(self._known, [self._n_seats])
        return Payoffs(
            n_linear=len(self._coefficients),
            own_params=own_params,
            flow=flow,
            lump=lump,
            known_flow=known_flow if known_flow.any() else None,
            known_lump=known_lump if known_lump.any() else None,
            curves=tuple(self._curves),
            shape_starts=self._shape_starts,
        )

    def _own_coefficients(self) -> Array:
        """Return a mask of shape (players, coefficients), which marks the coefficients that each player has.

        A player has a coefficient if any player of its kind has a term with it. All players have all the coefficients
        if there are curves, or if any one player needs them all.
        """
        by_kind = np.full((self._kind.max() + 1, len(self._coefficients)), bool(self._curves))
        for coefficient, rows, _ in self._linear_terms:
            players = np.flatnonzero(np.bincount(self._player[rows]))
            by_kind[self._kind[players], coefficient] = True
        one_kind_has_all = by_kind.all(axis=1).any()
        return by_kind[self._kind] | one_kind_has_all

    def _design_matrices(self, is_own: Array, column_of: Array, n_columns: int) -> tuple[Array, Array]:
        """Return the linear terms' values as two matrices: one for the flows, and one for the lump sums.

        Parameters
        ----------
        is_own : ndarray of bool, shape (players, coefficients)
            Whether the player has the coefficient.
        column_of : ndarray, shape (players, coefficients)
            The column in which the player keeps the coefficient, if it has it.
        n_columns : int
            The width of both matrices.
        """
        flow = np.zeros((self._n_seats, n_columns))
        lump = empty_lumps(len(self._player) - self._n_seats, n_columns)
        for coefficient, rows, values in self._linear_terms:
            if not len(rows):
                continue
            distinct_columns = np.unique(column_of[is_own[:, coefficient], coefficient])
            # If all the players keep the coefficient in one column, no index by row is needed.
            is_shared = len(distinct_columns) == 1
            column = distinct_columns[0] if is_shared else column_of[self._player[rows], coefficient]
            # A term's rows are all seats or all lump sums, so the first tells which.
            if rows[0] < self._n_seats:
                flow[rows, column] = values
            else:
                lump[rows - self._n_seats, column] = values
        return flow, lump
