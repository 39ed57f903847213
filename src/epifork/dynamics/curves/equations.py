"""The equations of a bifurcation curve, for every kind of model.

They are a solution's own equations and the minimally augmented condition g = 0 (Griewank and Reddien; Govaerts), where

    [D(z) b] [v]   [0]
    [c    0] [g] = [1].

D is the characteristic matrix of the critical block, and the borders b and c are real and near its null vectors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epifork.dynamics.continuation import Point, Problem, correct
from epifork.dynamics.linear import Coordinates
from epifork.dynamics.site import Site
from epifork.dynamics.steady import Chart, Steady, parameter_units

_NEARLY_REAL = 1e-14


@dataclass(frozen=True, eq=False)
class Spot:
    """A solution on a curve. The vectors keep their orientation along it, and so do `slope` and `push`."""

    site: Site
    exponent: complex
    right: np.ndarray  # v, in the block's scaled coordinates
    left: np.ndarray
    scale: np.ndarray  # of those coordinates
    slope: float  # w D' v, which vanishes where a real critical exponent is double
    push: np.ndarray  # w df/dp for both parameters, which vanishes where branches of solutions cross


@dataclass(frozen=True, eq=False)
class Locus(Problem[Spot]):
    """A curve on which the exponent is fixed: 0 for a fold or an invasion, i pi for a flip.

    The unknowns are the chart's, then any of a subclass, then the two parameters. `part` indexes `site.parts`.
    """

    steady: Steady
    part: int
    exponent: complex
    borders: tuple[np.ndarray, np.ndarray]  # b and c
    balance: np.ndarray  # scales a block of invaders, which have no size of their own

    @property
    def chart(self) -> Chart:
        return self.steady.chart

    @property
    def type(self) -> str:
        return "flip" if self.exponent else "transcritical" if self.part else "fold"

    @cached_property
    def space(self) -> Coordinates:
        return self.chart.face.blocks[self.part - 1] if self.part else self.chart.face.inner

    @cached_property
    def size(self) -> int:
        return len(self.chart.logs)

    @cached_property
    def tolerance(self) -> float:  # type: ignore[override]
        return self.steady.tolerance

    @cached_property
    def bounds(self) -> np.ndarray:  # type: ignore[override]
        return self.steady.bounds

    @cached_property
    def step(self) -> float:
        """Of the differences in a stencil."""
        return self.chart.kind.noise**0.4 if self.order == 2 else self.chart.kind.noise**0.5 / 3

    @cached_property
    def order(self) -> int:
        """Of those differences. Near a solution of half the period, first-order ones lose the curve's direction."""
        return 2 - self.chart.kind.multiple % 2

    def _own_unknowns(self, exponent: complex) -> list[float]:
        return []

    def _own_units(self, u: np.ndarray) -> list[float]:
        return []

    def unknowns(self, site: Site, exponent: complex) -> np.ndarray:
        return self._joined(self.steady.unknowns(site), self._own_unknowns(exponent))

    def units(self, u: np.ndarray) -> np.ndarray:
        return self._joined(self.steady.units(self._plain(u)), self._own_units(u))

    def site(self, u: np.ndarray) -> Site:
        return self.steady.site(self._plain(u))

    def _plain(self, u: np.ndarray) -> np.ndarray:
        return np.concatenate([u[: self.size], u[-2:]])

    def _joined(self, plain: np.ndarray, own: list[float]) -> np.ndarray:
        return np.concatenate([plain[:-2], own, plain[-2:]])

    def evaluate(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, Spot]:
        stencil = Stencil(self, self._plain(u), self.step)
        g, spot = stencil.solved(self.exponent)
        return np.append(stencil.residual, g[0].real), np.vstack([stencil.jacobian, stencil.gradient(g.real)]), spot

    def adapted(self, point: Point[Spot]) -> Point[Spot]:
        """Renew the borders once the null vectors have turned away from them."""
        fresh = real_direction(point.data.left), real_direction(point.data.right)
        if min(abs(new @ old) for new, old in zip(fresh, self.borders, strict=True)) > 0.9:
            return point
        return moved_to(point, replace(self, borders=fresh))


