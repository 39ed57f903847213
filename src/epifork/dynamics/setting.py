"""A model prepared for analysis: its kind, its conserved totals and its invariant faces."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from epifork.dynamics.faces import Face, Probe, coordinates, eliminate, totals_of
from epifork.dynamics.kinds import Kind, kind_of
from epifork.dynamics.linear import Coordinates
from epifork.engine.integrator import magnitudes
from epifork.engine.system import initial_expressions, initial_vector, parameter_vector, system_of
from epifork.model.errors import ModelError, Notice
from epifork.model.expr import Expr
from epifork.model.model import Model, Range

_MOST_FACES = 32


class Setting:
    """What stays the same over `ranges`.

    `invaders` span an invariant subspace's complement: the states whose absence matters most, and which may become
    very small. With any, states must stay non-negative. `resting @ (the initial state)` is free of them, and picks
    one solution where those without them form a continuum. `label` names the type of a solution from its state.
    """

    def __init__(
        self,
        model: Model,
        ranges: tuple[Range, ...] = (),
        invaders: tuple[int, ...] = (),
        resting: np.ndarray | None = None,
        label: Callable[[np.ndarray], str] = lambda state: "other",
    ) -> None:
        self.model, self.ranges, self.invaders, self.label = model, ranges, invaders, label
        self.system, self.p, self.initial = system_of(model), parameter_vector(model), initial_vector(model)
        self.nonnegative = bool(invaders)
        self.resting = np.eye(len(self.initial)) if resting is None else resting
        self.size = float(abs(self.initial).max()) or 1.0
        self.floor = 1e-3 * magnitudes(self.initial)  # below this, differences in a state are measured absolutely
        for span in ranges:
            if span.name not in model.parameters:
                raise ModelError(
                    f"Bifurcations are followed in a parameter, and {span.name} is none. Sweep it instead."
                )
        self.varied = [list(model.parameters).index(span.name) for span in ranges]
        self.counters = self._counters() if self.nonnegative else ()
        self.system = self.system.frozen(self.counters)
        self.generic = self.p.copy()
        self.generic[self.varied] = [span.low + 0.618 * (span.high - span.low) for span in ranges]
        self.notices: list[Notice] = []
        self._listed: dict[bool, list[Face]] = {}
        self._faces: dict[bytes, Face | None] = {}

    def _counters(self) -> tuple[int, ...]:
        """States such as a count of deaths, which only accumulate. They would hide the steady solutions."""
        rows = [row for row in self.system.unread if row not in self.invaders]
        held = totals_of(self.system, self._fixed_values) if rows else np.empty((0, 0))
        return tuple(row for row in rows if not held[:, row].any())

    def over(self, ranges: tuple[Range, ...], model: Model | None = None) -> Setting:
        return Setting(model or self.model, ranges, self.invaders, self.resting, self.label)

    def named(self, x: np.ndarray) -> dict[str, float]:
        return dict(zip(self.model.compartments, map(float, x + 0.0), strict=True))

    def at(self, p: np.ndarray) -> dict[str, float]:
        return {span.name: float(p[row]) for span, row in zip(self.ranges, self.varied, strict=True)}

    @cached_property
    def kind(self) -> Kind:
        return kind_of(self.system, self.p, self.rare if self.nonnegative else ())

    @cached_property
    def initial_expressions(self) -> tuple[Expr, ...]:
        return initial_expressions(self.model)

    def initial_at(self, p: np.ndarray) -> np.ndarray:
        """The initial state as [state, lane], since it may be written in terms of the parameters."""
        if all(item.op == "num" for item in self.initial_expressions):
            return np.repeat(self.initial[:, None], p.shape[1], axis=1)
        return self.system.constants(self.initial_expressions, p)

    @cached_property
    def _fixed_values(self) -> dict[str, float]:
        return {name: value for name, value in self.model.values if name not in [span.name for span in self.ranges]}

    @cached_property
    def totals(self) -> np.ndarray:
        """The weights of the totals that are conserved throughout the ranges, as [total, state]."""
        return totals_of(self.system, self._fixed_values)

    @cached_property
    def probe(self) -> Probe:
        periods = self.kind.periods(self.p[:, None])
        return Probe(self.system, self.generic, self.size, 1.0 if periods is None else 4 * float(periods[0]))

    @cached_property
    def timeless_probe(self) -> Probe:
        """For models that may have no period."""
        return Probe(self.system, self.generic, self.size, 1.0)

    @cached_property
    def rare(self) -> tuple[int, ...]:
        """The invaders, and the states that only their own kind can produce, as with prey or a predator.

        Like an infection, these can fall to 1e-30 and return, so an error that is small beside their usual size could
        turn them negative.
        """
        if self.system.discrete and not self.nonnegative:
            return ()  # there a zero is more likely exact than an underflow
        rows = np.arange(len(self.initial))
        probe = self.timeless_probe
        if self.nonnegative:
            own = rows[~probe.closures(np.isin(rows, self.invaders)[:, None])[:, 0]]
        else:
            own = rows[self.initial > 0]
            own = own[~probe.closures(rows[:, None] != own)[own, np.arange(len(own))]]
        return tuple(sorted({*self.invaders, *own.tolist()} - set(self.counters)))

    @cached_property
    def _invading(self) -> np.ndarray:
        return np.isin(np.arange(len(self.initial)), self.invaders)

    @cached_property
    def _base(self) -> np.ndarray:
        """The states that no solution is without: those with an inflow from outside, or held in a total."""
        if not self.nonnegative:
            return np.ones(len(self.initial), bool)
        held = totals_of(self.system.restricted(self.invaders), self._fixed_values).any(axis=0) & ~self._invading
        return self.closure(held & (self.resting @ self.initial != 0))

    def closure(self, present: np.ndarray) -> np.ndarray:
        return self.probe.closures(present[:, None])[:, 0]

    def _lasting(self, present: np.ndarray) -> np.ndarray:
        """The face less the states that can only decay on it."""
        while (kept := present & (self._base | self._invading | self.probe.can_grow(present))).sum() < present.sum():
            present = kept
        return self.closure(present)

    def faces(self, *, invaded: bool = True) -> list[Face]:
        """The faces that may hold a solution, smallest first. Without `invaded`, only those free of invaders."""
        if invaded not in self._listed:
            allowed = ~self._invading | invaded
            supports = self._supports(allowed) if self.nonnegative else [self._base]
            faces = (self.face(present) for present in sorted(supports, key=np.sum) if allowed[present].all())
            self._listed[invaded] = [face for face in faces if face is not None]
        return self._listed[invaded]

    @cached_property
    def _largest_free(self) -> np.ndarray:
        return self._lasting(self.closure(self._base | ~self._invading))

    def _supports(self, allowed: np.ndarray) -> list[np.ndarray]:
        """Grown one state at a time from the base. The largest faces are added, as some states only grow together."""
        pending = [self._base, self._largest_free]
        if allowed.all():
            pending.append(self._lasting(allowed))
            pending.append(self._lasting(self.closure(self._base | self._invading | (self.initial != 0))))
        found = {present.tobytes(): present for present in pending}
        pending = list(found.values())
        for present in pending:
            free = not (present & self._invading).any()
            worth = ~present & (self._invading & allowed | self._largest_free if free else allowed)
            for larger in {column.tobytes(): column for column in self.probe.reach(present, worth).T}.values():
                if larger.tobytes() not in found and len(found) <= _MOST_FACES:
                    lasting = self._lasting(larger)
                    if found.setdefault(lasting.tobytes(), lasting) is lasting:
                        pending.append(lasting)
        if len(found) > _MOST_FACES:
            message = f"Only {len(found)} of the combinations of absent compartments were searched for solutions."
            self.notices.append(Notice("incomplete", message))
        return pending

    def face(self, present: np.ndarray) -> Face | None:
        """The face on which these states are present. None if the conserved totals rule it out."""
        key = present.tobytes()
        if key not in self._faces:
            self._faces[key] = self._build(present)
        return self._faces[key]

    def face_of(self, x: np.ndarray) -> Face | None:
        return self.face(self.closure(self._base | (x != 0)) if self.nonnegative else self._base)

    def _build(self, present: np.ndarray) -> Face | None:
        absent = tuple(map(int, np.flatnonzero(~present)))
        order = np.lexsort((-abs(self.resting @ self.initial), self._invading, ~self._base, ~present))
        totals, _, pivots = eliminate(self.totals, self.totals, order)
        if (abs(totals[~present[pivots]] @ self.initial) > 1e-12 * self.size).any():
            return None
        local = totals_of(self.system.restricted(absent), self._fixed_values) * present if absent else totals[:0]
        constraints, targets, inner_pivots = eliminate(
            np.vstack([totals * present, local]), np.vstack([totals, local @ self.resting]), order
        )
        options = [(), tuple(row for row in absent if row in self.invaders), absent] if absent else [()]
        singular = next((rows for rows in options[:-1] if self.probe.is_smooth(present, rows)), options[-1])
        smooth = ~np.isin(np.arange(len(present)), singular)
        whole = coordinates(smooth, totals[smooth[pivots]], pivots[smooth[pivots]])
        groups: dict[bytes, list[int]] = {}
        for row, reach in zip(absent, self.probe.reach(present, ~present).T, strict=True):
            if row in whole.rows:
                groups.setdefault(reach.tobytes(), []).append(row)
        blocks = tuple(
            Coordinates(np.array(rows), whole.basis[:, np.searchsorted(whole.rows, rows)] * ~present[:, None])
            for rows in groups.values()
        )
        inner = coordinates(present, constraints, inner_pivots)
        neutral = len(inner_pivots) - int(present[pivots].sum())
        logarithmic = present & (~self._base | self._invading & self._can_be_free)
        return Face(present, logarithmic, constraints, targets, inner_pivots, inner, whole, blocks, neutral, singular)

    @cached_property
    def _can_be_free(self) -> bool:
        return self.nonnegative and not (self._base & self._invading).any()
