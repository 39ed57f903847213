"""The names of solutions and bifurcations, for sentences and figures alike."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from epifork.dynamics.results import Bifurcation, Solution
    from epifork.model.model import Model

_SURNAMES = ("hopf", "neimark", "sacker", "bogdanov", "takens", "bautin")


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


def type_name(kind: str, dash: str = "-") -> str:
    """A type of bifurcation as it is printed: Neimark-Sacker, double Hopf."""
    words = [word.title() if word in _SURNAMES else word for word in kind.split("-")]
    return (dash if words[0].istitle() or words[0] == "zero" else " ").join(words)


def is_disputed(point: Bifurcation) -> bool:
    """Whether the branch that emerges disagrees with the normal form."""
    return point.details.get("agrees") is False


def point_name(point: Bifurcation) -> str:
    return f"{point.direction or ''} {type_name(point.type)}{', direction uncertain' * is_disputed(point)}".strip()


def stability_word(stable: float | None) -> str:
    """For True or 1, False or 0, and None or NaN."""
    return "stable" if stable == 1 else "unstable" if stable == 0 else "undecided"
