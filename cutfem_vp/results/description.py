"""A result's summary as tables to read."""

import math
import re
from typing import Any

import numpy as np

from cutfem_vp.results.solution import SHORT, Status
from cutfem_vp.results.summary import Summary, fluid_words, form, with_unit
from cutfem_vp.results.tables import Table, cell, error_bar, percent

_FORMS = {
    "axisymmetric": "axisymmetric, solved in one plane through the axis",
    "section": "solved in the cross-section, with three components of velocity",
}
_SHORT_OF = re.compile(rf"^{SHORT}( of [^;]*)?[:;, ]*")
"""The start of a message that the status says in its own words."""


def describe(summary: Summary) -> list[Table]:
    ranks = f" on {summary['ranks']} ranks" if summary["ranks"] > 1 else ""
    errors = ", ".join(
        f"{norm} {math.nan if e is None else e:.3g}"
        for norm, e in summary.get("errors", {}).items()
    )
    posed, comma, mirrors = form(summary).partition(",")
    frame = summary["settings"].get("frame")
    facts = [
        ("case", summary["case"]),
        ("fluid", fluid_words(summary)),
        ("scales", _scales(summary)),
        ("pivot", _pivots(summary)),
        ("solver", f"{summary['solver']} ({_FORMS.get(posed, posed)}{comma}{mirrors})"),
        ("frame", frame and f"steady as seen from {frame}; the results are in the box's frame"),
        ("resolution", _resolution(summary)),
        ("work", ", ".join(filter(None, [_effort(summary), f"{summary['seconds']:.1f} s{ranks}"]))),
        ("status", _status(summary)),
        *(("warning", warning) for warning in summary["warnings"]),
        ("balances", _balances(summary)),
        ("at rest", "the yield stress holds everything; nothing flows" * summary.get("at_rest", 0)),
        *_onset(summary),
        *_course(summary),
        *_answers(summary),
        ("velocity error", errors),
    ]
    tables = [Table([(label, words) for label, words in facts if words])]
    has_loads = "load_factor" not in summary
    if "groups" in summary and has_loads:  # which its bodies and ports only stand for
        tables.append(_group_table(summary))
    gases = [name for name, body in summary["bodies"].items() if "volume" in body]
    solids = {name: body for name, body in summary["bodies"].items() if name not in gases}
    if solids and has_loads:
        tables.append(_body_table(summary | {"bodies": solids}))
    if gases and has_loads:
        tables.append(_gas_table(summary, gases))
    if "ports" in summary and "groups" not in summary and has_loads:
        tables.append(_port_table(summary))
    if "fields" in summary:
        tables.append(_field_table(summary))
    if "outputs" in summary:
        rows = [(name, _answer(summary, "outputs", name) or "none") for name in summary["outputs"]]
        tables.append(Table(rows, ["output", "value"]))
    if summary["settings"].get("moving"):
        tables.append(_path_table(summary))
    return tables + ([_slip_table(summary)] if "slip" in summary else [])


def _amount(summary: Summary, key: str, value: float | list[float]) -> str:
    """A number of the kind that the summary holds under `key`. Every scalar is printed here."""
    return f"{cell(value)} {summary.get('units', {}).get(key, '')}".rstrip()


def _answer(summary: Summary, *path: str, kind: str = "") -> str:
    """The number or vector at a path, with any error bar and only the digits that this leaves."""
    value: Any = summary
    for part in path:
        if (value := value.get(part)) is None:
            return ""
    key, bars, kind = ".".join(path), summary.get("error_bars", {}), kind or path[0]
    bar = max(bars.get(each) or 0.0 for each in (key, *(f"{key}.{a}" for a in range(3))))
    size = math.hypot(*np.ravel(value))
    if not size or bar <= 1e-9 * size:  # as of a given flow rate, which differs by round-off
        is_exact = size and (key in bars or f"{key}.0" in bars)
        return _amount(summary, kind, value) + " +/- 0%" * bool(is_exact)
    digits = min(max(1 - math.floor(math.log10(bar / size)), 3), 6)
    rounded = np.round(value, digits - 1 - math.floor(math.log10(max(np.abs(value).max(), bar))))
    error = error_bar(bar / size) if bar < size / 2 else f"+/- {bar:.2g}"
    return f"{_amount(summary, kind, rounded.tolist())} {error}"


