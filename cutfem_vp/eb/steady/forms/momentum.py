"""The tangent of the pointwise terms, which they write and the compiled operator applies."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.alignment import aligned_zeros
from cutfem_vp.eb.simd.lanes import LANES, packed
from cutfem_vp.eb.simd.threads import share_of, spread
from cutfem_vp.eb.steady.basis.cells import add_cell_vectors
from cutfem_vp.eb.steady.cut.batches import Batch, pieces
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.vectors import Local
from cutfem_vp.eb.steady.operator.cell_matrices import (
    CellMatrices,
    integrate_diagonals,
    integrate_matrices,
)
from cutfem_vp.eb.steady.operator.stiffness import Operator
from cutfem_vp.eb.steady.operator.tangent import NewtonTangent, respond_to_velocity

_CELLS_AT_ONCE = {2: 2048, 3: 192}
"""The matrices of so many stay in the cache until they are summed."""


class Momentum:
    """Velocities are given by spline coefficients, and the bodies' fields as in `weighting`."""

    def __init__(self, cutting: Cutting, dtype: DTypeLike) -> None:
        self._cutting, self._problem = cutting, cutting.problem
        count, components = cutting.packets, cutting.problem.components
        plain = cutting.space.grid.layers * cutting.plain
        moving = (count, components) if self._problem.reynolds else (0, 0)
        self.tangent = NewtonTangent(
            viscous=aligned_zeros((count, 3 * components - 1, LANES), dtype),
            walls=aligned_zeros((count - plain, 1 + components, LANES), dtype),
            transport=aligned_zeros((*moving, 1 + components, LANES), dtype),
            diffusion=aligned_zeros((0, components, LANES), dtype),
            is_transposed=np.zeros(1, bool),
        )
        for batch in cutting.wall_batches:
            assert batch.blended is not None
            self._weights_of(batch)[:] = batch.blended.weights
        self.operator = Operator(
            cutting.space, components, cutting.whole_tiles, cutting.cut_cells, self.tangent
        )

    @contextmanager
    def turned(self, transposed: bool) -> Iterator[None]:
        """Within it, products and multigrid's cycles may be those of the transpose."""
        self.tangent.is_transposed[0] = transposed
        try:
            yield
        finally:
            self.tangent.is_transposed[0] = False

    def checksum(self) -> tuple[int, ...]:
        """Collective: it changes with the tangent. Where kappa is zero, v has no effect."""
        viscous = self.tangent.viscous
        felt = viscous if viscous[:, 1].any() else viscous[:, 0].copy()
        mine = zlib.crc32(felt.data, zlib.crc32(self.tangent.transport.ravel().data))
        return tuple(self._cutting.space.comm.allgather(mine))

    def _weights_of(self, batch: Batch) -> Array:
        plain = len(self.tangent.viscous) - len(self.tangent.walls)
        return self.tangent.walls[batch.packets.start - plain : batch.packets.stop - plain]

    def compact_weights(self) -> None:
        """Keep the wall weights once, in the tangent. `WallFlux` must have read the shares."""
        for batch in self._cutting.batches if self._problem.dimension == 3 else ():
            if batch.blended is not None:
                batch.compact(self._weights_of(batch))

    def cell_matrices(self) -> Iterator[CellMatrices]:
        """The tangent's, in all the cut cells."""
        form, grid = self.operator.form, self._cutting.space.grid
        for batch, cells in self._cutting.cell_batches:
            for piece in pieces(len(cells), _CELLS_AT_ONCE[grid.dimension]):
                packets = batch.arrays._replace(first=batch.arrays.first[piece.start :])
                points = batch.packets.start, grid.polynomials, batch.cells.lines[piece], packets
                yield CellMatrices(cells[piece], integrate_matrices(self.tangent, *points, form))

    def local_diagonal(self) -> Array:
        """The operator's diagonal over the slots, without making the cut cells' matrices."""
        out, grid = self.operator.tile_diagonal().astype(float), self._cutting.space.grid
        for batch, cells in self._cutting.cell_batches:
            diagonals = np.zeros((len(cells), len(out), 3**grid.dimension))
            points = batch.packets.start, grid.polynomials, batch.cells.lines, batch.arrays
            integrate_diagonals(
                batch.threads, *self.operator.form, self.tangent, *points, diagonals
            )
            add_cell_vectors(batch.cells.starts, diagonals, out)
        return out

    def add_product(self, field: Array, rigid: Array, out: Local, has_bodies: bool) -> None:
        """Add the tangent's response. Only the collars feel the bodies, or act on them."""
        self.operator.add_local(field, out.field)
        if has_bodies:
            none, exact = np.zeros(field.shape), field.astype(float)
            of_bodies, on_bodies = Local(none.copy(), 0 * rigid), Local(none.copy(), out.rigid)
            for batch in self._cutting.wall_batches:
                self.respond(batch, batch.velocity(none, rigid), of_bodies)
                self.respond(batch, batch.velocity(exact, rigid), on_bodies)
            out.field += of_bodies.field

    def respond(self, batch: Batch, jets: Array, out: Local) -> None:
        """Add the response to these jets of a velocity, which are spent."""
        _respond(batch.threads, self.tangent, batch.packets.start, jets)
        batch.integrate_velocity(jets, out.field, out.rigid)


@spread
def _respond(piece: int, pieces: int, tangent: NewtonTangent, first: int, jets: Array) -> None:
    for packet in range(*share_of(len(jets), piece, pieces)):
        respond_to_velocity(tangent, first + packet, jets.shape[1], packed(jets, jets)[packet])
