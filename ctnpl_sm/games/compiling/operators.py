"""Arithmetic in payoffs means what it says on paper.

NumPy adds booleans as `or`, makes ~1 into -2, lets integers wrap, and reads ^ as exclusive or. So an expression is
rewritten to call these functions in place of its operators.
"""

import ast
import operator
from collections.abc import Callable
from functools import lru_cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ctnpl_sm._typing import Array

_EXACT = 2.0**53
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow"}


def _number(value: Any) -> Any:
    return np.asarray(value, dtype=np.int64) if np.asarray(value).dtype.kind == "b" else value


def _whole(function: Callable[..., Any], *operands: Any) -> Any:
    """Compute in floats, and give integers back if integers went in and the result is exactly that."""
    if not all(np.asarray(x).dtype.kind in "biu" for x in operands) or any(
        isinstance(x, list | tuple) for x in operands
    ):
        return function(*map(_number, operands))
    out = function(*(np.asarray(x, dtype=float) for x in operands))
    if not np.all(np.abs(out) < _EXACT):
        return out
    whole = out.astype(np.int64)
    return whole if np.array_equal(whole, out) else out


def _arithmetic(name: str, left: Any, right: Any, keep_types: bool) -> Any:
    """With `keep_types`, a sum or product of booleans stays boolean if that is right: patsy names by type."""
    out = _whole(getattr(operator, name), left, right)
    stays = keep_types and name in ("add", "mul") and np.asarray(left).dtype.kind == np.asarray(right).dtype.kind == "b"
    return out.astype(bool) if stays and np.all(out <= 1) else out


def _xor(left: Any, right: Any) -> Any:
    if not all(np.ndim(x) and np.isin(x, (0, 1)).all() for x in (left, right)):
        raise ValueError("^ is exclusive or in Python, so write a power with **, as in I(size**2)")
    return left ^ right


def _invert(value: Any, keep_types: bool) -> Array:
    return np.logical_not(value).astype(np.asarray(value).dtype if keep_types else bool)


class _NumPy(SimpleNamespace):
    """NumPy, but for the functions that would wrap an integer."""

    def __getattr__(self, name: str) -> Any:
        function = getattr(np, name)
        return partial(_whole, function) if name in ("multiply", "power", "reciprocal", "square") else function


SCOPE = {"np": _NumPy(), "_number": _number, "_arithmetic": _arithmetic, "_xor": _xor, "_invert": _invert}


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


class _Rewriter(ast.NodeTransformer):
    def __init__(self, keep_types: bool) -> None:
        self.keep_types = ast.Constant(keep_types)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if type(node.op) in _ARITHMETIC:
            return _call(
                "_arithmetic", ast.Constant(_ARITHMETIC[type(node.op)]), node.left, node.right, self.keep_types
            )
        if isinstance(node.op, ast.BitXor):
            return _call("_xor", node.left, node.right)
        if not isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = _call("_number", node.left), _call("_number", node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub | ast.UAdd):
            node.operand = _call("_number", node.operand)
        return _call("_invert", node.operand, self.keep_types) if isinstance(node.op, ast.Invert) else node


@lru_cache(maxsize=1024)
def rewritten(code: str, keep_types: bool = False) -> str:
    """Rewrite an expression, which then needs `SCOPE`."""
    return ast.unparse(ast.fix_missing_locations(_Rewriter(keep_types).visit(ast.parse(code.strip(), mode="eval"))))
