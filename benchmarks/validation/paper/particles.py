"""The paper's cylinder, sphere and sphere-cube: their drags and their yield surfaces."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.lines import Line2D

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.validation.paper.bench import Bench, beside
from cutfem_vp.results.plot.picture import Picture
from cutfem_vp.results.plot.planes import Plane
from cutfem_vp.results.plot.slices import Slice
from cutfem_vp.results.summary import form
from cutfem_vp.studies.drag_fit import DragFit
from cutfem_vp.studies.graphs import drag_curve

REGULARIZATIONS = {1e-1: "-.", 1e-2: "--", 1e-3: ":", 1e-4: "-"}


def cylinder(bench: Bench) -> None:
    bench.heading("The cylinder")
    limit, factor, exponent = reference.PAPER_CYLINDER_FITS["Sverdrup et al. 2019"]
    numbers = [*reference.CYLINDER_DRAG, 3000, 10000]
    paper = {b: b * (limit + factor * b**-exponent) for b in numbers if b}
    paper[0] = reference.PAPER_CYLINDER_NEWTONIAN_DRAG
    bench.say("The drag coefficient C_D. Beyond Bi 0, the paper's values are those of its fit.")
    fits = _drags(
        bench, vp.cases.cylinder, numbers, bench.tier.cylinder, reference.CYLINDER_DRAG, paper, 1.0
    )
    laws = {name: (fit.plastic_limit, fit.factor, fit.exponent) for name, fit in fits.items()}
    bench.say("The fit C_D / Bi = limit + factor Bi^-exponent, over the top two decades of Bi.")
    bench.table(
        ["", "plastic limit", "critical yield number", "factor", "exponent"],
        [
            [name, *(value and f"{value:#.4g}" for value in (law[0], 1 / law[0], *law[1:]))]
            for name, law in (laws | reference.PAPER_CYLINDER_FITS).items()
        ],
    )
    if result := bench.solve(vp.cases.cylinder(), "steady", bench.tier.cylinder, fields=True)[1]:
        caption = "The envelope with its dips, the polar caps and the rotating plugs."
        bench.figure("cylinder", vp.plot.panels(result), caption)


def sphere_drag(bench: Bench) -> None:
    bench.heading("The sphere's drag")
    bench.say("The Stokes drag coefficient C_S.")
    known, paper = reference.SPHERE_DRAG, reference.PAPER_SPHERE_DRAG
    fits = _drags(bench, vp.cases.sphere, list(known), bench.tier.sphere, known, paper, 1 / 6)
    critical = reference.SPHERE_CRITICAL_YIELD_NUMBER
    rows = [[name, beside(round(f.critical_yield_number, 4), critical)] for name, f in fits.items()]
    bench.table(["", "critical yield number"], [*rows, ["Beris et al. 1985", critical]])
    bench.say(
        f"The paper's {paper[340.7]} at Bi 340.7 is {1 - paper[340.7] / known[340.7]:.1%} low. It "
        f"lies under the plastic limit, {340.7 / 6 / critical:.0f}, below which the sphere could "
        "not move at all."
    )


def _drags(
    bench: Bench,
    build: Callable[..., vp.Case],
    numbers: Sequence[float],
    n: int,
    known: Mapping[float, float],
    paper: Mapping[float, float],
    yield_factor: float,
) -> dict[str, DragFit]:
    """Add the table and the curve of both solvers' drags, and return their fits."""
    series = {}
    for solver, resolution in ("steady", n), ("dolfinx", None):
        drags, used = zip(
            *(bench.drag(build(bingham=b), solver, resolution) for b in numbers), strict=True
        )
        span = "-".join(dict.fromkeys(f"{each:.3g}" for each in (min(used), max(used))))
        series[f"{solver}, n = {span}"] = list(drags)
    rows = [
        [f"{b:g}", known.get(b), *(beside(drag, known.get(b)) for drag in (*ours, paper.get(b)))]
        for b, *ours in zip(numbers, *series.values(), strict=True)
    ]
    bench.table(["Bi", "reference", *series, "paper"], rows)
    fits = {name: DragFit.through(numbers, drags, yield_factor) for name, drags in series.items()}
    curves = {name: (numbers, drags) for name, drags in series.items()}
    picture = drag_curve(
        curves | {"paper": (list(paper), list(paper.values()))}, fits[next(iter(fits))]
    )
    bench.figure(
        f"{build().name}-drag", picture, "Drag against Bi, with the fit to steady's points."
    )
    return {name: fit for name, fit in fits.items() if fit}


