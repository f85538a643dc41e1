"""What every generalized Newtonian fluid has."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator

from cutfem_vp.formula import VectorField
from cutfem_vp.rheology.expression import Value, sqrt
from cutfem_vp.rheology.law import Law
from cutfem_vp.spec import NonNegative, Spec, Vector, pick

MODELS: dict[str, type["Fluid"]] = {}


class Fluid(Spec):
    """Stress = apparent viscosity x strain rate, where strain rate = grad u + (grad u)^T.

    A subclass that sets `model` and defines `apparent_viscosity` runs on every solver, and case
    files can name it.
    """

    model: ClassVar[str]

    density: NonNegative = 0.0
    """Zero is creeping flow."""
    body_force: VectorField | None = None
    """Per volume."""
    gravity: Vector | None = None
    """Per mass: adds density x gravity to the body force."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "model" in vars(cls):
            MODELS[cls.model] = cls

    def apparent_viscosity(self, rate: Value) -> Value:
        """At the strain-rate magnitude `rate`. It must be finite and positive at zero."""
        raise NotImplementedError

    def reference_viscosity(self, rate: float) -> float:
        """The viscosity in Bi, Re and drag coefficients: it leaves any yield stress out."""
        return float(self.apparent_viscosity(rate))

    @property
    def yield_limit(self) -> float:
        """The model's `yield_stress`, or zero if it has none."""
        return getattr(self, "yield_stress", 0.0)

    def with_defaults(self, small_rate: float) -> Self:
        """The fluid with its unset strain rates chosen, given one that is small for the flow."""
        defaults = {"regularization": small_rate, "rate_floor": 1e-3 * small_rate}
        unset = {key: rate for key, rate in defaults.items() if getattr(self, key, 0.0) is None}
        return self.replace(**unset)

    def law(self, softening: float | None = None) -> Law:
        """The viscosity and its derivative, in the form that solvers take.

        With `softening`, the law is evaluated at sqrt(rate^2 + softening^2). That rounds off any
        model's stiff start, so Newton's method can approach the true law in stages.
        """
        if softening is None:
            return Law.trace(self.apparent_viscosity)
        # The tiny term keeps the root's derivative finite when the softening reaches zero.
        square = softening**2 + 1e-200
        return Law.trace(lambda rate: self.apparent_viscosity(sqrt(rate * rate + square)))

    def to_table(self) -> dict[str, Any]:
        return {"model": self.model} | super().to_table()


def _as_fluid(value: Any) -> Any:
    return pick(MODELS, "model", value) if isinstance(value, Mapping) else value


AnyFluid = Annotated[Fluid, BeforeValidator(_as_fluid)]
