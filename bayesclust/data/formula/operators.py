"""R's operators within an expression, where Python would read or evaluate them otherwise.

In R, ``&``, ``|`` and ``!`` bind more loosely than a comparison and take numbers as truth values, and a sum of truth
values counts them. In Python, ``a > 1 & b > 2`` is ``a > (1 & b) > 2``, and the sum of two truth columns is their "or".
"""

import ast
from functools import lru_cache, reduce

import numpy as np
import pandas as pd

from bayesclust._problems import DataError
from bayesclust.data.formula.transforms import Factor
from frequentist.arrays import Array

# R's operators, with those of Python that bind as tightly. `AsVectorised` then gives them their meaning.
STAND_IN_OPERATORS = {"^": "**", "&": "and", "|": "or", "!": "not", "%in%": "@", "%%": "%", "%/%": "//"}
_AS_TIGHT_AS_A_PRODUCT = (ast.Mult, ast.Div)


class AsVectorised(ast.NodeTransformer):
    """Rewrites the stand-ins for R's operators as Python that works on whole columns."""

    def __init__(self, written: set[str]) -> None:
        """`written` are the words of the expression as the user wrote it."""
        in_r = {"%in%": ast.MatMult, "%%": ast.Mod, "%/%": ast.FloorDiv}
        self._from_r = tuple(operator for word, operator in in_r.items() if word in written)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        """Turn ``and`` and ``or`` into ``&`` and ``|``."""
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands: list[ast.expr] = [self.visit(operand) for operand in node.values]
        return reduce(lambda left, right: ast.BinOp(left, operator, right), operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        """Turn ``not`` into ``~``."""
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Turn ``a @ b`` into ``isin(a, b)``. R's ``%op%`` binds before a product, so one to its left is refused."""
        if not isinstance(node.op, self._from_r):
            return self.generic_visit(node)
        follows_a_product = isinstance(node.left, ast.BinOp) and isinstance(node.left.op, _AS_TIGHT_AS_A_PRODUCT)
        is_bracketed = node.left.col_offset > node.col_offset
        if follows_a_product and not is_bracketed:
            raise DataError("Beside * or /, put %in%, %% and %/% in brackets, as in a * (b %in% c(1, 2)).")
        self.generic_visit(node)
        return _call("isin", node.left, node.right) if isinstance(node.op, ast.MatMult) else node


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


class _WithCoercions(ast.NodeTransformer):
    """Wraps each operand in the conversion that R would make of it."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            return ast.BinOp(_call("_counted", node.left), node.op, _call("_counted", node.right))
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            return ast.BinOp(_call("_truth", node.left), node.op, _call("_truth", node.right))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        conversion = "_truth" if isinstance(node.op, ast.Invert) else "_counted"
        return ast.UnaryOp(node.op, _call(conversion, self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [ast.Constant() as constant]):
                node.left = _call("_comparable", left, constant)
            case ast.Compare(ast.Constant() as constant, [ast.Eq() | ast.NotEq()], [right]):
                node.comparators = [_call("_comparable", right, constant)]
        return node


@lru_cache(maxsize=256)
def with_coercions(code: str) -> str:
    """Return code that converts between truth values and numbers as R does. It needs `OPERATOR_FUNCTIONS`."""
    return ast.unparse(_WithCoercions().visit(ast.parse(code, mode="eval")))


def _counted(values: object) -> object:
    if isinstance(values, pd.Series | np.ndarray) and values.dtype.kind == "b":
        return values.astype(float)
    return values


def _truth(values: object) -> object:
    if isinstance(values, pd.Series | np.ndarray) and values.dtype.kind == "f":
        if np.isnan(values).any():
            raise DataError("an operand of &, | or ! is not a number in some rows")
        return values != 0
    return values


def _comparable(values: object, constant: object) -> object:
    """Refuse to compare text with a number. R would convert one, and Python finds them unequal in every row."""
    if isinstance(values, Factor):
        values = pd.Series(values.values)
    if not isinstance(values, pd.Series) or values.empty:
        return values
    labels = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
    kind = pd.api.types.infer_dtype(labels)
    if isinstance(constant, str) and kind in ("floating", "integer", "mixed-integer-float", "boolean"):
        raise DataError(f"it compares numbers with the text {constant!r}. Leave out the quotes")
    if isinstance(constant, int | float) and kind == "string":
        raise DataError(f"it compares text with the number {constant!r}. Put the value in quotes")
    return values


def _isin(values: object, members: object) -> Array:
    """R's ``values %in% members``."""
    wanted = list(members) if isinstance(members, list | tuple | range | np.ndarray | pd.Series) else [members]
    for member in wanted:
        values = _comparable(values, member)
    return pd.Series(values).isin(wanted).to_numpy()


OPERATOR_FUNCTIONS: dict[str, object] = {
    "_counted": _counted,
    "_truth": _truth,
    "_comparable": _comparable,
    "isin": _isin,
}
