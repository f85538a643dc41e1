"""What the pictures show, read back from their data and their pixels."""

import numpy as np
import pytest
from PIL import Image
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.arrays import norm
from cutfem_vp.results.measures.yielding import choose_delta
from cutfem_vp.results.plot.planes import Plane
from tests.results.analytic import (
    YIELD_RADIUS,
    plug_in_a_pipe,
    refine,
    result_of,
    spinning_disc,
    stokes_sphere,
)


def test_the_panels_frame_the_flow_and_mask_the_plug():
    speed, rate, stress, topology, pressure, _ = vp.plot.panels(spinning_disc(), pixels=100).axes
    assert pressure.images[0].get_array()[5, [0, -1]].data - 3 == approx(speed.get_xlim(), rel=0.02)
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
    [
        {"normal": "w"},
        {"through": (9, 9, 9)},
        {"window": (7, 8, 0, 1)},
        {"delta": -2},
        {"show": "q"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_slice_that_cannot_be_drawn_is_refused_by_name(options):
    with pytest.raises(vp.InputError, match=f"^{next(iter(options))}"):
        vp.plot.panels(stokes_sphere(), pixels=20, **options)


def test_streamlines_round_a_spinning_disc_are_circles():
    (axes,) = vp.plot.panels(spinning_disc(cells=60), show="streamlines", pixels=100).axes
    radii = [norm(path.vertices) for path in axes.collections[0].get_paths() if len(path)]
    assert len(radii) > 10 and max(np.ptp(each) for each in radii if each.max() < 1.1) < 0.01


def test_a_short_periodic_duct_is_drawn_in_its_cross_section():
    pipe = plug_in_a_pipe()
    thin = pipe.case.replace(domain=pipe.case.domain.replace(upper=(1.1, 1.1, 0.1)))
    picture = vp.plot.panels(result_of(thin, pipe.flow.velocity), pixels=30)
    assert "plane z" in picture.get_suptitle()
    assert picture.axes[-1].get_title() == "Lines of equal speed"


def test_only_a_body_in_a_stream_is_drawn_relative_to_it():
    pipe, ends = plug_in_a_pipe(), {"z_lower": {"value": (0, 0, 1)}, "z_upper": "outflow"}
    fed = pipe.case.replace(domain=pipe.case.domain.replace(periodic=()), boundaries=ends)
    duct, sphere = (
        vp.plot.panels(each, show="speed", pixels=20).axes[0].get_title()
        for each in (result_of(fed, pipe.flow.velocity), stokes_sphere())
    )
    assert (duct, sphere) == ("Speed", "Speed relative to the stream")


def test_the_grid_is_drawn_at_its_finest_beside_the_wall_of_a_speck():
    disc = spinning_disc()
    case = disc.case.replace(domain=vp.Domain(lower=(-2048, -2048), upper=(2048, 2048)))
    speck = refine(result_of(case, disc.flow.velocity, cells=8), case.distance, 12)
    (axes,) = vp.plot.panels(speck, show="speed", grid=True, pixels=100).axes
    assert axes.get_xlim()[1] < 2
    ends = axes.lines[0].get_xydata().reshape(-1, 3, 2)
    uprights = ends[ends[:, 0, 0] == ends[:, 1, 0], 0, 0]
    assert 8 * np.unique(uprights[np.abs(uprights) < 0.8]) == approx(np.arange(-6, 7), abs=0.06)


def test_a_history_does_not_magnify_round_off():
    rows = [{"time": t / 10, "dt": 0.1 + 1e-17 * (t % 3), "courant": t / 9} for t in range(9)]
    (axes,) = vp.plot.history(plug_in_a_pipe(history=rows, bodies={})).axes
    assert axes.get_ylabel() == "courant"
    (axes,) = vp.plot.history(plug_in_a_pipe(history=[r | {"courant": 0} for r in rows])).axes
    assert np.ptp(axes.get_ylim()) > 0.01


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
