"""Read one factor of a formula without running it: its columns, and its form as a polynomial.

Only arithmetic and a fixed list of functions pass, so a formula in a saved fit can run no code.
"""

import ast
import re
from collections import defaultdict
from collections.abc import Mapping
from functools import reduce

from jaxgibbs.errors import InputError

Polynomial = dict[tuple[int, ...], float]
"""Maps a monomial, as the sorted numbers of the variables that it multiplies, to its weight."""

_FORMULAIC = "I C bs cc cr cs poly center scale log log2 log10 exp Treatment Sum Helmert Diff Poly"
_CONTRASTS = "treatment sum helmert diff poly SAS"
_NUMPY = "abs clip cos exp log log10 log1p log2 maximum minimum power sin sqrt square tanh where"
_FUNCTIONS = {
    *_FORMULAIC.split(),
    *(f"contr.{name}" for name in _CONTRASTS.split()),
    *(f"np.{name}" for name in _NUMPY.split()),
}
_PLAIN = ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword
_SIGNS = ast.operator, ast.unaryop, ast.cmpop, ast.Load
_HIGHEST_POWER = 8


class Expression:
    """A factor. `columns` names the columns that it reads."""

    def __init__(self, text: str, is_column: bool) -> None:
        self.text, self.columns = text, dict[str, None]()
        quoted = [text] if is_column else re.findall("`([^`]*)`", text)
        self._names = {f"_quoted{number}": name for number, name in enumerate(quoted)}
        aliases = iter(self._names)
        source = "_quoted0" if is_column else re.sub("`[^`]*`", lambda _: next(aliases), text)
        self._tree = ast.parse(source, mode="eval").body
        self._check(self._tree)

    @property
    def function(self) -> str | None:
        """The name of the outermost call, if there is one."""
        return ast.unparse(self._tree.func) if isinstance(self._tree, ast.Call) else None

    @property
    def argument(self) -> str | None:
        """The column that it is, or of which it is a function with no other arguments."""
        node = self._tree
        if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            node = node.args[0]
        return self._names.get(node.id, node.id) if isinstance(node, ast.Name) else None

    def polynomial(self, variables: Mapping[str, Polynomial]) -> Polynomial | None:
        """Expand it, given the polynomial of each column; None if it is not one in them."""
        try:
            return self._expand(self._tree, variables)
        except (KeyError, ZeroDivisionError):
            return None

    def _check(self, node: ast.AST) -> None:
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in _FUNCTIONS:
            children = children[1:]
        elif isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in _FUNCTIONS - {
            *_FORMULAIC.split()
        }:
            return
        elif isinstance(node, ast.Name):
            self.columns[self._names.get(node.id, node.id)] = None
        elif not isinstance(node, _PLAIN + _SIGNS):
            raise InputError(
                f"The formula's term {self.text!r} is not supported. Terms can use arithmetic, "
                "I, C, bs, cr, poly, center, scale and NumPy's common functions, with backticks "
                "around a name that holds dots or spaces. Compute anything else as a new column."
            )
        for child in children:
            self._check(child)

    def _expand(self, node: ast.AST, variables: Mapping[str, Polynomial]) -> Polynomial:
        def expand(part: ast.AST) -> Polynomial:
            return self._expand(part, variables)

        match node:
            case ast.Name(name):
                return variables[self._names.get(name, name)]
            case ast.Constant(int() | float() as number):
                return {(): float(number)}
            case ast.Call(ast.Name("I"), [inner], []) | ast.UnaryOp(ast.UAdd(), inner):
                return expand(inner)
            case ast.Call(ast.Attribute(attr="square"), [inner], []):
                return multiply(expand(inner), expand(inner))
            case ast.UnaryOp(ast.USub(), inner):
                return multiply({(): -1.0}, expand(inner))
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                total = defaultdict(float, expand(left))
                for monomial, weight in expand(right).items():
                    total[monomial] += weight if isinstance(sign, ast.Add) else -weight
                return dict(total)
            case ast.BinOp(left, ast.Mult(), right):
                return multiply(expand(left), expand(right))
            case ast.BinOp(left, ast.Div(), right) if list(divisor := expand(right)) == [()]:
                return multiply(expand(left), {(): 1 / divisor[()]})
            case ast.BinOp(base, ast.Pow(), ast.Constant(power)) | ast.Call(
                ast.Attribute(attr="power"), [base, ast.Constant(power)], []
            ) if power in range(_HIGHEST_POWER + 1):
                return reduce(multiply, [expand(base)] * int(power), {(): 1.0})  # type: ignore[arg-type]
        raise KeyError(node)


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    product: Polynomial = defaultdict(float)
    for left, a in first.items():
        for right, b in second.items():
            product[tuple(sorted(left + right))] += a * b
    return dict(product)
