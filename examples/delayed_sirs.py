"""Chen and Hong: a delayed SIRS model with stage structure, in its scaled form.

Usage: python delayed_sirs.py FOLDER
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import epifork

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
plt.rc("axes.spines", top=False, right=False)


def save(name):
    plt.savefig(folder / f"delayed-sirs-{name}.png", dpi=130)
    plt.close()


model = epifork.load("delayed-sirs")
epifork.plot(model)
save("flows")

diagram = epifork.bifurcations(model)
epifork.plot(diagram)
save("branches")

for tau in (17.5, 19.5):
    run = epifork.simulate(model.with_values(tau=tau), 2000 if tau < 18 else 3000, step=0.25)
    left, right = plt.figure(figsize=(9.5, 3.9), layout="constrained").subfigures(1, 2)
    epifork.plot(run, ax=left.subplots(4, sharex=True))[0].set_title(rf"$\tau$ = {tau}", loc="left")
    epifork.plot(run, "s", "i", "r", view="phase", ax=right.add_subplot(projection="3d"))
    save(f"orbit-{tau}")

_, axes = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for ax, a, inhibitions in zip(axes, (0.4, 2.5), ((0.1, 1, 3), (0.05, 0.1, 0.15)), strict=True):
    changed = model.with_values({"u(0)": 3, "s(0)": 2, "i(0)": 0.2, "r(0)": 0.2}, a=a, tau=1)
    runs = {b0: epifork.simulate(changed.with_values(b0=b0), 80) for b0 in inhibitions}
    epifork.plot(runs, "i", ax=ax).set_title(f"$a$ = {a}")
save("inhibition")

(hopf,) = diagram
low = epifork.r0(model.with_values(a=0.4))
b1, b2, beta = (model.parameters[name] for name in ("b1", "b2", "beta"))
rows = [
    ("Hopf point, tau0", "18.4828", hopf.at["tau"]),
    ("Its direction", "supercritical", hopf.direction),
    ("Its frequency", "", hopf.frequency),
    ("mu2", "62.8182", hopf.details["mu2"]),
    ("beta2", "-0.1382", hopf.details["beta2"]),
    ("T2", "0.00019", hopf.details["T2"]),
    ("R0 at a = 0.4", f"{0.4 * (b2 + beta) / (b1 * b2):.6g}", low.value),
    ("R0 is 1 at a", f"{b1 * b2 / (b2 + beta):.6g}", low.critical["a"]),
]
for quantity, published, computed in [("Quantity", "Published", "Computed"), *rows]:
    print(f"{quantity:<52}  {published:<26}  {computed if isinstance(computed, str) else format(computed, '.6g')}")
