"""The carried fields before any solve: their checks, their likely values, and their symmetry."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import wraps
from itertools import combinations
from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, Array, norm
from cutfem_vp.cases.analysis.steadiness import given_motions, keeps_place
from cutfem_vp.cases.boundaries import Face, face_name
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.local import Local
from cutfem_vp.cases.outputs import FIELDS, check_name
from cutfem_vp.cases.ports import Opening
from cutfem_vp.cases.symmetry import Mirror
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError, naming, suggest
from cutfem_vp.formula import (
    Function,
    Scalar,
    compute,
    evaluate,
    parameters,
    variables_in,
    with_parameters,
    with_values,
)

_IN_FILES = "velocity pressure density vorticity topology velocity_gradient stress_tensor"
_IN_FILES += " yield_deviation wall_distance"
"""The names of a result file's own arrays."""


def _kept[T](find: Callable[[Definition], T]) -> Callable[[Definition], T]:
    """Found once for a case, as its own cached properties are."""

    @wraps(find)
    def kept(case: Definition) -> T:
        if find.__name__ not in vars(case):
            vars(case)[find.__name__] = find(case)
        return vars(case)[find.__name__]

    return kept


@_kept
def boundaries_of(case: Definition) -> dict[str, Face | Opening | Wall]:
    """All that a field may have a condition on, by name."""
    wet = {each.name: each for each in case.borders if len(case.wet_samples(each))}
    return {wall.body.name: wall for wall in case.walls} | wet


def _samples(case: Definition, name: str) -> Array:
    """Of a boundary; or with no name, of the fluid."""
    if not name:
        return case.wet_points
    place = boundaries_of(case)[name]
    return case.wall_points(place) if isinstance(place, Wall) else case.wet_samples(place)


def is_crossed(place: Face | Opening | Wall) -> bool:
    if isinstance(place, Wall):
        return place.body.wall_velocity is not None
    return place.condition.type not in ("wall", "slip")


def check_fields(case: Definition) -> None:
    """Refuse unknown names, and what fields cannot be solved with."""
    names = [name.lower() for name in case.fields]
    of_place = ["t", *AXES[: case.dimension]]
    of_flow = [name for name in FIELDS if case.dimension == 3 or name != "w"]

    def check_names(key: str, term: Scalar | Function, known: list[str]) -> None:
        try:
            if isinstance(term, str):
                compute(with_parameters(term), dict.fromkeys([*known, *parameters.get()], 1.0))
        except InputError as error:
            raise InputError(key, f"should be a number or a formula: {error.problem}") from None

    for key, formula in case.fluid.varying:
        check_names(f"fluid.{key}", formula, of_place + names)
    for index, (name, field) in enumerate(case.fields.items()):
        with naming(f"fields.{name}"):
            check_name(name, [*names[:index], *map(str.lower, case.parameters)])
            if not name.isidentifier() or name.lower() in _IN_FILES.split():
                raise InputError("", "is no free name for a formula; choose one such as 'temp'")
            for on, key, term in field.terms():
                if on and on not in (places := boundaries_of(case)):
                    raise InputError("on", f"'{on}' is no wet boundary; {suggest(on, places)}")
                if (
                    on
                    and field.diffusivity == 0
                    and not (key == "value" and is_crossed(places[on]))
                ):
                    problem = "can reach the fluid only by diffusion; give a diffusivity"
                    raise InputError(f"on.{on}", problem)
                known = of_place + names * (key not in ("initial", "value", "outside"))
                check_names(
                    f"on.{on}.{key}" if on else key, term, known + of_flow * (key == "source")
                )
    if case.fields and case.groups:
        raise InputError("fields", "are not solved on a domain.mesh; give the geometry as shapes")
    for index, (wall, body) in enumerate(zip(case.walls, case.bodies, strict=True)):
        if body.gas and (case.fields or case.time):
            key = "fields" if case.fields else f"fluid.{case.fluid.varying[0][0]}"
            raise InputError(key, f"cannot go with the free surface '{body.name}'; remove one")
        if not case.fields or case.time:
            continue
        if body.is_free or not keeps_place(case, wall, given_motions(case)[body.name]):
            problem = "moves or is free to, so no field around it is steady"
            cure = "hold it and let the fluid pass, or add [time]"
            raise InputError(f"bodies.{index}", f"{problem}; {cure}")
    _check_values(case)


def _given(case: Definition, name: str) -> Iterator[tuple[Array, float, Array]]:
    """The points, times and values at which a field's conditions hold it, or draw it."""
    for on, key, term in case.fields[name].terms():
        if key in ("value", "outside"):
            points = _samples(case, on)
            yield from ((points, time, evaluate(term, points, time)) for time in case.even_times)


