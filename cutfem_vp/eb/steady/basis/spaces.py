"""Truncated hierarchical B-splines on a rank's tiles (Kraft; Giannelli, Juettler and Speleers).

On each tile a field is a plain spline of the tile's own level, and each of those splines has a
*slot* in the field's array. A spline whose support lies within its level is an unknown. Any other
is *hanging*: its coefficient comes from the level below by knot insertion. Periodic copies hang,
and so does one half of a seam, on the other.

Integrating over a rank's tiles gives the *local part* of a vector of equations. `condense` moves
its hanging entries on to the unknowns, and `assemble` also sums it over the ranks.
"""

from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import Halo, look_up, total
from cutfem_vp.eb.hierarchy.keys import contains, corners, decode, distinct, encode
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.simd.alignment import aligned_zeros
from cutfem_vp.eb.steady.basis.grid import Grid
from cutfem_vp.eb.steady.basis.splines import greville
from cutfem_vp.eb.steady.basis.transfers import Components, Transfer

type Terms = tuple[Array, Array, Array]
"""Sums of splines: for each term, the sum that it belongs to, its spline's key and its weight.

The weight of a term from across a seam is negative.
"""


def _interpolation(levels: Array, starts: Array, fractions: Array) -> Terms:
    """Multilinear, between the splines `starts` and the next along each axis."""
    weights = np.ones((len(starts), 1))
    for rising in fractions.T[..., None]:
        weights = np.hstack([weights * (1 - rising), weights * rising])
    rows, corner = np.nonzero(weights > 1e-12)
    keys = encode(levels, starts)[rows] + encode(0, corners(starts.shape[1]))[corner]
    return rows, keys, weights[rows, corner]


def _knot_insertion(fine: Tree, coarse: Tree, degree: int, keys: Array) -> Terms:
    """Coefficients from those of the level below; or, in another tree, from its lattice's.

    Up to degree two, a new coefficient lies on the old control polygon.
    """
    levels, indices = decode(keys, fine.dimension)
    below = levels - (fine is coarse)
    starts, fractions = indices // 2, np.empty(indices.shape)
    for axis in range(fine.dimension):
        places = greville(fine, degree, axis, levels, indices[:, axis])
        if fine is not coarse:
            inner = greville(
                coarse, degree, axis, 0, np.arange(1, degree * (coarse.tiles[axis] + 1) - 1)
            )
            starts[:, axis] = np.searchsorted(inner, places)
        low, high = (greville(coarse, degree, axis, below, starts[:, axis] + i) for i in (0, 1))
        fractions[:, axis] = (places - low) / np.where(high > low, high - low, 1)
    return _interpolation(below, starts, fractions)


def _originals(tree: Tree, degree: int, keys: Array) -> tuple[Array, Array]:
    """The splines of which these are copies, if they are; and -1 for those from across a seam."""
    signs = np.ones(len(keys))
    if not (any(tree.periodic) or tree.seam):
        return keys, signs
    levels, indices = decode(keys, tree.dimension)
    periods = degree * tree.tiles << levels[:, None]
    indices = np.where(tree.periodic, indices % periods, indices)
    if tree.seam:
        across, along = tree.seam
        images = periods[:, along] + degree - 1 - indices[:, along]
        is_copy = (indices[:, across] == 0) & (images > indices[:, along])
        indices[is_copy, along], signs[is_copy] = images[is_copy], -1
    return encode(levels, indices), signs


