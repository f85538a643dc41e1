"""The law at each batch's points: the case's own, or one with the parameters that it has there."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.continuation import NEWTONIAN
from cutfem_vp.eb.simd.kernels import fill_viscosity
from cutfem_vp.eb.steady.cut.batches import Batch
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.rheology.expression import softened
from cutfem_vp.rheology.law import Law


@dataclass(frozen=True)
class _Scaled(Law):
    """Times its last constant, which is an array."""

    def __call__(self, rate: ArrayLike) -> tuple[Array, Array]:
        viscosity, slope = super().__call__(rate)
        return viscosity * self.constants[-1], slope * self.constants[-1]


def law_of(problem: Problem, batch: Batch, softening: float = 0.0) -> tuple[Law, Array | float]:
    """With the yield stress."""
    if not batch.parameters or softening == NEWTONIAN:
        return problem.law(softening), problem.yield_stress
    fluid, scales = problem.fluid.model_copy(update=batch.parameters), problem.scales
    law = Law.trace(
        lambda rate: (
            fluid.apparent_viscosity(scales.rate * softened(rate, softening)) / scales.viscosity
        )
    )
    return law, fluid.yield_limit / scales.stress


def laws(
    cutting: Cutting, problem: Problem, softening: float = 0.0
) -> Iterator[tuple[Batch, Law, Array | float]]:
    """Each batch of the fluid and of the walls' friction, with its law and yield stress."""
    yield from ((batch, *law_of(problem, batch, softening)) for batch in cutting.batches)
    for layer in cutting.friction:
        threshold: Array | float
        law, threshold = problem.wall_law(layer.slip, softening), layer.slip.yield_stress
        if "yield_stress" in layer.parameters:  # a mechanism slides in the fluid that is there
            threshold = layer.parameters["yield_stress"]
            law = _Scaled(law.source, (*law.constants, 1e-9 + threshold / layer.slip.yield_stress))
        yield layer, law, threshold / problem.scales.stress


def viscosities(law: Law, rates: Array, out: Array | None = None) -> Array:
    """With their slopes."""
    out = np.empty((2, *rates.shape)) if out is None else out
    if law.varies:
        out[:] = law(rates)
    else:
        fill_viscosity(law, rates, *out)
    return out


def cap_stress(variable: Array, limits: Array) -> None:
    """Shorten Newton's stress variable, as the kernel does where the yield stress is uniform."""
    halves = np.where(np.arange(variable.shape[1]) < 1 + variable.shape[1] // 3, 0.5, 1.0)
    sizes = np.sqrt(np.einsum("pml,m->pl", variable.astype(float) ** 2, halves))
    variable *= np.minimum(1, limits / np.maximum(sizes, 1e-300))[:, None]
