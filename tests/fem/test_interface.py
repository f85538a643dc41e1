"""What a user meets: the result, the cache, refusals, signals and MPI."""

import json
import os
import signal
import sys

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from tests.fem.helpers import ball, in_box, solve


def test_samples_match_stokes_flow_inside_a_moving_shell():
    """Values and gradients at any angle, from the meridian plane's quarter."""
    shell = vp.Body(shape=ball(2, 2, 3, radius=1), fluid_inside=True, velocity=(0, 0, 1))
    case = in_box(shell, ball(2, 2, 3), dimension=3, boundaries={}, domain={"mirror": ["z"]})
    result = solve(case, 32)
    assert result.settings["form"] == "axisymmetric"

    # The stream function is f(r) sin^2(angle) / 2, with f a sum of these powers.
    powers = np.array([-1, 1, 2, 4])
    conditions = [row for r in (0.5, 1.0) for row in (r**powers, powers * r ** (powers - 1.0))]
    factors = np.linalg.solve(conditions, [0, 0, 1, 2])

    def exact(points):
        arms = points - (2, 2, 3)
        r = np.linalg.norm(arms, axis=1, keepdims=True)
        radial, around = (r ** (powers - 2.0) @ f for f in (factors, factors * powers / 2))
        return (radial - around)[:, None] * arms * arms[:, 2:] / r**2 + np.outer(around, (0, 0, 1))

    directions = np.vstack([np.random.default_rng(0).normal(size=(200, 3)), [0, 0, 1]])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = (2, 2, 3) + np.linspace(0.5, 1, 201)[:, None] * directions
    sample = result.flow.sample(points)
    slopes = [(exact(points + step) - exact(points - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert sample.velocity == approx(exact(points), abs=5e-3)
    assert sample.gradient == approx(np.stack(slopes, axis=-1), abs=0.5)
    assert np.isnan(result.flow.sample(np.array([[2, 2, 3.0], [0, 0, 0]])).velocity).all()
    assert result.flow.sample(np.zeros((0, 3))).gradient.shape == (0, 3, 3)


def test_every_point_of_the_fluid_has_a_value():
    case = vp.cases.sphere(1000).replace(bodies=[vp.Body(shape=ball(2, 2, 3))])
    flow = solve(case, 5, tolerance=0.1, check=False).flow
    assert [end for line in flow.lines for end in line[[0, -1]]] == approx([0, 4, 0, 4, 0, 6])
    directions = np.random.default_rng(0).normal(size=(2000, 3))
    on_wall = (2, 2, 3) + 0.5 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    assert np.abs(flow.sample(on_wall).velocity).max() < 0.1
    corners = np.array([case.lower, case.upper])
    assert flow.sample(corners).velocity == approx(np.array([[0, 0, 1]] * 2))


def test_native_functions_are_in_the_case_units(tmp_path):
    import dolfinx
    import ufl

    case = vp.Case(
        domain={"lower": (0.01, 0), "upper": (0.02, 0.002), "periodic": ["x"]},
        fluid=vp.Bingham(viscosity=2, yield_stress=0, body_force=(6000, -1e4)),
    )
    result = solve(case, 4)
    x, y = result.velocity.function_space.tabulate_dof_coordinates().T[:2]
    assert (x.min(), x.max()) == approx((0.01, 0.02))
    assert result.velocity.x.array[::2] == approx(1500 * y * (0.002 - y), abs=1e-12)
    y = result.pressure.function_space.tabulate_dof_coordinates()[:, 1]
    assert result.pressure.x.array == approx(1e4 * (0.001 - y), abs=1e-8)
    form = dolfinx.fem.form(
        result.velocity[0] * ufl.dx(result.mesh), jit_options={"cache_dir": tmp_path}
    )
    assert dolfinx.fem.assemble_scalar(form) == approx(0.01 * 250 * 0.002**3)

    result.save(tmp_path / "flow.bp")
    assert b"velocity" in (tmp_path / "flow.bp" / "md.0").read_bytes()
    with pytest.raises(vp.InputError, match="exists"):
        result.write_vtx(tmp_path / "flow.bp")
    result.write_vtx(tmp_path / "flow.bp", overwrite=True)
    with pytest.raises(vp.InputError, match="kept"):
        result.write_vtx(tmp_path, overwrite=True)


def test_meshes_are_cached_and_damaged_ones_made_again(tmp_path, monkeypatch):
    from cutfem_vp.fem.mesh.meshing import mesh_case
    from cutfem_vp.fem.options import Options
    from cutfem_vp.fem.solving.planning import choose_frame

    def mesh(case):
        return mesh_case(choose_frame(case, Options()), 6, lambda _count: None).points

    monkeypatch.setenv("CUTFEM_VP_CACHE", str(tmp_path))
    first = mesh(vp.cases.cylinder(1))
    (file,) = (tmp_path / "meshes").iterdir()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "gmsh", None)
        assert np.array_equal(mesh(vp.cases.cylinder(2)), first)
        with pytest.raises(vp.SetupError, match="pip install gmsh"):
            mesh(vp.cases.square())
    file.write_bytes(file.read_bytes()[:500])
    assert np.array_equal(mesh(vp.cases.cylinder(1)), first)


def test_a_gmsh_session_of_the_caller_is_left_alone():
    import gmsh

    from cutfem_vp.fem.mesh.generation import generate
    from cutfem_vp.fem.options import Options
    from cutfem_vp.fem.solving.planning import choose_frame

    frame = choose_frame(vp.cases.cylinder(), Options())
    alone = generate(frame, 3.0, lambda _count: None)
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        theirs = {"Mesh.MeshSizeFactor": 7, "Mesh.MeshSizeMin": 0.1 + 0.2, "Mesh.Smoothing": 5}
        for name, value in theirs.items():
            gmsh.option.setNumber(name, value)
        gmsh.option.setString("Geometry.OCCTargetUnit", "M")
        gmsh.option.setColor("Mesh.Color.Nodes", 1, 2, 3)
        view = gmsh.view.add("mine")
        gmsh.view.option.setNumber(view, "NbIso", 3)
        assert np.array_equal(generate(frame, 3.0, lambda _count: None).points, alone.points)
        assert gmsh.model.getCurrent() == "mine"
        theirs |= {"Mesh.MeshSizeFromPoints": 1, "General.Terminal": 1, "View[0].NbIso": 3}
        assert {name: gmsh.option.getNumber(name) for name in theirs} == theirs
        assert gmsh.option.getString("Geometry.OCCTargetUnit") == "M"
        assert gmsh.option.getColor("Mesh.Color.Nodes") == (1, 2, 3, 255)
    finally:
        gmsh.finalize()


def test_what_a_killed_compiler_left_is_cleared(tmp_path, monkeypatch):
    import dolfinx
    import ufl
    from mpi4py import MPI

    from cutfem_vp.fem.forms.compiling import compile_form

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    monkeypatch.setenv("CUTFEM_VP_CACHE", str(tmp_path))
    compile_form(mesh.comm, 1 * ufl.dx(mesh))
    (finished,) = (tmp_path / "forms").glob("*.cached")
    finished.unlink()
    assert dolfinx.fem.assemble_scalar(compile_form(mesh.comm, 1 * ufl.dx(mesh))) == approx(1)


FREE = vp.Body(shape=ball(2, 3), force=(0, 1))
FOIL = vp.Box(lower=(1, 1, 3), upper=(3, 3, 3.002))
SPINNING = vp.Body(shape=ball(2, 2, 3), angular_velocity=(0, 0, 1))


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (vp.cases.sphere(), {"n": 2000}, r"^n: .* GB .* n = \d+ .*would fit"),
        (in_box(FOIL, dimension=3), {}, "^n: .* would fit"),
        (vp.cases.sphere_cube(), {"axisymmetric": True}, "axisymmetric: .* is not round"),
        (in_box(SPINNING, dimension=3), {"axisymmetric": True}, "spins"),
        (vp.cases.cylinder(), {"axisymmetric": True}, "2D"),
        (vp.cases.cylinder(), {"tolerence": 1}, "solvers.dolfinx.tolerence: .*'tolerance'"),
        (vp.cases.cylinder(), {"petsc_options": {"pc_type": "wish"}}, "^petsc_options: .*wish"),
        (in_box(FREE, initial={"density": "1 + x"}), {}, r"bodies\.0\.force"),
        (
            in_box(initial={"density": "1 + x"}, time={"end": 1}, fluid={"density": 1}),
            {},
            "density",
        ),
    ],
)
def test_refusals(case, options, message):
    with pytest.raises(vp.InputError, match=message):
        solve(case, **{"n": 4} | options)


