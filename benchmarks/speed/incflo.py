"""Time a step of `projection` against incflo's, on the same grid, time step and tolerances.

    python -m benchmarks.incflo [--incflo EXECUTABLE] [--cores 2] [--steps 5] [--json FILE]

That is the section `incflo` of `python -m benchmarks.speed`, with more options.

The executable is a 3D build of incflo with MPI and embedded boundaries, made outside this project
from sources of April 2024. It runs on one rank a core, and `projection` on one thread a core.
Without it, its columns are left out.
"""

import argparse
import os
import re
import subprocess
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import cutfem_vp as vp
from benchmarks.speed.machine import launcher, peak_bytes
from cutfem_vp.results.output import to_json
from cutfem_vp.results.tables import Table

TOLERANCE = 1e-8
INITIAL_ITERATIONS = 1
SCHEMES = {"MOL": "method of lines", "Godunov": "Godunov"}


def taylor_green(steps: int) -> vp.Case:
    plane, n = vp.cases.taylor_green(), 128
    return plane.replace(
        domain=vp.Domain(lower=(0, 0, 0), upper=(1, 1, 0.25), periodic=("x", "y", "z")),
        initial=vp.Initial(velocity=(*plane.initial.velocity, 0)),
        exact=None,
        grid=vp.Grid(spacing=1 / n),
        time=vp.Time(end=1, step=0.5 / (n + 6 * n**2 / 100), max_steps=steps),
    )


def sphere(steps: int, bingham: float, reynolds: float, n: int = 16) -> vp.Case:
    """With the paper's time step, for a flow whose speeds sum to 2 at most."""
    case = vp.cases.sphere(bingham, reynolds)
    return case.replace(
        domain=case.domain.replace(mirror=()),
        initial=vp.Initial(velocity=(0, 0, 1)),
        grid=vp.Grid(spacing=1 / n),
        time=vp.Time(
            end=1, step=0.5 / (2 * n + 6 * n**2 * (bingham + 1) / reynolds), max_steps=steps
        ),
    )


def problems(steps: int) -> dict[str, vp.Case]:
    return {
        "Taylor-Green, Re 100": taylor_green(steps),
        "Sphere, Re 100": sphere(steps, 0, 100),
        "Sphere, Bi 340.7": sphere(steps, 340.7, 1e-3),
    }


def counts(case: vp.Case) -> list[int]:
    return np.rint((case.upper - case.lower) / case.grid.spacing).astype(int).tolist()


def time_projection(name: str, steps: int) -> dict[str, float]:
    """In a process of its own, so that the growth of its peak memory is this problem's."""
    case = problems(steps)[name]
    options = {"viscous_rule": "paper", "tolerance": TOLERANCE}
    vp.solve(case, n=8 if not case.bodies else 4, **options)  # loads or compiles the kernels
    before = peak_bytes()
    result = vp.solve(case, initial_iterations=INITIAL_ITERATIONS, **options)
    growth = peak_bytes() - before
    return {
        "projection": result.statistics["seconds_per_step"],
        "bytes_per_cell": growth / np.prod(counts(case)),
    }


