"""Beyond the paper: a given flow rate, onset, the exact law, wall slip and a body's frame."""

from dataclasses import dataclass, field
from itertools import product
from math import nan, pi
from typing import Any

import numpy as np

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.references import ducts, equipment
from benchmarks.validation.paper.bench import Bench, beside
from cutfem_vp.results.summary import Summary, quantities
from cutfem_vp.results.tables import percent

_PLASTIC = vp.Bingham(viscosity=1, yield_stress=1, body_force=(0, 0, 1))


@dataclass
class Checks:
    """A section's table. A row that misses its bound fails the report."""

    bench: Bench
    heading: str
    rows: list[list[Any]] = field(default_factory=list)

    def run(
        self, case: vp.Case, accuracy: float, solver: str = "steady", **options: Any
    ) -> Summary:
        return self.bench.solve(_to(case, accuracy), solver, **options)[0]

    def field(self, case: vp.Case, accuracy: float, points: Any) -> Any:
        result = self.bench.solve(_to(case, accuracy), "steady", fields=True)[1]
        return np.full(np.shape(points), nan) if result is None else result.sample(points).velocity

    def near(self, what: str, value: float, right: float, bound: float) -> None:
        met = bool(abs(value / right - 1) <= bound)
        self.add(what, beside(value, right), f"{right:.6g}", f"{100 * bound:g}%", met)

    def add(self, what: str, found: Any, right: Any, bound: str | None, met: bool) -> None:
        self.rows.append([what, found, right, bound, met])
        if not met:
            self.bench.failures.append(f"{what} misses its bound")

    def finish(self) -> None:
        self.bench.heading(self.heading)
        self.bench.table(["quantity", "found", "reference", "bound", "met"], self.rows)


def _to(case: vp.Case, accuracy: float) -> vp.Case:
    return case.replace(grid=vp.Grid(accuracy=accuracy))


def _size(run: Summary, quantity: str) -> float:
    """NaN unless the solve converged."""
    return abs(quantities(run)[quantity] or 0.0) if run["converged"] else nan


def flow_rate(bench: Bench) -> None:
    checks, case = Checks(bench, "A given flow rate"), equipment.annulus()
    rate = (0, 0, reference.ANNULUS_FLOW_RATE)
    run = checks.run(case.replace(fluid=case.fluid.replace(body_force=None, flow_rate=rate)), 3e-3)
    checks.near("annulus, gradient", _size(run, "pressure_gradient_z"), 736.2, 3e-3)
    for index, plug in product((0.2, 0.5, 1.0, 1.5), (0.01, 0.5, 0.9, 0.99)):
        rate = (0, 0, ducts.pipe_flow_rate(2, plug, index))
        fluid = vp.HerschelBulkley(
            consistency=1, flow_index=index, yield_stress=plug, flow_rate=rate
        )
        found = _size(checks.run(ducts.pipe(fluid), 2e-3), "pressure_gradient_z")
        checks.near(f"pipe at flow index {index:g} and plug {plug:g}, gradient", found, 2, 2e-3)
    checks.finish()


def onset(bench: Bench) -> None:
    checks = Checks(bench, "Onset")
    for case in (
        ducts.pipe(_PLASTIC),
        ducts.square_duct(_PLASTIC),
        ducts.eccentric_annulus(_PLASTIC),
    ):
        found = _size(checks.run(case, 3e-3, onset=True), "load_factor")
        checks.near(f"{case.name}, load factor", found, reference.DUCT_ONSET[case.name], 3e-3)
    for case, quantity, right, bound in (
        (vp.cases.cylinder(1), "cylinder.force_y", reference.CYLINDER_PLASTIC_LIMIT, 3e-3),
        (vp.cases.sphere(1), "sphere.force_z", reference.SPHERE_PLASTIC_LIMIT, 1e-2),
    ):
        found = _size(checks.run(case, bound, onset=True), quantity)
        checks.near(f"{case.name}, limit force", found, right, bound)
    for case, theirs in (
        (equipment.grain(), reference.GRAIN_LOAD_FACTOR),
        (equipment.pack(), reference.PACK_LOAD_FACTOR),
    ):
        ours = _size(checks.run(case, 1e-2, onset=True), "load_factor")
        checks.near(f"{case.name}, load factor against dolfinx", ours, theirs, 1e-2)
        for part in (0.97, 1.03) if np.isfinite(ours) else ():
            # A lower yield stress is as good as a larger load.
            fluid = case.fluid.replace(yield_stress=case.fluid.yield_limit / (part * ours))
            run = bench.solve(case.replace(fluid=fluid), "steady", max_memory=0.25)[0]
            rests = run.get("at_rest")
            what = f"{case.name}, at rest at {part:g} of that load"
            checks.add(what, rests, part < 1, None, rests == (part < 1))
    checks.finish()


