"""Li, Zhang, Huang, Leng and Li (2017): SIR with vertical transmission. The paper gives formulas and no numbers.

Usage: python vertical_sir.py FOLDER
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import epifork

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
plt.rc("axes.spines", top=False, right=False)


def save(name):
    plt.savefig(folder / f"vertical-sir-{name}.png", dpi=130)
    plt.close()


model = epifork.load("vertical-sir")
epifork.plot(model)
save("flows")

diagram = epifork.bifurcations(model)
epifork.plot(diagram)
save("branches")

_, axes = plt.subplots(1, 2, figsize=(7.5, 3.2), layout="constrained")
for ax, contact in zip(axes, (0.4, 1.5), strict=True):
    starts = [{"S(0)": s, "I(0)": i, "R(0)": 1 - s - i} for s, i in ((0.9, 0.1), (0.5, 0.45), (0.05, 0.3))]
    runs = {start["S(0)"]: epifork.simulate(model.with_values(start, beta=contact), 150) for start in starts}
    epifork.plot(runs, "S", "I", view="phase", ax=ax).set_title(rf"$\beta$ = {contact}")
save("phase")

beta, b, d, r, p, m = (model.parameters[name] for name in ("beta", "b", "d", "r", "p", "m"))
r0 = beta * (1 - m) / (p * d + r)
infected = b * (p * d + r) * (r0 - 1) / (beta * ((1 - m) * b + r + m * p * d))
free, endemic = epifork.solutions(model)
(point,) = diagram
along, bend = point.details["eigenvector"]["S"], point.details["centre_manifold"]["S"]
focus, node = epifork.bifurcations(model, {"beta": (0.1, 10)}).transitions
rows = [
    ("R0", f"{r0:.6g}", epifork.r0(model).value),
    ("Disease-free S", f"{1 - m:.6g}", free.state["S"]),
    ("Its leading eigenvalue w", f"{beta * (1 - m) - p * d - r:.6g}", free.spectrum[0].real),
    ("Endemic S", f"{(p * d + r) / beta:.6g}", endemic.state["S"]),
    ("Endemic I", f"{infected:.6g}", endemic.state["I"]),
    ("The endemic node becomes a focus at beta", "", focus.at["beta"]),
    ("It becomes a node again at beta", "", node.at["beta"]),
    ("Transcritical point, beta", f"{(p * d + r) / (1 - m):.6g}", point.at["beta"]),
    ("Normal form, coefficient of v^2", f"{(p * d + r) / (1 - m):.6g}", point.coefficient / along),
    ("Centre manifold, coefficient of v^2", "0", bend / along**2),
]
for quantity, published, computed in [("Quantity", "Published", "Computed"), *rows]:
    print(f"{quantity:<52}  {published:<26}  {computed if isinstance(computed, str) else format(computed, '.6g')}")
