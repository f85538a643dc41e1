"""A case as plain data, complete without its files and without its user's Python code.

Triangles, STEP files and images are embedded, a function becomes samples of itself, and a user's
fluid model becomes the arithmetic that it does. Nothing that is read back is executed.
"""

import gzip
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.analysis.features import find_features
from cutfem_vp.cases.analysis.scales import Scales
from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.cases.tables import ExactVelocity
from cutfem_vp.errors import InputError
from cutfem_vp.geometry import SignedDistance
from cutfem_vp.geometry.filed import Filed, StoredFile, unzipped
from cutfem_vp.geometry.stl import Triangulated
from cutfem_vp.rheology.recorded import RecordedFluid
from cutfem_vp.spec import Spec

FORMAT_VERSION = 4
"""Version 2 adds `flow_scales`, `units` and `measured`; version 3 flow rates, slip, frames and the
exact law; and version 4 outputs, parameters, ports, walls' velocities, more shapes, carried
fields and a box that is left out. A case is stored in the oldest that holds it."""
_SHAPES_OF_VERSION_4 = "cone", "revolution", "prism", "tube", "step", "voxels"
_MAX_SOURCE_BYTES = 256 << 20
SAMPLES_ALONG_AXIS = {2: 65, 3: 17}


@dataclass(frozen=True, eq=False)
class Samples:
    """Stands for a function, interpolating `values[time, x, y, (z), ...]` linearly."""

    values: Array
    lower: list[float]
    upper: list[float]
    end: float

    @cached_property
    def _interpolate(self) -> Any:
        from scipy.interpolate import RegularGridInterpolator

        lines = list(map(np.linspace, [0, *self.lower], [self.end, *self.upper], self.values.shape))
        return RegularGridInterpolator(lines, self.values, bounds_error=False, fill_value=None)

    def __call__(self, points: Array, time: float = 0.0) -> Array:
        return self._interpolate(np.column_stack([np.full(len(points), time), points]))


def pack(case: Case) -> tuple[str, dict[str, Array]]:
    """JSON text, and the arrays that it names."""
    arrays: dict[str, Array] = {}
    names: dict[int, str] = {}
    shapes = [body.shape for body in case.bodies] + [o.within for o in case.outputs.values()]
    pieces = [piece for shape in shapes if shape for piece in shape.pieces()]

    def keep(array: Array) -> str:
        name = names.setdefault(id(array), f"array_{len(names)}")
        arrays[name] = array
        return name

    def sampled(function: Any, lines: list[Array], times: list[float]) -> dict[str, Any]:
        points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        with np.errstate(all="ignore"):
            rows = np.array([function(points.reshape(-1, len(lines)), time) for time in times])
        values = np.nan_to_num(rows).reshape(len(times), *points.shape[:-1], *rows.shape[2:])
        lower, upper = ([float(line[end]) for line in lines] for end in (0, -1))
        return {"@samples": keep(values), "lower": lower, "upper": upper, "end": times[-1]}

    def embedded(shape: Filed) -> dict[str, Any]:
        entry = {"@file": str(shape.file)}
        if isinstance(shape, Triangulated):
            entry |= {"vertices": keep(shape.surface.vertices), "faces": keep(shape.surface.faces)}
        return entry | ({"source": keep(_zipped(shape.source))} if shape.source else {})

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            if value.get("shape") == SignedDistance.kind and callable(value["function"]):
                shape = next(piece for piece in pieces if piece.to_table() == value)
                assert isinstance(shape, SignedDistance)
                level = sampled(lambda points, _: shape.level(points), shape.lines(), [0.0])
                value = {**value, "function": level}
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if value is not None and value is case.domain.mesh:
            return value.packed(keep)
        if isinstance(value, Path | StoredFile):
            return embedded(next(p for p in pieces if isinstance(p, Filed) and p.file is value))
        if callable(value):
            lines = np.linspace(case.lower, case.upper, SAMPLES_ALONG_AXIS[case.dimension]).T
            return sampled(value, list(lines), case.even_times)
        return value

    table = case.to_table()
    for name, output in case.outputs.items():
        if callable(output.expression):  # its value is in the result, and it has no other
            table["outputs"][name][output.kind] = "0 / 0"
    if not _is_built_in(case.fluid):
        table["fluid"] = RecordedFluid.of(case.resolved_fluid, case.scales.rate).to_table()
    if (exact := case.exact) and not _is_built_in(exact):
        velocity = ExactVelocity(velocity=lambda points, t: exact.velocity_at(case, points, t))
        table["exact"] = velocity.to_table()
    options = table.pop("solvers", {})
    stored = {
        "version": 1,
        "case": plain(table) | {"solvers": options},
        "scales": asdict(case.scales),
    }
    if case.flow_scales != case.scales:
        stored |= {"version": 2, "flow_scales": asdict(case.flow_scales)}
    if case.units or case.fluid.measured:
        stored["version"] = 2
    if any(find_features(case)) or case.domain.frame or table["fluid"].get("regularization") == 0:
        stored["version"] = 3
    is_active = any(body.gas or body.wall_velocity is not None for body in case.bodies)
    is_new = is_active or case.outputs or case.parameters or case.ports or case.domain.lower is None
    if is_new or case.varies or any(piece.kind in _SHAPES_OF_VERSION_4 for piece in pieces):
        stored["version"] = 4
    return json.dumps(stored, default=str), arrays


@lru_cache(maxsize=8)  # each step of a series stores its case, and all share one array
def _zipped(source: bytes) -> Array:
    return np.frombuffer(gzip.compress(source, compresslevel=6, mtime=0), np.uint8)


def _is_built_in(spec: Spec) -> bool:
    return type(spec).__module__.startswith("cutfem_vp.")


def _stored_file(entry: Mapping[str, str], arrays: Mapping[str, Array]) -> StoredFile:
    file = StoredFile(entry["@file"])
    if "source" in entry:
        try:
            file.source = unzipped(np.asarray(arrays[entry["source"]]).tobytes(), _MAX_SOURCE_BYTES)
        except InputError:
            raise ValueError("a file's copy does not unpack") from None
    if "vertices" in entry or not file.source:
        from cutfem_vp.geometry.surfaces.surface import Surface

        vertices = np.asarray(arrays[entry["vertices"]], dtype=float)
        faces = np.asarray(arrays[entry["faces"]], dtype=np.int64)
        if faces.min() < 0 or faces.max() >= len(vertices):
            raise ValueError("a triangle has no vertex")
        file.surface = Surface(vertices, faces)
    return file


def unpack(text: str, arrays: Mapping[str, Array]) -> Case:
    """The case that `pack` stored. It passed the checks of its day, and is not checked again."""

    def revive(value: dict[str, Any]) -> Any:
        if "@mesh" in value:
            from cutfem_vp.meshes.tagged import TaggedMesh

            return TaggedMesh.unpacked(value, arrays)
        if "@samples" in value:
            return Samples(np.asarray(arrays[value.pop("@samples")]), **value)
        return _stored_file(value, arrays) if "@file" in value else value

    try:
        if json.loads(text)["version"] > FORMAT_VERSION:
            raise InputError("case", "was stored by a newer cutfem-vp; upgrade to read it")
        stored = json.loads(text, object_hook=revive)
        with unchecked():
            case = Case(**stored["case"])
        vars(case)["scales"] = Scales(**stored["scales"])  # so that its coefficients never change
        vars(case)["flow_scales"] = Scales(**stored.get("flow_scales", stored["scales"]))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError("case", f"is damaged in the file ({error!r:.60}); solve again") from None
    return case
