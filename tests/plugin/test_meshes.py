"""A user's own mesh, with conditions and answers by the names of its groups."""

from mpi4py import MPI  # isort: skip (before DOLFINx)
import json

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from pytest import approx

import cutfem_vp as vp
from benchmarks import gmsh_models
from benchmarks import reference_values as reference
from cutfem_vp.cli import main

WATER = vp.Newtonian(viscosity=1)
DFG = """
[domain]
mesh = "dfg.msh"
[fluid]
model = "newtonian"
viscosity = 0.001
density = 1
[boundaries]
Inlet = { type = "velocity", value = ["1.2 * y * (0.41 - y) / 0.41^2", 0] }
outlet = "outflow"
[outputs]
drag = { of = "faces.cylinder.force.0" }
"""


@pytest.fixture(scope="module")
def dfg(tmp_path_factory):
    path = gmsh_models.dfg(tmp_path_factory.mktemp("dfg") / "dfg.msh", size=0.06, around=32)
    path.with_suffix(".toml").write_text(DFG)
    return path


def tagged(domain, **tests):
    """Each facet of the boundary gets the number of the last test that it passes."""
    size = domain.topology.dim - 1
    found = {}
    for number, test in enumerate(tests.values(), start=1):
        found |= dict.fromkeys(mesh.locate_entities_boundary(domain, size, test).tolist(), number)
    facets = np.array(sorted(found), dtype=np.int32)
    tags = mesh.meshtags(domain, size, facets, np.array([found[f] for f in facets], dtype=np.int32))
    names = {name: number for number, name in enumerate(tests, start=1)}
    return {"facet_tags": tags, "names": names}


def integral(form):
    return fem.assemble_scalar(fem.form(form))


def test_both_back_ends_give_the_drag_of_dfg_2d_1(dfg):
    study = vp.compare(vp.cases.load(dfg.with_suffix(".toml")), accuracy="0.1%")
    exact = 0.002 * reference.DFG_2D_1["drag"]
    for run in study.runs:
        force, bar = (
            run["faces"]["cylinder"]["force"][0],
            run["error_bars"]["faces.cylinder.force.0"],
        )
        assert abs(force - exact) < min(1e-3 * exact, bar)
        assert run["faces"]["Inlet"]["flow_rate"] == approx(0.082)
        assert run["faces"]["outlet"]["flow_rate"] == approx(-0.082, rel=1e-4)
        assert run["faces"]["walls"]["area"] == approx(4.4)
    given = study.case.domain.mesh
    assert study.agrees and study.runs[1]["statistics"]["cells"] == len(given.nodes)


def test_a_stored_result_needs_no_mesh_file(dfg, tmp_path, capsys):
    out = tmp_path / "out"
    words = ["run", str(dfg.with_suffix(".toml")), "--solver", "dolfinx", "-n", "1", "--json"]
    assert main([*words, "--out", str(out), "--set", "fluid.density=0"]) == 0
    force = json.loads(capsys.readouterr().out)["faces"]["walls"]["force"]
    assert vp.cases.load(out / "result.toml").group("outlet").condition.type == "outflow"
    moved = dfg.rename(dfg.with_suffix(".old"))
    try:
        stored = vp.load_result(out / "result.vtkhdf")
    finally:
        moved.rename(dfg)
    assert stored.faces["walls"].force == approx(force)
    assert stored.case.distance(np.array([[0.2, 0.3]])) == approx([0.05], rel=1e-4)


def test_poiseuille_flow_is_exact_on_those_very_hexahedra(tmp_path):
    own = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, mesh.CellType.hexahedron)
    tags = tagged(
        own,
        sides=lambda x: abs(x[2] - 0.5) > 0.499,
        plates=lambda x: abs(x[1] - 0.5) > 0.499,
        left=lambda x: x[0] < 1e-9,
        right=lambda x: x[0] > 0.999,
    )
    conditions = {"left": {"type": "flow-rate", "value": 2}, 4: "outflow", "sides": "slip"}
    case = vp.Case(domain=vp.Domain(mesh=own, **tags), fluid=WATER, boundaries=conditions)
    result = vp.solve(case, "dolfinx", n=1)
    assert result.mesh is own and result.physical_groups["right"].tag == 4
    assert result.faces["left"].pressure == approx(24, rel=1e-5)
    assert result.faces["plates"].force[0] == approx(24, rel=1e-5)
    x = result.velocity.function_space.tabulate_dof_coordinates()
    assert result.velocity.x.array[::3] == approx(12 * x[:, 1] * (1 - x[:, 1]), abs=1e-4)
    assert result.sample([0.3, 0.2, 0.9]).pressure == approx(24 * 0.7, rel=1e-5)
    result.save(tmp_path / "own.vtu")
    grid = pyvista.read(tmp_path / "own.vtu")
    assert grid.n_cells == 64
    assert grid["pressure"] == approx(24 * (1 - grid.points[:, 0]), abs=1e-3)


