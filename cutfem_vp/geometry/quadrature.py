"""Quadrature with positive weights over the fluid part of boxes, from a signed distance alone.

Gauss lines run along the axis nearest the wall's normal and end on the wall. Their length has a
kink wherever the wall leaves through the box's top or bottom, so the other axes are broken there.
The idea is Saye's (SIAM J. Sci. Comput. 37, 2015). Boxes at edges and corners are subdivided.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from cutfem_vp.arrays import Array, lattice, norm

type Distance = Callable[[Array], Array]
type LineRule = tuple[Array, Array]
"""Points from 0 to 1, and their weights."""

SIMPSON = np.array([0, 0.5, 1]), np.array([1, 4, 1]) / 6
_PROBES = np.linspace(0, 1, 4)
_ROOT_STEPS = 6
_ON_THE_WALL = 1e-12
"""Of the distance's change over a probed interval. On a facet, one step gets this near."""
_SHORTEST = 1e-9
_POINTS_IN_HALVES = {1: 3, 2: 3, 3: 2}
_MOST_BEND = 0.09
"""How far, in box widths, the distance may depart from a plane before a box is subdivided."""


@dataclass(frozen=True, eq=False)
class Rule:
    """Points (one a row), their weights, and the box that each belongs to, in rising order."""

    points: Array
    weights: Array
    boxes: Array


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def plain_rule(lower: Array, widths: Array, line: LineRule) -> Rule:
    """The tensor product of a rule on a line, in each box."""
    dimension = lower.shape[1]
    points, weights = (lattice(*[each] * dimension) for each in line)
    return Rule(
        (lower[:, None] + widths[:, None] * points).reshape(-1, dimension),
        np.outer(widths.prod(axis=1), weights.prod(axis=1)).ravel(),
        np.repeat(np.arange(len(lower)), len(points)),
    )


def cut_rule(
    distance: Distance, lower: Array, widths: Array, subdivisions: int, count: int = 3
) -> Rule:
    """A rule for the part of each box where `distance` is positive, with `count` points a line."""
    dimension = lower.shape[1]
    clearance, radius = distance(lower + widths / 2), norm(widths) / 2
    clear, near = np.flatnonzero(clearance >= radius), np.flatnonzero(abs(clearance) < radius)
    whole = plain_rule(lower[clear], widths[clear], gauss(count))
    if not len(near):
        return Rule(whole.points, whole.weights, clear[whole.boxes])
    parts = [(clear, whole)]

    slopes, rough = fit_planes(distance, lower[near], widths[near])
    rough &= subdivisions > 0
    smooth = near[~rough]
    order = np.argsort(abs(slopes[~rough]), axis=1, kind="stable")
    parts.append((smooth, _line_rule(distance, lower[smooth], widths[smooth], order, count)))
    if rough.any():
        parents, starts, halves = halved(lower, widths, near[rough])
        finer = cut_rule(distance, starts, halves, subdivisions - 1, _POINTS_IN_HALVES[dimension])
        parts.append((parents, finer))
    return joined(parts)


def fit_planes(distance: Distance, lower: Array, widths: Array) -> tuple[Array, Array]:
    """The rise of the distance across each box along each axis, and whether a plane fits it ill."""
    offsets = lattice(*[np.array([-0.5, 0, 0.5])] * lower.shape[1])
    probes = lower[:, None] + widths[:, None] * (offsets + 0.5)
    values = distance(probes.reshape(-1, lower.shape[1])).reshape(probes.shape[:2])
    slopes = values @ offsets / (offsets**2).sum(axis=0)
    bend = abs(values - values.mean(axis=1, keepdims=True) - slopes @ offsets.T).max(axis=1)
    return slopes, bend > _MOST_BEND * widths.max(axis=1)


def joined(parts: list[tuple[Array, Rule]]) -> Rule:
    """One rule from several, each given with the new numbers of its boxes."""
    boxes = np.concatenate([owners[rule.boxes] for owners, rule in parts])
    ranking = np.argsort(boxes, kind="stable")
    return Rule(
        np.concatenate([rule.points for _, rule in parts])[ranking],
        np.concatenate([rule.weights for _, rule in parts])[ranking],
        boxes[ranking],
    )