def _onset(summary: Summary) -> list[tuple[str, str]]:
    if "moves" not in summary:
        return []
    if "load_factor" not in summary:
        return [("onset", "these are the loads as the given motion becomes slow")]
    if summary["load_factor"] is None:
        return [("moves", "no: the loads do no work, so no multiple of them moves the fluid")]
    slides = summary.get("critical_yield_stress", 0) is None
    stress = "none: the fluid slides on its walls" if slides else ""
    margin = abs(summary["load_factor"] - 1) / max(summary["load_factor"], 1e-300)
    doubt = ", but only within the error" * (margin <= summary.get("error_estimate", -1))
    return [
        ("load factor", _answer(summary, "load_factor")),
        ("critical yield stress", stress or _answer(summary, "critical_yield_stress")),
        ("moves", cell(summary["moves"]) + doubt),
    ]


def _course(summary: Summary) -> list[tuple[str, str]]:
    """Of a run in time: when the fluid started and stopped, and what has a period."""
    lines, bars = [], summary.get("error_bars", {})
    for key, label in ("start_times", "starts to flow at"), ("stop_times", "comes to rest at"):
        times = [
            _amount(summary, key, float(f"{time:.4g}"))
            + (f" +/- {bar:.2g}" if (bar := bars.get(f"{key}.{number}")) else "")
            for number, time in enumerate(summary.get(key, ()))
        ]
        lines.append((label, ", ".join(times[:6]) + ", ..." * (len(times) > 6)))
    for name, found in list(summary.get("oscillations", {}).items())[:6]:
        period = _amount(summary, "time", float(f"{found['period']:.4g}"))
        swing = f"{found['mean']:.4g} +/- {found['amplitude']:.4g}"
        lines.append(
            (with_unit(name, name, summary.get("units")), f"swings {swing}, period {period}")
        )
    return lines


def _answers(summary: Summary) -> list[tuple[str, str]]:
    keys = (
        "drag_coefficient",
        "flow_rate",
        "pressure_drop",
        "pressure_gradient",
        "dissipation",
        "yielded_volume",
    )
    words = {key: _answer(summary, key) for key in keys}
    if "outflow" in summary:
        words["flow_rate"] += f" in, {_amount(summary, 'flow_rate', summary['outflow'])} out"
    if summary.get("at_rest"):
        del words["dissipation"]  # of the creep that regularization allows
    if "load_factor" in summary:
        words["pressure_drop_at_onset"] = words.pop("pressure_drop")
    lines = [(key.replace("_", " "), text) for key, text in words.items()]
    if "groups" in summary:
        return lines
    for name in summary.get("engineering", {}):
        lines.append((name.replace("_", " "), _answer(summary, "engineering", name, kind=name)))
    for face in summary.get("found_pressures", {}):
        text = _answer(summary, "found_pressures", face, kind="pressure")
        lines.append((f"pressure on {face}", text))
    for face in summary["faces"]:
        if any(key.startswith(f"faces.{face}.force") for key in summary.get("error_bars", {})):
            lines.append(
                (f"force on {face}", _answer(summary, "faces", face, "force", kind="force"))
            )
    return lines


def _scales(summary: Summary) -> str:
    """What the Bingham and Reynolds numbers are taken on."""
    numbers = [name for name, key in (("Bi", "bingham"), ("Re", "reynolds")) if summary[key]]
    scales = summary["scales"]
    length, speed = (_amount(summary, k, float(f"{scales[k]:.4g}")) for k in ("length", "speed"))
    words = f"{scales['length_is']} {length} and {scales['speed_is']} {speed}"
    return f"{' and '.join(numbers)} on {words}" if numbers and "moves" not in summary else ""


def _pivots(summary: Summary) -> str:
    places = 6 - math.floor(math.log10(summary["n"] * summary["spacing"]))
    return "; ".join(
        f"'{name}' turns about {_amount(summary, 'position', [round(x, places) for x in pivot])}"
        for name, pivot in summary.get("pivots", {}).items()
    )


