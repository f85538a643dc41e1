"""Least squares on relative residuals, with confidence intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import least_squares, nnls
from scipy.special import stdtrit

from cutfem_vp.arrays import Array
from cutfem_vp.rheology import (
    Bingham,
    CarreauYasuda,
    Casson,
    Cross,
    Fluid,
    HerschelBulkley,
    Newtonian,
    PowerLaw,
    SouzaMendesDutra,
)
from cutfem_vp.rheometry import fann
from cutfem_vp.rheometry.curve import FlowCurve

CONFIDENCE = 0.95
SIGNIFICANCE = 0.01
"""How often noise alone may pass for the need of another parameter, or for a systematic misfit."""
BEST_PRECISION = 1e-3
"""No rheometer's stresses are better than this, so a smaller misfit calls for no richer model."""

PARAMETERS: dict[type[Fluid], tuple[str, ...]] = {
    Newtonian: ("viscosity",),
    PowerLaw: ("consistency", "flow_index"),
    Bingham: ("yield_stress", "viscosity"),
    HerschelBulkley: ("yield_stress", "consistency", "flow_index"),
    SouzaMendesDutra: ("yield_stress", "consistency", "flow_index", "zero_shear_viscosity"),
    Casson: ("yield_stress", "viscosity"),
    Cross: ("zero_shear_viscosity", "time_constant", "thinning_index"),
    CarreauYasuda: ("zero_shear_viscosity", "time_constant", "flow_index", "transition_index"),
}
POLYMER_LAWS = (Cross, CarreauYasuda)
UPPER_PLATEAU = "infinite_shear_viscosity"
"""One more parameter of those laws, which few curves reach."""
_LOGARITHMIC = ("viscosity", "consistency", "zero_shear_viscosity", "time_constant")
"""These are fitted by their logarithms, in which the residuals are nearer to linear."""


def limits(kind: type[Fluid], name: str) -> tuple[float, float]:
    """Of the unknown that stands for a parameter. The polymers' laws are fitted as thinning."""
    if name in _LOGARITHMIC:
        return -80.0, 80.0
    if name == "transition_index":
        return 0.1, 10.0
    if name.endswith("_index"):
        return 0.01, 1.0 if kind in POLYMER_LAWS else 4.0
    return 0.0, np.inf


def flow_curve(kind: type[Fluid], values: dict[str, float]) -> Callable[[Array], Array]:
    """The stress as a function of the rate, with no regularization but the model's own."""
    exact: dict[str, Any] = {"rate_floor": 0.0, **values}
    if "zero_shear_viscosity" not in values:
        exact["regularization"] = 1e-40
    fluid = kind.model_construct(**exact)  # unchecked, for a search may stray
    return lambda rate: rate * fluid.apparent_viscosity(rate)


@dataclass(frozen=True, eq=False)
class Estimate:
    """One model, fitted to one curve."""

    kind: type[Fluid]
    names: tuple[str, ...]
    curve: FlowCurve
    unknowns: Array
    jacobian: Array
    residuals: Array
    """(model - data) / data."""

    @property
    def values(self) -> dict[str, float]:
        return _values(self.names, self.unknowns)

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.residuals**2)))

    @property
    def freedom(self) -> int:
        return len(self.residuals) - len(self.unknowns)

    @cached_property
    def rates(self) -> Array:
        """Of the data; for dial readings, the true ones at the bob."""
        return _true_rates(self.curve, flow_curve(self.kind, self.values))

    @cached_property
    def inflation(self) -> float:
        """How many points count as one, where neighbours' residuals are alike beyond chance.

        It is (1 + r) / (1 - r) for the lag-one autocorrelation r, as for an autoregression.
        """
        sweeps = self.curve.sweeps
        which = np.repeat(range(len(sweeps)), [len(sweep.rate) for sweep in sweeps])
        ordered = self.residuals[np.lexsort((self.curve.rate, which))]
        count = len(ordered)
        alike = ordered[1:] @ ordered[:-1] / max(ordered @ ordered, 1e-300)
        if self.rms < BEST_PRECISION or alike * np.sqrt(count) < stdtrit(count, 1 - SIGNIFICANCE):
            return 1.0
        return float(np.clip((1 + alike) / (1 - alike), 1, count / (len(self.unknowns) + 1)))

    @property
    def _student(self) -> float:
        return float(stdtrit(max(self.freedom / self.inflation, 1), (1 + CONFIDENCE) / 2))

    @cached_property
    def half_axes(self) -> Array:
        """Rows whose squares sum to the covariance of the unknowns, times Student's t squared."""
        if self.freedom == 0:
            return np.diag(np.full(len(self.unknowns), np.inf))
        scales = np.maximum(np.linalg.norm(self.jacobian, axis=0), 1e-100)
        _, singular, directions = np.linalg.svd(self.jacobian / scales, full_matrices=False)
        deviation = np.sqrt(self.inflation * (self.residuals @ self.residuals) / self.freedom)
        return (
            self._student * deviation * directions / np.maximum(singular, 1e-12)[:, None] / scales
        )

    @cached_property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """Wald's intervals, cut off at zero.

        Dividing by the data favours low points, and lowers every fitted stress by twice the
        variance of the noise. The intervals are raised by that much.
        """
        reach = np.linalg.norm(self.half_axes, axis=0)
        low, high = (_values(self.names, self.unknowns + sign * reach) for sign in (-1, 1))
        if self.kind is SouzaMendesDutra and self.freedom:
            # An endless plateau viscosity is Herschel and Bulkley's law. Is that as good a fit?
            excess = estimate(HerschelBulkley, self.curve).rms ** 2 / max(self.rms**2, 1e-300) - 1
            if excess * self.freedom < self._student**2 * self.inflation:
                high["zero_shear_viscosity"] = np.inf
        of_stress = ("stress", "viscosity", "consistency")
        shifts = {name: 1 + 2 * self.rms**2 * name.endswith(of_stress) for name in low}
        return {
            name: (float(np.clip(low[name] * shifts[name], 0, value)), high[name] * shifts[name])
            for name, value in self.values.items()
        }

    def changes(self) -> list[dict[str, float]]:
        """The half-axes as changes of the parameters themselves, to first order."""
        slopes = {name: v if name in _LOGARITHMIC else 1.0 for name, v in self.values.items()}
        return [
            {name: float(slopes[name] * step) for name, step in zip(slopes, axis, strict=True)}
            for axis in self.half_axes
        ]


