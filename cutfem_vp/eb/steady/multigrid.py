"""One V-cycle over the nested spline spaces, with Chebyshev-Jacobi smoothing."""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.eb.steady.bottom import DirectSolver
from cutfem_vp.eb.steady.coarsening import Coarsening, coarser_space
from cutfem_vp.eb.steady.memory import aligned_zeros
from cutfem_vp.eb.steady.operators import Operator
from cutfem_vp.eb.steady.spaces import VelocitySpace
from cutfem_vp.eb.steady.threads import share_of, spread
from cutfem_vp.eb.steady.upwinding import update_upwinding, upwinded

_DEGREE = 3
_SMOOTHED_RANGE = 12
"""The smoother damps eigenvalues from the largest down to this fraction of it."""
_WIDEST_MERGED = 2.5
"""Cells up to this many times as wide as a level's finest are merged on the next."""
_LANCZOS_STEPS = 6


def unheld(space: VelocitySpace, faces: Sequence[Face]) -> Array:
    """Marks the coefficients that no face prescribes."""
    free = np.zeros(space.shape, bool)
    free[..., : space.extents[2]] = True
    for face in faces:
        if layer := space.face(face.axis, face.side):
            free[layer][np.array(face.held)] = False
    return free


class Smoother:
    def __init__(self, operator: Operator, free: Array) -> None:
        self.operator, self._free = operator, free
        space = operator.space
        self._inverse, self._step, self._product = (space.zeros(operator.dtype) for _ in range(3))
        self._noise = space.zeros(operator.dtype)
        self._noise[space.owned] = np.random.default_rng(0).normal(
            size=self._noise[space.owned].shape
        )
        space.add_overlaps(self._noise)

    def update(self) -> Array:
        """Follow the operator, and return its diagonal."""
        diagonal = self.operator.diagonal()
        usable = self._free & (diagonal > 1e-30)
        self._inverse[:] = usable / np.maximum(diagonal, 1e-30)
        self._top = 1.15 * self._largest_eigenvalue()
        return diagonal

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
        arrays = [a.reshape(-1) for a in (load, self._inverse, self._product, self._step, field)]
        real = field.dtype.type
        for degree in range(_DEGREE):
            if degree or not from_zero:
                self.operator.add_share(field, self._product)
                self.operator.space.add_overlaps(self._product)
            chebyshev_step(real(memory), real(gain), *arrays)
            previous, ratio = ratio, 1 / (2 * middle / radius - ratio)
            memory, gain = ratio * previous, 2 * ratio / radius


@spread
def chebyshev_step(
    piece: int,
    pieces: int,
    memory: float,
    gain: float,
    load: Array,
    inverse: Array,
    product: Array,
    step: Array,
    field: Array,
) -> None:
    """Advance the step and the field, and clear the product for the next."""
    start, stop = share_of(len(field), piece, pieces)
    for i in range(np.uintp(start), np.uintp(stop)):  # unsigned, or it would not be vectorized
        step[i] = memory * step[i] + gain * inverse[i] * (load[i] - product[i])
        field[i] += step[i]
        product[i] = 0


def _unknowns(space: VelocitySpace) -> int:
    return space.dimension * prod(count + 2 for count in space.decomposition.cells)


def _coarser_spaces(space: VelocitySpace, bottom_unknowns: int) -> list[VelocitySpace]:
    """Down to a grid that is small enough, or that the ranks cannot coarsen further."""
    widest = _WIDEST_MERGED * space.finest
    extent = max(np.ptp(line) for line in space.edges)
    spaces: list[VelocitySpace] = []
    while _unknowns(space) > bottom_unknowns and widest < 2 * extent:
        widest *= 2
        coarse = coarser_space(space, widest)
        if prod(coarse.decomposition.cells) < 0.7 * prod(space.decomposition.cells):
            spaces.append(space := coarse)
    return spaces


class Multigrid:
    def __init__(
        self, operator: Operator, free: Array, faces: Sequence[Face], bottom_unknowns: int
    ) -> None:
        self._smoothers: list[Smoother] = []
        self._coarsenings: list[Coarsening] = []
        self._finest = operator
        spaces = _coarser_spaces(operator.space, bottom_unknowns)
        for space in spaces:
            if self._finest.tangent.transport.size:
                operator = upwinded(operator)
            self._smoothers.append(Smoother(operator, free))
            self._coarsenings.append(Coarsening(operator, space, all_general=space is spaces[-1]))
            operator, free = self._coarsenings[-1].operator, unheld(space, faces)
        if not spaces:  # small enough to factorize: it only needs the bottom's form of tangent
            self._coarsenings.append(Coarsening(operator, operator.space, all_general=True))
        self._bottom = DirectSolver(self._coarsenings[-1].operator, free)

    def update(self) -> Array:
        """Follow the finest operator, and return its diagonal."""
        for coarsening in self._coarsenings:
            update_upwinding(coarsening.fine)
            coarsening.update()
        self._bottom.update()
        diagonals = [smoother.update() for smoother in self._smoothers]
        return diagonals[0] if diagonals else self._finest.diagonal()

    def cycle(self, load: Array, level: int = 0) -> Array:
        """An approximate solution of A field = load."""
        field = aligned_zeros(load.shape, load.dtype)
        if level == len(self._smoothers):
            self._bottom.solve(load, field)
            return field
        smoother, coarsening = self._smoothers[level], self._coarsenings[level]
        coarse = coarsening.operator.space
        smoother.smooth(load, field, from_zero=True)
        coarse_load = coarsening.restrict(smoother.residual(load, field), coarse.zeros(load.dtype))
        coarsening.prolong(self.cycle(coarse.add_overlaps(coarse_load), level + 1), field)
        smoother.smooth(load, field, from_zero=False)
        return field