def test_a_flow_that_could_turn_as_a_whole_is_refused():
    vessel = vp.Body(shape=ball(2, 3, radius=2), fluid_inside=True, torque=5)
    with pytest.raises(vp.InputError, match="turning about z"):
        solve(in_box(vessel, vp.Body(shape=ball(2, 3), torque=-5), boundaries={}), 4)


@pytest.mark.parametrize("bad", [{"ksp_type": "wish"}, {"mat_mumps_icntl_14": "x"}, {"a b": 1}])
def test_a_bad_petsc_option_leaves_the_database_as_it_was(bad):
    from petsc4py import PETSc

    database = PETSc.Options("mine_")
    database["ksp_rtol"] = 0.25
    before, case = database.getAll(), vp.cases.cylinder(0)
    with pytest.raises(vp.InputError, match=r"^petsc_options: "):
        solve(case, 4, petsc_options={"ksp_rtol": 0.5} | bad, petsc_options_prefix="mine_")
    assert database.getAll() == before
    assert solve(case, 4, petsc_options_prefix="mine_").converged
    del database["ksp_rtol"]


def test_missing_tools_are_named(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(vp.SetupError, match="C compiler"):
        solve(vp.cases.cylinder(), 4)
    monkeypatch.setitem(sys.modules, "dolfinx.fem.petsc", None)
    with pytest.raises(vp.SetupError, match="DOLFINx"):
        solve(vp.cases.cylinder(), 4)


def test_too_few_steps_do_not_pass_for_convergence():
    with pytest.raises(vp.NotConvergedError, match="after 3 Newton steps") as caught:
        solve(vp.cases.cylinder(), 6, max_newton_steps=3)
    assert not caught.value.result.converged


def test_a_signal_keeps_the_latest_state():
    reports = []

    def progress(report):
        reports.append(report)
        if report.step == 3:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(vp.Interrupted) as caught:
        solve(vp.cases.cylinder(), 6, progress=progress)
    result = caught.value.result
    assert not result.converged and len(result.history) == 3
    assert result.drag_coefficient == reports[-1].drag_coefficient


def measurements(names):
    """Numbers from every part of the solver that communicates."""
    hollow = vp.Body(shape=ball(2, 3) - ball(2, 3, radius=0.3), force=(1, 1))
    periodic = in_box(
        ball(0.2, 5.9),
        hollow,
        domain={"periodic": ["x", "y"]},
        boundaries={},
        fluid={"body_force": (0, 1)},
    )
    bump = in_box(
        ball(0, 3), boundaries={"y_upper": {"value": ("t", 0)}}, time={"end": 1, "step": 0.5}
    )
    slip = {"yield_stress": 0.1, "friction": 2}
    slipping = in_box(
        vp.Body(shape=ball(0.2, 3), slip=slip, force=(1, 0)),
        vp.Body(shape=ball(2, 5.8), slip=slip, angular_velocity=1),
        domain={"periodic": ["x", "y"]},
        boundaries={},
        fluid={"flow_rate": (1, 2)},
    )
    numbers = []
    cases = {
        "slip": slipping,
        "periodic": periodic,
        "in time": bump,
        "3D": vp.cases.sphere(1, regularization=1),
    }
    for case in (cases[name] for name in names):
        result = solve(case, 4)
        points = case.samples()[: 5 if result.comm.rank == 0 else 0]
        sample = result.flow.sample(points[case.distance(points) > 0])
        numbers += [*sample.velocity.ravel(), *sample.pressure, *map(len, result.flow.lines)]
        numbers += [result.dissipation, result.balances.mass, result.balances.momentum]
        numbers += [*result.traction().force, *result.bodies[case.bodies[0].name].pressure_force]
        own = result.velocity.function_space.dofmap.index_map.size_local
        places = result.velocity.function_space.tabulate_dof_coordinates()[:own, 1]
        numbers.append(
            result.comm.allreduce(places @ result.velocity.x.array[:: case.dimension][:own])
        )
        numbers += [face.pressure for face in result.faces.values()]
        numbers += [value for body in result.bodies.values() for value in body.force]
    if "3D" in names:
        result = solve(vp.cases.cylinder(0), 4, accuracy=0.01)
        numbers += [result.drag_coefficient, result.statistics["passes"]]
    return [float(number) for number in numbers]


# Ranks that outnumber the cores wait for each other at every reduction, so they get less to do.
@pytest.mark.parametrize(
    ("ranks", "names"),
    [(2, ["periodic", "slip", "in time", "3D"]), (3, ["in time"]), (4, ["periodic"])],
)
def test_any_number_of_ranks_agree(mpiexec, ranks, names, pytestconfig):
    alone = measurements(names)
    code = f"""
import json, pytest
import cutfem_vp as vp
from cutfem_vp.parallel import world
from tests.fem.test_interface import measurements
with pytest.raises(vp.InputError):  # raised where the first rank meshes, and felt on all
    vp.solve(vp.cases.cylinder(), "dolfinx", n=1e6)
numbers = measurements({names})
if world().rank == 0:
    print(json.dumps(numbers))
"""
    run = mpiexec(ranks, code, cwd=pytestconfig.rootpath)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == approx(alone, rel=1e-5, abs=1e-5)
