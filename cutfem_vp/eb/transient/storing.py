"""A spline flow as a checkpoint holds it: by its unknowns' keys, for any number of ranks."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import contains
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.forms.equations import Equations
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.eb.steady.report.flow import SplineFlow
from cutfem_vp.errors import InputError
from cutfem_vp.march.stepper import Saved


def _units(problem: Problem) -> Array:
    """A restart with other drives has others."""
    return np.array([problem.scales.speed, problem.scales.stress])


def _form(problem: Problem) -> list[object]:
    frame = problem.frame
    return [frame.form, frame.order, [m.axis for m in frame.mirrors], problem.scales.length]


def pack_field(space: Space, field: Array) -> list[Array]:
    """Collective: the sorted keys, and their coefficients."""
    mine = space.keys[space.owned], field.T[space.owned]
    keys, values = (np.concatenate(space.comm.allgather(each)) for each in mine)
    return [np.sort(keys), values[np.argsort(keys)]]


def unpack_field(space: Space, packed: list[Array]) -> Array:
    keys, values = np.array(packed[0], np.int64), np.array(packed[1])
    field, known = space.zeros(values.shape[1]), contains(keys, space.keys)
    field[:, known] = values[np.searchsorted(keys, space.keys[known])].T
    return space.constrain(field)


def pack(flow: SplineFlow) -> Saved:
    """Collective."""
    tree, state = flow.space.grid.tree, flow.state
    return {
        "form": _form(flow.problem),
        "units": _units(flow.problem),
        "edges": list(tree.edges),
        "split": tree.split,
        "velocity": pack_field(flow.space, state.field),
        "pressure": pack_field(flow.nodes, state.pressure),
        "motions": state.motions,
        "fields": flow.carried and [pack_field(flow.space, flow.carried[0]), flow.carried[1]],
        "names": list(flow.problem.case.fields),
    }


def tree_of(packed: Saved, problem: Problem) -> Tree:
    if packed["form"] != _form(problem):
        finding = f"was solved in another form ({packed['form'][0]}), or with other mirrors"
        raise InputError("solvers.transient.restart", f"{finding}; keep its symmetry")
    edges = tuple(np.array(line) for line in packed["edges"])
    return Tree(edges, problem.frame.periodic, np.array(packed["split"], np.int64))


def unpack(packed: Saved, equations: Equations) -> Unknowns:
    """With the walls' and the faces' velocities as they were."""
    of_speed, of_stress = packed["units"] / _units(equations.problem)
    if packed["names"] != list(equations.problem.case.fields):
        raise InputError("fields", f"should be those of the checkpoint: {packed['names']}")
    state = Unknowns(
        of_speed * unpack_field(equations.space, packed["velocity"]),
        of_stress * unpack_field(equations.nodes, packed["pressure"]),
        of_speed * np.reshape(packed["motions"], (-1, 6)),
        np.zeros(len(equations.drives)),
    )
    if equations.varying and (fields := packed["fields"]):
        equations.varying.restore(unpack_field(equations.space, fields[0]), fields[1], state)
    return state
