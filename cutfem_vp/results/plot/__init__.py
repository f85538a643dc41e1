"""Pictures of results. Each shows itself in a notebook and has a `save` method."""

from cutfem_vp.results.plot.curves import history
from cutfem_vp.results.plot.scenes import yield_surfaces
from cutfem_vp.results.plot.sheets import panels

__all__ = ["history", "panels", "yield_surfaces"]
