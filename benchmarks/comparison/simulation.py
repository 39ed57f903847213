"""What plain simulation says: JiTCDDE for delays, LSODA for flows, and iteration for maps."""

import contextlib
import tempfile
import warnings
from dataclasses import replace

import numpy as np
from equations import A, integrate

_SAMPLES = 64  # in one turn


def _simulate(orbit, start, times):
    """The logarithms at the given times, from a constant history."""
    face = orbit.face
    if face.equations.kind == "ode":
        return integrate(face.field, start, times, orbit.a, rtol=1e-9, atol=1e-9)
    from jitcdde import UnsuccessfulIntegration, jitcdde
    from jitcdde.sympy_symbols import t, y

    delays = face.equations.delays(orbit.a)
    names = {
        log: y(k, t - delay) if delay else y(k)
        for logs, delay in zip(face.logs, delays, strict=True)
        for k, log in enumerate(logs)
    }
    rates = [rate.subs(A, orbit.a).xreplace(names) for rate in face.rates]
    # JiTCDDE compiles through setuptools, which would read any pyproject.toml in the working folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        solver = jitcdde(rates, delays=delays, max_delay=max(delays), verbose=False)
        solver.compile_C(simplify=False, extra_compile_args=["-O1", "-w"])
        solver.constant_past(start)
        solver.set_integration_parameters(atol=1e-10, rtol=1e-10, first_step=times[1] / 100, max_step=times[1])
        solver.adjust_diff()
        try:
            return np.array([start, *(solver.integrate(time) for time in times[1:])])
        except UnsuccessfulIntegration as error:
            raise ArithmeticError("a compartment reaches zero") from error


def simulated_cycle(orbit):
    """The cycle that attracts, within its face, the neighbourhood of an equilibrium that spirals outward."""
    z = orbit.exponents[0][:1]
    if not (z.size and z.real > 0 and z.imag):
        return None
    turn = 2 * np.pi / abs(z[0].imag)
    times = np.arange(0, turn * np.clip(30 / (z[0].real * turn), 150, 1500), turn / _SAMPLES)
    try:
        late = _simulate(orbit, orbit.u + 0.01, times)[-40 * _SAMPLES :]
    except ArithmeticError:
        return None
    first = late[:, 0] - (late[:, 0].max() + late[:, 0].min()) / 2
    rising = np.flatnonzero((first[:-1] < 0) & (first[1:] >= 0))
    periods = np.diff(rising + first[rising] / (first[rising] - first[rising + 1])) * times[1]
    if len(periods) < 4 or np.ptp(periods) > 5e-3 * periods.mean() or np.ptp(first) < 1e-3:
        return None
    return replace(orbit, repeats=-1, u=np.append(late[first.argmax()], np.log(periods.mean())))


def simulated_direction(orbit, exponent):
    """Exactly at a Hopf or Neimark-Sacker point, a small oscillation dies away if the point is supercritical."""
    if (orbit.exponents[0].real > 1e-4 * abs(exponent)).any() or orbit.repeats < 0:
        return None  # the orbit would leave along another mode
    turn = 2 * np.pi / abs(exponent.imag)
    try:
        if orbit.repeats:
            path = [orbit.u + 0.02]
            for _ in range(20_000 if orbit.face.equations.kind == "map" else 400):
                path.append(path[-1] + replace(orbit, u=path[-1]).evaluated[0])
        else:
            path = _simulate(orbit, orbit.u + 0.05, np.arange(400 * 16) * turn / 16)
    except ArithmeticError:
        return None
    _, early, _, late = (np.std(part, axis=0) @ np.ones(len(orbit.u)) for part in np.array_split(np.array(path), 4))
    if late > 1.001 * early or early > 1.0:
        return "subcritical"
    return "supercritical" if late < 0.999 * early else None


def appears_at(orbit):
    """Whether an oscillation of this size lasts on just one side of its parameter value, within a relative 1e-5.

    That confirms a fold of cycles along a canard, where shooting fails.
    """
    times = np.linspace(0, 8 * np.exp(orbit.u[-1]), 40_001)
    sides = [_simulate(replace(orbit, a=orbit.a * (1 + shift)), orbit.u[:-1], times) for shift in (-1e-5, 1e-5)]
    small, large = sorted(np.ptp(side[len(side) // 2 :], axis=0).max() for side in sides)
    return bool(large > 1 and small < 0.1 * large)
