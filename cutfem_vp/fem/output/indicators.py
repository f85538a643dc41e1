"""Where a solution's error lies, from the jumps of its strain rate (Zienkiewicz and Zhu).

The strain rate s is averaged at the vertices and made free of divergence. With that as s*, the
stress errs by about stress(s*) - stress(s), and a gauge by the work of that on the like error of
its dual flow. In a plastic limit the stress is the same all across a smeared jump, and the error
goes as |s* - s| instead.
"""

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.drivers.estimate import Indication
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.locator import Locator, in_mesh
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.measures.yielding import choose_delta

_OVERSTATEMENT = 30
"""Averaging errs far more than quadratic elements do, so their bars rest on the changes."""
_FRONT = 0.05
"""In cells: by how much a yield surface is misplaced, on the whole."""


class Indicators:
    def __init__(self, equations: Equations, lowering: float) -> None:
        self._equations, self._lowering = equations, lowering
        self.space, self.stress = equations.space, equations.stress
        stress, scales = self.stress, self.space.frame.case.scales
        self._missed = self._missed_of(stress.strain)
        recovered = stress.strain + self._missed
        viscosity = (
            stress.local(stress.fluid).law()(scales.rate * norm(recovered))[0] / scales.viscosity
        )
        self._excess = viscosity[..., None] * recovered - stress.value
        self._sizes = self._by_cell(1 / self._weights()) ** (1 / self.space.dimension)

    def _weights(self) -> Array | float:
        """What turns the mesh's measure into a volume, at each cell's middle."""
        radii = self.space.nodes[self.space.cell_nodes, :1].mean(axis=1)
        return 2 * np.pi * radii if self.space.frame.is_axisymmetric else 1.0

    def _by_cell(self, values: Array | float) -> Array:
        return np.sum(values * self.stress.volumes, axis=1)

    def _missed_of(self, strain: Array) -> Array:
        space, stress = self.space, self.stress
        hats = space.reference.shapes(1, stress.points)
        weights = 1 / stress.volumes.sum(axis=1)[:, None, None]  # small cells know best
        vertices = space.cell_nodes[:, : hats.shape[1]]
        rows = weights * np.dstack([np.linalg.pinv(hats) @ strain, np.ones(vertices.shape)])
        sums = space.sum_at_nodes(vertices, rows)
        recovered = hats @ (sums[vertices, :-1] / sums[vertices, -1:])
        stretching = recovered[..., : 3 if space.frame.is_axisymmetric else space.dimension]
        stretching -= stretching.mean(axis=-1, keepdims=True)
        return recovered - strain

    def of_dual(self, dual: Array) -> Indication:
        """Of the gauge that has this dual flow."""
        stress, strain = self.stress, self.stress.strain_of(dual)
        cells = self._by_cell(norm(self._excess) * norm(self._missed_of(strain))) / _OVERSTATEMENT
        condition = stress.integrate(norm(stress.value) * norm(strain))
        return Indication(cells, self._creep(strain), self._of_facets(strain), condition)

    def of_flow(self, is_limit: bool) -> Indication:
        """Of the velocity's root mean square, or of a limit's dissipation, relative to it."""
        stress, power = self.stress, self._equations.dissipation() + 1e-300
        if is_limit:
            cells = self._by_cell(stress.yield_stress * norm(self._missed)) / power
        else:
            nodal = self._equations.velocity.x.array.reshape(-1, self.space.components)
            cells = self._by_cell(norm(self._missed) ** 2) * self._sizes**2
            size = self.space.comm.allreduce(cells.sum()) * stress.integrate(
                norm(stress.at_points(nodal)) ** 2
            )
            cells /= np.sqrt(size) + 1e-300
        strain = stress.strain / power
        viscous = (
            1 / float(np.max(self.space.comm.allgather(np.max(stress.yield_stress, initial=0))))
            if is_limit
            else 0.0
        )
        return Indication(
            cells / _OVERSTATEMENT, self._creep(strain), self._of_facets(strain) + viscous
        )

    def of_fronts(self, gauge: Gauge, locator: Locator) -> Indication:
        """What a gauge owes to the place of the yield surface."""
        space, stress, frame = self.space, self.stress, self.space.frame
        yielded = norm(stress.value) >= (1 + choose_delta(frame.case)) * stress.yield_stress
        unit = (
            abs(gauge.weight("yielded_volume")) * frame.copies * frame.length**frame.case.dimension
        )
        cells = unit * self._by_cell(1.0) * (yielded.any(axis=1) & ~yielded.all(axis=1))
        # A coarse mesh cannot hold a plug rigid, and the strain that is left passes for yielding.
        disputed = unit * self._by_cell(yielded & (2 * norm(self._missed) > norm(stress.strain)))
        for probes in (each.shared(space.comm, frame.mirrors) for each in gauge.probes):
            at = np.flatnonzero(probes.fronts)
            rows, homes, _ = locator.claim(in_mesh(frame, probes.points[at])[0])
            np.add.at(cells, homes, probes.fronts[at[rows]] * frame.length * self._sizes[homes])
        return Indication(_FRONT * cells + disputed, condition=0.0)

    def _creep(self, strain: Array) -> float:
        """The work on a dual flow of what the regularizations take off the stress."""
        stress, case, step = self.stress, self.space.frame.case, 0.9
        sharper = case.fluid.with_defaults(step * self._lowering * case.scales.small_rate)
        rates = case.scales.rate * norm(stress.strain)
        lost = (
            stress.local(sharper).law()(rates)[0] - stress.local(stress.fluid).law()(rates)[0]
        ) / case.scales.viscosity
        creep = abs(stress.power(lost[..., None] * stress.strain, strain))
        if friction := self._equations.friction:  # as the dual flow slips like the flow
            share = stress.integrate(norm(stress.value) * norm(strain)) / (
                stress.dissipation() + 1e-300
            )
            creep += share * friction.lost_power(step)
        return creep / (1 - step)

    def _of_facets(self, strain: Array) -> float:
        """The error from meshing a curved surface as fewer facets than it has.

        Moving a wall changes a gauge by the volume swept, times the stress's work there on the dual
        flow (Hadamard).
        """
        space, frame, change = self.space, self.space.frame, 0.0
        faceted = [i for i, body in enumerate(frame.case.bodies) if body.shape.is_faceted]
        sums = [self._by_cell(each) for each in (np.sum(self.stress.value * strain, axis=-1), 1.0)]
        nodal = space.sum_at_nodes(space.cell_nodes, np.column_stack(sums)[:, None])
        for index in faceted:
            nodes = np.flatnonzero(space.on_boundary[index, : space.owned_nodes])
            swept = space.node_areas(index)[nodes] * frame.distances(space.nodes[nodes])[index]
            change += abs(space.comm.allreduce(swept @ (nodal[nodes, 0] / nodal[nodes, 1])))
        return 2 * change


def on_root(space: TaylorHood, values: Array) -> Array | None:
    """A value for each cell, on the first rank and in the order of the cells that it made."""
    parts = space.comm.gather((space.mesh.topology.original_cell_index, values))
    if parts is None:
        return None
    numbers, joined = map(np.concatenate, zip(*parts, strict=True))
    return joined[np.argsort(numbers)]
