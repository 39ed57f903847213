"""An age-structured SEIR with a full contact matrix, at 8, 80 and 800 equations."""

import sys

import numpy as np
from harness import Row, bare_import
from startup import run_process


def contacts(groups: int) -> np.ndarray:
    age = np.arange(groups)
    return (0.2 + np.exp(-abs(age - age[:, None]) * 8 / groups)).round(4)


def model_text(groups: int) -> str:
    lines = []
    for i, row in enumerate(contacts(groups)):
        force = " + ".join(f"{weight}*I{j}" for j, weight in enumerate(row))
        lines += [f"f{i} = beta*({force})/N", f"S{i} -> E{i}: f{i}*S{i}", f"E{i} -> I{i}: sigma*E{i}"]
        lines += [f"I{i} -> R{i}: gamma*I{i}", f"S{i}(0) = {1e6 / groups}, I{i}(0) = 1"]
        older = [f"{name}{i + 1}" if i + 1 < groups else "" for name in "SEIR"]
        lines += [f"{name}{i} -> {target}: {groups}*mu*{name}{i}" for name, target in zip("SEIR", older, strict=True)]
    lines += ["-> S0: mu*N", "N = 1e6, mu = 1/25550, beta = 1.2, sigma = 0.2, gamma = 0.15", "vary: beta = 0.1 .. 2"]
    return "\n".join([*lines, "infected: " + ", ".join(f"E{i}, I{i}" for i in range(groups))])


def expected_r0(groups: int) -> float:
    """From the next-generation matrix, written out independently."""
    ageing = groups / 25550 * (np.eye(groups) - np.eye(groups, k=-1))
    exposed, infectious = (np.linalg.inv(rate * np.eye(groups) + ageing) for rate in (0.2, 0.15))
    return abs(np.linalg.eigvals(1.2 / groups * contacts(groups) @ infectious @ (0.2 * exposed))).max()


def work(groups: int) -> None:
    import epifork

    model, wanted = epifork.parse(model_text(groups)), expected_r0(groups)
    assert abs(epifork.r0(model).value / wanted - 1) < 1e-9
    assert np.isfinite(epifork.simulate(model, 365).values).all()
    if groups <= 20:
        assert [solution.type for solution in epifork.solutions(model)] == ["disease-free", "endemic"]
        (point,) = epifork.bifurcations(model)
        assert abs(point.at["beta"] * wanted / 1.2 - 1) < 1e-8


def measure() -> list[Row]:
    rows = []
    for groups in (2, 20):
        seconds, memory = run_process(__file__, str(groups))
        work = f"{4 * groups} equations: R0, a simulation, solutions and the threshold"
        rows.append(Row(work, "bare import", seconds, bare_import(), 30, f"{memory:.0f} MB"))
    largest, memory = run_process(__file__, "200")
    note = f"{memory:.0f} MB; the contact matrix is 100 times as large"
    return [*rows, Row("800 equations: R0 and a simulation", "the row above", largest, seconds, 100, note)]


if __name__ == "__main__":
    work(int(sys.argv[1]))