def _resolution(summary: Summary) -> str:
    spacing = _amount(summary, "spacing", float(f"{summary['spacing']:.4g}"))
    grid = f"n = {summary['n']:.4g}, spacing {spacing}"
    adapted = "refined to " * ("error_estimate" in summary)
    return f"{adapted}{grid}, {cell(summary['unknowns'])} unknowns"


def _effort(summary: Summary) -> str:
    labels = {"newton_steps": "Newton step", "krylov_steps": "Krylov step", "steps": "time step"}
    counts = {label: summary["statistics"].get(key) for key, label in labels.items()}
    return ", ".join(f"{cell(int(n))} {label}{'s' * (n != 1)}" for label, n in counts.items() if n)


def _status(summary: Summary) -> str:
    wanted, error = summary.get("accuracy"), summary.get("error_estimate")
    message = summary.get("message", "no reason given")
    if summary["status"] == Status.SHORT:
        reached = "no estimate" if error is None else f"an error of {error_bar(error)}"
        reason = summary.get("shortfall") or _SHORT_OF.sub("", message)
        if error is not None and error <= (wanted or 0):
            return f"SHORT OF THE ACCURACY: {reason}"
        reason = "" if summary["converged"] else f"; {reason}"
        return (
            f"SHORT OF THE ACCURACY: {reached}, where {100 * (wanted or 0):g}% was wanted{reason}"
        )
    if not summary["converged"]:
        return f"NOT CONVERGED: {message}"
    if error is None:
        wanted = None
    state = "converged"
    if "time" in summary:
        state = f"reached time {_amount(summary, 'time', summary['time'])}"
    if "stopped" in summary:
        how = "the liquid filled the box by" if summary["stopped"] == "full" else "came to rest by"
        if "contact" in summary:
            how = "'{}' reached '{}' at".format(*summary["contact"])
        state = f"{how} time {_amount(summary, 'time', summary['time'])}"
    return f"{state}, within the accuracy of {100 * wanted:g}%" if wanted else state


def _balances(summary: Summary) -> str:
    losses = {
        key: summary["balances"][key] for key in ("mass", "momentum") if "balances" in summary
    }
    losses |= summary.get("balances", {}).get("fields", {})
    return ", ".join(
        f"{key} to {percent(loss) if loss >= 1e-4 else f'{loss:.0e}' if loss else 0}"
        for key, loss in losses.items()
        if loss is not None
    )


def _body_table(summary: Summary) -> Table:
    bodies, length = summary["bodies"], summary["n"] * summary["spacing"]
    flat = any(len(body["force"]) == 2 for body in bodies.values())
    # Beside what each vector is judged, and the factor that gives that the same units.
    partners = {
        "force": ("torque", 1 / length),
        "torque": ("force", length),
        "velocity": ("angular_velocity", length),
        "angular_velocity": ("velocity", 1 / length),
    }
    keys = [key for key in partners if any(key in body for body in bodies.values())]

    def entry(body: dict[str, Any], key: str) -> Any:
        if key not in body:
            return None
        if key == "velocity" and body.get("held"):
            return "held" if "contact" in summary else "held by the yield stress"
        other, factor = partners[key]
        scale = max(_largest(body[key]), factor * _largest(body.get(other, [])))
        places = 6 - math.floor(math.log10(scale or 1.0))  # beyond them lies only noise
        vector = [value and round(value, places) for value in body[key]]
        return vector[2] if flat and len(vector) == 3 else vector

    def heading(key: str) -> str:
        per_length = flat and key in ("force", "torque", "power")
        label = key.replace("_", " ") + " per length" * per_length
        return with_unit(label, key, summary.get("units"))

    header = list(map(heading, keys))
    rows = [[name, *(entry(body, key) for key in keys)] for name, body in bodies.items()]
    if "error_estimate" in summary:
        header.append("error")
        rows = [[*row, _error_of_body(summary, row[0])] for row in rows]
    if any(body.get("power") for body in bodies.values()) and not summary.get("at_rest"):
        header.append(heading("power"))
        rows = [[*row, body.get("power")] for row, body in zip(rows, bodies.values(), strict=True)]
    return Table(rows, ["body", *header])


