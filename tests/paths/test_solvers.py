"""Paths through the flows of the real solvers, and their files and pictures."""

import json

import numpy as np
import pytest
from PIL import Image
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.cli import main
from cutfem_vp.results.plot.scenes import import_pyvista
from tests.paths.mobility import column, disc, in_box

BINGHAM = vp.Bingham(viscosity=1, yield_stress=1)


@pytest.fixture(scope="module")
def towed(tmp_path_factory):
    """The folder of a run in which a disc crosses the seam of a periodic channel."""
    folder = tmp_path_factory.mktemp("towed")
    body = disc(1.3, 0.2, name="a", velocity=(1, 0))
    case = in_box(body, end={"end": 1.11, "step": 0.185}, half=2, periodic="x", fluid=BINGHAM)
    (folder / "case.toml").write_text(vp.cases.to_toml(case))
    words = ["run", folder / "case.toml", "--solver", "steady", "--every", 0.555, "--out", folder]
    assert main([*map(str, words), "--accuracy", "1%"]) == 0
    return folder


def test_the_force_does_not_jitter_as_a_body_crosses_the_grid(towed):
    result = vp.load_result(towed)
    force = column(result, "a.force_x")
    assert len(force) == 7 and np.ptp(force) < 2e-3 * abs(force.mean())
    # The disc carries the rest of the volume that crosses the seam.
    chord = 2 * np.sqrt((0.25 - (column(result, "a.position_x") - 2) ** 2).clip(0))
    assert np.ptp(column(result, "flow_rate") + chord) < 0.01 * result.flow_rate
    assert column(result, "dissipation") == approx(-force, rel=1e-3)
    assert column(result, "yielded_fraction")[-1] == approx(
        result.yielded_region().fraction, rel=0.05
    )


def test_the_files_hold_the_case_at_the_start_and_the_bodies_at_the_end(towed):
    body = json.loads((towed / "result.json").read_text())["bodies"]["a"]
    assert (body["position"], body["rotation"]) == (approx([2.41, 0.2]), [0, 0, 0])
    assert vp.cases.load(towed / "result.toml").bodies == vp.cases.load(towed / "case.toml").bodies


def test_each_frame_of_a_series_has_the_body_in_its_place(towed):
    reader = import_pyvista().get_reader(towed / "series.vtkhdf")
    assert reader.reader.GetNumberOfSteps() == 3
    for step, time in enumerate([0, 0.555, 1.11]):
        center = np.array([1.3 + time, 0.2])
        frame = vp.load_result(towed / "series.vtkhdf", time=time)
        inside, behind = frame.sample([center, center - (0.502, 0)]).velocity
        assert np.isnan(inside).all() and behind == approx([1, 0], abs=0.01)
        reader.reader.SetStep(step)
        grid = reader.read()
        x, y = (grid.points[:, :2] - center).T
        assert grid["wall_distance"] == approx(np.hypot((x + 2) % 4 - 2, y) - 0.5, abs=1e-5)
        assert grid.compute_cell_sizes()["Area"].sum() == approx(16 - np.pi / 4, rel=0.01)


def test_an_animation_has_the_frames_of_the_series(towed):
    assert main(["plot", str(towed), "--kind", "paths,animation"]) == 0
    assert (towed / "paths.png").exists() and Image.open(towed / "animation.gif").n_frames == 3


def test_dolfinx_follows_the_same_path():
    tilted = vp.Ellipsoid(center=(0.5, 0), semi_axes=(0.5, 0.3), rotate=30)
    body = vp.Body(name="a", shape=tilted, force=(0, -15))
    comparison = vp.compare(in_box(body, end={"end": 0.3, "step": 0.1}, half=2), n=24)
    assert comparison.answers["steady"]["position"] < 2e-3 and comparison.agrees
    assert comparison.results[1].bodies["a"].position[1] < -0.1


def settling(density):
    tube = vp.Body(shape=vp.Cylinder(center=(0, 0, 0), radius=2.5), fluid_inside=True)
    buoyancy = density * 1000 * np.pi / 6
    ball = disc(0, 0, 0, name="a", force=(0, 0, -3 * np.pi - buoyancy))
    fluid = vp.Newtonian(viscosity=1, density=density, gravity=(0, 0, -1000))
    return in_box(ball, tube, end={"end": 0.6, "step": 0.3}, half=4, fluid=fluid)


def test_a_ball_settles_along_the_axis_of_a_tube_where_inertia_is_slight():
    result = vp.solve(settling(density=2e-3), accuracy=0.01)
    assert result.settings["form"] == "axisymmetric"
    # Haberman and Sayre's wall factor for a ball of a fifth of the bore is 1.680.
    assert result.bodies["a"].position == approx([0, 0, -0.6 / 1.680], rel=5e-3)
    energy, speed = result.history[-1]["kinetic_energy"], 1 / 1.680
    assert 1 < energy / (2e-3 * np.pi / 24 * speed**2) < 10  # potential flow has the least
    with pytest.raises(vp.InputError, match=r"^fluid\.density: .*inertia"):
        vp.solve(settling(density=1), "steady", n=8)


def test_a_body_that_the_yield_stress_holds_is_at_rest_at_once():
    result = vp.solve(in_box(disc(0, 0, force=(0, -5)), end=1, half=3, fluid=BINGHAM))
    assert (result.stopped, result.time, result.at_rest) == ("rest", 0, True)
