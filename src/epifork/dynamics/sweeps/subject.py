"""What a sweep needs to know of a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epifork.dynamics.faces import Probe
from epifork.dynamics.setting import Setting
from epifork.engine.integrator import magnitudes
from epifork.engine.schedule import Clock, clock_of
from epifork.engine.system import System
from epifork.model.errors import Undefined


@dataclass(frozen=True)
class Subject:
    """What the orbits of a sweep share. `heartbeat` is called often, and may raise to end the work."""

    system: System
    clock: Clock | None  # None for a free flow, and where nothing repeats
    invaders: tuple[int, ...]
    rare: tuple[int, ...]  # the invaders, and the other states that may return from any size
    can_die_out: bool
    totals: np.ndarray
    tolerance: float
    unit: float  # of time, where nothing else gives one
    heartbeat: Callable[[], None] = lambda: None

    @property
    def counts_periods(self) -> bool:
        """Whether lengths count steps of a map or periods, and not units of time."""
        return self.clock is not None or self.system.discrete or bool(self.system.pulses)


def subject_of(setting: Setting, tolerance: float) -> Subject:
    system, clock = setting.system, None
    if system.discrete or not system.autonomous:
        try:
            clock = clock_of(system, setting.p)
        except Undefined:
            clock = None
    can_die_out = setting.label(np.zeros(len(setting.initial))) == "extinct"
    with np.errstate(all="ignore"):
        unit = float(time_scale(system, setting.initial[:, None], setting.p[:, None])[0])
    return Subject(system, clock, setting.invaders, rare_states(setting), can_die_out, setting.totals, tolerance, unit)


def rare_states(setting: Setting) -> tuple[int, ...]:
    """The invaders, and the states that only their own kind can produce, as with prey or a predator.

    Like an infection, these can fall to 1e-30 and return, so an error that is small beside their usual size could
    turn them negative.
    """
    if setting.system.discrete and not setting.nonnegative:
        return ()  # there a zero is more likely exact than an underflow
    rows = np.arange(len(setting.initial))
    probe = Probe(setting.system, setting.generic, setting.size, 1.0)
    if setting.nonnegative:
        own = rows[~probe.closures(np.isin(rows, setting.invaders)[:, None])[:, 0]]
    else:
        own = rows[setting.initial > 0]
        own = own[~probe.closures(rows[:, None] != own)[own, np.arange(len(own))]]
    return tuple(sorted({*setting.invaders, *own.tolist()} - set(setting.counters)))


def time_scale(system: System, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The shortest time in which a state changes by its own size, near x. It is 1 where nothing moves."""
    near = np.where(x != 0, 1.01 * x, magnitudes(x))
    rates = abs(system.field.kernel(np.vstack([near, 0.9 * near[system.lag_sources]]), p) / near)
    fastest = np.where(np.isfinite(rates), rates, 0.0).max(axis=0)
    return 1 / np.where(fastest > 0, fastest, 1.0)
