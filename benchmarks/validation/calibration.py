"""A vane's fluid read back from the other back end's torques, and how often intervals hold.

python -m benchmarks.validation.calibration [vane] [coverage]
"""

import sys
import time

import numpy as np

import cutfem_vp as vp

TRUE = {"strength": 50.0, "k": 10.0, "n": 0.5}
SPINS = [0.03, 0.1, 0.3, 1, 3, 10, 30]
NOISE, TABLES = 0.02, 200


def vane(spin: float = 1.0, strength: float = 20.0, k: float = 3.0, n: float = 0.8) -> vp.Case:
    """Four blades in a cup, in their cross-section."""
    blade = vp.Box(lower=(-0.011, -0.0005), upper=(0.011, 0.0005))
    cup = vp.Body(shape=vp.Sphere(center=(0, 0), radius=0.022), fluid_inside=True)
    return vp.Case(
        name="vane",
        domain=vp.Domain(lower=(-0.023, -0.023), upper=(0.023, 0.023), mirror=("x", "y")),
        fluid=vp.HerschelBulkley(yield_stress=strength, consistency=k, flow_index=n),
        bodies=[cup, vp.Body(name="vane", shape=blade | blade.rotated(90), angular_velocity=spin)],
    )


def vane_torques() -> list[float]:
    results = (vp.solve(vane(spin, **TRUE), "dolfinx", accuracy="0.2%") for spin in SPINS)
    return [result.bodies["vane"].torque[2] for result in results]


def read_vane(torques: list[float]) -> bool:
    began = time.process_time()
    study = vp.calibrate(vane, {"spin": SPINS, "vane.torque_z": torques}, list(TRUE))
    print(study, f"\n\nin {time.process_time() - began:.0f} s of the processor, for {TRUE}")
    return all(low < TRUE[key] < high for key, (low, high) in study.intervals.items())


def slot(flow: float = 1.0, strength: float = 2.0, thickness: float = 2.0) -> vp.Case:
    return vp.Case(
        domain=vp.Domain(lower=(0, -1), upper=(0.25, 1), periodic="x", mirror="y"),
        fluid=vp.Bingham(viscosity=thickness, yield_stress=strength, flow_rate=(flow, 0)),
    )


def coverage(tables: int = TABLES) -> bool:
    """A slot's exact pressure drops, with noise."""
    stresses = np.array([2.6, 3.2, 4.5, 8, 16])
    flows = stresses / 3 * (1 - 3 / stresses + 4 / stresses**3)
    random, holds = np.random.default_rng(0), []
    for _ in range(tables):
        drops = stresses / 4 * (1 + NOISE * random.standard_normal(len(stresses)))
        data = {"flow": flows, "pressure_drop": drops}
        study = vp.calibrate(slot, data, ["strength", "thickness"], n=32)
        holds.append([low < 2 < high for low, high in study.intervals.values()])
    shares = np.mean(holds, axis=0)
    print(f"of {tables} tables, the intervals hold in {shares[0]:.1%} and {shares[1]:.1%}")
    return bool(np.all(abs(shares - 0.95) < 3 * (0.95 * 0.05 / tables) ** 0.5))


if __name__ == "__main__":
    checks = {"vane": lambda: read_vane(vane_torques()), "coverage": coverage}
    holds = [checks[name]() for name in sys.argv[1:] or checks]
    sys.exit(not all(holds))
