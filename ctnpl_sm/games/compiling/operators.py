"""Let booleans and 0/1 stand for each other in payoffs: numpy adds booleans as `or`, and makes ~1 into -2."""

import ast

import numpy as np
import patsy
from numpy.typing import ArrayLike

from ctnpl_sm._typing import Array


def _number(value: ArrayLike) -> ArrayLike:
    return np.asarray(value, dtype=np.int64) if np.asarray(value).dtype.kind == "b" else value


def _truth(value: ArrayLike) -> Array:
    return np.asarray(value, dtype=bool)


def _add(left: Array, right: Array) -> Array:
    overlap = np.asarray(left).dtype.kind == np.asarray(right).dtype.kind == "b" and np.any(left & right)
    return np.add(left, right, dtype=np.int64) if overlap else left + right


def _invert(value: ArrayLike) -> Array:
    return np.logical_not(value).astype(np.asarray(value).dtype)


HELPERS = {"_number": _number, "_truth": _truth, "_add": _add, "_invert": _invert}


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


class _Counting(ast.NodeTransformer):
    """Rewrite the operators. With `keep_types`, a result stays boolean if that is right: patsy names by type."""

    def __init__(self, keep_types: bool) -> None:
        self.keep_types = keep_types

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if self.keep_types and isinstance(node.op, ast.Add):
            return _call("_add", node.left, node.right)
        if not isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor) and not (
            self.keep_types and isinstance(node.op, ast.Mult)
        ):
            node.left, node.right = _call("_number", node.left), _call("_number", node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub | ast.UAdd):
            node.operand = _call("_number", node.operand)
        elif isinstance(node.op, ast.Invert):
            if self.keep_types:
                return _call("_invert", node.operand)
            node.operand = _call("_truth", node.operand)
        return node


def counting(code: str | ast.expr, keep_types: bool = False) -> ast.Expression:
    """Parse an expression so that booleans count as 0 and 1. It needs `HELPERS` in its scope."""
    tree = ast.parse(code.strip() if isinstance(code, str) else ast.unparse(code), mode="eval")
    return ast.fix_missing_locations(_Counting(keep_types).visit(tree))


class CountingFactor(patsy.EvalFactor):
    """A factor of a formula that is evaluated by `counting`, and named as it was written."""

    def __init__(self, factor: patsy.EvalFactor) -> None:
        super().__init__(ast.unparse(counting(factor.code, keep_types=True)), factor.origin)
        self._written = str(factor.name())

    def name(self) -> str:
        """Give the code as the user wrote it."""
        return self._written
