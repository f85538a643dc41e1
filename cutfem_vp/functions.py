"""Python's and DOLFINx's functions, where a case takes them in the place of formulas."""

import sys
from typing import Any


def as_function(value: Any) -> Any:
    """A DOLFINx function, or UFL of one, as a function of points and time. Any other as it is."""
    ufl = sys.modules.get("ufl")  # no one has any without it, and it takes long to import
    if ufl is None or not isinstance(value, ufl.core.expr.Expr):
        return value
    from cutfem_vp.meshes.functions import MeshFunction

    return MeshFunction(value)
