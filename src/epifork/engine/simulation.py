"""One orbit of a model through time, with its pulses and one-off changes."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from epifork.engine.integrator import FAILURES, Integrator, magnitudes
from epifork.engine.schedule import Events, events_between
from epifork.engine.system import initial_vector, parameter_vector, system_of
from epifork.model.errors import ComputationError, ModelError
from epifork.model.expr import evaluate, walk
from epifork.model.model import Change, Model

if TYPE_CHECKING:
    import xarray

MOST_VALUES = 50_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """`values[i]` is the state at `t[i]`, after any pulse or change there. `simulation["I"]` is one column.

    `jump_times`, `before` and `after` hold every pulse and change, whether or not it falls on a time in `t`.
    """

    model: Model
    t: np.ndarray
    values: np.ndarray
    jump_times: np.ndarray
    before: np.ndarray
    after: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.model.compartments:
            raise KeyError(f"{name!r} is not one of the compartments {', '.join(self.model.compartments)}")
        return self.values[:, self.model.compartments.index(name)]

    def __repr__(self) -> str:
        return f"<Simulation of {', '.join(self.model.compartments)} at {len(self.t)} times up to {self.t[-1]:g}>"

    def to_xarray(self) -> xarray.Dataset:
        import xarray

        columns = {name: ("t", self[name]) for name in self.model.compartments}
        return xarray.Dataset(columns, coords={"t": self.t}, attrs={"format": 1, "model": self.model.text})


def simulate(model: Model, until: float, step: float | None = None, *, tolerance: float = 1e-10) -> Simulation:
    """The orbit from the initial state to time `until`, sampled every `step`.

    The default is every step of a map, and otherwise at least 1,000 times. `tolerance` bounds the relative
    error of each step; infected compartments keep it however small they become.
    """
    if not 1e-14 <= tolerance <= 1e-2:
        raise ModelError(f"The tolerance must lie between 1e-14 and 0.01, not {tolerance:g}.")
    grid = _sample_times(model, until, step)
    run = _Run(model, tolerance, tuple(map(model.compartments.index, model.infected)))
    result = _sampled(run, grid)
    # Others may fade below their floor too. They can be followed down unless they are the difference of large terms.
    size = abs(result.values)
    faint = (size > 0) & (size < 1e-5 * np.minimum(magnitudes(initial_vector(model)), np.maximum.accumulate(size)))
    faded = set(np.flatnonzero(faint[-1] | (faint[1:] & faint[:-1]).any(axis=0)).tolist())
    if faded - set(run.tiny):
        with suppress(ComputationError):
            return _sampled(_Run(model, tolerance, (*{*run.tiny, *faded},), 10 * run.integrator.steps + 1000), grid)
    return result


def _sampled(run: _Run, grid: np.ndarray) -> Simulation:
    model = run.model
    values = np.empty((len(grid), len(model.compartments)))
    moments = sorted({0.0, float(grid[-1]), *(time for time, _ in run.changes if 0 <= time <= grid[-1])})
    for start, end in zip([0.0, *moments], moments, strict=False):
        inside = (grid > start) & (grid < end) & ~np.isclose(grid, end, rtol=1e-14, atol=0)
        values[inside] = run.advance(start, np.append(grid[inside], end))[:-1]
        run.apply_changes(end)
        values[np.isclose(grid, end, rtol=1e-14, atol=0)] = run.integrator.y[:, 0]
    jumps = np.concatenate(run.jumps)
    return Simulation(model, grid, values, jumps[:, 0], *np.split(jumps[:, 1:], 2, axis=1))


def _sample_times(model: Model, until: float, step: float | None) -> np.ndarray:
    for name, value in (("end time", until), ("step", 1.0 if step is None else step)):
        if not 0 < value < math.inf:
            raise ModelError(f"The {name} must be a positive number, not {value:g}.")
        if model.discrete and value != int(value):
            raise ModelError(f"A map moves in whole steps, so the {name} cannot be {value:g}.")
    if step is None:
        step = 1.0 if model.discrete else 10.0 ** math.floor(math.log10(until / 1000))
    if until / step * len(model.compartments) > MOST_VALUES:
        raise ModelError(f"That is more than {MOST_VALUES:,} values. Take a longer step or an earlier end.")
    count = math.ceil(until / step * (1 - 1e-13))
    per_unit = 1 / step  # dividing by a whole number gives 0.3 where multiplying gives 0.30000000000000004
    grid = np.arange(count) / round(per_unit) if math.isclose(per_unit, round(per_unit)) else np.arange(count) * step
    return np.append(grid, until).astype(float)


class _Run:
    def __init__(self, model: Model, tolerance: float, tiny: tuple[int, ...], most_steps: float = 2e8) -> None:
        self.model, self.system, self.p = model, system_of(model), parameter_vector(model)
        self.tiny, self.most_steps = tiny, most_steps
        self.integrator = Integrator(
            self.system, initial_vector(model)[:, None], self.p, tolerance=tolerance, tiny=tiny
        )
        times = evaluate(model.expand(change.time for change in model.changes), model.parameters)
        self.changes: list[tuple[float, Change]] = list(zip(times, model.changes, strict=True))
        self.origins: tuple[float, ...] = (0.0,)
        self.jumps = [np.empty((0, 1 + 2 * len(model.compartments)))]
        changed = {name for change in model.changes for name, _ in change.assignments}
        if changed & {item.value for item in walk(lag.args[1] for lag in self.system.lags)}:
            self.integrator.past.memory[:] = np.inf  # a delay may grow

    def advance(self, start: float, samples: np.ndarray) -> np.ndarray:
        """The states at the sample times. Each pulse gets an event just before it, to record the jump."""
        if samples[-1] == 0:
            firing = self.system.constants(tuple(first for _, first in self.system.pulses), self.p[:, None]) == 0
            events, where = Events(np.zeros((1, 1)), 1.0 * firing[None], np.ones(1, bool)), np.zeros(1, int)
        else:
            events, where = events_between(self.system, self.p, start, samples, self.origins)
        fires = events.firing.any(axis=(1, 2))
        doubled, last = events.with_moment_before_pulses()
        states = self.integrator.run(doubled, keep=True, most_steps=self.most_steps)[:, :, 0]
        if status := int(self.integrator.status[0]):
            raise ComputationError(f"The simulation stopped at t = {self.integrator.lanes.t[0]:g}: {FAILURES[status]}.")
        self.jumps.append(np.hstack([events.times[fires], states[last[fires] - 1], states[last[fires]]]))
        return states[last[where]]

    def apply_changes(self, time: float) -> None:
        assignments = [pair for when, change in self.changes if when == time for pair in change.assignments]
        if not assignments:
            return
        model, lanes = self.model, self.integrator.lanes
        before = self.integrator.y[:, 0]
        names = [*model.compartments, *model.parameters]
        old = dict(zip(names, [*before, *self.p], strict=True))
        new: dict[str, float] = {}
        results = evaluate(model.expand(value for _, value in assignments), {**old, "t": time})
        for (name, _), value in zip(assignments, results, strict=True):
            if not math.isfinite(value):
                raise ComputationError(f"The change at t = {time:g} gives {name} no finite value.")
            new[name] = new[name] + value - old[name] if name in new else value  # changes that fall together add
        after, self.p = np.split(np.array(list((old | new).values())), [len(before)])
        lanes.y[:], lanes.p[: len(self.p)] = after[:, None], self.p[:, None]
        self.integrator.past.delays[:] = self.system.delays(self.p[:, None])
        if (self.integrator.past.delays < 0).any():
            raise ComputationError(f"The change at t = {time:g} makes a delay negative.")
        self.origins += (time,)
        if (after != before).any():
            self.jumps.append(np.concatenate([[time], before, after])[None])
