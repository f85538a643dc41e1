"""Wall slip with a threshold: the law between a wall's shear stress and the fluid's speed on it."""

from collections.abc import Mapping
from typing import Annotated, Any

from cutfem_vp.errors import InputError
from cutfem_vp.rheology.expression import Value, saturation, softened
from cutfem_vp.rheology.law import Law
from cutfem_vp.spec import NonNegative, Positive, Spec
from cutfem_vp.units import Unit


def _friction_unit(table: Mapping[str, Any]) -> str:
    try:
        index = float(table.get("index", 1))
    except (TypeError, ValueError):
        raise InputError("", "takes its unit from index; give that as a number") from None
    return f"Pa s^{index:.12g}/m^{index:.12g}"


class Slip(Spec):
    """Wall stress = yield_stress + friction x slip speed^index, and no slip under yield_stress."""

    yield_stress: Annotated[NonNegative, Unit("Pa")] = 0.0
    friction: Annotated[NonNegative, Unit(_friction_unit)] = 0.0
    index: Positive = 1.0

    @property
    def is_free(self) -> bool:
        """Whether the wall bears no shear at all."""
        return not (self.yield_stress or self.friction)

    def speed(self, stress: float) -> float:
        """The slip speed under a wall stress. It needs some friction."""
        return (max(stress - self.yield_stress, 0.0) / self.friction) ** (1 / self.index)

    def law(self, small_speed: float, softening: float = 0.0) -> Law:
        """Wall stress / slip speed, and its derivative, as functions of the slip speed.

        The threshold is switched on by 1 - exp(-speed / small_speed), as a fluid's is.
        `softening` is a speed, and acts as in `Fluid.law`.
        """

        def coefficient(speed: Value) -> Value:
            speed = softened(speed, softening)
            power = (speed * speed + (1e-3 * small_speed) ** 2) ** ((self.index - 1) / 2)
            sticking = saturation(speed / small_speed) / small_speed
            return self.friction * power + self.yield_stress * sticking

        return Law.trace(coefficient)
