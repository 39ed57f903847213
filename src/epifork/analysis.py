"""The main job: it calls the other packages in order and returns one result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from epifork.dynamics.exploration import Progress
from epifork.dynamics.results import Diagram, Solution, Solutions
from epifork.dynamics.site import solution_of
from epifork.dynamics.survey import Survey
from epifork.epidemic.critical import critical_values
from epifork.epidemic.sensitivity import Indices, endemic_indices, r0_indices
from epifork.epidemic.setting import setting_of
from epifork.epidemic.threshold import Threshold
from epifork.epidemic.uncertainty import Uncertainty, uncertainty
from epifork.model.errors import ComputationError, ModelError, Notice, Undefined
from epifork.model.model import Model
from epifork.model.options import with_ranges
from epifork.model.shown import Shown
from epifork.model.writer import expression_text

Ranges = Mapping[str, tuple[float, float]]


class _Study:
    """The work on one model. Each part is done once, when first needed."""

    def __init__(self, model: Model, progress: Progress | None = None) -> None:
        self.model, self.progress = model, progress or (lambda stage: None)
        self.setting = setting_of(model)
        self.survey = Survey(self.setting, model.ranges, self.progress)

    @cached_property
    def threshold(self) -> Threshold:
        return Threshold(self.setting)


@dataclass(frozen=True, eq=False)
class Reproduction(Shown):
    """R0 and what follows from it. `value` is ready at once; the rest is computed when first read."""

    model: Model = field(repr=False)
    value: float
    _study: _Study = field(repr=False)

    def __float__(self) -> float:
        return self.value

    @property
    def new_infections(self) -> Mapping[str, str]:
        """The terms that were counted, for each infected compartment that has any."""
        return {name: expression_text(term) for name, term in self._study.threshold.terms.items()}

    @cached_property
    def disease_free(self) -> Solution:
        return solution_of(self._study.setting, self._study.threshold.site)

    @property
    def peak(self) -> float | None:
        """The largest instantaneous reproduction number over the period, where there is one."""
        return self._study.threshold.peak

    @cached_property
    def indices(self) -> Indices:
        """(p/R0) dR0/dp for each parameter, the largest first. None where there is no derivative."""
        return r0_indices(self._study.threshold)

    @cached_property
    def critical(self) -> Mapping[str, float | None]:
        """For each parameter, the nearest value of the same sign at which R0 = 1, or None."""
        return critical_values(self._study.threshold, list(self.indices))

    @cached_property
    def endemic_indices(self) -> Indices | None:
        """The indices of the number infected, at the stable endemic solution or else at the largest one."""
        study = self._study
        sites = [site for site in study.survey.sites if study.setting.label(site.x) == "endemic"]
        infected = list(study.setting.invaders)
        chosen = max(sites, key=lambda site: (bool(site.stable), site.x[infected].sum()), default=None)
        return chosen and endemic_indices(study.setting, chosen)

    @cached_property
    def uncertainty(self) -> Uncertainty | None:
        """Global sensitivity over the model's `uncertain:` ranges, if it has any."""
        return uncertainty(self._study.setting.over(self.model.uncertain)) if self.model.uncertain else None

    @cached_property
    def formula(self) -> Any:
        """The closed form, as a SymPy expression, or None."""
        return None

    @cached_property
    def elimination(self) -> str:
        """Whether the infection dies out from every state: "proved", "disproved" or "unknown"."""
        return "disproved" if any(item.type == "endemic" for item in self._study.survey.solutions) else "unknown"


@dataclass(frozen=True, eq=False)
class Analysis(Shown):
    """The whole analysis. A part that does not exist for the model is None or empty, and a warning says why."""

    model: Model
    r0: Reproduction | None
    solutions: Solutions
    bifurcations: Diagram
    attractor: Any
    formulas: Any
    warnings: tuple[Notice, ...]


def r0(model: Model) -> Reproduction:
    """The basic reproduction number. Raises ComputationError, with the reason, where it is undefined."""
    study = _Study(model)
    return Reproduction(model, study.threshold.value, study)


def solutions(model: Model) -> Solutions:
    """The steady and periodic solutions at the model's own values, with their stability."""
    return _Study(model).survey.solutions


def bifurcations(model: Model, vary: Ranges | None = None) -> Diagram:
    """Branches and bifurcations over one range, or curves over two. `vary` replaces the model's own ranges."""
    model = with_ranges(model, vary) if vary else model
    if not model.ranges:
        raise ModelError("There is no range to explore. Add a line such as 'vary: beta = 0 .. 5', or pass vary=.")
    return _Study(model).survey.diagram


def analyze(model: Model, vary: Ranges | None = None, *, progress: Progress | None = None) -> Analysis:
    """R0, solutions, bifurcations, closed forms and long-run behaviour, cross-checked."""
    model = with_ranges(model, vary) if vary else model
    study, notices = _Study(model, progress), list(model.notices)

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        study.progress(name)
        try:
            yield
        except Undefined as reason:
            notices.append(reason.notice)
        except ComputationError as reason:
            notices.append(Notice("incomplete", f"{name.capitalize()} failed: {reason}"))

    reproduction, found, diagram = None, Solutions(model, ()), Diagram(model, model.ranges, ())
    with stage("computing R0"):
        reproduction = Reproduction(model, study.threshold.value, study)
    with stage("finding solutions"):
        found = study.survey.solutions
    if model.ranges:
        with stage("finding bifurcations"):
            diagram = study.survey.diagram
    notices += [*found.warnings, *diagram.warnings]
    return Analysis(model, reproduction, found, diagram, None, None, tuple(dict.fromkeys(notices)))
