"""Finding a port's patch from a distance, and refusing a point that has none."""

import numpy as np
import pytest
import trimesh

import cutfem_vp as vp
from cutfem_vp.cases import load, to_toml
from cutfem_vp.geometry.quadrature import flat_rule

WAY = np.array([1, 2, 2]) / 3
NOZZLE = vp.Cone(start=(0, 0, 0), end=3 * WAY, radii=(1, 0.4))


def posed(shape, *ports, bodies=(), **tables):
    ports = [port if isinstance(port, dict) else {"at": port, "type": "outflow"} for port in ports]
    bodies = [vp.Body(shape=shape, fluid_inside=True), *bodies]
    return vp.Case(fluid=vp.Newtonian(viscosity=1), bodies=bodies, ports=ports, **tables)


def test_the_ends_of_a_turned_cone():
    wide, narrow = (port.patch for port in posed(NOZZLE, (0, 0, 0), 3 * WAY).openings)
    for patch, radius, sign in (wide, 1, -1), (narrow, 0.4, 1):
        assert abs(patch.area - np.pi * radius**2) < patch.area_error(0) < 1e-3 * patch.area
        assert patch.normal == pytest.approx(sign * WAY, abs=1e-9)
        assert patch.angles == pytest.approx(np.pi / 2 + sign * np.arctan(0.2), abs=0.01)


def test_an_opened_cone_has_the_distance_of_its_side():
    case = posed(NOZZLE, (0, 0, 0))
    points = case.samples(np.full(3, -1.0), np.ones(3))
    points = points[case.distance(points) > 0]
    distance, gradient = case.openings[0].sheet.opened(
        points, *case.walls[0].distance_and_gradient(points)
    )
    heights = points @ WAY
    radial = points - np.outer(heights, WAY)
    radii = np.linalg.norm(radial, axis=1)
    assert distance == pytest.approx((1 - heights / 5 - radii) / np.hypot(1, 0.2), abs=2e-3)
    slopes = -(radial / radii[:, None] + WAY / 5) / np.hypot(1, 0.2)
    assert gradient[radii > 0.5] == pytest.approx(slopes[radii > 0.5], abs=0.03)


def test_a_rod_leaves_a_ring_of_the_end_that_it_passes_through():
    pipe = vp.Cylinder(center=(0, 0, 0), radius=1, length=2)
    rod = vp.Cylinder(center=(0, 0, 0), radius=0.9)
    (port,) = posed(pipe, (0.95, 0, 1), bodies=[rod]).openings
    assert port.patch.area == pytest.approx(0.19 * np.pi, rel=1e-3)
    assert port.sheet.area == pytest.approx(np.pi, rel=1e-3)


def test_a_surface_file_has_its_ends_as_patches_and_not_its_facets(tmp_path):
    turn = trimesh.geometry.align_vectors([0, 0, 1], WAY)
    trimesh.creation.cylinder(1, 4, sections=32, transform=turn).export(tmp_path / "pipe.stl")
    pipe = vp.Stl(file=tmp_path / "pipe.stl")
    area = posed(pipe, 2 * WAY).openings[0].patch.area
    assert area == pytest.approx(16 * np.sin(np.pi / 16), rel=1e-3)
    on_a_facet = turn[:3, :3] @ [np.cos(0.1), np.sin(0.1), 0]
    with pytest.raises(vp.InputError, match=r"\[-0.667, -1.333, -1.333\] \(area 3.12\); \[0.6"):
        posed(pipe, on_a_facet)


def test_a_rule_on_a_plane_through_boxes():
    lower = np.indices((4, 4, 4)).reshape(3, -1).T / 2 - 1
    rule = flat_rule(WAY, 0.3, lambda x: 0.9 - np.linalg.norm(x, axis=1), lower, 0 * lower + 0.5)
    assert rule.weights.sum() == pytest.approx(np.pi * (0.81 - 0.09), rel=1e-3)
    assert np.all(abs(rule.points - lower[rule.boxes] - 0.25) <= 0.25 + 1e-12)


FED = {"at": (0, 0, 0), "type": "flow-rate", "value": 1}


@pytest.mark.parametrize(
    ("ports", "tables", "words"),
    [
        ([1.5 * WAY], {}, r"no flat patch .* \[0, 0, 0\] \(area 3.14\); \[1, 2, 2\]"),
        ([(0, 0)], {}, "needs 3 entries"),
        ([(0, 0, 0), (0.2, -0.1, 0)], {}, "is on the patch of 'port-1'"),
        ([FED], {}, "give the port at the other end"),
        ([FED | {"type": "velocity", "value": WAY}], {}, "inflow has no way out"),
        ([FED | {"type": "wall"}], {}, "should be one of outflow"),
        ([FED, 3 * WAY], {"domain": {"mirror": "x"}}, "no symmetry"),
        ([], {"boundaries": {"x_lower": "outflow"}}, r"use \[\[ports\]\]"),
    ],
)
def test_refusals(ports, tables, words):
    with pytest.raises(vp.InputError, match=words):
        posed(NOZZLE, *ports, **tables)


def test_only_a_closed_vessel_stands_for_a_box():
    with pytest.raises(vp.InputError, match="domain: is missing"):
        posed(vp.Cylinder(center=(0, 0, 0), radius=1))


def test_a_case_file_keeps_the_ports_and_no_box(tmp_path):
    case = posed(NOZZLE, FED, 3 * WAY)
    (tmp_path / "case.toml").write_text(text := to_toml(case))
    assert load(tmp_path / "case.toml").ports == case.ports
    assert "[domain]" not in text
    with pytest.raises(vp.InputError, match="'projection' does not take ports"):
        vp.solve(case, "projection")


def test_ranks_share_ports_and_particles(mpiexec):
    code = """
import cutfem_vp as vp
from tests.ports.test_flows import slit
result = vp.solve(slit({"type": "flow-rate", "value": 4 / 3}), n=8)
lines = result.pathlines(count=12)
assert abs(result.pressure_drop - 12) < 0.06 and abs(lines.mean_residence_time - 9) < 0.09
"""
    run = mpiexec(2, code)
    assert run.returncode == 0, run.stderr
