"""The paper's three tables of errors."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.validation.paper.bench import Bench
from cutfem_vp.results.measures.integrals import velocity_errors

NORMS = ("l1", "l2", "linf")
HEADER = ["n", *(f"{norm}{suffix}" for norm in NORMS for suffix in ("", ", paper")), "order of l1"]
FLOOR = 1e-7
"""Smaller errors are those of the solver's tolerance, or of the stored file's precision."""

type Errors = Mapping[str, float]


def taylor_green(bench: Bench) -> None:
    bench.heading("Taylor-Green vortices")
    bench.say("Velocity errors of the projection solver at Re 100 and t = 1, by the paper's rule.")
    case = vp.cases.taylor_green().replace(solvers={"projection": {"viscous_rule": "paper"}})
    runs = [bench.solve(case, "projection", n)[0] for n in bench.tier.taylor_green]
    ours = {round(run["n"]): run["errors"] for run in runs if run["converged"]}
    bench.table(HEADER, _rows(ours, reference.PAPER_TAYLOR_GREEN_ERRORS))


def poiseuille(bench: Bench) -> None:
    whole, yielded = [], []
    bench.heading("Regularized Poiseuille flow")
    for z0, published in reference.PAPER_POISEUILLE_ERRORS.items():
        case = vp.cases.poiseuille(z0=z0)
        solves = [bench.solve(case, "projection", n, fields=True) for n in bench.tier.poiseuille]
        results = {round(run["n"]): result for run, result in solves if result}
        errors = {n: result.errors for n, result in results.items()}
        whole += [[z0, *row] for row in _rows(errors, published)]
        if z0 in reference.PAPER_POISEUILLE_YIELDED_ERRORS:
            errors = {
                n: velocity_errors(result, lambda points, z0=z0: np.abs(points[:, 1]) > z0)
                for n, result in results.items()
            }
            yielded += [
                [z0, *row] for row in _rows(errors, reference.PAPER_POISEUILLE_YIELDED_ERRORS[z0])
            ]
    bench.say("Errors of the projection solver, with n cells across and a plug out to z0.")
    bench.table(["z0", *HEADER], whole)
    bench.say(
        "The same, over the yielded region alone. There the profile is a parabola, which the "
        "scheme gets exactly; errors appear only as cell centres come near the edge of the plug."
    )
    bench.table(["z0", *HEADER], yielded)


def _shown(error: float | None) -> str | None:
    return None if error is None else f"{error:.2e}" if error > FLOOR else f"< {FLOOR:.0e}"


def _rows(ours: Mapping[int, Errors], paper: Mapping[int, tuple[float, ...]]) -> list[list[Any]]:
    rows, previous = [], None
    for n, errors in ours.items():
        pairs = zip((errors[norm] for norm in NORMS), paper.get(n, (None,) * 3), strict=True)
        cells = [_shown(value) for pair in pairs for value in pair]
        order = None
        if previous and min(errors["l1"], ours[previous]["l1"]) > FLOOR:
            order = f"{math.log(ours[previous]['l1'] / errors['l1'], n / previous):.2f}"
        rows.append([n, *cells, order])
        previous = n
    return rows
