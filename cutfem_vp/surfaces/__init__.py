"""Free surfaces in time: their vertices move with the flows that any solver finds around them."""

from cutfem_vp.surfaces.run import follow

__all__ = ["follow"]
