"""The time steppers, compiled once for all models. Each lane has its own time and step size."""

from typing import NamedTuple

import numpy as np

from epifork.engine.history import History, fill_record, open_record, recall
from epifork.engine.native import call_kernel, jit
from epifork.engine.tableau import ERRORS, NODES, STAGES

RUNNING, DIVERGED, STALLED, UNDEFINED, SET_ASIDE = range(5)
NEEDS_ROOM = -1  # returned in place of a remaining budget
HUGE = 1e100
_EPSILON = 2.3e-16
_MOST_PASSES = 12


class Lanes(NamedTuple):
    """The state of a run, changed in place. Arrays are [variable, lane] or [lane]."""

    y: np.ndarray
    p: np.ndarray  # the parameters, then one row for each pulse: 1 while it fires
    t: np.ndarray
    h: np.ndarray  # the next step; 0 lets the stepper choose
    status: np.ndarray


class Accuracy(NamedTuple):
    """A variable's error may be `absolute + relative * (|y| + share * peers)`.

    `peers` is the largest variable with a share in the same `block` of rows, and a negative share means none.
    Share 0 with no absolute part keeps any tiny value accurate. A variable at exactly 0 has share 1.
    """

    relative: float
    absolute: np.ndarray
    share: np.ndarray
    block: int


class Workspace(NamedTuple):
    k: np.ndarray  # [stage, variable, lane]
    stage: np.ndarray  # [variable or lag, lane]
    new: np.ndarray
    rows: np.ndarray  # [8, lane], scratch


def workspace(variables: int, lags: int, lanes: int) -> Workspace:
    shapes = (16, variables, lanes), (variables + lags, lanes), (variables, lanes), (8, lanes)
    return Workspace(*(np.zeros(shape) for shape in shapes))


@jit
def _stages(rhs: int, lanes: Lanes, stop: np.ndarray, work: Workspace, past: History, count: int) -> None:
    """Stages 1 to count - 1 of the step in work.rows[0]."""
    y, t = lanes.y, lanes.t
    k, stage, new, rows = work
    h, times = rows[0], rows[1]
    variables, width = y.shape
    size = variables * width
    slopes, sums = k.reshape(16, size), stage.reshape(stage.size)
    for s in range(1, count):
        weight = STAGES[s, 0]
        for i in range(size):
            sums[i] = weight * slopes[0, i]
        for earlier in range(1, s):
            weight = STAGES[s, earlier]
            if weight != 0.0:
                for i in range(size):
                    sums[i] += weight * slopes[earlier, i]
        for row in range(variables):
            for lane in range(width):
                stage[row, lane] = y[row, lane] + h[lane] * stage[row, lane]
        if s == 12:
            for row in range(variables):
                for lane in range(width):
                    new[row, lane] = stage[row, lane]
        for lane in range(width):  # stay just short of the stop, where the equations may switch
            times[lane] = min(t[lane] + NODES[s] * h[lane], stop[lane] - 8 * _EPSILON * abs(stop[lane]))
        if past.sources.size:
            recall(past, times, stage)
        call_kernel(rhs, times, stage, lanes.p, k[s])


@jit
def _error(y: np.ndarray, work: Workspace, accuracy: Accuracy) -> None:
    """Hairer's blend of the errors of orders 5 and 3, in the maximum norm and in tolerances, into work.rows[2]."""
    k, _, new, rows = work
    h, fifth, third, peers = rows[0], rows[2], rows[3], rows[4]
    relative, absolute, share, block = accuracy
    variables, width = y.shape
    for lane in range(width):
        fifth[lane] = third[lane] = 0.0
    for row in range(variables):
        if row % block == 0:
            for lane in range(width):
                peers[lane] = 0.0
            for other in range(row, row + block):
                if share[other] >= 0.0:
                    for lane in range(width):
                        peers[lane] = max(peers[lane], max(abs(y[other, lane]), abs(new[other, lane])))
        usual, at_zero = max(share[row], 0.0), 1.0 if share[row] >= 0.0 else 0.0
        for lane in range(width):
            size = max(abs(y[row, lane]), abs(new[row, lane]))
            size += peers[lane] * (at_zero if y[row, lane] == 0.0 else usual)
            weight = h[lane] / (absolute[row, lane] + relative * size)
            high, low = ERRORS[0, 0] * k[0, row, lane], ERRORS[1, 0] * k[0, row, lane]
            for s in range(5, 12):  # the other weights are zero
                high += ERRORS[0, s] * k[s, row, lane]
                low += ERRORS[1, s] * k[s, row, lane]
            high, low = abs(high * weight), abs(low * weight)
            fifth[lane] = max(fifth[lane], high if high < HUGE and size < np.inf else HUGE)
            third[lane] = max(third[lane], low if low < HUGE else 0.0)
    for lane in range(width):
        square = fifth[lane] ** 2
        fifth[lane] = square / np.sqrt(square + 0.01 * third[lane] ** 2 + 1e-300)


