"""The value of each parameter at which R0 = 1."""

import numpy as np

from epifork.dynamics.sifting import stays_nonnegative
from epifork.dynamics.site import Site
from epifork.epidemic.disease_free import attracting_at
from epifork.epidemic.sensitivity import scaled
from epifork.epidemic.threshold import Threshold

# Logarithms of the factors tried, near ones first. Far ones are tried only for parameters still without a value.
_STAGES = (
    np.log([1, 1.03, 1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.5, 3.2, 4]),
    np.log([4, 6, 10, 20, 50, 200, 1000]),
    np.log([1e3, 1e4, 1e5, 1e6]),
)


def critical_values(threshold: Threshold, names: list[str]) -> dict[str, float | None]:
    """The nearest value of the same sign, within a factor of 1e6, or of 1000 with pulses or seasons.

    The growth rate of a rare infection on the full model is scanned for a change of sign, up to the very edge of the
    values that have a non-negative disease-free solution. R0 itself, computed at the root, must then confirm it.
    """
    from scipy.optimize.elementwise import find_root

    setting = threshold.setting
    p, parameters = setting.p, list(setting.model.parameters)

    def growth(shift: np.ndarray, rows: np.ndarray) -> np.ndarray:
        columns = scaled(p, rows.astype(int).ravel(), np.exp(shift).ravel())
        return threshold.growth_at(columns).reshape(shift.shape)

    found: dict[int, float] = {}
    rows = np.array([parameters.index(name) for name in names if setting.model.parameters[name]], int)
    if abs(threshold.value - 1) < 1e-11:
        moved = abs(threshold.values_at(scaled(p, rows, np.full(len(rows), 1.001))) - 1) > 1e-9
        found, rows = {row: p[row] for row in rows[moved]}, rows[:0]
    for stage in _STAGES[: 2 if threshold.site.kind.discrete and not setting.system.discrete else 3]:
        # A value found at the far end of the last stage may have a nearer one, by difference, towards zero.
        rows = np.array([row for row in rows if abs(found.get(row, np.inf) / p[row] - 1) > 1 - np.exp(-stage[0])], int)
        if not rows.size:
            break
        owners, shifts = np.repeat(rows, 2), np.tile([stage, -stage], (len(rows), 1))
        brackets = []
        for _ in range(4):
            rates = growth(shifts, np.broadcast_to(owners[:, None], shifts.shape))
            for line, at in zip(*np.nonzero(rates[:, :-1] * rates[:, 1:] <= 0), strict=True):
                brackets.append((owners[line], *sorted(shifts[line, at : at + 2])))
            lines, at = np.nonzero(np.isfinite(rates[:, :-1]) & np.isnan(rates[:, 1:]))
            closing = (at == 0) | (abs(rates[lines, at]) < abs(rates[lines, at - 1]))
            lines, at = lines[closing], at[closing]
            if not lines.size:
                break
            owners, shifts = owners[lines], np.linspace(shifts[lines, at], shifts[lines, at + 1], 9, axis=1)
        if brackets:
            owners, low, high = np.array(brackets).T
            root = find_root(growth, (low, high), args=(owners,), tolerances={"xatol": 1e-11}, maxiter=40)
            owners, factors = owners[root.success].astype(int), np.exp(root.x[root.success])
            confirmed = _confirmed(threshold, scaled(p, owners, factors))
            for row, value in zip(owners[confirmed], (p[owners] * factors)[confirmed], strict=True):
                if abs(value - p[row]) < abs(found.get(row, np.inf) - p[row]):
                    found[row] = value
    return {name: float(found[row]) if (row := parameters.index(name)) in found else None for name in names}


def _confirmed(threshold: Threshold, p: np.ndarray) -> np.ndarray:
    """Whether R0 is 1 there, at a disease-free solution that is non-negative throughout."""
    setting, confirmed = threshold.setting, np.zeros(p.shape[1], bool)
    for group in attracting_at(setting, p, threshold.site):
        numbers = threshold.numbers(group.kind, group.x, p[:, group.columns])
        for column, x, number in zip(group.columns, group.x, numbers, strict=True):
            site = Site(group.kind, group.face, x, p[:, column])
            confirmed[column] = abs(number - 1) < 1e-7 and stays_nonnegative(site, setting)
    return confirmed
