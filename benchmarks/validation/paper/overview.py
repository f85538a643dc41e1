"""The picture at the top of the report and of the README."""

import numpy as np

import cutfem_vp as vp
from benchmarks.validation.paper.bench import Bench
from cutfem_vp.results.plot.picture import Picture
from cutfem_vp.results.plot.planes import Plane
from cutfem_vp.results.plot.scenes import BODY_COLOR, PLUG_COLOR
from cutfem_vp.results.plot.slices import Slice


def headline(bench: Bench) -> None:
    tier = bench.tier
    flat, *solid = (
        bench.solve(case, "steady", n, fields=True)[1]
        for case, n in (
            (vp.cases.cylinder(), tier.cylinder),
            (vp.cases.sphere(), tier.sphere_contours[-1]),
            (vp.cases.sphere_cube(), tier.sphere_cube[-1]),
        )
    )
    if not (flat and all(solid)):
        return
    picture = Picture.of_size(11, 3.1)
    left, *others = picture.subplots(1, 3, width_ratios=[1.25, 1, 1])
    window = np.array([[0.25, 1.75], [3.75, 4.25]])
    view = Slice.through(flat, Plane.of(flat.case, None, None), window, 700)
    x, y = np.moveaxis(view.coordinates, -1, 0)
    plug = view.fields.yield_deviation < 1e-3
    rate = np.log10(np.maximum(view.fields.strain_rate, 1e-9))
    left.pcolormesh(x, y, rate, cmap="Blues", vmin=-0.9, vmax=1.5)
    enclosed = np.hypot(x - 2, (y - 3) / 0.8) < 1
    for part, color in (enclosed, PLUG_COLOR), (~enclosed, "white"):
        deviation = np.where(part, view.fields.yield_deviation, 1.0)
        left.contourf(x, y, deviation, [-1, 1e-3], colors=color, antialiased=True)
    u, v = np.moveaxis(np.where(plug[..., None], np.nan, view.fields.velocity - (0, 1)), -1, 0)
    seeds = [(2 + side * arm, 3) for side in (-1, 1) for arm in (1.0, 1.13, 1.26, 1.39)]
    left.streamplot(x, y, u, v, start_points=seeds, color="white", linewidth=0.7, density=6)
    left.contourf(x, y, view.distance, [-1, 0], colors=BODY_COLOR, zorder=3, antialiased=True)
    left.set_aspect("equal")
    for axes, result in zip(others, solid, strict=True):
        try:
            scene = vp.plot.yield_surfaces(result, size=(620, 520))
        except vp.SetupError:
            return  # the sections below say what is missing
        scene.plotter.hide_axes()
        scene.plotter.camera.zoom(1.3)
        axes.imshow(scene.image())
    for axes in left, *others:
        axes.set_axis_off()
    caption = "A cylinder, a sphere and a sphere-cube at Bi 340.7: flowing fluid blue, plugs amber."
    bench.figure("headline", picture, caption)
