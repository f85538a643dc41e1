"""Checkpoints, which any number of ranks can write and read.

A file holds a line of JSON, and then the state's fields as little-endian doubles, each indexed
[z, y, x] over the whole grid. Pressure is on the nodes that lie on no open face.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.lattice import Lattice
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.errors import InputError
from cutfem_vp.parallel import on_root, together
from cutfem_vp.results.output import draft_of, explained, publish

FORMAT, VERSION = "cutfem_vp checkpoint", 1
NAME = "projection.checkpoint"
KEY = "solvers.projection.restart"


@dataclass(frozen=True)
class _Piece:
    """This rank's part of one field, as runs that are contiguous in the file."""

    owned: Array
    offsets: list[int]


def _pieces(operators: Operators, state: State, position: int) -> Iterator[_Piece]:
    for row, values in enumerate(state.fields):
        lattice = _lattice_of(operators, row)
        whole, counts = lattice.decomposition.cells, lattice.counts
        split = next((a for a, n in enumerate(whole) if counts[a] < n), len(whole) - 1)
        firsts = np.indices((*counts[:split:-1], *(1,) * (split + 1))).reshape(len(whole), -1)
        corner = np.array(lattice.decomposition.start[::-1])[:, None]
        starts = np.ravel_multi_index(tuple(corner + firsts), whole[::-1])
        yield _Piece(lattice.block(values)[lattice.interior], (position + 8 * starts).tolist())
        position += 8 * prod(whole)


def _lattice_of(operators: Operators, row: int) -> Lattice:
    return operators.nodal.lattice if row == operators.grid.dimension else operators.grid.cells


def _identity(operators: Operators) -> dict[str, Any]:
    """What a restart must have in common with the run that it continues."""
    grid = operators.grid
    return {
        "grid": [grid.counts.tolist(), grid.region.lower.tolist(), grid.region.upper.tolist()],
        "geometry": grid.case.geometry_fingerprint,
        "set of open and periodic faces": [[f.name, f.is_open] for f in grid.region.faces],
        "kind of run": "steady" if grid.case.time is None else "in time",
    }


def save(path: Path, operators: Operators, state: State, notes: dict[str, Any]) -> None:
    """The file appears whole or not at all. `notes` come back from `load`."""
    comm = operators.grid.comm
    clock = {"time": state.time, "step": state.step, "dt": state.dt}
    header = {"format": FORMAT, "version": VERSION} | _identity(operators) | clock | notes

    def begin() -> tuple[Path, int]:
        with explained(path):
            draft = draft_of(path)
            return draft, draft.write_bytes(json.dumps(header).encode() + b"\n")

    draft, position = on_root(comm, begin)
    try:
        with together(comm), explained(path), draft.open("rb+") as file:
            for piece in _pieces(operators, state, position):
                runs = np.ascontiguousarray(piece.owned, "<f8").reshape(len(piece.offsets), -1)
                for offset, run in zip(piece.offsets, runs, strict=True):
                    file.seek(offset)
                    file.write(run)
        with together(comm), explained(path):
            if comm.rank == 0:
                publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def load(path: Path, operators: Operators, state: State) -> dict[str, Any]:
    """Fill the owned entries of `state` from a checkpoint, or from the one in a folder."""
    path = path / NAME if path.is_dir() else path
    comm = operators.grid.comm
    header, position = on_root(comm, lambda: _read_header(path, operators, len(state.fields)))
    with together(comm), path.open("rb") as file:
        for piece in _pieces(operators, state, position):
            runs = np.empty((len(piece.offsets), piece.owned.size // len(piece.offsets)), "<f8")
            for offset, run in zip(piece.offsets, runs, strict=True):
                file.seek(offset)
                file.readinto(run)
            piece.owned[:] = runs.reshape(piece.owned.shape)
    state.time, state.step, state.dt = header["time"], header["step"], header["dt"]
    return header


def _read_header(path: Path, operators: Operators, rows: int) -> tuple[dict[str, Any], int]:
    try:
        with path.open("rb") as file:
            line = file.readline() if file.peek().startswith(b'{"format": ') else b""
        header = json.loads(line)
    except OSError as error:
        raise InputError(KEY, f"{path} cannot be read ({error.strerror}); name another") from None
    except ValueError:
        header = {}
    if header.get("format") != FORMAT:
        raise InputError(KEY, f"{path} is no checkpoint; name a run's {NAME}, or its folder")
    if header.get("version") != VERSION:
        problem = f"{path} has format version {header.get('version')}, and this reads {VERSION}"
        raise InputError(KEY, f"{problem}; use the release that wrote it")
    for what, mine in _identity(operators).items():
        if header.get(what) != mine:
            cure = "restart with the case and n that wrote it, or start from its result instead"
            raise InputError(KEY, f"{path} is of another {what}; {cure}")
    entries = sum(prod(_lattice_of(operators, row).decomposition.cells) for row in range(rows))
    if path.stat().st_size != len(line) + 8 * entries:
        raise InputError(KEY, f"{path} is damaged: its length is wrong; name another checkpoint")
    return header, len(line)
