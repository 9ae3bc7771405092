"""Payoff terms that are not linear in their parameters, kept as data so that a saved game runs no code.

A *tree* is a nested list: ``["leaf", n]`` for the nth array, ``["parameter", n]``, or an operation's name followed
by its operands. Every part of an expression that holds no parameter is evaluated once, and becomes a leaf.
"""

import ast
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.exceptions import SpecificationError

Tree: TypeAlias = list[Any]

# Each operation, and its derivative in each operand given the result.
_OPERATIONS: dict[str, tuple[Callable[..., Array], Callable[..., tuple[Array | float, ...]]]] = {
    "add": (np.add, lambda out, a, b: (1.0, 1.0)),
    "subtract": (np.subtract, lambda out, a, b: (1.0, -1.0)),
    "multiply": (np.multiply, lambda out, a, b: (b, a)),
    "divide": (np.divide, lambda out, a, b: (1 / b, -out / b)),
    "power": (np.power, lambda out, a, b: (b * a ** (b - 1), np.where(a == 0, 0.0, out * np.log(a)))),
    "negative": (np.negative, lambda out, a: (-1.0,)),
    "exp": (np.exp, lambda out, a: (out,)),
    "expm1": (np.expm1, lambda out, a: (out + 1,)),
    "log": (np.log, lambda out, a: (1 / a,)),
    "log1p": (np.log1p, lambda out, a: (1 / (1 + a),)),
    "logaddexp": (np.logaddexp, lambda out, a, b: (special.expit(a - b), special.expit(b - a))),
    "sqrt": (np.sqrt, lambda out, a: (0.5 / out,)),
    "square": (np.square, lambda out, a: (2 * a,)),
    "tanh": (np.tanh, lambda out, a: (1 - out**2,)),
    "where": (np.where, lambda out, test, a, b: (0.0, 1.0 * (test != 0), 1.0 * (test == 0))),
}
_SYMBOLS = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
_ALLOWED = "+ - * / **, and np.exp, expm1, log, log1p, logaddexp, sqrt, square, tanh, power and where"


def names_in(node: ast.AST | str) -> set[str]:
    """List the variables in an expression; none if it is not one."""
    try:
        parsed = ast.parse(node.strip(), mode="eval") if isinstance(node, str) else node
    except SyntaxError:
        return set()
    return {part.id for part in ast.walk(parsed) if isinstance(part, ast.Name)}


def parse(code: str, parameters: Sequence[str], where: str) -> tuple[Tree, list[str]]:
    """Turn an expression into a tree, and the code of each of its leaves."""
    leaves: list[str] = []

    def grow(node: ast.expr) -> Tree:
        if not names_in(node) & set(parameters):
            leaves.append(ast.unparse(node))
            return ["leaf", len(leaves) - 1]
        if isinstance(node, ast.Name):
            return ["parameter", parameters.index(node.id)]
        if isinstance(node, ast.BinOp) and type(node.op) in _SYMBOLS:
            return [_SYMBOLS[type(node.op)], grow(node.left), grow(node.right)]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return ["negative", grow(node.operand)] if isinstance(node.op, ast.USub) else grow(node.operand)
        if isinstance(node, ast.Call) and not node.keywords:
            module, _, name = ast.unparse(node.func).partition(".")
            if module == "np" and name in _OPERATIONS and len(node.args) == getattr(_OPERATIONS[name][0], "nin", 3):
                return [name, *map(grow, node.args)]
        raise SpecificationError(
            f"In {where}, {ast.unparse(node)!r} uses a parameter in a way that has no smooth derivative here. "
            f"Parameters can go through {_ALLOWED}; parts without a parameter can be anything. A power is **, not ^."
        )

    return grow(ast.parse(code.strip(), mode="eval").body), leaves


def differentiate(tree: Tree, leaves: Array, values: Array) -> tuple[Array, Array]:
    """Give a tree's value in each row, and its derivatives with a row for each parameter."""
    name, *operands = tree
    if name == "leaf":
        return leaves[operands[0]], np.zeros((len(values), 1))
    if name == "parameter":
        return values[operands[:1]], np.eye(len(values))[:, operands]
    function, partials = _OPERATIONS[name]
    arguments, slopes = zip(*(differentiate(operand, leaves, values) for operand in operands), strict=True)
    with np.errstate(all="ignore"):
        out, total = function(*arguments), np.zeros((len(values), 1))
        for partial, slope in zip(partials(out, *arguments), slopes, strict=True):
            # What does not vary, or does not count, adds nothing, even beside an infinite factor.
            total = total + np.where((slope == 0) | (partial == 0), 0.0, partial * slope)
    return out, total


class Curve(NamedTuple):
    """One nonlinear term.

    Attributes
    ----------
    code : str
        As it was written, for messages only.
    coefficient : int
        The parameter that multiplies it; -1 for none.
    tree : list
    leaves : ndarray
        By leaf and row.
    seats, moves : sparse array
        From its rows to the flows, and to the lump sums.
    """

    code: str
    coefficient: int
    tree: Tree
    leaves: Array
    seats: Sparse
    moves: Sparse

    def at(self, values: Array) -> tuple[Array, Array]:
        """Give its value by row, and its derivatives by row and parameter; NaN where either is not finite."""
        out, slopes = differentiate(self.tree, self.leaves, values)
        size = self.seats.shape[1]
        out, slopes = np.broadcast_to(out, size), np.broadcast_to(slopes.T, (size, len(values)))
        defined = (np.abs(out) < 1e100) & (np.abs(slopes) < 1e100).all(axis=1)
        return np.where(defined, out, np.nan), np.where(defined[:, None], slopes, np.nan)
