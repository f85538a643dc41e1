"""Free surfaces in time, on coarse grids. `benchmarks/surfaces.py` has the fine ones."""

import numpy as np
import pytest
import trimesh

import cutfem_vp as vp
from benchmarks.references.surfaces import (
    AIR,
    HADAMARD,
    NEWTONIAN,
    block,
    box,
    bubble,
    cylinder,
    oval_drop,
    slit,
)
from cutfem_vp.cli import main


def test_an_oval_drop_rounds_off_at_the_exact_rate():
    result = vp.solve(oval_drop(end=0.5), n=8)
    width, height = result.bodies["air"].upper
    assert (width - height) / (1.02 - 1 / 1.02) == pytest.approx(np.exp(-0.5), rel=0.03)


def test_a_bubble_travels_at_hadamards_speed_and_keeps_its_volume():
    found = vp.solve(bubble().replace(time={"end": 0.5, "step": 0.25}), n=6).bodies["bubble"]
    assert found.centroid[2] == pytest.approx(HADAMARD / 2, rel=0.02)
    assert found.volume == pytest.approx(4 * np.pi / 3, rel=1e-3)


def test_a_block_slumps_to_rest_at_its_plastic_limit():
    result = vp.solve(block(0.22, end=1e4), n=6)
    assert (result.stopped, result.at_rest) == ("rest", True)
    assert result.statistics["load_factor_at_rest"] == pytest.approx(1, abs=0.09)
    assert result.bodies["air"].upper[0] > 1.05
    assert abs(result.statistics["volume_drift"]) < 1e-3


def test_a_slump_keeps_its_volume_before_any_correction():
    result = vp.solve(block(end=10), n=6)
    assert result.bodies["air"].upper[0] > 1.3
    assert max(abs(row["volume_drift"]) for row in result.history) < 1e-3


def test_a_block_that_stands_takes_no_step():
    result = vp.solve(block(0.4, end=1), n=6)
    assert (result.stopped, result.time) == ("rest", 0)


def test_the_back_ends_agree():
    case = block().replace(time={"end": 1, "step": 0.5})
    ours, theirs = (vp.solve(case, name, n=6).bodies["air"] for name in ("transient", "dolfinx"))
    assert ours.upper - 1 == pytest.approx(theirs.upper - 1, rel=0.1)


def test_space_agrees_with_the_meridian():
    case = cylinder(1).replace(time={"end": 1, "step": 1})
    ours, theirs = (vp.solve(case, n=4, axisymmetric=form).bodies["air"] for form in (False, True))
    assert ours.upper == pytest.approx(theirs.upper, abs=0.01)


@pytest.mark.parametrize("is_stone", [True, False])
def test_what_is_still_dry_rules_out_the_meridian(is_stone):
    case = cylinder(1).replace(domain={"lower": [-2, -2, 0], "upper": [2, 2, 1.25]})
    if is_stone:
        stone = {"shape": "sphere", "center": [1.5, 0, 0], "radius": 0.3}
        case = case.replace(bodies=[*case.bodies, stone])
    else:
        case = case.replace(boundaries={"z_upper": {"type": "wall", "value": [1, 0, 0]}})
    with pytest.raises(vp.InputError, match="not axisymmetric"):
        vp.solve(case, axisymmetric=True)


def test_an_inlet_feeds_a_jet():
    case = slit(1, length=1).replace(time={"end": 0.4, "step": 0.2})
    assert vp.solve(case, n=3).bodies["air"].volume == pytest.approx(8 + 2 * 0.4, rel=3e-3)


def test_a_run_ends_when_the_mould_is_full():
    case = vp.Case(
        domain={"lower": [0, 0], "upper": [1.5, 1], "mirror": ["y"]},
        fluid=NEWTONIAN,
        boundaries={"x_lower": {"value": ["6 * y * (1 - y)", 0]}},
        bodies=[AIR | box([-1, -1], [1, 2])],
        time={"end": 2},
    )
    result = vp.solve(case, n=6)
    assert (result.stopped, result.time) == ("full", pytest.approx(0.5, abs=0.05))


def test_heaps_merge():
    heaps = {"shape": "union", "parts": [box([-1, 0], [-0.1, 1]), box([0.1, 0], [1.2, 1])]}
    case = vp.Case(
        domain={"lower": [-2, 0], "upper": [2, 1.25]},
        fluid=NEWTONIAN | {"body_force": [0, -1]},
        bodies=[AIR | heaps],
        time={"end": 1.5, "step": 0.5},
    )
    result = vp.solve(case, n=6)
    assert result.case.distance(np.array([[0, 0.3]])) > 0
    assert result.bodies["air"].volume == pytest.approx(2, rel=5e-3)


def test_a_drop_falls_freely_only_with_inertia():
    table = oval_drop().to_table() | {"time": {"end": 0.4, "step": 0.1}}
    table["domain"]["mirror"], table["fluid"]["body_force"] = ["x"], [0, -2]
    with pytest.raises(vp.InputError, match="nothing holds"):
        vp.solve(vp.Case(**table), n=4)
    table["fluid"]["density"] = 2
    fall = vp.solve(vp.Case(**table), n=4).bodies["air"].centroid[1]
    assert fall == pytest.approx(-(0.4**2) / 2, rel=0.03)


def test_a_free_body_is_refused():
    stone = {"shape": "circle", "center": [0, 0.5], "radius": 0.2, "force": [0, -1]}
    case = block(end=1)
    with pytest.raises(vp.InputError, match="surface that moves"):
        vp.solve(case.replace(bodies=[*case.bodies, stone]))


def test_ranks_agree_and_share_a_checkpoint(mpiexec, tmp_path):
    time = {"end": 1, "step": 0.25}
    code = f"""
import cutfem_vp as vp
from benchmarks.references.surfaces import block
case = block(density=1).replace(time={time | {"max_steps": 2}})
vp.solve(case, n=4, directory="{tmp_path}", check=False)
"""
    begun = mpiexec(2, code)
    assert begun.returncode == 0, begun.stderr
    case = block(density=1).replace(time=time)
    whole, resumed = vp.solve(case, n=4), vp.solve(case, n=4, restart=tmp_path)
    assert resumed.statistics["solves"] < whole.statistics["solves"]
    assert resumed.bodies["air"].upper == pytest.approx(whole.bodies["air"].upper, abs=1e-3)


def test_the_commands_store_draw_and_export_the_surface(tmp_path):
    source, out = tmp_path / "case.toml", tmp_path / "out"
    source.write_text(vp.cases.to_toml(cylinder(1).replace(time={"end": 1, "step": 0.5})))
    assert main(["run", str(source), "-n", "4", "--out", str(out), "--every", "0.5"]) == 0
    for name in "liquid.stl", "slump.gif":
        assert main(["plot", str(out), "--out", str(tmp_path / name)]) == 0
    first, last = (vp.load_result(out / "series.vtkhdf", time=time) for time in (0, 1))
    point = np.array([[0, 0, 0.98]])
    assert first.case.distance(point) > 0 > last.case.distance(point)
    mesh = trimesh.load(tmp_path / "liquid.stl")
    assert mesh.volume == pytest.approx(np.pi, rel=5e-3)
    assert mesh.bounds[1] == pytest.approx(last.bodies["air"].upper, abs=0.01)
