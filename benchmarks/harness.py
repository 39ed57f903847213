"""What every benchmark shares: a row of the table, and fair timing."""

import math
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache


@dataclass(frozen=True)
class Row:
    """Our time beside a peer's, from the same run. The target is the largest allowed ours / theirs."""

    work: str
    peer: str
    ours: float
    theirs: float
    target: float
    note: str = ""  # the accuracy that was checked, or the memory used

    def markdown(self) -> str:
        def ratio(value: float) -> str:
            return f"{value:.3g} times as long" if value >= 1 else f"{1 / value:,.4g} times faster"

        verdict = "met" if self.ours <= self.target * self.theirs else "**missed**"
        cells = (
            self.work,
            f"{self.ours:.3g} s",
            f"{self.peer}, {self.theirs:.3g} s",
            ratio(self.ours / self.theirs),
            f"{ratio(self.target)}: {verdict}",
            self.note,
        )
        return f"| {' | '.join(cells)} |"


def best_of(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest wall time, which is the one least disturbed by other programs."""
    return in_turn([work], repeats)[0]


def in_turn(works: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """The shortest time of each. They take turns, so that a slow spell of the machine falls on all alike."""
    best = [math.inf] * len(works)
    for _ in range(repeats):
        for at, work in enumerate(works):
            start = time.perf_counter()
            work()
            best[at] = min(best[at], time.perf_counter() - start)
    return best


@cache
def bare_import() -> float:
    """The time that a new process takes to import what epifork stands on."""
    command = [sys.executable, "-c", "import numpy, scipy.linalg, sympy, numba"]
    return best_of(lambda: subprocess.run(command, check=True), 5)
