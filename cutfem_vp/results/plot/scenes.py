"""Yield surfaces in three dimensions, drawn off screen with PyVista."""

import ctypes.util
import io
import os
import sys
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from cutfem_vp.errors import InputError, SetupError
from cutfem_vp.results.measures.probing import layout_of
from cutfem_vp.results.measures.surfaces import Surface, wall_surface
from cutfem_vp.results.output import writing
from cutfem_vp.results.result import Result

BODY_COLOR, ENVELOPE_COLOR, PLUG_COLOR = "#c2378f", "#9db8d2", "#f0b44c"

GAS_COLOR = "#8fb8de"


@dataclass(frozen=True, eq=False)
class Scene:
    plotter: Any
    """The PyVista plotter, to add to or to move the camera."""

    def image(self) -> Image.Image:
        self.plotter.render()
        return Image.fromarray(self.plotter.screenshot(return_img=True))

    def save(self, path: str | PathLike[str], *, overwrite: bool = False, frames: int = 36) -> None:
        """A still, or for `.gif` a turntable of `frames` views. Under MPI, call it on one rank."""
        suffix = Path(path).suffix.lower()
        if suffix not in (".png", ".jpg", ".gif"):
            raise InputError(str(path), "end the name in .png or .jpg, or .gif for a turntable")
        with writing(path, overwrite) as draft:
            if suffix != ".gif":
                self.image().save(draft)
                return
            views = []
            for _ in range(frames):
                views.append(self.image())
                self.plotter.camera.Azimuth(360 / frames)
                self.plotter.reset_camera_clipping_range()
            views[0].save(
                draft, save_all=True, append_images=views[1:], duration=4000 // frames, loop=0
            )

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.image().save(buffer, format="png")
        return buffer.getvalue()


def yield_surfaces(
    result: Result,
    *,
    delta: float | None = None,
    opacity: float = 0.3,
    refine: int | None = None,
    size: tuple[int, int] = (900, 900),
) -> Scene:
    """The bodies, the plugs, and with the given `opacity` the envelope around them."""
    case = result.case
    if case.dimension != 3:
        raise InputError(
            "kind", "yield surfaces in space need a 3D result; draw the panels instead"
        )
    if not 0 <= opacity <= 1:
        raise InputError("opacity", f"should lie between 0 and 1, not {opacity}")
    pyvista = import_pyvista()
    if refine is None:
        layout = layout_of(result)
        refine = 2 if layout.tree.leaf_count << len(layout.mirrors) < 8e5 else 1
    pieces = result.yield_surface(delta, refine).pieces()
    gases = [result.free_surface(body.name) for body in case.bodies if body.gas]
    solids = [wall for wall in case.walls if not wall.body.gas]
    walls = [wall_surface(result, wall, wall.body.shape.size / 64) for wall in solids]
    particles = [w for w, solid in zip(walls, solids, strict=True) if not solid.body.fluid_inside]
    outer = [any(_surrounds(piece, wall) for wall in particles) for piece in pieces]

    plotter = pyvista.Plotter(off_screen=True, window_size=list(size))
    plotter.set_background("white")

    def add(surfaces: list[Surface], color: str, opacity: float, crease: float | None) -> None:
        meshes = [pyvista.PolyData.from_regular_faces(s.points, s.facets) for s in surfaces]
        if meshes := [mesh for mesh in meshes if mesh.n_cells]:
            mesh = pyvista.merge(meshes, merge_points=False)
            if color == ENVELOPE_COLOR:  # shading makes terraces of ripples far smaller than a cell
                mesh = mesh.smooth_taubin(n_iter=40, pass_band=0.01, normalize_coordinates=True)
            plotter.add_mesh(
                mesh,
                color=color,
                opacity=opacity,
                smooth_shading=True,
                split_sharp_edges=crease is not None,
                feature_angle=crease or 30,
                specular=0.25,
                ambient=0.2,
            )

    envelope = [piece for piece, around in zip(pieces, outer, strict=True) if around]
    add(particles, BODY_COLOR, 1.0, crease=35)
    add([wall for wall in walls if wall not in particles], BODY_COLOR, 0.12, crease=35)
    add(gases, GAS_COLOR, 0.45, crease=35)
    plugs = [piece for piece in pieces if piece not in envelope]
    add(plugs, PLUG_COLOR, 1.0 if envelope else max(opacity, 0.1), crease=None)
    add(envelope, ENVELOPE_COLOR, opacity, crease=None)
    if not pieces:
        plotter.add_mesh(
            pyvista.Box(np.ravel([case.lower, case.upper], "F")).outline(), color="grey"
        )
    plotter.enable_depth_peeling(8)
    plotter.enable_anti_aliasing("ssaa")
    plotter.view_vector((0.55, -1.0, 0.32), viewup=(0, 0, 1))
    plotter.camera.zoom(1.25 if envelope else 1.0)
    plotter.add_axes(color="#444444", viewport=(0, 0, 0.16, 0.16))
    return Scene(plotter)


def _surrounds(piece: Surface, wall: Surface) -> bool:
    """Whether it reaches beyond the wall along every axis, as an envelope does and no plug."""
    if not len(wall.points):
        return False
    below = piece.points.min(axis=0) <= wall.points.min(axis=0)
    return bool(np.all(below & (piece.points.max(axis=0) >= wall.points.max(axis=0))))


def import_pyvista() -> Any:
    """PyVista, ready to draw with or without a screen."""
    screenless = not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
    if sys.platform == "linux" and screenless and "VTK_DEFAULT_OPENGL_WINDOW" not in os.environ:
        # Left to find out for itself, VTK warns about X, and crashes if it then finds nothing.
        windows = {"OSMesa": "vtkOSOpenGLRenderWindow", "EGL": "vtkEGLRenderWindow"}
        found = [window for library, window in windows.items() if ctypes.util.find_library(library)]
        if not found:
            raise SetupError("3D pictures need OpenGL; on Debian or Ubuntu, install libosmesa6")
        os.environ["VTK_DEFAULT_OPENGL_WINDOW"] = found[0]
    try:
        import pyvista
    except ImportError:
        raise SetupError("3D pictures need PyVista; run `pip install pyvista`") from None
    return pyvista
