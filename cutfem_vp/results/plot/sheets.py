"""A sheet of panels on one plane: the paper's four, the pressure and the streamlines."""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, TwoSlopeNorm

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError
from cutfem_vp.results.measures.streamlines import StreamFunction, plane_of
from cutfem_vp.results.measures.yielding import UNYIELDED, delta_of, states
from cutfem_vp.results.plot.picture import Picture, given_axes
from cutfem_vp.results.plot.planes import Plane
from cutfem_vp.results.plot.scalars import painter_of, quantile
from cutfem_vp.results.plot.slices import Slice, caption, cell_edges, frame
from cutfem_vp.results.result import Result
from cutfem_vp.spec import as_word

PLUG_COLOR, LINE_COLOR = "#b9bcc2", "#1f4e79"

# Darkest on both sides of zero, so that the eye finds the yield limit and whatever comes near it.
_BROKEN_AT_ZERO = ListedColormap(
    np.vstack(
        [
            colormaps["Oranges"](np.linspace(0.15, 0.7, 128)),
            colormaps["Blues"](np.linspace(1.0, 0.15, 128)),
        ]
    )
)


def panels(
    result: Result,
    *,
    show: str | Sequence[str] | None = None,
    grid: bool = False,
    normal: str | Sequence[float] | None = None,
    through: Sequence[float] | None = None,
    window: Sequence[float] | None = None,
    delta: float | None = None,
    deviation: float | None = None,
    pixels: int = 420,
    ax: Any = None,
) -> Picture:
    """`show` names the panels: fields, outputs or formulas. `grid` draws the cells over them.

    `window` is (left, right, bottom, top); by default it frames the yielded fluid. The stress
    deviation is coloured over +-`deviation`. With `ax`, your own axes get a panel each, and their
    figure is returned.
    """
    case = result.case
    if deviation is not None and not 0 < deviation < np.inf:
        raise InputError("deviation", f"should be positive, such as 0.01, not {deviation}")
    plane, delta = Plane.of(case, normal, through), delta_of(result, delta)
    painters: dict[str, Callable[[Slice, Axes], None]] = {
        "speed": partial(_speed, stream=free_stream(case)),
        "strain-rate": _strain_rate,
        "stress": partial(_stress_deviation, limit=deviation or 1.0 * result.is_limit),
        "topology": partial(_topology, delta=delta),
        "pressure": partial(_pressure, noise=1e-3 * case.flow_scales.stress),
        "streamlines": partial(_streamlines, result=result, delta=delta),
        "vorticity": partial(_vorticity, noise=1e-6 * case.flow_scales.rate),
    }
    if not case.fluid.yield_limit:
        del painters["stress"]
    own = None if ax is None else given_axes(ax)
    names = _names(case, show, list(painters))[: len(own) if own and show is None else None]
    chosen = [painters.get(as_word(name)) or painter_of(result, name, painters) for name in names]
    if own and len(own) != len(names):
        raise InputError("ax", f"has {len(own)} axes for {len(names)} panels; give one for each")
    view = Slice.through(result, plane, frame(result, plane, window), pixels)
    edges = cell_edges(result, view, 3 * pixels) if grid else None
    picture: Any
    picture, sheet = (own[0].figure, own) if own else _sheet(len(names), view.aspect)
    for paint, axes in zip(chosen, sheet, strict=True):
        paint(view, axes)
        if edges is not None:
            axes.plot(*edges.T, color="0.1", alpha=0.6, linewidth=0.25, zorder=1.4, snap=False)
        if not own:
            axes.label_outer()
        if view.aspect > 1.6:
            axes.set_title(textwrap.fill(axes.get_title(), 20), fontsize="medium")
    if not own:
        width = int(10 * picture.get_figwidth())
        picture.suptitle(textwrap.fill(caption(result, plane.name), width))
    elif not result.converged:
        own[0].set_title(f"{own[0].get_title()} (NOT CONVERGED)")
    return picture


def _names(case: Case, show: str | Sequence[str] | None, known: list[str]) -> list[str]:
    if show is None:
        without_yield = ["speed", "strain-rate", "pressure", "topology", "vorticity", "streamlines"]
        names = known[:6] if case.fluid.yield_limit else without_yield
        first = [*case.fields, *["density"] * (case.initial.density is not None)][:3]
        return [*first, *names[: 4 - len(first)], *names[4:]]
    return [show] if isinstance(show, str) else list(show) or [""]


