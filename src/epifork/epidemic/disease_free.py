"""The disease-free solution that attracts when nobody is infected, at one set of values or at many."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from epifork.dynamics.cycles.settling import settled_cycle
from epifork.dynamics.faces import Face
from epifork.dynamics.kinds import Kind, Returns
from epifork.dynamics.linear import Coordinates, Linearisation
from epifork.dynamics.newton import newton
from epifork.dynamics.repeats import repeating
from epifork.dynamics.search import search, settled_states
from epifork.dynamics.setting import Setting
from epifork.dynamics.site import Site
from epifork.dynamics.steady import Chart
from epifork.engine.schedule import Clock
from epifork.model.errors import Notice, Undefined
from epifork.model.expr import ZERO, number

_LONGEST_REPEAT = 32


@dataclass(frozen=True)
class Group:
    """Solutions of one kind on one face: x as [point, state], for these columns of the parameters."""

    kind: Kind
    face: Face
    columns: np.ndarray
    x: np.ndarray


def attracting(setting: Setting) -> Site:
    """At the model's own values. Raises Undefined, with the reason, where there is none."""
    if not setting.faces(invaded=False):
        raise Undefined(
            "no-disease-free-state",
            "R0 is undefined: the infected compartments do not stay at zero, so there is no disease-free state.",
        )
    p, resting = setting.p, setting.resting @ setting.initial
    sites = search(setting, p[:, None], invaded=False)[0]
    stable = [site for site in sites if _attracts(setting, site.kind, site.linear.matrices[None], p[:, None])[0]]
    stable = [site for site in stable if setting.label(site.x) != "extinct"] or stable
    if len(stable) > 1:
        message = "Several disease-free solutions attract when nobody is infected, each with an R0 of its own. The one "
        setting.notices.append(Notice("several-disease-free", message + "given is where the initial state leads."))
        late = np.nan_to_num(settled_states(setting, resting[:, None], p[:, None])[0, :, 0])
        return min(stable, key=lambda site: abs(site.x - late).max())
    if not stable or setting.label(stable[0].x) == "extinct":
        stable = [site] if (site := repeating(setting, resting, p)) else stable
    if not stable and (site := on_cycle(setting, resting, p)):
        return site
    if stable:
        return stable[0]
    if any(setting.label(site.x) != "extinct" for site in sites):
        reason = "no disease-free solution was found that attracts when nobody is infected"
    else:
        reason = "there is no disease-free solution with non-negative compartments"
        if sites:
            reason += ", other than extinction. For a population that grows without bound, use fractions of it"
    raise Undefined("no-disease-free-state", f"R0 is undefined: at these values {reason}.")


def on_cycle(setting: Setting, x: np.ndarray, p: np.ndarray) -> Site | None:
    """The limit cycle that x settles on, as a fixed point of the flow over its period."""
    cycle = None if setting.kind.discrete else settled_cycle(setting, x, p)
    if cycle is None:
        return None
    if setting.system.lags:
        message = "R0 is not available: without the infection, this model with delays settles on a limit cycle."
        raise Undefined("not-supported", message)
    kind = Returns(setting.system, Clock(setting.system, number(float(cycle.period)), ZERO), setting.invaders)
    return Site(kind, cycle.flow.face, cycle.state, p)


def is_cycle(setting: Setting, site: Site) -> bool:
    return site.kind.discrete and not setting.kind.discrete


