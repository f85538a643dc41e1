"""The checkpoint file, which any number of ranks can write and read.

It holds a line of JSON; then the state's fields as little-endian doubles; then the SHA-256 digest
of all that. Pressure is on the nodes that lie on no open face. On a uniform grid, each field is
indexed [z, y, x]. With levels, the header has the tree, and each field has its unknowns in the
order of their keys: by level, and then by z, y and x. The keys of the cells and of the nodes come
before the fields, as 64-bit integers.

Version 2 has no levels. Version 1 has no digest either, and its header does not describe the case.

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
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import encode
from cutfem_vp.eb.projection.grid.composite import Composite
from cutfem_vp.eb.projection.grid.lattice import Lattice
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.errors import InputError
from cutfem_vp.parallel import on_root, together
from cutfem_vp.results.output import writing

FORMAT, VERSION = "cutfem_vp checkpoint", 3
NAME = "projection.checkpoint"
KEY = "solvers.projection.restart"
DIGEST_BYTES = {1: 0} | dict.fromkeys((2, 3), hashlib.sha256().digest_size)
"""For each version that can be read."""


class _Blocks:
    """The order in the file of a uniform grid's unknowns."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, layout = lattice, lattice.decomposition
        self._mine = tuple(map(slice, layout.start, layout.stop))[::-1]
        self.count = prod(layout.cells)

    def write(self, values: Array) -> Iterator[bytes]:
        """Collective. A field on rank 0, gathered from one layer of ranks at a time."""
        lattice, layout = self._lattice, self._lattice.decomposition
        mine = self._mine[1:], lattice.block(values)[lattice.interior]
        for first, last in pairwise(layout.cuts[-1]):
            if parts := lattice.comm.gather(mine if layout.start[-1] == first else None):
                slab = np.empty((last - first, *layout.cells[-2::-1]), "<f8")
                for place, block in filter(None, parts):
                    slab[:, *place] = block
                yield slab.tobytes()

    def read(self, values: Array, whole: Array) -> None:
        lattice, shape = self._lattice, self._lattice.decomposition.cells[::-1]
        lattice.block(values)[lattice.interior] = whole.reshape(shape)[self._mine]


class _Keyed:
    """The order in the file of a hierarchy's unknowns. Their keys are written or read first."""

    def __init__(self, storage: Composite) -> None:
        self._comm, self._entries = storage.comm, np.flatnonzero(storage.owned)
        levels = storage.bricks.depth - np.log2(storage.scales(self._entries)).astype(int)
        self._keys = encode(levels, storage.indices(self._entries))
        self.count = storage.count(storage.owned)

    def write_keys(self) -> Iterator[bytes]:
        if parts := self._comm.gather(self._keys):
            self._order = np.argsort(keys := np.concatenate(parts))
            yield keys[self._order].astype("<i8").tobytes()

    def write(self, values: Array) -> Iterator[bytes]:
        if parts := self._comm.gather(values[self._entries]):
            yield np.concatenate(parts)[self._order].astype("<f8").tobytes()

    def read_keys(self, keys: Array) -> None:
        self._places = np.searchsorted(keys, self._keys)

    def read(self, values: Array, whole: Array) -> None:
        values[self._entries] = whole[self._places]


def _orders(operators: Operators) -> tuple[list[_Keyed], list[_Blocks | _Keyed]]:
    """The orders that have keys, and the order of each of a state's fields."""
    cells, nodes = (
        _Keyed(each) if isinstance(each, Composite) else _Blocks(cast(Lattice, each))
        for each in (operators.grid.cells, operators.nodal.lattice)
    )
    keyed, vector = (
        [each for each in (cells, nodes) if isinstance(each, _Keyed)],
        [cells] * operators.grid.dimension,
    )
    return keyed, [*vector, nodes, cells, *vector]


def _slabs(operators: Operators, state: State) -> Iterator[bytes]:
    """Collective. What follows the header, on rank 0."""
    keyed, orders = _orders(operators)
    for each in keyed:
        yield from each.write_keys()
    for order, values in zip(orders, state.fields, strict=True):
        yield from order.write(values)


def save(path: Path, operators: Operators, state: State, notes: dict[str, Any]) -> None:
    """Collective. The file appears whole or not at all, with `notes` in its header."""
    comm, slabs = operators.grid.comm, _slabs(operators, state)
    clock = {
        "time": state.time,
        "step": state.step,
        "dt": state.dt,
        "drives": state.drives.tolist(),
    }
    if bricks := operators.grid.bricks:
        edges, split = [line.tolist() for line in bricks.tree.edges], bricks.tree.split.tolist()
        notes = notes | {"tree": {"edges": edges, "split": split}}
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
        keyed, orders = _orders(operators)
        ends = np.cumsum([each.count for each in (*keyed, *orders)])
        if len(self.fields) != 8 * ends[-1]:
            raise _damaged(self.path, "length")
        with together(operators.grid.comm):
            parts = np.split(
                np.memmap(self.path, "<f8", "r", self.fields.start, ends[-1]), ends[:-1]
            )
            for each, keys in zip(keyed, parts, strict=False):
                each.read_keys(keys.view("<i8"))
            for order, values, whole in zip(orders, state.fields, parts[len(keyed) :], strict=True):
                order.read(values, whole)
        state.time, state.step, state.dt = (self.header[key] for key in ("time", "step", "dt"))
        state.drives[:] = self.header.get("drives", 0.0)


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
