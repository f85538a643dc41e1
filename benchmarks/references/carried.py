"""Problems with carried fields whose answers are known."""

import numpy as np

import cutfem_vp as vp
from cutfem_vp.arrays import Array

DE_VAHL_DAVIS = {1e3: 1.1178, 1e4: 2.2448, 1e5: 4.5216, 1e6: 8.825}
"""The mean Nusselt number of `heated_square` at each Rayleigh number."""
CONVECTION_ONSET = 1 / 32
"""Its yield stress / (buoyancy x side), after Vikhansky, and Karimfazli and Frigaard."""
PIPE_NUSSELT = {0: (3.6568, 4.3636), 0.4: (4.0808, 4.8883), 0.8: (5.0658, 6.3915), 1: (5.7832, 8)}
"""For a plug's radius: at a given wall temperature, and at a given flux. From a 1D solve."""
STATIC_LAYERS = {(0, 10): 0.33057, (1, 10): 0.27702, (5, 20): 0.31869}
"""The thickest that a `displacement` can leave, from a balance of forces."""


def heated_square(rayleigh: float, yield_stress: float = 0.0) -> vp.Case:
    """Air, in the units of diffusion. What leaves through x_upper is the Nusselt number."""
    fluid = {"model": "bingham", "viscosity": 1, "yield_stress": yield_stress, "density": 1 / 0.71}
    return vp.Case(
        domain={"lower": (0, 0), "upper": (1, 1)},
        fluid=fluid | {"body_force": (0, f"{rayleigh} * temp")},
        fields={"temp": {"diffusivity": 1, "on": {"x_lower": 0.5, "x_upper": -0.5}}},
    )


def graetz(plug: float) -> vp.Case:
    """A pipe of radius 1 at mean speed 1. Its outputs `held` and `fed` are the Nusselt numbers."""

    def slab(start: float) -> dict:
        return {"within": vp.Box(lower=(-2, -2, start), upper=(2, 2, start + 10))}

    pipe = {"name": "pipe", "shape": "cylinder", "center": (0, 0, 0), "radius": 1}
    stress = 4 * plug / (1 - 4 * plug / 3 + plug**4 / 3) if plug < 1 else 0
    return vp.Case(
        domain={"lower": (-1.13, -1.13, 0), "upper": (1.13, 1.13, 70)},
        fluid=vp.Bingham(viscosity=1, yield_stress=stress),
        bodies=[pipe | {"fluid_inside": True, "velocity": (0, 0, float(plug == 1))}],
        boundaries={"z_lower": {"type": "flow-rate", "value": np.pi}, "z_upper": "outflow"},
        fields={
            "a": {"diffusivity": 0.01, "initial": 1, "on": {"pipe": 0}},
            "b": {"diffusivity": 0.01, "on": {"pipe": {"flux": 0.01}}},
        },
        outputs={
            "early": {"integral": "w * a", "scale": 1e9} | slab(45),
            "late": {"integral": "w * a", "scale": 1e9} | slab(55),
            "bulk": {"mean": "w * b", "scale": 1e9} | slab(55),
            "wall": {"mean": "b", "on": "pipe", "scale": 1e9} | slab(55),
            "held": {"formula": "10 * log(early / late)"},
            "fed": {"formula": "2 / (wall - bulk)"},
        },
    )


_WAVE, _OUTWARD = "sin(2*x) * exp(y)", "(2*x*cos(2*x) + y*sin(2*x)) * exp(y) / 0.83"
CONDITIONS = {
    "value": {"value": _WAVE},
    "flux": {"flux": f"0.1 * {_OUTWARD}"},
    "transfer": {"transfer": 2, "outside": f"{_WAVE} + 0.05 * {_OUTWARD}"},
}


def manufactured(condition: str) -> vp.Case:
    """A wave that stands in a drum which turns."""
    drum = {"name": "drum", "shape": "disc", "center": (0, 0), "radius": 0.83, "fluid_inside": True}
    source = f"(x + 1.3) * {_WAVE} - 2 * y * cos(2*x) * exp(y) - c"
    return vp.Case(
        domain={"lower": (-1, -1), "upper": (1, 1)},
        fluid=vp.Newtonian(viscosity=1),
        bodies=[drum | {"angular_velocity": 1}],
        fields={"c": {"diffusivity": 0.1, "source": source, "on": {"drum": CONDITIONS[condition]}}},
    )


def manufactured_error(result: vp.Result) -> float:
    points = np.random.default_rng(0).uniform(-0.83, 0.83, (4000, 2))
    x, y = (points := points[np.hypot(*points.T) < 0.829]).T
    return float(np.sqrt(np.mean((result.sample(points)["c"] - np.sin(2 * x) * np.exp(y)) ** 2)))


def displacement(displacer: float, layer: float, length: float = 20, end: float = 12) -> vp.Case:
    """A channel of half-width 1 at mean speed 1, with the two fluids' yield stresses."""
    return vp.Case(
        domain={"lower": (0, -1), "upper": (length, 1), "mirror": "y"},
        fluid=vp.Bingham(viscosity=1, yield_stress=f"{layer} + {displacer - layer} * c"),
        boundaries={"x_lower": {"type": "flow-rate", "value": 2}, "x_upper": "outflow"},
        fields={"c": {"on": {"x_lower": 1}}},
        time={"end": end},
    )


def layer_thickness(result: vp.Result, x: float) -> float:
    across: Array = (np.arange(400) + 0.5) / 400
    return float(np.mean(1 - result.sample(np.column_stack([x + 0 * across, across]))["c"]))
