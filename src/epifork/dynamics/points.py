"""A located bifurcation, as its readers see it."""

from epifork.dynamics.detection import Critical
from epifork.dynamics.results import Bifurcation
from epifork.model.errors import Notice


def bifurcation_of(critical: Critical, notices: list[Notice]) -> Bifurcation:
    site, setting = critical.site, critical.track.problem.chart.setting
    return Bifurcation(
        type=critical.type,
        at=setting.at(site.p),
        state=setting.named(site.x),
        period=site.period,
        solution=setting.label(site.x),
        frequency=critical.exponent.imag if critical.type == "hopf" else None,
        invaders=tuple(setting.model.compartments[row] for row in critical.invaders),
    )
