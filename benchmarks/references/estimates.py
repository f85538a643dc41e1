"""Whether the error estimate of `dolfinx` holds, on random shapes, gaps, fluids and drives."""

from functools import partial

import numpy as np

import cutfem_vp as vp
from cutfem_vp.results.answers.listing import answer_differences

FINER = 12
"""The reference solve is asked for an error this many times under the estimate that is tested."""


def random_case(seed: int) -> vp.Case:
    """One or two bodies in a plane channel, or a body on the axis of a pipe."""
    random = np.random.default_rng(seed)
    is_round, drive = random.random() < 0.3, random.choice(["stream", "spin", "push", "load"])
    center = np.array([0, 0, 0] if is_round else [random.uniform(-0.3, 0.3), 0])
    width, height = random.uniform(0.15, 0.65), 10 ** random.uniform(-1.5, -0.2)
    shape: vp.Shape
    if random.random() < 0.5:
        shape = vp.Ellipsoid(center=center, semi_axes=[width] * (len(center) - 1) + [height + 0.1])
    elif is_round:
        shape = vp.Cylinder(center=center, radius=width, length=2 * height)
    else:
        shape = vp.Box(lower=center - (width, height), upper=center + np.array([width, height]))
    if not is_round:
        shape = shape.rotated(random.uniform(0, 180)).translated(-0.5 * center)

    along = np.eye(len(center))[-1]
    yield_stress = 10 ** random.uniform(-0.5, 2) * (random.random() < 0.85)
    motion = {
        "stream": {"velocity": along},
        "spin": {"velocity": along} if is_round else {"angular_velocity": 1},
        "push": {},
        "load": {"force": along * (1 + yield_stress) * random.uniform(20, 60) * (width + height)},
    }[drive]
    bodies = [vp.Body(shape=shape, **motion)]
    if is_round:
        bodies.append(vp.Body(shape=vp.Cylinder(center=center, radius=1), fluid_inside=True))
    elif random.random() < 0.4:
        bodies.append(
            vp.Body(shape=vp.Sphere(center=(0.7 - 10 ** random.uniform(-2, -0.5), 1.4), radius=0.3))
        )
    push = along * (1 + yield_stress) * random.uniform(3, 8) * (1 + is_round)
    return vp.Case(
        domain={
            "lower": [-1] * (len(center) - 1) + [-2],
            "upper": [1] * (len(center) - 1) + [2],
            "periodic": "xyz"[len(center) - 1] if drive == "push" else (),
        },
        fluid=vp.HerschelBulkley(
            yield_stress=yield_stress,
            consistency=1,
            flow_index=random.choice([1, random.uniform(0.5, 1)]),
            body_force=push if drive == "push" else None,
        ),
        bodies=bodies,
    )


def with_slip(case: vp.Case, seed: int) -> vp.Case:
    """The case with a random slip law on its first body."""
    random = np.random.default_rng([seed, 1])
    slip = vp.Slip(
        yield_stress=random.uniform(0, 1.2) * case.fluid.yield_limit,
        friction=10 ** random.uniform(-0.5, 1.5),
        index=random.choice([1, random.uniform(0.5, 1.5)]),
    )
    return case.replace(bodies=[case.bodies[0].replace(slip=slip), *case.bodies[1:]])


def check(seeds: range, slip: bool = False, onset: bool = False) -> bool:
    """Print the true error over the estimate for each case, and say whether the estimate holds."""
    ratios = []
    for seed in seeds:
        case, accuracy = random_case(seed), (2e-2, 5e-3)[seed % 2]
        if onset and not case.fluid.yield_limit:
            continue
        solve = partial(vp.solve, with_slip(case, seed) if slip else case, "dolfinx", onset=onset)
        result = solve(accuracy=accuracy)
        if result.at_rest:
            continue
        estimate = result.error_estimate or 0.0
        finer = solve(accuracy=max(estimate / FINER, 2e-4 if onset else 2e-5), check=False)
        error = max(answer_differences(result, finer).values())
        ratios.append(error / estimate)
        print(
            f"seed {seed}: estimate {estimate:.1e}, error {error:.1e}, ratio {ratios[-1]:.2f}; "
            f"{result.unknowns:,} against {finer.unknowns:,} unknowns {finer.message}",
            flush=True,
        )
    within = np.mean(np.array(ratios) <= 1)
    print(
        f"{within:.0%} within the estimate; median {np.median(ratios):.2f}, worst {max(ratios):.2f}"
    )
    return bool(within >= 0.95 and max(ratios) <= 3)
