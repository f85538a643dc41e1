"""Paths of bodies: how they move, and in creeping flow a series of steady flows from any solver."""

from cutfem_vp.paths.stepper import follow

__all__ = ["follow"]
