"""For a model with no `infected:` line, the sets of compartments that could stand there."""

from dataclasses import replace

import numpy as np

from epifork.dynamics.faces import Probe
from epifork.dynamics.setting import Setting
from epifork.epidemic.infections import infections_of

_MOST_TRIED = 12


def qualifying_sets(setting: Setting) -> list[tuple[str, ...]]:
    """The smallest sets that stay at zero once there. If some of them show contact, only those."""
    model, probe = setting.model, Probe(setting.system, setting.p, setting.size, 1.0)
    reach = probe.closures(np.eye(len(model.compartments), dtype=bool))  # [i, j]: j produces i
    free = reach[~probe.closures(np.zeros((len(reach), 1), bool))[:, 0]]
    sets = sorted({tuple(np.flatnonzero(row)) for row in free}, key=len)
    smallest = [rows for rows in sets if not any(set(other) < set(rows) for other in sets)]
    found = []
    for rows in smallest[:_MOST_TRIED]:
        if not probe.closures(~np.isin(np.arange(len(reach)), rows)[:, None])[list(rows)].any():
            found.append(tuple(model.compartments[row] for row in rows))
    with_contact = [names for names in found if any(infections_of(replace(model, infected=names)).sources.values())]
    return with_contact or found
