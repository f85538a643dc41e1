"""The unknowns that are left by boundary values, periodic sides and rigid bodies.

The velocity is `prescribed + expansion @ unknowns`. A column of the expansion is one direction at
a node together with its periodic copies, or a rigid motion of the free bodies. The directions are
the axes, except on a slipping wall, where they lie along it and add to the wall's own velocity,
and on a port, where one is its normal.
"""

from functools import cached_property

import numpy as np
import scipy
from mpi4py.MPI import Intracomm
from petsc4py import PETSc

from cutfem_vp.arrays import Array
from cutfem_vp.fem.forms.facets import SlipFacets
from cutfem_vp.fem.forms.locator import Locator
from cutfem_vp.fem.forms.matrices import first_index, sparse
from cutfem_vp.fem.forms.motions import free_motions, prescribed_motions, rigid_velocity
from cutfem_vp.fem.forms.narrow import missed_velocity
from cutfem_vp.fem.forms.ports import port_blocking, port_velocities
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.mesh.frame import NEGLIGIBLE, Frame

FREE = -1
CREASE = np.sin(np.radians(35) / 2) ** 2
"""Facets that meet at over 35 degrees make an edge, which the fluid slips along but not across."""


class _Copies:
    """Which of a rank's points are periodic copies, and of which."""

    def __init__(self, frame: Frame, comm: Intracomm, points: Array) -> None:
        self.comm, wrapped = comm, frame.wrap(points)
        self.is_copy = np.any(wrapped != points, axis=1)
        low = np.array(frame.periodic) & (points < frame.corners[0] + NEGLIGIBLE)
        self._is_source = low.any(axis=1) & ~self.is_copy
        sources, self._partners = self._of_sources(points), np.empty(0, np.intp)
        if self.is_copy.any():
            apart, partners = scipy.spatial.KDTree(sources).query(wrapped[self.is_copy])
            # Only a wall that lies flush with the side has nothing opposite.
            paired = apart < 1e-4
            self.is_copy[self.is_copy], self._partners = paired, partners[paired]

    def _of_sources(self, values: Array) -> Array:
        return np.concatenate(self.comm.allgather(values[self._is_source]))

    def summed(self, values: Array) -> Array:
        """Each point's value, added to those of the points that are one with it."""
        sources = self._of_sources(values)
        extra = np.zeros_like(sources)
        np.add.at(extra, self._partners, values[self.is_copy])
        totals, sums = sources + self.comm.allreduce(extra), values.copy()
        count = int(self._is_source.sum())
        sums[self._is_source] = totals[first_index(self.comm, count) :][:count]
        sums[self.is_copy] = totals[self._partners]
        return sums

    def number(self, free: Array, reserved: int) -> tuple[Array, Array]:
        """The unknown of each free direction, or -1; and which ones are not periodic copies."""
        independent = free & ~self.is_copy[:, None]
        count = int(independent.sum())
        columns = np.full(free.shape, -1)
        columns[independent] = (
            first_index(self.comm, reserved + count) + reserved + np.arange(count)
        )
        theirs = self._of_sources(columns)[self._partners]
        columns[self.is_copy] = np.where(free[self.is_copy], theirs, -1)
        return columns, independent