def expand(tree: Tree, degree: int, keys: Array) -> Terms:
    """The coefficients of any level's splines, as sums of the tree's unknowns."""
    keys, signs = _originals(tree, degree, keys)
    levels, indices = decode(keys, tree.dimension)
    is_own = tree.surrounds(levels, indices // degree)
    own, others = np.flatnonzero(is_own), np.flatnonzero(~is_own)
    if not len(others):
        return own, keys, signs
    sums, below, factors = _knot_insertion(tree, tree, degree, keys[others])
    terms = others[sums], below, signs[others[sums]] * factors
    rows, masters, weights = _substituted(terms, tree, degree)
    return (
        np.append(own, rows),
        np.append(keys[own], masters),
        np.append(signs[own], weights),
    )


def _substituted(terms: Terms, tree: Tree, degree: int) -> Terms:
    """With each spline replaced by its expansion. Many terms share one, which is found once."""
    sums, keys, factors = terms
    rows, masters, weights = expand(tree, degree, once := distinct(keys))
    if np.array_equal(masters, once):
        return terms
    numbers = sparse.csr_array((weights, (rows, np.arange(len(rows)))), (len(once), len(rows)))
    found = numbers[np.searchsorted(once, keys)].tocoo()
    return sums[found.row], masters[found.col], factors[found.row] * found.data


class Space:
    """Quadratic on the cells, for the velocity; or linear on the tiles, for the pressure."""

    def __init__(self, grid: Grid, degree: int) -> None:
        self.grid, self.degree, self.comm = grid, degree, grid.comm
        dimension = grid.dimension
        levels, nodes = decode(
            distinct(grid.keys[:, None] + encode(0, corners(dimension))), dimension
        )
        touched = (
            encode(levels, degree * nodes)[:, None] + encode(0, corners(dimension, degree))
        ).ravel()
        is_copy = _originals(grid.tree, degree, touched)[0] != touched
        hanging = touched[is_copy | ~grid.tree.surrounds(levels, nodes).repeat(degree**dimension)]
        rows, masters, weights = expand(grid.tree, degree, hanging)
        self.keys = distinct(np.append(touched, masters))
        self.size = len(self.keys)

        self._hanging = self.slots(hanging)
        self.odd = (grid.tree.seam or ()) if degree == 2 else ()
        """The components that change sign across a seam, unless a field is said to have others."""
        places = self._hanging[rows], self.slots(masters)
        self.hanging = Transfer.of_terms(weights, places, (self.size, self.size), self.odd)
        """[slot, slot]: the hanging coefficients from the unknowns."""
        self._condense = self.hanging.transposed()
        self.is_unknown = np.ones(self.size, bool)
        self.is_unknown[self._hanging] = False
        self.halo = Halo(self.comm, self.keys[self.is_unknown], np.flatnonzero(self.is_unknown))
        self.owned = self.is_unknown.copy()
        self.owned[self.halo.ghosts] = False

        width = 2 * degree
        across = encode(0, corners(dimension, width)[::width])
        starts = self.slots(encode(grid.levels, degree * grid.indices)[:, None] + across)
        self.starts = starts.astype(np.int32).reshape(-1, width ** (dimension - 2), width)
        """[tile, layer, row]: the first slot of each row along x. The row's others follow it."""

    def slots(self, keys: Array) -> Array:
        return np.searchsorted(self.keys, keys)

    @cached_property
    def tile_slots(self) -> Array:
        """[tile, spline], x varying fastest."""
        width = np.int32(2 * self.degree)
        slots = self.starts[..., None] + np.arange(width, dtype=np.int32)
        return slots.reshape(-1, width**self.grid.dimension)

    @cached_property
    def extension(self) -> sparse.csr_array:
        """[slot, slot]: every coefficient of a scalar from the unknowns."""
        return self.hanging.even + sparse.diags_array(1.0 * self.is_unknown, format="csr")

    def extension_of(self, component: int) -> sparse.csr_array:
        return self.extension - 2 * self.hanging.turned if component in self.odd else self.extension

    def field_extension(self, components: int) -> sparse.csr_array:
        """[component and slot, component and slot]."""
        return sparse.block_diag([*map(self.extension_of, range(components))], format="csr")

    def zeros(self, components: int, dtype: DTypeLike = float) -> Array:
        return aligned_zeros((components, self.size), dtype)

    def constrain(self, field: Array, odd: Components = None) -> Array:
        """Fill in the hanging coefficients."""
        self.hanging.multiply(field, field, keep=0.0, odd=odd)
        return field

    def pass_on(self, local: Array, odd: Components = None) -> Array:
        """Add the hanging entries to the unknowns'. Unlike `condense`, it does not clear them."""
        self._condense.multiply(local, local, odd=odd)
        return local

    def condense(self, local: Array, odd: Components = None) -> Array:
        if len(self._hanging):
            self.pass_on(local, odd)
            self.hanging.clear(local)
        return local

    def assemble(self, local: Array, odd: Components = None) -> Array:
        return self.halo.combine(self.condense(local, odd))

    def keep_owned(self, assembled: Array) -> Array:
        """Turn assembled equations back into a local part."""
        if len(self.halo.ghosts):
            assembled[..., self.halo.ghosts] = 0
        return assembled

    def numbered(self, marks: Array) -> Array:
        """Collective: each marked entry's number over all ranks, or -1. Its owner marks it."""
        count, numbers = int(marks.sum()), np.zeros(marks.shape, int)
        numbers[marks] = (self.comm.exscan(count) or 0) + 1 + np.arange(count)
        return self.halo.combine(numbers) - 1

    def dot(self, first: Array, second: Array) -> float:
        return total(self.comm, float(np.vdot(first * self.owned, second)))

    def on_face(self, axis: int, side: int, keys: Array | None = None) -> Array:
        """Marks the splines, by default the slots', that do not vanish on a face of the box."""
        levels, indices = decode(self.keys if keys is None else keys, self.grid.dimension)
        return indices[:, axis] == side * (
            self.degree * ((self.grid.tree.tiles[axis] << levels) + 1) - 1
        )

    def points(self) -> Array:
        """[slot, axis]: the Greville abscissae."""
        levels, indices = decode(self.keys, self.grid.dimension)
        along = [
            greville(self.grid.tree, self.degree, a, levels, i) for a, i in enumerate(indices.T)
        ]
        return np.stack(along, axis=-1)

    @cached_property
    def spacings(self) -> Array:
        """The least cell width of each slot's level."""
        finest = min(np.diff(line).min() for line in self.grid.tree.edges)
        return finest * 0.5 ** decode(self.keys, self.grid.dimension)[0]

    def _in_terms_of(self, coarse: Tree) -> Terms:
        """This space's unknowns from those of a coarser tree; the sums are numbered by slot."""
        slots, tree = np.flatnonzero(self.is_unknown), self.grid.tree
        if coarse.edges is tree.edges:
            rows, keys, weights = expand(coarse, self.degree, self.keys[slots])
        else:
            inserted = _knot_insertion(tree, coarse, self.degree, self.keys[slots])
            rows, keys, weights = _substituted(inserted, coarse, self.degree)
        return slots[rows], keys, weights

    def prolongation(self, coarse: "Space") -> Transfer:
        """[slot, coarse slot], from a space whose tiles on this rank hold this one's."""
        slots, keys, weights = self._in_terms_of(coarse.grid.tree)
        known = contains(coarse.keys, keys)
        places = slots[known], coarse.slots(keys[known])
        return Transfer.of_terms(weights[known], places, (self.size, coarse.size), self.odd)

    def prolonged(self, coarse: "Space", field: Array) -> Array:
        """Collective: the same function, from a coarser space with any partition."""
        slots, keys, weights = self._in_terms_of(coarse.grid.tree)
        wanted, out = distinct(keys), self.zeros(len(field))
        values = look_up(self.comm, coarse.keys[coarse.owned], field.T[coarse.owned], wanted)
        places = slots, np.searchsorted(wanted, keys)
        transfer = Transfer.of_terms(weights, places, (self.size, len(wanted)), self.odd)
        for component, column in enumerate(values.T):
            out[component] = transfer.of(component) @ column
        return self.constrain(out)
