"""What the pictures show, read back from their data and their pixels."""

import numpy as np
import pytest
from PIL import Image
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.results.measures.yielding import choose_delta
from cutfem_vp.results.plot.planes import Plane
from tests.results.analytic import YIELD_RADIUS, plug_in_a_pipe, spinning_disc, stokes_sphere


def test_the_panels_frame_the_flow_and_mask_the_plug():
    speed, rate, stress, topology = vp.plot.panels(spinning_disc(), pixels=100).axes
    left, right = speed.get_xlim()
    assert YIELD_RADIUS < right < 1.6 and left == approx(-right)
    assert rate.images[0].norm.inverse(0.5) ** 2 == approx(np.prod(rate.images[0].get_clim()))
    colors = stress.images[0].to_rgba(np.array([-1e-9, 1e-9, 2e-9]))
    assert np.abs(colors[0] - colors[1]).max() > 0.5 and colors[1] == approx(colors[2])
    unmasked = np.ma.getmaskarray(topology.images[1].get_array()).mean() * (right - left) ** 2
    assert unmasked == approx(np.pi * YIELD_RADIUS**2, rel=0.02)


def test_a_newtonian_fluid_shows_its_pressure_on_any_plane():
    picture = vp.plot.panels(stokes_sphere(), normal=(1, 1, 1), pixels=40)
    assert picture.axes[2].get_title() == "Pressure"
    plane = Plane.of(stokes_sphere().case, (1, 1, 1), (2, 2, 3))
    assert plane.basis @ np.ones(3) == approx(0) and plane.basis @ plane.basis.T == approx(
        np.eye(2)
    )


@pytest.mark.parametrize(
    "options",
    [{"normal": "w"}, {"through": (9, 9, 9)}, {"window": (7, 8, 0, 1)}, {"delta": -2}],
    ids=lambda options: next(iter(options)),
)
def test_a_slice_that_cannot_be_drawn_is_refused_by_name(options):
    with pytest.raises(vp.InputError, match=f"^{next(iter(options))}"):
        vp.plot.panels(stokes_sphere(), pixels=20, **options)


def test_delta_stays_below_the_stress_of_flowing_fluid():
    assert choose_delta(vp.cases.cylinder(bingham=340.7)) == 1e-3
    assert choose_delta(vp.cases.cylinder(bingham=1e4)) < 1 / 1e4


def test_force_histories_are_drawn_against_time():
    rows = [{"time": t, "disc.force_x": 2 * t, "disc.force_y": -t} for t in (0.1, 0.2, 0.4)]
    along_x, along_y = vp.plot.history(spinning_disc(history=rows, time=0.4)).axes
    assert along_x.lines[0].get_xydata().tolist() == [[0.1, 0.2], [0.2, 0.4], [0.4, 0.8]]
    assert along_y.get_ylabel() == "force along y"


def test_a_turntable_shows_the_plug_from_several_sides(tmp_path):
    try:
        scene = vp.plot.yield_surfaces(plug_in_a_pipe(cells=8), opacity=1, size=(120, 120))
    except vp.SetupError as lack:
        pytest.skip(str(lack))
    red, _, blue = np.array(scene.image(), dtype=int)[60, 60]
    assert red > blue + 40  # amber, through the pipe's wall
    scene.save(tmp_path / "turn.gif", frames=3)
    with Image.open(tmp_path / "turn.gif") as animation:
        assert animation.n_frames == 3
