"""An animation of a run in time: the bodies along their paths, and the flow around them."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import IO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from PIL import Image

from cutfem_vp.arrays import Array, norm
from cutfem_vp.errors import InputError
from cutfem_vp.results.measures.yielding import choose_delta
from cutfem_vp.results.output import writing
from cutfem_vp.results.plot.picture import Picture, literal
from cutfem_vp.results.plot.slices import Slice
from cutfem_vp.results.plot.trails import Trails, check_moving, ending
from cutfem_vp.results.result import Result

_FRAMES, _PIXELS, _DPI = 40, 240, 80
_MILLISECONDS = 4000
"""The length of the whole, before a pause on the last frame."""


@dataclass(frozen=True, eq=False)
class Animation:
    images: list[Image.Image]
    times: Array

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Under MPI, call it on one rank."""
        if Path(path).suffix.lower() != ".gif":
            raise InputError(str(path), "end an animation's name in .gif")
        with writing(path, overwrite) as draft:
            self._write(draft)

    def _write(self, file: Path | IO[bytes]) -> None:
        shares = np.diff(self.times) / (np.ptp(self.times) or 1.0)
        durations = [*(_MILLISECONDS * shares).clip(20).astype(int).tolist(), _MILLISECONDS // 4]
        first, *others = self.images
        first.save(file, "GIF", save_all=True, append_images=others, duration=durations, loop=0)

    def _repr_html_(self) -> str:
        self._write(buffer := io.BytesIO())
        return f'<img src="data:image/gif;base64,{base64.b64encode(buffer.getvalue()).decode()}">'


def animation(
    results: Result | Sequence[Result],
    *,
    normal: str | Sequence[float] | None = None,
    through: Sequence[float] | None = None,
    window: Sequence[float] | None = None,
    delta: float | None = None,
) -> Animation:
    """Of one result, the bodies along their paths. Of several times, the speed and plugs too."""
    frames = [] if isinstance(results, Result) else list(results)
    if not isinstance(results, Result) and (not frames or any(f.time is None for f in frames)):
        raise InputError("results", "should be those of a run in time, as its callbacks get them")
    last = results if isinstance(results, Result) else frames[-1]
    if not frames:
        check_moving(last)
    trails, end = Trails(last, normal, through, window), last.time or 0.0
    if window is None and any(body.gas for body in last.case.bodies):
        windows = np.array([trails.plane.window(frame.case) for frame in frames or [last]])
        trails.window = np.array([windows[:, 0].min(axis=0), windows[:, 1].max(axis=0)])
    times = np.array([frame.time for frame in frames] or np.unique(np.linspace(0, end, _FRAMES)))
    picture, axes = trails.sheet()
    picture.set_dpi(_DPI)
    paint = _painter(trails, frames, delta, axes) if frames else None
    images = []
    for number, time in enumerate(times):
        axes.clear()
        if paint:
            paint(number)
        else:
            trails.draw_fixed(axes)
        if trails.walls:
            trails.draw_bodies(axes, time, opacity=0.85)
            trails.draw_lines(axes, time)
        words = [last.case.name, f"t = {time:.3g}" + " s" * bool(last.case.units)]
        words += [ending(last), "" if last.converged else "NOT CONVERGED"] * int(time == end)
        trails.dress(axes, literal(", ".join(filter(None, words))))
        images.append(_image(picture))
    return Animation(images, times)


def _painter(
    trails: Trails, frames: list[Result], delta: float | None, axes: Axes
) -> Callable[[int], None]:
    """Collective. All frames share one scale of colours."""
    views = [Slice.through(frame, trails.plane, trails.window, _PIXELS) for frame in frames]
    speeds = [norm(view.fields.velocity) for view in views]
    top = max(np.quantile(np.nan_to_num(each), 0.999) for each in speeds)
    colors = ScalarMappable(Normalize(0, top or 1.0), "YlGnBu")
    axes.figure.colorbar(colors, ax=axes, label=views[0].label("speed", "speed"))

    def paint(number: int) -> None:
        view, case = views[number], frames[number].case
        view.image(axes, speeds[number], cmap=colors.cmap, norm=colors.norm)
        if case.fluid.yield_limit:
            view.outline(axes, choose_delta(case, delta), colors="0.35")
        view.walls(axes)

    return paint


def _image(picture: Picture) -> Image.Image:
    picture.savefig(buffer := io.BytesIO(), format="png", dpi=_DPI)
    picture.set_layout_engine("none")  # so that later frames do not shift
    return Image.open(buffer).convert("RGB")
