"""AUTO-07p on each branch of a differential equation or map, and on the cycles born at its Hopf points."""

import subprocess
from contextlib import suppress
from dataclasses import replace

import numpy as np
from auto07p import Auto
from equations import A, Orbit
from reference import Event, same, settle
from sympy.printing.str import StrPrinter

import epifork

_TYPES = {"LP": "fold", "BP": "transcritical", "HB": "hopf", "PD": "flip", "TR": "neimark-sacker"}


class _Printer(StrPrinter):
    def _print_Piecewise(self, expression):
        (first, condition), (second, _) = expression.args
        return f"if({self._print(condition)}, {self._print(first)}, {self._print(second)})"


def add_auto(reference):
    """AUTO's values replace the reference's own, and the points that only AUTO finds are added."""
    equations = reference.equations
    for branch in reference.branches:
        if branch[0].repeats >= 0 and branch[0].states.any():
            with suppress(subprocess.TimeoutExpired):  # it never returns from a NaN, as in a root of a negative number
                _steady(reference, branch[len(branch) // 2])
    for event in [event for event in reference.events if event.type == "hopf" and equations.kind == "ode"]:
        with suppress(subprocess.TimeoutExpired):
            _cycles(reference, event)


def _record(reference, event):
    for other in reference.events:
        near = abs(other.value - event.value) < 1e-4 * abs(event.value)
        if near and (other.type, other.multiple, other.endemic) == (event.type, event.multiple, event.endemic):
            other.value, other.by_auto = event.value, True
            return
    if event.type != "transcritical":  # AUTO also marks the branch points that only negative solutions leave
        reference.events.append(event)


def _steady(reference, seed):
    equations = reference.equations
    model, span = equations.model, equations.span
    state = dict(zip(model.compartments, seed.states[0], strict=True))
    units = {name: value or 1e-3 * equations.size for name, value in state.items()} | {span.name: reference.width}
    totals = [names[::-1] for names, _ in equations.totals]
    with Auto(model, totals, units, iterate=max(1, seed.repeats)) as auto:
        for step in (1e-3, -1e-3):
            ends = (span.low + 1e-4 * reference.width, span.high)
            run = auto.steady(span.name, ends, state, {span.name: seed.a}, DS=step, DSMAX=0.02, NMX=4000, timeout=5)
            for point in run.of(*_TYPES):
                if not span.low <= point.at[span.name] <= span.high:
                    break
                x = np.array([point.state[name] for name in equations.names])
                present = x > 1e-6 * np.array([units[name] for name in equations.names])
                if min(point.state.values()) < -1e-6 * equations.size or (present != seed.face.present).any():
                    break  # it has left the face
                if point.type in ("LP", "BP") and seed.repeats > 1:
                    orbit = replace(seed, u=np.log(x[present]), a=point.at[span.name])
                    if abs(np.concatenate(orbit.exponents)).min() > 0.05:
                        break  # no multiplier is near 1: it has jumped to another of the many cycles of this period
                    strobes = orbit.evaluated[4]
                    if abs(strobes[0] - strobes[seed.repeats // 2]).max() < 1e-2:
                        break  # it has met the solution of half the period
                name = "neimark-sacker" if point.type == "HB" and model.discrete else _TYPES[point.type]
                endemic = bool(present[equations.infected].any())
                _record(reference, Event(name, point.at[span.name], seed.repeats, endemic, by_auto=True))


def _cycles(reference, hopf):
    """In logarithms, since the infected fall by many orders of magnitude along a large cycle."""
    equations, face, span = reference.equations, hopf.orbit.face, reference.equations.span
    lines = [f"{y}' = {_Printer().doprint(rate)}" for y, rate in zip(face.y, face.rates, strict=True)]
    model, name = epifork.parse("\n".join([*lines, f"{A} = 1"])), str(A)
    others = [orbit for branch in reference.branches for orbit in branch if (orbit.face, orbit.repeats) == (face, 0)]
    ends = (span.low + 1e-4 * reference.width, span.high)
    with Auto(model, units={name: reference.width}) as auto:
        start = min(others, key=lambda orbit: np.linalg.norm(reference.vector(orbit) - reference.vector(hopf.orbit)))
        state = dict(zip(map(str, face.y), start.u, strict=True))
        runs = [auto.steady(name, ends, state, {name: start.a}, DS=ds, DSMAX=2e-3, NMX=200) for ds in (1e-4, -1e-4)]
        points = [p for run in runs for p in run.of("HB") if abs(p.at[name] - hopf.value) < 1e-5 * abs(hopf.value)]
        if not points:
            return
        limit = {"period": [20 * points[0].period]}
        options = {"NTST": 100, "DS": 0.01, "DSMAX": 0.1, "NMX": 300, "UZR": {name: [equations.own]}, "UZSTOP": limit}
        run = auto.cycles(points[0], name, ends, timeout=30, **options)
    if not run.branches or len(run.branches[0][name]) < 4:
        return
    moves = run.branches[0][name] - points[0].at[name]
    side = moves[np.argmax(abs(moves) > 3e-7 * abs(hopf.value))]  # the first beyond the error of the point's place
    z = min(hopf.orbit.exponents[0], key=lambda z: abs(z.real))
    beside = settle(replace(hopf.orbit, a=hopf.orbit.a + side))
    if beside:
        unstable = min(beside.exponents[0], key=lambda other: abs(other - z)).real > 0
        hopf.direction = "supercritical" if unstable else "subcritical"
    for point in run.points:
        if np.ptp(point.orbit, axis=0).max() < 0.02:
            continue  # back at a Hopf point
        cycle = Orbit(
            face, -1, np.append(point.orbit[point.orbit[:, 0].argmax()], np.log(point.period)), point.at[name]
        )
        if point.type in ("LP", "PD", "TR") and _is_resolved(run.branches[0], point, name):
            _record(reference, Event(_TYPES[point.type], cycle.a, -1, hopf.endemic, by_auto=True))
        if point.type == "UZ" and abs(cycle.a - equations.own) < 1e-6 * reference.width:
            cycle = settle(replace(cycle, a=equations.own))
            if cycle and not any(same(cycle, other) for other in reference.solutions):
                reference.solutions.append(cycle)


def _is_resolved(branch, point, name):
    """Near a homoclinic orbit the parameter stands still, and AUTO marks its rounding errors as folds."""
    place = abs(branch["period"] - point.period).argmin()
    return np.ptp(branch[name][max(0, place - 3) : place + 4]) > 1e-6 * abs(point.at[name])
