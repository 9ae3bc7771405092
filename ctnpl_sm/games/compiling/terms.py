"""Gather the terms of a game's payoffs, and lay them out as `Payoffs`."""

import numbers
from collections.abc import Mapping

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.arrays.nonlinear import Curve, names_in, parse
from ctnpl_sm.games.arrays.payoffs import Payoffs, empty_lumps
from ctnpl_sm.games.compiling.expressions import Rows, checked_term, evaluate
from ctnpl_sm.games.compiling.formulas import KNOWN, Learned, check_parameter_count, formula_columns, term_of
from ctnpl_sm.games.parameters import Payoff
from ctnpl_sm.markov.graph import indicator


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


class Terms:
    """The payoffs' terms, on rows that run over the seats and then the moves.

    Parameters
    ----------
    player : ndarray
        The player of each row.
    n_seats : int
    kind : ndarray
        The kind of each player. A firm can become any player of its kind, so those share their coefficients.
    parameters : mapping or None
        The shape parameters' starts.
    learned : Learned
        The terms that are fitted to the table are added to it.
    """

    def __init__(
        self,
        player: Array,
        n_seats: int,
        kind: Array,
        parameters: Mapping[str, float] | None,
        learned: Learned,
    ) -> None:
        parameters = {} if parameters is None else parameters
        if not hasattr(parameters, "items") or not all(
            isinstance(name, str) and name.isidentifier() and _is_number(start) for name, start in parameters.items()
        ):
            raise SpecificationError(
                f"parameters must map plain names to finite starts, as in {{'alpha': 1.0}}, not {parameters!r}."
            )
        self._player, self._n_seats, self._kind, self._learned = player, n_seats, kind, learned
        self._starts, self._used = dict(parameters.items()), set[str]()
        self._coefficients: list[str] = []
        self._entries: list[tuple[int, Array, Array]] = []
        self._curves: list[Curve] = []
        self._known = np.zeros(len(player))

    @property
    def names(self) -> list[str]:
        """The coefficients, and then the shape parameters."""
        return [*self._coefficients, *self._starts]

    def columns(self) -> list[tuple[str, Array, Array]]:
        """List each term's name, rows and values. A curve gives itself and its slopes, at the starts."""
        out = [(self._coefficients[param], rows, values) for param, rows, values in self._entries]
        every, starts = np.arange(len(self._player)), np.array(list(self._starts.values()), float)
        for curve in self._curves:
            out += [
                (f"{curve.code} {n}", every, x)
                for n, x in enumerate((curve.seats @ np.column_stack(curve.at(starts))).T)
            ]
        return out + [(KNOWN, every, self._known)] * bool(self._known.any())

    def add(self, payoff: Payoff, prefix: str, positions: Array, rows: Rows) -> None:
        """Add a formula or a mapping that applies at some rows."""
        where = f"the {prefix} payoff"
        if taken := set(self._starts) & {*rows, "np"}:
            raise SpecificationError(f"{listing(taken)} is in parameters= and also names a variable; rename one.")
        if isinstance(payoff, str):
            for key, values in formula_columns(payoff, rows, prefix, self._learned, self._starts):
                self._add_column(key, positions, checked_term(values, key, rows, where))
        elif isinstance(payoff, Mapping) and all(isinstance(key, str) or _is_number(key) for key in payoff):
            for key, code in payoff.items():
                term = term_of(key) if isinstance(key, str) else f"{KNOWN}{code}"
                if names_in(str(code)) & set(self._starts):
                    self._add_curve(key, str(code), positions, rows, where, term)
                else:
                    values = evaluate(code, rows, where, self._learned.terms, term)
                    self._add_column(key, positions, checked_term(values, key, rows, where))
        elif payoff is not None:
            raise SpecificationError(
                f"Write {where} as a formula or as a mapping from parameter names to expressions, not {payoff!r}. "
                "A number in a name's place is a known coefficient."
            )

    def _number(self, name: str) -> int:
        if name in self._starts:
            raise SpecificationError(
                f"{name!r} is in parameters= and is also a coefficient. Write that term as {{1: '{name} * ...'}}."
            )
        if name not in self._coefficients:
            self._coefficients.append(name)
            check_parameter_count(len(self._coefficients))
        return self._coefficients.index(name)

    def _add_column(self, key: str | float, positions: Array, values: Array) -> None:
        if isinstance(key, str):
            kept = slice(None) if values.all() else np.flatnonzero(values)  # a view would keep a whole design alive
            self._entries.append((self._number(key), positions[kept], np.ascontiguousarray(values[kept])))
        else:
            self._known[positions] += float(key) * values

    def _add_curve(self, key: str | float, code: str, positions: Array, rows: Rows, where: str, term: str) -> None:
        (tree, parts), learned = parse(code, list(self._starts), where), dict[str, str]()
        leaves = np.array(
            [checked_term(evaluate(x, rows, where, learned, term), key, rows, where, False) for x in parts], float
        )
        self._learned.terms.update(dict.fromkeys(learned, code))
        scale = np.full(len(positions), 1.0 if isinstance(key, str) else float(key))
        spread = indicator(positions, len(self._player), scale).tocsr()
        number = self._number(key) if isinstance(key, str) else -1
        curve = Curve(code, number, tree, leaves, spread[: self._n_seats], spread[self._n_seats :])
        if (undefined := np.isnan(curve.at(np.array(list(self._starts.values()), float))[0])).any():
            used = ", ".join(f"{name}={start:g}" for name, start in self._starts.items() if name in names_in(code))
            raise SpecificationError(
                f"In {where}, {code!r} or its derivative is undefined at the start {used}, in "
                f"{rows.describe(int(undefined.argmax()))}. Change the start in parameters=, or the expression."
            )
        self._curves.append(curve)
        self._used |= names_in(code)

    def payoffs(self) -> Payoffs:
        """Lay the designs out by each player's own coefficients."""
        if unused := [name for name in self._starts if name not in self._used]:
            raise SpecificationError(f"{listing(unused)} is in parameters= but in no payoff; use it, or remove it.")
        if not self.names and not self._known.any():
            raise SpecificationError("The game has no payoffs: give flow=, or a payoff to an action.")
        used = np.full((self._kind.max() + 1, len(self._coefficients)), bool(self._curves))
        for param, rows, _ in self._entries:
            used[self._kind[np.flatnonzero(np.bincount(self._player[rows]))], param] = True
        used = used[self._kind] | used.all(axis=1).any()  # if one player has every term, all take its layout
        place = np.cumsum(used, axis=1) - 1
        own_params = np.zeros((len(used), place.max(initial=0) + 1), dtype=np.int64)
        own_params[used.nonzero()[0], place[used]] = used.nonzero()[1]
        cut, width = self._n_seats, own_params.shape[1]
        places = [np.unique(x[y]) for x, y in zip(place.T, used.T, strict=True)]
        designs = np.zeros((cut, width)), empty_lumps(len(self._player) - cut, width)
        for param, rows, values in self._entries:
            if len(rows):  # they are all seats, or all moves
                column = places[param][0] if len(places[param]) == 1 else place[self._player[rows], param]
                designs[int(rows[0] >= cut)][rows - cut if rows[0] >= cut else rows, column] = values
        flow, lump = (part if part.any() else None for part in np.split(self._known, [cut]))
        starts = np.array(list(self._starts.values()), dtype=float)
        return Payoffs(len(self._coefficients), own_params, *designs, flow, lump, tuple(self._curves), starts)
