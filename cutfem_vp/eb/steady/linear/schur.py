"""The stand-in for the inverse of the pressure's Schur complement, where convection is weak.

It is the inverse of the mass matrix weighted by 1 / (2 viscosity).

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


def _at_openings(cutting: Cutting, nodes: Space) -> Array:
    """Collective: marks the nodes at which a pressure holds."""
    marks = cutting.at_ports(nodes, lambda port: port.is_open)
    for side in (side for side in cutting.problem.frame.sides if side.is_open):
        marks |= nodes.on_face(side.axis, side.side)
    return marks


def _fluidities(tangent: NewtonTangent, batch: Batch) -> Array:
    """The quadrature weights over twice the viscosity."""
    return (0.5 * batch.volumes**2 / np.maximum(tangent.viscous[batch.packets, 0], 1e-37))[:, None]


class Fluidity:
    """A mass matrix is inverted by one symmetric Gauss-Seidel sweep, which is all but exact."""

    def __init__(self, jacobian: Jacobian, cutting: Cutting, prefix: str) -> None:
        self._cutting, self._tangent = cutting, jacobian.momentum.tangent
        self._pattern = NodePattern(jacobian.nodes, jacobian.active)
        self._penalty = jacobian.penalty
        self._mass = NodeMatrix(self._pattern, f"{prefix}mass_", "sor")

    def update(self, diagonal: Array) -> Array:
        """Follow the tangent, and return the weighted mass matrix's diagonal where it is owned."""
        matrices = _tile_matrices(self._cutting, partial(_fluidities, self._tangent))
        matrices[self._penalty.tiles] += self._penalty.matrices()
        self._mass.fill(matrices)
        return self._pattern.spread(self._mass.diagonal())

    def __call__(self, sources: Array) -> Array:
        """Between local parts in which only the owned entries count."""
        return self._pattern.spread(self._mass.inverse(sources[0, self._pattern.owned]))

    def close(self) -> None:
        self._mass.close()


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
            values = np.zeros((len(speeds), 2, LANES))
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
        out[0, owned] += self._matrix.inverse(self._pattern.kept[owned] * sources[0, owned])

    def close(self) -> None:
        self._matrix.close()
