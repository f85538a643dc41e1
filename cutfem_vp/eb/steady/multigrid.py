"""One V-cycle over the nested spline spaces, with Chebyshev-Jacobi smoothing."""

import os
from collections.abc import Sequence
from math import prod

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.eb.steady.bottom import DirectSolver
from cutfem_vp.eb.steady.coarsening import Coarsening, coarser_space
from cutfem_vp.eb.steady.operators import Operator
from cutfem_vp.eb.steady.spaces import VelocitySpace
from cutfem_vp.eb.steady.vectors import aligned_zeros, chebyshev_step

_DEGREE = int(os.environ.get("DEG", 4))
_SMOOTHED_RANGE = float(os.environ.get("RANGE", 15))
"""The smoother damps eigenvalues from the largest down to this fraction of it."""
_LANCZOS_STEPS = 8
_BOTTOM_UNKNOWNS = int(os.environ.get("BOT", 500))


def unheld(space: VelocitySpace, faces: Sequence[Face]) -> Array:
    """Marks the coefficients that no face prescribes."""
    free = np.zeros(space.shape, bool)
    free[..., : space.extents[2]] = True
    for face in faces:
        if layer := space.face(face.axis, face.side):
            free[layer][np.array(face.held)] = False
    return free


class Smoother:
    def __init__(self, operator: Operator, free: Array, degree: int) -> None:
        self.operator, self._free, self._degree = operator, free, degree
        space = operator.space
        self._inverse, self._step, self._product = (space.zeros(operator.dtype) for _ in range(3))
        self._noise = space.zeros(operator.dtype)
        self._noise[space.owned] = np.random.default_rng(0).normal(
            size=self._noise[space.owned].shape
        )
        space.add_overlaps(self._noise)

    def update(self) -> None:
        self.diagonal = self.operator.diagonal()
        usable = self._free & (self.diagonal > 1e-30)
        self._inverse[:] = usable / np.maximum(self.diagonal, 1e-30)
        self._top = 1.1 * self._largest_eigenvalue()

    def _largest_eigenvalue(self) -> float:
        """Of the operator scaled by its diagonal, by Lanczos' method."""
        dot, scale = self.operator.space.dot, np.sqrt(self._inverse)
        vector, previous = self._noise * (scale > 0), np.zeros_like(scale)
        diagonal, beside = [], []
        for _ in range(_LANCZOS_STEPS):
            if not (length := dot(vector, vector) ** 0.5) > 1e-6:
                break
            vector /= length
            image = self.operator(scale * vector)
            image *= scale
            diagonal.append(dot(image, vector))
            beside.append(length)
            image -= diagonal[-1] * vector + length * previous
            vector, previous = image, vector
        return float(eigvalsh_tridiagonal(diagonal, beside[1:])[-1]) if diagonal else 1.0

    def residual(self, load: Array, field: Array) -> Array:
        """This rank's share of it."""
        product = self.operator.space.keep_owned(-load)
        self.operator.add_share(field, product)
        return np.negative(product, out=product)

    def smooth(self, load: Array, field: Array, from_zero: bool) -> None:
        bottom = self._top / _SMOOTHED_RANGE
        middle, radius = (self._top + bottom) / 2, (self._top - bottom) / 2
        ratio, memory, gain = radius / middle, 0.0, 1 / middle
        for degree in range(self._degree):
            if degree or not from_zero:
                self.operator.add_share(field, self._product)
                self.operator.space.add_overlaps(self._product)
            chebyshev_step(memory, gain, load, self._inverse, self._product, self._step, field)
            previous, ratio = ratio, 1 / (2 * middle / radius - ratio)
            memory, gain = ratio * previous, 2 * ratio / radius


def _coarser_spaces(space: VelocitySpace) -> list[VelocitySpace]:
    """At least one, down to a grid that is small or that the ranks cannot coarsen further."""
    widest = float(os.environ.get("WIDE", 1.6)) * min(np.diff(line).min() for line in space.edges)
    extent = max(np.ptp(line) for line in space.edges)
    spaces: list[VelocitySpace] = []
    while widest < 2 * extent:
        widest *= 2
        coarse = coarser_space(space, widest)
        if prod(coarse.decomposition.cells) < 0.7 * prod(space.decomposition.cells):
            spaces.append(space := coarse)
            if space.dimension * prod(n + 2 for n in space.decomposition.cells) <= _BOTTOM_UNKNOWNS:
                break
    return spaces or [coarser_space(space, widest)]


class Multigrid:
    def __init__(self, operator: Operator, free: Array, faces: Sequence[Face]) -> None:
        self.smoothers: list[Smoother] = []
        self._coarsenings: list[Coarsening] = []
        spaces = _coarser_spaces(operator.space)
        for space in spaces:
            self.smoothers.append(
                Smoother(
                    operator,
                    free,
                    int(os.environ.get("CDEG", _DEGREE)) if self.smoothers else _DEGREE,
                )
            )
            self._coarsenings.append(Coarsening(operator, space, all_general=space is spaces[-1]))
            operator, free = self._coarsenings[-1].operator, unheld(space, faces)
        self._bottom = DirectSolver(operator, free)

    def update(self) -> None:
        """Follow the finest operator."""
        for smoother, coarsening in zip(self.smoothers, self._coarsenings, strict=True):
            smoother.update()
            coarsening.update()
        self._bottom.update()

    def cycle(self, load: Array, level: int = 0) -> Array:
        """An approximate solution of A field = load."""
        field = aligned_zeros(load.shape, load.dtype)
        if level == len(self.smoothers):
            self._bottom.solve(load, field)
            return field
        smoother, coarsening = self.smoothers[level], self._coarsenings[level]
        coarse = coarsening.operator.space
        smoother.smooth(load, field, from_zero=True)
        coarse_load = coarsening.restrict(smoother.residual(load, field), coarse.zeros(load.dtype))
        coarsening.prolong(self.cycle(coarse.add_overlaps(coarse_load), level + 1), field)
        smoother.smooth(load, field, from_zero=False)
        return field
