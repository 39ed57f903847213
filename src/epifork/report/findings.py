"""The findings, in a few plain sentences."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from epifork.report.blocks import Line, Paragraph, beside_one, equals, number, values
from epifork.report.words import described, is_disputed, point_name

if TYPE_CHECKING:
    from epifork.analysis import Analysis
    from epifork.dynamics.attractor import Attractor
    from epifork.dynamics.results import Bifurcation
    from epifork.model.model import Model

_BORN = {
    "hopf": "oscillation",
    "flip": "solution of twice the period",
    "neimark-sacker": "invariant circle",
    "pitchfork": "pair of solutions",
}
_DOUBTS = {
    "contradiction": "Two independent results contradict each other",
    "disagreement": "Two independent results differ",
    "negative-state": "The orbit takes a compartment below zero",
    "incomplete": "Part of the work is incomplete",
}
_THRESHOLD = 1e-9  # R0 is not known more closely than this
_MOST_EVENTS = 4


def findings(analysis: Analysis) -> Iterator[Paragraph]:
    if (r0 := analysis.r0) is not None:
        verdict = "a rare infection spreads" if r0.value > 1 else "a rare infection dies out"
        digits = beside_one(r0.value)
        if abs(r0.value - 1) < _THRESHOLD:
            verdict, digits = "the model is at the threshold", 6
        yield Paragraph([equals("R0", r0.value, digits), f", so {verdict}."], "computed")
    elif analysis.model.infected:
        yield Paragraph(["R0 is not defined here. The warnings say why."])
    yield from _stable(analysis)
    yield from _elimination(analysis)
    points = sorted(analysis.bifurcations, key=lambda point: point.period or 0)
    for point in sorted(points[:_MOST_EVENTS], key=lambda point: tuple(point.at.values())):
        status = "unknown" if is_disputed(point) else "computed"
        yield Paragraph(["At ", *values(point.at), f" {_event(analysis.model, point)}."], status)
    if len(points) > _MOST_EVENTS:
        yield Paragraph([f"Further bifurcation points are listed below: {len(points) - _MOST_EVENTS}."], "computed")
    if analysis.attractor is not None:
        yield long_run(analysis.attractor)
    codes = {notice.code for notice in analysis.warnings}
    for code, doubt in _DOUBTS.items():
        if code in codes:
            yield Paragraph([f"{doubt}: see the warnings."], "unknown")


def _stable(analysis: Analysis) -> Iterator[Paragraph]:
    found = analysis.solutions
    names = [described(analysis.model, item) for item in found if item.stable]
    undecided = [described(analysis.model, item) for item in found if item.stable is None]
    if len(names) == 1:
        only = "solution shown to be stable" if undecided else "stable solution found"
        yield Paragraph([f"The {names[0]} is the only {only}."], "computed")
    elif names:
        listed = ", ".join(
            f"{names.count(name)} of type {name}" if names.count(name) > 1 else f"the {name}"
            for name in dict.fromkeys(names)
        )
        yield Paragraph(
            [f"{len(names)} solutions are stable, so the outcome depends on the start: {listed}."], "computed"
        )
    elif len(found) and not undecided:
        yield Paragraph(["None of the solutions found is stable."], "computed")
    if undecided:
        which = f"{len(undecided)} solutions" if undecided[1:] else f"the {undecided[0]}"
        yield Paragraph([f"The spectrum cannot decide the stability of {which}."], "unknown")


def _elimination(analysis: Analysis) -> Iterator[Paragraph]:
    if (r0 := analysis.r0) is None:
        return
    if r0.elimination == "proved":
        yield Paragraph(["The infection dies out from every non-negative state."], "proved")
    elif analysis.formulas.proof.persists:
        yield Paragraph(["The infection persists."], "proved")
    elif r0.value < 1 + _THRESHOLD and r0.elimination == "disproved":
        yield Paragraph(["An endemic solution exists although R0 does not exceed 1."], "computed")
    elif r0.value < 1 + _THRESHOLD:
        yield Paragraph(["Whether the infection dies out from every state was not proved."], "unknown")


def _event(model: Model, point: Bifurcation) -> str:
    label, details = point_name(point), point.details
    if point.invaders and point.solution == "endemic":
        event = f"the {described(model, point)} becomes open to invasion by {', '.join(point.invaders[:3])}"
        if "crossing_speed" in details:
            event += f" as the parameter {'rises' if details['crossing_speed'].real > 0 else 'falls'}"
    elif point.direction in ("forward", "backward"):
        event = "the infection invades"
        if details.get("otherwise_stable") is False:
            event += " a solution that is unstable already"
    elif point.invaders and point.solution == "extinct" and point.type == "transcritical":
        event = "the population's survival is at its threshold"
    elif point.type == "transcritical" and point.direction is None:
        event = "two solutions " + ("exchange stability" if details.get("otherwise_stable") else "cross")
    elif point.type == "fold" and point.direction is None:
        kind = f"{point.solution} {'cycles' if details.get('cycle') else 'solutions'}".removeprefix("other ")
        period = f" of period {point.period:.6g}" if point.period and (point.period > 1 or not model.discrete) else ""
        event = f"two {kind}{period} meet and vanish"
    elif point.type in _BORN and point.direction in ("supercritical", "subcritical") and not is_disputed(point):
        # Only a normal form tells of the other modes, and a cycle's bifurcation has none.
        stable = point.direction == "supercritical" and details.get("otherwise_stable")
        born = {True: "a stable", False: "an unstable", None: "a new"}[stable]
        event = f"{born} {_BORN[point.type]} is born"
        label += f" of the {described(model, point)}"
    else:
        return f"there is a bifurcation of the {described(model, point)} ({label})"
    return f"{event} ({label})"


def long_run(attractor: Attractor) -> Paragraph:
    if attractor.type == "undecided":
        return Paragraph([f"What the initial state settles on is undecided. {attractor.reason}"], "unknown")
    model = attractor.model
    infected = attractor.orbit[:, [model.compartments.index(name) for name in model.infected]]
    endemic = "an endemic" if (infected > 0).any() and not attractor.eliminated else "a"
    endings: dict[str, Line] = {
        "steady": [f"settles on {endemic} steady state."],
        "periodic": [f"settles on {endemic} solution of period ", number(attractor.period or 0), "."],
        "quasiperiodic": ["becomes quasiperiodic."],
        "chaotic": ["becomes chaotic."],
        "diverges": ["diverges."],
    }
    if attractor._extinct:
        return Paragraph(["From the initial state, the whole population dies out."], "computed")
    subject = "the infection dies out and the orbit" if attractor.eliminated else "the orbit"
    return Paragraph([f"From the initial state, {subject} ", *endings[attractor.type]], "computed")