def exact_law(bench: Bench) -> None:
    checks = Checks(bench, "The exact yield law")
    fluid = vp.Bingham(viscosity=1, yield_stress=0.5, regularization=0, body_force=(0, 0, 2))
    speed = checks.field(ducts.square_duct(fluid), 2e-4, (0, 0, 0.25))[2]
    checks.near("square duct, greatest speed", speed, reference.SQUARE_DUCT_SPEED, 5e-4)
    found = _size(checks.run(ducts.pipe(fluid), 5e-4), "flow_rate")
    checks.near("pipe, Buckingham's flow rate", found, ducts.pipe_flow_rate(2, 0.5), 5e-4)
    checks.finish()


def slip(bench: Bench) -> None:
    checks = Checks(bench, "Wall slip")
    law, fluid = (
        vp.Slip(yield_stress=0.4, friction=2, index=0.7),
        _PLASTIC.replace(yield_stress=0.5),
    )
    right = ducts.pipe_flow_rate(2, 0.5) + pi * (0.6 / 2) ** (1 / 0.7)
    case = ducts.pipe(fluid.replace(body_force=(0, 0, 2)), law)
    found = _size(checks.run(case, 2e-3, axisymmetric=False), "flow_rate")
    checks.near("pipe in its cross-section, flow rate", found, right, 2e-3)
    found = _size(checks.run(ducts.tilted_pipe(fluid, 2, law), 2e-3), "flow_rate")
    checks.near("pipe at 45 degrees to the grid, flow rate", found, right, 2e-3)
    case, right = ducts.slipping_couette(10, vp.Slip(yield_stress=5, friction=40))
    checks.near(
        "Couette flow, torque", _size(checks.run(case, 2e-3), "inner.torque_z"), right, 2e-3
    )
    _duct_thresholds(checks)

    case, (low, high) = _slipping(vp.cases.cylinder(1), vp.Slip()), reference.SMOOTH_CYLINDER_LIMIT
    found = _size(checks.run(case, 3e-3, onset=True), "cylinder.force_y")
    met = 0.995 * low <= found <= 1.005 * high
    checks.add("smooth cylinder, limit force", found, f"{low:g} to {high:g}", "0.5%", met)
    for name, case in ("sphere", equipment.slipping_sphere()), ("part", equipment.slipping_part()):
        ours = checks.run(case, 1e-2, axisymmetric=False)
        force, theirs = _size(ours, "part.force_z"), reference.SLIPPING_DRAG[name]
        checks.near(f"slipping {name} in 3D, force against dolfinx", force, theirs, 1e-2)
        sticking = checks.run(_slipping(case, None), 1e-2, axisymmetric=False)
        ratio = _krylov_steps(ours) / _krylov_steps(sticking)
        what = f"slipping {name}, multigrid steps for each Newton step over no-slip's"
        checks.add(what, f"{ratio:.2f}", None, "2", ratio <= 2)
    checks.finish()


def _slipping(case: vp.Case, law: vp.Slip | None) -> vp.Case:
    return case.replace(bodies=[case.bodies[0].replace(slip=law), *case.bodies[1:]])


def _krylov_steps(run: Summary) -> float:
    return run["statistics"]["krylov_steps"] / run["statistics"]["newton_steps"]


def _duct_thresholds(checks: Checks) -> None:
    """Each is bracketed by a solve 1% under it and one 1% over it."""
    fluid = vp.Newtonian(viscosity=1, body_force=(0, 0, 1))
    for stress, state in zip(reference.SQUARE_DUCT_SLIP, ("slips", "sticks"), strict=True):
        for part in 0.99, 1.01:
            case = ducts.square_duct(fluid, vp.Slip(yield_stress=part * stress, friction=1))
            stuck = _size(checks.run(case, 1e-4), "x_upper.stuck_fraction")
            is_whole, should_be = stuck == (state == "sticks"), (part > 1) == (state == "sticks")
            what = f"square duct, stuck part of the wall at {part:g} x {stress:g}"
            right = f"{state} {'everywhere' if should_be else 'in part'}"
            checks.add(what, percent(stuck), right, "1%", stuck >= 0 and is_whole == should_be)


def frames(bench: Bench) -> None:
    checks, case = Checks(bench, "A body's frame"), equipment.paddle(2)
    # In a plane the Coriolis and centrifugal forces are gradients, which the pressure takes up.
    tank, paddle = case.bodies
    spin, points = paddle.spin[2], case.wet_points
    bodies = [tank.replace(angular_velocity=-spin), paddle.replace(angular_velocity=None)]
    held = checks.field(case.replace(name="held paddle", bodies=bodies), 2e-3, points)
    right = held + spin * points[:, ::-1] * (-1, 1)
    gap = np.linalg.norm(checks.field(case, 2e-3, points) - right) / np.linalg.norm(right)
    what = "2D paddle, velocity against that with the paddle held and the tank turning"
    checks.add(what, percent(gap), 0, "1%", bool(gap <= 1e-2))
    torque = _size(checks.run(equipment.paddle(), 1e-2), "paddle.torque_z")
    checks.near("3D paddle, torque against dolfinx", torque, reference.PADDLE_TORQUE["3D"], 1e-2)
    checks.finish()
