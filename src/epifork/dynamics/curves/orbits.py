"""What orbits do where no steady solution is stable."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epifork.dynamics.kinds import Returns
from epifork.dynamics.setting import Setting
from epifork.engine.integrator import Integrator
from epifork.engine.schedule import Events
from epifork.engine.steppers import DIVERGED, STALLED

UNKNOWN = ""
_SAMPLES = 600
_MOST_STEPS = 30_000


def fates(setting: Setting, x: np.ndarray, p: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """For each lane: "oscillating", "elimination", "extinct", "unbounded", or UNKNOWN where the orbit does not show.

    A flow runs for `duration`, and a return map for a fixed number of periods. An orbit oscillates if it turns
    repeatedly in its last quarter, over a range that is neither negligible nor changing from the quarter before.
    """
    with np.errstate(all="ignore"):
        states, diverged = _orbits(setting, x, p, duration)
        quarters = states.reshape(4, -1, *x.shape)
        peaks, spans = abs(quarters).max(axis=1), np.ptp(quarters, axis=1)
        turns = (np.diff(np.sign(np.diff(quarters[-1], axis=0)), axis=0) != 0).sum(axis=0)
        lasting = (turns >= 3) & (spans[3] > 1e-4 * peaks[3]) & (abs(np.log(spans[3] / spans[2])) < 0.2)
        sizes = peaks.max(axis=1)
        result = np.where(lasting.any(axis=0) & (sizes[3] < 1.5 * sizes[2]), "oscillating", UNKNOWN).astype(object)
        if setting.invaders:
            load = peaks[:, list(setting.invaders)].sum(axis=1)
            result[(load[3] < 0.9 * load[2]) & (load[2] < 0.9 * load[1])] = UNKNOWN
            result[_dies(load)] = "elimination"
            if setting.label(np.zeros(len(x))) == "extinct":
                result[_dies(load) & _dies(sizes)] = "extinct"
        growing = (sizes[3] > 1.2 * sizes[2]) & (sizes[2] > 1.2 * sizes[1]) & (sizes[3] > 100 * abs(x).max(axis=0))
        result[~np.isfinite(states[-1]).all(axis=0)] = UNKNOWN
        result[diverged | growing] = "unbounded"
    return result


def _dies(peaks: np.ndarray) -> np.ndarray:
    return (peaks[3] < 1e-6 * peaks[0]) & (peaks[3] <= 0.1 * peaks[2] + 1e-200) & (peaks[2] <= 0.1 * peaks[1] + 1e-200)


def _orbits(setting: Setting, x: np.ndarray, p: np.ndarray, duration: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """States as [time, state, lane], and which lanes blew up."""
    kind = setting.kind
    if isinstance(kind, Returns):
        count = 2000 if kind.system.discrete else 240
        run = replace(kind, tolerance=1e-6).start(setting.system, x, p)
        events = kind.clock.events(p).repeated(kind.clock.timing(p)[1], count)
    else:
        count = _SAMPLES
        run = Integrator(setting.system, x, p, tolerance=1e-6, tiny=setting.invaders)
        events = Events(
            np.arange(1, count + 1)[:, None] * duration / count, np.zeros((count, 0, 1)), np.zeros(count, bool)
        )
    states = run.run(events, keep=True, most_steps=_MOST_STEPS)
    each = len(states) // count
    states = states[each - 1 :: each].copy()
    states[-1] = run.y
    huge = abs(run.lanes.y[:, : x.shape[1]]).max(axis=0) > 1e4 * np.maximum(abs(x).max(axis=0), setting.size)
    return states, (run.status == DIVERGED) | ((run.status == STALLED) & huge)
