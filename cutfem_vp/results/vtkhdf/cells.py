"""A flow's `Cells` in the result file."""

import json
from dataclasses import asdict

import numpy as np

from cutfem_vp.arrays import AXES
from cutfem_vp.cases.planes import Plane
from cutfem_vp.cases.symmetry import Mirror
from cutfem_vp.results.flow import Cells
from cutfem_vp.results.output import plain
from cutfem_vp.results.vtkhdf.hdf5 import h5py


def write_cells(group: h5py.Group, cells: Cells) -> None:
    for axis, line in zip(AXES, cells.lines, strict=False):
        group[f"lines/{axis}"] = line
    for level, indices in enumerate(cells.halved):
        group[f"halved/{level}"] = np.asarray(indices, np.int64).reshape(-1, len(cells.lines))
    group["symmetry"] = _symmetry(cells)


def read_cells(group: h5py.Group) -> Cells:
    stored = json.loads(group["symmetry"][()])
    plane, levels = stored["plane"], range(len(group.get("halved", ())))
    return Cells(
        tuple(line[:] for line in group["lines"].values()),
        tuple(group[f"halved/{level}"][:] for level in levels),
        plane and Plane(**plane | {"origin": np.array(plane["origin"], dtype=float)}),
        tuple(Mirror(**each | {"images": tuple(each["images"])}) for each in stored["mirrors"]),
    )


def are_same(cells: Cells, others: Cells) -> bool:
    ours, theirs = ((*each.lines, *each.halved) for each in (cells, others))
    same_tree = len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))
    return same_tree and _symmetry(cells) == _symmetry(others)


def _symmetry(cells: Cells) -> str:
    plane, mirrors = cells.plane and asdict(cells.plane), list(map(asdict, cells.mirrors))
    return json.dumps(plain({"plane": plane, "mirrors": mirrors}))