@dataclass(frozen=True, eq=False)
class Rotating(Locus):
    """A Hopf or Neimark-Sacker curve. Its own unknown is k = frequency^2, or sin(angle/2)^2 for a map.

    With real borders, Re g and Im g / frequency (for a map, Im g / sin(angle)) are smooth functions of k. So the
    curve stays regular up to the bounds of k, where the pair becomes a double real root and the curve ends.
    """

    usual: float = 1.0  # a size of k, below which its changes are measured absolutely

    @property
    def type(self) -> str:
        return "neimark-sacker" if self.chart.kind.discrete else "hopf"

    @cached_property
    def bounds(self) -> np.ndarray:  # type: ignore[override]
        return np.vstack([(0.0, 1.0 if self.chart.kind.discrete else np.inf), self.steady.bounds])

    def _own_unknowns(self, exponent: complex) -> list[float]:
        return [float(np.sin(exponent.imag / 2) if self.chart.kind.discrete else exponent.imag) ** 2]

    def _own_units(self, u: np.ndarray) -> list[float]:
        return [min(8 * max(abs(u[-3]), self.usual), 2 * self.bounds[0, 1])]

    def _conditions(self, stencil: Stencil, k: float, lanes: slice) -> tuple[np.ndarray, Spot]:
        discrete = self.chart.kind.discrete
        z = 2j * np.arcsin(k**0.5) if discrete else 1j * k**0.5
        g, spot = stencil.solved(z, lanes)
        return np.array([g.real, g.imag / (np.exp(z) if discrete else z).imag]), spot

    def evaluate(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, Spot]:
        """Beyond the bounds of k the conditions are continued linearly, for Newton's method may step there."""
        stencil = Stencil(self, self._plain(u), self.step)
        k = min(max(u[-3], _NEARLY_REAL * self.usual), self.bounds[0, 1] - _NEARLY_REAL)
        step = 1e-7 * max(k, self.usual) * (-1 if k > self.bounds[0, 1] / 2 else 1)
        g, spot = self._conditions(stencil, k, slice(None))
        by_k = (self._conditions(stencil, k + step, slice(1))[0][:, 0] - g[:, 0]) / step
        jacobian = _with_column(
            np.vstack([stencil.jacobian, stencil.gradient(g)]), np.append(np.zeros(self.size), by_k)
        )
        return np.append(stencil.residual, g[:, 0] + by_k * (u[-3] - k)), jacobian, spot


@dataclass(frozen=True, eq=False)
class Meeting(Locus):
    """A curve on which two branches of one face cross, so that a fold's equations would be singular.

    After Moore, w df/dp = 0 is added for a direction `across` the curve. The own unknown, which is zero on the curve,
    is a forcing along b that would part the branches.
    """

    across: tuple[float, float] = (0.6, 0.8)  # in the parameters' units

    @property
    def type(self) -> str:
        return "transcritical"

    def _own_unknowns(self, exponent: complex) -> list[float]:
        return [0.0]

    def _own_units(self, u: np.ndarray) -> list[float]:
        return [1.0]

    def evaluate(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, Spot]:
        chart, plain = self.chart, self._plain(u)
        stencil = Stencil(self, plain, chart.kind.noise**0.4)
        g, spot = stencil.solved(0j)
        shift = np.zeros((len(stencil.p), 1))
        shift[chart.setting.varied, 0] = parameter_units(chart.setting, u[-2:]) * self.across
        step = chart.kind.noise ** (1 / 3) / 4
        sides = np.hstack([stencil.p + step * shift, stencil.p - step * shift])
        ahead, behind = np.split(chart.equations(np.vstack([stencil.x] * 2), sides)[0], 2)
        push = (stencil.lefts.real * stencil.weights * (ahead - behind)[:, stencil.rows]).sum(axis=1) / (2 * step)
        conditions = np.array([g.real, push])
        gradient, forcing = stencil.gradient(conditions), np.zeros(self.size + 2)
        rate = abs(gradient[0] * self.steady.units(plain)).max()
        forcing[stencil.rows] = rate * self.borders[0] / stencil.weights
        jacobian = _with_column(np.vstack([stencil.jacobian, gradient]), forcing)
        return np.append(stencil.residual, conditions[:, 0]) + u[-3] * forcing, jacobian, spot

    def adapted(self, point: Point[Spot]) -> Point[Spot]:
        along = (point.tangent / point.units)[-2:]
        along = along / (np.linalg.norm(along) or 1.0)
        if abs(along @ self.across) > 0.7:
            return moved_to(point, replace(self, across=(-along[1], along[0])))
        return super().adapted(point)