class Constraints:
    def __init__(self, space: TaylorHood) -> None:
        self.space, self.frame, self.comm = space, space.frame, space.comm
        self.locator = Locator(space)
        self.points = space.nodes[: space.owned_nodes]
        self.shape = len(self.points), space.components
        self.dirichlet = self._dirichlet_boundaries()
        """For each component at each own node, the boundary whose velocity it has, or `FREE`."""
        self.modes = free_motions(self.frame)
        self.slip_facets = SlipFacets(space) if self.frame.slips else None
        copies = _Copies(self.frame, self.comm, self.points)
        self._directions, free = self._free_directions(copies)

        # The first rank has the rigid motions, as its first unknowns.
        self.own_modes = len(self.modes) if self.comm.rank == 0 else 0
        columns, self.independent = copies.number(free, self.own_modes)
        shape = columns.size, self.own_modes + int(self.independent.sum())
        fields = np.reshape([self.rigid_field(mode) for mode in self.modes], (-1, columns.size))
        modes, rows = np.nonzero(fields)
        self._rigid = sparse(self.comm, shape, rows, modes, fields[modes, rows])
        self.velocity = self._rigid + self._expansion(shape, columns)
        self._reduction = self._expansion(shape, np.where(self.independent, columns, -1))

        vertices = space.vertices[: space.owned_vertices]
        copies = _Copies(self.frame, self.comm, vertices)
        columns, independent = copies.number(np.ones((len(vertices), 1), dtype=bool), 0)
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
            dirichlet[on[index] & (not bodies[index].gas)] = index
        for side in (side for side in frame.sides if side.dirichlet[side.axis]):
            dirichlet[on[space.number(side)], side.axis] = space.number(side)
        for port in frame.ports:
            dirichlet[on[space.number(port), :, None] & (dirichlet == FREE)] = space.number(port)
        return dirichlet

    def _free_directions(self, copies: _Copies) -> tuple[Array, Array]:
        """Orthonormal directions, [own node, component, direction], and which are free."""
        space, count = self.space, self.space.components
        directions, free = np.tile(np.eye(count), (len(self.points), 1, 1)), self.dirichlet == FREE
        if not (self.slip_facets or self.frame.ports):
            return directions, free
        on = space.on_boundary[:, : space.owned_nodes]
        held = np.zeros(self.shape, dtype=bool)
        held[on[np.flatnonzero([body.sticks for body in self.frame.case.bodies])].any(0)] = True
        for side in self.frame.sides:
            held[on[space.number(side)]] |= side.dirichlet
        moments = port_blocking(space)
        if self.slip_facets:
            sums = copies.summed(self.slip_facets.normal_moments())
            moments += sums / np.trace(sums, axis1=1, axis2=2).clip(1e-300)[:, None, None]
        nodes = np.flatnonzero(moments.any(axis=(1, 2)))
        loose = ~held[nodes]
        moments = moments[nodes] * loose[:, None] * loose[..., None]
        blocking, directions[nodes] = np.linalg.eigh(moments + 2 * np.eye(count) * ~loose[:, None])
        free[nodes] = blocking < CREASE
        return directions, free

    def _expansion(self, shape: tuple[int, int], columns: Array) -> PETSc.Mat:
        """The matrix that puts these unknowns at their nodes, along their directions."""
        nodes, components, ways = np.nonzero(self._directions * (columns >= 0)[:, None])
        rows, values = nodes * self.shape[1] + components, self._directions[nodes, components, ways]
        return sparse(self.comm, shape, rows, columns[nodes, ways], values)

    def along_directions(self, field: Array) -> Array:
        """The unknowns, other than the rigid motions, of a velocity relative to the boundaries'."""
        return np.einsum("nc,ncd->nd", field, self._directions)[self.independent]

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
            velocity = rigid_velocity(self.frame, motion, arms)
            field[nodes] += velocity * (self.dirichlet[nodes] == index)
        return field

    def prescribed(self, time: float) -> Array:
        """The boundary values at a time in the case's units, with free bodies at rest."""
        frame = self.frame
        field = self.rigid_field(prescribed_motions(frame, time))
        for index, (body, (nodes, arms)) in enumerate(
            zip(frame.case.bodies, self.arms, strict=True)
        ):
            own = body.at(time).surface_velocity(frame.length * arms) @ frame.components.T
            field[nodes] += own / frame.case.scales.speed * (self.dirichlet[nodes] == index)
        for side in frame.sides:
            if side.face and side.face.condition.value is not None:
                own = self.dirichlet == self.space.number(side)
                nodes = np.flatnonzero(own.any(axis=1))
                field[nodes] += np.where(
                    own[nodes], frame.side_velocity(side, self.points[nodes], time), 0
                )
        return field

    def missed_jets(self, time: float) -> Array:
        """Collective: what `prescribed` lacks of narrow ones, and of those through ports."""
        field = np.zeros(self.shape)
        for side in (side for side in self.frame.sides if side.face):
            is_own = (self.dirichlet == self.space.number(side)).all(axis=1)
            if self.comm.allreduce(int(is_own.any())):
                field += missed_velocity(self.space, self.locator, side, is_own, time)
        field /= self.frame.case.scales.speed
        if any(not port.is_open for port in self.frame.ports):
            field += port_velocities(self.space, self.dirichlet, self.prescribed(time), time)
        return field

    def prolongation(self) -> PETSc.Mat:
        """The prolongation from a linear velocity (at vertices, and the rigid motions)."""
        space, comm, count = self.space, self.comm, self.space.components
        ends = space.edge_ends[: space.owned_nodes]
        is_vertex = (ends[:, 0] == ends[:, 1])[:, None]
        ends = space.velocities.dofmap.index_map.local_to_global(ends.ravel())
        ends = ends.reshape(-1, 1, width := space.edge_ends.shape[1])

        # The velocity at each node is the mean of that at its parents.
        sources, size = count * ends + np.arange(count)[:, None], self.dirichlet.size
        rows = np.arange(size).reshape(-1, count, 1)
        averages = sparse(comm, (size, size), rows, sources, 1 / width)
        fine, modes = self.velocity.getLocalSize()[1], np.arange(self.own_modes)
        linear = self._reduction.transposeMatMult(averages @ self.velocity - self._rigid)
        linear += sparse(comm, (fine, fine), modes, modes, 1.0)
        at_vertex = np.broadcast_to(is_vertex, self.independent.shape)[self.independent]
        kept = np.append(modes, self.own_modes + np.flatnonzero(at_vertex))
        coarse = first_index(comm, len(kept)) + np.arange(len(kept))
        return linear @ sparse(comm, (fine, len(kept)), kept, coarse, 1.0)
