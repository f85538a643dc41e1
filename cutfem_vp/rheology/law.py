"""A viscosity law and its derivative as one short program, for NumPy, Numba and UFL alike."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cutfem_vp.arrays import Array
from cutfem_vp.rheology.expression import (
    NUMPY_FUNCTIONS,
    RATE,
    Expression,
    Value,
    as_expression,
    derivative,
)


@lru_cache
def _compiled(source: str) -> CodeType:
    return compile(source, "<viscosity law>", "exec")


@dataclass(frozen=True)
class Law:
    """`source` defines `law(rate, c)`, which returns the viscosity and d(viscosity)/d(rate).

    Every number is an entry of `c`, so fluids of one model share their compiled code.
    """

    source: str
    constants: tuple[Value, ...]

    @property
    def varies(self) -> bool:
        """Whether it has arrays for constants, and so takes only rates of their shape."""
        return any(isinstance(each, np.ndarray) for each in self.constants)

    @classmethod
    def trace(cls, viscosity: Callable[[Value], Value]) -> Self:
        names: dict[Expression, str] = {RATE: "rate"}
        constants: list[float] = []
        lines = ["def law(rate, c):"]

        def name(node: Expression) -> str:
            if node in names:
                return names[node]
            if node.operation == "constant":
                names[node] = f"c[{len(constants)}]"
                constants.append(node.constant)
                return names[node]
            operands = [name(operand) for operand in node.operands]
            if node.operation in NUMPY_FUNCTIONS:
                value = f"{node.operation}({', '.join(operands)})"
            else:
                value = f" {node.operation} ".join(operands)
            names[node] = f"v{len(lines)}"
            lines.append(f"    {names[node]} = {value}")
            return names[node]

        graph = as_expression(viscosity(RATE))
        outputs = f"    return {name(graph)}, {name(derivative(graph))}\n"
        return cls("\n".join([*lines, outputs]), tuple(constants))

    def apply(
        self, rate: Value, functions: Mapping[str, Callable[..., Value]], constants: Sequence[Value]
    ) -> tuple[Value, Value]:
        """Run the law on any kind of value, given its exp, log, sqrt, tanh and if_less."""
        namespace: dict[str, Any] = dict(functions)
        exec(_compiled(self.source), namespace)  # the text comes from `trace`, never from a file
        return namespace["law"](rate, constants)

    def __call__(self, rate: ArrayLike) -> tuple[Array, Array]:
        rate = np.asarray(rate, dtype=float)
        with np.errstate(all="ignore"):  # in the branches that `if_less` throws away
            viscosity, slope = self.apply(rate, NUMPY_FUNCTIONS, self.constants)
        return viscosity + np.zeros_like(rate), slope + np.zeros_like(rate)