@jit
def _try_delayed(rhs: int, lanes: Lanes, stop: np.ndarray, work: Workspace, past: History, accuracy: Accuracy) -> None:
    """Try a step with delays. One that is longer than a delay is repeated on its own interpolant until it settles."""
    y, new, h, unsettled, shortest = lanes.y, work.new, work.rows[0], work.rows[5], work.rows[6]
    before = new.copy()
    for attempt in range(_MOST_PASSES):
        _stages(rhs, lanes, stop, work, past, 16)
        fill_record(past, h, y, new, work.k)
        again = False
        for lane in range(h.size):
            unsettled[lane] = 0.0
            if h[lane] > shortest[lane]:
                for row in range(y.shape[0]):
                    allowed = accuracy.absolute[row, lane] + accuracy.relative * abs(new[row, lane])
                    if attempt == 0 or abs(new[row, lane] - before[row, lane]) > 0.2 * allowed:
                        unsettled[lane], again = 100.0, True
                    before[row, lane] = new[row, lane]
        if not again:
            break
    _error(y, work, accuracy)
    for lane in range(h.size):
        work.rows[2, lane] = max(work.rows[2, lane], unsettled[lane])


@jit
def _first_slope(rhs: int, lanes: Lanes, stop: np.ndarray, work: Workspace, past: History) -> None:
    """The slope just after each lane's time, and a first step where there is none."""
    y, p, t, h, status = lanes
    k, stage, times, shortest = work.k, work.stage, work.rows[1], work.rows[6]
    for lane in range(t.size):
        times[lane] = t[lane] + 8 * _EPSILON * max(abs(t[lane]), min(abs(stop[lane]), 1.0))
    for row in range(y.shape[0]):
        for lane in range(t.size):
            stage[row, lane] = y[row, lane]
    if past.sources.size:
        for lane in range(t.size):
            past.spans[lane, past.count[lane], 0] = np.inf
            shortest[lane] = np.inf
            for lag in range(past.sources.size):
                if past.delays[lag, lane] > 0.0:
                    shortest[lane] = min(shortest[lane], past.delays[lag, lane])
        recall(past, times, stage)
    call_kernel(rhs, times, stage, p, k[0])
    for lane in range(t.size):
        if status[lane] == RUNNING and t[lane] < stop[lane]:
            if h[lane] == 0.0:
                h[lane] = 1e-3 * (stop[lane] - t[lane])
            for row in range(y.shape[0]):
                if not abs(k[0, row, lane]) < np.inf:
                    status[lane] = UNDEFINED


@jit
def flow(
    rhs: int, lanes: Lanes, stop: np.ndarray, work: Workspace, past: History, accuracy: Accuracy, budget: int
) -> int:
    """Integrate each lane to exactly `stop` by Dormand and Prince's method of order 8. Returns the steps left."""
    y, _, t, wanted, status = lanes
    k, new, rows = work.k, work.new, work.rows
    h, error, accepted, shortest, largest = rows[0], rows[2], rows[3], rows[6], rows[7]
    variables, width = y.shape
    delayed = past.sources.size > 0
    _first_slope(rhs, lanes, stop, work, past)
    while budget > 0:
        active = 0
        for lane in range(width):
            left = stop[lane] - t[lane] if status[lane] == RUNNING else 0.0
            step = wanted[lane]
            if delayed and shortest[lane] < step < 4.0 * shortest[lane]:
                step = shortest[lane]
            h[lane] = max(left, 0.0) if left <= 1.0001 * step else min(step, 0.5 * left)
            active += h[lane] > 0.0
        if active == 0:
            break
        budget -= 1
        if delayed:
            if not open_record(past, t, h, y, k[0]):
                return NEEDS_ROOM
            _try_delayed(rhs, lanes, stop, work, past, accuracy)
        else:
            _stages(rhs, lanes, stop, work, past, 13)
            _error(y, work, accuracy)
        for lane in range(width):
            accepted[lane] = 1.0 if h[lane] > 0.0 and error[lane] <= 1.0 else 0.0
            factor = 0.9 / np.sqrt(np.sqrt(np.sqrt(error[lane] + 1e-300)))
            proposal = h[lane] * min(6.0, max(0.2, factor))
            keep = h[lane] == 0.0 or (factor > 1.0 and proposal < wanted[lane])  # a step cut short says little
            wanted[lane] = wanted[lane] if keep else proposal
            landed = stop[lane] if h[lane] == stop[lane] - t[lane] else t[lane] + h[lane]
            t[lane] = landed if accepted[lane] > 0.0 else t[lane]
            largest[lane] = 0.0
        for row in range(variables):
            for lane in range(width):
                value = new[row, lane] if accepted[lane] > 0.0 else y[row, lane]
                y[row, lane] = value if abs(value) > 1e-290 else 0.0  # subnormal numbers are slow
                k[0, row, lane] = k[12, row, lane] if accepted[lane] > 0.0 else k[0, row, lane]
                largest[lane] = max(largest[lane], abs(value))
        for lane in range(width):
            if delayed and accepted[lane] > 0.0:
                past.count[lane] += 1
            if h[lane] > 0.0 and largest[lane] > HUGE:
                status[lane] = DIVERGED
            elif h[lane] > 0.0 and wanted[lane] <= 4 * _EPSILON * abs(t[lane]) + 1e-200 and t[lane] < stop[lane]:
                status[lane] = STALLED
    return budget