def sphere_contours(bench: Bench) -> None:
    bench.heading("The sphere's yield surface against resolution and regularization")
    resolutions = bench.tier.sphere_contours
    picture = Picture.of_size(11, 4.6)
    grid = picture.subplots(1, len(resolutions), sharey=True)
    corner, known = np.array([[2.0, 3.0], [3.2, 4.2]]), reference.SPHERE_DRAG_BY_REGULARIZATION
    styles = [
        {"color": f"C{index}", "linestyle": dashes}
        for index, dashes in enumerate(REGULARIZATIONS.values())
    ]
    rows = [[width, known.get(width)] for width in REGULARIZATIONS]
    for axes, n in zip(grid, resolutions, strict=True):
        for row, style in zip(rows, styles, strict=True):
            run, result = bench.solve(vp.cases.sphere(regularization=row[0]), "steady", n, True)
            row.append(result and beside(result.drag_coefficient, row[1]))
            if result:
                view = Slice.through(result, Plane.of(result.case, "y", None), corner, 300)
                view.outline(axes, 1e-3, colors=style["color"], linestyles=style["linestyle"])
                view.walls(axes)
        axes.set(title=f"n = {run['n']:.3g}", xlabel="x", ylabel="z", aspect="equal")
        axes.label_outer()
    keys = [Line2D([], [], **style) for style in styles]
    labels = [f"regularization {width:g}" for width in REGULARIZATIONS]
    picture.legend(keys, labels, loc="outside lower center", ncols=4, frameon=False)
    bench.say(
        "C_S of the steady solver at Bi 340.7. The reference is for the tube inside the box, which "
        "matters at the softest regularization: there the fluid creeps right out to the walls."
    )
    bench.table(["regularization", "reference", *(axes.get_title() for axes in grid)], rows)
    bench.figure("sphere-contours", picture, "Where the stress is 1.001 times the yield stress.")


def sphere_pictures(bench: Bench) -> None:
    bench.heading("The flow around the sphere")
    _, result = bench.solve(vp.cases.sphere(), "steady", bench.tier.sphere_contours[-1], True)
    if result is None:
        return
    bench.figure("sphere", vp.plot.panels(result), "Along the stream.")
    bench.figure("sphere-equator", vp.plot.panels(result, normal="z"), "Through the equator.")
    opacities = {f"opacity {each:.0%}": {"opacity": each} for each in (1.0, 0.5, 0.0)}
    _views(bench, "sphere-opacity", result, opacities)
    deltas = {f"delta = {each:g}": {"delta": each} for each in (1e-3, 1e-4, 0.0)}
    _views(bench, "sphere-delta", result, deltas)
    rows = []
    for delta in 1e-3, 1e-4, 0.0:
        region = result.yielded_region(delta)
        sizes = region.volume, *region.extent[::2], _ring_volume(result, delta)
        rows.append([delta, *(f"{size:.3g}" for size in sizes)])
    bench.table(["delta", "yielded volume", "width", "length", "volume of the ring"], rows)


def _ring_volume(result: vp.Result, delta: float) -> float:
    """Of the unyielded fluid between the sphere's equator and the envelope."""
    radii, heights = np.linspace(0.5, 0.85, 176), np.linspace(-0.3, 0.3, 301)
    radius, height = np.meshgrid(radii, heights)
    points = np.stack([2 + radius, 2 + 0 * radius, 3 + height], axis=-1)
    ring = result.sample(points).yield_deviation < delta
    return float(2 * np.pi * radius[ring].sum() * np.diff(radii)[0] * np.diff(heights)[0])


def sphere_cube(bench: Bench) -> None:
    bench.heading("The sphere-cube")
    bench.say("At Bi 340.7. The paper gives no force for it.")
    case, (*coarser, finest) = vp.cases.sphere_cube(), bench.tier.sphere_cube
    runs = [bench.solve(case, "steady", n)[0] for n in coarser]
    run, result = bench.solve(case, "steady", finest, fields=True)
    runs += [run, bench.solve(case, "dolfinx", bench.tier.sphere_cube_reference)[0]]
    bench.table(
        ["solver", "n", "unknowns", "C_S", "force along x"],
        [
            [
                f"{run['solver']} ({form(run)})",
                f"{run['n']:.3g}",
                run["unknowns"],
                run["drag_coefficient"],
                f"{run['bodies'][case.name]['force'][0]:.4g}",
            ]
            for run in runs
            if run["converged"]
        ],
    )
    if result:
        diagonal = vp.plot.panels(result, normal=(1, -1, 0), through=(2, 2, 3))
        bench.figure("sphere-cube", diagonal, "Its plane of symmetry, which is not along the grid.")
        opacities = {f"opacity {each:.0%}": {"opacity": each} for each in (1.0, 0.5, 0.0)}
        _views(bench, "sphere-cube-opacity", result, opacities)


def _views(
    bench: Bench, name: str, result: vp.Result, views: Mapping[str, Mapping[str, float]]
) -> None:
    """Yield surfaces side by side, each with its own options."""
    picture = Picture.of_size(11, 4)
    for axes, (title, options) in zip(picture.subplots(1, len(views)), views.items(), strict=True):
        try:
            scene = vp.plot.yield_surfaces(result, size=(520, 520), **options)
        except vp.SetupError as lack:
            bench.warn(f"the yield surfaces in space are left out: {lack}")
            return
        axes.imshow(scene.image())
        axes.set_title(title)
        axes.set_axis_off()
    resolution = result.case.scales.length / result.spacing
    bench.figure(
        name, picture, f"The envelope (blue) and the plugs (amber) at n = {resolution:.3g}."
    )
