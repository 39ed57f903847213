"""Wang, Lei and Han (2025): a discrete SIVS model with vaccination.

Usage: python discrete_sivs.py FOLDER
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import epifork

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
plt.rc("axes.spines", top=False, right=False)


def save(name):
    plt.savefig(folder / f"discrete-sivs-{name}.png", dpi=130)
    plt.close()


model = epifork.load("discrete-sivs")
epifork.plot(model)
save("flows")

diagram = epifork.bifurcations(model)
epifork.plot(diagram)
save("branches")

epifork.plot(epifork.sweep(model, lyapunov=True), "S", "I")
save("orbits")

epifork.plot(diagram, view="spectrum")
save("multipliers")

_, axes = plt.subplots(4, 2, figsize=(8, 8.5), width_ratios=(2, 1), layout="constrained")
for (left, right), beta in zip(axes, (0.5, 2, 4, 4.65), strict=True):
    changed = model.with_values(beta=beta)
    epifork.plot(epifork.simulate(changed, 40), ax=left).set_title(rf"$\beta$ = {beta}", loc="left")
    epifork.plot(epifork.simulate(changed, 1000 if beta > 4 else 100), "S", "I", view="phase", ax=right)
save("solutions")

_, axes = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for ax, name in zip(axes, ("q", "alpha"), strict=True):
    runs = {value: epifork.simulate(model.with_values({name: value}), 20) for value in (0.05, 0.25, 0.45)}
    epifork.plot(runs, "I", ax=ax)
save("control")

r0 = epifork.r0(model)
invasion, flip, *further = diagram
calm, chaotic = epifork.sweep(model, {"beta": (2, 4.65)}, points=2, keep=100_000, lyapunov=True).lyapunov.values[:, 0]
rows = [
    ("R0 at beta = 2", "above 1", r0.value),
    ("Transcritical point, beta", "0.802", invasion.at["beta"]),
    ("Flip, beta", "3.839", flip.at["beta"]),
    ("Its direction", "a stable 2-cycle", flip.direction),
    ("Next doubling, beta", "", further[0].at["beta"]),
    ("Neimark-Sacker points", "none", sum(point.type == "neimark-sacker" for point in diagram)),
    ("Largest Lyapunov exponent at beta = 2", "negative", f"{calm:.2f}"),
    ("Largest Lyapunov exponent at beta = 4.65", "chaos", f"{chaotic:.2f}"),
    ("Sensitivity index of R0 to theta", "0.129611 by formula (15)", r0.indices["theta"]),
    ("Sensitivity index of R0 to mu", "-1.0036 by formula (16)", r0.indices["mu"]),
]
for quantity, published, computed in [("Quantity", "Published", "Computed"), *rows]:
    print(f"{quantity:<52}  {published:<26}  {computed if isinstance(computed, str) else format(computed, '.6g')}")
