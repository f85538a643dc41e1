"""Hold the `projection` solver to exact solutions, reference values and the paper's tables.

    python -m benchmarks.validation projection [GROUP ...] [--out DIR]

It prints a Markdown table for each group, and exits 1 if any value misses its target. Finished
groups are kept in DIR and not run again, and long runs continue from their checkpoints there.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.validation import problems
from benchmarks.validation.problems import column, solve
from cutfem_vp.eb.projection.io.checkpoint import NAME
from cutfem_vp.parallel import on_root, world
from cutfem_vp.results.measures.integrals import velocity_errors
from cutfem_vp.results.output import to_json, write_text
from cutfem_vp.results.tables import Table, percent

type Row = tuple[str, Any, Any, str, bool | None]
"""What, the value found, the reference, the comparison, and whether it meets its target."""


def resumed(folder: Path, case: vp.Case, n: int, **options: Any) -> vp.Result:
    restart = folder if on_root(world(), (folder / NAME).exists) else None
    return solve(case, n, directory=folder, restart=restart, checkpoint_seconds=60, **options)


def near(label: str, found: float, expected: float, tolerance: float | None) -> Row:
    error = found / expected - 1
    passes = None if tolerance is None else abs(error) <= tolerance
    target = "" if tolerance is None else f" (target {percent(tolerance)})"
    return label, found, expected, f"{percent(error, '+')}{target}", passes


def against_paper(label: str, errors: dict[str, float], paper: tuple[float, ...]) -> Row:
    """The mean error, and the ratio to the paper's in the three norms."""
    ratios = np.array(list(errors.values())) / paper
    shown = ", ".join(f"{ratio:.2f}" for ratio in ratios)
    return label, errors["l1"], paper[0], f"ratios {shown}", ratios.max() <= 1.05


def at_least(label: str, found: float, least: float) -> Row:
    return label, f"{found:.2f}", None, f"target {least}", found >= least


def taylor_green(folder: Path) -> Iterator[Row]:
    case = vp.cases.taylor_green()
    for rule in "paper", "second-order":
        for n in 32, 64, 128, 256:
            result = resumed(folder / f"{rule}-{n}", case, n, viscous_rule=rule)
            paper = reference.PAPER_TAYLOR_GREEN_ERRORS[n]
            yield against_paper(f"{rule} rule, N = {n}", result.errors, paper)
    found = problems.order_in_time(case, 64, (64, 128, 256), viscous_rule="second-order")
    yield at_least("second-order rule, order in time alone, N = 64", found, 1.9)


def poiseuille(_folder: Path) -> Iterator[Row]:
    for z0, table in reference.PAPER_POISEUILLE_ERRORS.items():
        for n, paper in table.items():
            result = solve(vp.cases.poiseuille(z0), n)
            yield against_paper(f"z0 = {z0}, N = {n}", result.errors, paper)
            if z0:
                errors = velocity_errors(result, lambda points, z0=z0: np.abs(points[:, 1]) > z0)
                paper = reference.PAPER_POISEUILLE_YIELDED_ERRORS[z0][n]
                yield against_paper("... in the yielded region", errors, paper)


def embedded(_folder: Path) -> Iterator[Row]:
    cells = [16, 32, 64, 128]
    for label, case in {
        "Bingham pipe": vp.cases.pipe(),
        "Couette, Newtonian": vp.cases.couette(0),
        "Couette, Bi 1": vp.cases.couette(1),
        "Couette, Bi 10 (with a plug)": vp.cases.couette(10),
    }.items():
        results = [solve(case, n) for n in cells]
        errors = [result.errors["l1"] for result in results]
        yield at_least(f"{label}: order, n = 16 to 128", problems.order(cells, errors), 1.7)
        yield "... mean error at 128", errors[-1], None, "", None
        if case.dimension == 3:
            yield near("... flow rate", results[-1].flow_rate, case.exact.flow_rate(case), None)
        else:
            torque = results[-1].bodies["inner"].torque[2]
            yield near("... torque", torque, case.exact.torque(case), None)


def drag(_folder: Path) -> Iterator[Row]:
    for name, values, bingham, tolerance, cells in (
        ("cylinder", reference.CYLINDER_DRAG, 0, 0.005, (16, 32, 64)),
        ("cylinder", reference.CYLINDER_DRAG, 10, 0.02, (16, 32, 64)),
        ("cylinder", reference.CYLINDER_DRAG, 340.7, None, (16, 32, 64)),
        ("sphere", reference.SPHERE_DRAG, 8.047, 0.03, (16, 32)),
    ):
        for n in cells:
            result = solve(vp.cases.load(name, {"bingham": bingham}), n)
            label = f"{name}, Bi {bingham}, n = {n} ({result.statistics['steps']} steps)"
            yield near(label, result.drag_coefficient, values[bingham], tolerance)


