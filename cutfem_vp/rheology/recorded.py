"""A user's fluid as data, so that a stored result opens without the code that defined it."""

import operator
from collections.abc import Callable
from typing import Any, Self

from cutfem_vp.errors import InputError
from cutfem_vp.rheology import expression
from cutfem_vp.rheology.expression import NUMPY_FUNCTIONS, RATE, Expression, Value, as_expression
from cutfem_vp.rheology.fluid import Fluid
from cutfem_vp.spec import NonNegative, Positive, Spec

_OPERATIONS: dict[str, Callable[..., Value]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    **{name: getattr(expression, name) for name in NUMPY_FUNCTIONS},
}


class RecordedFluid(Fluid):
    """Value 0 is the strain rate. Each step makes the next: a number, or an operation on others.

    A step that is a word is the parameter of that name, which varies.
    """

    model = "recorded"
    is_offered = False

    original: str
    steps: tuple[float | str | tuple[str, tuple[int, ...]], ...]
    viscosity: Positive
    """The reference viscosity, at the case's own strain rate."""
    yield_stress: NonNegative = 0.0
    regularization: Positive | None = None

    @classmethod
    def of(cls, fluid: Fluid, rate: float) -> Self:
        places: dict[Expression, int] = {RATE: 0}
        steps: list[float | str | tuple[str, tuple[int, ...]]] = []

        def place(node: Expression) -> int:
            if node not in places:
                operands = tuple(place(operand) for operand in node.operands)
                steps.append((node.operation, operands) if operands else node.constant)
                places[node] = len(steps)
            return places[node]

        names = {key: Expression("constant", (), key) for key in fluid.formulas}
        place(as_expression(fluid.model_copy(update=names).apparent_viscosity(RATE)))
        return cls(
            **{name: getattr(fluid, name) for name in Fluid.model_fields},
            original=fluid.model,
            steps=tuple(steps),
            viscosity=fluid.reference_viscosity(rate),
            yield_stress=fluid.yield_limit,
            regularization=getattr(fluid, "regularization", None),
        )

    def apparent_viscosity(self, rate: Value) -> Value:
        values = [rate]
        for step in self.steps:
            if not isinstance(step, tuple):
                values.append(vars(self).get(step, 1.0) if isinstance(step, str) else step)
                continue
            try:
                values.append(_OPERATIONS[step[0]](*(values[index] for index in step[1])))
            except (LookupError, TypeError):
                raise InputError("steps", f"{step!r:.60} is no step of a law") from None
        return values[-1] + 0 * rate

    def reference_viscosity(self, rate: float) -> float:
        return self.viscosity

    def to_table(self) -> dict[str, Any]:
        """Its formulas are of parameters that it has no keys for."""
        return {"model": self.model} | Spec.to_table(self)
