"""The search for solutions: Newton's method from a fixed scatter of starts on every invariant face."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epifork.dynamics.faces import Face
from epifork.dynamics.kinds import Kind, Returns
from epifork.dynamics.setting import Setting
from epifork.dynamics.site import Site, profiles
from epifork.dynamics.steady import Chart
from epifork.engine.integrator import Integrator, magnitudes
from epifork.engine.schedule import Events
from epifork.model.errors import Notice

_MOST_SOLUTIONS = 64  # on one face
_PINNED_ITERATIONS = 8
_LONGEST_REPEAT = 32
_RINGS = 8  # starts around each solution, for each longer period


def search(setting: Setting, p: np.ndarray, *, invaded: bool = True, effort: float = 1.0) -> list[list[Site]]:
    """The solutions of the shortest period for each column of p, those on smaller faces first."""
    found: list[list[Site]] = [[] for _ in range(p.shape[1])]
    settled = settled_states(setting, setting.initial_at(p), p) if invaded else None
    for face in setting.faces(invaded=invaded):
        count = _starts_wanted(setting.kind, face, effort)
        starts, pinned = zip(
            *(
                _starts(setting, face, p[:, column], sites, count, None if settled is None else settled[:, :, column])
                for column, sites in enumerate(found)
            ),
            strict=True,
        )
        columns = np.repeat(np.arange(p.shape[1]), [len(each) for each in starts])
        x, converged = _from_afar(setting, face, np.vstack(starts), p[:, columns], np.concatenate(pinned))
        for column, sites in enumerate(found):
            sites += _distinct(setting, setting.kind, face, x[converged & (columns == column)], p[:, column])
    return found


def settle(setting: Setting, kind: Kind, face: Face, x: np.ndarray, p: np.ndarray) -> Site | None:
    """The solution that Newton's method reaches from x, if any."""
    sites = _distinct(setting, kind, face, x[None], p)
    return sites[0] if sites else None


def repeating(setting: Setting, x: np.ndarray, p: np.ndarray) -> Site | None:
    """The stable solution, of any period up to 32, that a return map's orbit from x settles on."""
    kind = setting.kind
    if not isinstance(kind, Returns):
        return None
    rough = replace(kind, tolerance=1e-8, most_steps=2000)
    orbit = rough.iterates(x[:, None], p[:, None], 4000 if kind.system.discrete else 400)[:, :, 0]
    if not np.isfinite(orbit[-1]).all():
        return None
    dying = (abs(orbit[-64:]).max(axis=0) < 1e-12 * abs(orbit[-128 - 64 : -128]).max(axis=0)) & setting.nonnegative
    last = np.where(dying, 0.0, orbit[-1])
    size = np.maximum(abs(orbit[-64:]).max(axis=0), 1e-9 * abs(orbit).max(axis=0) + 1e-300)
    gaps = (abs(orbit[-2 : -2 - _LONGEST_REPEAT : -1] - orbit[-1]) / size).max(axis=1)
    face = setting.face_of(last)
    for repeats in 1 + np.flatnonzero(gaps < 0.05)[:4] if face else ():
        site = face and settle(setting, replace(kind, repeats=int(repeats)), face, last, p)
        if site and site.parts[0].exponents.real.max(initial=-1) < 0 and not has_shorter_period(site):
            return site
    return None


def subharmonics(setting: Setting, sites: list[Site]) -> list[Site]:
    """Solutions of two or three periods around those that pulses or seasons leave ringing, as measles does."""
    kind = setting.kind
    if not isinstance(kind, Returns) or kind.system.discrete:
        return []
    found: list[Site] = []
    for face in dict.fromkeys(site.face for site in sites if _rings(site)):
        around = [site for site in sites if site.face is face and site.kind.multiple == 1]
        x, p = (np.repeat([getattr(site, name) for site in around], _RINGS, axis=0) for name in ("x", "p"))
        x = x * np.exp(np.random.RandomState(0).randn(*x.shape) * np.where(face.logarithmic, 2.0, 0.3))
        for repeats in (2, 3):
            longer = replace(kind, repeats=repeats)
            rough = replace(longer, tolerance=1e-7, most_steps=_step_allowance(setting, kind))
            ends, converged = newton(Chart(setting, rough, face, _typical(setting, x)), x, p.T, 20)
            for site, each, good in zip(
                around, np.split(ends, len(around)), np.split(converged, len(around)), strict=True
            ):
                good &= (abs(each - site.x) > 1e-3 * abs(site.x)).any(axis=1)
                found += [
                    new for new in _distinct(setting, longer, face, each[good], site.p) if not has_shorter_period(new)
                ]
    return found


