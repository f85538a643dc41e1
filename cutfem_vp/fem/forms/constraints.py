"""The unknowns that are left by boundary values, periodic sides and rigid bodies.

The velocity is `prescribed + expansion @ unknowns`. A column of the expansion is one component at
a node together with its periodic copies, or a rigid motion of the free bodies.
"""

from functools import cached_property

import numpy as np
from mpi4py.MPI import Intracomm
from petsc4py import PETSc
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from cutfem_vp.arrays import Array, cross
from cutfem_vp.fem.forms.motions import applied_loads, free_motions
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.mesh.frame import NEGLIGIBLE

FREE = -1


def sparse(
    comm: Intracomm, shape: tuple[int, int], rows: Array, columns: Array, values: Array | float
) -> PETSc.Mat:
    """A matrix from this rank's part of the shape, its local rows and their global columns."""
    entries = np.broadcast_to(values, rows.shape), (rows, columns)
    csr = coo_array(entries, shape=(shape[0], comm.allreduce(shape[1]))).tocsr()
    arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
    return PETSc.Mat().createAIJ([(size, None) for size in shape], csr=arrays, comm=comm)


def first_index(comm: Intracomm, count: int) -> int:
    """Where this rank's part begins, if each has `count` of something."""
    return comm.scan(count) - count


