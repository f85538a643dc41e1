"""The fields' data on one mesh at one time: their starts, their conditions and their past."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from cutfem_vp.arrays import Array
from cutfem_vp.cases.analysis.fields import starts_of
from cutfem_vp.cases.case import Case
from cutfem_vp.formula import evaluate
from cutfem_vp.rheology.fluid import Fluid
from cutfem_vp.timeline.steps import Step
from cutfem_vp.transport.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Past:
    """In a stage of a step in time, a field changes at `rate` x (its value - `values`)."""

    rate: float
    values: Array
    """[field, point]."""
    totals: Array
    """Their true integrals, which sampling on another grid and cutting off would change."""
    drift: Array | float
    """The velocity of the places at which `values` were read, along the mesh's axes."""


class Transport:
    """What stays the same on one mesh at one time."""

    def __init__(self, case: Case, fluid: Fluid, mesh: Mesh, time: float) -> None:
        self.case, self.fluid, self.mesh, self.time = case, fluid, mesh, time
        self.past: Past | None = None
        self.fields, self.names = list(case.fields.values()), [k.lower() for k in case.fields]
        self.rate, self.volume = 0.0, self.integral(1.0)
        self.extent = float(np.ptp(case.wet_bounds, axis=0).max())
        self.starts = np.array([evaluate(s, mesh.inside.points) for s in starts_of(case).values()])
        self.given = np.array([evaluate(f.initial, mesh.border.points, time) for f in self.fields])
        self.is_held, self.exchanges = np.zeros(self.given.shape, bool), []
        self.drawn = [self.hull(start) for start in self.starts]
        """For each field, the values that its start and its conditions span."""
        for index, field in enumerate(self.fields):
            for name, condition in field.on.items():
                rows = np.flatnonzero(mesh.owners == name)
                term = condition.outside if condition.value is None else condition.value
                values = evaluate(0.0 if term is None else term, mesh.border.points[rows], time)
                if condition.value is None:
                    self.exchanges.append((index, rows, condition))
                else:
                    self.given[index, rows], self.is_held[index, rows] = values, True
                self.drawn[index] += [] if term is None else self.hull(values)

    def follow(self, step: Step, levels: list[Array]) -> None:
        """Add the change in time, given the values at the step's levels."""
        totals = []
        for level, values in zip(step.levels, levels, strict=True):
            found = list(level.result.carried.values()) if level.result else []
            totals.append([self.volume * each.mean for each in found] or self.integral(values))
            for ends, each in zip(self.drawn, found, strict=False):
                ends += [each.min, each.max]
        shares, self.rate = -step.weights / step.rate, step.rate
        axes = self.mesh.components[: self.mesh.normals.shape[1]]
        drift = step.drift(self.mesh.inside.points) @ axes.T if step.origins else 0.0
        self.past = Past(step.rate, np.tensordot(shares, levels, 1), shares @ totals, drift)

    def total(self, mine: ArrayLike) -> Array:
        return self.mesh.comm.allreduce(np.asarray(mine, float))

    def integral(self, values: Array | float) -> Array:
        """Collective: over the last axis, which is the points'."""
        return self.total(np.sum(values * self.mesh.inside.weights, axis=-1))

    def rms(self, values: Array) -> Array:
        return np.sqrt(self.integral(values**2) / self.volume)

    def hull(self, values: Array) -> list[float]:
        """Collective: the least and the greatest, if there are any."""
        ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        self.mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        return [-ends[0], ends[1]] if -ends[0] <= ends[1] else []
