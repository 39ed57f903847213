"""The equations of a limit cycle: Radau collocation on an adaptive mesh, solved by sparse LU."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epifork.dynamics.continuation import Point, Problem, axis, correct
from epifork.dynamics.cycles.cycle import Cycle
from epifork.dynamics.cycles.floquet import entry_places, entry_values
from epifork.dynamics.cycles.mesh import Mesh
from epifork.dynamics.steady import parameter_units

ALONG_BRANCHES = 1e-6  # the largest relative error anywhere on a cycle
IN_RESULTS = 1e-10
_MARGIN = 30  # a new mesh is this much better than it need be, so that it lasts
_MOST_UNKNOWNS = 30_000
_MOST_INTERVALS = 600


class _Jacobian(NamedTuple):
    """In unknowns divided by their scale. `values` ends with the columns for the period and the parameter."""

    values: np.ndarray
    lag_nodes: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Collocation(Problem[Cycle]):
    """y' = T f(y, y(s - delay/T), ...) at each node, for y at the nodes, log T and the varied parameter.

    Delayed values wrap round the period, as often as need be. The phase is that which brings the cycle nearest to
    `reference`, whose mesh is used.
    """

    reference: Cycle
    accuracy: float = ALONG_BRANCHES
    tolerance = 1e-7  # Newton's last step is applied, and leaves an error near its square

    @cached_property
    def bounds(self) -> np.ndarray:  # type: ignore[override]
        return np.array([(span.low, span.high) for span in self.reference.flow.setting.ranges[:1]])

    def unknowns(self, cycle: Cycle) -> np.ndarray:
        return np.append(cycle.y, (np.log(cycle.period), cycle.value))

    def cycle(self, u: np.ndarray) -> Cycle:
        known, y = self.reference, u[:-2].reshape(self.reference.y.shape)
        return Cycle(known.flow, known.mesh, y, float(np.exp(u[-2])), float(u[-1]))

    def _parameter_unit(self, value: float) -> float:
        setting = self.reference.flow.setting
        return float(parameter_units(setting, np.array([value]))[0]) if setting.ranges else 1.0

    def units(self, u: np.ndarray) -> np.ndarray:
        """Units shrink with the cycle's `size`, so that no step jumps through a Hopf point or a flip."""
        cycle, units = self.cycle(u), np.empty(len(u))
        share = min(1.0, max(6 * cycle.size, 1e-5))
        units[:-2].reshape(cycle.y.shape)[:] = cycle.scale * (share * np.sqrt(cycle.y.size))
        units[-2:] = 3.0, self._parameter_unit(u[-1])
        return units

    @cached_property
    def _columns(self) -> np.ndarray:
        known = self.reference
        return np.append(np.tile(known.scale, len(known.y)), (1.0, self._parameter_unit(known.value)))

    @cached_property
    def _phase(self) -> np.ndarray:
        return _heading(self.reference)

    @cached_property
    def _ratios(self) -> np.ndarray:
        flow, scale = self.reference.flow, self.reference.scale
        return np.append(scale, scale[flow.lags[1]])[flow.pattern[1]] / scale[flow.pattern[0]]

    def evaluate(self, u: np.ndarray) -> tuple[np.ndarray, _Jacobian, Cycle]:
        cycle, known = self.cycle(u), self.reference
        flow, mesh, y, size = cycle.flow, cycle.mesh, cycle.y, cycle.y.shape[1]
        which, sources = flow.lags
        inputs = np.empty((size + len(which) + 1, len(y)))
        inputs[:size], inputs[-1] = y.T, cycle.value
        bases, speeds = [], np.empty((len(y), len(which)))
        if len(which):
            delays, lengthening = flow.delays(cycle.value)
            distinct = [mesh.basis(mesh.nodes - turns) for turns in np.nan_to_num(delays / cycle.period % 1)]
            bases = [distinct[k] for k in which]
            for lag, (nodes, weights, slopes) in enumerate(bases):
                near = y[nodes % len(y), sources[lag]] - y[0, sources[lag]]
                inputs[size + lag] = (weights * near).sum(axis=1) + y[0, sources[lag]]
                speeds[:, lag] = (slopes * near).sum(axis=1) / cycle.period
        rates, jacobians = flow.field.jacobian(inputs, flow.p)
        by_period, by_parameter = rates, jacobians[:, :, -1]
        if len(which):  # both also move the times at which the delayed values are read
            drifts = jacobians[:, :, size:-1] * speeds[:, None]
            by_period, by_parameter = rates + drifts @ delays[which], by_parameter - drifts @ lengthening[which]
        spans = cycle.period * mesh.node_widths[:, None]
        entries = jacobians[:, flow.pattern[0], flow.pattern[1]] * (spans * self._ratios)
        values = entry_values(mesh, size, flow.pattern, entries, [weights for _, weights, _ in bases])
        spans = spans / known.scale
        values = np.concatenate([values, -spans * by_period, -self._columns[-1] * spans * by_parameter], axis=None)
        residual = np.empty(len(u) - 1)
        residual[:-1] = (mesh.changes(y) / known.scale - spans * rates).ravel()
        residual[-1] = self._phase @ ((y - known.y) / known.scale).ravel()
        return residual, _Jacobian(values, [nodes for nodes, _, _ in bases]), cycle

    def _layout(self, lag_nodes: list[np.ndarray]) -> tuple[np.ndarray, Any]:
        """A sparse matrix with room for the Jacobian and its two dense rows, and where in it each value goes."""
        from scipy.sparse import csc_array

        known, count = self.reference, self.reference.y.size
        rows, columns = entry_places(known.mesh, known.y.shape[1], known.flow.pattern, known.flow.lags[1], lag_nodes)
        inner, every = np.arange(count), np.arange(count + 2)
        rows = np.concatenate([rows, inner, inner, np.full(count, count), np.full(count + 2, count + 1)])
        columns = np.concatenate([columns % count, np.full(count, count), np.full(count, count + 1), inner, every])
        places, slots = np.unique(columns * (count + 2) + rows, return_inverse=True)
        starts = np.searchsorted(places, np.arange(count + 3) * (count + 2)).astype(np.intc)
        indices = (places % (count + 2)).astype(np.intc)
        return slots, csc_array((np.zeros(len(places)), indices, starts), shape=(count + 2,) * 2)

    @cached_property
    def _fixed_layout(self) -> tuple[np.ndarray, Any]:
        return self._layout([])

    def solve(self, jacobian: _Jacobian, units: np.ndarray, border: np.ndarray, right: np.ndarray) -> np.ndarray:
        from scipy.sparse.linalg import splu

        slots, matrix = self._layout(jacobian.lag_nodes) if jacobian.lag_nodes else self._fixed_layout
        stretch = self._columns / units
        border, right = border * stretch, right.copy()
        light = 1e-3 / np.array([1.0, abs(border).max()])  # a dense row that became a pivot early would fill the rest
        right[-2:] *= light[:, None]
        matrix.data = np.bincount(slots, np.concatenate([jacobian.values, light[0] * self._phase, light[1] * border]))
        if not np.isfinite(matrix.data).all():
            raise np.linalg.LinAlgError("the equations have no value")
        try:
            factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.1, relax=1, panel_size=1)
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error
        self.reference.flow.work.spent += 3000 + factors.nnz * (1 + factors.nnz / len(units) / 400)
        return factors.solve(right) * stretch[:, None]

    def own(self, point: Point[Cycle]) -> Point[Cycle]:
        if point.problem is self:
            return point
        known, old = self.reference, point.data.mesh
        both = np.hstack([part[:-2].reshape(len(old.nodes), -1) for part in (point.u, point.tangent)])
        y, tangent = np.hsplit(both if old is known.mesh else old.at(both, known.mesh.nodes), 2)
        velocity, phase = known.mesh.slopes(y).ravel(), self._phase / self._columns[:-2]
        velocity /= phase @ velocity
        u = np.append(y.ravel() - velocity * (phase @ (y - known.y).ravel()), point.u[-2:])
        tangent = np.append(tangent.ravel() - velocity * (phase @ tangent.ravel()), point.tangent[-2:])
        units = self.units(u)
        return Point(self, u, tangent / np.linalg.norm(tangent / units) * units, units, point.data, point.iterations)

    def adapted(self, point: Point[Cycle]) -> Point[Cycle]:
        """A new mesh and phase, if the cycle has outgrown the old. A point on a bound stays there."""
        point = exact(point)
        for _ in range(4):
            cycle = point.data
            errors = cycle.errors / self.accuracy
            coarse = errors.max() > 1
            wasteful = 2 * cycle.mesh.demand(errors * _MARGIN).sum() + 2 < len(cycle.mesh)
            lopsided = cycle.size < 0.1 * cycle.amplitude and not _is_symmetric(cycle.mesh)
            if not (coarse or wasteful or lopsided or _heading(cycle) @ self._phase < 0.9):
                break
            mesh = mesh_for(cycle, self.accuracy) if coarse or wasteful or lopsided else cycle.mesh
            problem = Collocation(cycle.on(mesh), self.accuracy)
            guess = problem.own(point)
            held = axis(guess.u, -1) * np.sign(guess.tangent[-1])
            better = solved(problem, guess.u, held if cycle.value in self.bounds else guess.tangent)
            if better is None:
                break
            point = better
            if better.data.errors.max() <= self.accuracy or len(mesh) >= most_intervals(cycle):
                break
        return point


