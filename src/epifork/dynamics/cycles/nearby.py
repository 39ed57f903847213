"""The cycles at a model's own values that can be found without a range to follow."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from epifork.dynamics.cycles.cycle import Cycle
from epifork.dynamics.cycles.settling import settled_cycle
from epifork.dynamics.setting import Setting
from epifork.dynamics.site import Site


def own_cycles(setting: Setting, sites: Sequence[Site]) -> list[Cycle]:
    """Those that the initial state settles on, with and without its invaders, and those around the equilibria."""
    starts = [setting.initial, setting.resting @ setting.initial][: 1 + setting.nonnegative]
    return distinct(settled_cycle(setting, x, setting.p) for x in np.unique(starts, axis=0))


def distinct(cycles: Iterable[Cycle | None]) -> list[Cycle]:
    """Each of some cycles at the same parameter values once, those on smaller faces first."""
    kept: list[Cycle] = []
    for cycle in cycles:
        if cycle and not any(cycle.is_same(other, 1e-6) for other in kept):
            kept.append(cycle)
    return sorted(kept, key=lambda cycle: (cycle.flow.face.present.sum(), cycle.period))
