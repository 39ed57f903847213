"""What the initial state settles on at the model's own values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Attractor:
    """`type` is steady, periodic, quasiperiodic, chaotic, diverges or undecided; `reason` explains the last two.

    `period` is in model time or steps of a map, and None for an equilibrium of a flow. `lyapunov` is largest first,
    per step or unit of time, and may be empty. `lowest` covers the approach as well as the attractor. `t` and `orbit`
    are a late stretch, with both sides of each pulse; they are empty where the orbit diverges or fails.
    """

    type: str
    period: float | None
    lyapunov: np.ndarray
    lyapunov_error: np.ndarray
    lowest: Mapping[str, float]
    reason: str | None
    eliminated: bool  # the infected die out
    t: np.ndarray = field(repr=False)
    orbit: np.ndarray = field(repr=False)  # [time, compartment]
