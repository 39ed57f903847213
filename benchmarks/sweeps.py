"""Sweeps against a SciPy loop, heyoka, pynamicalsys and JiTCDDE, and two threads against one.

Our time is that of the whole call to `sweep`, classification included. Compiling is left out on both sides.
Errors are measured against a much tighter run of an outside solver. A peer that is more accurate than we are at the
stated tolerance gets a looser one; a row in which ours is over three times the peer's error is refused.
"""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
from harness import Row, in_turn

import epifork

PULSES, KEPT, SIGMAS = 600, 100, np.linspace(0.02, 1, 1024)
STEPS, TRANSIENT, BETAS = 11_000, 1000, np.linspace(0, 4.9, 2048)
END, DELAYS = 3000, np.linspace(15, 21, 64)


def pulsed(workers: int = 1):
    model, vary = epifork.load("birth-pulse-sirs"), {"sigma": SIGMAS[[0, -1]]}
    options = {"points": len(SIGMAS), "discard": PULSES - KEPT, "keep": KEPT, "tolerance": 1e-9}
    return lambda: epifork.sweep(model, vary, workers=workers, progress=False, **options)


def mapped(workers: int = 1):
    model, vary = epifork.load("discrete-sivs"), {"beta": BETAS[[0, -1]]}
    options = {"points": len(BETAS), "discard": TRANSIENT, "keep": STEPS - TRANSIENT, "lyapunov": True}
    return lambda: epifork.sweep(model, vary, workers=workers, progress=False, **options)


def delayed(workers: int = 1):
    model, vary = epifork.load("delayed-sirs"), {"tau": DELAYS[[0, -1]]}
    options = {"points": len(DELAYS), "discard": END - 500, "keep": 500, "tolerance": 1e-8}
    return lambda: epifork.sweep(model, vary, workers=workers, progress=False, **options)


