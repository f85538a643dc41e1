"""The stand-in for the inverse of the pressure's Schur complement.

For creeping flow it is the inverse of the mass matrix weighted by 1 / (2 viscosity). Inertia adds
M^-1 C L^-1, with M, C and L the pressure space's mass, convection and Laplace matrices: the
preconditioner of Kay, Loghin and Wathen, with L zero where fluid enters, or may enter.

In a long, narrow passage a smooth pressure drives far less flow than the mass matrix supposes.
`Lubrication` inverts Reynolds' equation for it, as Cahouet and Chabard add a Laplacian's.
"""

from collections.abc import Callable
from functools import partial
from operator import is_

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.lanes import LANES
from cutfem_vp.eb.steady.basis.hats import add_hat_matrices
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.batches import Batch
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.forcing import add_unit_force
from cutfem_vp.eb.steady.forms.jacobian import Jacobian
from cutfem_vp.eb.steady.linear.node_matrix import NodeMatrix, NodePattern
from cutfem_vp.eb.steady.operator.tangent import NewtonTangent

_FACTORIZED_NODES = {2: 100_000, 3: 4_000}
_GREATEST_GAIN = 1e6
"""Of lubrication over the mass matrix. It keeps the matrix regular where no flow responds."""
_TIE = 0.05
_NARROWEST = 0.5
"""In tiles. No passage counts as narrower, since on that scale the mass matrix is right."""


def _tile_matrices(cutting: Cutting, factors: Callable[[Batch], Array]) -> Array:
    """See `add_hat_matrices`."""
    grid = cutting.space.grid
    out = np.zeros((len(grid), 2**grid.dimension, 2**grid.dimension))
    for batch in cutting.batches:
        add_hat_matrices(
            batch.threads, batch.tiles, batch.places(), grid.widths, factors(batch), out
        )
    return out


def _ties(cutting: Cutting, order: int) -> Array:
    """A part of each cut tile's whole mass or stiffness, without which a sliver's hat runs wild."""
    grid, corners = cutting.space.grid, 2**cutting.space.grid.dimension
    middles, widths = grid.lower + grid.widths / 2, grid.widths
    sizes = (
        widths.prod(axis=1) * cutting.problem.measure(middles[:, 0]) / widths.min(axis=1) ** order
    )
    sizes *= _TIE / corners * cutting.touching.any(axis=1)
    return sizes[:, None, None] * (np.eye(corners) - 1 / corners)


def _at_openings(cutting: Cutting, nodes: Space) -> Array:
    """Collective: marks the nodes at which a pressure holds."""
    marks = cutting.at_ports(nodes, lambda port: port.is_open)
    for side in (side for side in cutting.problem.frame.sides if side.is_open):
        marks |= nodes.on_face(side.axis, side.side)
    return marks


def _fluidities(tangent: NewtonTangent, batch: Batch) -> Array:
    """The quadrature weights over twice the viscosity."""
    return (0.5 * batch.volumes**2 / np.maximum(tangent.viscous[batch.packets, 0], 1e-37))[:, None]


class SchurInverse:
    """A mass matrix is inverted by one symmetric Gauss-Seidel sweep, which is all but exact."""

    def __init__(self, jacobian: Jacobian, cutting: Cutting, prefix: str) -> None:
        self._cutting, self._tangent = cutting, jacobian.momentum.tangent
        self._pattern = NodePattern(jacobian.nodes, jacobian.active)
        self._penalty = jacobian.penalty
        self._viscous = NodeMatrix(self._pattern, f"{prefix}mass_", "sor")
        self._inertial = (
            _Convection(self._pattern, cutting, prefix) if cutting.problem.reynolds else None
        )

    def update(self) -> Array:
        """Follow the tangent, and return the weighted mass matrix's diagonal where it is owned."""
        matrices = _tile_matrices(self._cutting, partial(_fluidities, self._tangent))
        matrices[self._penalty.tiles] += self._penalty.matrices()
        self._viscous.fill(matrices)
        if self._inertial:
            self._inertial.update(self._tangent.transport)
        return self._spread(self._viscous.diagonal())

    def _spread(self, owned: Array) -> Array:
        local = np.zeros((1, self._pattern.nodes.size))
        local[0, self._pattern.owned] = owned
        return local

    def __call__(self, sources: Array) -> Array:
        """Between local parts in which only the owned entries count."""
        owned = sources[0, self._pattern.owned]
        image = self._viscous.apply(owned, inverse=True)
        return self._spread(image + self._inertial(owned) if self._inertial else image)

    def close(self) -> None:
        self._viscous.close()
        if self._inertial:
            self._inertial.close()


