"""Quadratic elements at the points of cells or of facets: a `transport` basis, and its mesh."""

import basix
import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array, norm
from cutfem_vp.fem.forms.constraints import Constraints, _Copies
from cutfem_vp.fem.forms.facets import QUADRATURE_DEGREE
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.forms.stress import CaseStress
from cutfem_vp.transport.mesh import Mesh


class ElementPoints:
    """The same rule in each of some cells, or on one of the `sides` of each."""

    def __init__(
        self, space: TaylorHood, cells: Array, rule: tuple[Array, Array], sides: Array | None = None
    ) -> None:
        frame, dimension, (local, weights) = space.frame, space.dimension, rule
        kinds = local[None] if sides is None else space.reference.on_facets(local)
        tables = np.array([space.reference.element(2).tabulate(2, each)[..., 0] for each in kinds])
        tables = tables.swapaxes(1, 2)[0 * cells if sides is None else sides]
        self._nodes, self._size = space.cell_nodes[cells], len(space.nodes)
        places, units = (
            frame.length * space.nodes[self._nodes][:, None],
            np.eye(dimension, dtype=int),
        )
        jacobians = tables[:, :, 1 : 1 + dimension] @ places
        inverses, volumes = np.linalg.inv(jacobians), abs(np.linalg.det(jacobians))
        slopes = inverses @ tables[:, :, 1 : 1 + dimension]
        seconds = tables[:, :, [[basix.index(*(a + b)) for a in units] for b in units]]
        bent = np.einsum("cqab,cqabn->cqn", inverses.mT @ inverses, seconds)[:, :, None]
        laplacians, positions = bent - bent @ places @ slopes, (tables[:, :, :1] @ places)[:, :, 0]
        self.widths = np.repeat(volumes.ravel()[:, None] ** (1 / dimension) / 2, dimension, axis=1)
        if sides is not None:
            normals = np.einsum("cqij,cj->cqi", inverses, space.reference.normals[sides])
            self.normals = (normals / norm(normals)[..., None]).reshape(-1, dimension)
            self.widths, volumes = (
                np.repeat(0.5 / norm(normals).reshape(-1, 1), dimension, 1),
                volumes * norm(normals),
            )
        self.radii = positions[..., 0].ravel().clip(1e-300)
        if frame.is_axisymmetric:
            laplacians += slopes[:, :, :1] / self.radii.reshape(*volumes.shape, 1, 1)
            volumes *= 2 * np.pi * positions[..., 0]
        depth = frame.depth * frame.length if frame.form == "section" else 1.0
        self.weights, self.cells = (depth * weights * volumes).ravel(), cells.repeat(len(weights))
        self.points = frame.to_case(positions.reshape(-1, dimension) / frame.length)
        self._tables = np.concatenate([tables[:, :, :1], slopes, laplacians], axis=2)

    def evaluate(self, coefficients: Array) -> Array:
        jets = np.einsum("cqjn,fcn->fcqj", self._tables, coefficients[:, self._nodes])
        return jets.reshape(len(coefficients), len(self.cells), jets.shape[-1])

    def integrate(self, fluxes: Array) -> Array:
        by_cell = fluxes.reshape(len(fluxes), *self._tables.shape[:3])
        sums = np.einsum("cqjn,fcqj->fcn", self._tables, by_cell)
        return 1.0 * np.array(
            [np.bincount(self._nodes.ravel(), s.ravel(), self._size) for s in sums]
        )

    def matrix(self, moduli: Array) -> sparse.csr_array:
        fluxes = moduli.reshape(*self._tables.shape[:2], *moduli.shape[1:]) @ self._tables
        entries = (self._tables[:, :, :-1].mT @ fluxes).sum(axis=1)
        rows, columns = np.broadcast_arrays(self._nodes[:, :, None], self._nodes[:, None])
        places = rows.ravel(), columns.ravel()
        return sparse.csr_array((entries.ravel(), places), (self._size,) * 2)


def on_boundaries(space: TaylorHood, numbers: list[int]) -> tuple[ElementPoints, Array]:
    """With the number of each point's boundary."""
    own, cells, sides = space.facets_of(numbers)
    rule = basix.make_quadrature(space.reference.facet.type, QUADRATURE_DEGREE)
    return ElementPoints(space, cells, (rule[0], rule[1]), sides), own.repeat(len(rule[1]))


def field_mesh(constraints: Constraints, stress: CaseStress) -> tuple[Mesh, Array]:
    """At the points of the stress. With it, marks of the border's points that fluid may pass."""
    space, frame = constraints.space, constraints.frame
    places = {i: (b.name, b.wall_velocity is not None) for i, b in enumerate(frame.case.bodies)}
    for side in frame.sides:
        if side.face and not side.face.is_mirror:
            places[space.number(side)] = (
                side.face.name,
                side.face.condition.type not in ("wall", "slip"),
            )
    places |= {space.number(port): (port.name, True) for port in frame.ports}
    border, numbers = on_boundaries(space, list(places))
    copies = _Copies(frame, space.comm, constraints.points)
    columns, independent = copies.number(np.ones((space.owned_nodes, 1), bool), 0)
    columns = space.sum_at_nodes(np.arange(space.owned_nodes), 1.0 * columns)[:, 0].astype(int)
    count, slots = int(independent.sum()), np.arange(len(columns))
    shape = len(columns), space.comm.allreduce(count)
    axes = frame.components
    mesh = Mesh(
        space.comm,
        ElementPoints(space, space.cells, (stress.points, stress.weights)),
        border,
        border.normals,
        np.array([places[number][0] for number in numbers], str),
        np.vstack([axes, np.cross(*axes)]) if frame.is_axisymmetric else axes,
        frame.mirrors,
        sparse.csr_array((np.ones(len(slots)), (slots, columns)), shape),
        count,
    )
    return mesh, np.array([places[number][1] for number in numbers], bool)