def attracting_at(setting: Setting, p: np.ndarray, near: Site | None = None) -> Iterator[Group]:
    """For each column of p that has one. Where several attract, that which continues `near` is taken."""
    if not p.shape[1]:
        return
    kind, resting = setting.kind, setting.resting @ setting.initial_at(p)
    if isinstance(kind, Returns):
        kind = replace(kind, most_steps=20_000)
        open_columns = kind.clock.holds_at(p)
    else:
        open_columns = setting.system.delays(p).min(axis=0, initial=0.0) >= 0

    def attempt(kind: Kind, face: Face, starts: np.ndarray, among: np.ndarray | bool = True) -> Iterator[Group]:
        columns = np.flatnonzero(open_columns & among)
        if columns.size:
            x, good = _solved(setting, kind, face, starts[columns] * face.present, p[:, columns])
            open_columns[columns[good]] = False
            if good.any():
                yield Group(kind, face, columns[good], x[good])

    if near is not None and is_cycle(setting, near):
        for column in np.flatnonzero(open_columns):
            if site := on_cycle(setting, near.x, p[:, column]):
                open_columns[column] = False
                yield Group(site.kind, site.face, np.array([column]), site.x[None])
    elif near is not None:
        like = replace(kind, repeats=near.kind.multiple) if isinstance(kind, Returns) else kind
        yield from attempt(like, near.face, np.tile(near.x, (p.shape[1], 1)))
    faces = setting.faces(invaded=False)[::-1]
    if isinstance(kind, Returns) and open_columns.any():
        late, repeats = resting.T.copy(), np.ones(p.shape[1], int)
        late[open_columns], repeats[open_columns] = _late_states(
            setting, kind, resting[:, open_columns], p[:, open_columns]
        )
        for face in faces:
            for count in np.unique(repeats[repeats > 0]):
                yield from attempt(replace(kind, repeats=int(count)), face, late, repeats == count)
    else:
        for face in faces:
            starts = np.where(resting != 0, resting, setting.size).T
            for factor in (1.0, 1e4):
                yield from attempt(kind, face, factor * starts)


def _late_states(setting: Setting, kind: Returns, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the disease-free orbits have got to, and their apparent periods: 0 for none."""
    rough = replace(kind.restricted(setting.invaders), tolerance=1e-7, most_steps=100)
    orbit = rough.iterates(x, p, 400 if kind.system.discrete else 160)[-1 - _LONGEST_REPEAT :]
    with np.errstate(all="ignore"):
        gaps = abs(orbit[-2::-1] - orbit[-1]).max(axis=1) / (abs(orbit[-1]).max(axis=0) + 1e-6 * setting.size)
    return orbit[-1].T, np.where((gaps < 3e-3).any(axis=0), 1 + (gaps < 3e-3).argmax(axis=0), 0)


def _solved(setting: Setting, kind: Kind, face: Face, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method from each row of x, and whether it reached a true, non-negative, attracting solution."""
    typical = setting.floor
    free = kind.restricted(tuple(sorted({*setting.invaders, *face.singular})))
    x, good = newton(Chart(setting, free, face, typical), x, p, 25)
    good &= (x >= -1e-7 * typical).all(axis=1)
    if good.any():
        values, matrices = free.linearise(x[good].T, p[:, good])
        change = values - x[good] * kind.discrete  # a total that only these values conserve may have been broken
        sizes = (abs(matrices).sum(axis=1) @ (abs(x[good]) + typical)[:, :, None])[:, :, 0] + abs(
            x[good]
        ) * kind.discrete
        balanced = (abs(change) <= 1e-7 * sizes.max(axis=1, keepdims=True)).all(axis=1)
        good[good] = balanced & _attracts(setting, kind, matrices, p[:, good])
    return x, good


def _attracts(setting: Setting, kind: Kind, matrices: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Whether no perturbation of the uninfected alone grows."""
    rows = np.setdiff1d(np.arange(matrices.shape[-1]), setting.invaders)
    if not rows.size:
        return np.ones(len(matrices), bool)
    scale = 1.0 if kind.discrete else np.nan_to_num(abs(matrices[:, 0, rows, rows])).max(axis=1)
    return growth_rates(kind, matrices, p, rows) <= 1e4 * kind.noise * scale


def growth_rates(kind: Kind, matrices: np.ndarray, p: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The largest real part of an exponent of one diagonal block, at each point. NaN where it is unknown."""
    block = matrices[:, :, rows][:, :, :, rows]
    if block[:, 1:].any():
        whole = Coordinates(rows, np.eye(matrices.shape[-1])[:, rows])
        each = (
            Linearisation(m, kind.delays(q), False, kind.noise).within(whole)
            for m, q in zip(matrices, p.T, strict=True)
        )
        return np.array([linear.exponents.real.max(initial=-np.inf) for linear in each])
    finite, rates = np.isfinite(block).all(axis=(1, 2, 3)), np.full(len(block), np.nan)
    values = block[finite, 0, 0] if len(rows) == 1 else np.linalg.eigvals(block[finite, 0])
    rates[finite] = np.log(abs(values).max(axis=1) + 1e-300) if kind.discrete else values.real.max(axis=1)
    return rates
