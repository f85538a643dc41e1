"""Hold `steady` or `dolfinx`, at its default settings, to the reference values.

    python -m benchmarks.validation SOLVER [GROUP ...]

It prints a Markdown table for each group, and exits 1 if any value is out of its tolerance.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import trimesh

import cutfem_vp as vp
from benchmarks import reference_values as reference
from cutfem_vp.parallel import world
from cutfem_vp.results.tables import Table, percent


@dataclass(frozen=True)
class Row:
    label: str
    result: vp.Result
    found: float | None
    expected: float
    tolerance: float

    @property
    def error(self) -> float:
        return np.nan if self.found is None else float(self.found / self.expected - 1)

    @property
    def passes(self) -> bool:
        return self.result.converged and abs(self.error) <= self.tolerance

    def cells(self) -> list[Any]:
        verdict = percent(self.tolerance) if self.passes else f"MISSES {percent(self.tolerance)}"
        counts = self.result.unknowns, self.result.statistics["newton_steps"]
        errors = percent(self.error, "+"), percent(self.result.error_estimate)
        return [self.label, self.found, self.expected, *errors, verdict, *counts]


solve = partial(vp.solve, check=False)


def drag(
    label: str, case: vp.Case, solver: str, expected: float, tolerance: float, **options: Any
) -> Row:
    result = solve(case, solver, **options)
    return Row(label, result, result.drag_coefficient, expected, tolerance)


def cylinder(solver: str) -> Iterator[Row]:
    tolerance = {"steady": 5e-3, "dolfinx": 5e-4}[solver]
    for bingham, value in reference.CYLINDER_DRAG.items():
        yield drag(f"Bi {bingham}", vp.cases.cylinder(bingham), solver, value, tolerance)
    for bingham, value in reference.CYLINDER_DRAG_SHARP.items():
        case = vp.cases.cylinder(bingham, regularization=1e-6)
        yield drag(f"Bi {bingham}, regularization 1e-6", case, solver, value, tolerance)
    case = vp.cases.cylinder(0)
    case = case.replace(domain=case.domain.replace(lower=(0, -7), upper=(4, 13)))
    yield drag("Bi 0, box 4 x 20", case, solver, reference.CYLINDER_DRAG_LONG_BOX, tolerance)


def in_tube(case: vp.Case, diameter: float, length: float) -> vp.Case:
    """The sphere in a tube whose wall moves with the stream."""
    centre, half = case.bodies[0].center, np.array([0.52 * diameter] * 2 + [length / 2])
    tube = vp.Body(
        shape=vp.Cylinder(center=centre, radius=diameter / 2), fluid_inside=True, velocity=(0, 0, 1)
    )
    domain = case.domain.replace(lower=centre - half, upper=centre + half)
    return case.replace(domain=domain, bodies=[*case.bodies, tube])


def tube(solver: str) -> Iterator[Row]:
    """The reference's own geometry, which `dolfinx` solves in axisymmetric form."""
    cases = {
        f"Bi {b}": (vp.cases.sphere(b), 4, 6, value) for b, value in reference.SPHERE_DRAG.items()
    }
    for width, value in reference.SPHERE_DRAG_BY_REGULARIZATION.items():
        cases[f"Bi 340.7, regularization {width:g}"] = (
            vp.cases.sphere(regularization=width),
            4,
            6,
            value,
        )
    for bingham, value in reference.SPHERE_DRAG_WIDE_TUBE.items():
        cases[f"Bi {bingham}, tube 16 x 16"] = vp.cases.sphere(bingham), 16, 16, value
    tolerance = {"steady": 5e-3, "dolfinx": 5e-4}[solver]
    for label, (case, diameter, length, value) in cases.items():
        yield drag(label, in_tube(case, diameter, length), solver, value, tolerance)


def sphere(solver: str) -> Iterator[Row]:
    for bingham, value in reference.SPHERE_DRAG.items():
        yield drag(f"Bi {bingham}", vp.cases.sphere(bingham), solver, value, 5e-3)


def fine(solver: str) -> Iterator[Row]:
    """The only rows with a resolution of their own."""
    for case, value, n in (
        (vp.cases.cylinder(), reference.CYLINDER_DRAG[340.7], 96),
        (vp.cases.sphere(), reference.SPHERE_DRAG[340.7], 32),
    ):
        yield drag(f"{case.name}, Bi 340.7, n = {n}", case, solver, value, 1e-3, n=n)


def shapes(solver: str) -> Iterator[Row]:
    tolerance = {"steady": 5e-3, "dolfinx": 1e-3}[solver]
    for bingham, value in reference.SQUARE_DRAG.items():
        yield drag(f"square, Bi {bingham}", vp.cases.square(bingham), solver, value, tolerance)
    for fraction, value in reference.CYLINDER_ARRAY.items():
        result = solve(vp.cases.cylinder_array(fraction), solver)
        yield Row(f"array of cylinders, {fraction}", result, 1 / result.flow_rate, value, tolerance)
    for fraction, value in reference.SPHERE_ARRAY.items():
        result = solve(case := vp.cases.sphere_array(fraction), solver)
        found = 1 / (3 * np.pi * case.scales.length * result.flow_rate)
        yield Row(f"array of spheres, {fraction}", result, found, value, 5e-3)
    result = solve(case := vp.cases.pipe(), solver)
    yield Row(
        "Bingham pipe, flow rate", result, result.flow_rate, case.exact.flow_rate(case), tolerance
    )
    result = solve(case := vp.cases.couette(), solver)
    found = result.bodies["inner"].torque[2]
    yield Row("Bingham Taylor-Couette, torque", result, found, case.exact.torque(case), tolerance)


