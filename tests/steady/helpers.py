"""Small cases for the steady solver's tests."""

import cutfem_vp as vp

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