def wall_rule(
    distance: Distance, normals: Distance, lower: Array, widths: Array, subdivisions: int
) -> Rule:
    """A rule for the surface in each box on which `distance` is zero, given its unit normals.

    At an edge no one axis meets every facet. There each axis takes the part n_axis^2 of the area.
    """
    dimension = lower.shape[1]
    near = np.flatnonzero(abs(distance(lower + widths / 2)) < norm(widths) / 2)
    parts = [(near, Rule(lower[:0], np.zeros(0), near[:0]))]
    if not len(near):
        return parts[0][1]
    slopes, rough = fit_planes(distance, lower[near], widths[near])

    def add_lines(boxes: Array, order: Array, is_shared: bool) -> None:
        rule = _line_rule(distance, lower[boxes], widths[boxes], order, 3, ends=True)
        if len(rule.boxes):
            cosines = abs(normals(rule.points))[np.arange(len(rule.boxes)), order[rule.boxes, -1]]
            areas = rule.weights * (cosines if is_shared else 1 / cosines.clip(0.1))
            parts.append((boxes, Rule(rule.points, areas, rule.boxes)))

    smooth = near[~rough]
    add_lines(smooth, np.argsort(abs(slopes[~rough]) / widths[smooth], axis=1), False)
    if rough.any() and subdivisions:
        parents, starts, halves = halved(lower, widths, near[rough])
        parts.append((parents, wall_rule(distance, normals, starts, halves, subdivisions - 1)))
    for axis in range(dimension if rough.any() and not subdivisions else 0):
        add_lines(near[rough], np.tile(np.roll(range(dimension), axis), (rough.sum(), 1)), True)
    return joined(parts)


def flat_rule(normal: Array, offset: float, inset: Distance, lower: Array, widths: Array) -> Rule:
    """A rule for the part of the plane normal . x = offset in each box where `inset` is positive.

    The plane's polygon in a box is split into trapezia. Those are laid side by side as unit
    squares, which `cut_rule` then cuts.
    """
    count, order = len(normal), np.argsort(abs(normal))
    rises = widths[:, order] * normal[order]
    # In a box's own coordinates, the last is `start - slopes . others` and lies between 0 and 1.
    start, slopes = (offset - lower @ normal) / rises[:, -1], rises[:, :-1] / rises[:, -1:]
    slopes = np.where(slopes == 0, 1e-30, slopes)
    inner, outer = slopes[:, -1], slopes[:, 0] if count == 3 else np.full(len(start), 1e-30)
    events = [(start - top - end * inner) / outer for top, end in np.ndindex(2, 2)]
    breaks = np.sort(np.column_stack([0 * start, 0 * start + 1, *events]).clip(0, 1))
    boxes, piece = np.nonzero(np.diff(breaks) > _SHORTEST)
    first, length = breaks[boxes, piece], np.diff(breaks)[boxes, piece]

    def mapped(squares: Array) -> tuple[Array, Array]:
        """The points that those of the squares stand for, and the area per area."""
        number = np.floor(squares[:, 0] / 2 + 0.25).astype(int)
        box, along = boxes[number], first[number] + length[number] * squares[:, -1]
        level = start[box] - outer[box] * along
        low, high = np.sort([(level - top) / inner[box] for top in (0, 1)], axis=0).clip(0, 1)
        across = low + (high - low) * (squares[:, 0] - 2 * number)
        own = np.column_stack([along, across, level - inner[box] * across])[:, -count:]
        areas = length[number] * (high - low) * widths[box].prod(axis=1) / abs(rises[box, -1])
        return lower[box] + widths[box] * own[:, np.argsort(order)], areas

    def level(squares: Array) -> Array:
        sizes = norm(widths)[boxes[np.floor(squares[:, 0] / 2 + 0.25).astype(int)]]
        return inset(mapped(squares)[0]) / (2 * sizes)

    corners = np.outer(2 * np.arange(len(boxes)), np.eye(count - 1)[0])
    kept = np.flatnonzero(mapped(corners + 0.5)[1] > 0)
    rule = cut_rule(level, corners[kept], np.ones((len(kept), count - 1)), subdivisions=2)
    points, areas = mapped(rule.points)
    return Rule(points, rule.weights * areas, boxes[kept[rule.boxes]])