@jit
def _assign(kernel: int, lanes: Lanes, stop: np.ndarray, work: Workspace) -> None:
    """Replace y by the kernel's value, in the running lanes whose time is before `stop`."""
    y, p, t, _, status = lanes
    new, largest = work.new, work.rows[7]
    call_kernel(kernel, t, y, p, new)
    for lane in range(t.size):
        largest[lane] = 0.0
    for row in range(y.shape[0]):
        for lane in range(t.size):
            size = abs(new[row, lane])
            largest[lane] = max(largest[lane], min(size, 2 * HUGE) if size == size else np.inf)
    for lane in range(t.size):
        if status[lane] == RUNNING and t[lane] < stop[lane] and largest[lane] > HUGE:
            status[lane] = UNDEFINED if largest[lane] == np.inf else DIVERGED
    for row in range(y.shape[0]):
        for lane in range(t.size):
            value = new[row, lane] if abs(new[row, lane]) > 1e-290 else 0.0
            y[row, lane] = value if status[lane] == RUNNING and t[lane] < stop[lane] else y[row, lane]


@jit
def iterate(rhs: int, lanes: Lanes, stop: np.ndarray, work: Workspace, budget: int) -> int:
    """Iterate a map until each lane's step number reaches `stop`. Returns the steps left."""
    t, status = lanes.t, lanes.status
    while budget > 0:
        active = 0
        for lane in range(t.size):
            active += (status[lane] == RUNNING) & (t[lane] < stop[lane])
        if active == 0:
            break
        budget -= 1
        _assign(rhs, lanes, stop, work)
        for lane in range(t.size):
            t[lane] += 1.0 if status[lane] == RUNNING and t[lane] < stop[lane] else 0.0
    return budget


@jit
def run_events(
    rhs: int,
    jump: int,
    discrete: bool,
    lanes: Lanes,
    work: Workspace,
    past: History,
    accuracy: Accuracy,
    times: np.ndarray,
    firing: np.ndarray,
    samples: np.ndarray,
    event: int,
    budget: int,
) -> tuple[int, int]:
    """From `event` on, advance to times[event], fire the pulses in firing[event], and keep the state if asked.

    Returns the first event not done and the steps left.
    """
    y, p = lanes.y, lanes.p
    pulses, width = firing.shape[1], y.shape[1]
    never = np.full(width, np.inf)
    while event < times.shape[0]:
        if discrete:
            budget = iterate(rhs, lanes, times[event], work, budget)
        else:
            budget = flow(rhs, lanes, times[event], work, past, accuracy, budget)
        if budget <= 0:
            break
        fired = 0.0
        for pulse in range(pulses):
            for lane in range(width):
                p[p.shape[0] - pulses + pulse, lane] = firing[event, pulse, lane]
                fired += firing[event, pulse, lane]
        if fired > 0.0:
            _assign(jump, lanes, never, work)
        if samples.shape[0]:
            for row in range(y.shape[0]):
                for lane in range(width):
                    samples[event, row, lane] = y[row, lane] if lanes.status[lane] == RUNNING else np.nan
        event += 1
    return event, budget
