"""Liu, Jiang and Ling: SIRS with birth pulses and pulse vaccination. The paper's parameter is -sigma.

Usage: python birth_pulse_sirs.py FOLDER
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import epifork

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
plt.rc("axes.spines", top=False, right=False)


def save(name):
    plt.savefig(folder / f"birth-pulse-sirs-{name}.png", dpi=130)
    plt.close()


model = epifork.load("birth-pulse-sirs")
epifork.plot(model)
save("flows")

epifork.plot(epifork.sweep(model, points=800), "S", "I")
save("orbits")

epifork.plot(epifork.simulate(model, 60), "S", "I", "R")
save("series")

epifork.plot(epifork.bifurcations(model, {"sigma": (0.07, 0.14)}), "I")
save("branches")

diagram = epifork.bifurcations(model)
extinction = max(diagram, key=lambda point: point.at["sigma"])
flip = next(point for point in diagram if point.type == "flip" and point.solution == "endemic")
invasion, second = (
    point for point in diagram if point.direction in ("forward", "backward") and point.at["sigma"] < 0.2
)
endemic = next(solution for solution in epifork.solutions(model) if solution.stable)
rows = [
    ("The population dies out above sigma1", "0.6675", extinction.at["sigma"]),
    ("The infection invades above sigma2", "0.0851", invasion.at["sigma"]),
    ("Flip at sigma3", "0.1182", flip.at["sigma"]),
    ("Its direction", "a stable 2T-solution", flip.direction),
    ("The infection leaves the 2T-solution at sigma", "", second.at["sigma"]),
    ("Stable solution at sigma = 0.4", "positive, of period T", f"{endemic.type}, period {endemic.period:g}"),
    ("Its I after the pulse", "", endemic.state["I"]),
    ("R0 at sigma = 0.4", "", epifork.r0(model).value),
]
for quantity, published, computed in [("Quantity", "Published", "Computed"), *rows]:
    print(f"{quantity:<52}  {published:<26}  {computed if isinstance(computed, str) else format(computed, '.6g')}")
