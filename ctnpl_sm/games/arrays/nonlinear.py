"""Payoff terms that are nonlinear in their shape parameters, such as ``size ** alpha``.

Such a term is kept as data and not as code, so that a saved game runs no code. The data are a *tree*, which is a nested
list in one of four forms:

- ``["leaf", n]`` is the nth of some fixed arrays. Every part of an expression that holds no parameter is evaluated
  once, and becomes a leaf.
- ``["parameter", n]`` is the nth shape parameter.
- ``["linear", n, numbers]`` is the sum of the leaves from the nth on, each times the shape parameter that has the next
  of those numbers, plus one leaf more. It is the mean of a measured outcome.
- ``[name, operand, ...]`` is the operation called `name`, applied to operands that are trees themselves.

A tree's derivatives are exact. They are computed along with its value, by the chain rule.
"""

import ast
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.exceptions import SpecificationError

Tree: TypeAlias = list[Any]

# For each operation, the function itself and a function that returns its partial derivative in each operand. The second
# takes the operation's result y, followed by the operands.
_OPERATIONS: dict[str, tuple[Callable[..., Array], Callable[..., tuple[Array | float, ...]]]] = {
    "add": (np.add, lambda y, a, b: (1.0, 1.0)),
    "subtract": (np.subtract, lambda y, a, b: (1.0, -1.0)),
    "multiply": (np.multiply, lambda y, a, b: (b, a)),
    "divide": (np.divide, lambda y, a, b: (1 / b, -y / b)),
    "power": (np.power, lambda y, a, b: (b * a ** (b - 1), np.where(a == 0, 0.0, y * np.log(a)))),
    "negative": (np.negative, lambda y, a: (-1.0,)),
    "exp": (np.exp, lambda y, a: (y,)),
    "expm1": (np.expm1, lambda y, a: (y + 1,)),
    "log": (np.log, lambda y, a: (1 / a,)),
    "log1p": (np.log1p, lambda y, a: (1 / (1 + a),)),
    "logaddexp": (np.logaddexp, lambda y, a, b: (special.expit(a - b), special.expit(b - a))),
    "sqrt": (np.sqrt, lambda y, a: (0.5 / y,)),
    "square": (np.square, lambda y, a: (2 * a,)),
    "tanh": (np.tanh, lambda y, a: (1 - y**2,)),
    "where": (np.where, lambda y, test, a, b: (0.0, 1.0 * (test != 0), 1.0 * (test == 0))),
}
# The operation that each of Python's binary operators stands for.
_SYMBOLS = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
# The operations, as a message lists them.
_ALLOWED = "+ - * / **, and np.exp, expm1, log, log1p, logaddexp, sqrt, square, tanh, power and where"

# A value or a derivative of this size counts as undefined, as an infinite one does. Its products would soon overflow.
_MAX_MAGNITUDE = 1e100


def names_in(node: ast.AST | str) -> set[str]:
    """Return the names that an expression uses, given its code or its syntax tree. Invalid code uses none."""
    try:
        parsed = ast.parse(node.strip(), mode="eval") if isinstance(node, str) else node
    except SyntaxError:
        return set()
    return {part.id for part in ast.walk(parsed) if isinstance(part, ast.Name)}


def _operation_called(call: ast.Call) -> str | None:
    """Return the name of the operation that a call such as ``np.exp(x)`` makes, or None if it is not an allowed one."""
    module, _, name = ast.unparse(call.func).partition(".")
    if call.keywords or module != "np" or name not in _OPERATIONS:
        return None
    function, _partials = _OPERATIONS[name]
    n_operands = getattr(function, "nin", 3)  # only np.where is not a ufunc, and it takes three
    return name if len(call.args) == n_operands else None


