"""Loading a result file as a `Result`."""

from __future__ import annotations

import json
import math
import os
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cutfem_vp.cases.storage import unpack
from cutfem_vp.errors import InputError
from cutfem_vp.parallel import together, world
from cutfem_vp.results.flow import Flow
from cutfem_vp.results.loads import Balances, BodyResult, FaceResult, FieldResult
from cutfem_vp.results.measures.traction import WallSlip
from cutfem_vp.results.plugs import MECHANISM_DELTA, RigidPlugs
from cutfem_vp.results.result import Result
from cutfem_vp.results.solution import Status
from cutfem_vp.results.vtkhdf.hdf5 import FORMAT_VERSION, OWN_GROUP, h5py, open_to_read
from cutfem_vp.results.vtkhdf.stored_flow import StoredFlow, grid_of

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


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
            with ExitStack() as on_failure:
                result = _read(on_failure.enter_context(open_to_read(path)), path, time, comm)
                on_failure.pop_all()
        except InputError as error:
            raise InputError(str(path), str(error)) from None
        except (OSError, LookupError, TypeError, ValueError) as error:
            if number := getattr(error, "errno", None):
                raise InputError(str(path), f"cannot be read ({os.strerror(number)})") from None
            problem = "is damaged, or is no result file; give a .vtkhdf that this program wrote"
            raise InputError(str(path), problem) from None
    return result


def load_frames(path: Path) -> list[Result]:
    """Every frame of a series, and none of a file that holds a single state."""
    comm = load_result(path).comm  # which refuses whatever is no result file
    with together(comm), open_to_read(path) as file:
        times = file["VTKHDF/Steps/Values"][:].tolist() if "Steps" in file["VTKHDF"] else []
    return [load_result(path, time=time) for time in times]


def _read(file: h5py.File, path: Path, time: float | None, comm: Intracomm) -> Result:
    own = file[OWN_GROUP]
    if (version := own.attrs["format_version"]) > FORMAT_VERSION:
        raise InputError("", f"has format version {version}; upgrade cutfem-vp to read it")
    frame = len(own["frames"]) - 1
    if time is not None:
        if "Steps" not in file["VTKHDF"]:
            raise InputError("", "holds a single state, not a series; leave the time out")
        frame = int(np.argmin(np.abs(file["VTKHDF/Steps/Values"][:] - time)))
    grid = grid_of(file, frame)
    arrays = {name: values[()] for name, values in grid.get("case_arrays", {}).items()}
    case = unpack(grid["case"].asstr()[()], arrays)
    summary = json.loads(own[f"frames/{frame}"][()])
    same = ("converged", "unknowns", "spacing", "warnings", "settings", "statistics", "solver")
    optional = ("time", "accuracy", "error_estimate", "dissipation", "at_rest", "yielded_volume")
    # JSON has null for an infinite number.
    limits: dict[str, Any] = {
        key: math.inf if summary[key] is None else summary[key]
        for key in ("load_factor", "critical_yield_stress")
        if key in summary
    }
    stored = StoredFlow(case, file, frame, str(path), summary.get("time", 0.0))
    flow: Flow = stored
    is_rigid = version < 4 or case.fluid.is_exact or "moves" in summary or summary.get("at_rest")
    if stored.has_stress and is_rigid:  # interpolation blurs the edges of its plugs
        plug_stress = (1 + MECHANISM_DELTA * ("moves" in summary)) * case.fluid.yield_limit
        flow = RigidPlugs(stored, case.resolved_fluid, plug_stress)
    gradient = summary.get("pressure_gradient")
    of_paths = ("stopped", "contact", "path_error", "start_times", "stop_times")
    result = Result(
        case=case,
        comm=comm,
        flow=flow,
        is_limit="moves" in summary,
        pressure_gradient=None if gradient is None else np.array(gradient, dtype=float),
        **limits,
        bodies={name: BodyResult(**_arrays(values)) for name, values in summary["bodies"].items()},
        faces={
            name: FaceResult(**_arrays(_numbers(face))) for name, face in summary["faces"].items()
        },
        ports={name: FaceResult(**_numbers(p)) for name, p in summary.get("ports", {}).items()},
        carried={name: FieldResult(**_numbers(f)) for name, f in summary.get("fields", {}).items()},
        history=[_numbers(json.loads(row)) for row in own["history"][slice(*summary["history"])]],
        message=summary.get("message", ""),
        status=Status(summary.get("status", Status.CONVERGED)),
        shortfall=summary.get("shortfall", ""),
        error_bars={
            k: math.inf if v is None else v for k, v in summary.get("error_bars", {}).items()
        },
        balances=Balances(**_numbers(summary["balances"])) if "balances" in summary else None,
        **{key: summary.get(key) for key in (*optional, *of_paths)},
        **{key: summary[key] for key in (*same, "seconds", "ranks")},
    )
    # Those of the solver's own field, not of its copy in single precision.
    result.errors = _numbers(summary["errors"]) if "errors" in summary else None
    result.outputs = _numbers(summary.get("outputs", {}))
    result.figures = [
        (name, value, result.error_bars.get(f"engineering.{name}", 0.0))
        for name, value in _numbers(summary.get("engineering", {})).items()
    ]
    result.slip = {name: WallSlip(**_numbers(w)) for name, w in summary.get("slip", {}).items()}
    return result


def _numbers(values: dict[str, Any]) -> dict[str, Any]:
    return {key: math.nan if value is None else value for key, value in values.items()}


def _arrays(values: dict[str, Any]) -> dict[str, Any]:
    return {k: np.array(v, dtype=float) if isinstance(v, list) else v for k, v in values.items()}