def placements(_folder: Path) -> Iterator[Row]:
    case = vp.cases.cylinder(0)
    case = case.replace(domain=case.domain.replace(mirror=()))
    unlucky = [0, 1e-14, -1e-14, 1e-9, 1e-5, 1 / 32]
    offsets = [(x, y) for x in unlucky for y in unlucky[::2]]
    offsets += list(np.random.default_rng(0).random((22, 2)) / 16)
    discs = (vp.Sphere(center=(2 + x, 3 + y), radius=0.5) for x, y in offsets)
    drags = [solve(case.replace(bodies=[vp.Body(shape=d)]), 16).drag_coefficient for d in discs]
    yield near(f"largest and least drag of {len(drags)} placements", max(drags), min(drags), 0.02)


def dfg(folder: Path) -> Iterator[Row]:
    # Both peaks are past by time 6. Looser solves disturb the wake, and it sheds too early.
    case, n = vp.cases.dfg_2d_3().replace(time=vp.Time(end=6)), 24
    result = resumed(folder, case, n, cfl=0.9, tolerance=1e-7)
    for name, axis, tolerance in ("drag", "x", 0.01), ("lift", "y", 0.05):
        force, pressure, viscous = (
            column(result, f"cylinder.{part}force_{axis}") / case.drag.reference_force
            for part in ("", "pressure_", "viscous_")
        )
        expected, when = reference.DFG_2D_3[name], column(result, "time")[force.argmax()]
        yield near(f"DFG 2D-3, n = {n}, largest {name}", force.max(), expected, tolerance)
        yield near("... by the surface integral", (pressure + viscous).max(), expected, None)
        yield near("... its time", when, reference.DFG_2D_3[f"{name}_time"], None)


def levels(_folder: Path) -> Iterator[Row]:
    cells, case = [32, 64, 128], problems.drifting_vortices(0.2)
    errors = [solve(case, n, **problems.PATCH).errors["l1"] for n in cells]
    yield at_least("vortices that cross a patch: order", problems.order(cells, errors), 1.9)
    masses = problems.masses(problems.falling_drop(0.6), 64, levels=2, brick=8)
    drift = np.ptp(masses) / masses[0]
    yield "change of mass as the levels follow a drop", drift, 0, "1e-12", drift < 1e-12
    result = solve(vp.cases.sphere(8.047), 64, levels=3, refine=("shear",))
    label = f"sphere, Bi 8.047, n = 64 ({result.statistics['cells']:,} cells)"
    yield near(label, result.drag_coefficient, reference.SPHERE_DRAG[8.047], 0.005)


def transport(_folder: Path) -> Iterator[Row]:
    sliver, plain = (solve(problems.disc_past_a_node(gap), 16) for gap in (1e-4, -1e-4))
    yield near(
        "time after 40 steps, with and without a cell of 1e-8", sliver.time, plain.time, 0.01
    )
    masses = problems.masses(problems.sinking_blob(end=2), 32)
    drift = np.ptp(masses) / masses[0]
    yield "change of mass as a blob sinks past cut cells", drift, 0, "round-off", drift < 1e-13
    theory = problems.rayleigh_taylor_theory()
    yield near(
        "Rayleigh-Taylor growth rate, n = 64", problems.rayleigh_taylor_growth(64), theory, 0.01
    )


def defaults(_folder: Path) -> Iterator[Row]:
    result = vp.solve(problems.start_up())
    label = f"power-law start-up, flow rate ({result.statistics['steps']} steps)"
    yield near(label, result.flow_rate, 0.5, 0.005)
    flowing, stopping = problems.stopping()
    result = vp.solve(stopping, start=solve(flowing, 64))
    label = f"Bingham channel, time to stop ({result.statistics['steps']} steps)"
    yield near(label, problems.time_to_stop(result), reference.STOPPING_TIME, 0.005)


GROUPS: dict[str, Callable[[Path], Iterator[Row]]] = {
    group.__name__.replace("_", "-"): group
    for group in (
        taylor_green,
        poiseuille,
        embedded,
        drag,
        placements,
        dfg,
        levels,
        transport,
        defaults,
    )
}
VERDICTS = {True: "meets", False: "MISSES", None: ""}


def rows_of(name: str, out: Path) -> list[Row]:
    kept = out / f"{name}.json"
    if not on_root(world(), kept.exists):
        text = to_json(list(GROUPS[name](out / name)))
        on_root(world(), lambda: write_text(kept, text, overwrite=True))
    return json.loads(on_root(world(), kept.read_text))


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.validation projection", description=__doc__.splitlines()[0]
    )
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--out", type=Path, default=Path("out/validate-projection"), metavar="DIR")
    arguments = parser.parse_args(words)
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(sorted(unknown))}")
    passed = True
    for name in arguments.groups or GROUPS:
        try:
            rows = rows_of(name, arguments.out)
        except KeyboardInterrupt:
            return 130
        passed &= all(row[-1] is not False for row in rows)
        if world().rank == 0:
            cells = [[*row[:-1], VERDICTS[row[-1]]] for row in rows]
            table = Table(cells, ["Case", "Found", "Reference", "Comparison", "Verdict"])
            print(f"## {name}\n\n{table.markdown()}\n", flush=True)
    return 0 if passed else 1