def incflo_input(case: vp.Case, scheme: str, levels: int) -> str:
    """Any levels lie at the walls, in blocks of the size of `projection`'s bricks."""
    fluid = case.fluid
    keys: dict[str, Any] = {
        "max_step": case.time.max_steps,
        "stop_time": -1,
        "amr.n_cell": [count >> levels for count in counts(case)],
        "amr.max_level": levels,
        "amr.blocking_factor": 16,
        "amr.n_error_buf": 2,
        "amr.max_grid_size": 64,
        "geometry.prob_lo": case.domain.lower,
        "geometry.prob_hi": case.domain.upper,
        "geometry.is_periodic": [int(each) for each in case.periodic],
        "incflo.verbose": 1,
        "incflo.fixed_dt": case.time.step,
        "incflo.init_shrink": 1,
        "incflo.initial_iterations": INITIAL_ITERATIONS,
        "incflo.advection_type": scheme,
        "incflo.redistribution_type": "FluxRedist",
        "incflo.use_tensor_solve": 0,
        "incflo.use_tensor_correction": int(not levels),  # with levels it crashes
        "incflo.ro_0": fluid.density,
        "incflo.mu": fluid.viscosity,
    }
    for solver in "mac_proj", "nodal_proj", "scalar_diffusion", "tensor_diffusion":
        keys[f"{solver}.mg_rtol"] = TOLERANCE
    if fluid.yield_limit:
        keys["incflo.fluid_model"] = "bingham"
        keys |= {"incflo.tau_0": fluid.yield_stress, "incflo.papa_reg": fluid.regularization}
    for face in case.faces:
        side = f"{face.name[0]}{'hi' if face.side else 'lo'}"
        keys[f"{side}.type"], keys[f"{side}.velocity"] = "mass_inflow", face.condition.value
        keys[f"{side}.density"] = fluid.density
    if case.bodies:
        ball = case.bodies[0].shape
        keys |= {"incflo.geometry": "sphere", "sphere.internal_flow": 0, "incflo.ic_w": 1}
        keys |= {"sphere.center": ball.center, "sphere.radius": ball.radius}
    else:
        keys["incflo.probtype"] = 1  # its Taylor-Green vortices
    return "".join(f"{key} = {' '.join(map(str, np.ravel(v)))}\n" for key, v in keys.items())


def time_incflo(
    executable: Path, case: vp.Case, scheme: str, cores: int, levels: int = 0
) -> dict[str, float]:
    """The median `seconds` of a step, and the `cells` that no finer level covers."""
    with TemporaryDirectory() as folder:
        (Path(folder) / "inputs").write_text(incflo_input(case, scheme, levels))
        command = [*launcher(cores), executable.resolve(), "inputs"]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    seconds = [float(each) for each in re.findall(r"Time per step (\S+)", run.stdout)]
    if run.returncode or not seconds:
        raise SystemExit(f"incflo failed:\n{run.stdout[-1500:]}\n{run.stderr[-1500:]}")
    sizes = dict(re.findall(r"Level (\d+) +\d+ grids +(\d+) cells", run.stdout))
    cells = sum(int(size) * (1 if level == "0" else 7 / 8) for level, size in sizes.items())
    return {"seconds": median(seconds), "cells": round(cells)}


def measure(executable: Path | None, cores: int = 2, steps: int = 5) -> list[dict[str, Any]]:
    """A row for each problem; times are the median seconds of a step."""
    os.environ["NUMBA_NUM_THREADS"] = str(cores)
    rows = []
    for name, case in problems(steps).items():
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            row = {"problem": name, "cells": counts(case)}
            row |= pool.submit(time_projection, name, steps).result()
        if executable:
            row |= {s: time_incflo(executable, case, s, cores)["seconds"] for s in SCHEMES}
        rows.append(row)
    return rows


def table(rows: list[dict[str, Any]]) -> Table:
    schemes = [scheme for scheme in SCHEMES if scheme in rows[0]]
    header = ["Problem", "Cells", "Step (s)", "Per cell (µs)", "Bytes per cell"]
    header += [f"incflo, {SCHEMES[scheme]} (s)" for scheme in schemes]
    lines = [
        [
            row["problem"],
            " x ".join(map(str, row["cells"])),
            f"{row['projection']:.3f}",
            f"{1e6 * row['projection'] / np.prod(row['cells']):.2f}",
            round(row["bytes_per_cell"]),
            *(f"{row[s]:.2f} ({row[s] / row['projection']:.1f} times)" for s in schemes),
        ]
        for row in rows
    ]
    return Table(lines, header)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--incflo", type=Path, metavar="EXECUTABLE")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--steps", type=int, default=5)
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the rows here as well")
    arguments = parser.parse_args()
    if arguments.incflo and not os.access(arguments.incflo, os.X_OK):
        parser.error(f"{arguments.incflo} is no executable")
    rows = measure(arguments.incflo, arguments.cores, arguments.steps)
    print(table(rows).markdown())
    if arguments.json:
        arguments.json.write_text(to_json(rows))
