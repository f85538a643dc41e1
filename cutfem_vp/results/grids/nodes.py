"""The corners of a tree's leaves, each counted once."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.results.grids import lattices
from cutfem_vp.results.grids.tree import Tree


class Nodes:
    """The nodes of the grid whose leaves are each cut into `parts` along every axis.

    Those of the roots come first, as a whole lattice, and then all others. Both run with x
    fastest. Result files rely on that order. Indices are those of the finest level, cut likewise.
    """

    def __init__(self, tree: Tree, parts: int = 1) -> None:
        self.tree, self.parts, self._step = tree, parts, 1 << tree.depth
        self._shape = tree.shape * parts + 1
        self._coarse = int(self._shape.prod())
        # The indices of a deep tree overflow a single key, and their ranks along each axis do not.
        levels, indices = tree.address(tree.parents())
        lines = 2 * parts * indices.T[..., None] + np.arange(2 * parts + 1)
        lines <<= (tree.depth - levels - 1)[:, None]
        self._used = [np.unique(np.append(line, 0)) for line in lines]
        self._ranks = np.array([len(used) for used in self._used])
        keys = np.sort(self._fine_keys(lines)[~self._are_coarse(lines)])
        self._keys = keys[np.diff(keys, prepend=-1) > 0]

    def __len__(self) -> int:
        return self._coarse + len(self._keys)

    def _fine_keys(self, lines: Array) -> Array:
        return _blocks(list(map(np.searchsorted, self._used, lines)), self._ranks)

    def _are_coarse(self, lines: Array) -> Array:
        return _blocks(list(lines % self._step), np.ones(len(lines), dtype=int)) == 0

    def indices(self, numbers: Array) -> Array:
        fine = numbers >= self._coarse
        indices = lattices.unravel(np.where(fine, 0, numbers), self._shape) * self._step
        ranks = lattices.unravel(self._keys[numbers[fine] - self._coarse], self._ranks)
        indices[fine] = np.stack(list(map(np.take, self._used, ranks.T)), axis=-1)
        return indices

    def position(self, indices: Array) -> Array:
        return self.tree.position(indices / (self.parts * self._step))

    def cells(self, leaves: Array) -> tuple[Array, Array]:
        """The lowest corners and the sizes of the leaves' parts."""
        levels, indices = self.tree.address(leaves)
        steps = lattices.offsets(self.parts, self.tree.dimension)
        sizes = np.repeat(self._step >> levels, len(steps))
        lowest = (self.parts * indices[:, None] + steps).reshape(-1, self.tree.dimension)
        return lowest * sizes[:, None], sizes

    def cells_at(self, points: Array) -> tuple[Array, Array]:
        """The same for the part that holds each point."""
        finest = self.tree.index(points, self.parts)
        levels, _ = self.tree.address(self.tree.find(finest // self.parts, self.tree.depth))
        sizes = self._step >> levels
        return finest - finest % sizes[:, None], sizes

    def corners(self, lowest: Array, sizes: Array) -> Array:
        """The numbers [cell, corner] of the nodes of cells."""
        lines = lowest.T[..., None] + sizes[:, None] * np.arange(2)
        numbers = _blocks(list(lines // self._step), self._shape)
        if self.tree.depth:
            fine = ~self._are_coarse(lines)
            numbers[fine] = self._coarse + np.searchsorted(self._keys, self._fine_keys(lines)[fine])
        return numbers


def _blocks(lines: list[Array], shape: Array) -> Array:
    """The numbers [block, node], x fastest, of little lattices with indices [axis][block, i]."""
    numbers = lines[-1]
    for line, count in zip(lines[-2::-1], shape[-2::-1], strict=True):
        size = numbers.shape[1] * line.shape[1]
        numbers = (count * numbers[:, :, None] + line[:, None]).reshape(len(line), size)
    return numbers
