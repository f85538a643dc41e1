"""Where a solution's error lies, from the jumps of its strain rate (Zienkiewicz and Zhu).

The strain rate s is averaged at the vertices and made free of divergence. With that as s*, a cell's
error in energy is about the integral of (stress(s*) - stress(s)) . (s* - s). In a plastic
limit the stress is the same all across a smeared jump, and the error goes as |s* - s| instead.
"""

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.mesh.cells import lagrange


class Indicators:
    def __init__(self, equations: Equations, is_limit: bool) -> None:
        self.space, self.stress = space, stress = equations.space, equations.stress
        frame, scales = space.frame, space.frame.case.scales
        hats = lagrange(space.dimension, 1).tabulate(0, stress.points)[0, :, :, 0]
        corners = np.linalg.inv(hats) @ stress.strain
        # Small cells know best.
        weights = 1 / stress.volumes.sum(axis=1)[:, None, None]
        vertices = space.cell_nodes[:, : space.dimension + 1]
        rows = weights * np.dstack([corners, np.ones(vertices.shape)])
        sums = space.sum_at_nodes(vertices, rows)
        recovered = hats @ (sums[vertices, :-1] / sums[vertices, -1:])
        stretching = recovered[..., : 3 if frame.is_axisymmetric else space.dimension]
        stretching -= stretching.mean(axis=-1, keepdims=True)

        viscosity = stress.fluid.law()(scales.rate * norm(recovered))[0] / scales.viscosity
        excess = viscosity[..., None] * recovered - stress.value
        density = np.abs(np.sum(excess * (recovered - stress.strain), axis=-1))
        if is_limit:
            density = norm(recovered - stress.strain)
        self._cells = np.sum(density * stress.volumes, axis=1)
        self.total: float = space.comm.allreduce(float(self._cells.sum()))

    def on_root(self) -> Array | None:
        """The error of each cell, on the first rank and in the order of the cells that it made."""
        space = self.space
        parts = space.comm.gather((space.mesh.topology.original_cell_index, self._cells))
        if parts is None:
            return None
        numbers, errors = map(np.concatenate, zip(*parts, strict=True))
        return errors[np.argsort(numbers)]

    def of_facets(self, forces_drive: bool) -> float:
        """The relative error from meshing a curved surface as fewer facets than it has.

        Moving a wall changes the dissipation by its density there, times the volume swept
        (Hadamard). Under given forces, only the slope of the flow curve resists that change.
        """
        space, stress, frame = self.space, self.stress, self.space.frame
        faceted = [i for i, body in enumerate(frame.case.bodies) if body.shape.is_faceted]
        if not faceted:
            return 0.0
        rates = norm(stress.strain)
        sums = [np.sum(each * stress.volumes, axis=1) for each in (stress.viscosity * rates**2, 1)]
        nodal = space.sum_at_nodes(space.cell_nodes, np.column_stack(sums)[:, None])
        change = 0.0
        for index in faceted:
            nodes = np.flatnonzero(space.on_boundary[index, : space.owned_nodes])
            swept = space.node_areas(index)[nodes] * frame.distances(space.nodes[nodes])[index]
            change += abs(space.comm.allreduce(swept @ (nodal[nodes, 0] / nodal[nodes, 1])))
        stiffness = stress.viscosity + forces_drive * stress.slope * rates
        return 2 * change / (stress.integrate(stiffness * rates**2) + 1e-300)
