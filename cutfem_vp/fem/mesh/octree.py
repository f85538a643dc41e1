"""A grading, sampled on boxes that are about as large as the cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import lattice
from cutfem_vp.fem.mesh.grading import Grading
from cutfem_vp.fem.mesh.sizes import CELLS_PER_CUBE, Sizes


@dataclass(frozen=True, eq=False)
class Octree(Sizes):
    is_complete: bool

    @classmethod
    def resolve(cls, grading: Grading, factor: float, most_boxes: float = np.inf) -> Octree:
        """The octree for `factor` times the grading's sizes.

        Where a level has more than `most_boxes`, a random sample stands for them. That still
        counts the cells of a mesh that is far too large to make.
        """
        frame, dimension = grading.frame, grading.frame.dimension
        unit = lattice(*[np.arange(2.0)] * dimension)
        probes = np.vstack([unit, np.full(dimension, 0.5)])
        counts = np.minimum(np.ceil(frame.widths / frame.widths.min() - 1e-6), 256).astype(int)
        width = (frame.widths + 2e-3) / counts
        lows = frame.corners[0] - 1e-3 + lattice(*map(np.arange, counts)) * width
        corners, sizes, cubes, weight = [], [], 0.0, 1.0
        while len(lows):
            if len(lows) > most_boxes:
                weight *= len(lows) / most_boxes
                lows = np.random.default_rng(0).choice(lows, int(most_boxes), replace=False)
            points = lows[:, None] + width * probes
            values = np.round(grading.sizes(points.reshape(-1, dimension)), 8).reshape(
                len(lows), -1
            )
            # The sizes vary no faster on a finer mesh, so it needs no smaller boxes.
            done = width.max() <= (dimension - 1) * max(factor, 1) * values.min(axis=1)
            corners.append(points[done, :-1])
            sizes.append(factor * values[done, :-1])
            wet = frame.distance(points[done, -1]) > 0
            cubes += weight * width.prod() * np.sum(sizes[-1][wet].mean(axis=1) ** -dimension)
            width = width / 2
            lows = (lows[~done, None] + width * unit).reshape(-1, dimension)
        count = CELLS_PER_CUBE[dimension] * cubes
        return cls(np.concatenate(corners), np.concatenate(sizes), count, weight == 1)
