"""Paths of bodies in creeping flow, as a series of steady flows from any solver."""

from cutfem_vp.paths.run import follow

__all__ = ["follow"]
