"""The equations of a steady or periodic solution on one face, for every kind of model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epifork.dynamics.continuation import Problem
from epifork.dynamics.faces import Face
from epifork.dynamics.kinds import Kind
from epifork.dynamics.setting import Setting
from epifork.dynamics.site import Site


@dataclass(frozen=True, eq=False)
class Chart:
    """Unknowns for the states present on a face: each state itself, or its logarithm.

    A logarithmic state's equation is divided by that state. Conserved totals replace the equations they make
    redundant. `typical` is a size for each state, below which differences are measured absolutely.
    """

    setting: Setting
    kind: Kind
    face: Face
    typical: np.ndarray

    @cached_property
    def logs(self) -> np.ndarray:
        return self.face.logarithmic[self.face.support]

    @cached_property
    def _kind(self) -> Kind:
        return self.kind.restricted(self.face.singular)

    def unknowns(self, x: np.ndarray) -> np.ndarray:
        """For x as [state] or [point, state]."""
        u = x[..., self.face.support]
        with np.errstate(all="ignore"):
            return np.where(self.logs, np.log(u), u)

    def states(self, u: np.ndarray) -> np.ndarray:
        x = np.zeros((*u.shape[:-1], len(self.face.present)))
        x[..., self.face.support] = np.where(self.logs, np.exp(np.minimum(u, 700)), u) if self.logs.any() else u
        return x

    def units(self, u: np.ndarray) -> np.ndarray:
        """The change in each unknown that counts as 1."""
        return np.where(self.logs, 1.0, np.maximum(abs(u), self.typical[self.face.support]))

    def equations(self, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For x as [point, state] and p as [parameter, point]: the residuals, their Jacobians with respect to the
        unknowns, and the kind's own matrices."""
        face, logs = self.face, self.logs
        residual, matrices = self._kind.linearise(x.T, p)
        jacobian = matrices.sum(axis=1)
        present = x
        if len(face.support) < x.shape[1]:
            present, residual = x[:, face.support], residual[:, face.support]
            jacobian = jacobian[:, face.support][:, :, face.support]
        diagonal = np.einsum("kii->ki", jacobian)
        if logs.any():
            stretch = np.where(logs, present, 1.0)
            divisor = np.where(logs, residual, 1.0) if self.kind.discrete else stretch
            jacobian *= stretch[:, None, :] / divisor[:, :, None]
            if self.kind.discrete:
                residual = np.where(logs, np.log(residual / stretch), residual - present)
            else:
                residual = residual / stretch
                diagonal -= residual * logs
        elif self.kind.discrete:
            residual = residual - present
        if self.kind.discrete:
            diagonal -= 1.0
        if len(face.pivots):
            rows, weights = np.searchsorted(face.support, face.pivots), face.constraints[:, face.support]
            residual[:, rows] = present @ weights.T - (face.targets @ self.setting.initial_at(p)).T
            jacobian[:, rows] = weights * np.where(logs, present, 1.0)[:, None, :]
        return residual, jacobian, matrices


def parameter_units(setting: Setting, values: np.ndarray) -> np.ndarray:
    """The width of each range, or less near zero, where a wide range hides most of what happens."""
    widths = np.array([span.high - span.low for span in setting.ranges])
    return np.minimum(widths, 8 * np.maximum(abs(values), widths / 400))


@dataclass(frozen=True, eq=False)
class Steady(Problem[Site]):
    """A chart's equations with the setting's varied parameters as further unknowns, after the states."""

    chart: Chart

    @cached_property
    def tolerance(self) -> float:  # type: ignore[override]
        return max(1e-10, 100 * self.chart.kind.noise)

    @cached_property
    def bounds(self) -> np.ndarray:  # type: ignore[override]
        return np.array([(span.low, span.high) for span in self.chart.setting.ranges])

    def unknowns(self, site: Site) -> np.ndarray:
        return np.concatenate([self.chart.unknowns(site.x), site.p[self.chart.setting.varied]])

    def site(self, u: np.ndarray) -> Site:
        chart, p = self.chart, self.chart.setting.p.copy()
        p[chart.setting.varied] = u[len(chart.logs) :]
        return Site(chart.kind, chart.face, chart.states(u[: len(chart.logs)]), p)

    def units(self, u: np.ndarray) -> np.ndarray:
        chart, size = self.chart, len(self.chart.logs)
        units = 2 * chart.units(u[:size])
        if chart.logs.any():  # a rare state may change by a large factor and move nothing else
            x = chart.states(u[:size])
            rarity = np.log(max(x.max(), chart.typical.max())) - u[:size]
            units = np.where(chart.logs, np.exp(rarity.clip(1.4, 3.4)), units)
        return np.concatenate([units, parameter_units(chart.setting, u[size:])])

    def evaluate(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, Site]:
        """Derivatives by the parameters are forward differences: they steer Newton's method but fix no result."""
        site, varied = self.site(u), self.chart.setting.varied
        values = u[-len(varied) :]
        shifts = np.maximum(parameter_units(self.chart.setting, values), abs(values)) * site.kind.noise**0.5 / 3
        shifts = np.where(values + shifts > self.bounds[:, 1], -shifts, shifts)
        p = np.repeat(site.p[:, None], 1 + len(varied), axis=1)
        p[varied, np.arange(1, 1 + len(varied))] += shifts
        residual, jacobian, matrices = self.chart.equations(np.repeat(site.x[None], p.shape[1], axis=0), p)
        jacobian = np.concatenate([jacobian[0], (residual[1:] - residual[0]).T / shifts], axis=1)
        return residual[0], jacobian, Site(site.kind, site.face, site.x, site.p, matrices[0])
