"""The checkpoint of a run along paths: a line of JSON, and then the SHA-256 digest of that line.

It holds no flow, since a creeping flow follows from the places of its bodies.
"""

import hashlib
import json
from dataclasses import asdict
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_vp.arrays import digest
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.storage import pack
from cutfem_vp.errors import InputError
from cutfem_vp.job import Job
from cutfem_vp.parallel import on_root
from cutfem_vp.paths.adams import Track
from cutfem_vp.results.output import check_writable, explained, write_text

FORMAT, VERSION = "cutfem_vp paths checkpoint", 1
NAME = "paths.checkpoint"


def _identity(case: Case) -> dict[str, Any]:
    """What a restart must share with its checkpoint, and then what it may change."""
    text, arrays = pack(case)
    tables = json.loads(text)["case"]
    pivots = np.array([body.center for body in case.bodies]) / case.scales.length
    return {
        "geometry": case.geometry_fingerprint,
        "names": [body.name for body in case.bodies],
        "pivots": pivots.round(9).tolist(),
        "drives": digest([[tables.get(key) for key in ("fluid", "bodies", "boundaries")], arrays]),
    }


class Checkpoints:
    """Every method is collective."""

    def __init__(self, job: Job) -> None:
        self._job, self._identity = job, _identity(job.case)
        self._key = f"solvers.{job.solver}.restart"

    def make_room(self, restart: Path | None) -> list[str]:
        """Set an earlier run's checkpoint aside, unless this one continues it, and warn of that."""
        if (directory := self._job.directory) is None:
            return []

        def set_aside() -> list[str]:
            check_writable(directory)
            path = directory / NAME
            is_continued = restart and restart.resolve() in (directory.resolve(), path.resolve())
            if is_continued or not path.exists():
                return []
            with explained(path):
                kept = path.replace(path.with_stem(f"{path.stem}-previous"))
            return [f"an earlier run's checkpoint was kept as {kept.name}"]

        return on_root(self._job.comm, set_aside)

    def save(self, track: Track) -> None:
        if (directory := self._job.directory) is not None:
            content = {"format": FORMAT, "version": VERSION, **self._identity, **asdict(track)}
            line = json.dumps(content, default=lambda numbers: numbers.tolist())
            text = f"{line}\n{hashlib.sha256(line.encode()).hexdigest()}\n"
            on_root(self._job.comm, lambda: write_text(directory / NAME, text, overwrite=True))

    def load(self, path: Path) -> tuple[Track, bool]:
        """The track, and whether the fluid or a drive has changed since."""
        saved = on_root(self._job.comm, lambda: self._read(path / NAME if path.is_dir() else path))
        for key in "geometry", "names", "pivots":
            if saved.pop(key) != self._identity[key]:
                problem = f"{path} differs from this case in the {key} of its bodies"
                raise InputError(self._key, f"{problem}; restart with the case that wrote it")
        has_changed = saved.pop("drives") != self._identity["drives"]
        track, schedule = Track(**saved), self._job.case.time
        assert schedule is not None
        for key, limit, reached in (
            ("time.end", schedule.end, track.time),
            ("time.max_steps", schedule.max_steps or inf, track.steps),
        ):
            if limit < reached or (has_changed and limit == reached):
                problem = f"{path} has already reached {reached:.6g}"
                raise InputError(key, f"{problem}; raise it, or run from the start")
        return track, has_changed

    def _read(self, path: Path) -> dict[str, Any]:
        def refusal(problem: str) -> InputError:
            return InputError(self._key, f"{path} {problem}")

        opening = json.dumps({"format": FORMAT})[:-1].encode()
        try:
            with path.open("rb") as file:
                if not file.peek().startswith(opening):
                    raise refusal(f"is no checkpoint of paths; name a run's {NAME}, or its folder")
                line, checksum = file.readline().rstrip(), file.read().strip()
        except OSError as error:
            raise refusal(f"cannot be read ({error.strerror}); name another") from None
        try:
            saved = json.loads(line)
        except ValueError:
            raise refusal("is damaged; name another checkpoint") from None
        if (version := saved.pop("version", None)) != VERSION:
            cure = "use the release that wrote it"
            raise refusal(f"has format version {version}, and this reads {VERSION}; {cure}")
        if checksum != hashlib.sha256(line).hexdigest().encode():
            raise refusal("is damaged; name another checkpoint")
        del saved["format"]
        return saved
