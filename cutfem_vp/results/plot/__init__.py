"""Pictures of results. Each shows itself in a notebook and has a `save` method."""

from cutfem_vp.results.plot.animations import animation
from cutfem_vp.results.plot.curves import history
from cutfem_vp.results.plot.outlines import geometry
from cutfem_vp.results.plot.residence import histogram
from cutfem_vp.results.plot.scenes import yield_surfaces
from cutfem_vp.results.plot.sheets import panels
from cutfem_vp.results.plot.trails import paths

__all__ = ["animation", "geometry", "histogram", "history", "panels", "paths", "yield_surfaces"]
