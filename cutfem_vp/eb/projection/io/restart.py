"""Continuing from a checkpoint: whatever differs from its case is honoured, or refused by name."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from fnmatch import fnmatch
from math import inf
from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, Array, digest
from cutfem_vp.cases.case import Case
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.io.checkpoint import KEY, Checkpoint
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.options import Options
from cutfem_vp.eb.projection.stepping import initial
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.errors import InputError
from cutfem_vp.formula import depends_on_time
from cutfem_vp.job import Job
from cutfem_vp.results.output import plain

MIRROR = "solvers.projection.mirror"
LEVELS, BRICK = "solvers.projection.levels", "solvers.projection.brick"
FIXED = {
    "kind of run": ["time.end"],
    "geometry": ["domain.*", "bodies.*"],
    "hierarchy": [LEVELS, BRICK],
    "grid": ["n", "grid.spacing", "reference.length", "domain.mirror", MIRROR],
    "set of open and periodic faces": ["boundaries.*", "domain.mirror", MIRROR],
}
"""What a restart must have in common with the run that it continues, and the keys that set it."""
WIDTHS = "regularization", "zero_shear_viscosity"
MOTIONS = ["boundaries.*", "bodies.*.velocity", "bodies.*.angular_velocity", "bodies.*.pivot"]


def _flattened(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flattened(f"{key}.{name}".lstrip("."), item)
    else:
        yield key, "a function" if callable(value) else plain(value)


def describe(grid: CutGrid, options: Options) -> dict[str, Any]:
    """The entries of a checkpoint's header that a restart is checked against."""
    case = grid.case
    table = case.to_table() | {"fluid": case.resolved_fluid.to_table(), "solvers": {}}
    table.pop("outputs", None)
    for name, field in case.initial:
        if callable(field):  # known by its values, in single precision to be safe from rounding
            values = np.asarray(field(case.wet_points[:100], 0.0), np.float32)
            table["initial"][name] = f"function {digest([values])[:8]}"
    n = float(f"{case.scales.length / grid.spacing.max():.6g}")
    mirrored = bool(grid.region.mirrors) or not case.mirrors
    levels = {LEVELS: options.levels, BRICK: options.brick} if options.levels else {}
    return {
        "kind of run": "steady" if case.time is None else "in time",
        "geometry": case.geometry_fingerprint,
        "hierarchy": levels or None,
        "grid": [grid.counts.tolist(), grid.region.lower.tolist(), grid.region.upper.tolist()],
        "set of open and periodic faces": [[f.name, f.is_open] for f in grid.region.faces],
        "keys": dict(_flattened("", table)) | {"n": n, MIRROR: mirrored} | levels,
    }


