"""Cases with free surfaces, and their known answers."""

from math import pi

import cutfem_vp as vp

NEWTONIAN = {"model": "newtonian", "viscosity": 1}
AIR = {"name": "air", "gas": True, "fluid_inside": True}


def box(lower, upper):
    return {"shape": "box", "lower": lower, "upper": upper}


def block(yield_stress=0.1, end=None, **fluid):
    """Twice as wide as it is high, on a floor."""
    law = {"model": "bingham", "viscosity": 1, "yield_stress": yield_stress}
    return vp.Case(
        domain={"lower": [-2.5, 0], "upper": [2.5, 1.25], "mirror": ["x"]},
        fluid=law | {"body_force": [0, -1]} | fluid,
        bodies=[AIR | box([-1, 0], [1, 1])],
        time=end and {"end": end},
    )


def cylinder(end, yield_stress=0.1, height=1.0, reach=1.75):
    shape = {"shape": "cylinder", "center": [0, 0, 0], "radius": 1, "length": 2 * height}
    law = {"model": "bingham", "viscosity": 1, "yield_stress": yield_stress}
    corners = {"lower": [-reach, -reach, 0], "upper": [reach, reach, 1.25 * height]}
    return vp.Case(
        domain=corners | {"mirror": ["x", "y"]},
        fluid=law | {"body_force": [0, 0, -1]},
        bodies=[AIR | shape],
        time={"end": end},
    )


def oval_drop(end=None, excess=0.02):
    shape = {"shape": "ellipse", "center": [0, 0], "semi_axes": [1 + excess, 1 / (1 + excess)]}
    return vp.Case(
        domain={"lower": [-1.3, -1.3], "upper": [1.3, 1.3], "mirror": ["x", "y"]},
        fluid=NEWTONIAN,
        bodies=[AIR | shape | {"tension": 1}],
        time=end and {"end": end},
    )


def bubble(end=None):
    """In the middle of a sphere that is four times as wide."""
    ball = {"shape": "sphere", "center": [0, 0, 0]}
    return vp.Case(
        fluid=NEWTONIAN | {"body_force": [0, 0, -1]},
        bodies=[
            ball | {"name": "vessel", "radius": 4, "fluid_inside": True},
            ball | {"name": "bubble", "radius": 1, "gas": True, "tension": 0.5},
        ],
        time=end and {"end": end},
    )


HADAMARD = (1 - 1.5 / 4 + 1.5 / 4**5 - 1 / 4**6) / (1 + 1.5 / 4**5) / 3
"""That bubble's speed, with Haberman and Sayre's factor for the vessel."""


def slit(end, length=5):
    """A Newtonian jet, whose die has the half-width 1."""
    die = {"shape": "union", "parts": [box([-4, 1], [0, 2]), box([-4, -2], [0, -1])]}
    inlet = {"value": ["max(0, 1.5 * (1 - y^2))", 0]}
    return vp.Case(
        domain={"lower": [-3, -1.5], "upper": [4, 1.5], "mirror": ["y"]},
        fluid=NEWTONIAN,
        boundaries={"x_lower": inlet, "x_upper": "outflow"},
        bodies=[{"name": "die"} | die, AIR | box([-4, -1], [length, 1])],
        time={"end": end},
    )


def tube(end):
    """The same from a tube of radius 1."""
    die = {"shape": "revolution", "profile": [[1, -4], [1.4, -4], [1.4, 0], [1, 0]]}
    jet = {"shape": "cylinder", "center": [0, 0, 0], "radius": 1, "length": 20}
    return vp.Case(
        domain={"lower": [-1.6, -1.6, -3], "upper": [1.6, 1.6, 4]},
        fluid=NEWTONIAN,
        boundaries={"z_upper": "outflow"},
        ports=[{"name": "feed", "at": [0, 0, -3], "type": "flow-rate", "value": pi}],
        bodies=[{"name": "die"} | die, AIR | jet],
        time={"end": end},
    )


def thin_radius(volume, yield_stress):
    """Roussel and Coussot's, for a thin deposit of unit weight."""
    return (225 * volume**2 / (128 * pi**2 * yield_stress)) ** 0.2