def _values(names: tuple[str, ...], unknowns: Array) -> dict[str, float]:
    with np.errstate(over="ignore"):
        pairs = zip(names, unknowns, strict=True)
        return {name: float(np.exp(x) if name in _LOGARITHMIC else x) for name, x in pairs}


def _true_rates(curve: FlowCurve, stress: Callable[[Array], Array]) -> Array:
    return fann.wall_rates(stress, curve.rate) if curve.is_dial else curve.rate


def _residuals(kind: type[Fluid], curve: FlowCurve, values: dict[str, float]) -> Array:
    stress = flow_curve(kind, values)
    with np.errstate(all="ignore"):
        return stress(_true_rates(curve, stress)) / curve.stress - 1


def estimate(kind: type[Fluid], curve: FlowCurve, upper_plateau: bool = False) -> Estimate:
    names = PARAMETERS[kind] + (UPPER_PLATEAU,) * upper_plateau
    lower, upper = np.transpose([limits(kind, name) for name in names])
    sizes = {"yield_stress": curve.stress.min(), UPPER_PLATEAU: (curve.stress / curve.rate).min()}
    scale = np.array([sizes.get(name, 1.0) for name in names])
    start = _polymer_start(kind, names, curve) if kind in POLYMER_LAWS else _start(kind, curve)
    found = least_squares(
        lambda x: _residuals(kind, curve, _values(names, x * scale)),
        np.clip(start, lower, upper) / scale,
        bounds=(lower, upper),
        xtol=1e-12,
        ftol=1e-12,
        gtol=1e-12,
    )
    unknowns = np.where(found.x - lower < 1e-8, lower, found.x) * scale
    return Estimate(kind, names, curve, unknowns, found.jac / scale, found.fun)


def _start(kind: type[Fluid], curve: FlowCurve) -> list[float]:
    """At a given index the law is linear in the rest, so a scan of the index finds the best basin.

    Souza Mendes and Dutra's law is scanned over the rate at which its plateau ends, too.
    """
    names, rate, stress = PARAMETERS[kind], curve.rate, curve.stress
    indices = np.geomspace(0.05, 2.5, 25) if "flow_index" in names else [1.0]
    widths = [1e-3 * rate.min()]
    if "zero_shear_viscosity" in names:
        widths = list(np.geomspace(rate.min() / 3, np.quantile(rate, 0.75), 8))

    def linear_fit(index: float, width: float) -> tuple[Array, float]:
        plastic = -np.expm1(-rate / width) * ("yield_stress" in names)
        return nnls(np.column_stack([plastic, rate**index]) / stress[:, None], np.ones(len(rate)))

    index, width = min(product(indices, widths), key=lambda pair: linear_fit(*pair)[1])
    (yield_stress, factor), _ = linear_fit(index, width)
    factor = max(factor, 1e-3 * (stress / rate**index).min())
    start = {"yield_stress": yield_stress, "flow_index": index}
    start["zero_shear_viscosity"] = np.log(max(yield_stress, stress.min()) / width)
    return [start[name] if name in start else np.log(factor) for name in names]


def _polymer_start(kind: type[Fluid], names: tuple[str, ...], curve: FlowCurve) -> list[float]:
    """At a given time constant and index, the law is linear in its plateaus."""
    rate, stress = curve.rate, curve.stress

    def linear_fit(shape: dict[str, float]) -> tuple[Array, float]:
        thinning = flow_curve(kind, shape | {"zero_shear_viscosity": 1.0})(rate)
        terms = np.column_stack([thinning, rate * (UPPER_PLATEAU in names)])
        return nnls(terms / stress[:, None], np.ones(len(rate)))

    times = np.geomspace(0.1 / rate.max(), 10 / rate.min(), 12)
    shapes = (
        {"time_constant": time, names[2]: index, "transition_index": 2.0}
        for time, index in product(times, [0.2, 0.5, 0.8])
    )
    start = min(shapes, key=lambda shape: linear_fit(shape)[1])
    (span, upper), _ = linear_fit(start)
    start |= {"zero_shear_viscosity": span + upper, UPPER_PLATEAU: upper}
    return [np.log(start[name]) if name in _LOGARITHMIC else start[name] for name in names]
