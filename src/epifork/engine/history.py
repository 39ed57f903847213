"""The past of each lane, kept as the stepper's own interpolants, for delayed values."""

from typing import NamedTuple

import numpy as np

from epifork.engine.native import jit
from epifork.engine.tableau import INTERPOLANT


class History(NamedTuple):
    """With no delays the arrays are empty. The record at `count` is the step being tried."""

    sources: np.ndarray  # [lag]: the row of the state that it delays
    delays: np.ndarray  # [lag, lane]
    memory: np.ndarray  # [lane]: how far back to remember
    spans: np.ndarray  # [lane, record, (start, 1/width)]
    terms: np.ndarray  # [lane, record, lag, 8]
    count: np.ndarray  # [lane]
    cursor: np.ndarray  # [lag, lane]: the record used last


def constant_history(y: np.ndarray, t: np.ndarray, sources: np.ndarray, delays: np.ndarray) -> History:
    lags, lanes = delays.shape
    room = 256 if lags else 1
    spans, terms = np.zeros((lanes, room, 2)), np.zeros((lanes, room, lags, 8))
    spans[:, 0, 0] = t - 1.0  # with 1/width = 0, this record serves every earlier time
    terms[:, 0, :, 0] = y[sources].T
    count, cursor = np.ones(lanes, np.int64), np.zeros((lags, lanes), np.int64)
    return History(sources, delays, delays.max(axis=0, initial=0.0), spans, terms, count, cursor)


def with_more_room(past: History) -> History:
    return past._replace(
        spans=np.concatenate([past.spans, past.spans], axis=1), terms=np.concatenate([past.terms, past.terms], axis=1)
    )


@jit
def recall(past: History, times: np.ndarray, stage: np.ndarray) -> None:
    """Fill the last rows of `stage` with the delayed values at `times`."""
    sources, delays, _, spans, terms, count, cursor = past
    first = stage.shape[0] - sources.size
    for lag in range(sources.size):
        for lane in range(times.size):
            if delays[lag, lane] == 0.0:
                stage[first + lag, lane] = stage[sources[lag], lane]
                continue
            when, at = times[lane] - delays[lag, lane], cursor[lag, lane]
            while at < count[lane] and spans[lane, at + 1, 0] < when:
                at += 1
            while at > 0 and spans[lane, at, 0] >= when:
                at -= 1
            cursor[lag, lane] = at
            s = (when - spans[lane, at, 0]) * spans[lane, at, 1]
            value = 0.0
            for power in (7, 5, 3):
                value = (1.0 - s) * (terms[lane, at, lag, power - 1] + s * (terms[lane, at, lag, power] + value))
            stage[first + lag, lane] = terms[lane, at, lag, 0] + s * (terms[lane, at, lag, 1] + value)


@jit
def open_record(past: History, t: np.ndarray, h: np.ndarray, y: np.ndarray, slope: np.ndarray) -> bool:
    """Start the record of the coming step as a straight line. False if the history needs more room."""
    sources, _, memory, spans, terms, count, cursor = past
    room = spans.shape[1]
    for lane in range(t.size):
        if count[lane] >= room - 1:
            stale = 0
            while stale + 2 < count[lane] and spans[lane, stale + 2, 0] < t[lane] - memory[lane]:
                stale += 1
            if stale < room // 2:
                return False
            count[lane] -= stale
            for at in range(count[lane]):
                for part in range(2):
                    spans[lane, at, part] = spans[lane, at + stale, part]
                for lag in range(sources.size):
                    cursor[lag, lane] = 0
                    for power in range(8):
                        terms[lane, at, lag, power] = terms[lane, at + stale, lag, power]
        at = count[lane]
        spans[lane, at, 0] = t[lane]
        spans[lane, at, 1] = 1.0 / h[lane] if h[lane] > 0.0 else 0.0
        for lag in range(sources.size):
            terms[lane, at, lag, 0] = y[sources[lag], lane]
            terms[lane, at, lag, 1] = h[lane] * slope[sources[lag], lane]
            for power in range(2, 8):
                terms[lane, at, lag, power] = 0.0
    return True


@jit
def fill_record(past: History, h: np.ndarray, y: np.ndarray, new: np.ndarray, k: np.ndarray) -> None:
    """Make the open record the interpolant of the step just tried."""
    sources, _, _, _, terms, count, _ = past
    for lag in range(sources.size):
        row = sources[lag]
        for lane in range(h.size):
            at, change = count[lane], new[row, lane] - y[row, lane]
            terms[lane, at, lag, 1] = change
            terms[lane, at, lag, 2] = h[lane] * k[0, row, lane] - change
            terms[lane, at, lag, 3] = 2.0 * change - h[lane] * (k[0, row, lane] + k[12, row, lane])
            for power in range(4):
                weighted = 0.0
                for stage in range(16):
                    weighted += INTERPOLANT[power, stage] * k[stage, row, lane]
                terms[lane, at, lag, 4 + power] = h[lane] * weighted