class Stencil:
    """The model at a point, and small steps from it along each state and parameter.

    Derivatives of g are forward differences over these lanes: they steer Newton's method but fix no result.
    """

    def __init__(self, locus: Locus, plain: np.ndarray, step: float) -> None:
        chart, size, values = locus.chart, locus.size, plain[-2:]
        setting, face = chart.setting, chart.face
        shifts = np.maximum(parameter_units(setting, values), abs(values)) * step
        shifts = np.where(values + 2 * shifts > locus.bounds[-2:, 1], -shifts, shifts)
        units = chart.units(plain[:size])
        self.locus, self.steps = locus, np.concatenate([units * step, shifts])
        lanes = np.vstack([plain, *(plain + np.diag(k * self.steps) for k in range(1, locus.order + 1))])
        self.x, self.p = chart.states(lanes[:, :size]), np.repeat(setting.p[:, None], len(lanes), axis=1)
        self.p[setting.varied] = lanes[:, size:].T
        residual, jacobian, matrices = chart.equations(self.x, self.p)
        self.site = Site(chart.kind, face, self.x[0], self.p[:, 0], matrices[0])
        self.residual = residual[0]
        self.jacobian = np.hstack([jacobian[0], self.gradient(residual.T)[:, -2:]])
        if locus.part:
            self.rows, self.scale, self.weights = np.empty(0, int), locus.balance, np.empty(0)
        else:  # `weights` take the chart's residuals to the block's scaled coordinates
            self.rows = np.searchsorted(face.support, locus.space.rows)
            self.weights = 1 / units[self.rows]
            self.scale = (units * np.where(chart.logs, self.x[0, face.support], 1.0))[self.rows]
        blocks = locus.space.restrict(matrices.reshape(-1, *matrices.shape[2:])) * self.scale / self.scale[:, None]
        self.matrices = blocks.reshape(*matrices.shape[:2], *blocks.shape[1:])
        self.delays = np.zeros(matrices.shape[:2])
        if matrices.shape[1] > 1:
            self.delays[:] = chart.kind.delays(self.p[:, 0])
            self.delays[-2:] = [chart.kind.delays(p) for p in self.p.T[-2:]]

    def solved(self, z: complex, lanes: slice = slice(None)) -> tuple[np.ndarray, Spot]:
        """g in each lane, and the first lane's spot. All are NaN where the bordered matrix is singular."""
        matrices, delays, size = self.matrices[lanes], self.delays[lanes], len(self.scale)
        discrete = self.site.kind.discrete
        lead, waves = np.exp(z) if discrete else z, np.exp(-z * delays)
        bordered = np.zeros((len(matrices), size + 1, size + 1), complex)
        bordered[:, :-1, :-1] = lead * np.eye(size) - np.einsum("ld,ldij->lij", waves, matrices)
        bordered[:, :-1, -1], bordered[:, -1, :-1] = self.locus.borders
        try:
            inverse = np.linalg.inv(bordered)
        except np.linalg.LinAlgError:
            inverse = np.full_like(bordered, np.nan)
        self.lefts, right = inverse[:, -1, :-1], inverse[0, :-1, -1]
        left = self.lefts[0]
        slope = left @ ((lead if discrete else 1.0) * right + (delays[0] * waves[0]) @ (matrices[0] @ right))
        push = np.zeros(2) if self.locus.part else (left.real * self.weights) @ self.jacobian[self.rows, -2:]
        return inverse[:, -1, -1], Spot(self.site, z, right, left, self.scale, float(slope.real), push)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """From values as [..., lane]."""
        changes, count = values[..., 1:] - values[..., :1], len(self.steps)
        return (changes if self.locus.order == 1 else 2 * changes[..., :count] - changes[..., count:] / 2) / self.steps


def _with_column(matrix: np.ndarray, column: np.ndarray) -> np.ndarray:
    return np.hstack([matrix[:, :-2], column[:, None], matrix[:, -2:]])


def real_direction(vector: np.ndarray) -> np.ndarray:
    """The real unit vector nearest to a complex line. A real vector keeps its orientation."""
    axis = (vector * np.exp(-0.5j * np.angle(vector @ vector))).real
    return axis / np.linalg.norm(axis)


def moved_to(point: Point[Spot], locus: Locus) -> Point[Spot]:
    """The same point under other equations for the same curve. Unchanged if they fail there."""
    return correct(locus, point.u, point.tangent) or point


def locus_at(form: type[Locus], chart: Chart, site: Site, part: int, exponent: complex) -> Locus:
    """Equations of this form with borders that suit a solution which is critical, or nearly so."""
    from scipy.linalg import matrix_balance

    steady, matrices = Steady(chart), site.parts[part].matrices
    balance = matrix_balance(abs(matrices).sum(axis=0), permute=False, separate=True)[1][0]
    locus = form(steady, part, exponent, (balance, balance), balance)
    scale = Stencil(locus, steady.unknowns(site), 1e-6).scale
    left, _, right = np.linalg.svd(site.parts[part].characteristic(exponent) * scale / scale[:, None])
    return replace(locus, borders=(real_direction(left[:, -1]), real_direction(right[-1])))
