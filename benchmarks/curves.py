"""From new model text to the fold and Hopf curves of a model with squared incidence, beside AUTO-07p.

AUTO is given an endemic state to start from, and follows only the two curves. epifork finds them unaided, and also
names the regions. Both must place the Bogdanov-Takens point.
"""

import itertools
import time

import numpy as np
from auto07p import Auto
from harness import Row

import epifork

TEXT = """
I' = I^2*(A - I - R)/(1 + p*I^2) - m*I
R' = q*I - {rate!r}*R
m = 3, q = 5, A = 11.9, p = 0.2
I(0) = 1.5, R(0) = 7.5
infected: I
vary: A = 8 .. 13, p = 0 .. 2
"""
SPANS = {"A": (8, 13), "p": (0, 2)}
_count = itertools.count(1)


def _new_text() -> str:
    """Equations that no cache has seen, and that differ from the last only by rounding error."""
    return TEXT.format(rate=1 + next(_count) * 1e-14)


def _error(at: dict[str, float]) -> float:
    return max(abs(at["A"] - np.sqrt(126)), abs(at["p"] - 1.5))


def _ours() -> tuple[float, float]:
    text, start = _new_text(), time.perf_counter()
    diagram = epifork.bifurcations(epifork.parse(text))
    seconds = time.perf_counter() - start
    assert sorted(curve.type for curve in diagram.curves) == ["fold", "hopf"]
    return seconds, _error(next(point.at for point in diagram if point.type == "bogdanov-takens"))


def _theirs() -> tuple[float, float]:
    infected = (11.9 + np.sqrt(11.9**2 - 12 * 6.6)) / 13.2
    with Auto(epifork.parse(_new_text())) as auto:
        steady = auto.steady("A", SPANS["A"], {"I": infected, "R": 5 * infected}, DS=-1e-3)
        starts = steady.of("LP")[0], steady.of("HB")[0]
        runs = [auto.curve(start, SPANS, DS=step, NMX=400) for start in starts for step in (1e-3, -1e-3)]
        seconds = auto.compile_seconds + steady.seconds + sum(run.seconds for run in runs)
    return seconds, min(_error(point.at) for run in runs for point in run.of("BT"))


def measure() -> list[Row]:
    _ours()  # the process is running: libraries are loaded
    (ours, our_error), (theirs, their_error) = map(min, zip(*((_ours(), _theirs()) for _ in range(8)), strict=True))
    assert our_error < 1e-7
    note = f"Bogdanov-Takens point within {our_error:.0e} (AUTO: {their_error:.0e})"
    return [Row("Fold and Hopf curves from new text", "AUTO-07p, compile and runs", ours, theirs, 5, note)]
