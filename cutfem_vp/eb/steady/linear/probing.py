"""The Jacobian over the slots, as a sparse matrix. It is read off from its products.

A slot is coupled only to the few around it on its own level. So one product with every fifth
spline along each axis gives the entries of all their columns (Curtis, Powell and Reid).
"""

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import corners, decode, encode
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.forms.jacobian import Jacobian


def gradient_matrix(jacobian: Jacobian) -> sparse.csr_array:
    """[component and slot, node's slot]: this rank's part of B^T, in any dimension."""
    space, nodes, dimension = jacobian.space, jacobian.nodes, jacobian.space.grid.dimension
    (levels, indices), colours = decode(space.keys, dimension), decode(nodes.keys, dimension)[1] % 3
    first, parts = indices // 2 - 1, []
    for colour in corners(dimension, 3):
        probe, sums = (colours == colour).all(axis=1), jacobian.no_sums()
        jacobian.divergence.add_gradient(1.0 * probe[None], sums)
        reached = np.flatnonzero(sums.field).astype(np.int32)
        hats = nodes.slots(encode(levels, (first + (colour - first) % 3).clip(0))).astype(np.int32)
        parts.append((sums.field.flat[reached], reached, hats[reached % space.size]))
    entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((entries, (rows, columns)), (jacobian.free.size, nodes.size))


class _Stencil:
    """Each row is coupled to a square of a space's slots, `width` wide, from its `first` on."""

    def __init__(self, space: Space, levels: Array, first: Array, width: int) -> None:
        steps, powers = corners(2, width), width ** np.arange(2)
        self._colours, self.count = decode(space.keys, 2)[1] % width @ powers, width**2
        around = first[:, None] + steps
        keys = encode(levels[:, None], around.clip(0))
        self.slots = space.slots(keys).clip(max=space.size - 1)
        self.exists = (space.keys[self.slots] == keys) & (around >= 0).all(axis=2)
        self._size = space.size

    def probe(self, colour: int) -> Array:
        return self._colours == colour

    def places(self, start: int, components: int) -> sparse.csr_array:
        """For blocks of components: each entry's place among products [column, colour, row, slot].

        Those begin at `start`.
        """
        count, shape = len(self.slots), (len(self.slots), components, self.count)
        kept, blocks = np.broadcast_to(self.exists[:, None], shape), np.arange(components)[:, None]
        products = self.count * blocks + self._colours[self.slots][:, None]
        places = (start + components * count * products + np.arange(count)[:, None, None])[kept]
        indices = (self.slots[:, None] + self._size * blocks)[kept]
        starts = np.append(0, np.cumsum(np.tile(components * self.exists.sum(axis=1), components)))
        entries = (places + count * blocks).ravel(), np.tile(indices, components), starts
        return sparse.csr_array(entries, (components * count, components * self._size))


class SlotMatrix:
    """This rank's part of a plane's [[A, B^T], [B, -C]], for the `components` that are solved."""

    def __init__(self, jacobian: Jacobian, components: Array) -> None:
        self._jacobian, self._components, count = jacobian, components, len(components)
        space, nodes = jacobian.space, jacobian.nodes
        (levels, indices), (node_levels, node_indices) = (decode(s.keys, 2) for s in (space, nodes))
        self._splines = _Stencil(space, levels, indices - 2, 5)
        self._hats = _Stencil(nodes, node_levels, node_indices - 1, 3)
        rows = space.size * components[:, None] + np.arange(space.size)
        gradient = gradient_matrix(jacobian)[rows.ravel()]
        shapes = (count, 25, count, space.size), (gradient.nnz,), (9, nodes.size)
        starts = np.cumsum([0, *map(np.prod, shapes)])
        self._products = np.empty(starts[-1])
        parts = zip(np.split(self._products, starts[1:-1]), shapes, strict=True)
        self._stiffness, entries, self._penalty = (part.reshape(shape) for part, shape in parts)
        self.squares = gradient * gradient
        """Those of the entries of B^T."""
        entries[:], gradient.data = gradient.data, np.arange(starts[1], starts[2])
        blocks = [
            [self._splines.places(0, count), gradient],
            [gradient.T.tocsr(), self._hats.places(starts[2], 1)],
        ]
        self.matrix = sparse.block_array(blocks, format="csr")
        self._places, self.matrix.data = self.matrix.data, np.empty(self.matrix.nnz)

    def update(self) -> None:
        """Follow the tangent. The matrix keeps its arrays."""
        jacobian, operator = self._jacobian, self._jacobian.momentum.operator
        operator.cut_matrix.fill(jacobian.momentum.cell_matrices())
        field, out = operator.zeros(), operator.zeros()
        for component, products in zip(self._components, self._stiffness, strict=True):
            for colour, product in enumerate(products):
                field[component], out[:] = self._splines.probe(colour), 0
                operator.add_local(field, out)
                product[:] = out[self._components]
            field[component] = 0
        for colour, product in enumerate(self._penalty):
            product[:] = jacobian.penalty.times(1.0 * self._hats.probe(colour)[None])
        np.take(self._products, self._places, out=self.matrix.data, mode="clip")
