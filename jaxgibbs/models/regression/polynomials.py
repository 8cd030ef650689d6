"""Expand a factor of a formula as a polynomial in some of its columns, if it is one."""

import ast
from collections import defaultdict
from collections.abc import Mapping
from functools import reduce

from jaxgibbs.tables.formula_text import Factor

Polynomial = dict[tuple[int, ...], float]
"""Maps a monomial, as the sorted numbers of the variables that it multiplies, to its weight."""

_HIGHEST_POWER = 8


def as_polynomial(factor: Factor, variables: Mapping[str, Polynomial]) -> Polynomial | None:
    """Expand a factor, given the polynomials of some columns; None if it is not one in those."""
    try:
        return _expand(factor.tree, variables)
    except (KeyError, ZeroDivisionError):
        return None


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    product: Polynomial = defaultdict(float)
    for left, a in first.items():
        for right, b in second.items():
            product[tuple(sorted(left + right))] += a * b
    return dict(product)


def _expand(node: ast.AST, variables: Mapping[str, Polynomial]) -> Polynomial:
    def expand(part: ast.AST) -> Polynomial:
        return _expand(part, variables)

    match node:
        case ast.Name(name):
            return variables[name]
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
