"""Reading a stretch of orbit: whether it has come to rest, repeats, or wanders, and whether the invaders are gone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epifork.dynamics.kinds import Equilibria
from epifork.dynamics.sweeps.course import Course, Free, Stretch
from epifork.dynamics.sweeps.lyapunov import Exponents
from epifork.engine.steppers import DIVERGED, RUNNING, SET_ASIDE

MOTIONS = ("undecided", "steady", "periodic", "quasiperiodic", "chaotic", "diverges")
UNDECIDED, STEADY, PERIODIC, QUASIPERIODIC, CHAOTIC, DIVERGES = range(len(MOTIONS))
_UNBOUNDED, _BLOWN_UP = 1e30, 1e5  # times the initial size: for a sound orbit, and for one whose steps failed


@dataclass(frozen=True)
class Verdict:
    """Arrays are [lane] unless noted."""

    motion: np.ndarray
    multiple: np.ndarray
    period: np.ndarray
    fading: np.ndarray  # [state, lane]: invaders that are negligible and still falling
    wandering: np.ndarray  # bounded and recurrent, but not seen to repeat
    scale: np.ndarray  # [state, lane]: each state's typical size
    spread: np.ndarray  # [state, lane]: of the samples about their mean, in that size


def judge(course: Course, before: Stretch, stretch: Stretch) -> Verdict:
    """`before` is the short stretch that led to this one, from the moment when rare invaders were raised."""
    subject, low, high = course.subject, stretch.low, stretch.high
    close = min(max(1e3 * subject.tolerance, 1e-8), 1e-3)
    invading = np.zeros((len(course.y), 1), bool)
    invading[list(subject.invaders)] = True
    tops = np.maximum(abs(low), abs(high))
    top, negligible = tops.max(axis=0), np.minimum(1e-9 * course.size, 1e-6 * course.magnitude)
    scale = np.maximum(top, 1e-3 * course.magnitude)
    fading = invading & (top <= negligible) & (tops[1] <= (1 - 1e-4) * tops[0])
    # Invaders count by their own size, however small, so that a trough between outbreaks is not taken for rest.
    floor = np.where(fading, np.inf, np.where(invading, 1e-300, scale))
    swings = (high.max(axis=0) - low.min(axis=0)) / np.maximum(top, floor)
    climbing = ~fading & (low[0] > 0) & (low[1] >= 0.999 * high[0]) & (high[1] > 1.01 * high[0])
    sound = (course.status == RUNNING) & ~climbing.any(axis=0)

    multiple, period = _repetition(stretch, floor, close, swings.max(axis=0) if isinstance(course, Free) else None)
    motion = np.where(sound & (multiple > 0), PERIODIC, UNDECIDED)
    if isinstance(course, Free):
        still = sound & (swings.max(axis=0) < close) & (stretch.duration >= 2 * course.run.past.memory)
        resting = _at_rest(course, still, floor, fading, 100 * close)
        resting[resting] = ~_can_return(course, np.flatnonzero(resting), top <= negligible, invading)
        motion = np.where(resting, STEADY, np.where(still, UNDECIDED, motion))
    elif subject.system.discrete and subject.system.autonomous:
        motion[(motion == PERIODIC) & (multiple == 1)] = STEADY

    # A zero may be an underflow after one more outbreak. Then the time since the invaders were raised was not quiet.
    outside = np.maximum(before.high.max(axis=0) - high.max(axis=0), low.min(axis=0) - before.low.min(axis=0))
    disturbed = np.where(fading, abs(before.high).max(axis=0) > negligible, outside > 0.05 * scale).any(axis=0)
    motion[(fading & course.seen & (tops[1] == 0)).any(axis=0) & disturbed] = UNDECIDED

    if (dead := course.died_out()).any():
        motion[dead], fading[:, dead] = STEADY if subject.system.autonomous else PERIODIC, invading
        multiple[dead], period[dead] = 1, getattr(course, "period", period)[dead]
    bound = np.where(course.status == RUNNING, _UNBOUNDED, _BLOWN_UP) * course.size
    motion[(abs(course.y).max(axis=0) > bound) & (course.status != SET_ASIDE) | (course.status == DIVERGED)] = DIVERGES
    repeats = (motion == PERIODIC) | (motion == STEADY) & subject.system.discrete

    overlap = (high.min(axis=0) - low.max(axis=0)) / (high.max(axis=0) - low.min(axis=0))
    recurrent = ((overlap > 0.3) | (swings < close)).all(axis=0) & (swings > close).any(axis=0)
    wandering = sound & (motion == UNDECIDED) & recurrent & (np.isfinite(stretch.times).sum(axis=0) >= 8)
    spread = np.zeros(scale.shape)
    if wandering.any():
        section = stretch.section.compress(wandering, axis=2)
        spread[:, wandering] = (_spread(section) / scale[:, wandering]) * ~fading[:, wandering]
        wandering[wandering] = ~_creeps(section, (swings > close)[:, wandering])
    return Verdict(motion, multiple * repeats, np.where(repeats, period, np.nan), fading, wandering, scale, spread)


def _repetition(
    stretch: Stretch, floor: np.ndarray, close: float, swing: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The least k after which the samples repeat, or 0, and the time that k of them take.

    The drift over the whole stretch must also be tiny beside the distances within the cycle. That tells a cycle
    from a slow spiral, and period 2 from a slow alternating approach to period 1.
    """
    section, lanes = stretch.section, np.arange(floor.shape[1])
    if len(section) < 2:
        return np.zeros(len(lanes), int), np.full(len(lanes), np.nan)
    apart = section[:-1] - section[-1]
    apart *= 1 / np.maximum(abs(section[-1]), floor)
    gaps = np.abs(apart, out=apart).max(axis=1)[::-1]
    available = np.isfinite(gaps).sum(axis=0)
    multiple = 1 + (gaps < close).argmax(axis=0)
    back = np.maximum(available // multiple, 1) * multiple
    drift = np.maximum(gaps[back - 1, lanes], gaps[multiple - 1, lanes])
    within = np.where(np.arange(1, len(gaps) + 1)[:, None] < multiple, gaps, np.inf).min(axis=0)
    within = within if swing is None else np.minimum(within, swing)
    repeats = (back >= 2 * multiple) & (drift < close) & (drift < 1e-4 * within)
    period = (stretch.times[-1] - stretch.times[-1 - back, lanes]) / (back // multiple)
    return multiple * repeats, period if swing is not None else multiple * stretch.times[1]


def _at_rest(course: Course, still: np.ndarray, floor: np.ndarray, fading: np.ndarray, close: float) -> np.ndarray:
    """Where Newton's method agrees that an equilibrium is near. Short steps of a stiff flow only look like rest."""
    lanes, resting = np.flatnonzero(still), still.copy()
    if lanes.size:
        x, moving = course.y[:, lanes] * ~fading[:, lanes], ~fading[:, lanes].T
        values, matrices = Equilibria(course.subject.system).linearise(x, course.p[:, lanes])
        size = np.where(moving, np.maximum(abs(x), floor[:, lanes]).T, 1.0)
        scaled = matrices.sum(axis=1) * size[:, None, :] / size[:, :, None]
        scaled = np.where(np.isfinite(scaled) & moving[:, None, :] & moving[:, :, None], scaled, 0.0)
        rates = np.where(moving & np.isfinite(values), values / size, 0.0)[:, :, None]
        resting[lanes] = abs(np.linalg.pinv(scaled, 1e-13) @ rates).max(axis=(1, 2)) < close
    return resting


def _can_return(course: Course, lanes: np.ndarray, faint: np.ndarray, invading: np.ndarray) -> np.ndarray:
    """Whether the rare states that are `faint` would grow where these lanes rest. Those never present cannot, unless
    there was no infection at all, which must not pass for its elimination."""
    subject, seen = course.subject, course.seen[:, lanes]
    faint, x = faint[:, lanes], course.y[:, lanes]
    gone = faint.all(axis=0) & subject.can_die_out & x.any(axis=0)
    faint = faint & (gone | np.isin(np.arange(len(x)), subject.rare)[:, None])
    waiting = (faint & (seen | invading & ~(seen & invading).any(axis=0))).T
    if not waiting.any() or not subject.underflows:  # where a removal stops at zero, the linearisation misses it
        return np.zeros(len(lanes), bool)
    # What a vanishing population does next depends on its proportions, as in S*I/N, so they are kept.
    x = np.where(gone, 1e-30 * course.size[lanes] * (x / abs(x).max(axis=0)), x * ~(faint & invading))
    jacobians = Equilibria(subject.system).linearise(x, course.p[:, lanes])[1].sum(axis=1)
    block = np.nan_to_num(jacobians, posinf=0.0, neginf=0.0) * (waiting[:, None, :] & waiting[:, :, None])
    return np.linalg.eigvals(block).real.max(axis=1) > 1e-9 * abs(block).max(axis=(1, 2))


def _creeps(section: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Where a state goes only one way from each sample to the next but one: a slow approach, not worth exponents."""
    steps = np.diff(section[::2], axis=0)
    return (moving & ((steps > 0).any(axis=0) != (steps < 0).any(axis=0))).any(axis=0)


def _spread(section: np.ndarray) -> np.ndarray:
    """The standard deviation under a smooth window, which on a torus hardly depends on where the samples begin."""
    present = np.isfinite(section[:, 0])
    if present.all():
        present = present[:, :1]  # one window serves every lane
    else:
        section = np.where(present[:, None], section, 0.0)
    weights = np.square(np.sin(np.pi * (present.cumsum(axis=0) - 0.5) / present.sum(axis=0)) ** 2) * present
    weights = np.broadcast_to(weights / weights.sum(axis=0), section[:, 0].shape)
    deviations = section - np.einsum("sl,svl->vl", weights, section)
    return np.sqrt(np.einsum("sl,svl,svl->vl", weights, deviations, deviations))


def irregular_motion(exponents: Exponents, spread: np.ndarray, after: Verdict, neutral: int) -> np.ndarray:
    """Chaos or quasiperiodicity, for lanes that wandered both before and after their exponents were measured.

    Chaos needs growth in every quarter of the run, well beyond its error. A torus needs `neutral` exponents at
    zero and a size that has not changed, which a slow spiral fails.
    """
    values, errors, duration = exponents.values, exponents.errors, exponents.duration
    change = abs(after.spread - spread).max(axis=0) / np.maximum(spread.max(axis=0), 1e-300)
    chaotic = (values[0] > 4 * errors[0]) & (exponents.least[0] > 0) & (values[0] * duration > 20)
    torus = (abs(values[:neutral]) * duration < 0.1).all(axis=0) & (change < 2e-3) & (len(values) >= neutral)
    return np.where(after.wandering, np.where(chaotic, CHAOTIC, np.where(torus, QUASIPERIODIC, UNDECIDED)), UNDECIDED)
