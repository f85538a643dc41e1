"""What a run reports and keeps: progress, the history and its CSV file, checkpoints, results."""

from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.eb.projection.io import checkpoint
from cutfem_vp.eb.projection.io.restart import Restart, describe
from cutfem_vp.eb.projection.measures.faces import BoxFaces
from cutfem_vp.eb.projection.measures.flow import DensityFlow, GridFlow
from cutfem_vp.eb.projection.measures.integrals import Integrals
from cutfem_vp.eb.projection.measures.loads import power
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.options import Options
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.job import Job
from cutfem_vp.parallel import on_root
from cutfem_vp.results.flow import Flow, MirroredFlow
from cutfem_vp.results.loads import Balances, BodyResult
from cutfem_vp.results.output import check_writable, explained, to_csv, write_text
from cutfem_vp.results.result import Result

HISTORY_NAME = "forces.csv"
FLUSH_SECONDS = 2.0
LOADS = "force", "torque", "pressure_force", "viscous_force"


class Records:
    def __init__(self, job: Job, options: Options, operators: Operators, state: State) -> None:
        self._job, self._options = job, options
        self.attach(operators, state)
        self.first_step = state.step
        self.history: list[dict[str, float]] = []
        self.bodies: dict[str, BodyResult] = {}
        self.balances: Callable[[], Balances | None] = lambda: Balances(0.0, 0.0)
        """The march's measure of the balances. Before any step, nothing has passed."""
        self.warnings: list[str] = []
        self.settings: dict[str, Any] = {}
        self.notes: dict[str, Any] = {}
        """What else a restart needs."""
        self.step_seconds: list[float] = []
        self.rejected_steps = 0
        self._earlier: Counter[str] = Counter()
        """The statistics of the grids before this one."""
        self._began = perf_counter()
        self._rows_written = 0
        self._columns: dict[str, None] = {}
        self._flushed = self._saved = 0.0
        if job.directory is not None:
            self.warnings += on_root(job.comm, self._make_room)

    def attach(self, operators: Operators, state: State) -> None:
        self._operators, self._state = operators, state
        self.faces, self.integrals = BoxFaces(operators), Integrals(operators)

    def detach(self) -> None:
        """Let go of the grid, before another is attached."""
        self._earlier.update(self._operators.cycles | {"regrids": 1})
        self.balances = lambda: None
        del self._operators, self._state, self.faces, self.integrals

    def _make_room(self) -> list[str]:
        """The files of an earlier run are set aside, unless this one continues it."""
        directory, restart = self._job.directory, self._options.restart
        assert directory is not None
        check_writable(directory)
        earlier = [directory / name for name in (checkpoint.NAME, HISTORY_NAME)]
        if restart and restart.resolve() in (directory.resolve(), earlier[0].resolve()):
            return []
        moved = []
        for path in (path for path in earlier if path.exists()):
            with explained(path):
                moved.append(path.replace(path.with_stem(f"{path.stem}-previous")).name)
        return [f"an earlier run's files were kept as {' and '.join(moved)}"] if moved else []

    def carry_over(self, restart: Restart) -> None:
        saved = restart.notes
        self.history = saved["history"]
        self.notes |= {key: saved[key] for key in (*self.notes, "next_step") if key in saved}
        self.balances = lambda: Balances(**saved["balances"]) if saved.get("balances") else None
        self.warnings += restart.warnings
        self.settings |= restart.settings

    @property
    def drag_coefficient(self) -> float | None:
        drag = self._job.case.drag
        return drag.coefficient(self.bodies[drag.body].force) if drag else None

    def _pressure_gradient(self) -> Array | None:
        case = self._job.case
        return None if case.fluid.flow_rate is None else 0.0 - self._state.drives[: case.dimension]

    def add_row(self, **leading: float) -> None:
        row = {"step": self._state.step} | leading
        for name, body in self.bodies.items():
            for kind in LOADS:
                for axis, value in zip(AXES, getattr(body, kind), strict=False):
                    if kind != "torque" or axis == "z" or len(body.force) == 3:
                        row[f"{name}.{kind}_{axis}"] = float(value)
        if self.drag_coefficient is not None:
            row["drag_coefficient"] = self.drag_coefficient
        if self._job.case.time is not None:
            row["flow_rate"] = self.faces.flow_rate(self._state)
            if (gradient := self._pressure_gradient()) is not None:
                row |= {
                    f"pressure_gradient_{a}": float(g) for a, g in zip(AXES, gradient, strict=False)
                }
            row["kinetic_energy"] = self.integrals.kinetic_energy(self._state)
            row["yielded_fraction"] = self.integrals.yielded_fraction(self._state.velocity)
            outputs = self.result().outputs if self._job.case.outputs else {}
            row |= {f"outputs.{name}": value for name, value in outputs.items()}
        self.history.append(row)

    def recall_loads(self) -> None:
        """Take the loads from the last row, since a checkpoint lacks the step that led to them."""
        row, case = self.history[-1], self._job.case
        for body in (body for body in case.bodies if f"{body.name}.force_x" in row):
            loads: dict[str, Any] = {}
            for kind in LOADS:
                axes = AXES[: 3 if kind == "torque" else case.dimension]
                loads[kind] = np.array([row.get(f"{body.name}.{kind}_{a}", 0.0) for a in axes])
            work = power(body, loads["force"], loads["torque"])
            self.bodies = self.bodies | {body.name: BodyResult(**loads, power=work)}

    def keep_files_fresh(self) -> float:
        """Returns the seconds that the run has taken, the same on every rank."""
        elapsed = self._operators.grid.cells.greatest(perf_counter() - self._began)
        if elapsed - self._saved >= self._options.checkpoint_seconds:
            self.save()
            self._saved = elapsed
        elif elapsed - self._flushed >= FLUSH_SECONDS:
            self._flush()
            self._flushed = elapsed
        return elapsed

    def _flush(self) -> None:
        directory, rows = self._job.directory, self.history[self._rows_written :]
        if directory is not None and rows:
            on_root(self._job.comm, lambda: self._append(directory / HISTORY_NAME, rows))
            self._rows_written = len(self.history)

    def _append(self, path: Path, rows: list[dict[str, float]]) -> None:
        """The file is written afresh until its columns have settled, as after a restart."""
        if not self._rows_written or not rows[0].keys() <= self._columns.keys():
            self._columns = {key: None for row in self.history for key in row}
            write_text(path, to_csv(self.history), overwrite=True)
            return
        text = to_csv([self._columns | row for row in rows])
        with explained(path), path.open("a", encoding="utf-8", newline="") as file:
            file.writelines(text.splitlines(keepends=True)[-len(rows) :])

    def save(self, name: str = checkpoint.NAME) -> Path | None:
        if self._job.directory is None:
            return None
        self._flush()
        path, balances = self._job.directory / name, self.balances()
        notes = describe(self._operators.grid, self._options) | self.notes
        notes |= {"balances": balances and asdict(balances), "history": self.history}
        checkpoint.save(path, self._operators, self._state, notes)
        return path

    def result(self, converged: bool = True, message: str = "") -> Result:
        """The result of the present state, which later steps leave as it is."""
        job, operators, state = self._job, self._operators, self._state
        grid = operators.grid
        flow: Flow = MirroredFlow(GridFlow(grid, state), grid.region.mirrors)
        if operators.density_varies:
            flow = DensityFlow(grid, state)
        cells = grid.cells.count(grid.fluid)
        nodes = grid.cells.count(operators.projection.poisson.active)
        statistics: dict[str, float] = {"steps": state.step}
        statistics["cells"] = grid.cells.count(grid.cells.owned)
        statistics |= {name: self._earlier[name] + n for name, n in operators.cycles.items()}
        if grid.bricks:
            statistics["regrids"] = self._earlier["regrids"]
        if job.case.time is not None:
            statistics["rejected_steps"] = self.rejected_steps
        if self.step_seconds:
            statistics["seconds_per_step"] = grid.cells.greatest(median(self.step_seconds))
        settings = self._options.model_dump(mode="json", exclude={"callbacks"}) | {
            "form": "planar" if grid.dimension == 2 else "3D",
            "mirrors": [AXES[mirror.axis] for mirror in grid.region.mirrors],
            "cells": grid.counts.tolist(),
        }
        return Result(
            case=job.case,
            comm=job.comm,
            converged=converged,
            message=message,
            unknowns=(grid.dimension + operators.density_varies) * cells + nodes,
            spacing=float(grid.spacing.max()),
            bodies=self.bodies,
            flow=flow,
            faces=self.faces(state),
            pressure_gradient=self._pressure_gradient(),
            balances=self.balances(),
            dissipation=self.integrals.dissipation(state.velocity),
            warnings=list(self.warnings),
            history=list(self.history),
            settings=settings | self.settings,
            statistics=statistics,
            time=state.time if job.case.time else None,
            solver=job.solver,
            seconds=perf_counter() - self._began,
        )
