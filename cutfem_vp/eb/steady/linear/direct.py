"""A plane's linear systems, factorized on the first rank. Free bodies and drives border them."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.forms.jacobian import Jacobian
from cutfem_vp.eb.steady.linear.dissection import dissect
from cutfem_vp.eb.steady.linear.frontal import FrontalFactors, Pattern
from cutfem_vp.eb.steady.linear.packing import Packing
from cutfem_vp.eb.steady.linear.slot_matrix import SlotMatrix
from cutfem_vp.parallel import gathered, together

_SHIFTS = 1e-13, 1e-11, 1e-9, 1e-7
"""Of the scaled diagonal, for dependent splines and a sealed pocket's pressure. No exact pivot is
less than the shift. If one is, round-off has swamped it, and the next is tried."""
_SLIGHT_INERTIA = 0.01
"""Under this Reynolds number one triangle stands for both, and the Krylov method does the rest."""


class Factors:
    """The inverse of `multiply`, between packed vectors. The tangent must be in double precision.

    In single precision, round-off in a plug's entries would outweigh the fluid around it.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        packing: Packing,
        multiply: Callable[[Array, Array], None],
        reynolds: float,
    ) -> None:
        self._is_symmetric, self._transposed = bool(reynolds <= _SLIGHT_INERTIA), False
        self._packing, self._multiply, self._comm = packing, multiply, jacobian.space.comm
        space, nodes, comm, grid = jacobian.space, jacobian.nodes, self._comm, jacobian.space.grid
        components = np.flatnonzero(comm.allreduce(jacobian.free.sum(axis=1)))
        self._slots = SlotMatrix(jacobian, components, sides=1 if self._is_symmetric else 2)
        of_field, of_pressure, self._size = packing.numbers()
        self._stops = np.cumsum(comm.allgather(self._size))
        hats = nodes.extension @ _picks(of_pressure[0], whole := int(self._stops[-1]))
        splines = [space.extension_of(c) @ _picks(of_field[c], whole) for c in components.tolist()]
        touches = sum((_on_tiles(space, each) for each in splines), _on_tiles(nodes, hats))
        boxes = (grid.indices.T + np.arange(2)[:, None, None]) << grid.tree.depth - grid.levels
        is_pressure = np.arange(self._size) >= packing.splines
        parts = gathered(comm, (self._slots.pattern(splines, hats), touches, boxes, is_pressure))
        with together(comm):
            if parts:
                self._analyse(*zip(*parts, strict=True))

    def _analyse(
        self,
        terms: tuple[Pattern, ...],
        touches: tuple[sparse.csr_array, ...],
        boxes: tuple[Array, ...],
        is_pressure: tuple[Array, ...],
    ) -> None:
        """From each rank's part. A pressure has no pivot until velocities around it are gone."""
        self._is_pressure = np.hstack(is_pressure)
        plan = dissect(sparse.vstack(touches, "csr"), np.dstack(boxes), self._is_pressure)
        self._factors = FrontalFactors(terms, *plan, len(self._slots.entries))

    def close(self) -> None:
        """Let go of the arrays at once. Through `multiply`, it is part of a cycle."""
        vars(self).clear()

    def factorize(self) -> None:
        """Follow the tangent, which must not be transposed, and scale the packing by it."""
        self._slots.update()
        self._packing.rescale(*self._slots.diagonals(), np.ones(self._packing.few))
        self._roots = 1 / self._packing.inverse_roots[: self._size]
        if parts := gathered(self._comm, (self._slots.entries, self._roots**2)):
            entries, diagonal = map(np.hstack, zip(*parts, strict=True)) if parts[1:] else parts[0]
            for shift in _SHIFTS:
                shifts = shift * np.where(self._is_pressure, -diagonal, diagonal)
                if np.all(abs(self._factors.factorize(entries, shifts)) >= abs(shifts) / 2):
                    return

    def border(self, transposed: bool) -> None:
        """Find the flow that a unit of each motion and drive drags along, and what that takes."""
        self._transposed, packing = transposed, self._packing
        packing.rescale_few(np.ones(packing.few))
        self._modes, columns = np.zeros((2, packing.few, packing.size))
        for number, (mode, column) in enumerate(zip(self._modes, columns, strict=True)):
            mode[self._size + number :][:1] = 1
            self._multiply(mode, column)
            mode[: self._size] = -self._substitute(column)
        if packing.few:
            if self._is_symmetric:  # the border's rows are its columns
                stiffness = self._comm.allreduce(columns @ self._modes.T)
            else:
                stiffness = np.transpose([self._border_rows(mode) for mode in self._modes])
            roots = packing.rescale_few(abs(np.diag(stiffness)))
            self._modes[:, : self._size] /= roots[:, None]
            self._stiffness = stiffness / np.outer(roots, roots)

    def _border_rows(self, vector: Array) -> Array:
        self._multiply(vector, image := np.empty_like(vector))
        return self._comm.bcast(image[self._size :])

    def _substitute(self, load: Array) -> Array:
        shares = None
        if parts := gathered(self._comm, self._roots * load[: self._size]):
            whole = self._factors.solve(np.hstack(parts), self._transposed)
            shares = np.split(whole, self._stops[:-1])
        return self._roots * self._comm.scatter(shares)

    def apply(self, load: Array, out: Array) -> None:
        out[: self._size], out[self._size :] = self._substitute(load), 0
        if self._packing.few:
            left = self._comm.bcast(load[self._size :]) - self._border_rows(out)
            out += np.linalg.solve(self._stiffness, left) @ self._modes


def _picks(numbers: Array, count: int) -> sparse.csr_array:
    """[slot, number], for the slots whose number is not negative."""
    slots = np.flatnonzero(numbers >= 0)
    return sparse.csr_array((np.ones(len(slots)), (slots, numbers[slots])), (len(numbers), count))


def _on_tiles(space: Space, extension: sparse.csr_array) -> sparse.csr_array:
    """[tile, unknown]: positive where the unknown's function reaches the tile."""
    slots = space.tile_slots
    rows = np.ones(slots.size), slots.ravel(), slots.shape[1] * np.arange(len(slots) + 1)
    return sparse.csr_array(rows, (len(slots), space.size)) @ abs(extension)
