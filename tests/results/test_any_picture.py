"""Small random cases, solved or not, are drawn by every solver's results without a failure."""

import io

import numpy as np
import pytest

import cutfem_vp as vp
from cutfem_vp.results.plot import curves
from tests.results.analytic import result_of


def random_case(random, dimension, in_time):
    """A box of any size and shape, maybe with a body or a vessel, driven in one of four ways."""
    unit = 10 ** random.uniform(-4, 2)
    widths = unit * random.choice([1, 1, 2, 3], dimension)
    lower = unit * random.uniform(-20, 20, dimension)
    along, drive = random.integers(dimension), random.choice(["force", "stream", "spin", "none"])
    way, name = np.eye(dimension)[along], "xyz"[along]
    fluid = {"model": "bingham", "viscosity": 1, "density": in_time / unit**2}
    fluid["yield_stress"] = random.choice([0, 1, 30])
    shape, bodies, boundaries = vp.Sphere(center=lower + widths / 2, radius=0.3 * unit), [], {}
    if drive == "force":
        fluid["body_force"] = (20 / unit * way).tolist()
        widths[along] *= random.choice([0.1, 1])
        if dimension == 3:
            pipe = vp.Cylinder(center=lower + widths / 2, radius=0.4 * unit, axis=way)
            bodies = [vp.Body(shape=pipe, fluid_inside=True)]
    elif drive == "stream":
        bodies, boundaries = [shape], {"default": {"value": (unit * way).tolist()}}
    elif drive == "spin":
        bodies = [vp.Body(shape=shape, angular_velocity=3)]
    return vp.Case(
        domain=vp.Domain(lower=lower, upper=lower + widths, periodic=[name] * (drive == "force")),
        fluid=fluid,
        bodies=bodies,
        boundaries=boundaries,
        time=vp.Time(end=0.02, step=0.01) if in_time else None,
    )


def draw(result, **options):
    pictures = [vp.plot.panels(result, pixels=24, **options)]
    pictures += [vp.plot.history(result)] if curves.graphs(result) else []
    for picture in pictures:
        picture.set_layout_engine(None)  # most of the cost, and none of the risk
        picture.savefig(io.BytesIO(), format="raw", dpi=20)
    return pictures[0]


def check_solver(solver, seed, folder):
    random = np.random.default_rng([seed, len(solver)])
    case = random_case(random, 3 if seed % 3 == 1 else 2, solver == "projection")
    vp.solve(case, solver, n=5, check=False).save(folder / f"{solver}-{seed}.vtkhdf")
    picture = draw(vp.load_result(folder / f"{solver}-{seed}.vtkhdf"), grid=seed % 2)
    assert picture.axes[0].images[0].get_array().count() > 20  # pixels with a speed


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("solver", ["steady", "projection", "dolfinx"])
def test_a_random_result_of_each_solver(solver, seed, tmp_path):
    check_solver(solver, seed, tmp_path)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200, 1e-200])
def test_a_solve_that_broke_down(value):
    case = random_case(np.random.default_rng(0), 2, in_time=False)
    rows = [{"step": 1, "residual": 1.0}, {"step": 2, "residual": value}]
    result = result_of(case, lambda p: value * np.sin(p), cells=4, converged=False, history=rows)
    assert "NOT CONVERGED" in draw(result).get_suptitle()