class Restart:
    """A run that continues a checkpoint. `job` is the one to solve, and `notes` the header."""

    def __init__(self, job: Job, options: Options, checkpoint: Checkpoint) -> None:
        self.job, self._options, self._checkpoint = job, options, checkpoint
        self.notes = dict(checkpoint.header)
        self.warnings: list[str] = []
        self.settings: dict[str, Any] = {}
        if job.case.time is not None and self.notes["kind of run"] == "in time":
            self._keep_fluid()

    def _keep_fluid(self) -> None:
        """A default regularization follows the speeds up to time.end, so keep the first run's."""
        case, own = self.job.case, self.job.case.scales.small_rate
        if case.fluid.with_defaults(2 * own) == case.resolved_fluid:
            return
        first = self.notes.setdefault("small_rate", 1e-3 * case.scales.rate)  # version 1's rule
        if self.notes["version"] == 1:
            drives = [case.fluid.body_force, *(face.condition.value for face in case.faces)]
            if any(depends_on_time(each) for each in drives if each is not None):
                self.warnings.append(
                    "the checkpoint does not record its default regularization, which follows "
                    "time.end; if that has changed, give fluid.regularization as first printed"
                )
        if first != own:
            self.job = replace(self.job, case=case.replace(fluid=case.fluid.with_defaults(first)))
            if case.fluid.yield_limit and not any(getattr(case.fluid, k, None) for k in WIDTHS):
                self.settings["regularization_chosen"] = True
            if first > 10 * own:
                self.warnings.append(
                    f"the checkpoint's default regularization is kept, which is {first / own:.3g} "
                    "times this case's own; give fluid.regularization to change it"
                )

    def split_tiles(self, root: Tree) -> Array | None:
        """The keys of the tiles that the checkpoint's tree splits, if it has this root."""
        tree = self.notes.get("tree")
        fits = (
            tree is not None
            and tree["edges"] == [line.tolist() for line in root.edges]
            and self.notes["hierarchy"][LEVELS] == self._options.levels
            and self.notes["geometry"] == self.job.case.geometry_fingerprint
        )
        return np.array(self.notes["tree"]["split"], np.int64) if fits else None

    def resume(self, operators: Operators, state: State) -> None:
        """Fill a state from the checkpoint, and bring it into line with the case."""
        case, now = operators.grid.case, describe(operators.grid, self._options)
        self._now, self._then = now["keys"], self.notes.get("keys", now["keys"])
        for what, keys in FIXED.items():
            if self.notes.get(what) != now[what]:
                why = self._were(self._changed(keys)) or f"see {', '.join(keys)}"
                raise self._refusal(f"is of another {what} ({why})")
        if case.time and (keys := self._changed(["initial.*"])):
            raise self._refusal(f"is past its initial state ({self._were(keys)})")
        self._checkpoint.fill(operators, state)
        changed = {*self._changed(["fluid.*", *MOTIONS]), *self._take_density(operators, state)}
        self._check_schedule(case, state, sorted(changed))
        initial.use_density(operators, state)
        self._relabel_history(case)

        if case.time and changed:  # the step before says nothing of the next, as at time zero
            state.dt, state.acceleration[:] = 0.0, 0.0
            if self._changed(MOTIONS):
                operators.boundaries.move_to(state.time)
                initial.project(operators, state)

    def _changed(self, patterns: list[str]) -> list[str]:
        keys = [key for key in self._then | self._now if self._then.get(key) != self._now.get(key)]
        return [key for key in keys if any(fnmatch(key, pattern) for pattern in patterns)]

    def _were(self, keys: list[str]) -> str:
        return ", ".join(f"{key} was {self._then.get(key, 'not given')}" for key in keys)

    def _refusal(self, problem: str) -> InputError:
        cure = "restart with the case and n that wrote it, or start from its result instead"
        return InputError(KEY, f"{self._checkpoint.path} {problem}; {cure}")

    def _take_density(self, operators: Operators, state: State) -> list[str]:
        """A uniform density is the case's. Returns its key, if that is not the checkpoint's."""
        grid, case = operators.grid, operators.grid.case
        densities = state.density[grid.fluid]
        least, most = (
            sign * grid.cells.greatest(np.max(sign * densities, initial=-inf)) for sign in (-1, 1)
        )
        if least == most and case.initial.density is None:
            state.density[:] = case.fluid.density
            return ["fluid.density"] if most != case.fluid.density else []
        if not operators.density_varies:
            why = self._were(self._changed(["*.density"])) or "see initial.density, boundaries.*"
            raise self._refusal(f"holds a density that varies ({why})")
        if keys := self._changed(["fluid.density"]):
            raise self._refusal(f"holds a density that varies ({self._were(keys)})")
        return []

    def _check_schedule(self, case: Case, state: State, changed: list[str]) -> None:
        if case.time is None:
            return
        for key, limit, reached in (
            ("time.end", case.time.end, state.time),
            ("time.max_steps", case.time.max_steps or inf, state.step),
        ):
            problem = f"{self._checkpoint.path} has already reached {reached:.6g}"
            if limit < reached * (1 - 1e-9):
                raise InputError(key, f"{problem}; raise it, or run from the start")
            if changed and limit <= reached * (1 + 1e-9):
                problem += f", so the new {', '.join(changed)} would have no effect"
                raise InputError(key, f"{problem}; raise it")

    def _relabel_history(self, case: Case) -> None:
        """Give earlier rows this case's names for the bodies, and its drag coefficient."""
        names = {self._then[f"bodies.{i}.name"]: body.name for i, body in enumerate(case.bodies)}
        history = []
        for old in self.notes["history"]:
            row = {}
            for key, value in old.items():
                body, dot, quantity = key.rpartition(".")
                row[names.get(body, body) + dot + quantity] = value
            row.pop("drag_coefficient", None)
            if drag := case.drag:
                force = [row.get(f"{drag.body}.force_{axis}") for axis in AXES[: case.dimension]]
                if None not in force:
                    row["drag_coefficient"] = drag.coefficient(np.array(force))
            history.append(row)
        self.notes["history"] = history
