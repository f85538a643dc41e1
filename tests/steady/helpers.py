"""Small cases for the steady solver's tests."""

import numpy as np

import cutfem_vp as vp
from cutfem_vp.eb.steady.adapt.layout import Layout
from cutfem_vp.eb.steady.adapt.planning import choose_frame, fixed_collars, graded_tree
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.cutting import Cutting, Kind
from cutfem_vp.eb.steady.forms.equations import Equations
from cutfem_vp.eb.steady.problem.motions import Motions
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.parallel import world

STREAM = {"default": {"value": (0, 1)}}


def disc(center=(2, 3), radius=0.5, **keys):
    return {"shape": "sphere", "center": center, "radius": radius} | keys


def bingham(yield_stress=10, **keys):
    return vp.Bingham(viscosity=1, yield_stress=yield_stress, regularization=1e-3, **keys)


def in_box(*bodies, **tables):
    """By default the paper's cylinder at Bi 10, with no mirrors."""
    domain = {"lower": (0, 0), "upper": (4, 6)}
    defaults = {"domain": domain, "fluid": bingham(), "boundaries": STREAM}
    return vp.Case(bodies=bodies, **(defaults | tables))


def force(result, body=0):
    return list(result.bodies.values())[body].force


def discretized(case, spacing, levels=0, dtype=np.float32, step=None):
    """The equations on a graded grid, refined `levels` times at the walls and at random."""
    frame = choose_frame(case, None, True)
    problem = Problem(case, frame, fixed_collars(case, spacing), step=step)
    layout = Layout(problem, graded_tree(problem, spacing, True, np.inf), world())
    for level in range(levels):
        chances = np.where(layout.kinds == Kind.CUT, 0.3, 0.02)
        layout = layout.refined(
            layout.tree.leaves[np.random.default_rng(level).random(len(chances)) < chances]
        )
    return Equations(Cutting(problem, Space(layout.grid(), 2)), Motions(problem), dtype)


def tube(radius=1, **keys):
    """A vessel along z."""
    return {"shape": "cylinder", "center": (0, 0, 0), "radius": radius, "fluid_inside": True} | keys
