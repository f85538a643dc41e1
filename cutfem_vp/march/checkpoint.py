"""A march's checkpoint: a line of JSON, and then the SHA-256 digest of that line.

An array is a table of its `dtype`, its `shape` and its bytes in `base64`.
"""

import hashlib
import json
from base64 import b64decode, b64encode
from collections.abc import Callable
from math import inf
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from cutfem_vp.arrays import digest
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.storage import pack
from cutfem_vp.errors import InputError
from cutfem_vp.job import Job
from cutfem_vp.march.options import Options
from cutfem_vp.march.stepper import Saved
from cutfem_vp.parallel import on_root
from cutfem_vp.results.output import check_writable, explained, write_text

VERSION = 1
_DRIVES = "fluid", "bodies", "boundaries"
_LISTED = 100
"""An array with no more entries is a plain list."""


def _identity(case: Case) -> dict[str, Any]:
    """What a restart must share with its checkpoint, and then what it may change."""
    text, arrays = pack(case)
    tables = json.loads(text)["case"]
    pivots = np.array([body.center for body in case.bodies]) / case.scales.length
    drives = [tables.get(key) for key in _DRIVES] + [
        tables[k] for k in ("ports", "fields") if k in tables
    ]
    return {
        "geometry": case.geometry_fingerprint,
        "names": [body.name for body in case.bodies],
        "pivots": pivots.round(9).tolist(),
        "drives": digest([drives, arrays]),
    }


def _encoded(array: Any) -> Any:
    if array.size <= _LISTED:
        return array.tolist()
    kind = array.dtype.newbyteorder("<")
    text = b64encode(array.astype(kind).tobytes()).decode()
    return {"dtype": kind.str, "shape": array.shape, "base64": text}


def _decoded(table: dict[str, Any]) -> Any:
    if table.keys() != {"dtype", "shape", "base64"}:
        return table
    return np.frombuffer(b64decode(table["base64"]), table["dtype"]).reshape(table["shape"]).copy()


class Checkpoints:
    """Those of one `kind` of march, by default every so many `seconds`. All is collective."""

    def __init__(self, job: Job, options: Options, kind: str, seconds: float = 0.0) -> None:
        self._job, self._restart, self._kind = job, options.restart, kind
        self._seconds, self._written = options.checkpoint_seconds or seconds, perf_counter()
        self._name, self._format = f"{kind}.checkpoint", f"cutfem_vp {kind} checkpoint"
        self._key = f"solvers.{job.solver}.restart"
        self._identity = _identity(job.case) if job.directory or options.restart else {}

    def make_room(self) -> list[str]:
        """Set an earlier run's checkpoint aside, unless this one continues it, and warn of that."""
        if (directory := self._job.directory) is None:
            return []

        def set_aside() -> list[str]:
            check_writable(directory)
            path, restart = directory / self._name, self._restart
            is_continued = restart and restart.resolve() in (directory.resolve(), path.resolve())
            if is_continued or not path.exists():
                return []
            with explained(path):
                kept = path.replace(path.with_stem(f"{path.stem}-previous"))
            return [f"an earlier run's checkpoint was kept as {kept.name}"]

        return on_root(self._job.comm, set_aside)

    def save(self, saved: Callable[[], Saved], is_forced: bool) -> None:
        directory, comm = self._job.directory, self._job.comm
        is_due = directory and comm.bcast(perf_counter() - self._written >= self._seconds)
        if directory is None or not (is_forced or is_due):
            return
        content = {"format": self._format, "version": VERSION, **self._identity, **saved()}

        def write() -> None:
            line = json.dumps(content, default=_encoded)
            text = f"{line}\n{hashlib.sha256(line.encode()).hexdigest()}\n"
            write_text(directory / self._name, text, overwrite=True)

        on_root(comm, write)
        self._written = perf_counter()

    def load(self) -> tuple[Saved, bool]:
        """What was saved, and whether the fluid or a drive has changed since."""
        path, schedule = self._restart, self._job.case.time
        assert path is not None and schedule is not None
        saved = on_root(self._job.comm, lambda: self._read(path))
        for key in "geometry", "names", "pivots":
            if saved.pop(key) != self._identity[key]:
                problem = f"{path} differs from this case in the {key} of its bodies"
                raise InputError(self._key, f"{problem}; restart with the case that wrote it")
        has_changed = saved.pop("drives") != self._identity["drives"]
        for key, limit, reached in (
            ("time.end", schedule.end, saved["time"]),
            ("time.max_steps", schedule.max_steps or inf, saved["steps"]),
        ):
            if limit < reached or (has_changed and limit == reached):
                problem = f"{path} has already reached {reached:.6g}"
                raise InputError(key, f"{problem}; raise it, or run from the start")
        return saved, has_changed

    def _read(self, path: Path) -> Saved:
        path = path / self._name if path.is_dir() else path

        def refusal(problem: str) -> InputError:
            return InputError(self._key, f"{path} {problem}")

        opening = json.dumps({"format": self._format})[:-1].encode()
        try:
            with path.open("rb") as file:
                if not file.peek().startswith(opening):
                    cure = f"name a run's {self._name}, or its folder"
                    raise refusal(f"is no checkpoint of {self._kind}; {cure}")
                line, checksum = file.readline().rstrip(), file.read().strip()
        except OSError as error:
            raise refusal(f"cannot be read ({error.strerror}); name another") from None
        try:
            saved = json.loads(line, object_hook=_decoded)
        except (ValueError, TypeError):
            raise refusal("is damaged; name another checkpoint") from None
        if (version := saved.pop("version", None)) != VERSION:
            cure = "use the release that wrote it"
            raise refusal(f"has format version {version}, and this reads {VERSION}; {cure}")
        if checksum != hashlib.sha256(line).hexdigest().encode():
            raise refusal("is damaged; name another checkpoint")
        del saved["format"]
        return saved
