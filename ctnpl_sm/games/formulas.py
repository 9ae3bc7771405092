"""Evaluate payoff formulas and expressions on rows of (state, player).

They see the state's columns, `player`, the features and `np`, and never the caller's variables.
"""

import ast
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.spec import Payoff
from ctnpl_sm.games.states import StateTable, plain


class Rows(Mapping[str, Any]):
    """The variables on some rows of (state, player), gathered only when an expression names them.

    `features` hold a (state, player) array each. Nature's rows have no player.
    """

    def __init__(
        self,
        table: StateTable,
        state: Array,
        player: Array | None = None,
        players: Sequence[str] = (),
        features: Mapping[str, Array] | None = None,
    ) -> None:
        self.table, self.state, self.player = table, state, player
        self.players, self.features = players, features or {}

    def __getitem__(self, name: str) -> Any:
        if name in self.table.columns:
            values = plain(self.table.columns[name][self.state])
            if values.dtype.kind == "O":
                return pd.Categorical(values, self.table.levels[name]).remove_unused_categories()
            return values
        if self.player is None:
            raise KeyError(name)
        if name == "player":
            return pd.Categorical.from_codes(self.player, list(self.players)).remove_unused_categories()
        return self.features[name][self.state, self.player]

    def __iter__(self) -> Iterator[str]:
        return iter([*self.table.names, *([] if self.player is None else ["player", *self.features])])

    def __len__(self) -> int:
        return len(list(iter(self)))

    def describe(self, row: int) -> str:
        """Spell out one row for a message."""
        who = "" if self.player is None else f" for player {self.players[self.player[row]]!r}"
        return f"state ({self.table.describe(self.state[row])}){who}"


class _CountBooleans(ast.NodeTransformer):
    """Let booleans and 0/1 stand for each other: numpy adds booleans as `or`, and makes ~1 into -2."""

    @staticmethod
    def _wrap(node: ast.expr, function: str = "_number") -> ast.expr:
        return ast.Call(ast.Name(function, ast.Load()), [node], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if not isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            node.left, node.right = self._wrap(node.left), self._wrap(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub | ast.UAdd):
            node.operand = self._wrap(node.operand)
        elif isinstance(node.op, ast.Invert):
            node.operand = self._wrap(node.operand, "_truth")
        return node


def _number(value: Any) -> Any:
    return np.asarray(value, dtype=np.int64) if np.asarray(value).dtype.kind == "b" else value


def _truth(value: Any) -> Array:
    return np.asarray(value, dtype=bool)


def _failure(where: str, code: str, error: Exception, rows: Rows) -> SpecificationError:
    reason = str(error).split("\n")[0]
    return SpecificationError(
        f"In {where}, {code!r} could not be evaluated: {reason}. It can use np and {listing(rows, 30)}; "
        "add other variables with features=."
    )


def evaluate(expression: str | float, rows: Rows, where: str) -> Array:
    """Evaluate one expression to a value for each row."""
    if isinstance(expression, numbers.Real):
        return np.full(len(rows.state), float(expression))
    scope = {"np": np, "Q": rows.__getitem__, "_number": _number, "_truth": _truth}
    try:
        tree = ast.fix_missing_locations(_CountBooleans().visit(ast.parse(str(expression).strip(), mode="eval")))
        with np.errstate(all="ignore"):
            value = eval(compile(tree, where, "eval"), scope, rows)
        return np.broadcast_to(np.asarray(value), len(rows.state))
    except Exception as error:
        raise _failure(where, str(expression), error, rows) from error


def _formula_columns(formula: str, rows: Rows, where: str) -> dict[str, Array]:
    try:
        description = patsy.ModelDesc.from_formula(formula)
        if description.lhs_termlist:
            raise ValueError("a payoff has no left-hand side")
        if not any(term.factors for term in description.rhs_termlist):  # patsy cannot count the rows
            return {"Intercept": np.ones(len(rows.state))} if description.rhs_termlist else {}
        with np.errstate(all="ignore"):
            design = patsy.dmatrix(description, rows, patsy.EvalEnvironment([{"np": np}]), patsy.NAAction(NA_types=[]))
    except Exception as error:
        raise _failure(where, formula, error, rows) from error
    return dict(zip(design.design_info.column_names, np.asarray(design).T, strict=True))


def payoff_columns(payoff: Payoff, rows: Rows, prefix: str) -> Iterator[tuple[str, Array]]:
    """Yield each parameter of a payoff, with what multiplies it in each row."""
    where = f"the {prefix} payoff"
    if isinstance(payoff, str):
        columns: Any = ((f"{prefix}.{name}", x) for name, x in _formula_columns(payoff, rows, where).items())
    elif isinstance(payoff, Mapping) and all(isinstance(name, str) for name in payoff):
        columns = ((name, evaluate(expression, rows, where)) for name, expression in payoff.items())
    elif payoff is None:
        return
    else:
        raise SpecificationError(
            f"Write {where} as a formula or as a mapping from parameter names to expressions, not {payoff!r}."
        )
    for name, values in columns:
        if values.dtype.kind not in "biuf":
            raise SpecificationError(
                f"In {where}, the term for {name!r} is not numeric. Compare it with a level, as in "
                "\"region == 'east'\", or use a formula with C(...)."
            )
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin())
            raise SpecificationError(
                f"In {where}, the term for {name!r} is {values[row]} in {rows.describe(row)}. Make it "
                "finite wherever it applies, for example with np.log1p in place of np.log."
            )
        yield name, values
