"""Solvers that give a known answer at once, installed as another package would install them.

They are for the built-in `cylinder`. Its drag is `true_drag` x (1 + error), where the error is
the option `bias` plus the square of the spacing.
"""

from pathlib import Path

import numpy as np
import pytest

import cutfem_vp as vp
from cutfem_vp.results.loads import Balances, BodyResult
from tests.results.analytic import result_of

CALLS = []
"""The Bingham number of each solve, and that of the result it started from."""
INTERRUPT_AT = None


def true_drag(bingham):
    return 12 * bingham + 25 * bingham**0.4 if bingham else 22.0


def solve(job):
    case, options, spacing = job.case, job.options, job.spacing or 1 / 16
    bingham = case.fluid.yield_limit
    CALLS.append((bingham, job.start and job.start.case.fluid.yield_limit))
    print("chatter from a library")
    job.progress(vp.Progress("newton", step=1, residual=0.25, drag_coefficient=20.0))
    if job.accuracy:
        answer = ("drag_coefficient", 4300.0)
        job.progress(
            vp.Progress("newton", cells=1200, memory=25e7, answer=answer, error_estimate=0.02)
        )
    if options.get("fails_on_rank") == job.comm.rank:
        raise vp.InputError("rank", "has a problem of its own")
    job.comm.barrier()
    factor = 1 + options.get("bias", 0) + spacing**2
    force = np.array([1e-14, true_drag(bingham) * factor])

    def velocity(points):
        ring = np.maximum(2.25 - np.sum((points - (2, 3)) ** 2, axis=1), 0)
        return (1 - factor * ring[:, None] ** 2 / 4) * (0, 1)

    converged = bingham not in (options.get("diverges_at"), INTERRUPT_AT)
    result = result_of(
        case,
        velocity,
        cells=8,
        comm=job.comm,
        spacing=spacing,
        bodies={case.bodies[0].name: BodyResult(force, np.zeros(3))},
        converged=converged,
        message="" if converged else "the residual stalled",
        history=[{"step": step, "residual": 0.1**step} for step in (1, 2, 3)],
        accuracy=job.accuracy,
        error_estimate=job.accuracy and options.get("estimate", job.accuracy / 2),
        balances=Balances(*options.get("losses", (0, 0)), "near (2, 3)"),
        settings={"form": "planar", "mirrors": ["x", "y"]},
    )
    if bingham == INTERRUPT_AT:
        raise vp.Interrupted(result)
    return result


@pytest.fixture(autouse=True)
def installed(tmp_path_factory, tmp_path, monkeypatch):
    """The solvers `model` and `other`, here and in child processes, and an empty working folder."""
    folder = tmp_path_factory.mktemp("site")
    monkeypatch.chdir(tmp_path)
    info = folder / "model_solvers-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: model-solvers\nVersion: 1\n")
    entries = "".join(f"{name} = tests.studies.model:solve\n" for name in ("model", "other"))
    (info / "entry_points.txt").write_text(f"[cutfem_vp.solvers]\n{entries}")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", f"{folder}:{Path(__file__).parents[2]}")
    CALLS.clear()
