"""What is said about each result. `full` is for a report; without it, only what fits a terminal."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from epifork.model.expr import Expr
from epifork.model.model import Assignments, Model
from epifork.model.writer import expression_text
from epifork.report.blocks import (
    Block,
    Display,
    Heading,
    Line,
    Math,
    Paragraph,
    Table,
    equals,
    joined,
    name,
    number,
    values,
)
from epifork.report.findings import described, long_run, titled
from epifork.report.typeset import latex_formula, latex_name, latex_of

if TYPE_CHECKING:
    from epifork.analysis import Analysis
    from epifork.dynamics.results import Bifurcation, CriticalDelays, Diagram, Solutions
    from epifork.study import Reproduction
    from epifork.symbolic.results import Formula

KINDS = {
    "ode": "differential equations",
    "map": "a map",
    "delay": "delay differential equations",
    "pulsed": "differential equations with pulses",
    "forced": "differential equations that depend on time",
}
_SHORT = 12  # rows or values in a summary
_FIGURES = {"mu2": "mu2", "beta2": "beta2", "T2": "T2", "c1": "c1", "a": "a", "b": "b"}


def _equation(model: Model, plain: str, typeset: str, right: Expr) -> Math:
    return Math(f"{plain} = {expression_text(right)}", lambda: f"{typeset} = {latex_of(model, right)}")


def _updates(model: Model, assignments: Assignments) -> list[Math]:
    return [_equation(model, key, f"{{{latex_name(key)}}}^{{+}}", value) for key, value in assignments]


def model_blocks(model: Model, full: bool) -> Iterator[Block]:
    most = 200 if full else _SHORT
    lines = [
        (f"{key}[n+1]", f"{latex_name(key)}[n+1]", right)
        if model.discrete
        else (f"{key}'", f"{{{latex_name(key)}}}'", right)
        for key, right in zip(model.compartments, model.equations, strict=True)
    ] + [(key, latex_name(key), right) for key, right in model.definitions]
    yield Paragraph([f"Read as {KINDS[model.kind]}:"])
    yield from (Display(_equation(model, *line)) for line in lines[:most])
    if len(lines) > most:
        yield Paragraph([f"There are {len(lines) - most} more equations and definitions."])

    def term(item: Expr) -> Math:
        return Math(expression_text(item), lambda: latex_of(model, item))

    for pulse in model.pulses:
        yield Paragraph(
            ["Every ", term(pulse.period), *([] if pulse.start is pulse.period else [" from ", term(pulse.start)]), ":"]
        )
        yield from map(Display, _updates(model, pulse.assignments))
    for change in model.changes:
        yield Paragraph(["At time ", term(change.time), ": ", *joined(_updates(model, change.assignments))])
    if model.parameters:
        yield Paragraph(["Parameters: ", *values(model.parameters, 9, 4 * most)])
    yield Paragraph(["Initial state: ", *values(model.initial_state, 9, 2 * most)])
    if model.infected:
        yield Paragraph(["Infected: ", *joined([name(key) for key in model.infected], 2 * most)])


def formula_blocks(entries: Sequence[Formula], *, labels: bool = True) -> Iterator[Block]:
    label = None
    for entry in entries:
        if labels and entry.label != label:
            yield Paragraph([f"{entry.label[:1].upper()}{entry.label[1:]}:"])
        label = entry.label
        notes = (
            [f"{entry.value + 0.0:.6g}"] if isinstance(entry.value, float) and not entry.expression.is_number else []
        )
        notes += [] if entry.holds is None else ["holds" if entry.holds else "fails"]
        yield Display(Math(str(entry), partial(latex_formula, entry)), ", ".join(notes))


def r0_blocks(r0: Reproduction, full: bool) -> Iterator[Block]:
    yield Paragraph([equals("R0", r0.value, 9)], "computed" * full)
    yield Paragraph(["Counted as new infections:"])
    terms = list(r0._study.threshold.terms.items())
    for key, term in terms[: 200 if full else _SHORT]:
        yield Display(
            Math(
                f"{key}: {expression_text(term)}",
                lambda key=key, term=term: rf"{latex_name(key)}\colon\; {latex_of(r0.model, term)}",
            )
        )  # type: ignore[misc]
    if r0.value == 0:
        yield Paragraph(["These terms are of second order in the infected, so R0 says nothing of a larger outbreak."])
    if r0.peak is not None:
        yield Paragraph(
            ["The equations, frozen at the worst moment of the period, give a peak of ", number(r0.peak), "."]
        )


def _spectrum(spectrum: np.ndarray, most: int) -> Line:
    return joined([number(value, pair=True) for value in spectrum if value.imag >= 0], most)


def solution_blocks(found: Solutions, full: bool) -> Iterator[Block]:
    kind, most = found.model.kind, 60 if full else _SHORT
    if not len(found):
        yield Paragraph(["No steady or periodic solution was found."])
    for solution in found[:most]:
        label = described(found.model, solution)
        yield Heading(f"{label[0].upper()}{label[1:]}: {solution.description}")
        moment = {"pulsed": "After the pulse: ", "forced": "At t = 0: "}.get(kind, "State: ")
        if solution.period is None or kind not in ("ode", "delay"):
            yield Paragraph([moment, *values(solution.state, 6, most)])
        if solution.orbit is not None and np.ptp(solution.orbit, axis=0).max() > 1e-9 * abs(solution.orbit).max():
            spans = zip(solution.state, solution.orbit.min(axis=0), solution.orbit.max(axis=0), strict=True)
            parts = [
                [name(key), " from ", number(low, 5), " to ", number(high, 5)]
                for key, low, high in spans
                if low != high
            ]
            yield Paragraph(["Range: ", *[piece for part in parts[:most] for piece in (", ", *part)][1:]])
        if len(solution.spectrum):
            words = (
                "Multipliers"
                if solution.period is not None
                else "Rightmost roots"
                if kind == "delay"
                else "Eigenvalues"
            )
            yield Paragraph([f"{words}: ", *_spectrum(solution.spectrum, 12 if full else 4)])
    if len(found) > most:
        yield Paragraph([f"There are {len(found) - most} more solutions."])


def diagram_blocks(diagram: Diagram, full: bool) -> Iterator[Block]:
    spans = " and ".join(f"{span.name} = {span.low:g} .. {span.high:g}" for span in diagram.ranges)
    if diagram.ranges and not len(diagram):
        yield Paragraph(
            [f"No {'point of codimension two' if diagram.curves else 'bifurcation'} was found for {spans}."]
        )
    elif diagram.ranges:
        yield Paragraph([f"For {spans}:"], "computed" * full)
        rows: list[list[Line]] = [
            [
                values(point.at, 9),
                [f"{point.direction or ''} {titled(point.type)}".strip()],
                [described(diagram.model, point)],
                [] if point.coefficient is None else [number(point.coefficient)],
            ]
            for point in diagram
        ]
        yield Table([["At"], ["Type"], ["Of the"], ["Coefficient"]], rows)
    detailed = sorted(diagram, key=lambda point: point.period or 0)[: 40 if full else 3]
    for point in diagram:
        if point in detailed and (full or point.details.get("meaning")):
            yield from _point_blocks(point, full)
    if diagram.curves:
        ends: list[list[Line]] = [
            [
                [titled(curve.type)],
                *(values(dict(zip(curve.parameters, curve.points[end], strict=True)), 5) for end in (0, -1)),
            ]
            for curve in diagram.curves
        ]
        yield Table([["Curve"], ["From"], ["To"]], ends)
    if diagram.transitions:
        yield Heading("Nodes and foci")
    for place in sorted(diagram.transitions, key=lambda place: tuple(place.at.values()))[: 40 if full else 4]:
        solution = f"{place.solution} solution".removeprefix("other ")
        change = "a node to a focus" if place.becomes == "focus" else "a focus to a node"
        yield Paragraph(["Rising through ", *values(place.at, 9), f", the {solution} turns from {change}."])
    for delays in diagram.critical_delays:
        yield from _delay_blocks(delays)
    branches = [branch for branch in diagram.branches if not branch.negative]
    if full and branches:
        yield Heading("Branches followed")
        listed: list[list[Line]] = [
            [
                [
                    branch.type
                    + (" cycles" if branch.cycle else "")
                    + (f", period x{branch.multiple}" if branch.multiple > 1 else "")
                ],
                *(
                    [
                        equals(
                            branch.parameter,
                            branch.values[-end] if abs(branch.values[-end]) > 1e-9 * abs(branch.values).max() else 0,
                        ),
                        f": {branch.ends[end]}",
                    ]
                    for end in (0, 1)
                ),
            ]
            for branch in branches
        ]
        yield Table([["Solutions"], ["One end"], ["The other end"]], listed)


def _point_blocks(point: Bifurcation, full: bool) -> Iterator[Block]:
    details, label = point.details, titled(point.type)
    yield Heading(
        f"{label[0].upper()}{label[1:]} at {', '.join(part.plain for part in map(equals, point.at, point.at.values()))}"
    )
    if "meaning" in details:
        yield Paragraph([details["meaning"]])
    figures = {"frequency": point.frequency, "l1": point.l1} | {
        label: details.get(key) for key, label in _FIGURES.items()
    }
    known = {key: value for key, value in figures.items() if value is not None and (full or key in ("frequency", "l1"))}
    if known:
        yield Paragraph(values(known))
    if not full:
        return
    yield Paragraph(["State: ", *values(point.state, 6, 40)])
    if "normal_form" in details:
        yield Paragraph(["Normal form, with crossing speed ", number(details["crossing_speed"]), ":"])
        yield Display(
            Math(details["normal_form"], partial(_latex_normal_form, details["normal_form"], next(iter(point.at))))
        )
    if "centre_manifold" in details and np.isfinite(list(details["centre_manifold"].values())).all():
        yield Paragraph(["Centre manifold, to second order:"])
        size = max(map(abs, details["centre_manifold"].values()))
        for key, level in list(point.state.items())[:_SHORT]:
            along, bend = details["eigenvector"][key], details["centre_manifold"][key]
            terms = [(level, ""), (along * (abs(along) > 1e-12), "*v"), (bend * (abs(bend) > 1e-12 * size), "*v^2")]
            text = " + ".join(f"{factor:.6g}{power}" for factor, power in terms if factor).replace("+ -", "- ") or "0"
            yield Display(Math(f"{key} = {text}", partial(_latex_normal_form, f"{key} = {text}", key)))
    opinions = {
        True: "The branch that emerges, computed without the normal form, agrees with it.",
        False: "The branch that emerges disagrees with this normal form.",
        None: "This normal form could not be compared with the branch that emerges.",
    }
    if "agrees" in details:
        yield Paragraph([opinions[details["agrees"]]], "computed" if details["agrees"] else "unknown")


def _latex_normal_form(text: str, symbol: str) -> str:
    import re

    head, found, tail = text.partition(f"{symbol} =") if text.startswith(f"{symbol} =") else ("", "", text)
    tail = re.sub(rf"\({re.escape(symbol)} ", "(@ ", tail)
    tail = re.sub(r"(\d)e([-+]\d+)", lambda match: rf"{match[1]} \times 10^{{{int(match[2])}}}", tail)
    tail = (
        tail.replace("*", r"\,")
        .replace("exp", r"\exp")
        .replace("|z|", r"\left|z\right|")
        .replace("@", latex_name(symbol))
    )
    return head + (f"{latex_name(symbol)} =" if found else "") + tail


def _delay_blocks(delays: CriticalDelays) -> Iterator[Block]:
    subject = f"the {delays.solution} equilibrium".replace("other ", "")
    subject += (
        ""
        if delays.solution == "disease-free"
        else f" at {next(iter(delays.state))} = {next(iter(delays.state.values())):.6g}"
    )
    state = {True: "stable", False: "unstable", None: "undecided"}[delays.stable_without_delay]
    if not delays.crossings:
        yield Heading(f"Every delay {delays.parameter}")
        yield Paragraph(["For every value of the delay ", name(delays.parameter), f", {subject} is {state}."])
        return
    yield Heading(f"Critical delays {delays.parameter}")
    yield Paragraph(["With ", equals(delays.parameter, 0), f", {subject} is {state}. Its roots cross the axis at:"])
    rows: list[list[Line]] = [
        [
            [number(crossing.frequency, 9)],
            [number(crossing.first, 9), " + ", number(crossing.spacing, 9), " k"],
            ["to the right" if crossing.destabilising else "to the left"],
        ]
        for crossing in delays.crossings
    ]
    yield Table([["Frequency"], [name(delays.parameter), " for k = 0, 1, ..."], ["Moving"]], rows)


def attractor_blocks(analysis: Analysis) -> Iterator[Block]:
    attractor = analysis.attractor
    yield long_run(analysis)
    if len(attractor.lyapunov):
        pairs = list(zip(attractor.lyapunov, attractor.lyapunov_error, strict=True))[:_SHORT]
        parts = [
            piece for value, error in pairs for piece in (", ", number(value, 5), " (error ", number(error, 1), ")")
        ]
        yield Paragraph(
            [f"Lyapunov exponents per {'step' if analysis.model.discrete else 'unit of time'}: ", *parts[1:]]
        )


def lever_blocks(r0: Reproduction, full: bool) -> Iterator[Block]:
    def cell(value: float | None, missing: str, digits: int = 4) -> Line:
        return [missing if value is None else number(value, digits)]

    endemic, keys = r0.endemic_indices, list(r0.indices)[: 100 if full else _SHORT]
    unstable = endemic is not None and not any(
        r0._study.setting.label(site.x) == "endemic" and site.stable for site in r0._study.survey.sites
    )
    head: list[Line] = [["Parameter"], ["Value"], ["Index of ", name("R0")], [equals("R0", 1), " at"]]
    rows: list[list[Line]] = []
    for key in keys:
        critical = cell(r0.critical.get(key), "none" if key in r0.critical else "not sought", 6)
        critical = [*critical, " (backward)"] if key in r0.backward else critical
        rows.append([[name(key)], [number(r0.model.parameters[key])], cell(r0.indices[key], "undefined"), critical])
        rows[-1] += [cell(endemic[key], "undefined")] if endemic else []
    if rows:
        yield Table([*head, ["Index of endemic level" + " (unstable)" * unstable]] if endemic else head, rows)
        note = (
            "An index is the percentage change for a 1% rise in the parameter. 'None' means that no value of the same "
        )
        yield Paragraph([note + "sign gives R0 = 1 with a non-negative disease-free solution."], "computed" * full)
    if (spread := r0.uncertainty) is not None:
        low, median, high = map(number, spread.quantiles, [4] * 3)
        yield Paragraph(
            [
                "Over the uncertain ranges, R0 has the median ",
                median,
                " and 95% of it lies from ",
                low,
                " to ",
                high,
                f". It exceeds 1 in {spread.above_one:.1%} of {spread.samples} samples.",
            ]
        )
        sobol = [part for part in (spread.first_order, spread.total) if part]
        rows = [
            [
                [name(key)],
                cell(value, "undefined", 3),
                *([f"{part[key][0]:.3f} +- {part[key][1]:.3f}"] for part in sobol),
            ]
            for key, value in spread.correlations.items()
        ]
        yield Table(
            [["Parameter"], ["Partial rank correlation"], ["Sobol, first order"], ["Sobol, total"]][: 2 + len(sobol)],
            rows,
        )


def elimination_blocks(analysis: Analysis, r0: Reproduction, full: bool) -> Iterator[Block]:
    proof = analysis.formulas.proof
    if r0.elimination == "proved":
        sentence = f"The infection dies out from every non-negative state. The argument needs {proof.condition}."
        yield Paragraph([sentence], "proved")
    elif proof.persists:
        yield Paragraph(["The infection persists."], "proved")
    elif r0.elimination == "disproved":
        yield Paragraph(["The infection does not die out from every state: an endemic solution exists."], "computed")
    else:
        yield Paragraph([f"Elimination from every state is neither proved nor disproved. {proof.reason}"], "unknown")
    for step in proof.steps if r0.elimination == "proved" or full else ():
        yield Paragraph([step.sentence])
        yield from formula_blocks(step.formulas, labels=False)
