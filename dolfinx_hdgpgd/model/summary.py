"""A model in a few lines, as text or HTML."""

import html
import math
from collections.abc import Iterable

import numpy as np

from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.report import METHOD_NAMES, Report, field_key, meaning

type Rows = list[tuple[str, str]]
type Sections = dict[str, Rows]

_ROUND_OFF = 1e-11  # a smaller error of the mesh, or change of the shape, is not worth a word
_VERIFIED = "against {} full-order solves, at shapes that the model was not built from"
_SOLVED = "solve the reduced problem, as no small polynomial follows it"


def printable(text: str) -> str:
    """A user's text with its control characters spelt out, so that they cannot act."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def describe_flow(data: ModelData) -> str:
    """The kind of flow, and its discretisation."""
    shapes = data.shapes
    kind = "Axisymmetric" if shapes.axisymmetric else f"{shapes.dim}D"
    cells = "triangles" if shapes.dim == 2 else "tetrahedra"
    viscosity = f"{data.viscosity:g}"
    if data.viscosity_ratio is not None:
        values = data.viscosity * data.viscosity_ratio(data.box.sample(200))
        viscosity = f"{values.min():.3g} to {values.max():.3g}"
    return (
        f"{kind} Stokes flow on {data.shapes.cell_count:,} {cells}, "
        f"degree {data.modes.degree}, viscosity {viscosity}"
    )


def parameter_rows(data: ModelData) -> Rows:
    """The range of each parameter, and whether the shape depends on it."""
    box, factors, rows = data.box, data.shapes.factors, []
    points = box.interior(32)
    values = factors(points)
    for axis, each in enumerate(box):
        others = points.copy()
        others[:, axis] = np.resize([each.lower, each.upper, box.arbitrary[axis]], len(points))
        moves = (np.abs(factors(others) - values) > _ROUND_OFF * np.abs(values).max(axis=0)).any()
        role = "moves the shape" if moves else "does not move the shape"
        rows.append((each.name, f"{each.lower:g} to {each.upper:g}, {role}"))
    return rows


def body_rows(data: ModelData) -> Rows:
    """How each free body can move, and the rates at which the fields and outputs hold."""
    if (bodies := data.bodies) is None:
        return []
    labels = bodies.labels()
    rows = [
        (body, "free " + ", ".join(motion for name, motion in labels if name == body))
        for body in bodies.names
    ]
    if bodies.rates:
        advice = "all zero in the fields and outputs, until at_rates or stroke sets them"
        rows.append(("rates", f"of {', '.join(bodies.rates)}: {advice}"))
    elif bodies.given_rates:
        rows.append(("rates", ", ".join(f"{n} {x:g}" for n, x in bodies.given_rates.items())))
        if sum(map(bool, bodies.given_rates.values())) > 1:
            rows.append(
                ("errors", "of each rate alone. Where their effects cancel, errors do not.")
            )
    return rows


def mesh_error(error: float | None) -> str:
    """One of `Report.mesh_errors`, in a few words."""
    if error is None:
        return "mesh error not estimated"
    return "no limit under refinement" if math.isinf(error) else f"mesh error {error:.1e}"


def mesh_advice(report: Report) -> list[str]:
    """One line if the error of the mesh is the larger, with what to do about it."""
    own = {field_key(n, report.output_errors): e for n, e in report.field_errors.items()}
    own |= report.output_errors
    larger = {
        name: excess
        for name, excess in report.mesh_excess.items()
        if max(own[name], _ROUND_OFF) < report.mesh_errors[name] < math.inf
    }
    if not larger:
        return []
    name = max(larger, key=larger.__getitem__)
    error, is_output = report.mesh_errors[name], name in report.output_errors
    tolerance = report.output_tol if is_output else report.tol
    line = f"The mesh's error is the larger: {error:.1e} in {name!r}{meaning(name)}"
    if tolerance is not None and error <= tolerance:
        return [f"{line}, which is within the tolerance."]
    if obstacle := report.mesh_obstacles.get(name):
        return [f"{line}, which refinement cannot cure. {obstacle}"]
    argument = f"{'output_tol' if is_output else 'tol'}={f'{tolerance:g}' if tolerance else '...'}"
    argument += ", pointwise=True" * (is_output and report.pointwise)
    doubt = ", which may be zero" if name in report.zero_outputs else ""
    return [f"{line}{doubt}. To lower it, solve problem.refined({argument})."]


def strategy_rows(report: Report) -> Rows:
    """`Report.strategy` in words, if the report has one."""
    if not (chosen := report.strategy):
        return []
    batch, modes = chosen["factorisations_per_step"], chosen["modes_per_factorisation"] or 0
    parts = [
        f"training sets of {chosen['training_points']} points and the corners",
        *(["a POD start"] if chosen["pod_start"] else []),
        *([f"up to {batch} factorisations in a step"] if batch != 1 else []),
        *([f"up to {modes} modes from a factorisation"] if modes > 2 else []),
    ]
    return [("strategy", ", ".join(parts))]


def sections(data: ModelData) -> Sections:
    """Headings, each with rows of a name and its description."""
    report = data.report

    def errors(names: Iterable[str], found: dict, tol: float | None, scale: str = "") -> Rows:
        asked = "no tolerance" if tol is None else f"tolerance {tol:.1e}"
        rows = []
        for name in names:
            key = name if found is report.output_errors else field_key(name, report.output_errors)
            own, mesh = found.get(name, math.nan), mesh_error(report.mesh_errors.get(key))
            true = f", verified {report.verified[key]:.1e}" if key in report.verified else ""
            rows.append((name, f"error {own:.1e}{scale} ({asked}){true}, {mesh}"))
        return rows

    scale = " of its value at each shape" if report.pointwise else ""
    cost = f"{report.factorisations} factorisations, {report.back_solves} back-solves"
    solves = len(report.verified_shapes)
    return {
        "Parameters": parameter_rows(data),
        "Bodies": body_rows(data),
        "Outputs": errors(data.outputs, report.output_errors, report.output_tol, scale),
        "Fields": errors(("velocity", "pressure"), report.field_errors, report.tol),
        "Run": [
            ("converged", f"{'yes' if report.converged else 'NO'}: {report.reason}"),
            *([("verified", _VERIFIED.format(solves))] if report.verified else []),
            ("method", METHOD_NAMES.get(report.method, report.method)),
            *strategy_rows(report),
            ("modes", str(report.modes)),
            *([("queries", _SOLVED)] if data.reduced_problem else []),
            ("cost", f"{cost}, {report.seconds:.3g} s"),
        ],
        "Mesh": [("advice", line) for line in mesh_advice(report)],
        "Notes": [(f"{number}.", note) for number, note in enumerate(report.notes, start=1)],
    }


def as_text(title: str, parts: Sections) -> str:
    """Indented, aligned lines."""
    width = max(len(printable(name)) for rows in parts.values() for name, _ in rows)
    lines = [title]
    for heading, rows in parts.items():
        lines += [heading] if rows else []
        lines += [f"  {printable(name):{width}}  {printable(str(text))}" for name, text in rows]
    return "\n".join(lines)


def as_html(title: str, parts: Sections) -> str:
    """A table for notebooks."""

    def cell(text: str, tag: str = "td") -> str:
        return f'<{tag} style="text-align: left">{html.escape(printable(text))}</{tag}>'

    rows = [
        f"<tr>{cell('' if index else heading, 'th')}{cell(name)}{cell(text)}</tr>"
        for heading, entries in parts.items()
        for index, (name, text) in enumerate(entries)
    ]
    # These classes keep MathJax away from dollar signs in names.
    table = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{table}<caption>{html.escape(title)}</caption>{''.join(rows)}</table>"
