"""The five fluid models of Sverdrup, Almgren and Nikiforakis (2019), table I."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from cutfem_vp.errors import InputError
from cutfem_vp.rheology.expression import Value, saturation
from cutfem_vp.rheology.fluid import Fluid
from cutfem_vp.spec import AS_WORD, NonNegative, Positive
from cutfem_vp.units import Unit

Regularized = Annotated[Literal["yield-term", "whole-stress"], AS_WORD]
Rate = Annotated[Positive, Unit("1/s")]
Regularization = Annotated[NonNegative, Unit("1/s")]
"""Zero asks for the exact law."""
Stress = Annotated[NonNegative, Unit("Pa")]
Viscosity = Annotated[Positive, Unit("Pa s")]


def _consistency_unit(table: Mapping[str, Any]) -> str:
    try:
        index = float(table["flow_index"])
    except (KeyError, TypeError, ValueError):
        raise InputError("", "takes its unit from flow_index; give that as a number") from None
    return f"Pa s^{index:.12g}"


def _given(key: str, rate: float | None) -> float:
    if rate is None:
        raise InputError(key, "is chosen by a case; give a value, or use `case.resolved_fluid`")
    return rate


def _given_width(regularization: float | None) -> float:
    """Zero asks for the exact law, which a solver nears by widths of its own."""
    return _given("regularization", regularization or None)


def _papanastasiou(
    rate: Value, viscous: Value, yield_stress: float, width: float, form: Regularized = "yield-term"
) -> Value:
    """Add the yield stress, switched on by the factor 1 - exp(-rate / width)."""
    factor_over_rate = saturation(rate / width) / width
    if form == "whole-stress":
        return (viscous * rate + yield_stress) * factor_over_rate
    return viscous + yield_stress * factor_over_rate


class Newtonian(Fluid):
    model = "newtonian"

    viscosity: Viscosity

    def apparent_viscosity(self, rate: Value) -> Value:
        return self.viscosity + 0 * rate


class PowerLaw(Fluid):
    model = "power-law"

    consistency: Annotated[Positive, Unit(_consistency_unit)]
    flow_index: Positive
    rate_floor: Rate | None = None
    """The power is taken of sqrt(rate^2 + rate_floor^2), which keeps it finite at rest."""

    def apparent_viscosity(self, rate: Value) -> Value:
        floor = _given("rate_floor", self.rate_floor)
        return self.consistency * (rate * rate + floor**2) ** ((self.flow_index - 1) / 2)

    def reference_viscosity(self, rate: float) -> float:
        return self.consistency * rate ** (self.flow_index - 1)


class Bingham(Newtonian):
    model = "bingham"

    yield_stress: Stress
    regularization: Regularization | None = None

    def apparent_viscosity(self, rate: Value) -> Value:
        width = _given_width(self.regularization)
        return _papanastasiou(rate, self.viscosity, self.yield_stress, width)

    def reference_viscosity(self, rate: float) -> float:
        return self.viscosity


class _YieldingPowerLaw(PowerLaw):
    yield_stress: Stress
    regularized: Regularized = "yield-term"
    """What the exponential factor multiplies."""

    def _width(self) -> float:
        raise NotImplementedError

    def apparent_viscosity(self, rate: Value) -> Value:
        viscous = super().apparent_viscosity(rate)
        if self.yield_stress == 0:
            return viscous
        return _papanastasiou(rate, viscous, self.yield_stress, self._width(), self.regularized)


class HerschelBulkley(_YieldingPowerLaw):
    model = "herschel-bulkley"

    regularization: Regularization | None = None

    def _width(self) -> float:
        return _given_width(self.regularization)


class SouzaMendesDutra(_YieldingPowerLaw):
    """Give `zero_shear_viscosity`, or else `regularization`, which is yield stress over it."""

    model = "souza-mendes-dutra"

    zero_shear_viscosity: Viscosity | None = None
    regularization: Regularization | None = None

    def model_post_init(self, _context: object) -> None:
        if self.zero_shear_viscosity and self.regularization is not None:
            raise InputError("regularization", "follows from zero_shear_viscosity; give only one")

    def with_defaults(self, small_rate: float) -> "SouzaMendesDutra":
        if self.zero_shear_viscosity and self.yield_stress:
            same = self.replace(zero_shear_viscosity=None, regularization=self._width())
            return same.with_defaults(small_rate)
        return Fluid.with_defaults(self.replace(zero_shear_viscosity=None), small_rate)

    def _width(self) -> float:
        if self.zero_shear_viscosity:
            return self.yield_stress / self.zero_shear_viscosity
        return _given_width(self.regularization)
