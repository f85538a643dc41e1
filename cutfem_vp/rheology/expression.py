"""Arithmetic on the strain rate, recorded as a graph so that it can be differentiated.

A law is written once with these operators and functions, which also take plain NumPy arrays.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial
from typing import Any

import numpy as np

type Value = Any
"""A number, an array or an `Expression`."""


def _operator(symbol: str, reflected: bool = False) -> Callable[[Expression, Value], Expression]:
    def method(self: Expression, other: Value) -> Expression:
        return _record(symbol, other, self) if reflected else _record(symbol, self, other)

    return method


@dataclass(frozen=True, eq=False)
class Expression:
    operation: str
    operands: tuple[Expression, ...] = ()
    constant: Value = 0.0
    """An array, if it is a parameter that varies from point to point."""

    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __pow__, __rpow__ = _operator("**"), _operator("**", reflected=True)

    def __neg__(self) -> Expression:
        return self * -1.0

    def __array_ufunc__(self, ufunc: np.ufunc, _method: str, *operands: Value) -> Expression:
        """Lets a law use NumPy's scalars, and its names for the functions."""
        if ufunc.__name__ in ("minimum", "maximum"):
            a, b = operands
            return if_less(a, b, *((a, b) if ufunc.__name__ == "minimum" else (b, a)))
        name = _SYMBOLS.get(ufunc.__name__, ufunc.__name__)
        if name not in (*_SYMBOLS.values(), *NUMPY_FUNCTIONS):
            raise TypeError(f"{name} cannot be differentiated")
        return _record(name, *operands)

    def __bool__(self) -> bool:
        raise TypeError("`if` cannot branch on the strain rate")


RATE = Expression("rate")
_SYMBOLS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**"}


def as_expression(value: Value) -> Expression:
    if isinstance(value, Expression):
        return value
    return Expression("constant", (), value if np.ndim(value) else float(value))


def _record(operation: str, *operands: Value) -> Expression:
    return Expression(operation, tuple(as_expression(operand) for operand in operands))


NUMPY_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
    "if_less": lambda a, b, then, otherwise: np.where(a < b, then, otherwise),
}


def _function(name: str) -> Callable[..., Value]:
    def function(*operands: Value) -> Value:
        if any(isinstance(operand, Expression) for operand in operands):
            return _record(name, *operands)
        return NUMPY_FUNCTIONS[name](*operands)

    return function


exp, log, sqrt, tanh, if_less = map(_function, NUMPY_FUNCTIONS)


def saturation(x: Value) -> Value:
    """(1 - exp(-x)) / x, accurate with its derivative down to x = 0."""
    switch = 0.01
    small, large = if_less(x, switch, x, switch), if_less(x, switch, switch, x)
    series: Value = 0.0
    for power in range(6, -1, -1):
        series = 1 / factorial(power + 1) - small * series
    return if_less(x, switch, series, (1 - exp(-large)) / large)


def softened(rate: Value, softening: float) -> Value:
    """sqrt(rate^2 + softening^2). A tiny term keeps its derivative finite when both are zero."""
    return sqrt(rate * rate + (softening**2 + 1e-200))


def derivative(expression: Expression) -> Expression:
    """With respect to the strain rate."""
    known: dict[Expression, Value] = {RATE: 1.0}

    def slope(node: Expression) -> Value:
        """None stands for zero, which keeps constants' terms out of the graph."""
        if node not in known:
            slopes = [slope(operand) for operand in node.operands]
            if all(each is None for each in slopes):
                known[node] = None
            elif node.operation == "if_less":
                branches = (0.0 if each is None else each for each in slopes[2:])
                known[node] = if_less(*node.operands[:2], *branches)
            else:
                pairs = zip(_partials(node), slopes, strict=True)
                first, *rest = (partial * each for partial, each in pairs if each is not None)
                known[node] = sum(rest, first)
        return known[node]

    result = slope(expression)
    return as_expression(0.0 if result is None else result)


def _partials(node: Expression) -> tuple[Value, ...]:
    a, b = node.operands[0], node.operands[-1]
    rules: dict[str, Callable[[], tuple[Value, ...]]] = {
        "+": lambda: (1.0, 1.0),
        "-": lambda: (1.0, -1.0),
        "*": lambda: (b, a),
        "/": lambda: (1 / b, -node / b),
        "**": lambda: (b * a ** (b - 1), node * log(a)),
        "exp": lambda: (node,),
        "log": lambda: (1 / a,),
        "sqrt": lambda: (0.5 / node,),
        "tanh": lambda: (1 - node * node,),
    }
    return rules[node.operation]()
