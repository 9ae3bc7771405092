"""Make the arithmetic in a user's expression mean what it says on paper.

NumPy adds booleans as a logical `or`, turns ``~1`` into -2, lets integers overflow, and reads ``^`` as exclusive or.
Any of these would silently give a wrong payoff. So `rewritten` replaces an expression's operators by calls to the
functions of this module, and the result is evaluated with the names in `SCOPE`.

Some functions take `keep_types`, which is true within a formula. There the type of a result matters, because patsy
treats booleans as categories and names their columns differently from those of numbers.
"""

import ast
import operator
from collections.abc import Callable
from functools import lru_cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ctnpl_sm._typing import Array

# Below this size, a float holds every integer exactly.
_EXACT_INTEGER_LIMIT = 2.0**53

# The operators that can overflow an integer, with their names in Python's `operator` module.
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow"}

# The functions of NumPy that give wrong answers for integers, by overflowing or by rounding toward zero.
_UNSAFE_FOR_INTEGERS = ("multiply", "power", "reciprocal", "square")


def _is_boolean(value: Any) -> bool:
    return np.asarray(value).dtype.kind == "b"


def _number(value: Any) -> Any:
    """Return booleans as the integers 0 and 1, and anything else unchanged."""
    return np.asarray(value, dtype=np.int64) if _is_boolean(value) else value


def _without_overflow(function: Callable[..., Any], *operands: Any) -> Any:
    """Apply a function so that booleans count as numbers and integers cannot overflow.

    If all the operands are integers or booleans, the function is computed in floats. The result is then turned back
    into integers if that is exact. Lists and tuples are left alone, since for them + and * are not arithmetic.
    """
    are_integers = all(np.asarray(operand).dtype.kind in "biu" for operand in operands)
    if not are_integers or any(isinstance(operand, list | tuple) for operand in operands):
        return function(*map(_number, operands))
    as_floats = function(*(np.asarray(operand, dtype=float) for operand in operands))
    if not np.all(np.abs(as_floats) < _EXACT_INTEGER_LIMIT):
        return as_floats
    as_integers = as_floats.astype(np.int64)
    return as_integers if np.array_equal(as_integers, as_floats) else as_floats


def _arithmetic(name: str, left: Any, right: Any, keep_types: bool) -> Any:
    """Apply the operator called `name`, without overflow.

    With `keep_types`, a sum or a product of booleans stays boolean if none of its values is above 1.
    """
    result = _without_overflow(getattr(operator, name), left, right)
    may_stay_boolean = keep_types and name in ("add", "mul") and _is_boolean(left) and _is_boolean(right)
    if may_stay_boolean and np.all(result <= 1):
        return result.astype(bool)
    return result


def _xor(left: Any, right: Any) -> Any:
    """Return the exclusive or of two arrays of 0s and 1s. Refuse any other operands, for which a power was meant."""
    are_indicators = all(np.ndim(operand) and np.isin(operand, (0, 1)).all() for operand in (left, right))
    if not are_indicators:
        raise ValueError("^ is exclusive or in Python, so write a power with **, as in I(size**2)")
    return left ^ right


def _invert(value: Any, keep_types: bool) -> Array:
    """Return the logical negation of a value, as booleans or, with `keep_types`, in the value's own type."""
    dtype = np.asarray(value).dtype if keep_types else bool
    return np.logical_not(value).astype(dtype)


class _NumPy(SimpleNamespace):
    """What an expression knows as `np`. It is NumPy, except that a few functions are made safe for integers."""

    def __getattr__(self, name: str) -> Any:
        function = getattr(np, name)
        return partial(_without_overflow, function) if name in _UNSAFE_FOR_INTEGERS else function


# The names that a rewritten expression needs.
SCOPE = {"np": _NumPy(), "_number": _number, "_arithmetic": _arithmetic, "_xor": _xor, "_invert": _invert}


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    """Return the syntax tree of a call to one of the functions in `SCOPE`."""
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


class _Rewriter(ast.NodeTransformer):
    """A pass over a syntax tree that replaces operators by calls to the functions in `SCOPE`."""

    def __init__(self, keep_types: bool) -> None:
        self.keep_types = ast.Constant(keep_types)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if type(node.op) in _ARITHMETIC:
            name = ast.Constant(_ARITHMETIC[type(node.op)])
            return _call("_arithmetic", name, node.left, node.right, self.keep_types)
        if isinstance(node.op, ast.BitXor):
            return _call("_xor", node.left, node.right)
        # & and | are logical, so they keep their booleans. The other operators, such as / and %, need numbers.
        if not isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left = _call("_number", node.left)
            node.right = _call("_number", node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            return _call("_invert", node.operand, self.keep_types)
        if isinstance(node.op, ast.USub | ast.UAdd):
            node.operand = _call("_number", node.operand)
        return node


@lru_cache(maxsize=1024)
def rewritten(code: str, keep_types: bool = False) -> str:
    """Return an expression's code with its operators made safe. The new code needs the names in `SCOPE`."""
    tree = ast.parse(code.strip(), mode="eval")
    safe_tree = _Rewriter(keep_types).visit(tree)
    return ast.unparse(ast.fix_missing_locations(safe_tree))
