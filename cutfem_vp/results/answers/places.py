"""Where an output is taken: quadrature over the fluid, a region or a wall, for any solver's flow.

The boxes are the leaves of the result's own tree, with each copy that its symmetry adds. Those in
which the integrand jumps are halved.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cutfem_vp.arrays import AXES, Array, lattice, norm
from cutfem_vp.cases.boundaries import SIDES
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.outputs import Output
from cutfem_vp.cases.walls import Wall
from cutfem_vp.formula import names_in
from cutfem_vp.geometry.patches import Patch
from cutfem_vp.geometry.quadrature import Rule, cut_rule, flat_rule, halved, wall_rule
from cutfem_vp.parallel import together
from cutfem_vp.results.answers.local import LocalFields, Place
from cutfem_vp.results.grids.layout import Copy, Layout
from cutfem_vp.results.measures.probing import probe, wall_normals
from cutfem_vp.results.measures.yielding import delta_of
from cutfem_vp.results.solution import Solution

_HALVINGS = {2: 3, 3: 1}
_JUMP = 0.2
"""A box is halved if the integrand spans this part of its whole range in it."""
_LAYERS = 32
"""Through a duct or round an axis, where the output is not the same in every plane."""
_CLEARANCE = 1e-6
"""In reference lengths: a wall's points lie this far into the fluid."""


def nodes_of(result: Solution, output: Output) -> tuple[list[Place], float]:
    """Collective: this rank's quadrature points, and the error of summing over layers."""
    layout, comm, places = result.quadrature_layout(), result.comm, []
    layers, sums = _layers(layout, output), np.zeros(2)
    for leaves in layout.tree.leaves(points_each=8):
        centers, widths = layout.tree.boxes(np.array_split(leaves, comm.size)[comm.rank])
        for number, (copy, share) in enumerate(layers):
            sheet = _Sheet(result, output, layout, copy, share)
            for place in sheet.places(centers - widths / 2, widths):
                places.append(place)
                sums[number % 2] += place.weights @ place.values
    is_layered = len(layers) >= _LAYERS
    return places, is_layered * abs(comm.allreduce(float(sums[0] - sums[1])))


def _layers(layout: Layout, output: Output) -> list[tuple[Copy, float]]:
    """The copies of the tree that must be visited, and how much of the box each stands for."""
    case, plane, region = layout.case, layout.plane, output.within
    names = {*"xyzuvw"} if callable(output.expression) else names_in(output.expression)
    on_face = output.on is not None and not any(_wall_and_port(case, output.on))

    def matters(*axes: int) -> bool:
        return region is not None or any(names & {AXES[axis], "uvw"[axis]} for axis in axes)

    flips, share = layout.reflections(), 1.0
    is_odd = any(mirror.parity < 0 for mirror in layout.mirrors)
    if not (is_odd or output.on or matters(*(mirror.axis for mirror in layout.mirrors))):
        flips, share = flips[:1], len(flips)
    if plane is None:
        return [(flip, share) for flip in flips]
    identity, along = np.eye(3), np.eye(3)[plane.axis]
    if layout.is_round:
        count = _LAYERS if matters(*plane.order[::2]) else 1
        layers, share = layout.sweep(2 * count)[0][1::2], share * 2 * np.pi / count
    elif on_face and str(output.on)[0] == AXES[plane.axis]:
        end = (case.lower, case.upper)[SIDES.index(str(output.on)[2:])]
        layers = [Copy(identity, (end - plane.origin) * along)]
    else:
        ends = np.array(region.bounds() if region else (case.lower, case.upper))
        low, high = (ends.clip(case.lower, case.upper) - plane.origin)[:, plane.axis]
        count = _LAYERS if region or AXES[plane.axis] in names else 1
        depths = low + (high - low) * (np.arange(count) + 0.5) / count
        layers, share = [Copy(identity, d * along) for d in depths], share * (high - low) / count
    return [(flip.after(layer), share) for flip in flips for layer in layers]