def test_an_outlet_in_a_flat_wall_and_a_moving_wall_off_the_box():
    """Plane Couette flow in a slanted channel, whose outlet is two groups."""
    own = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (2, 1)], (4, 4))
    tags = tagged(
        own,
        belt=lambda x: x[1] > 0.999,
        inlet=lambda x: x[0] < 1e-9,
        low=lambda x: (x[0] > 1.999) & (x[1] < 0.501),
        high=lambda x: (x[0] > 1.999) & (x[1] > 0.499),
    )
    own.geometry.x[:, :2] = own.geometry.x[:, :2] @ [[0.8, 0.6], [-0.6, 0.8]]
    given = {"value": ("0.8 * (0.8 * y - 0.6 * x)", "0.6 * (0.8 * y - 0.6 * x)")}
    conditions = {"belt": {"type": "wall", "value": (0.8, 0.6)}, "inlet": given, "low": given}
    domain = vp.Domain(mesh=own, **tags)
    case = vp.Case(domain=domain, fluid=WATER, boundaries=conditions | {"high": "outflow"})
    for solver, error in ("dolfinx", 1e-6), ("steady", 0.01):
        faces = vp.solve(case, solver, n=8).faces
        assert [faces[name].flow_rate for name in ("low", "high")] == approx(
            [-1 / 8, -3 / 8], rel=error
        )
        assert faces["belt"].force @ (0.8, 0.6) == approx(-2, rel=3 * error)


def test_what_is_wrong_with_a_mesh_or_its_conditions_is_named(dfg, tmp_path):
    def refused(words, path=dfg, **tables):
        with pytest.raises(vp.InputError, match=words):
            vp.Case(**{"domain": {"mesh": path}, "fluid": WATER} | tables)

    refused(
        "boundaries.exit: .* it has Inlet, outlet, cylinder, walls", boundaries={"exit": "outflow"}
    )
    refused("boundaries.x_upper: is no group", boundaries=vp.Boundaries(x_upper="outflow"))
    refused(
        "boundaries.cylinder: is open, so it must be flat",
        boundaries=vp.Boundaries(cylinder="outflow"),
    )
    refused(r"boundaries.Inlet.value: needs 2 entries", boundaries={"inlet": {"value": [1, 0, 0]}})
    refused("bodies: do not go with domain.mesh", bodies=[vp.Sphere(center=(1, 0.2), radius=0.1)])
    (bad := tmp_path / "bad.msh").write_bytes(dfg.read_bytes()[:2000])
    refused("domain.mesh: .*bad.msh is cut short", bad)
    bad.write_text("Point(1) = {0, 0, 0};")
    refused("is no gmsh mesh", bad)


def test_results_come_back_with_tags_and_over_the_whole_domain():
    case = vp.cases.cylinder(0)
    width, height = case.upper - case.lower
    result = vp.solve(case, "dolfinx", n=8)
    whole = result.unfolded()
    assert set(whole.physical_groups) == {"cylinder", "x_lower", "x_upper", "y_lower", "y_upper"}
    assert {"x_mirror", "y_mirror"} < set(result.physical_groups)
    ds = ufl.ds(whole.mesh, subdomain_data=whole.facet_tags, degree=4)
    push = (
        whole.pressure * ufl.FacetNormal(whole.mesh)[1] * ds(whole.physical_groups["cylinder"].tag)
    )
    # The part's pressure is odd across the mirror only as nearly as the mesh resolves it.
    assert integral(push) == approx(result.bodies["cylinder"].pressure_force[1], rel=1e-3)
    nodes = whole.velocity.function_space.tabulate_dof_coordinates()[:, :2]
    assert np.ptp(nodes, axis=0) == approx([width, height])
    assert whole.velocity.x.array.reshape(-1, 2) == approx(result.sample(nodes).velocity, abs=1e-5)


def test_a_cut_cell_result_gives_a_mesh_functions_and_tensors():
    box = vp.Domain(lower=(0, 0), upper=(2, 1), periodic="x")
    case = vp.Case(
        domain=box,
        fluid=vp.Newtonian(viscosity=3),
        boundaries={"y_upper": {"type": "wall", "value": (2, 0)}},
    )
    result = vp.solve(case, n=4)
    y = result.velocity.function_space.tabulate_dof_coordinates()[:, 1]
    assert result.velocity.x.array[::2] == approx(2 * y, abs=1e-4)
    lid = result.facet_tags.find(result.physical_groups["y_upper"].tag)
    assert mesh.compute_midpoints(result.mesh, 1, lid)[:, 1] == approx(1)
    tensors = fem.functionspace(result.mesh, ("DG", 0, (2, 2)))
    for name, tensor in ("stress", [0, 6, 6, 0]), ("velocity_gradient", [0, 2, 0, 0]):
        assert result.interpolate(tensors, name).x.array[:4] == approx(tensor, abs=1e-3)
    symmetric = fem.functionspace(result.mesh, ("DG", 0, (2, 2), True))
    assert result.interpolate(symmetric, "stress_tensor").x.array[:3] == approx([0, 6, 0], abs=1e-3)


def test_a_uniform_inflow_keeps_its_flow_rate_on_a_mesh_too_coarse_for_its_rounded_rim():
    own = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (2, 1)], (4, 2))
    tags = tagged(own, inlet=lambda x: x[0] < 1e-9, outlet=lambda x: x[0] > 1.999)
    own.geometry.x[:, :2] = own.geometry.x[:, :2] @ [[0.8, 0.6], [-0.6, 0.8]]
    conditions = {"inlet": {"value": (0.8, 0.6)}, "outlet": "outflow"}
    case = vp.Case(domain=vp.Domain(mesh=own, **tags), fluid=WATER, boundaries=conditions)
    assert vp.solve(case, "dolfinx", n=8).faces["outlet"].flow_rate == approx(-1, rel=1e-6)
