"""The outputs that a case names, as answers."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.outputs import Output, in_order
from cutfem_vp.errors import naming
from cutfem_vp.formula import compute, names_in
from cutfem_vp.results.answers.answer import Answer, size_or_scale
from cutfem_vp.results.answers.builtin import Reading, builtin_answers
from cutfem_vp.results.answers.gauge import Gauge, Probes
from cutfem_vp.results.answers.numbers import derivative, dotted
from cutfem_vp.results.answers.places import Place, extreme, is_corner, nodes_of, point_of
from cutfem_vp.results.measures.integrals import velocity_errors
from cutfem_vp.results.measures.traction import wall_slips

_VANISHING = 1e-4
"""Of the usual size of its kind. Any larger output is held to its own size."""


def output_answers(read: Reading) -> list[Answer]:
    """Collective. In the case's order."""
    outputs = read.case.outputs
    found: dict[str, Answer] = {}
    for name in in_order(outputs):
        output = outputs[name]
        with naming(f"outputs.{name}"):
            if output.formula is not None:
                answer = _of_outputs(output.formula, found)
            else:
                answer = (_of_key if output.of else _of_fields)(read, output)
        size, key = abs(answer.values.item()), f"outputs.{name}"
        found[name.lower()] = replace(
            answer,
            name=key,
            scale=output.scale or size_or_scale(size, answer.scale, _VANISHING),
            keys={key: 1.0, **answer.keys},
            accuracy=output.accuracy,
            needs_stress=answer.needs_stress or _names_stress(output),
        )
    return [found[name.lower()] for name in outputs]


def _names_stress(output: Output) -> bool:
    if output.of or callable(output.expression):
        return not output.of or any(word in output.of for word in ("force", "torque", "pressure"))
    return bool(names_in(output.expression) & {"p", "stress", "shear_stress"})


def _scalar(value: float, usual: float, gauge: "partial[Gauge]", **others: object) -> Answer:
    """`usual` is the size of its kind. The derivative is made only if it is asked for."""
    answer = Answer("", np.full((1, 1), value), usual, lambda weight: weight.item() * gauge())
    return replace(answer, **others)  # type: ignore[arg-type]


def _of_key(read: Reading, output: Output) -> Answer:
    result, key, numbers = read.result, str(output.of), read.numbers
    if key.startswith("slip."):
        numbers = dict(dotted({n: asdict(s) for n, s in wall_slips(result).items()}, "slip"))
    elif key.startswith("errors."):
        numbers = dict(dotted(velocity_errors(result) or {}, "errors"))
    sizes = [a.scale * a.keys[key] for a in builtin_answers(read) if key in a.keys]
    whole = [abs(value) for k, value in numbers.items() if k[:-1] == key[:-1]]
    usual = max(sizes or whole, default=0.0)
    return _scalar(numbers.get(key, np.nan), usual, partial(derivative, result, key), keys={key: 1})


def _of_outputs(formula: str, others: dict[str, Answer]) -> Answer:
    parts = {name: others[name] for name in names_in(formula) & others.keys()}
    values = {name: np.float64(part.values.item()) for name, part in parts.items()}
    value, slopes = float(compute(formula, values)), []
    for name, part in parts.items():
        step = 1e-6 * (abs(values[name]) or part.scale or 1.0)
        slope = (compute(formula, values | {name: values[name] + step}) - value) / step
        slopes.append((float(np.nan_to_num(slope)), part))
    usual = sum(abs(slope) * part.scale for slope, part in slopes)
    doubt = sum(abs(slope) * part.doubt for slope, part in slopes)
    corner = next((part.corner for _, part in slopes if part.corner is not None), None)

    def gauge() -> Gauge:
        return Gauge.sum((slope, part.gauge(np.ones(1))) for slope, part in slopes)

    return _scalar(
        value,
        usual,
        partial(gauge),
        doubt=doubt,
        corner=corner,
        needs_stress=any(part.needs_stress for _, part in slopes),
    )


def _of_fields(read: Reading, output: Output) -> Answer:
    result, total, parts = read.result, read.result.comm.allreduce, read.case.parts_of(output)
    if output.kind in ("integral", "mean"):
        found = [nodes_of(result, part) for part in parts]
        nodes, doubt = [each for some, _ in found for each in some], sum(d for _, d in found)
        factor = 1.0
        if output.kind == "mean":
            factor = 1 / (total(sum(each.weights.sum() for each in nodes)) or np.nan)
        value = total(sum(each.weights @ each.values for each in nodes))
        usual = total(sum(each.weights @ abs(each.values) for each in nodes))
        gauge = partial(_gauge, nodes, factor)
        return _scalar(factor * value, factor * usual, gauge, doubt=factor * doubt)
    if parts != [output]:  # on a mesh's group
        best = min if output.kind == "min" else max
        return best((_of_fields(read, part) for part in parts), key=lambda a: a.values.item())
    at = np.array(output.at) if output.kind == "value" else extreme(result, output)
    place = point_of(result, output, at)
    value = total(float(place.weights @ place.values))
    corner = at if output.kind != "value" and is_corner(read.case, at) else None
    return _scalar(
        value, _usual_size(read, output, at), partial(_gauge, [place], 1.0), corner=corner
    )


def _usual_size(read: Reading, output: Output, at: Array) -> float:
    """What the fields' usual sizes make of a formula. A Python function has none."""
    if callable(output.expression):
        return 0.0
    speed = read.scales.speed
    if read.result.at_rest is False:  # near the onset, loads give far less than the estimated one
        speed = min(speed, (read.result.dissipation or np.inf) / (read.stress * read.area))
    sizes = dict.fromkeys(["u", "v", "w", "speed"], speed)
    sizes |= dict.fromkeys(["p", "stress", "shear_stress"], read.stress)
    sizes |= {"strain_rate": speed / read.scales.length, "viscosity": 0.0, "yielded": 1.0}
    sizes |= {k.lower(): max(abs(f.min), abs(f.max)) for k, f in read.result.carried.items()}
    where = dict(zip("xyz", at, strict=False)) | {"t": read.result.time or 0.0}
    still = dict.fromkeys(sizes, 0.0) | where
    with_all, without = (compute(output.expression, each) for each in (sizes | where, still))
    return float(np.nan_to_num(abs(with_all - without), posinf=0.0))


def _gauge(nodes: list[Place], factor: float) -> Gauge:
    probes: list[Probes] = [factor * each.probes() for each in nodes]
    return Gauge(probes=tuple(probes))