class _Sheet:
    """One copy of the tree. Its methods take the tree's coordinates."""

    def __init__(
        self, result: Solution, output: Output, layout: Layout, copy: Copy, share: float
    ) -> None:
        self._result, self._output, self._layout, self._copy = result, output, layout, copy
        self._share, self._case, self._comm = share, result.case, result.comm
        self._wall, self._port = _wall_and_port(self._case, output.on)

    def _placed(self, points: Array) -> Array:
        return self._copy(self._layout.place(points))

    def _inside(self, points: Array) -> Array:
        """A distance that is positive in the fluid of the output's region."""
        placed, region = self._placed(points), self._output.within
        distance = self._case.distance(placed)
        return distance if region is None else np.minimum(distance, -region.distance(placed))

    def places(self, lower: Array, widths: Array) -> Iterator[Place]:
        lower, widths = self._near_region(lower, widths)
        extent = None
        for left in range(_HALVINGS[lower.shape[1]], -1, -1):
            rule = self._rule(lower, widths)
            weights = self._share * rule.weights
            if self._layout.is_round:
                weights *= rule.points[:, 0] - self._layout.tree.lines[0][0]
            place, kept = _place(self._result, self._output, self._placed(rule.points), weights)
            boxes, values = rule.boxes[kept], place.values
            if extent is None:
                ends = self._comm.allgather(
                    [values.max(initial=-np.inf), -values.min(initial=np.inf)]
                )
                extent = np.max(ends, axis=0).sum()
            rough = _spans(boxes, values, len(lower)) > _JUMP * extent + 1e-12 * abs(values).max(
                initial=0
            )
            rough &= left > 0
            is_crossed = _spans(boxes, place.fields.yielded, len(lower)) > 0
            crossed = (is_crossed | self._beside_fronts(lower, widths)) / widths.max(axis=1)
            place = replace(place, crossings=place.weights * crossed[boxes])
            yield _part(place, ~rough[boxes])
            if not self._comm.allreduce(int(rough.sum())):
                return
            _, lower, widths = halved(lower, widths, np.flatnonzero(rough))

    def _beside_fronts(self, lower: Array, widths: Array) -> Array | bool:
        """Marks the boxes whose edge a yield surface follows, which their own points do not see."""
        expression, count = self._output.expression, lower.shape[1]
        if not (callable(expression) or "yielded" in names_in(expression)):
            return False
        steps = 0.5 + 0.55 * np.vstack([np.eye(count), -np.eye(count)])
        points = self._placed((lower[:, None] + widths[:, None] * steps).reshape(-1, count))
        excess = probe(self._result, points).yield_deviation - delta_of(self._result)
        excess = excess.reshape(len(lower), len(steps))
        return (excess > 0).any(axis=1) & (excess <= 0).any(axis=1)

    def _near_region(self, lower: Array, widths: Array) -> tuple[Array, Array]:
        """The boxes that may reach the region, halved until they resolve it."""
        if (region := self._output.within) is None:
            return lower, widths
        while True:
            gaps, radii = region.distance(self._placed(lower + widths / 2)), norm(widths) / 2
            is_wide = (abs(gaps) < radii) & (radii > region.size / 8)
            kept, (_, starts, halves) = (
                (gaps < radii) & ~is_wide,
                halved(lower, widths, np.flatnonzero(is_wide)),
            )
            lower, widths = np.vstack([lower[kept], starts]), np.vstack([widths[kept], halves])
            if not is_wide.any():
                return lower, widths

    def _rule(self, lower: Array, widths: Array) -> Rule:
        layout, name, dimension = self._layout, self._output.on, lower.shape[1]
        clearance = _CLEARANCE * self._case.scales.length
        if (port := self._port) is not None:
            return self._port_rule(port, clearance, lower, widths)
        if (wall := self._wall) is not None:

            def normals(points: Array) -> Array:
                slopes = wall.distance_and_gradient(self._placed(points))[1] @ self._copy.matrix
                return slopes[:, layout.axes] / norm(slopes)[:, None].clip(1e-300)

            rule = wall_rule(
                lambda points: wall.distance(self._placed(points)) - clearance,
                normals,
                lower,
                widths,
                _HALVINGS[dimension],
            )
            return self._without_ports(rule, self._inside(rule.points) > 0)
        axis = None if name is None else AXES.index(name[0])
        if axis is None or (axis not in layout.axes and not layout.is_round):
            count = 3 if dimension == 2 and layout.tree.leaf_count < 20_000 else 2
            return cut_rule(self._inside, lower, widths, _HALVINGS[dimension], count)
        return self._without_ports(self._face_rule(lower, widths, axis, SIDES.index(str(name)[2:])))

    def _without_ports(self, rule: Rule, counts: Array | bool = True) -> Rule:
        counts = counts & ~self._case.on_ports(self._placed(rule.points))
        return replace(rule, weights=rule.weights * counts)

    def _port_rule(self, port: Patch, clearance: float, lower: Array, widths: Array) -> Rule:
        def inset(points: Array) -> Array:
            placed, region = self._placed(points), self._output.within
            return np.minimum(port.inset(placed), -region.distance(placed) if region else np.inf)

        normal = (port.normal @ self._copy.matrix)[self._layout.axes]
        offset = port.plane.depths(self._placed(np.zeros((1, len(normal)))))[0] - clearance
        return flat_rule(normal, offset, inset, lower, widths)

    def _face_rule(self, lower: Array, widths: Array, axis: int, side: int) -> Rule:
        position = (self._case.lower, self._case.upper)[side][axis]
        gaps = [abs(self._placed(end)[:, axis] - position) for end in (lower, lower + widths)]
        own = self._layout.axes.index(axis) if axis in self._layout.axes else 0
        boxes = np.flatnonzero(np.minimum(*gaps) < 1e-6 * widths[:, own])
        level = np.where(gaps[0] < gaps[1], lower[:, own], (lower + widths)[:, own])[boxes]
        on_face = partial(np.insert, obj=own, values=level[0] if len(boxes) else 0.0, axis=1)
        starts, spans = (np.delete(each[boxes], own, axis=1) for each in (lower, widths))
        rule = cut_rule(lambda points: self._inside(on_face(points)), starts, spans, subdivisions=3)
        return Rule(on_face(rule.points), rule.weights, boxes[rule.boxes])


