"""Preconditioned conjugate gradients (Hestenes and Stiefel) and BiCGSTAB (van der Vorst).

They are written out, not taken from PETSc, so that their vector arithmetic is threaded with the
rest of the step. Each is given the residual `r` of a guess `x`, zero on ghosts, and improves both
until the norm of `r` is under `target`.
"""

from collections.abc import Callable
from math import isfinite, sqrt

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.storage import Storage
from cutfem_vp.eb.projection.linear.preconditioner import Multigrid
from cutfem_vp.eb.vectors import add, assign, combine, dot

MAX_CYCLES = 500

type Operator = Callable[[Array, Array], None]
"""Sets its first argument to the product with its second, whose ghosts it may fill."""


class Breakdown(ArithmeticError):
    """A step cannot be completed. Every rank raises it together."""


def norm(lattice: Storage, values: Array) -> float:
    return sqrt(lattice.total(dot(values, values)))


def _unfinished(size: float, target: float, cycles: int) -> bool:
    if not isfinite(size):
        raise Breakdown("the flow is no longer finite")
    if size > target and cycles >= MAX_CYCLES:
        raise Breakdown(f"a linear solve stalled {size / target:.2g} times above its tolerance")
    return size > target


def conjugate_gradients(
    lattice: Storage,
    apply: Operator,
    cycle: Multigrid,
    x: Array,
    r: Array,
    target: float,
    work: Array,
) -> None:
    z, direction, image = work[:3]
    size, cycles, previous = norm(lattice, r), 0, 0.0
    while _unfinished(size, target, cycles):
        cycle(z, r, size)
        alignment = lattice.total(dot(r, z))
        combine(direction, 1.0, z, alignment / previous if cycles else 0.0, direction)
        apply(image, direction)
        length = _ratio(alignment, lattice.total(dot(direction, image)))
        add(x, direction, length)
        size = sqrt(lattice.total(add(r, image, -length)))
        cycles, previous = cycles + 1, alignment


def bicgstab(
    lattice: Storage,
    apply: Operator,
    cycle: Multigrid,
    x: Array,
    r: Array,
    target: float,
    work: Array,
) -> None:
    z, direction, image, shadow, smoothed = work
    size, cycles = norm(lattice, r), 0
    alignment = size**2
    if size > target:
        assign(shadow, r)
        assign(direction, r)
    while _unfinished(size, target, cycles):
        cycle(z, direction, size)
        apply(image, z)
        length = _ratio(alignment, lattice.total(dot(shadow, image)))
        add(x, z, length)
        size, cycles = sqrt(lattice.total(add(r, image, -length))), cycles + 1
        if not _unfinished(size, target, cycles):
            break
        cycle(z, r, size)
        apply(smoothed, z)
        damping = _ratio(lattice.total(dot(smoothed, r)), lattice.total(dot(smoothed, smoothed)))
        add(x, z, damping)
        size, cycles = sqrt(lattice.total(add(r, smoothed, -damping))), cycles + 1
        if size > target:
            previous, alignment = alignment, lattice.total(dot(shadow, r))
            add(direction, image, -damping)
            combine(direction, 1.0, r, _ratio(alignment * length, previous * damping), direction)


def _ratio(above: float, below: float) -> float:
    if below == 0:
        raise Breakdown("a linear solve broke down")
    return above / below
