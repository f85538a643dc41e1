"""Real jobs at the defaults; the cheap forms that they are solved in; and what is conserved."""

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.references import equipment
from tests.steady.helpers import bingham, disc, force, in_box, tube

JOBS = {
    "throat": (
        equipment.throat(),
        "planar",
        lambda r: r.pressure_drop,
        reference.THROAT_PRESSURE_DROP,
    ),
    "nozzle": (
        equipment.nozzle(),
        "axisymmetric",
        lambda r: r.pressure_drop,
        reference.NOZZLE_PRESSURE_DROP,
    ),
    "vane": (equipment.vane(), "planar", lambda r: -r.bodies["vane"].torque[2], 0.030358),
    "annulus": (equipment.annulus(), "section", lambda r: r.flow_rate, reference.ANNULUS_FLOW_RATE),
    "turning": (
        equipment.annulus(900, 12.566),
        "section",
        lambda r: r.flow_rate,
        reference.TURNING_ANNULUS["flow_rate"],
    ),
    "pack": (equipment.pack(), "planar", lambda r: r.flow_rate, reference.PACK_FLOW_RATE),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_real_job_at_the_defaults(name):
    case, form, answer, right = JOBS[name]
    result = vp.solve(case)
    assert result.settings["form"] == form
    assert answer(result) == pytest.approx(right, rel=5e-3)
    assert result.error_estimate <= 5e-3
    assert result.warnings == []
    assert result.balances.mass < 1e-6
    assert result.balances.momentum < 1e-4


def test_a_throat_half_a_cell_wide_loses_no_fluid():
    result = vp.solve(equipment.throat().replace(grid={"spacing": 1 / 32}))
    assert result.faces["x_upper"].flow_rate == pytest.approx(1, abs=1e-6)
    assert "gap" in result.warnings[0]


def test_a_bore_under_a_cell_wide_loses_no_fluid_in_3d():
    case = equipment.nozzle().replace(fluid=vp.Newtonian(viscosity=1), grid={"spacing": 5e-4})
    case = case.replace(domain=case.domain.replace(mirror=("x", "y")))
    faces = vp.solve(case, axisymmetric=False).faces
    assert faces["z_upper"].flow_rate == pytest.approx(np.pi * 0.0042**2 * 1e-4, rel=1e-4)
    assert faces["z_upper"].flow_rate == pytest.approx(faces["z_lower"].flow_rate, rel=1e-6)


def test_inertia_conserves_momentum_on_a_coarse_grid():
    """In a periodic box the bodies bear the whole drive."""
    domain = {"lower": (0, 0), "upper": (2, 2), "periodic": ("x", "y")}
    square = {"shape": "box", "lower": (0.6, 0.7), "upper": (1.4, 1.3), "rotate": 30}
    fluid = bingham(0, density=15, body_force=(20, 0))
    result = vp.solve(
        in_box(square, domain=domain, fluid=fluid, boundaries={}), n=4, tolerance=1e-8
    )
    wet = force(vp.solve(result.case.replace(fluid=fluid.replace(density=0)), n=4, tolerance=1e-8))
    assert wet == pytest.approx([20 * (4 - 0.48), 0], abs=0.01)
    assert force(result) == pytest.approx(wet, abs=1e-5)


def test_the_box_becomes_its_tube_if_asked():
    result = vp.solve(vp.cases.sphere(8.047), axisymmetric=True, accuracy=1e-3)
    assert result.settings["form"] == "axisymmetric"
    assert result.drag_coefficient == pytest.approx(reference.SPHERE_DRAG[8.047], rel=1e-3)


def test_swirl_between_concentric_spheres():
    """The torque is 8 pi x viscosity x spin / (1 / a^3 - 1 / b^3), about any axis of the box."""
    center = (0.1, 0.2, -0.1)
    bodies = disc(center, 1, fluid_inside=True), disc(center, 0.5, angular_velocity=(0, 0, 2))
    case = in_box(
        *bodies, domain={"lower": (-1.3,) * 3, "upper": (1.3,) * 3}, fluid=bingham(0), boundaries={}
    )
    result = vp.solve(case, accuracy=1e-4)
    assert result.settings["form"] == "axisymmetric"
    assert result.bodies["body-2"].torque == pytest.approx([0, 0, -16 * np.pi / 7], abs=1e-3)
    assert result.dissipation == pytest.approx(result.bodies["body-2"].power, rel=1e-4)
    arms = np.array([[0.4, -0.5, 0.3], [-0.6, 0.1, -0.2]])
    spins = 2 * (np.linalg.norm(arms, axis=1, keepdims=True) ** -3 - 1) / 7
    assert result.sample(center + arms).velocity == pytest.approx(
        spins * np.cross([0, 0, 1], arms), abs=1e-3
    )


@pytest.mark.parametrize(
    "options", [{}, {"axisymmetric": True}, {"section": False, "axisymmetric": False}], ids=str
)
def test_helical_flow_in_every_form(options):
    """Couette's swirl with its centrifugal pressure, and a core that slides: both are exact."""
    core = tube(0.5, fluid_inside=False, velocity=(0, 0, 1), angular_velocity=3)
    domain = {"lower": (-1.1, -1.1, 0), "upper": (1.1, 1.1, 0.25), "periodic": "z"}
    case = in_box(tube(), core, domain=domain, fluid=bingham(0, density=2), boundaries={})
    result = vp.solve(case, n=12 if "section" in options else 32, **options)
    assert result.settings["form"] == {0: "section", 1: "axisymmetric", 2: "3D"}[len(options)]
    core = result.bodies["body-2"]
    assert core.force == pytest.approx([0, 0, -0.25 * 2 * np.pi / np.log(2)], abs=5e-3)
    assert core.torque == pytest.approx([0, 0, -0.25 * 4 * np.pi], abs=1e-2)
    radii = np.array([0.6, 0.9])
    found = result.sample(np.column_stack([0 * radii, radii, [0.1, 0.2]]))
    expected = np.column_stack([radii - 1 / radii, 0 * radii, -np.log2(radii)])
    assert found.velocity == pytest.approx(expected, abs=5e-3)
    assert found.velocity_gradient[:, 1, 0] == pytest.approx(1 / radii**2 - 1, abs=0.05)
    pressures = 2 * (radii**2 / 2 - 2 * np.log(radii) - 0.5 / radii**2)
    assert np.diff(found.pressure) == pytest.approx(np.diff(pressures), abs=0.03)


def test_a_sphere_in_stokes_flow_takes_a_third_of_its_drag_as_pressure():
    domain = {"lower": (-500,) * 3, "upper": (500,) * 3}
    case = in_box(
        disc((0, 0, 0)),
        domain=domain,
        fluid=bingham(0),
        boundaries={"default": {"value": (0, 0, 1)}},
    )
    body = vp.solve(case, axisymmetric=True, accuracy=2e-4).bodies["body-1"]
    assert body.pressure_force[2] == pytest.approx(np.pi, rel=0.01)
    assert body.viscous_force[2] == pytest.approx(2 * np.pi, rel=0.01)


def test_a_die_whose_bore_opens_on_a_face_between_grid_lines():
    """Poiseuille's law holds in a long bore, whatever the entrance adds."""
    drops = []
    for land in 2, 4:
        barrel = {"shape": "cylinder", "center": (0, 0, -1), "radius": 1, "length": 2}
        bore = {"shape": "cylinder", "center": (0, 0, land / 2), "radius": 0.11, "length": land}
        case = in_box(
            {"shape": "union", "parts": [barrel, bore], "fluid_inside": True},
            domain={"lower": (-1.1, -1.1, -2), "upper": (1.1, 1.1, land)},
            fluid=bingham(0),
            boundaries={"z_lower": {"value": (0, 0, "2*(1 - x^2 - y^2)")}, "z_upper": "outflow"},
        )
        drops.append(vp.solve(case, accuracy=1e-3).pressure_drop)
    assert drops[1] - drops[0] == pytest.approx(2 * 8 / 0.11**4, rel=3e-3)