def _wall_and_port(case: Case, name: str | None) -> tuple[Wall | None, Patch | None]:
    """What has this name. A port comes before a body."""
    port = next((port.patch for port in case.openings if port.name == name), None)
    return next((w for w in case.walls if w.body.name == name and not port), None), port


def _spans(boxes: Array, values: Array, count: int) -> Array:
    """The range of the values in each box. The boxes are in rising order."""
    spans, starts = np.zeros(count), np.flatnonzero(np.diff(boxes, prepend=-1))
    if len(starts):
        highest, lowest = (each.reduceat(values, starts) for each in (np.maximum, np.minimum))
        spans[boxes[starts]] = highest - lowest
    return spans


def _part(place: Place, rows: Array) -> Place:
    fields = place.fields
    arrays = {
        name: values[rows]
        for name in fields.__dataclass_fields__
        if isinstance(values := getattr(fields, name), np.ndarray)
    }
    columns = (each[rows] for each in (place.values, place.weights, place.crossings))
    return Place(place.expression, replace(fields, **arrays), *columns, place.delta)  # type: ignore[arg-type, call-arg]


def _normals(case: Case, name: str | None, points: Array) -> Array | None:
    if name is None:
        return None
    wall, port = _wall_and_port(case, name)
    if port:
        return np.tile(-port.normal, (len(points), 1))
    if wall:
        slopes = wall.distance_and_gradient(points)[1]
        return slopes / norm(slopes)[:, None].clip(1e-300)
    inward = 1 - 2 * SIDES.index(name[2:])
    return np.tile(inward * np.eye(case.dimension)[AXES.index(name[0])], (len(points), 1))


