"""A result file with a frame for each time."""

from os import PathLike
from pathlib import Path
from types import TracebackType
from typing import Self

from cutfem_vp.errors import InputError
from cutfem_vp.parallel import on_root
from cutfem_vp.results.result import Result
from cutfem_vp.results.vtkhdf.writer import Draft
from cutfem_vp.results.vtu.files import Collection


class Series:
    """A result file with a frame for each result that is appended. Every rank makes each call.

    It gets its name when it is closed, which leaving a `with` block does even after an error.
    It then has the frames that were written whole. A `.pvd` file is there from the first frame.
    """

    def __init__(self, path: str | PathLike[str], *, overwrite: bool = False, refine: int = 1):
        self.path = Path(path)
        self._overwrite, self._refine = overwrite, refine
        self._file: Draft | Collection | None = None
        self._times: list[float] = []
        self._closed = False

    def append(self, result: Result) -> None:
        if self._closed:
            raise InputError(str(self.path), "is closed; append inside the `with` block")
        time = float(len(self._times)) if result.time is None else result.time
        if self._times and time == self._times[-1]:
            return  # the end of a run may fall on its schedule
        if self._times and time < self._times[-1]:
            raise InputError(str(self.path), f"has passed time {time:g}; start another series")
        kind = Collection if self.path.suffix == ".pvd" else Draft
        self._file = self._file or kind(result, self.path, self._overwrite, self._refine)
        self._file.add_frame(result, result.summary(), time)
        self._times.append(time)

    def close(self) -> None:
        self._finish(together=True)

    def _finish(self, together: bool) -> None:
        """After an error the other ranks may be elsewhere, so rank 0 does not wait for them."""
        file, self._file, self._closed = self._file, None, True
        if file is None:
            return
        if together:
            on_root(file.comm, file.publish)
        else:
            file.publish()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: object, trace: TracebackType | None) -> None:
        self._finish(together=error is None)