@_kept
def starts_of(case: Definition) -> dict[str, Scalar | Function]:
    """Where each field sets out from. In a steady flow the default gives way to the conditions."""
    starts = {}
    crossed = {name for name, place in boundaries_of(case).items() if is_crossed(place)}
    for name, field in case.fields.items():
        starts[name.lower()] = field.initial
        is_brought = crossed and not crossed & field.on.keys()
        if field.initial == 0 and not (case.time or is_brought):
            values = np.concatenate([np.zeros(0), *(each for *_, each in _given(case, name))])
            starts[name.lower()] = (
                float(np.clip(0, values.min(), values.max())) if len(values) else 0.0
            )
    return starts


def _at_rest(case: Definition, points: Array, time: float = 0.0, **values: Array) -> Local:
    starts = {name: evaluate(start, points) for name, start in starts_of(case).items()}
    still = dict.fromkeys([*"uvwp", "strain_rate", "stress", "viscosity", "yielded"], 0.0)
    return Local(case.fluid, points, time, still | starts | values)


def _sure_states(case: Definition) -> Iterator[Local]:
    """Those that are bound to occur: the start, and the values that boundaries give."""
    yield from (_at_rest(case, case.wet_points, time) for time in case.even_times)
    for name in case.fields:
        for points, time, values in _given(case, name):
            yield _at_rest(case, points, time, **{name.lower(): values})


def _likely_states(case: Definition) -> Iterator[Local]:
    """The start, and each field at the ends of what its conditions and its source may give."""
    yield (start := _at_rest(case, case.wet_points))
    length = np.ptp(case.wet_bounds, axis=0).min()
    for name, field in case.fields.items():
        own, diffusivity = start[name.lower()], start(field.diffusivity).mean()
        source = start(field.source)
        decay = np.mean(source - start.moved(name.lower(), 1e-6)(field.source)) / 1e-6
        rate = 8 * diffusivity / length**2 + max(decay, 0) + (1 / case.time.end if case.time else 0)
        values = [own, own + source / (rate or np.inf), *(each for *_, each in _given(case, name))]
        for on, key, term in field.terms():
            if key == "flux":
                fluxes = _at_rest(case, _samples(case, on))(term)
                values.append(own.mean() + fluxes / (rate * length / 8 or np.inf))
        for end in np.nanmin, np.nanmax:
            yield _at_rest(case, start.points, **{name.lower(): end(np.concatenate(values))})


def _check_values(case: Definition) -> None:
    for name, field in case.fields.items():
        for on, key, term in field.terms():
            where = f"fields.{name}.{f'on.{on}.' * bool(on)}{key}"
            if not variables_in(term) & {*FIELDS}:
                least = 0.0 if key in ("diffusivity", "transfer") else None
                _at_rest(case, _samples(case, on)).demand(where, term, least)
    for state in _sure_states(case) if case.fluid.varying else ():
        state.check_fluid()


def take_typical_fluid(case: Definition) -> None:
    """Give it a number for each formula, which sets the scales; and the force as at the start."""
    if not case.fluid.varying:
        return
    formulas = {key: with_parameters(formula) for key, formula in case.fluid.varying}
    states, numbers = list(_sure_states(case)), {}
    for key, formula in formulas.items():
        if key in type(case.fluid).model_fields:
            means = np.array([state(formula).mean() for state in states if len(state.points)])
            if not means.any():  # as of a yield stress that only builds up
                moved = (states[0].moved(name.lower(), 1.0) for name in case.fields)
                means = np.array([0.0, *(state(formula).mean() for state in moved)]).clip(0)
            ends = means.min(), means.max()
            numbers[key] = float(np.sqrt(np.prod(ends)) if case.fluid.least(key) else np.mean(ends))
    starts = {
        name: float(states[0][name].mean()) if callable(start) else start
        for name, start in starts_of(case).items()
    }
    force = case.fluid.body_force
    if isinstance(force, tuple):
        parts = (formulas.get(f"body_force.{axis}", part) for axis, part in enumerate(force))
        force = tuple(with_values(part, starts) for part in parts)
    vars(case)["fluid"] = type(case.fluid)(
        **{key: getattr(case.fluid, key) for key in case.fluid.model_fields_set}
        | numbers
        | {"body_force": force, "varying": tuple(formulas.items())}
    )
    for stale in "_landmarks", "sample_times":
        vars(case).pop(stale, None)