def _place(result: Solution, output: Output, points: Array, weights: Array) -> tuple[Place, Array]:
    """Collective: at those of the points that count and have fluid, and which those are."""
    sampled, delta = probe(result, points, depth=result.spacing), delta_of(result)
    fields = LocalFields(
        **{name: getattr(sampled, name) for name in sampled.__dataclass_fields__},
        yielded=1.0 * (sampled.yield_deviation > delta),
        normals=_normals(result.case, output.on, points),
    )
    kept = sampled.in_fluid & (weights > 0)
    place = _part(Place(output.expression, fields, weights, weights, 0 * weights, delta), kept)
    with together(result.comm):  # a user's function runs here
        return replace(place, values=place.fields.evaluate(output.expression)), kept


def point_of(result: Solution, output: Output, at: Array) -> Place:
    """Collective: one point, which the first rank has. Its value is NaN if it has no fluid."""
    points = at[None][: result.comm.rank == 0]
    place, kept = _place(result, output, points, np.ones(len(points)))
    if kept.all():
        return place
    return replace(place, values=np.full(1, np.nan), weights=np.ones(1))


def extreme(result: Solution, output: Output) -> Array:
    """Collective: where a maximum or a minimum lies.

    Lattices close in on the best quadrature point, and are drawn on to any boundary beyond them.
    """
    case, comm, sign = result.case, result.comm, 1 if output.kind == "max" else -1
    faces = [name for name in result.faces if name in case.pieces_of(name)]  # but no mesh's groups
    boundaries = [wall.body.name for wall in case.walls] + [*faces, *result.ports]
    places = [
        place
        for on in ([output.on] if output.on else [None, *boundaries])
        for place in nodes_of(result, output.replace(on=on))[0]
    ]

    def best(places: list[Place]) -> tuple[float, list[float]]:
        found = [
            (float(sign * each.values[i]), each.fields.points[i].tolist())
            for each in places
            if len(each.values) and (i := np.argmax(sign * each.values)) is not None
        ]
        return max(comm.allgather(max(found, default=(-np.inf, [np.nan] * case.dimension))))

    height, at = best(places)
    layout = result.quadrature_layout()
    reach = layout.tree.boxes(layout.tree.locate(layout.fold(np.nan_to_num([at]))))[1].max()
    offsets = lattice(*[np.linspace(-1, 1, 7)] * case.dimension)
    for zoom in range(5):
        points = _drawn_in(case, output, at + reach / 3**zoom * offsets)[comm.rank :: comm.size]
        height, at = max(
            (height, at), best([_place(result, output, points, np.ones(len(points)))[0]])
        )
    return np.array(at)


def _drawn_in(case: Case, output: Output, points: Array) -> Array:
    """On to the output's wall and into its region. Those that do not get there are dropped."""
    slack, region = _CLEARANCE * case.scales.length, output.within
    wall, port = _wall_and_port(case, output.on)
    for _ in range(3):
        if wall is not None:
            distance, normals = wall.distance_and_gradient(points)
            points = points - (distance - slack)[:, None] * normals
        elif case.walls:
            depths = np.maximum(slack - case.distance(points), 0)
            points = points + depths[:, None] * wall_normals(case, points)
        if port:
            points = port.plane.points(port.plane.places(points), slack)
        elif output.on and wall is None:
            axis, side = AXES.index(output.on[0]), SIDES.index(output.on[2:])
            points[:, axis] = (case.lower, case.upper)[side][axis]
        points = points.clip(case.lower, case.upper)
    is_in = (case.distance(points) > 0) & (port.holds(points) if port else True)
    return points[is_in if region is None else is_in & (region.distance(points) < slack)]


def is_corner(case: Case, point: Array) -> bool:
    """Whether the boundary turns sharply near a point, or two of its parts meet there."""
    radius = 0.02 * case.scales.length
    faces = [f for f in case.faces if abs(point[f.axis] - f.position) < radius]
    walls = [wall for wall in case.walls if wall.distance(point[None])[0] < radius]
    if len(faces) + len(walls) != 1 or faces:
        return len(faces) + len(walls) > 1
    around = point + radius * lattice(*[np.linspace(-1, 1, 5)] * case.dimension)
    normals = walls[0].distance_and_gradient(around)[1]
    return bool((normals @ normals.T).min() < 0.8)
