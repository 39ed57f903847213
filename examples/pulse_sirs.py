"""Pang, Tao and Chen: SIRS with a saturated contact rate and pulse vaccination.

Usage: python pulse_sirs.py FOLDER
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epifork

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
plt.rc("axes.spines", top=False, right=False)


def save(name):
    plt.savefig(folder / f"pulse-sirs-{name}.png", dpi=130)
    plt.close()


model = epifork.load("pulse-sirs")
beta, alpha, omega, recovery, theta = (model.parameters[name] for name in ("beta", "alpha", "omega", "lambda", "theta"))
epifork.plot(model)
save("flows")

for tau, start, end in ((0.3, 195, 210), (0.4, 260, 280)):
    run = epifork.simulate(model.with_values(tau=tau), end, step=0.02)
    _, axes = plt.subplots(2, 2, figsize=(8, 4.2), sharex="col", layout="constrained")
    for column in axes.T:
        epifork.plot(run, "S", "I", ax=column)
    for ax, name in zip(axes[:, 1], "SI", strict=True):
        late = run[name][run.t >= start]
        ax.set(xlim=(start, end), ylim=late.mean() + 0.75 * np.ptp(late) * np.array([-1, 1]))
    axes[0, 0].set_title(rf"$\tau$ = {tau}", loc="left")
    save(f"series-{tau}")

diagram = epifork.bifurcations(model)
epifork.plot(diagram)
save("branches")


def sufficient_period(theta):
    """The paper's tau*, at which its R0 is 1."""
    return np.log(1 + theta * recovery / (beta - recovery)) / omega


ax = epifork.plot(epifork.bifurcations(model, {"tau": (0.02, 1), "theta": (0.02, 0.98)}))
coverage = np.linspace(0.02, 0.98)
ax.plot(sufficient_period(coverage), coverage, ":", color="black")
ax.text(0.04, 0.9, r"the paper's $\tau<\tau^*$", fontsize="small")
save("plane")

rows = [("The endemic solution appears at tau", "between 0.3 and 0.4", diagram[0].at["tau"])]
rows.append(("Its direction", "supercritical", diagram[0].direction))
rows.append(("Longest period that eliminates", f"{sufficient_period(theta):.6g}", epifork.r0(model).critical["tau"]))
for tau in (0.3, 0.4):
    r0, growth = epifork.r0(model.with_values(tau=tau)), np.expm1(omega * tau)
    peak = growth / (growth + theta)  # of S, just before a pulse
    rows += [
        (f"tau = {tau}: disease-free S after the pulse", f"{(1 - theta) * peak:.6g}", r0.disease_free.state["S"]),
        (f"tau = {tau}: R', at the peak of S", f"{beta * peak / (1 + alpha * peak) / recovery:.6g}", r0.peak),
        (f"tau = {tau}: R0", f"{beta * peak / recovery:.6g}", r0.value),
        (f"tau = {tau}: least theta that eliminates", f"{(beta / recovery - 1) * growth:.6g}", r0.critical["theta"]),
    ]
for quantity, published, computed in [("Quantity", "Published", "Computed"), *rows]:
    print(f"{quantity:<52}  {published:<26}  {computed if isinstance(computed, str) else format(computed, '.6g')}")
