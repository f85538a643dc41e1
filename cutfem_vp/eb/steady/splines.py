"""Quadratic B-splines on one axis. Cell i carries the splines i, i + 1 and i + 2."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array


@dataclass(frozen=True, eq=False)
class Splines:
    """`knots` are the cell edges with two more at each end: repeated at a face, else the next."""

    knots: Array

    @classmethod
    def on(cls, edges: Array, periodic: bool) -> "Splines":
        if not periodic:
            return cls(np.pad(edges, 2, mode="edge"))
        period = edges[-1] - edges[0]
        return cls(np.concatenate([edges[-3:-1] - period, edges, edges[1:3] + period]))

    def part(self, start: int, stop: int) -> "Splines":
        """The splines of these cells."""
        return Splines(self.knots[start : stop + 5])

    @property
    def edges(self) -> Array:
        return self.knots[2:-2]

    @property
    def widths(self) -> Array:
        return np.diff(self.edges)

    @property
    def cells(self) -> int:
        return len(self.knots) - 5

    @property
    def greville(self) -> Array:
        """A linear function's coefficients are its values at these points."""
        return (self.knots[1:-2] + self.knots[2:-1]) / 2

    @cached_property
    def polynomials(self) -> Array:
        """[cell, derivative, spline, power] in the cell's own coordinate t, from 0 to 1."""
        gaps = np.diff(self.knots)
        width = self.widths[:, None]
        falling = width / (width + gaps[1:-3, None]) * [1, -2, 1]
        rising = width / (width + gaps[3:-1, None]) * [0, 0, 1]
        values = np.stack([falling, [1, 0, 0] - falling - rising, rising], axis=1)
        slopes = values @ np.diag([1.0, 2.0], k=-1) / width[..., None]
        return np.stack([values, slopes], axis=1)

    def at(self, cells: Array, places: Array) -> Array:
        """[..., derivative, spline] at the coordinates `places` within `cells`."""
        powers = places[..., None, None, None] ** np.arange(3)
        return (self.polynomials[cells] * powers).sum(axis=-1)

    def locate(self, positions: Array) -> tuple[Array, Array]:
        """The cell of each position, and its coordinate there."""
        cells = np.searchsorted(self.edges[1:-1], positions, side="right")
        return cells, (positions - self.edges[cells]) / self.widths[cells]

    def collocation(self, positions: Array, derivative: int = 0) -> sparse.coo_array:
        """The matrix from coefficients to values at the positions."""
        cells, places = self.locate(positions)
        return banded(self.at(cells, places)[:, derivative], cells, self.cells + 2)

    def refinement(self, fine: "Splines") -> tuple[Array, Array]:
        """Knot insertion: each fine cell's parent, and its [fine, coarse] matrix of coefficients.

        A coefficient is the polynomial's blossom at the spline's two inner knots.
        """
        parents, _ = self.locate((fine.edges[:-1] + fine.edges[1:]) / 2)
        knots = np.lib.stride_tricks.sliding_window_view(fine.knots[1:-1], 4)
        t = (knots - self.edges[parents, None]) / self.widths[parents, None]
        first, second = t[:, :-1], t[:, 1:]
        blossoms = np.stack([np.ones_like(first), (first + second) / 2, first * second], axis=-1)
        matrices = blossoms @ self.polynomials[parents, 0].mT
        return parents, np.where(abs(matrices) < 1e-12, 0.0, matrices)

    def prolongation(self, fine: "Splines") -> sparse.coo_array:
        parents, matrices = self.refinement(fine)
        rows = np.concatenate([matrices[:, 0], matrices[-1, 1:]])
        return banded(rows, np.pad(parents, (0, 2), mode="edge"), self.cells + 2)


def banded(rows: Array, starts: Array, columns: int) -> sparse.coo_array:
    """The matrix whose row i holds `rows[i]` from column `starts[i]` on."""
    row, place = np.nonzero(rows)
    return sparse.coo_array((rows[row, place], (row, starts[row] + place)), (len(rows), columns))
