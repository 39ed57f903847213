"""Tests a model's `claim:` lines against what is computed, to the digits given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from epifork.dynamics.exploration import Progress
from epifork.dynamics.results import Bifurcation, Solution
from epifork.epidemic.disease_free import attracting_at
from epifork.model.errors import ComputationError, ModelError, Notice
from epifork.model.expr import evaluate
from epifork.model.model import Claim, Model, Range, Stated
from epifork.study import Study

_SOLUTIONS = ("disease-free", "endemic", "extinct", "other")
_ONE_PARAMETER = ("transcritical", "fold", "pitchfork", "hopf", "flip", "neimark-sacker")


@dataclass(frozen=True)
class Verdict:
    """`holds` is None where the computation cannot decide."""

    claim: str
    holds: bool | None
    computed: str


def check(model: Model, progress: Progress | None = None) -> list[Verdict]:
    if not model.claims:
        raise ModelError(
            "The model makes no claim. Add a line such as 'claim: R0 = 2.5' or 'claim: hopf at tau = 18.48'."
        )
    studies = {model: Study(model, progress)}
    verdicts = []
    for claim in model.claims:
        try:
            if claim.subject == "R0":
                result = _reproduction(claim, studies[model])
            elif claim.subject in _SOLUTIONS:
                result = _solution(claim, studies[model])
            else:
                ranged = _ranged(claim, model)
                result = _bifurcation(claim, studies.setdefault(ranged, Study(ranged, progress)))
        except ComputationError as reason:
            result = None, str(reason)
        verdicts.append(Verdict(claim.text, *result))
    return verdicts


def _gap(stated: tuple[Stated, ...], values: Mapping[str, float]) -> float:
    """The largest difference in units of the last digit given. Rounding leaves up to 1/2."""
    return max(
        (abs(values[item.name] - item.value) / (item.unit + 2e-8 * abs(item.value)) for item in stated), default=0
    )


def _listed(stated: tuple[Stated, ...], values: Mapping[str, float]) -> str:
    return ", ".join(f"{item.name} = {values[item.name]:.9g}" for item in stated)


def _reproduction(claim: Claim, study: Study) -> tuple[bool | None, str]:
    """A formula must also hold when each parameter changes, so that it cannot pass by a coincidence of values."""
    value, model, setting = study.threshold.value, study.model, study.setting
    computed = f"R0 = {value:.9g}"
    if claim.formula is None:
        return _gap(claim.values, {"R0": value}) <= 0.5, computed
    formula, names = model.expand([claim.formula]), list(model.parameters)

    def claimed(x: np.ndarray, p: np.ndarray) -> float:
        return evaluate(formula, {**setting.named(x), **dict(zip(names, p.tolist(), strict=True)), "t": 0.0})[0]

    own = claimed(study.threshold.site.x, setting.p)
    if not abs(own - value) <= 1e-7 * value:
        return False, f"{computed}; the formula gives {own:.9g}"
    changed = np.where(np.eye(len(names), dtype=bool), np.where(setting.p, 0.93 * setting.p, 1e-3), setting.p[:, None])
    for group in attracting_at(setting, changed, study.threshold.site):
        numbers = study.threshold.numbers(group.kind, group.x, changed[:, group.columns])
        for column, x, number in zip(group.columns, group.x, numbers, strict=True):
            other = claimed(x, changed[:, column])
            if np.isfinite(number) and not abs(other - number) <= 1e-7 * number:
                at = f"{names[column]} = {changed[column, column]:.6g}"
                return False, f"{computed} as claimed, but at {at} R0 = {number:.9g} and the formula gives {other:.9g}"
    return True, computed


def _unless_incomplete(warnings: tuple[Notice, ...], computed: str) -> tuple[bool | None, str]:
    doubts = [notice.message for notice in warnings if notice.code == "incomplete"]
    return (None, f"{computed}, but the search is incomplete. {doubts[0]}") if doubts else (False, computed)


def _solution(claim: Claim, study: Study) -> tuple[bool | None, str]:
    model = study.model
    if values := {item.name: item.value for item in claim.values if item.name in model.parameters}:
        study = Study(model.with_values(values), study.progress)
    stated = tuple(item for item in claim.values if item.name not in values)
    found, wanted = study.survey.solutions, claim.qualifier and claim.qualifier == "stable"

    def points(solution: Solution) -> list[Mapping[str, float]]:
        """A map's cycle may be given by any of its points."""
        rows = solution.orbit if model.discrete and solution.orbit is not None else ()
        return [solution.state, *map(study.setting.named, rows)]

    candidates = [
        (_gap(stated, state), item, state) for item in found if item.type == claim.subject for state in points(item)
    ]
    if not candidates:
        return _unless_incomplete(found.warnings, f"no {claim.subject} solution was found")
    gap, solution, state = min(candidates, key=lambda entry: (max(entry[0], 0.5), entry[1].stable is not wanted))
    place = _listed(stated, state) or ", ".join(f"{name} = {value:.6g}" for name, value in list(state.items())[:6])
    computed = f"{solution.type} ({solution.description}) at {place}"
    if gap > 0.5:
        return _unless_incomplete(found.warnings, computed)
    return True if wanted is None else None if solution.stable is None else solution.stable == wanted, computed


def _ranged(claim: Claim, model: Model) -> Model:
    """The model over ranges that hold the claimed place: its own where they do, else wide ones around it."""
    stated = [item for item in claim.values if item.name in model.parameters]
    wanted, own = 1 if claim.subject in _ONE_PARAMETER else 2, {span.name: span for span in model.ranges}
    if len(stated) < wanted:
        needs = "the value of a parameter" if wanted == 1 else "the values of two parameters"
        raise ModelError(f"The claim '{claim.text}' needs {needs} after 'at'.")
    stated.sort(key=lambda item: item.name not in own)
    ranges = []
    for item in stated[:wanted]:
        low, high = sorted((item.value / 2, 2 * item.value)) if item.value else (0.0, 1.0)
        span = own.get(item.name, Range(item.name, low, high))
        inside = span.low + item.unit < item.value < span.high - item.unit
        ranges.append(span if inside else Range(item.name, min(low, span.low), max(high, span.high)))
    return replace(model.with_values({item.name: item.value for item in stated[wanted:]}), ranges=tuple(ranges))


def _bifurcation(claim: Claim, study: Study) -> tuple[bool | None, str]:
    diagram = study.diagram

    def values(point: Bifurcation) -> dict[str, float]:
        return {**study.model.parameters, **point.at, **point.state}

    def described(point: Bifurcation) -> str:
        return f"{point.direction or ''} {point.type} at {_listed(claim.values, values(point))}".strip()

    points = sorted(
        diagram, key=lambda point: (max(0.5, _gap(claim.values, values(point))), point.direction != claim.qualifier)
    )
    alike = [point for point in points if point.type == claim.subject]
    if alike and _gap(claim.values, values(alike[0])) <= 0.5:
        holds = claim.qualifier in (None, alike[0].direction)
        uncertain = claim.qualifier and (alike[0].coefficient is None or alike[0].details.get("agrees") is False)
        return None if uncertain and alike[0].direction != "degenerate" else holds, described(alike[0])
    spans = ", ".join(f"{span.name} = {span.low:g} .. {span.high:g}" for span in diagram.ranges)
    computed = described(alike[0]) if alike else f"no {claim.subject} point for {spans}"
    if points and points[0].type != claim.subject and _gap(claim.values, values(points[0])) <= 0.5:
        computed += f"; there is a {described(points[0])}"
    return _unless_incomplete(diagram.warnings, computed)
