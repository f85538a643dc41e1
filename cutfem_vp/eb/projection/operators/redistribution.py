"""Flux redistribution (Chern and Colella), which frees the time step from the size of cut cells."""

from itertools import product

import numpy as np
from scipy.sparse import diags_array

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.grid.stencils import stencil_matrix

LEAST_NEIGHBOURHOOD = 0.25
"""A floor on the fluid around a cell, in cells. Only a film far thinner than a cell has less."""


class Redistribution:
    """Turns net fluxes F = alpha D^C into the final divergence D, never dividing by alpha.

    D^NC = sum of F over the neighbours / sum of their alpha
    D^H  = F + (1 - alpha) D^NC
    dD   = (1 - alpha) (F - alpha D^NC), which the neighbours share
    """

    def __init__(self, grid: CutGrid) -> None:
        cells, size = grid.cells, grid.cells.size
        volume = grid.volume * grid.inside(through_mirrors=True)
        cut = grid.cut[cells.near(grid.cut, 1) & (volume[grid.cut] > 0)]
        steps = [step for step in product((-1, 0, 1), repeat=grid.dimension) if any(step)]
        around = cut[:, None] + np.array(steps) @ grid.strides

        alpha, total = volume[cut], np.maximum(volume[around].sum(axis=1), LEAST_NEIGHBOURHOOD)
        mean = stencil_matrix(around, (volume[around] > 0) / total[:, None], size)
        own = stencil_matrix(cut[:, None], np.ones((len(cut), 1)), size)
        self._hybrid = diags_array(1 - alpha) @ mean
        self._excess = diags_array(1 - alpha) @ (own - diags_array(alpha) @ mean)
        self._cut = cut
        self._receivers = np.unique(mean.indices)
        self._weights = mean[:, self._receivers].T.tocsr()

    def __call__(self, fluxes: Array) -> None:
        """Redistribute the fluxes in place. Two layers of ghosts must be filled."""
        hybrid, excess = self._hybrid @ fluxes, self._excess @ fluxes
        fluxes[self._cut] += hybrid
        fluxes[self._receivers] += self._weights @ excess