def _rings(site: Site) -> bool:
    exponents = site.parts[0].exponents
    return bool(((exponents.real > -0.7) & (abs(np.sin(exponents.imag)) > 1e-3) & (abs(exponents.imag) > 0.5)).any())


def has_shorter_period(site: Site) -> bool:
    points = site.orbit_points
    return bool((abs(points[1:] - site.x) <= 1e-6 * abs(points).max(axis=0)).all(axis=1).any())


def settled_states(setting: Setting, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """A few late states of the orbit from x, as [which, state, lane]. An oscillation's mean is among them."""
    kind = setting.kind
    with np.errstate(all="ignore"):
        if isinstance(kind, Returns):
            states = replace(kind, tolerance=1e-6, most_steps=1000).iterates(x, p, 64)[-16:]
        else:
            run = Integrator(setting.system, x, p, tolerance=1e-5, tiny=setting.invaders)
            rates = abs(
                np.linalg.eigvals(np.nan_to_num(kind.linearise(x.astype(float), p)[1].sum(axis=1)).clip(-1e100, 1e100))
            )
            times = np.arange(1, 65)[:, None] * 15 / np.where(rates.max(axis=1) > 0, rates.max(axis=1), 1.0)
            events = Events(times, np.zeros((64, 0, 1)), np.zeros(64, bool))
            states = run.run(events, keep=True, most_steps=1500)[-16:]
        return np.stack([states[-1], states.mean(axis=0)])


def _starts_wanted(kind: Kind, face: Face, effort: float) -> int:
    cheap = not kind.discrete or kind.system.discrete
    count = (96 if cheap else 24) * effort * min(1.0, 16 / max(1, len(face.support)))
    return max(2 if len(face.support) > 100 else 8, int(count)) if face.support.size else 0


def _scatter(count: int, size: int) -> np.ndarray:
    """A Latin hypercube in the unit cube, the same on every run."""
    random = np.random.RandomState(0)  # its stream is frozen across NumPy's versions
    return (np.argsort(random.rand(count, size), axis=0) + random.rand(count, size)) / max(count, 1)


def _starts(
    setting: Setting, face: Face, p: np.ndarray, known: list[Site], count: int, settled: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Starting states, and which of them should first keep their level of invaders."""
    initial = setting.initial_at(p[:, None])[:, 0]
    smaller = [site.x for site in known if site.x.any() and face.present[site.face.support].all()]
    parents = np.array([*smaller[::-1][:3], setting.resting @ initial])
    parents = parents[np.arange(count) % len(parents)]
    level = np.where(parents.any(axis=1), abs(parents).max(axis=1), setting.size)[:, None]
    cube = _scatter(count, len(initial) * 2 + 2)
    common, style, own, signs = cube[:, :1], cube[:, 1:2], *np.split(cube[:, 2:], 2, axis=1)
    if setting.nonnegative:
        kept = abs(parents) * 10 ** (0.1 - 2 * own**2)
        arrived = level * 10 ** (-7 * common**1.5 - np.where(style < 0.5, 0.5, 3.0) * own)
        x = np.where(parents != 0, kept, arrived) * np.where(style > 0.75, 10 ** (16 * signs[:, :1] - 6), 1.0)
    else:
        near = np.where(parents != 0, abs(parents), level) * np.where(style < 0.5, 4 * own, 10 ** (2 * own - 1))
        x = near * np.where(signs < 0.35, -1, 1) * np.where(style > 0.6, 10 ** (7 * common - 3), 1.0)
    obvious = [initial, setting.resting @ initial, *(() if settled is None else settled)]
    plain = np.array([*obvious, np.zeros_like(initial)] if len(face.support) <= 100 else obvious[1:])
    x = np.vstack([plain, x]) * face.present
    pinned = np.concatenate([np.zeros(len(plain), bool), style[:, 0] < 0.5])
    usable = np.isfinite(x).all(axis=1) & (x[:, face.logarithmic] > 0).all(axis=1)
    return x[usable], pinned[usable]


def _typical(setting: Setting, x: np.ndarray) -> np.ndarray:
    return 1e-3 * np.minimum(magnitudes(setting.initial), magnitudes(np.nan_to_num(abs(x)).max(axis=0, initial=0.0)))


def _from_afar(
    setting: Setting, face: Face, x: np.ndarray, p: np.ndarray, pinned: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    kind = setting.kind
    if isinstance(kind, Returns) and not kind.system.discrete:
        kind = replace(kind, tolerance=1e-7, most_steps=_step_allowance(setting, kind))
    chart = Chart(setting, kind, face, _typical(setting, x))
    culled = np.isin(face.support, setting.invaders) & chart.logs
    if culled.any() and pinned.any():
        x[pinned] = newton(chart, x[pinned], p[:, pinned], _PINNED_ITERATIONS, culled)[0]
    return newton(chart, x, p, 30 if kind.discrete and not kind.system.discrete else 60)


def _step_allowance(setting: Setting, kind: Returns) -> float:
    """Several times the steps that a period takes from the initial state, so that wild starts hold up no others."""
    for steps in (100, 1000, 10_000):
        trial = replace(kind, tolerance=1e-7, most_steps=steps).iterates(
            setting.initial[:, None], setting.p[:, None], 1
        )
        if np.isfinite(trial).all():
            break
    return 8 * steps


def newton(
    chart: Chart, x: np.ndarray, p: np.ndarray, most: int, culled: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method with clipped steps from each row of x. Returns the last states and which converged.

    With `culled`, the mean of those logarithms is held, and an extra death rate on them is solved for. That leads
    to a start at each level of infection in which all else is in balance.
    """
    u, logs, size = chart.unknowns(x), chart.logs, len(chart.logs)
    converged, active = np.full(len(x), size == 0), np.arange(len(x) if size else 0)
    strikes, last = np.zeros(len(x), int), np.full(len(x), np.inf)
    tolerance = max(1e-11, 10 * chart.kind.noise)
    with np.errstate(all="ignore"):
        for _ in range(most):
            if not active.size:
                break
            here, units = u[active], chart.units(u[active])
            residual, jacobian, _ = chart.equations(chart.states(here), p[:, active])
            jacobian = jacobian * units[:, None, :]
            if culled is not None:
                jacobian = np.pad(jacobian, ((0, 0), (0, 1), (0, 1)))
                jacobian[:, :-1, -1] = jacobian[:, -1, :-1] = culled
                residual = np.pad(residual, ((0, 0), (0, 1)))
            step, unexplained = _steps(jacobian, residual)
            step = step[:, :size]
            length = abs(step).max(axis=1)
            reach = 2.5 + chart.kind.discrete * 0.3 * np.maximum(np.log(chart.setting.size) - here - 10, 0)
            move = np.where(logs, step.clip(-reach, reach), step.clip(-1e6, 1e6) * units)
            if chart.setting.nonnegative:
                overshoot = ~logs & (here + move < -1e-6 * units)
                move = np.where(overshoot, -0.9 * here, move)
            strikes[active] += (move != step * units).any(axis=1)
            u[active] = here + move
            done = (length < tolerance) | (length < 300 * tolerance) & (length > 0.7 * last[active])
            converged[active], last[active] = done & (unexplained < 1e3 * tolerance), length
            lost = (
                ~np.isfinite(length) | (strikes[active] > 16) | (abs(u[active]) > np.where(logs, 650, 1e60)).any(axis=1)
            )
            active = active[~done & ~lost]
        return chart.states(u), converged


def _steps(jacobian: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton steps for a stack of systems, by least squares where singular, and the residual they leave."""
    size = abs(jacobian).max(axis=2)
    size = np.where(size > 0, size, np.where(residual != 0, abs(residual), 1.0))
    jacobian, residual = jacobian / size[:, :, None], residual / size
    finite = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
    step = np.full((*residual.shape, 1), np.nan)
    try:
        step[finite] = np.linalg.solve(jacobian[finite], -residual[finite, :, None])
    except np.linalg.LinAlgError:
        regular = finite.copy()
        regular[finite] = np.linalg.slogdet(jacobian[finite])[0] != 0
        step[regular] = np.linalg.solve(jacobian[regular], -residual[regular, :, None])
        step[finite & ~regular] = np.linalg.pinv(jacobian[finite & ~regular]) @ -residual[finite & ~regular, :, None]
    return step[:, :, 0], abs(residual + (jacobian @ step)[:, :, 0]).max(axis=1)


def _unique(x: np.ndarray, floor: np.ndarray, within: float) -> np.ndarray:
    kept: list[np.ndarray] = []
    while len(x) and len(kept) <= _MOST_SOLUTIONS:
        kept.append(x[0])
        x = x[(abs(x - x[0]) > within * np.maximum(abs(x[0]), floor)).any(axis=1)]
    return np.array(kept).reshape(-1, x.shape[1])


def _distinct(setting: Setting, kind: Kind, face: Face, x: np.ndarray, p: np.ndarray) -> list[Site]:
    """The different solutions near the rows of x, to full accuracy and within the allowed region."""
    typical = 1e-3 * magnitudes(setting.initial)
    chart, floor = Chart(setting, kind, face, typical), typical * ~face.logarithmic
    x = _unique(x, floor, 1e-5 if kind.noise > 1e-12 else 1e-9)
    x, converged = newton(chart, x, np.repeat(p[:, None], len(x), axis=1), 30)
    x = _unique(x[converged], floor, 1e-6)
    if (far := abs(x).max(axis=1, initial=0.0) > 1e4 * setting.size).any():
        far[far] = _is_swamped(chart, x[far], p)
        x = x[~far]
    x = np.where(abs(x) < max(1e-12, kind.noise) * floor, 0.0, x)
    sites = [Site(kind, face, state, p) for state in sorted(x, key=tuple)]
    sites = [replace(site, double=_is_double(chart, site)) for site in sites]
    if setting.nonnegative:
        sites = [site for site in sites if stays_nonnegative(site, typical)]
        sites = [replace(site, x=site.x.clip(min=0.0)) if (site.x < 0).any() else site for site in sites]
    loose = [site for site in sites if not is_isolated(site)]
    # Rounding alone makes these: a trace of infection exactly at the threshold, and a tail where all rates underflow.
    faint = [site for site in sites if (site.x[face.logarithmic] < 1e-8 * setting.size).any()]
    false = [site for site in faint if site in loose or (abs(site.parts[0].exponents.real) <= site.edge).any()]
    if len(loose) > 2 and all((abs(site.parts[0].exponents) <= site.edge).all() for site in loose):
        false = loose
    sites, loose = ([site for site in group if site not in false] for group in (sites, loose))
    if len(loose) > 2:
        message = (
            "Some solutions form a continuum that no conserved total explains. One is listed, and none is followed."
        )
        setting.notices.append(Notice("incomplete", message))
        nearest = min(loose, key=lambda site: abs(site.x - setting.initial).max())
        sites = [site for site in sites if site is nearest or site not in loose]
    if len(sites) > _MOST_SOLUTIONS:
        setting.notices.append(Notice("incomplete", f"There are more than the {len(sites)} solutions listed."))
    return sites


def stays_nonnegative(site: Site, typical: np.ndarray) -> bool:
    """Throughout its period, not only where that starts."""
    kind = site.smooth_kind
    states = profiles(kind, [site], 64)[1][:, :, 0] if isinstance(kind, Returns) else site.x
    return bool((states >= -1e-7 * typical).all())


def _is_swamped(chart: Chart, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Far out, one term can hide all others in rounding, so that Newton's step is tiny where there is no solution."""
    with np.errstate(all="ignore"):
        jacobian = (
            chart.equations(x, np.repeat(p[:, None], len(x), axis=1))[1] * chart.units(chart.unknowns(x))[:, None]
        )
        singular = np.linalg.svd(np.nan_to_num(jacobian / abs(jacobian).max(axis=2, keepdims=True)), compute_uv=False)
    return singular[:, -1] < 1e-10 * singular[:, 0]


def _is_double(chart: Chart, site: Site) -> bool:
    """Whether the Jacobian's determinant changes sign within the error of a double root."""
    u, p = chart.unknowns(site.x), site.p[:, None]
    if not u.size:
        return False
    with np.errstate(all="ignore"):
        jacobian = np.nan_to_num(chart.equations(site.x[None], p)[1][0] * chart.units(u))
        flattest = np.linalg.svd(jacobian / (abs(jacobian).max(axis=1, keepdims=True) + 1e-300))[2][-1]
        sides = chart.states(u + np.outer([1e-7, -1e-7], flattest * chart.units(u)))
        return bool(np.linalg.slogdet(chart.equations(sides, np.tile(p, 2))[1])[0].prod() < 0)


def is_isolated(site: Site) -> bool:
    """Whether no exponent along its face is zero."""
    inner = site.parts[0]
    return not site.double and not (abs(inner.exponents) <= inner.edge).any()