def parse(code: str, parameters: Sequence[str], where: str) -> tuple[Tree, list[str]]:
    """Return the tree of an expression, and then the code of each of the tree's leaves.

    `parameters` names the shape parameters in order, and `where` names the payoff in messages.
    """
    leaves: list[str] = []

    def to_tree(node: ast.expr) -> Tree:
        if not names_in(node) & set(parameters):
            leaves.append(ast.unparse(node))
            return ["leaf", len(leaves) - 1]
        if isinstance(node, ast.Name):
            return ["parameter", parameters.index(node.id)]
        if isinstance(node, ast.BinOp) and type(node.op) in _SYMBOLS:
            return [_SYMBOLS[type(node.op)], to_tree(node.left), to_tree(node.right)]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return ["negative", to_tree(node.operand)]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd):
            return to_tree(node.operand)
        if isinstance(node, ast.Call):
            operation = _operation_called(node)
            if operation is not None:
                return [operation, *map(to_tree, node.args)]
        raise SpecificationError(
            f"In {where}, {ast.unparse(node)!r} uses a parameter in a way that has no smooth derivative here. "
            f"Parameters can go through {_ALLOWED}; parts without a parameter can be anything. A power is **, not ^."
        )

    tree = to_tree(ast.parse(code.strip(), mode="eval").body)
    return tree, leaves


def substituted(tree: Tree, trees: Mapping[int, Tree]) -> Tree:
    """Return a tree in which other trees take the place of the shape parameters that have some numbers."""
    name, *operands = tree
    if name == "parameter":
        return trees.get(operands[0], tree)
    if name == "leaf":
        return tree
    return [name, *(substituted(operand, trees) for operand in operands)]


def differentiate(tree: Tree, leaves: Array, values: Array) -> tuple[Array, Array]:
    """Return a tree's value in each row, and its derivatives in the shape parameters.

    Parameters
    ----------
    tree : list
    leaves : ndarray, shape (leaves, rows)
        The value of each leaf in each row.
    values : ndarray, shape (parameters,)
        The values of the shape parameters.

    Returns
    -------
    result : ndarray, shape (rows,)
    slopes : ndarray, shape (parameters, rows)
        In both results, the axis of the rows may have length 1 if all the rows are the same.
    """
    name, *operands = tree
    n_parameters = len(values)
    if name == "leaf":
        return leaves[operands[0]], np.zeros((n_parameters, 1))
    if name == "parameter":
        number = operands[0]
        return values[[number]], np.eye(n_parameters)[:, [number]]

    if name == "linear":
        first, positions = operands
        terms = leaves[first : first + len(positions) + 1]
        return np.append(values[positions], 1.0) @ terms, np.eye(n_parameters)[:, positions] @ terms[:-1]

    function, partials = _OPERATIONS[name]
    differentiated = [differentiate(operand, leaves, values) for operand in operands]
    arguments, argument_slopes = zip(*differentiated, strict=True)
    with np.errstate(all="ignore"):
        result = function(*arguments)
        slopes = np.zeros((n_parameters, 1))
        for partial, slope in zip(partials(result, *arguments), argument_slopes, strict=True):
            # A factor of 0 makes the product 0, even if the other factor is infinite or undefined.
            has_no_effect = (slope == 0) | (partial == 0)
            slopes = slopes + np.where(has_no_effect, 0.0, partial * slope)
    return result, slopes


class Curve(NamedTuple):
    """One payoff term that is nonlinear in the shape parameters.

    A curve has its own *rows*, which are the seats or the moves at which the term is paid.

    Attributes
    ----------
    code : str
        The expression as the user wrote it. It is only shown, and never run.
    coefficient : int
        The position in θ of the coefficient that multiplies the term, or -1 if the coefficient is known.
    tree : list
        The expression as data.
    leaves : ndarray, shape (leaves, rows)
        The value of each of the tree's leaves in each row.
    seats : sparse array, shape (seats, rows)
        The matrix that takes the curve's values to the flow payoffs. It includes any known coefficient.
    moves : sparse array, shape (moves, rows)
        The matrix that takes the curve's values to the lump sums. It includes any known coefficient.
    """

    code: str
    coefficient: int
    tree: Tree
    leaves: Array
    seats: Sparse
    moves: Sparse

    def at(self, values: Array) -> tuple[Array, Array]:
        """Return the curve's value in each row, and then its derivatives with shape (rows, parameters).

        `values` holds the shape parameters. In a row where the value or any derivative is undefined, all are NaN.
        """
        result, slopes = differentiate(self.tree, self.leaves, values)
        n_rows = self.seats.shape[1]
        result = np.broadcast_to(result, n_rows)
        slopes = np.broadcast_to(slopes.T, (n_rows, len(values)))
        is_defined = (np.abs(result) < _MAX_MAGNITUDE) & (np.abs(slopes) < _MAX_MAGNITUDE).all(axis=1)
        return np.where(is_defined, result, np.nan), np.where(is_defined[:, None], slopes, np.nan)
