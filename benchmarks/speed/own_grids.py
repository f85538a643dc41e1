"""Both solvers asked for an accuracy on shapes that have no reference, as whole commands."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import cutfem_vp as vp
from benchmarks.references import equipment
from benchmarks.speed.commands import command
from benchmarks.speed.rounds import Found, Plan, at_least, ratios, seconds, under, with_range
from cutfem_vp.cache import cache_directory
from cutfem_vp.results.tables import Table, error_bar, percent

TARGET = 20
PATIENCE = 1.2 * TARGET
"""`dolfinx` is stopped after so many times `steady`'s time, as the race is then decided."""
_COMPILING = 30
"""Seconds in which a run has compiled what its case needs."""


def cad_part() -> vp.Case:
    """A cup with sharp edges, tilted so that it has no mirror plane, in a stream at Bi 10."""
    cup = vp.Stl(file=equipment.MESHES / "cup.obj").rotated(30, (1, 2, 0))
    return vp.Case(
        name="cup",
        domain={"lower": (-2, -2, -2), "upper": (2, 2, 2)},
        fluid=vp.Bingham(viscosity=1, yield_stress=10),
        bodies=[vp.Body(name="cup", shape=cup)],
        boundaries={"default": {"type": "velocity", "value": (0, 0, 1)}},
    )


def with_no_mesh(
    file: Path | str, solver: str, accuracy: float, limit: float | None = None, ranks: int = 2
) -> Found:
    """With its forms compiled, but with no mesh yet: finding one is a part of the job."""
    words = ["run", str(file), "--solver", solver, "--accuracy", str(accuracy), "--json", "--quiet"]
    with TemporaryDirectory() as folder:
        Path(folder, "forms").symlink_to(cache_directory("forms").resolve())
        if solver == "steady":
            return command(words, limit=limit)
        return command(words, ranks=ranks, variables={"CUTFEM_VP_CACHE": folder}, limit=limit)


def _estimate(found: Found) -> str | None:
    if found["stopped"]:
        return "stopped"
    return error_bar(found["error_estimate"]) if found["converged"] else "NOT converged"


def _load(found: Found, case: vp.Case) -> np.ndarray:
    """On the last body: its force, or its torque if it turns."""
    body = case.bodies[-1]
    return np.array(found["bodies"][body.name]["torque" if body.angular_velocity else "force"])


def _race(plan: Plan, case: vp.Case, accuracy: float) -> list[str | None]:
    file = (plan.folder / f"{case.name}.toml").resolve()
    file.write_text(vp.cases.to_toml(case))
    for solver in "steady", "dolfinx":  # to compile what this case needs
        with_no_mesh(file, solver, 0.5, _COMPILING)
    times = []

    def ours() -> Found:
        times.append((found := with_no_mesh(file, "steady", accuracy))["seconds"])
        return found

    fast, slow = plan.take_turns(
        [
            ours,
            lambda: with_no_mesh(
                file, "dolfinx", accuracy, min(PATIENCE * times[-1], plan.patience)
            ),
        ]
    )
    sooner, ended = ratios(slow, fast), [found for found in slow if not found["stopped"]]
    over = "over " * (2 * len(ended) <= len(slow))
    load, *others = (_load(found, case) for found in (fast[0], *ended))
    apart = [np.linalg.norm(load - other) / np.linalg.norm(other) for other in others]
    is_open = over and np.median(sooner) < TARGET
    verdict = "undecided" if is_open else at_least(TARGET, sooner)
    return [
        seconds(fast),
        _estimate(fast[0]),
        over + seconds(slow),
        _estimate((ended or slow)[0]),
        percent(apart[0]) if apart else None,
        over + with_range(sooner),
        verdict if fast[0]["converged"] else "MISSED",
    ]


def _rows(plan: Plan) -> Iterator[list[str | None]]:
    cases = [vp.cases.sphere_cube(), equipment.paddle(), cad_part()]
    for case in [equipment.paddle(2)] if plan.tiny else cases:
        yield [case.name, *_race(plan, case, 0.1 if plan.tiny else 5e-3)]


def section(plan: Plan) -> list[Table]:
    header = ["Case", "steady", "Its estimate", "dolfinx", "Its estimate", "Loads differ by"]
    return [Table(list(_rows(plan)), [*header, "Sooner", "Target"])]


def force_vector(plan: Plan) -> list[Table]:
    """The error is the solver's estimate: no reference for the side force is as close as this."""
    accuracy = 0.5 if plan.tiny else 3e-3
    with_no_mesh("sphere-cube", "steady", 0.5, _COMPILING)
    (runs,) = plan.take_turns([partial(with_no_mesh, "sphere-cube", "steady", accuracy)])
    times = [found["seconds"] for found in runs]
    verdict = under(120, times) if runs[0]["converged"] else "MISSED"
    force = _load(runs[0], vp.cases.sphere_cube()).tolist()
    row = [percent(accuracy), force, _estimate(runs[0]), with_range(times)]
    return [Table([[*row, verdict]], ["Asked for", "Force", "Its estimate", "Seconds", "Target"])]