class Constraints:
    def __init__(self, space: TaylorHood) -> None:
        self.space, self.frame, self.comm = space, space.frame, space.comm
        self.points = space.nodes[: space.owned_nodes]
        self.shape = len(self.points), space.components
        self.dirichlet = self._dirichlet_boundaries()
        """For each component at each own node, its Dirichlet boundary, or `FREE`."""
        self.modes = free_motions(self.frame)

        # The first rank has the rigid motions, as its first unknowns.
        self.own_modes = len(self.modes) if self.comm.rank == 0 else 0
        columns, self.independent = self._number(
            self.points, self.dirichlet == FREE, self.own_modes
        )
        count = self.own_modes + int(self.independent.sum())
        entries = [(np.flatnonzero(columns >= 0), columns[columns >= 0], np.ones(1))]
        for number, mode in enumerate(self.modes):
            field = self.rigid_field(mode).ravel()
            rows = np.flatnonzero(field)
            entries.append((rows, np.full(len(rows), number), field[rows]))
        rows, numbers, values = np.hstack([np.broadcast_arrays(*entry) for entry in entries])
        shape = columns.size, count
        self.velocity = sparse(self.comm, shape, rows.astype(int), numbers.astype(int), values)

        vertices = space.vertices[: space.owned_vertices]
        columns, independent = self._number(vertices, np.ones((len(vertices), 1), dtype=bool), 0)
        self.independent_vertices = independent[:, 0]
        shape = len(vertices), int(independent.sum())
        self.pressure = sparse(self.comm, shape, np.arange(len(vertices)), columns.ravel(), 1.0)

    def _dirichlet_boundaries(self) -> Array:
        """Walls overrule sides, except that the flow through a face is always the face's own."""
        space, frame = self.space, self.frame
        on = space.on_boundary[:, : space.owned_nodes]
        dirichlet = np.full(self.shape, FREE)
        for side in frame.sides:
            dirichlet[np.ix_(on[space.number(side)], side.dirichlet)] = space.number(side)
        # Where a free body touches a fixed one, the fixed one has the node.
        bodies = frame.case.bodies
        for index in sorted(range(len(bodies)), key=lambda i: not bodies[i].spins_freely):
            dirichlet[on[index]] = index
        for side in (side for side in frame.sides if side.dirichlet[side.axis]):
            dirichlet[on[space.number(side)], side.axis] = space.number(side)
        return dirichlet

    def _number(self, points: Array, free: Array, reserved: int) -> tuple[Array, Array]:
        """The unknown of each free component, or -1; and which ones are not periodic copies."""
        frame, comm = self.frame, self.comm
        wrapped = frame.wrap(points)
        copy = np.any(wrapped != points, axis=1)
        if any(frame.periodic):
            low = np.array(frame.periodic) & (points < frame.corners[0] + NEGLIGIBLE)
            source = low.any(axis=1) & ~copy
            sources = KDTree(np.concatenate(comm.allgather(points[source])))
            apart, partner = sources.query(wrapped[copy])
            # Only a wall that lies flush with the side has nothing opposite.
            paired = apart < 1e-4
            copy[copy], partner = paired, partner[paired]
        independent = free & ~copy[:, None]
        count = int(independent.sum())
        columns = np.full(free.shape, -1)
        columns[independent] = first_index(comm, reserved + count) + reserved + np.arange(count)
        if any(frame.periodic):
            theirs = np.concatenate(comm.allgather(columns[source]))[partner]
            columns[copy] = np.where(free[copy], theirs, -1)
        return columns, independent

    @cached_property
    def arms(self) -> list[tuple[Array, Array]]:
        """For each body, its own nodes on this rank and their arms, along the case's axes."""
        frame, space = self.frame, self.space
        arms = []
        for wall, marks in zip(frame.case.walls, space.on_boundary, strict=False):
            nodes = np.flatnonzero(marks[: space.owned_nodes])
            arms.append((nodes, wall.arms(frame.to_case(self.points[nodes])) / frame.length))
        return arms

    def rigid_field(self, motions: Array) -> Array:
        """The velocity that the bodies give to their nodes by these motions, and zero elsewhere."""
        field = np.zeros(self.shape)
        for index, (motion, (nodes, arms)) in enumerate(zip(motions, self.arms, strict=True)):
            velocity = (motion[: arms.shape[1]] + cross(motion[3:], arms)) @ self.frame.components.T
            field[nodes] += velocity * (self.dirichlet[nodes] == index)
        return field

    def prescribed(self, time: float) -> Array:
        """The boundary values at a time in the case's units, with free bodies at rest."""
        frame, scales = self.frame, self.frame.case.scales
        motions = [
            [*np.resize([*body.translation, 0], 3) / scales.speed, *body.spin / scales.rate]
            for body in frame.case.bodies
        ]
        field = self.rigid_field(np.reshape(motions, (-1, 6)))
        for side in frame.sides:
            if side.face and side.face.condition.value is not None:
                own = self.dirichlet == self.space.number(side)
                nodes = np.flatnonzero(own.any(axis=1))
                velocity = side.face.velocity(frame.to_case(self.points[nodes]), time)
                field[nodes] += np.where(
                    own[nodes], velocity @ frame.components.T / scales.speed, 0
                )
        return field

    @cached_property
    def modal_loads(self) -> Array:
        """The work of the applied loads in each of this rank's rigid motions."""
        part = applied_loads(self.frame) / (self.frame.depth * 2 ** len(self.frame.mirrors))
        return np.tensordot(self.modes, part, axes=2)[: self.own_modes]

    def prolongation(self) -> PETSc.Mat:
        """The prolongation from a linear velocity (at vertices, and the rigid motions)."""
        space, comm, count = self.space, self.comm, self.space.components
        ends = space.edge_ends[: space.owned_nodes]
        is_vertex = (ends[:, 0] == ends[:, 1])[:, None]
        ends = space.velocities.dofmap.index_map.local_to_global(ends.ravel()).reshape(-1, 1, 2)

        # Each independent unknown is the mean of the velocity at the two ends of its edge.
        sources = (count * ends + np.arange(count)[:, None])[self.independent]
        fine = self.own_modes + len(sources)
        rows = np.repeat(np.arange(self.own_modes, fine), 2)
        averages = sparse(comm, (fine, self.dirichlet.size), rows, sources.ravel(), 0.5)
        modes = np.arange(self.own_modes)
        linear = averages @ self.velocity + sparse(comm, (fine, fine), modes, modes, 1.0)
        at_vertex = np.broadcast_to(is_vertex, self.independent.shape)[self.independent]
        kept = np.append(modes, self.own_modes + np.flatnonzero(at_vertex))
        coarse = first_index(comm, len(kept)) + np.arange(len(kept))
        return linear @ sparse(comm, (fine, len(kept)), kept, coarse, 1.0)