class Lubrication:
    """The inverse of -div(k grad p), where k is the speed that a uniform unit force gives."""

    def __init__(self, jacobian: Jacobian, cutting: Cutting, prefix: str) -> None:
        self._cutting, nodes, problem = cutting, jacobian.nodes, cutting.problem
        kept = jacobian.active & ~_at_openings(cutting, nodes)
        self._tangent = jacobian.momentum.tangent
        self._pattern, self._penalty = NodePattern(nodes, kept), jacobian.penalty
        is_small = nodes.comm.size == 1 and nodes.size < _FACTORIZED_NODES[problem.dimension]
        self._matrix = NodeMatrix(
            self._pattern, f"{prefix}lubrication_", "lu" if is_small else "gamg"
        )
        forces = jacobian.space.condense(add_unit_force(cutting, jacobian.no_sums()).field)
        forces[problem.dimension :] = 0
        self.unit_force = cutting.volume * jacobian.free * forces
        """Its local part."""
        rated = [nodes.on_face(side.axis, side.side) for side in problem.rated_sides]
        rated += [cutting.at_ports(nodes, partial(is_, port)) for port in problem.rated_ports]
        self._rated = [1.0 * (jacobian.active & marks) for marks in rated]

    def update(self, response: Array) -> list[Array]:
        """From the complete field that answers `unit_force`. It returns the `_falls`."""
        dimension = self._cutting.problem.dimension
        squares = (_NARROWEST * self._cutting.space.grid.widths.min(axis=1))[:, None, None] ** 2

        def factors(batch: Batch) -> Array:
            speeds = np.sqrt(np.mean(batch.evaluate(response)[:, :dimension, 0] ** 2, axis=1))
            values = np.zeros((len(speeds), 2 + dimension, LANES))
            values[:, :1] = _fluidities(self._tangent, batch) / _GREATEST_GAIN
            values[:, 1] = batch.volumes * batch.wall_weights * speeds
            values[:, 1:2] += squares[batch.tiles] * _fluidities(self._tangent, batch)
            return values

        matrices = _tile_matrices(self._cutting, factors)
        matrices[self._penalty.tiles] += self._penalty.matrices()
        self._matrix.fill(matrices)
        return [self._fall(matrices, each.copy()) for each in self._rated]

    def _fall(self, matrices: Array, pressure: Array) -> Array:
        """The pressure that falls along the passages, from 1 at one opening to 0 at the rest."""
        nodes = self._pattern.nodes
        for _ in range(3):  # the inverse may be one cycle of multigrid
            flows = matrices @ nodes.constrain(pressure.copy())[0, nodes.tile_slots, None]
            sources = np.bincount(nodes.tile_slots.ravel(), flows.ravel(), nodes.size)[None]
            self.add(nodes.assemble(sources), change := nodes.zeros(1))
            pressure -= nodes.halo.combine(change)
        return pressure

    def add(self, sources: Array, out: Array) -> None:
        owned = self._pattern.owned
        out[0, owned] += self._matrix.apply(
            self._pattern.kept[owned] * sources[0, owned], inverse=True
        )

    def close(self) -> None:
        self._matrix.close()


class _Convection:
    """M^-1 C L^-1."""

    def __init__(self, pattern: NodePattern, cutting: Cutting, prefix: str) -> None:
        self._cutting, problem = cutting, cutting.problem
        inner = NodePattern(pattern.nodes, pattern.kept[None] & ~self._inlets(pattern))
        self._inner = inner.kept[inner.owned]
        self._mass = NodeMatrix(pattern, f"{prefix}mass_", "sor")
        self._convection = NodeMatrix(pattern, f"{prefix}convection_")
        self._laplacian = NodeMatrix(inner, f"{prefix}laplacian_", "gamg")
        masses = _tile_matrices(cutting, lambda batch: batch.volumes[:, None])
        self._mass.fill(masses + _ties(cutting, 0))
        # With no inlet the Laplacian is singular; this shift is far under its other eigenvalues.
        shifted = np.append([0.1 / problem.upper.max() ** 2, 1], np.zeros(problem.dimension))
        slopes = _tile_matrices(cutting, lambda batch: shifted[:, None] * batch.volumes[:, None])
        self._laplacian.fill(slopes + _ties(cutting, 2))

    def _inlets(self, pattern: NodePattern) -> Array:
        problem, points = self._cutting.problem, pattern.nodes.points()
        inlets = self._cutting.at_ports(pattern.nodes, lambda port: port.is_given_inlet)
        for side in (side for side in problem.frame.sides if not side.is_open):
            on_face = pattern.nodes.on_face(side.axis, side.side)
            inlets[on_face] |= (
                side.outward * problem.side_velocity(side, points[on_face])[:, side.axis] < 0
            )
        is_given = pattern.nodes.comm.allreduce(int(inlets.any()))
        return inlets if is_given else _at_openings(self._cutting, pattern.nodes)

    def update(self, transport: Array) -> None:
        def momenta(batch: Batch) -> Array:
            factors = np.zeros((len(batch.tiles), 2 + dimension, LANES))
            factors[:, 2:] = transport[batch.packets, :dimension, 0]
            return factors

        dimension = self._cutting.problem.dimension
        self._convection.fill(_tile_matrices(self._cutting, momenta))

    def __call__(self, owned: Array) -> Array:
        potential = self._laplacian.apply(self._inner * owned, inverse=True)
        return self._mass.apply(self._convection.apply(potential, inverse=False), inverse=True)

    def close(self) -> None:
        for matrix in self._mass, self._convection, self._laplacian:
            matrix.close()