@_kept
def buoyancy(case: Definition) -> tuple[float, float]:
    """How far the force per volume may vary with the fluid's state, and how fast that diffuses."""
    if not case.fluid.names_of_force:
        return 0.0, 0.0
    states = list(_likely_states(case))
    forces = np.nan_to_num(np.vstack([state.excess_force for state in states]), posinf=0, neginf=0)
    felt = [f for name, f in case.fields.items() if name.lower() in case.fluid.names_of_force]
    diffusivity = min((states[0](field.diffusivity).mean() for field in felt), default=0.0)
    return float(norm(np.ptp(forces, axis=0))), float(diffusivity)


@_kept
def clashing(case: Definition) -> dict[str, set[str]]:
    """By field, the boundaries that meet with different values: the flux of each is infinite."""
    return {name: set() if case.time else _clashing(case, name) for name in case.fields}


def _clashing(case: Definition, name: str) -> set[str]:
    field, places, found = case.fields[name], boundaries_of(case), set()
    held = {on: each.value for on, each in field.on.items() if each.value is not None}
    near, size = 1e-3 * np.ptp(case.wet_bounds, axis=0).min(), 0.0

    def drawn(on: str, points: Array) -> Array:
        place = places[on]
        if isinstance(place, Wall):
            distance, normals = place.distance_and_gradient(points)
            return points - distance[:, None] * normals
        if isinstance(place, Opening):
            return place.patch.plane.points(place.patch.plane.places(points))
        return np.where(place.normal, place.position, points)

    for pair in combinations(held if field.diffusivity != 0 else (), 2):
        first, second = sorted(pair, key=lambda on: not isinstance(places[on], Opening))
        points = _samples(case, first)
        if isinstance(port := places[first], Opening):
            points = port.patch.plane.points(port.patch.rim.mean(axis=1))
            points = points[abs(port.patch.inset(points)) < near]
        else:
            size = max(size, np.ptp(evaluate(held[first], points)))
            for _ in range(8):
                points = drawn(first, drawn(second, points))
        meets = (norm(drawn(second, points) - points) < near) & (case.distance(points) > -near)
        meets &= norm(points - points.clip(case.lower, case.upper)) < near
        ours, theirs = (evaluate(held[on], points[meets]) for on in pair)
        if not np.allclose(ours, theirs, rtol=1e-6, atol=0.02 * size + 1e-300):
            found |= {first, second}
    return found


def of_place(case: Definition, turned: str) -> Iterator[tuple[str, str, str, Any]]:
    """Each formula as one of place and time alone: its name in words, its boundary and its key.

    The other names get arbitrary numbers. A symmetry changes the `turned` components of velocity,
    so a formula of those counts as varying along every axis.
    """
    start = _at_rest(case, case.wet_points) if case.fields else None
    numbers: dict[str, Scalar] = {name: 1.0 + 0.1 * i for i, name in enumerate(FIELDS)}
    numbers |= dict.fromkeys(turned, "x + 2*y" + " + 3*z" * (case.dimension == 3))
    for name in map(str.lower, case.fields):
        assert start is not None
        numbers[name] = float(start[name].mean()) + 0.382
    for key, formula in case.fluid.varying:
        if "." not in key:
            yield f"fluid.{key}", "", key, with_values(formula, numbers)
    if any("." in key for key in case.fluid.formulas):
        parts = (case.fluid.formulas.get(f"body_force.{a}", 0.0) for a in range(case.dimension))
        yield "the body force", "", "", tuple(with_values(part, numbers) for part in parts)
    for name, field in case.fields.items():
        for on, key, term in field.terms():
            yield f"the field '{name}'", on, key, with_values(term, numbers)


def image_of(case: Definition, mirror: Mirror, name: str) -> str:
    """The boundary that a mirror shows in the place of this one."""
    for side in 0, 1:
        if name == face_name(mirror.axis, side):
            return face_name(mirror.axis, 1 - side)
    for port in (port for port in case.openings if port.name == name):
        return (port.image(mirror, case.openings) or port).name
    with suppress(ValueError):
        return case.bodies[mirror.images[[body.name for body in case.bodies].index(name)]].name
    return name


def asymmetric_field(case: Definition, mirror: Mirror) -> str | None:
    """The words for a field or a formula of the fluid that breaks a mirror, if any does."""
    if case.fields and mirror.parity < 0:
        return f"the field '{next(iter(case.fields))}', which is carried downstream,"
    terms = {entry[:3]: entry[3] for entry in of_place(case, "uvw"[mirror.axis])}
    for (words, on, key), term in terms.items():
        if (twin := terms.get((words, image_of(case, mirror, on), key))) is None:
            return words
        points, signs = _samples(case, on), 1 if key else mirror.vector_signs(case.dimension)
        for time in case.sample_times:
            here = signs * evaluate(term, points, time)
            there = evaluate(twin, mirror.reflect(points), time)
            if abs(here - there).max(initial=0.0) > 1e-9 * abs(here).max(initial=0.0):
                return words
    return None