def _timed(work: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def _matched(error_at: Callable[[float], float], tolerance: float, ours: float) -> tuple[float, float]:
    """The loosest tolerance at which the peer is still as accurate as we are, and its error there."""
    error = error_at(tolerance)
    if ours > 3 * error and error_at(1000 * tolerance) < ours / 3:
        raise AssertionError(f"Our error, {ours:.1e}, is far above the peer's, {error:.1e}.")
    while (looser := error_at(10 * tolerance)) <= ours:
        tolerance, error = 10 * tolerance, looser
    return tolerance, error


def _pulse(s, i, r):
    births = 2.8 - 0.2 * (s + i + r)
    return s + births * (s + r) - 0.2 * s, i + births * i, r + 0.2 * s


def _flow(s, i, r, sigma):
    infections = 0.6 * s * (i / (s + i + r))
    return -sigma * s - infections + 0.4 * r, infections - (0.5 + sigma) * i, 0.5 * i - (0.4 + sigma) * r


def _scipy_loop(sigmas: np.ndarray, tolerance: float) -> np.ndarray:
    from scipy.integrate import solve_ivp

    orbits = np.empty((len(sigmas), PULSES, 3))
    for orbit, sigma in zip(orbits, sigmas, strict=True):
        state, accuracy = (10.0, 1.0, 1.0), {"rtol": tolerance, "atol": tolerance / 1000}
        for pulse in range(PULSES):
            flow = solve_ivp(lambda t, y, sigma: _flow(*y, sigma), (0, 2), state, "DOP853", args=(sigma,), **accuracy)
            orbit[pulse] = state = _pulse(*flow.y[:, -1])
    return orbits[:, -KEPT:]


def _heyoka(tolerance: float, batch: int) -> Callable[[], np.ndarray]:
    import heyoka

    names = heyoka.make_vars("s", "i", "r")
    equations = list(zip(names, _flow(*names, heyoka.par[0]), strict=True))
    solver = heyoka.taylor_adaptive_batch(equations, np.ones((3, batch)), tol=tolerance, pars=np.ones((1, batch)))

    def run() -> np.ndarray:
        orbits, state = np.empty((len(SIGMAS), KEPT, 3)), solver.state
        for first in range(0, len(SIGMAS), batch):
            solver.pars[0], state[:] = SIGMAS[first : first + batch], [[10.0], [1.0], [1.0]]
            solver.set_time(0.0)
            for pulse in range(KEPT - PULSES, KEPT):
                solver.propagate_for(2.0)
                state[:] = _pulse(*state)
                if pulse >= 0:
                    orbits[first : first + batch, pulse] = state.T
        return orbits

    return run


def _pulsed_rows() -> list[Row]:
    result, exact = pulsed()(), _heyoka(1e-15, 32)()
    regular = (result["multiple"] > 0).to_numpy()  # chaos magnifies any error without limit

    def error(orbits: np.ndarray, chosen: slice = slice(None)) -> float:
        return float(abs(orbits - exact[chosen])[regular[chosen]].max())

    own_error, some = error(result["orbit"].to_numpy()), slice(32, None, 64)
    tolerance, theirs = _matched(lambda tolerance: error(_heyoka(tolerance, 32)()), 1e-9, own_error)
    ours, taylor = in_turn([pulsed(), _heyoka(tolerance, 32)], 20)
    seconds, orbits = _timed(lambda: _scipy_loop(SIGMAS[some], 1e-9))
    own_part = error(result["orbit"].to_numpy()[some], some)
    assert own_part < 3 * error(orbits, some), f"Our error, {own_part:.1e}, is above SciPy's."
    work = "birth-pulse-sirs, 1,024 values, 600 pulses, tolerance 1e-9"
    note = f"errors {own_part:.0e} and {error(orbits, some):.0e}; peer timed on 16 values and scaled"
    rows = [Row(work, "SciPy loop", ours, seconds * 64, 1 / 2000, note)]
    note = f"errors {own_error:.0e} and {theirs:.0e}; peer at tolerance {tolerance:.0e}"
    return [*rows, Row("the same", "heyoka in batches of 32", ours, taylor, 1 / 2, note)]


def _map_row() -> Row:
    from numba import njit
    from pynamicalsys import DiscreteDynamicalSystem

    @njit
    def step(u, p):  # with V = 2 - S - I
        infections = p[0] * u[0] * u[1] / 2
        return np.array(
            [0.68 + 0.4 * u[0] - infections + 0.15 * u[1] + 0.25 * (2 - u[0] - u[1]), 0.3 * u[1] + infections]
        )

    @njit
    def jacobian(u, p, *_):
        by_s, by_i = p[0] * u[1] / 2, p[0] * u[0] / 2
        return np.array([[0.15 - by_s, -0.1 - by_i], [by_s, 0.3 + by_i]])

    system = DiscreteDynamicalSystem(mapping=step, jacobian=jacobian, system_dimension=2, number_of_parameters=1)

    def spectra(betas: np.ndarray, steps: int = STEPS) -> np.ndarray:
        found = [system.lyapunov([1.0, 0.5], steps, [beta], transient_time=TRANSIENT) for beta in betas]
        return -np.sort(-np.array(found), axis=1)

    some = slice(16, None, 32)
    exact = spectra(BETAS[some][-8:], 10 * STEPS)  # mostly chaotic, where the errors are largest
    found, (ours, seconds) = spectra(BETAS[some]), in_turn([mapped(), lambda: spectra(BETAS[some])], 5)
    own, theirs = (np.sqrt(np.mean((x[-8:] - exact) ** 2)) for x in (mapped()()["lyapunov"].to_numpy()[some], found))
    assert own < 3 * theirs, f"Our error, {own:.1e}, is above the peer's, {theirs:.1e}."
    note = f"errors {own:.0e} and {theirs:.0e}; peer timed on 64 values and scaled"
    work = "discrete-sivs, both exponents, 2,048 values, 11,000 steps"
    return Row(work, "pynamicalsys", ours, seconds * 32, 1 / 50, note)


def _jitcdde() -> Callable[[np.ndarray, float, np.ndarray], np.ndarray]:
    import symengine
    from jitcdde import jitcdde, t, y

    tau = symengine.Symbol("tau")
    infections = y(1) * y(2, t - tau) / (1 + 0.1 * y(2, t - tau))
    equations = [
        1 - y(0) + y(1),
        2.5 * y(0) - 0.5 * y(1) - infections + y(3),
        1.2 * infections - 2.5 * y(2),
        0.5 * y(2) - 0.6 * y(3),
    ]
    solver = jitcdde(equations, control_pars=[tau], max_delay=DELAYS[-1], verbose=False)
    with TemporaryDirectory() as folder, chdir(folder):  # setuptools would read this project's pyproject.toml
        solver.compile_C(simplify=False)

    def run(delays: np.ndarray, tolerance: float, times: np.ndarray) -> np.ndarray:
        infected = np.empty((len(delays), len(times)))
        for row, delay in zip(infected, delays, strict=True):
            solver.purge_past()
            solver.constant_past([4.75, 3.75, 7, 6.5])
            solver.set_parameters(delay)
            solver.set_integration_parameters(rtol=tolerance, atol=tolerance / 1000, first_step=1e-3, min_step=1e-14)
            solver.adjust_diff(1e-9)
            row[:] = [solver.integrate(moment)[2] for moment in times]
        return infected

    return run


def _delay_row() -> Row:
    """The peer is timed to the end alone. Accuracy is that of the last maximum of i, on a few of the delays."""
    from scipy.interpolate import CubicSpline

    run, some, times = _jitcdde(), slice(4, None, 16), np.linspace(END - 70, END, 1401)

    def last_maxima(tolerance: float) -> np.ndarray:
        curves = [CubicSpline(times, row) for row in run(DELAYS[some], tolerance, times)]
        turns = [curve.derivative().roots(extrapolate=False) for curve in curves]
        return np.array([curve(at[curve(at, 2) < 0][-1]) for curve, at in zip(curves, turns, strict=True)])

    exact, maxima = last_maxima(1e-12), delayed()()["orbit"].sel(compartment="i").to_numpy()[some]
    own = abs(np.array([row[~np.isnan(row)][-1] for row in maxima]) - exact).max()
    tolerance, theirs = _matched(lambda tolerance: abs(last_maxima(tolerance) - exact).max(), 1e-8, own)
    ours, seconds = in_turn([delayed(), lambda: run(DELAYS, tolerance, times[-1:])], 5)
    note = f"errors {own:.0e} and {theirs:.0e}; peer at tolerance {tolerance:.0e}"
    work = "delayed-sirs, 64 delays, to t = 3,000, tolerance 1e-8"
    return Row(work, "JiTCDDE", ours, seconds, 1 / 10, note)


def _side_by_side(workers: int) -> None:
    """Two equal jobs of pure arithmetic that share nothing: the most that a second thread can give on this machine."""

    def multiply(_: int) -> None:
        matrix = np.ones((400, 400))
        for _ in range(15):
            matrix @ matrix

    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(multiply, range(2)))


def _thread_rows() -> list[Row]:
    """Medians over pairs of runs. On shared cores a shortest time would favour the run that needs only one quiet."""
    rows = []
    for name, work in (("birth-pulse-sirs", pulsed), ("discrete-sivs", mapped), ("delayed-sirs", delayed)):
        assert work(2)().identical(work(1)())
        works = work(2), work(1), partial(_side_by_side, 2), partial(_side_by_side, 1)
        two, one, both, each = np.array([in_turn(works, 1) for _ in range(25)]).T
        at = np.argsort(one / two)[len(one) // 2]
        note = f"identical results; pure arithmetic gained {np.median(each / both):.2f} times"
        rows.append(Row(f"{name} as above, on two threads", "one thread", two[at], one[at], 1 / 1.7, note))
    return rows


def measure() -> list[Row]:
    with warnings.catch_warnings(action="ignore"):
        return [*_pulsed_rows(), _map_row(), _delay_row(), *_thread_rows()]
