"""Integrating a body force, also where it is narrower than the cells."""

from collections.abc import Callable

import numpy as np

from cutfem_vp.arrays import AXES, Array, lattice
from cutfem_vp.cases.definition import Definition
from cutfem_vp.formula import VectorField, bounds, evaluate, is_constant, names_in
from cutfem_vp.geometry.quadrature import cut_rule, gauss

_STEEP, _SLIGHT = 0.25, 0.01
"""Parts of the force's whole range. A box is halved if its bounds span the first; or the second,
while its samples show under `_STEEP` of that span."""
_MOST_BOXES, _MOST_HALVINGS = 8000, 48


def resolving_boxes(
    case: Definition,
    lower: Array,
    widths: Array,
    place: Callable[[Array], Array] = lambda points: points,
    time: float = 0.0,
    of: VectorField | None = None,
) -> tuple[Array, Array, Array]:
    """Parts of boxes in which Gauss points see all of the force: their boxes, corners and widths.

    `place` takes the boxes' coordinates to the case's. A Python function has no bounds to go by.
    `of` gives other formulas to resolve in the force's place.
    """
    force, owners, dimension = of or case.fluid.body_force, np.arange(len(lower)), lower.shape[1]
    if not isinstance(force, tuple) or is_constant(force):
        return owners, lower, widths
    is_named = [any(axis in names_in(part) for part in force) for axis in AXES[: case.dimension]]
    steps = place(np.vstack([np.zeros(dimension), np.eye(dimension)]))
    varies = abs(steps[1:] - steps[0]) @ is_named > 0
    corners, width = _even_boxes(case)
    whole = np.array(bounds(force, corners, corners + width, time))
    extent = np.ptp(np.ma.masked_invalid(whole), axis=(0, 1)).max()
    offsets, done = lattice(*[gauss(2)[0]] * dimension), []
    for _ in range(_MOST_HALVINGS if varies.any() else 0):
        spans = np.ptp(bounds(force, place(lower), place(lower + widths), time), axis=0).max(axis=1)
        points = place((lower[:, None] + widths[:, None] * offsets).reshape(-1, dimension))
        values = evaluate(force, points, time).reshape(len(lower), len(offsets), len(force))
        is_unseen = (spans > _SLIGHT * extent) & (np.ptp(values, 1).max(axis=1) < _STEEP * spans)
        rough = is_unseen | (spans > _STEEP * extent)
        if not 0 < rough.sum() <= _MOST_BOXES:
            break
        done.append((owners[~rough], lower[~rough], widths[~rough]))
        owners, lower, widths = owners[rough], lower[rough], widths[rough]
        shifts = np.eye(dimension)[np.argmax(widths * varies, axis=1)] * widths / 2
        owners, lower = np.tile(owners, 2), np.vstack([lower, lower + shifts])
        widths = np.tile(widths - shifts, (2, 1))
    owners, lower, widths = map(np.concatenate, zip(*done, (owners, lower, widths), strict=True))
    order = np.argsort(owners, kind="stable")
    return owners[order], lower[order], widths[order]


def _even_boxes(case: Definition) -> tuple[Array, Array]:
    (lower, upper), count = case.wet_bounds, 32 if case.dimension == 2 else 12
    corners = lattice(*np.linspace(lower, upper, count, endpoint=False).T)
    return corners, np.tile((upper - lower) / count, (len(corners), 1))


def mean_force(case: Definition, time: float = 0.0) -> Array:
    """The body force's mean over the fluid."""
    force = case.fluid.body_force or ()
    if not callable(force) and not any(axis in names_in(part) for part in force for axis in AXES):
        return case.body_force(case.lower[None], time)[0]
    _, lower, widths = resolving_boxes(case, *_even_boxes(case), time=time)
    rule = cut_rule(case.distance, lower, widths, subdivisions=1)
    return rule.weights @ case.body_force(rule.points, time) / rule.weights.sum()
