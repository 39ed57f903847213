"""Newton's method from many starts at once."""

from __future__ import annotations

import numpy as np

from epifork.dynamics.steady import Chart


def newton(
    chart: Chart, x: np.ndarray, p: np.ndarray, most: int, culled: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method with clipped steps from each row of x. Returns the last states and which converged.

    With `culled`, the mean of those logarithms is held, and an extra death rate on them is solved for. That leads
    to a start at each level of infection in which all else is in balance.
    """
    u, logs, size = chart.unknowns(x), chart.logs, len(chart.logs)
    converged, active = np.full(len(x), size == 0), np.arange(len(x) if size else 0)
    strikes, last = np.zeros(len(x), int), np.full(len(x), np.inf)
    tolerance = max(1e-11, 10 * chart.kind.noise)
    with np.errstate(all="ignore"):
        for _ in range(most):
            if not active.size:
                break
            here, units = u[active], chart.units(u[active])
            residual, jacobian, _ = chart.equations(chart.states(here), p[:, active])
            jacobian = jacobian * units[:, None, :]
            if culled is not None:
                jacobian = np.pad(jacobian, ((0, 0), (0, 1), (0, 1)))
                jacobian[:, :-1, -1] = jacobian[:, -1, :-1] = culled
                residual = np.pad(residual, ((0, 0), (0, 1)))
            step, unexplained = _steps(jacobian, residual)
            step = step[:, :size]
            length = abs(step).max(axis=1)
            reach = 2.5 + chart.kind.discrete * 0.3 * np.maximum(np.log(chart.setting.size) - here - 10, 0)
            move = np.where(logs, step.clip(-reach, reach), step.clip(-1e6, 1e6) * units)
            if chart.setting.nonnegative:
                overshoot = ~logs & (here + move < -1e-6 * units)
                move = np.where(overshoot, -0.9 * here, move)
            strikes[active] += (move != step * units).any(axis=1)
            u[active] = here + move
            done = (length < tolerance) | (length < 300 * tolerance) & (length > 0.7 * last[active])
            converged[active], last[active] = done & (unexplained < 1e3 * tolerance), length
            lost = (
                ~np.isfinite(length) | (strikes[active] > 16) | (abs(u[active]) > np.where(logs, 650, 1e60)).any(axis=1)
            )
            active = active[~done & ~lost]
        return chart.states(u), converged


def _steps(jacobian: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton steps for a stack of systems, by least squares where singular, and the residual they leave."""
    size = abs(jacobian).max(axis=2)
    size = np.where(size > 0, size, np.where(residual != 0, abs(residual), 1.0))
    jacobian, residual = jacobian / size[:, :, None], residual / size
    finite = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
    step = np.full((*residual.shape, 1), np.nan)
    try:
        step[finite] = np.linalg.solve(jacobian[finite], -residual[finite, :, None])
    except np.linalg.LinAlgError:
        regular = finite.copy()
        regular[finite] = np.linalg.slogdet(jacobian[finite])[0] != 0
        step[regular] = np.linalg.solve(jacobian[regular], -residual[regular, :, None])
        step[finite & ~regular] = np.linalg.pinv(jacobian[finite & ~regular]) @ -residual[finite & ~regular, :, None]
    return step[:, :, 0], abs(residual + (jacobian @ step)[:, :, 0]).max(axis=1)