def _sheet(count: int, aspect: float) -> tuple[Picture, Array]:
    """Panels of this height over width, in as many columns as make the sheet about 3 by 2."""
    zoom = (6 / min(count, 6)) ** 0.3
    width = zoom * min(3.6 / aspect**0.5, 6.0, 5.2 / aspect)
    across, up = width + 1.3, width * aspect + 0.6
    choices = [columns for columns in range(1, count + 1) if count % columns == 0]
    columns = min(choices, key=lambda n: abs(np.log(n**2 * across / (count * up) / 1.5)))
    picture = Picture.of_size(columns * across + 0.6, count // columns * up + 0.9)
    sheet = picture.subplots(count // columns, columns, sharex=True, sharey=True, squeeze=False)
    return picture, sheet.ravel()


def free_stream(case: Case) -> Array:
    """The uniform stream in which the bodies are immersed. Zero if there is none, as in a duct."""
    stream, still = case.stream, np.zeros(case.dimension)
    if stream is None or not case.bodies or any(body.fluid_inside for body in case.bodies):
        return still
    sides = (face.samples(case.lower, case.upper) for face in case.faces if not stream[face.axis])
    return stream if all(np.mean(case.distance(side) > 0) > 0.5 for side in sides) else still


def _speed(view: Slice, axes: Axes, stream: Array) -> None:
    velocity = view.fields.velocity - stream
    title = view.label("Speed relative to the stream" if stream.any() else "Speed", "speed")
    speeds = norm(velocity)[view.distance > 0]
    top = quantile(speeds, 0.999) or 1.0  # a sharp corner may overshoot
    extend = "max" if quantile(speeds, 1) > 1.05 * top else "neither"
    view.paint(axes, title, norm(velocity), extend, cmap="YlGnBu", vmin=0, vmax=top)
    across, up = np.maximum(np.round(22 * np.minimum([1 / view.aspect, view.aspect], 1)), 6)
    rows, columns = (
        ((np.arange(count) + 0.5) * size / count).astype(int)
        for count, size in zip((up, across), view.distance.shape, strict=True)
    )
    chosen = np.ix_(rows, columns)
    arrows = velocity[chosen] @ view.plane.basis.T / top
    shown = (view.distance[chosen] > 0) & (norm(arrows) > 0.02)
    if shown.any():
        axes.quiver(
            *view.coordinates[chosen][shown].T,
            *arrows[shown].T,
            color=np.where(norm(velocity[chosen])[shown] > 0.6 * top, "white", "0.15").tolist(),
            pivot="middle",
            units="inches",
            width=0.012,
            scale=norm(arrows[shown]).max() / 0.22,
        )


def _strain_rate(view: Slice, axes: Axes) -> None:
    rate = view.fields.strain_rate
    top = quantile(rate, 1) or 1.0
    # The scale starts where the regularized fluid reaches its yield stress.
    creeping = quantile(rate[view.fields.yield_deviation < 0], 1)
    bottom = float(np.clip(creeping or quantile(rate, 0.05), 1e-6 * top, 1e-2 * top))
    values = np.maximum(rate, bottom / 2)
    title = view.label("Strain rate", "strain_rate")
    view.paint(axes, title, values, "min", cmap="viridis", norm=LogNorm(bottom, top))


def _stress_deviation(view: Slice, axes: Axes, limit: float | None) -> None:
    values = view.fields.yield_deviation
    limit = limit or float(f"{quantile(values[values > 0], 0.85):.0e}") or 1.0
    scale = TwoSlopeNorm(0.0, -min(limit, 1.0), limit)  # no stress is under zero
    title = "Stress / yield stress \N{MINUS SIGN} 1"
    bar = view.paint(axes, title, values, "both", cmap=_BROKEN_AT_ZERO, norm=scale)
    bar.set_ticks(scale.inverse(np.linspace(0, 1, 5)))


def _pressure(view: Slice, axes: Axes, noise: float) -> None:
    low, high = (quantile(view.fields.pressure, share) for share in (0.005, 0.995))
    margin = max(noise - (high - low) / 2, 0.0)  # a uniform pressure is not to show its round-off
    limits = {"vmin": low - margin, "vmax": high + margin}
    title = view.label("Pressure", "pressure")
    view.paint(axes, title, view.fields.pressure, "both", cmap="coolwarm", **limits)


def _vorticity(view: Slice, axes: Axes, noise: float) -> None:
    values = view.fields.vorticity
    if values.ndim == 3:
        values = values @ np.cross(*view.plane.basis)
    top = max(quantile(np.abs(values), 0.98), noise)
    title = view.label("Vorticity out of the page", "strain_rate")
    view.paint(axes, title, values, "both", cmap="PuOr", vmin=-top, vmax=top)


def _mask_plugs(view: Slice, axes: Axes, delta: float) -> Array:
    plugs = states(delta)(view.fields) == UNYIELDED
    view.image(axes, np.where(plugs, 1.0, np.nan), cmap=ListedColormap([PLUG_COLOR]))
    return plugs


def _topology(view: Slice, axes: Axes, delta: float) -> None:
    values = view.fields.topology
    bar = view.paint(axes, "Flow topology", values, cmap="Spectral_r", vmin=-1, vmax=1)
    bar.set_ticks([-1, 0, 1], labels=["rotation", "shear", "extension"])
    if _mask_plugs(view, axes, delta).any():
        grey = f"grey: unyielded, \N{GREEK SMALL LETTER DELTA} = {delta:.2g}"
        axes.set_title(f"Flow topology ({grey})")


def _streamlines(view: Slice, axes: Axes, result: Result, delta: float) -> None:
    """Of the velocity within the plane. If it has none, lines of equal speed across the plane."""
    case, stream, plugs = result.case, free_stream(result.case), _mask_plugs(view, axes, delta)
    velocity = np.where(view.distance[..., None] > 0, view.fields.velocity - stream, np.nan)
    within, speed = velocity @ view.plane.basis.T, norm(velocity)
    top, (across, up) = quantile(speed, 0.999), view.coordinates.T
    creep = 5 * (getattr(case.resolved_fluid, "regularization", None) or 0.0)
    moving = (speed > 1e-6 * top) & ~(plugs & (speed < creep * case.flow_scales.length))
    title = "Streamlines" + " relative to the stream" * bool(stream.any())
    if not moving.any():
        title = "Streamlines: nothing moves"
    elif quantile(norm(within), 0.9) < 3e-3 * quantile(speed, 0.9):
        title, levels = "Lines of equal speed", top * np.linspace(0.05, 0.95, 10)
        axes.contour(across, up, speed.T, levels, colors=LINE_COLOR, linewidths=0.7)
    elif _holds_its_streamlines(view, result):
        points, moving, speed = (each[::2, ::2] for each in (view.fields.points, moving, speed))
        psi = np.full(moving.shape, np.nan)
        psi[moving] = StreamFunction(result, stream)(points[moving])
        # Levels that share out the area show weak eddies beside strong ones.
        brisk = psi[speed > 0.05 * quantile(speed[moving], 0.5)]
        levels = np.unique([quantile(brisk, share) for share in np.linspace(0.03, 0.97, 16)])
        lines: dict = {"colors": LINE_COLOR, "linewidths": 0.7, "linestyles": "-"}
        axes.contour(across[::2, ::2], up[::2, ::2], psi.T, levels, **lines)
    else:
        u, v = np.moveaxis(np.where(moving[..., None], within / top, np.nan), -1, 0)
        density = 1.4 * np.clip([1 / view.aspect, view.aspect], 0.5, 1)
        style = {"color": LINE_COLOR, "linewidth": 0.7, "arrowsize": 0.6, "zorder": 1.45}
        axes.streamplot(across[:, 0], up[0], u, v, density=tuple(density), **style)  # type: ignore[arg-type]
    view.dress(axes, title)


def _holds_its_streamlines(view: Slice, result: Result) -> bool:
    """Whether they are the contours of a stream function: in 2D, a meridian or a cross-section."""
    if (own := plane_of(result)) is None:
        return result.case.dimension == 2
    normal = np.cross(*view.plane.basis)
    if own.form == "section":
        return bool(abs(normal[own.axis]) > 1 - 1e-9)
    off_axis = abs((own.origin - view.plane.origin) @ normal) / result.case.flow_scales.length
    return bool(max(off_axis, abs(normal[own.axis])) < 1e-9)
