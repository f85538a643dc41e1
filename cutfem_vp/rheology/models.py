"""The fluid models: Sverdrup, Almgren and Nikiforakis (2019), table I; Casson's; and polymers'."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np

from cutfem_vp.errors import InputError
from cutfem_vp.rheology.expression import Value, saturation, softened, sqrt
from cutfem_vp.rheology.fluid import Fluid
from cutfem_vp.spec import AS_WORD, Duration, NonNegative, Positive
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


class Casson(Bingham):
    """sqrt(stress) = sqrt(yield stress) + sqrt(viscosity x rate)."""

    model = "casson"

    def apparent_viscosity(self, rate: Value) -> Value:
        # The yield stress stays outside the root, whose slope at zero is infinite.
        switch = _papanastasiou(rate, 0.0, 1.0, _given_width(self.regularization))
        return (self.viscosity**0.5 + self.yield_stress**0.5 * sqrt(switch)) ** 2


class _YieldingPowerLaw(PowerLaw):
    yield_stress: Stress
    regularized: Regularized = "yield-term"
    """What the exponential factor multiplies."""

    def _width(self) -> float:
        raise NotImplementedError

    def apparent_viscosity(self, rate: Value) -> Value:
        viscous = super().apparent_viscosity(rate)
        if np.all(self.yield_stress == 0):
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
        if self.zero_shear_viscosity and self.formulas.keys() & {
            "yield_stress",
            "zero_shear_viscosity",
        }:
            problem = "does not go with a formula for it or the yield stress; give regularization"
            raise InputError("zero_shear_viscosity", problem)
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


class _Plateaus(Fluid):
    """A viscosity that leaves a Newtonian plateau at rates near 1 / `time_constant`."""

    zero_shear_viscosity: Viscosity
    infinite_shear_viscosity: Annotated[NonNegative, Unit("Pa s")] = 0.0
    time_constant: Duration
    rate_floor: Rate | None = None
    """The power is taken of sqrt(rate^2 + rate_floor^2), which keeps its slope finite at rest."""

    def _thinning(self, reduced_rate: Value) -> Value:
        """The share that is left of the difference between the plateaus."""
        raise NotImplementedError

    def apparent_viscosity(self, rate: Value) -> Value:
        rate = softened(rate, _given("rate_floor", self.rate_floor))
        span = self.zero_shear_viscosity - self.infinite_shear_viscosity
        return self.infinite_shear_viscosity + span * self._thinning(self.time_constant * rate)


class CarreauYasuda(_Plateaus):
    model = "carreau-yasuda"

    flow_index: Positive
    transition_index: Positive = 2.0
    """Yasuda's a: how sharply the plateau ends. 2 is Carreau's law."""

    def model_post_init(self, _context: object) -> None:
        if self.flow_index > 1 and self.infinite_shear_viscosity > self.zero_shear_viscosity:
            problem = "makes the viscosity negative at high rates; give one under the plateau's"
            raise InputError("infinite_shear_viscosity", problem)

    def _thinning(self, reduced_rate: Value) -> Value:
        sharpness = self.transition_index
        return (1 + reduced_rate**sharpness) ** ((self.flow_index - 1) / sharpness)


class Cross(_Plateaus):
    model = "cross"

    thinning_index: Positive
    """Cross's m. Past the plateau the flow index is 1 - m."""

    def model_post_init(self, _context: object) -> None:
        index, upper = self.thinning_index, self.infinite_shear_viscosity
        # The least slope of x / (1 + x^m) is -(m - 1)^2 / 4m.
        if index > 1 and (self.zero_shear_viscosity - upper) * (index - 1) ** 2 > 4 * index * upper:
            cure = "give at most 1, or a larger infinite_shear_viscosity"
            raise InputError("thinning_index", f"makes the stress fall as the rate rises; {cure}")

    def _thinning(self, reduced_rate: Value) -> Value:
        return 1 / (1 + reduced_rate**self.thinning_index)