def _heading(cycle: Cycle) -> np.ndarray:
    """The direction in which a shift in time moves the scaled unknowns."""
    velocity = (cycle.mesh.slopes(cycle.y) / cycle.scale).ravel()
    return velocity / max(np.sqrt(velocity @ velocity), 1e-300)


def _is_symmetric(mesh: Mesh) -> bool:
    half = len(mesh) // 2
    return len(mesh) == 2 * half and bool(abs(mesh.widths[:half] - mesh.widths[half:]).max() < 1e-14)


def most_intervals(cycle: Cycle) -> int:
    return max(8, min(_MOST_INTERVALS, _MOST_UNKNOWNS // (cycle.mesh.degree * cycle.y.shape[1])) // 2 * 2)


def mesh_for(cycle: Cycle, accuracy: float) -> Mesh:
    """Near a flip the two halves of the mesh are kept alike, or their difference would break the branch in two."""
    demand = np.minimum(cycle.mesh.demand(cycle.errors * _MARGIN / accuracy), 6.0)
    return cycle.mesh.redistributed(demand, most_intervals(cycle), symmetric=cycle.size < 0.3 * cycle.amplitude)


def exact(point: Point[Cycle]) -> Point[Cycle]:
    """The point with the cycle that follows Newton's last step, in place of the one before it."""
    assert isinstance(point.problem, Collocation)
    return replace(point, data=point.problem.cycle(point.u))


def solved(problem: Collocation, guess: np.ndarray, direction: np.ndarray, most: int = 10) -> Point[Cycle] | None:
    point = correct(problem, guess, direction, most=most)
    return point and exact(point)


def solved_near(
    guess: Cycle, accuracy: float = ALONG_BRANCHES, direction: np.ndarray | None = None
) -> Point[Cycle] | None:
    """The cycle near a guess, on a mesh that gives this accuracy if one can.

    It lies in the hyperplane across `direction`, given in the guess's unknowns, or else at the same parameter value.
    """
    problem = Collocation(guess, accuracy)
    u = problem.unknowns(guess)
    point = solved(problem, u, axis(u, -1) if direction is None else direction, most=15)
    for _ in range(5):
        if point is None or point.data.errors.max() <= accuracy or len(point.data.mesh) >= most_intervals(guess):
            break
        problem = Collocation(point.data.on(mesh_for(point.data, accuracy)), accuracy)
        moved = problem.own(point)
        point = solved(problem, moved.u, axis(moved.u, -1) if direction is None else moved.tangent)
    return point
