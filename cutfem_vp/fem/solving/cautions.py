"""Warnings for cases that solve, but whose answer means less than it seems to."""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import norm
from cutfem_vp.fem.forms.equations import Equations


def cautions(equations: Equations) -> list[str]:
    return [*_sliding_contacts(equations), *_squeezed_components(equations)]


def _sliding_contacts(equations: Equations) -> Iterator[str]:
    """Where touching walls move differently, the force grows as the mesh is refined."""
    space, frame, case = equations.space, equations.frame, equations.frame.case
    points, marks = frame.to_case(space.nodes), space.on_boundary
    for index, wall in enumerate(case.walls):
        neighbours = [
            (f"'{other.body.name}'", number, other.velocity, other.body.is_free)
            for number, other in enumerate(case.walls[:index])
            if not other.body.gas
        ]
        neighbours += [
            (side.face.name, space.number(side), side.face.velocity, False)
            for side in frame.sides
            if side.face and all(side.dirichlet)
        ]
        for name, number, velocity, is_free in () if wall.body.gas else neighbours:
            shared = points[marks[index] & marks[number]]
            slides = len(shared) > 0 and (
                is_free
                or wall.body.is_free
                or norm(wall.velocity(shared) - velocity(shared)).max() > 1e-3 * case.scales.speed
            )
            if space.comm.allreduce(int(slides)):
                yield (
                    f"'{wall.body.name}' touches {name} and moves differently there, so its "
                    "force and motion depend on the mesh; leave a gap, or match the velocities"
                )


def _squeezed_components(equations: Equations) -> Iterator[str]:
    comm, outflow = equations.comm, equations.prescribed_outflow()
    for volumes in equations.pressure_null_space:
        own = outflow[volumes != 0]
        net, gross = comm.allreduce(np.array([own.sum(), np.abs(own).sum()]))
        if abs(net) > 0.02 * gross + 1e-6:
            yield (
                "the walls change the volume of an enclosed body of fluid, which was let expand "
                "or shrink evenly; open it to an outflow face, or balance their velocities"
            )
