"""The solution as a `Flow`: values at any points of the box, in the case's units."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.locator import Locator, in_mesh
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.mesh.frame import NEGLIGIBLE
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.flow import Sample, records


@dataclass(frozen=True, eq=False)
class MeshFlow:
    """A vector and a scalar at the quadratic nodes, on the part of the box that was meshed."""

    locator: Locator
    velocity: Array
    pressure: Array
    carried: tuple[Array, Array] | None = None
    """The fields' coefficients, and their bounds."""
    time: float = 0.0

    @classmethod
    def of(cls, equations: Equations, locator: Locator) -> Self:
        """A copy of the present flow."""
        scales = equations.frame.case.scales
        velocity = equations.velocity.x.array.reshape(-1, equations.space.components)
        return cls(locator, velocity * scales.speed, equations.nodal_pressure() * scales.stress)

    @property
    def lines(self) -> tuple[Array, ...]:
        return self.locator.lines

    def sample(self, points: Array) -> Sample:
        frame = self.locator.frame
        points = np.asarray(points, dtype=float)
        places, components = in_mesh(frame, points)
        bases = components[:, : frame.dimension]
        wet = frame.case.distance(points) > -NEGLIGIBLE * frame.length
        wet &= np.all(np.abs(places - frame.corners.mean(0)) < frame.widths / 2 + NEGLIGIBLE, 1)

        # Rows are the value and the derivatives; columns, the velocity and the pressure.
        fields, bounds = self.carried or (np.zeros((0, len(self.pressure))), np.zeros((0, 2)))
        nodal = np.column_stack([*fields, self.velocity, self.pressure])
        values = np.full((len(points), frame.dimension + 1, nodal.shape[1]), np.nan)
        values[wet] = self.locator.interpolate(nodal, places[wet])
        carried, values = np.split(values, [len(fields)], axis=2)
        velocity, slopes = values[:, 0, :-1], values[:, 1:, :-1].transpose(0, 2, 1)
        gradient = components.transpose(0, 2, 1) @ slopes @ bases
        if frame.is_axisymmetric:
            around, radius = np.cross(bases[:, 1], bases[:, 0]), places[:, 0]
            hoop = np.where(
                radius > 1e-8, velocity[:, 0] / np.maximum(radius, 1e-8), slopes[:, 0, 0]
            )
            gradient += hoop[:, None, None] * around[:, :, None] * around[:, None, :]
        velocity = np.einsum("pi,pij->pj", velocity, components)
        own = records(frame.case.fields, carried[:, 0].clip(*bounds.T)) if len(fields) else None
        return Sample(
            velocity, gradient / frame.length, values[:, 0, -1], None, own, time=self.time
        )


class WallStress(MeshFlow):
    """The viscous traction in the velocity's place, with a scalar that marks the walls' nodes."""

    def sample(self, points: Array) -> Sample:
        sample = super().sample(points)
        nearness = np.where(sample.pressure > 0.5, sample.pressure, np.nan)
        return Sample(sample.velocity / nearness[:, None], sample.gradient, nearness)


def spread_probes(space: TaylorHood, locator: Locator, gauge: Gauge) -> tuple[Array, Array]:
    """Collective, the transpose of sampling: the weights of own nodes' velocities and pressures."""
    frame, scales = space.frame, space.frame.case.scales
    sums = np.zeros((len(space.nodes), space.components + 1))
    for probes in (each.shared(space.comm, frame.mirrors) for each in gauge.probes):
        places, components = in_mesh(frame, probes.points)
        rows, cells, local = locator.claim(places)
        components, gradient = components[rows], probes.weights.gradient[rows] * scales.rate
        bases, values = (
            components[:, : frame.dimension],
            probes.weights.velocity[rows] * scales.speed,
        )
        fluxes = np.hstack([values[:, None], bases @ gradient.mT]) @ components.mT
        if frame.is_axisymmetric:
            around = np.cross(bases[:, 1], bases[:, 0])
            hoop = np.einsum("pi,pij,pj->p", around, gradient, around)
            fluxes[:, 0, 0] += hoop / places[rows, 0].clip(1e-8)
        jets = locator.jets(cells, local)
        pushes = jets[:, 0, :, None] * probes.weights.pressure[rows, None, None] * scales.stress
        sums += space.sum_at_nodes(space.cell_nodes[cells], np.dstack([jets.mT @ fluxes, pushes]))
    own = space.owned_nodes
    ends, corners = space.edge_ends[:own], len(space.reference.corners)
    on_ends = space.sum_at_nodes(ends, sums[:own, None, -1:] / ends.shape[1])
    on_vertices = np.zeros(len(space.vertices))
    on_vertices[space.cell_vertices] = on_ends[space.cell_nodes[:, :corners], 0]
    return sums[:own, :-1], on_vertices[: space.owned_vertices]
