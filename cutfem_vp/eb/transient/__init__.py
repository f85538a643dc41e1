"""The `transient` solver: the steady solver's splines and terms, in implicit steps."""

from cutfem_vp.eb.transient.solver import solve

__all__ = ["solve"]
