"""The findings, in a few plain sentences."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from epifork.report.blocks import Line, Paragraph, equals, number, values

if TYPE_CHECKING:
    from epifork.analysis import Analysis
    from epifork.dynamics.attractor import Attractor
    from epifork.dynamics.results import Bifurcation, Solution
    from epifork.model.model import Model

_EVENTS = {
    "fold": "two solutions meet and vanish",
    "hopf": "oscillations are born",
    "flip": "the period doubles",
    "neimark-sacker": "an invariant circle is born",
    "pitchfork": "a symmetric pair of solutions is born",
    "transcritical": "two solutions exchange stability",
}
_MOST_EVENTS = 4


def described(model: Model, solution: Solution | Bifurcation) -> str:
    """Such as "endemic equilibrium without I2" or "cycle of period 57.9"."""
    if solution.period is None:
        noun = "equilibrium"
    elif model.discrete:
        noun = "fixed point" if solution.period == 1 else f"{solution.period}-cycle"
    else:
        noun = f"{'cycle' if model.kind in ('ode', 'delay') else 'solution'} of period {solution.period:.6g}"
    kind = getattr(solution, "solution", solution.type)
    absent = [name for name in model.infected if kind == "endemic" and not solution.state[name]]
    lacking = f" without {', '.join(absent[:3])}{', ...' * (len(absent) > 3)}" if absent else ""
    return f"{kind} {noun}{lacking}".removeprefix("other ")


def titled(kind: str) -> str:
    """The type of a bifurcation as it is printed."""
    for person in ("hopf", "neimark", "sacker", "bogdanov", "takens", "bautin"):
        kind = kind.replace(person, person.capitalize())
    return kind


def findings(analysis: Analysis) -> Iterator[Paragraph]:
    if (r0 := analysis.r0) is not None:
        verdict = "a rare infection spreads" if r0.value > 1 else "a rare infection dies out"
        verdict = "the model is at the threshold" if abs(r0.value - 1) < 1e-9 else verdict
        yield Paragraph([equals("R0", r0.value), f", so {verdict}."], "computed")
    elif analysis.model.infected:
        yield Paragraph(["R0 is not defined here. The warnings say why."])
    yield from _stable(analysis)
    yield from _elimination(analysis)
    points = sorted(analysis.bifurcations, key=lambda point: point.period or 0)
    for point in sorted(points[:_MOST_EVENTS], key=lambda point: tuple(point.at.values())):
        yield Paragraph(["At ", *values(point.at), f" {_event(analysis.model, point)}."], "computed")
    if len(points) > _MOST_EVENTS:
        yield Paragraph([f"Further bifurcation points are listed below: {len(points) - _MOST_EVENTS}."], "computed")
    if analysis.attractor is not None:
        yield long_run(analysis.attractor)


def _stable(analysis: Analysis) -> Iterator[Paragraph]:
    found = analysis.solutions
    names = [described(analysis.model, item) for item in found if item.stable]
    if len(names) == 1:
        yield Paragraph([f"The {names[0]} is the only stable solution found."], "computed")
    elif names:
        listed = ", ".join(
            f"{names.count(name)} of type {name}" if names.count(name) > 1 else f"the {name}"
            for name in dict.fromkeys(names)
        )
        yield Paragraph(
            [f"{len(names)} solutions are stable, so the outcome depends on the start: {listed}."], "computed"
        )
    elif any(item.stable is None for item in found):
        yield Paragraph(["No solution is shown to be stable; for some the spectrum cannot decide."], "unknown")
    elif len(found):
        yield Paragraph(["None of the solutions found is stable."], "computed")


def _elimination(analysis: Analysis) -> Iterator[Paragraph]:
    if (r0 := analysis.r0) is None:
        return
    if r0.elimination == "proved":
        yield Paragraph(["The infection dies out from every non-negative state."], "proved")
    elif analysis.formulas.proof.persists:
        yield Paragraph(["The infection persists."], "proved")
    elif r0.value <= 1 and r0.elimination == "disproved":
        yield Paragraph(["An endemic solution exists although R0 < 1."], "computed")
    elif r0.value <= 1:
        yield Paragraph(["Whether the infection dies out from every state was not proved."], "unknown")


def _event(model: Model, point: Bifurcation) -> str:
    label = f"{point.direction or ''} {titled(point.type)}".strip()
    if point.type not in _EVENTS:
        return f"there is a {label} point"
    event = _EVENTS[point.type]
    if point.type == "hopf" and point.direction in ("supercritical", "subcritical"):
        stable = point.direction == "supercritical" and point.details.get("otherwise_stable")
        event = f"{'a stable' if stable else 'an unstable'} oscillation is born"
    elif point.type == "fold" and point.details.get("cycle"):
        event = "two cycles meet and vanish"
    if point.invaders and point.solution == "endemic":
        event = f"the {described(model, point)} becomes open to invasion by {', '.join(point.invaders[:3])}"
        if "crossing_speed" in point.details:
            event += f" as the parameter {'rises' if point.details['crossing_speed'] > 0 else 'falls'}"
    elif point.direction in ("forward", "backward"):
        event = "the infection invades"
        if point.details.get("otherwise_stable") is False:
            event += " a solution that is unstable already"
    elif point.invaders and point.solution == "extinct":
        event = "the population's survival is at its threshold"
    elif point.type == "fold" and point.solution == "endemic" and not point.details.get("cycle"):
        event = "two endemic solutions meet and vanish"
    elif point.solution != "other" and point.type != "transcritical":
        label += f" of the {point.solution} solution"
    return f"{event} ({label})"


def long_run(attractor: Attractor) -> Paragraph:
    if attractor.type == "undecided":
        return Paragraph([f"What the initial state settles on is undecided. {attractor.reason}"], "unknown")
    endings: dict[str, Line] = {
        "steady": ["settles on a steady state."],
        "periodic": ["settles on an orbit of period ", number(attractor.period or 0), "."],
        "quasiperiodic": ["becomes quasiperiodic."],
        "chaotic": ["becomes chaotic."],
        "diverges": ["diverges."],
    }
    return Paragraph(["From the initial state, the orbit ", *endings[attractor.type]], "computed")