def halved(lower: Array, widths: Array, boxes: Array) -> tuple[Array, Array, Array]:
    """The halves of some boxes: each one's box, its lower corner and its widths."""
    corners = lattice(*[np.array([0, 0.5])] * lower.shape[1])
    parents = np.repeat(boxes, len(corners))
    starts = lower[parents] + widths[parents] * np.tile(corners, (len(boxes), 1))
    return parents, starts, widths[parents] / 2


def _line_rule(
    distance: Distance, lower: Array, widths: Array, order: Array, count: int, ends: bool = False
) -> Rule:
    """Nested Gauss rules along the axes `order[box]`, the last being nearest the normal.

    With `ends`, it is the points where the last lines meet the wall, with their projected areas.
    """
    dimension = lower.shape[1]
    spans = np.eye(dimension)[order] * widths[:, None]  # the box's edge for each stage
    points, weights, boxes = lower, widths.prod(axis=1), np.arange(len(lower))
    nodes, node_weights = gauss(count)
    for stage in range(dimension):
        along, later = spans[boxes, stage], spans[boxes, stage + 1 :]
        corners = np.array(list(np.ndindex(*[2] * (dimension - stage - 1))), dtype=float)
        starts = (points[:, None] + corners @ later).reshape(-1, dimension)
        crossings = _crossings(distance, starts, np.repeat(along, len(corners), axis=0))
        if ends and stage == dimension - 1:
            line, piece = np.nonzero(crossings < 1)
            points = points[line] + crossings[line, piece, None] * along[line]
            return Rule(points, weights[line] / norm(along[line]), boxes[line])
        inner = np.sort(crossings.reshape(len(points), len(corners) * crossings.shape[1]))
        breaks = np.column_stack([np.zeros(len(inner)), inner, np.ones(len(inner))])
        line, piece = np.nonzero(np.diff(breaks) > _SHORTEST)
        start, length = breaks[line, piece], np.diff(breaks)[line, piece]
        if stage == dimension - 1:
            wet = distance(points[line] + (start + length / 2)[:, None] * along[line]) > 0
            line, start, length = line[wet], start[wet], length[wet]
        places = start[:, None] + length[:, None] * nodes
        points = (points[line, None] + places[..., None] * along[line, None]).reshape(-1, dimension)
        weights = np.outer(weights[line] * length, node_weights).ravel()
        boxes = np.repeat(boxes[line], len(nodes))
    return Rule(points, weights, boxes)


def _crossings(distance: Distance, starts: Array, along: Array) -> Array:
    """Where in [0, 1] each line crosses the wall: a column for each probed interval, 1 if not."""
    values = np.stack([distance(starts + probe * along) for probe in _PROBES], axis=1)
    line, interval = np.nonzero((values[:, :-1] > 0) != (values[:, 1:] > 0))
    old, new = _PROBES[interval], _PROBES[interval + 1]
    old_value, new_value = values[line, interval], values[line, interval + 1]
    crossings = np.ones((len(values), len(_PROBES) - 1))
    near = _ON_THE_WALL * abs(new_value - old_value)
    for _ in range(_ROOT_STEPS):  # the Pegasus variant of regula falsi
        guess = new - new_value * (new - old) / _nonzero(new_value - old_value)
        value = distance(starts[line] + guess[:, None] * along[line])
        crossed = (value > 0) != (new_value > 0)
        damped = old_value * new_value / _nonzero(new_value + value)
        old, old_value = np.where(crossed, new, old), np.where(crossed, new_value, damped)
        crossings[line, interval], left = guess, np.flatnonzero(abs(value) > near)
        if not len(left):
            break
        line, interval, near, old, old_value, new, new_value = (
            each[left] for each in (line, interval, near, old, old_value, guess, value)
        )
    return crossings


def _nonzero(values: Array) -> Array:
    return np.where(values == 0, 1.0, values)
