"""Loading a result file as a `Result`, whose flow is read a slab at a time when it is sampled."""

from __future__ import annotations

import json
import math
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cutfem_vp.arrays import AXES, Array, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.storage import unpack
from cutfem_vp.errors import InputError
from cutfem_vp.parallel import together, world
from cutfem_vp.results import lattices
from cutfem_vp.results.flow import Sample
from cutfem_vp.results.loads import Balances, BodyResult, FaceResult
from cutfem_vp.results.result import Result
from cutfem_vp.results.vtkhdf.hdf5 import h5py
from cutfem_vp.results.vtkhdf.writer import FORMAT_VERSION, OWN_GROUP

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_CACHED_SLABS = 8


def load_result(
    path: str | PathLike[str], *, time: float | None = None, comm: Intracomm | None = None
) -> Result:
    """Read a result file, or the `result.vtkhdf` in a folder.

    Of a series it gives the last frame, or the one nearest to `time`.
    """
    path, comm = Path(path), world() if comm is None else comm
    with together(comm):
        path = path / "result.vtkhdf" if path.is_dir() else path
        if not path.is_file():
            raise InputError(str(path), "no such file; `cutfem-vp run CASE --out DIR` writes one")
        try:
            result = _read(h5py.File(path, "r"), time, comm)
        except InputError as error:
            raise InputError(str(path), str(error)) from None
        except (OSError, KeyError, TypeError, ValueError):
            problem = "is damaged, or is no result file; give a .vtkhdf that this program wrote"
            raise InputError(str(path), problem) from None
    return result


def _read(file: h5py.File, time: float | None, comm: Intracomm) -> Result:
    own = file[OWN_GROUP]
    if (version := own.attrs["format_version"]) > FORMAT_VERSION:
        raise InputError("", f"has format version {version}; upgrade cutfem-vp to read it")
    arrays = {name: values[()] for name, values in own.get("case_arrays", {}).items()}
    case = unpack(own["case"].asstr()[()], arrays)
    frame = len(own["frames"]) - 1
    if time is not None:
        if "Steps" not in file["VTKHDF"]:
            raise InputError("", "holds a single state, not a series; leave the time out")
        frame = int(np.argmin(np.abs(file["VTKHDF/Steps/Values"][:] - time)))
    summary = json.loads(own[f"frames/{frame}"][()])
    same = ("converged", "unknowns", "spacing", "warnings", "settings", "statistics", "solver")
    optional = ("time", "accuracy", "error_estimate", "dissipation", "at_rest")
    result = Result(
        case=case,
        comm=comm,
        flow=StoredFlow(case, file, frame),
        bodies={name: _body(values) for name, values in summary["bodies"].items()},
        faces={name: FaceResult(**_numbers(face)) for name, face in summary["faces"].items()},
        history=[_numbers(json.loads(row)) for row in own["history"][slice(*summary["history"])]],
        message=summary.get("message", ""),
        balances=Balances(**_numbers(summary["balances"])) if "balances" in summary else None,
        **{key: summary.get(key) for key in optional},
        **{key: summary[key] for key in (*same, "seconds", "ranks")},
    )
    # Those of the solver's own field, not of its copy in single precision.
    result.errors = _numbers(summary["errors"]) if "errors" in summary else None
    return result


def _numbers(values: dict[str, Any]) -> dict[str, Any]:
    return {key: math.nan if value is None else value for key, value in values.items()}


def _body(values: dict[str, Any]) -> BodyResult:
    given: dict[str, Any] = {
        key: np.array(v, dtype=float) if isinstance(v, list) else v for key, v in values.items()
    }
    return BodyResult(**given)


class StoredFlow:
    """Multilinear between the nodes; away from walls, the velocity is exact for quadratics."""

    def __init__(self, case: Case, file: h5py.File, frame: int) -> None:
        own = file[OWN_GROUP]
        self._case, self._data = case, file["VTKHDF/PointData"]
        self._nodes = tuple(own[f"lines/{axis}"][:] for axis in AXES[: case.dimension])
        self.lines = tuple(line[:: own.attrs["refine"]] for line in self._nodes)
        self._strides = np.cumprod([1, *(len(line) for line in self._nodes[:-1])])
        self._layers = lattices.layers_per_slab(self._nodes)
        self._start = frame * self._strides[-1] * len(self._nodes[-1])
        self._slab = lru_cache(_CACHED_SLABS)(self._read_slab)

    def _read_slab(self, number: int) -> tuple[Array, Array, Array]:
        first, dimension = number * self._layers, self._case.dimension
        last = min(first + self._layers + 1, len(self._nodes[-1]))
        rows = slice(*(self._start + self._strides[-1] * layer for layer in (first, last)))
        try:
            velocity = self._data["velocity"][rows][:, :dimension]
            gradient = self._data["velocity_gradient"][rows].reshape(-1, 3, 3)
            return velocity, gradient[:, :dimension, :dimension], self._data["pressure"][rows]
        except (OSError, KeyError):
            raise InputError(self._data.file.filename, "is damaged; write it again") from None

    def sample(self, points: Array) -> Sample:
        case = self._case
        sample = Sample.blank(*points.shape)
        margin = 1e-9 * (case.upper - case.lower)
        inside = np.all((points >= case.lower - margin) & (points <= case.upper + margin), axis=-1)
        distance = np.full(len(points), -1.0)
        distance[inside] = case.distance(points[inside])
        wet = np.flatnonzero(distance >= 0)
        indices, widths = lattices.locate(self._nodes, points[wet])
        lowest = np.stack([line[i] for line, i in zip(self._nodes, indices.T, strict=True)], -1)
        numbers, indices[:, -1] = np.divmod(indices[:, -1], self._layers)
        for number in np.unique(numbers):
            own = numbers == number
            rows = wet[own]
            nodes, arms = indices[own] @ self._strides, points[rows] - lowest[own]
            blended = self._blend(int(number), nodes, arms, widths[own], distance[rows])
            sample.velocity[rows], sample.gradient[rows], sample.pressure[rows] = blended
        return sample

    def _blend(
        self, slab: int, nodes: Array, arms: Array, widths: Array, distance: Array
    ) -> list[Array]:
        """Interpolate at `arms` from the lowest corners `nodes`, skipping corners without data."""
        velocity, gradient, pressure = self._slab(slab)
        totals = [
            np.zeros((len(nodes), *each.shape[1:])) for each in (velocity, gradient, pressure)
        ]
        weight_sum = np.zeros(len(nodes))
        # Half a Taylor step from each corner cancels the error of linear interpolation. It is faded
        # out at walls, where a thin boundary layer would make it overshoot.
        step = np.minimum(distance / norm(widths), 1)[:, None] / 2
        for corner in lattices.corner_offsets(self._case.dimension):
            at, arm = nodes + corner @ self._strides, arms - corner * widths
            known = np.isfinite(pressure[at])
            weight = known * np.maximum(np.prod(1 - np.abs(arm) / widths, axis=-1), 1e-30)
            stepped = velocity[at] + step * np.einsum("pij,pj->pi", gradient[at], arm)
            for total, values in zip(totals, (stepped, gradient[at], pressure[at]), strict=True):
                values[~known] = 0.0
                total += (weight * values.T).T
            weight_sum += weight
        with np.errstate(invalid="ignore"):
            return [(total.T / weight_sum).T for total in totals]
