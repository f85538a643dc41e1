"""Finding the peaks and the means of formulas by their bounds, however narrow their features are.

A place is a row of x, y, z and t. A Python function has no bounds, so it can only be sampled.
"""

import ast
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, Array, in_space, lattice, norm
from cutfem_vp.formula import MAX_LENGTH, _parse, compute, names_in
from cutfem_vp.geometry.flats import Distance
from cutfem_vp.intervals import Interval

type Quantity = Callable[..., Any]
"""A function of x, y, z and t, which may be arrays or intervals."""

NAMES = (*AXES, "t")
_INSIDE = np.array([0.382, 0.414, 0.577, 0.618])
"""Where in a box it is sampled: off the round numbers at which formulas jump or divide by zero."""
_PARTS = {1: 16, 2: 4, 3: 3, 4: 2}
"""By the number of axes along which a box is divided, its parts along each."""
_FOLLOWED, _MOST_HALVED = 64, 8000
"""The most boxes that are divided at one level, in a search and in a mean."""
_FINEST = 1e-8
"""The narrowest feature, as a part of the box or of the run."""
_OF_PEAK, _OF_TERM = 1e-6, 1e-2
"""How close a search must come, over the range: to a formula's own extreme, and to a term's."""


def places_of(points: Array, time: float = 0.0) -> Array:
    return np.column_stack([in_space(points), np.full(len(points), time)])


def quantity_of(formula: float | str) -> Quantity:
    return lambda *place: compute(str(formula), dict(zip(NAMES, place, strict=True)))


def formulas_in(field: Any) -> list[str]:
    parts = field if isinstance(field, tuple) else (field,)
    return [part for part in parts if isinstance(part, str)]


def named_axes(*formulas: str) -> Array:
    """Which of x, y, z and t any of the formulas holds."""
    return np.isin(NAMES, [name for formula in formulas for name in names_in(formula)])


def landmarks(field: Any, lower: Array, upper: Array, distance: Distance | None = None) -> Array:
    """The places in a box at which a field's formulas and their terms are greatest and least.

    The terms count since a small bump on a slope is no extreme of the whole. The places lie where
    the `distance` of their x, y and z is positive.
    """
    formulas, found = formulas_in(field), [np.zeros((0, 4))]
    searches = {term: _OF_TERM for formula in formulas for term in _terms(_parse(formula))}
    for formula, slack in (searches | dict.fromkeys(formulas, _OF_PEAK)).items():
        if len(formula) <= MAX_LENGTH and (varies := named_axes(formula)).any():
            varies[:3] |= distance is not None  # the fluid may be anywhere along the other axes
            found.append(extremes(quantity_of(formula), lower, upper, varies, distance, slack))
    places = np.vstack(found)
    for formula in formulas:
        places = places[np.isfinite(_values(quantity_of(formula), places))]
    return places


def _terms(node: ast.expr) -> Iterator[str]:
    """The inner parts of a formula that may hold a narrow feature of their own."""
    if _is_sum(node):
        addends = list(_addends(node))
        inner, sharp = [each for each, _ in addends], [a for a in addends if _is_sharp(a[0])]
        yield from (_text(each) for each, _ in sharp)
        for (first, sign), (second, other) in pairwise(sharp):  # two steps can make a hat
            yield _text(ast.BinOp(first, ast.Add() if sign == other else ast.Sub(), second))
    else:
        children = getattr(node, "args", None) or ast.iter_child_nodes(node)
        inner = [child for child in children if isinstance(child, ast.expr)]
        yield from (_text(each) for each in inner if _is_sharp(each))
    for each in inner:
        yield from _terms(each)


def _text(node: ast.expr) -> str:
    """Without spaces, since a term may be no longer than a formula."""
    return ast.unparse(node).replace(" ", "").replace("**", "^")


def _is_sum(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def _addends(node: Any, sign: int = 1) -> Iterator[tuple[ast.expr, int]]:
    if _is_sum(node):
        yield from _addends(node.left, sign)
        yield from _addends(node.right, -sign if isinstance(node.op, ast.Sub) else sign)
    else:
        yield node, sign


def _is_sharp(node: ast.expr) -> bool:
    """Whether it is more than a polynomial of low degree, which hides nothing between samples."""
    for each in ast.walk(node):
        match each:
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult()):
                continue
            case ast.BinOp(op=ast.Div(), right=ast.Constant()):
                continue
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(1 | 2 | 3 | 4)):
                continue
            case ast.BinOp() | ast.Call() | ast.Compare():
                return True
    return False


