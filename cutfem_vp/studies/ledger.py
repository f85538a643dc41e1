"""Finished solves on disk, so that an interrupted study goes on where it stopped."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cutfem_vp.cases.case import Case
from cutfem_vp.cases.present import present
from cutfem_vp.cases.storage import pack
from cutfem_vp.errors import InputError, Interrupted
from cutfem_vp.job import Progress
from cutfem_vp.parallel import finished_first, on_root
from cutfem_vp.results import output
from cutfem_vp.results.reader import load_result
from cutfem_vp.results.result import Result
from cutfem_vp.results.solution import Status
from cutfem_vp.results.summary import VERSION, Summary
from cutfem_vp.solving import default_solver, solve
from cutfem_vp.studies.study import Listener, Study

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

type Folder = str | PathLike[str] | Callable[[Case, str, str], Path] | None
"""Where a study is kept. A function finds that from the study's case, its kind and its identity."""


def fingerprint(case: Case, *details: Any) -> str:
    """A name for everything that decides a result, the contents of geometry files included."""
    text, arrays = pack(case)
    digest = hashlib.sha256(json.dumps([text, output.plain(details)], sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()[:16]


@dataclass(eq=False)
class Ledger:
    """Solves in turn, each from the last, kept in `directory / "runs"` under their fingerprints."""

    directory: Path | None
    comm: Intracomm
    keep_fields: bool = True
    afresh: bool = False
    """Whether to solve again what is on disk already."""
    solved: Result | None = None
    """That of the last run, converged or not, unless it was found on disk."""
    _latest: Result | Path | None = None

    def claim(self, folder: Folder, kind: type[Study], case: Case, *details: Any) -> str:
        """Keep a study's solves in a folder, and return its identity: a hash of what it asks.

        The files of another study are not written over; those of this one may be renewed.
        """
        identity = fingerprint(case, *details)
        if folder is None:
            return identity
        self.directory = folder(case, kind.kind, identity) if callable(folder) else Path(folder)
        files = kind.files(self.directory)

        def check() -> None:
            output.check_writable(files[0].parent)
            if (_read(files[0]) or {}).get("identity") != identity:
                for path in files:
                    output.refuse_to_replace(path, self.afresh)

        on_root(self.comm, check)
        return identity

    def publish[S: Study](self, study: S) -> S:
        """Save the study beside its solves, if those are kept."""
        if self.directory is not None:
            study.save(self.directory, overwrite=True)
        return study

    @property
    def latest(self) -> Result | None:
        """The last converged result, if its fields are to be had."""
        if isinstance(self._latest, Path):
            self._latest = self._load(self._latest)
        return self._latest

    def run(
        self,
        case: Case,
        solver: str | None,
        n: float | None,
        options: Mapping[str, Any],
        progress: Listener,
        afresh: bool = False,
    ) -> Summary:
        """With `afresh`, it is solved even if it is on disk, so that `latest` is the solver's."""
        named = solver or default_solver(case, options.get("onset", False), options.get("accuracy"))
        case = present(case, self.comm)
        name = "runs/" + fingerprint(case, named, n and float(n), options, version("cutfem-vp"))
        record = None if self.directory is None else self.directory / f"{name}.json"
        if record is not None and not (afresh or self.afresh):
            summary = on_root(self.comm, lambda: _read(record))
            if summary and summary.get("version") == VERSION and summary.get("converged"):
                progress(Progress("finished earlier"))
                self.solved, self._latest = None, record.with_suffix(".vtkhdf")
                return summary

        # A run in time starts from its case's initial state, whatever came before it.
        unfinished = None if record is None or case.time else record.with_suffix(".latest.vtkhdf")
        start = None if case.time else self._load(unfinished) or self.latest
        start = start if start and start.case.dimension == case.dimension else None
        attempt = partial(
            solve, case, solver, n=n, progress=progress, check=False, comm=self.comm, **options
        )
        try:
            result = attempt(start=start)
            if start is not None and result.status is Status.FAILED:
                progress(Progress("trying again from rest"))
                result = attempt()
        except Interrupted as interruption:
            if interruption.finished and interruption.result.converged:
                self._keep(interruption.result, record, unfinished)
            elif unfinished is not None and self.keep_fields:
                interruption.result.save(unfinished, overwrite=True)
            raise
        with finished_first(self.comm):
            return self._keep(result, record, unfinished)

    def remembered(self, name: str, find: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Plain data, under a fingerprint of all that decides it, once its `runs` converge."""
        if self.directory is None:
            return find()
        record = self.directory / f"runs/{name}.json"
        if self.afresh or (found := on_root(self.comm, lambda: _read(record))) is None:
            found = find()
            if all(run["converged"] for run in found["runs"].values()):
                on_root(self.comm, lambda: output.write_text(record, output.to_json(found), True))
        return found

    def _keep(self, result: Result, record: Path | None, unfinished: Path | None) -> Summary:
        """Record a converged result, or leave one that is short of its accuracy to go on from."""
        self.solved, summary = result, result.summary()
        is_short = result.status is Status.SHORT and not result.converged
        if result.converged:
            self._latest = result
        if record is not None and result.converged:
            if self.keep_fields:
                result.save(record.with_suffix(".vtkhdf"), overwrite=True)
                summary["file"] = f"runs/{record.stem}.vtkhdf"
            on_root(self.comm, lambda: output.write_text(record, output.to_json(summary), True))
        if unfinished is not None and is_short and self.keep_fields:
            result.save(unfinished, overwrite=True)  # the next attempt goes on from it
        elif unfinished is not None:
            on_root(self.comm, lambda: unfinished.unlink(missing_ok=True))
        return summary

    def _load(self, path: Path | None) -> Result | None:
        try:
            return None if path is None else load_result(path, comm=self.comm)
        except InputError:
            return None


def _read(path: Path) -> dict[str, Any] | None:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return content if isinstance(content, dict) else None
