"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.storage import Storage

PATIENCE = 4
STALL_ITERATIONS = 60


class Anderson:
    """Anderson mixing takes the combination of the last few iterates whose residual is least.

    Only differences are kept, so single precision is enough for them.
    """

    def __init__(self, lattice: Storage, size: int, depth: int) -> None:
        self._lattice, self._depth = lattice, depth
        self._steps, self._changes = np.zeros((2, depth, size), np.float32)
        self._last_iterate = np.zeros(size)
        self._last_residual, self._residual = np.zeros((2, size), np.float32)
        self._gram = np.zeros((depth, depth))
        self.restart()

    def restart(self) -> None:
        self._count, self.patience = -1, 1
        """How many plain iterations to take between calls. It changes when progress stalls."""
        self._best, self._calls_since_best = np.inf, 0

    def _watch(self, square: float) -> None:
        self._calls_since_best += 1
        if square < self._best / 2:
            self._best, self._calls_since_best = square, 0
        elif self._calls_since_best * self.patience > STALL_ITERATIONS:
            # Each way stalls where the other does not: on slow drifts, and on unstable modes.
            patience = PATIENCE if self.patience == 1 else 1
            self.restart()
            self.patience = patience

    def __call__(self, iterate: Array, residual: Array) -> None:
        """Improve the newest iterate in place. `residual` measures the step that led to it."""
        iterate = iterate.ravel()
        self._residual[:] = residual.ravel()
        slot, self._count = self._count % self._depth, self._count + 1
        used = min(self._count, self._depth)
        np.subtract(iterate, self._last_iterate, out=self._steps[slot], casting="same_kind")
        np.subtract(self._residual, self._last_residual, out=self._changes[slot])
        self._last_iterate[:], self._last_residual[:] = iterate, self._residual
        if not used:
            return
        changes = self._changes[:used]
        local = np.array([changes @ self._changes[slot], changes @ self._residual], dtype=float)
        overlaps, right = self._lattice.total(local)
        self._gram[slot, :used] = self._gram[:used, slot] = overlaps
        scale = np.sqrt(np.maximum(np.diag(self._gram)[:used], 1e-300))
        gram = self._gram[:used, :used] / np.outer(scale, scale) + 1e-5 * np.eye(used)
        weights = np.linalg.solve(gram, right / scale) / scale
        np.matmul(weights.astype(np.float32), self._steps[:used], out=self._residual)
        iterate -= self._residual
        self._watch(self._lattice.total(float(self._last_residual @ self._last_residual)))