def _error_of_body(summary: Summary, name: str) -> str | None:
    """Relative to the largest load of any body, or to the greatest speed if it is free."""
    bars, errors = summary.get("error_bars", {}), []
    for kinds in ("force", "torque"), ("velocity", "angular_velocity"):
        ratios = [
            bar / size
            for owner, body in summary["bodies"].items()
            for kind in kinds
            if (bar := max(bars.get(f"bodies.{owner}.{kind}.{a}", 0) or 0 for a in range(3)))
            and (size := math.hypot(*(part or 0.0 for part in body[kind])))
        ]
        if f"bodies.{name}.{kinds[0]}.0" in bars:
            errors.append(min(ratios, default=0.0))
    if errors and errors[-1] > 1:  # the loads vanish
        return f"+/- {bars[f'bodies.{name}.force.0']:.2g}"
    return error_bar(errors[-1]) if errors else None


def _gas_table(summary: Summary, names: list[str]) -> Table:
    kinds = {"volume": "volume", "velocity": "velocity"}
    kinds |= dict.fromkeys(["centroid", "lower", "upper"], "position")
    rows = [
        [key, *(_answer(summary, "bodies", name, key, kind=kind) for name in names)]
        for key, kind in kinds.items()
    ]
    return Table(rows, ["free surface", *names])


def _group_table(summary: Summary) -> Table:
    kinds = "flow_rate", "pressure", "force"
    rows = [
        [name, *(_answer(summary, "faces", name, kind, kind=kind) or None for kind in kinds)]
        for name in summary["groups"]
        if name in summary["faces"]
    ]
    return Table(rows, ["group", "flow rate in", "pressure", "force"])


def _port_table(summary: Summary) -> Table:
    inflow, rows = summary.get("flow_rate"), []
    for name, port in summary["ports"].items():
        flow, pressure, area = (
            _answer(summary, "ports", name, kind, kind=kind).removesuffix(" +/- 0%")
            for kind in ("flow_rate", "pressure", "area")
        )
        share = f"{100 * abs(port['flow_rate']) / inflow:.1f}%" if inflow else None
        rows.append([name, flow, share, pressure, area])
    return Table(rows, ["port", "flow rate in", "share", "pressure", "area"])


def _field_table(summary: Summary) -> Table:
    rows = []
    for name, field in summary["fields"].items():
        paths = {kind: [kind] for kind in ("mean", "min", "max")}
        paths |= {f"flux out of {on}": ["flux", on] for on, flux in field["flux"].items() if flux}
        rows += [
            [name, words, _answer(summary, "fields", name, *at)] for words, at in paths.items()
        ]
    return Table(rows, ["field", "", "value"])


def _slip_table(summary: Summary) -> Table:
    speeds = [
        with_unit(f"{kind} slip", "speed", summary.get("units")) for kind in ("greatest", "mean")
    ]
    words = {0.0: "nowhere", 1.0: "everywhere"}
    rows = [
        [
            name,
            *(float(f"{wall[key]:.4g}") for key in ("greatest_speed", "mean_speed")),
            words.get(round(stuck := wall["stuck_fraction"], 9), f"on {percent(stuck)}"),
        ]
        for name, wall in summary["slip"].items()
    ]
    return Table(rows, ["wall", *speeds, "sticks"])


def _path_table(summary: Summary) -> Table:
    units, error = summary.get("units"), summary.get("path_error")
    places = 6 - math.floor(math.log10(summary["n"] * summary["spacing"]))
    header = ["body", *(with_unit(key, key, units) for key in ("position", "rotation"))]
    rows: list[list[Any]] = []
    for name in summary["settings"]["moving"]:
        body = summary["bodies"][name]
        position = [round(value, places) for value in body["position"]]
        rotation = [round(value, 6) for value in body["rotation"]]
        rows.append([name, position, rotation[2] if len(position) == 2 else rotation])
        if error:
            rows[-1].append(f"+/- {error:.2g}" if "held" in body else None)
    return Table(rows, header + [with_unit("error", "position", units)] * bool(error))


def _largest(vector: list[float | None]) -> float:
    return max((abs(value or 0.0) for value in vector), default=0.0)
