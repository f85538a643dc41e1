"""The time-dependent scheme of Sverdrup, Almgren and Nikiforakis (2019). Start at scheme.py."""

from cutfem_vp.eb.projection.run import solve

__all__ = ["solve"]
