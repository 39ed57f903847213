"""What epidemiology asks of the dynamics: a subspace free of infection, a region, and names for solutions."""

import numpy as np

from epifork.dynamics.setting import Setting
from epifork.epidemic.infections import Term, infections_of
from epifork.model.expr import evaluate, names
from epifork.model.model import Model, Range


def setting_of(model: Model, ranges: tuple[Range, ...] = ()) -> Setting:
    if not model.infected:
        return Setting(model, ranges)
    infected = tuple(map(model.compartments.index, model.infected))
    contacts = infections_of(model)
    can_die_out = any(contacts.sources.values()) and not contacts.implied and not _has_inflow(model)

    def label(state: np.ndarray) -> str:
        if state[list(infected)].any():
            return "endemic"
        return "extinct" if can_die_out and not state.any() else "disease-free"

    return Setting(model, ranges, infected, _put_back(model), label)


def _has_inflow(model: Model) -> bool:
    """Whether a population with nobody left would grow again."""
    nobody = {**model.parameters, **dict.fromkeys(model.compartments, 1e-150), "t": 0.123}
    return any(rate > 1e-60 for rate in evaluate(model.expand(model.equations), nobody))


def _put_back(model: Model) -> np.ndarray:
    """The matrix that returns the infected to where their infection comes from, in proportion to those there."""
    rows = {name: row for row, name in enumerate(model.compartments)}
    initial = np.abs(list(model.initial_state.values()))
    matrix = np.eye(len(rows))
    for name, sources in _origins(model).items():
        matrix[rows[name], rows[name]] = 0.0
        places = [rows[source] for source in sources]
        shares = initial[places] if initial[places].any() else np.ones(len(places))
        matrix[places, rows[name]] = shares / shares.sum() if places else 0.0
    return matrix


def _origins(model: Model) -> dict[str, set[str]]:
    """The uninfected compartments that each infected one's members have left, directly or by progression."""
    contacts = infections_of(model)
    used = {name: names([body]) for name, body in zip(model.compartments, model.expand(model.equations), strict=True)}
    infected = set(model.infected)
    origins = {name: {s for s in contacts.sources.get(name, ()) if used[s] & infected} for name in model.infected}
    upstream = {
        name: {source for term in contacts.transitions[name] for source in _moved_from(model, term, used)} & infected
        for name in model.infected
        if not origins[name]
    }
    for _ in upstream:
        before = sum(map(len, origins.values()))
        for name, sources in upstream.items():
            origins[name].update(*(origins[source] for source in sources))
        if sum(map(len, origins.values())) == before:
            break
    return origins


def _moved_from(model: Model, term: Term, used: dict[str, set[str]]) -> set[str]:
    """The compartments that lose what this inflow gains. Shedding a pathogen moves nobody, and shares no rate."""
    mentioned = names(model.expand([term.expression()]))
    sources, rates = mentioned & used.keys(), mentioned - used.keys()
    moved = set()
    for source in sources:
        state = {**model.parameters, **dict.fromkeys(used, 1.0), **dict.fromkeys(model.infected, 0.0), "t": 0.0}
        equation = model.equations[model.compartments.index(source)]
        gain, change = evaluate(model.expand([term.expression(), equation]), state | {source: 1e-6})
        if (not rates or rates & used[source]) and (
            gain <= 1.001 * abs(change - 1e-6 * model.discrete) or rates <= used[source]
        ):
            moved.add(source)
    return moved
