"""The checkpoint file, which any number of ranks can write and read.

It holds a line of JSON; then the state's fields as little-endian doubles, each indexed [z, y, x]
over the whole grid; then the SHA-256 digest of all that. Pressure is on the nodes that lie on no
open face. Version 1 has no digest, and its header does not describe the case.

Rank 0 alone writes, since a network file system may garble the writes of several machines.
"""

import hashlib
import json
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from cutfem_vp.eb.projection.grid.lattice import Lattice
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.errors import InputError
from cutfem_vp.parallel import on_root, together
from cutfem_vp.results.output import writing

FORMAT, VERSION = "cutfem_vp checkpoint", 2
NAME = "projection.checkpoint"
KEY = "solvers.projection.restart"
DIGEST_BYTES = {1: 0, 2: hashlib.sha256().digest_size}
"""For each version that can be read."""


def _lattices(operators: Operators) -> list[Lattice]:
    """The lattice of each of a state's fields."""
    cells, dimension = operators.grid.cells, operators.grid.dimension
    return [cells] * dimension + [operators.nodal.lattice] + [cells] * (dimension + 1)


def _block(lattice: Lattice) -> tuple[slice, ...]:
    """This rank's part of a whole field."""
    return tuple(map(slice, lattice.decomposition.start, lattice.decomposition.stop))[::-1]


def _slabs(operators: Operators, state: State) -> Iterator[bytes]:
    """Collective. The fields on rank 0, gathered from one layer of ranks at a time."""
    for lattice, values in zip(_lattices(operators), state.fields, strict=True):
        layout, mine = lattice.decomposition, lattice.block(values)[lattice.interior]
        for first, last in pairwise(layout.cuts[-1]):
            part = (_block(lattice)[1:], mine) if layout.start[-1] == first else None
            if parts := lattice.comm.gather(part):
                slab = np.empty((last - first, *layout.cells[-2::-1]), "<f8")
                for place, block in filter(None, parts):
                    slab[:, *place] = block
                yield slab.tobytes()


def save(path: Path, operators: Operators, state: State, notes: dict[str, Any]) -> None:
    """Collective. The file appears whole or not at all, with `notes` in its header."""
    comm, slabs = operators.grid.comm, _slabs(operators, state)
    clock = {"time": state.time, "step": state.step, "dt": state.dt}
    with together(comm):
        try:
            if comm.rank == 0:
                _write(path, {"format": FORMAT, "version": VERSION} | clock | notes, slabs)
        finally:
            deque(slabs, maxlen=0)  # every rank joins every gather, even a writer that has failed


def _write(path: Path, header: dict[str, Any], slabs: Iterator[bytes]) -> None:
    digest = hashlib.sha256()
    with writing(path, overwrite=True) as draft, draft.open("wb") as file:
        for chunk in chain([json.dumps(header).encode() + b"\n"], slabs):
            digest.update(chunk)
            file.write(chunk)
        file.write(digest.digest())


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    header: dict[str, Any]
    fields: range
    """The positions of the fields' bytes in the file."""

    @classmethod
    def read(cls, path: Path, comm: MPI.Intracomm) -> "Checkpoint":
        """Collective. Open and verify a checkpoint, or the one in a folder."""
        return on_root(comm, lambda: _verified(path / NAME if path.is_dir() else path))

    def fill(self, operators: Operators, state: State) -> None:
        """Set the owned entries and the clock of a state on the same grid."""
        lattices, position = _lattices(operators), self.fields.start
        shapes = [lattice.decomposition.cells[::-1] for lattice in lattices]
        if len(self.fields) != 8 * sum(map(prod, shapes)):
            raise _damaged(self.path, "length")
        with together(operators.grid.comm):
            for lattice, shape, values in zip(lattices, shapes, state.fields, strict=True):
                whole = np.memmap(self.path, "<f8", "r", position, shape)
                lattice.block(values)[lattice.interior] = whole[_block(lattice)]
                position += whole.nbytes
        state.time, state.step, state.dt = (self.header[key] for key in ("time", "step", "dt"))


def _damaged(path: Path, part: str) -> InputError:
    return InputError(KEY, f"{path} is damaged: its {part} is wrong; name another checkpoint")


def _verified(path: Path) -> Checkpoint:
    try:
        with path.open("rb") as file:
            if not file.peek().startswith(json.dumps({"format": FORMAT})[:-1].encode()):
                problem = f"{path} is no checkpoint; name a run's {NAME}, or its folder"
                raise InputError(KEY, problem)
            header = _parsed(path, line := file.readline())
            fields = range(len(line), path.stat().st_size - DIGEST_BYTES[header["version"]])
            digest = hashlib.sha256(line)
            for position in fields[:: 1 << 24]:
                digest.update(file.read(min(1 << 24, fields.stop - position)))
            if header["version"] > 1 and file.read() != digest.digest():
                raise _damaged(path, "checksum")
    except OSError as error:
        raise InputError(KEY, f"{path} cannot be read ({error.strerror}); name another") from None
    return Checkpoint(path, header, fields)


def _parsed(path: Path, line: bytes) -> dict[str, Any]:
    try:
        header = json.loads(line)
    except ValueError:
        raise _damaged(path, "header") from None
    if header.get("version") not in list(DIGEST_BYTES):
        problem = f"{path} has format version {header.get('version')}, and this reads {VERSION}"
        raise InputError(KEY, f"{problem}; use the release that wrote it")
    return header