def free(solver: str) -> Iterator[Row]:
    """A sphere that is loaded with its drag falls at speed 1, with 11 times the error."""
    case = vp.cases.sphere(59.59)
    weight = 3 * np.pi * reference.SPHERE_DRAG[59.59]
    case = case.replace(
        bodies=[case.bodies[0].replace(force=(0, 0, -weight))], boundaries={}, reference={}
    )
    forms = {"3D": {}} | ({"axisymmetric": {"axisymmetric": True}} if solver == "dolfinx" else {})
    for label, options in forms.items():
        result = solve(case, solver, **options)
        yield Row(f"speed, {label}", result, -result.bodies["sphere"].velocity[2], 1.0, 3e-2)


def surface(solver: str) -> Iterator[Row]:
    case = vp.cases.sphere(59.59)
    with TemporaryDirectory() as directory:
        file = Path(directory) / "ball.stl"
        trimesh.creation.icosphere(subdivisions=5, radius=0.5).export(file)
        ball = vp.Body(shape=vp.Stl(file=file, translate=(2, 2, 3)))
        case = case.replace(bodies=[ball], reference={"length": 1.0})
        yield drag("STL sphere, Bi 59.59", case, solver, reference.SPHERE_DRAG[59.59], 3e-3)


def inertia(solver: str) -> Iterator[Row]:
    case = vp.cases.dfg_2d_1()
    outputs = {
        "lift": {"of": f"bodies.{case.drag.body}.force.1"},
        "front": {"value": "p", "at": (0.15, 0.2), "accuracy": 1e-3},
        "back": {"value": "p", "at": (0.25, 0.2)},
    }
    result = solve(case.replace(outputs=outputs), solver)
    lift, front, back = (result.outputs[name] for name in outputs)
    lift /= case.drag.reference_force
    for name, found, tolerance in (
        ("drag", result.drag_coefficient, 5e-4),
        ("lift", lift, 3e-2),
        ("pressure_drop", front - back, 2e-3),
    ):
        label = f"DFG 2D-1, {name.replace('_', ' ')}"
        yield Row(label, result, found, reference.DFG_2D_1[name], tolerance)
    result = solve(vp.cases.cavity(1000).replace(time=None), solver)
    line = np.column_stack([np.full(1001, 0.5), np.linspace(0, 1, 1001)])
    least = result.flow.sample(line).velocity[:, 0].min()
    yield Row("cavity, Re 1000, least u", result, least, reference.CAVITY_LEAST_VELOCITY, 5e-3)


def unsteady(solver: str) -> Iterator[Row]:
    result = solve(case := vp.cases.dfg_2d_3(), solver)
    times = [row["time"] for row in result.history]
    for name, axis, tolerance in ("drag", "x", 1e-2), ("lift", "y", 5e-2):
        forces = np.array([row[f"{case.drag.body}.force_{axis}"] for row in result.history])
        largest, when = forces.max() / case.drag.reference_force, times[forces.argmax()]
        yield Row(f"DFG 2D-3, largest {name}", result, largest, reference.DFG_2D_3[name], tolerance)
        yield Row("its time", result, when, reference.DFG_2D_3[f"{name}_time"], 1e-2)


SHARED = cylinder, tube, sphere, fine, shapes, free, surface, inertia
GROUPS: dict[str, dict[str, Callable[[str], Iterator[Row]]]] = {
    "steady": {group.__name__: group for group in SHARED},
    "dolfinx": {group.__name__: group for group in (*SHARED, unsteady)},
}
HEADER = [
    "Case",
    "Found",
    "Reference",
    "Error",
    "Estimate",
    "Tolerance",
    "Unknowns",
    "Newton steps",
]


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.validation", description=__doc__.splitlines()[0]
    )
    parser.add_argument("solver", choices=GROUPS)
    parser.add_argument(
        "groups", nargs="*", help=f"of {', '.join(GROUPS['dolfinx'])}; by default all"
    )
    arguments = parser.parse_args(words)
    groups = GROUPS[arguments.solver]
    names = arguments.groups or list(groups)
    if unknown := set(names) - set(groups):
        parser.error(f"no such group: {', '.join(sorted(unknown))}")
    passed = True
    for name in names:
        rows = list(groups[name](arguments.solver))
        passed &= all(row.passes for row in rows)
        if world().rank == 0:
            table = Table([row.cells() for row in rows], HEADER)
            print(f"## {name}\n\n{table.markdown()}\n", flush=True)
    return 0 if passed else 1