def _values(quantity: Quantity, places: Array) -> Array:
    return np.broadcast_to(quantity(*places.T), len(places))


def _bounds(quantity: Quantity, corners: Array, widths: Array) -> Array:
    """[end, box]: values that the quantity stays between."""
    ends = Interval.of(quantity(*map(Interval, corners.T, (corners + widths).T))).ends
    return np.array([np.broadcast_to(end, len(corners)) for end in ends])


def _divided(corners: Array, widths: Array, counts: Array) -> tuple[Array, Array]:
    """The corners of the boxes' parts, box by box, and their common widths."""
    offsets = lattice(*(np.arange(count) / count for count in counts)) * widths
    return (corners[:, None] + offsets).reshape(-1, 4), widths / counts


@np.errstate(all="ignore")
def extremes(
    quantity: Quantity,
    lower: Array,
    upper: Array,
    varies: Array,
    distance: Distance | None = None,
    slack: float = _OF_PEAK,
    finest: float = _FINEST,
) -> Array:
    """The places of a quantity's least and greatest values, by branch and bound. A pole is none."""
    varies = varies & (upper > lower)
    parts = _PARTS.get(int(varies.sum()), 1)
    counts, signs = np.where(varies, parts, 1), np.array([[-1.0], [1.0]])
    corners, widths = _divided(lower[None], upper - lower, counts)
    best, places, hopes = np.full(2, -np.inf), np.zeros((2, 4)), np.zeros((2, 0))
    for _ in range(int(-np.log(finest) / np.log(max(parts, 2)))):
        corners, widths = _divided(corners, widths, counts)
        inside = corners + _INSIDE * widths
        depth = distance(inside[:, :3]) if distance else np.ones(len(inside))
        values = signs * _values(quantity, inside)
        values = np.where(np.isfinite(values) & (depth > 0), values, -np.inf)
        is_better = values.max(axis=1) > best
        places[is_better] = inside[values.argmax(axis=1)][is_better]
        best = np.maximum(best, values.max(axis=1))
        hopes = signs * _bounds(quantity, corners, widths)
        hopes[:, depth < -norm(widths[:3])] = -np.inf
        enough = best + slack * max(best.sum(), 0.0)
        ranks = np.lexsort((np.broadcast_to(-depth, hopes.shape), -values, -hopes))[:, :_FOLLOWED]
        followed = ranks[np.take_along_axis(hopes, ranks, 1) > enough[:, None]]
        if not len(corners := corners[np.unique(followed)]):
            break
    return places[np.isfinite(best) & ~np.isposinf(hopes).any(axis=1)]


@np.errstate(all="ignore")
def box_means(quantity: Quantity, corners: Array, widths: Array, varies: Array) -> Array:
    """A quantity's mean over each of many equal boxes.

    Boxes are halved while their bounds leave more in doubt than a quarter of a mean box's content.
    """
    counts, count = np.where(varies & (widths > 0), 2, 1), len(corners)
    owners, share, means = np.arange(count), 1.0, np.zeros(count)
    for halvings_left in reversed(range(int(-np.log2(_FINEST)))):
        values = share * np.nan_to_num(_values(quantity, corners + widths / 2), posinf=0, neginf=0)
        means += np.bincount(owners, values, count)
        doubts = share * np.nan_to_num(np.ptp(_bounds(quantity, corners, widths), axis=0))
        rough = np.flatnonzero(doubts > np.abs(means).sum() / max(4 * count, 1))
        rough = rough[np.argsort(-doubts[rough], kind="stable")[:_MOST_HALVED]]
        if not (len(rough) and halvings_left and counts.prod() > 1):
            break
        means -= np.bincount(owners[rough], values[rough], count)
        corners, widths = _divided(corners[rough], widths, counts)
        owners, share = np.repeat(owners[rough], counts.prod()), share / counts.prod()
    return means
