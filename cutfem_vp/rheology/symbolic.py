"""Viscosity laws as UFL."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cutfem_vp.errors import InputError
from cutfem_vp.rheology.law import Law

UFL_FUNCTIONS = {
    "exp": ufl.exp,
    "log": ufl.ln,
    "sqrt": ufl.sqrt,
    "tanh": ufl.tanh,
    "if_less": lambda a, b, then, otherwise: ufl.conditional(ufl.lt(a, b), then, otherwise),
}


def strain_rate(velocity: Any) -> Any:
    """grad u + (grad u)^T. A scalar is the speed along a duct, and gives its gradient."""
    if not isinstance(velocity, ufl.core.expr.Expr) or not ufl.domain.extract_domains(velocity):
        raise InputError("velocity", f"should be a Function or UFL of one, not {velocity!r:.60}")
    gradient = ufl.grad(velocity)
    if not velocity.ufl_shape:
        return gradient
    if gradient.ufl_shape != 2 * velocity.ufl_shape:
        count = gradient.ufl_shape[-1]
        problem = f"has the shape {velocity.ufl_shape}; on this mesh it needs {count} components"
        raise InputError("velocity", f"{problem}, so split a mixed function with ufl.split")
    return gradient + gradient.T


def viscosity(law: Law, velocity: Any) -> Any:
    """Its numbers are constants, so the fluids of one model share their compiled forms."""
    rates = strain_rate(velocity)
    # The tiny term keeps the root's derivative finite at rest.
    rate = ufl.sqrt(ufl.inner(rates, rates) / len(rates.ufl_shape) + 1e-200)
    constants = fem.Constant(ufl.domain.extract_domains(velocity)[0], np.array(law.constants))
    return law.apply(rate, UFL_FUNCTIONS, constants)[0]
