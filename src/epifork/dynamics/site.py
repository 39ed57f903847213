"""One solution at one set of parameter values, and its stability."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from epifork.dynamics.faces import Face
from epifork.dynamics.kinds import Kind, Returns
from epifork.dynamics.linear import Linearisation, in_order
from epifork.dynamics.results import Solution
from epifork.dynamics.setting import Setting


@dataclass(frozen=True, eq=False)
class Site:
    """`matrices` are the kind's Jacobians at x, where they are known already."""

    kind: Kind
    face: Face
    x: np.ndarray
    p: np.ndarray
    matrices: np.ndarray | None = None

    @cached_property
    def linear(self) -> Linearisation:
        kind, matrices = self.kind.restricted(self.face.singular), self.matrices
        if matrices is None:
            matrices = kind.linearise(self.x[:, None], self.p[:, None])[1][0]
        factors = (
            cache(partial(kind.factors, self.x, self.p)) if isinstance(kind, Returns) and kind.has_factors else None
        )
        return Linearisation(matrices, kind.delays(self.p), kind.discrete, kind.noise, factors)

    @cached_property
    def parts(self) -> tuple[Linearisation, ...]:
        """The diagonal blocks: first along the face, then one for each group of states that can invade it."""
        return tuple(self.linear.within(part) for part in (self.face.inner, *self.face.blocks))

    @cached_property
    def exponents(self) -> np.ndarray:
        """The exponents that decide stability: those along the face, and the leading one of each other block."""
        inner, *outer = self.parts
        return self._gathered([inner.exponents, *(part.leading for part in outer)])

    def _gathered(self, parts: list[np.ndarray]) -> np.ndarray:
        return in_order(np.concatenate([*parts, np.zeros(self.face.neutral)]))

    @cached_property
    def edge(self) -> float:
        """A real part smaller than this cannot be told from zero."""
        rates = 0.0 if self.kind.discrete else abs(self.linear.matrices.diagonal(axis1=1, axis2=2)).max()
        return float(np.nanmax([100 * self.kind.noise * rates, *(part.edge for part in self.parts), 0.0]))

    @property
    def stable(self) -> bool | None:
        growth = self.exponents.real
        if (growth > self.edge).any():
            return False
        return True if (growth < -self.edge).all() and not self.face.singular else None

    @property
    def period(self) -> float | None:
        periods = self.kind.periods(self.p[:, None])
        return None if periods is None else round(periods[0]) if self.kind.system.discrete else float(periods[0])

    @cached_property
    def orbit_points(self) -> np.ndarray:
        return self.kind.restricted(self.face.singular).orbit_points(self.x, self.p)

    def spectrum(self, *, thorough: bool = False) -> np.ndarray:
        """Eigenvalues, rightmost roots or multipliers. Unless `thorough`, a period map's invaders give only one each."""
        if thorough:
            exponents = self._gathered([part.resolved(thorough=True) for part in self.parts])
        elif self.linear.factors:
            exponents = self.exponents
        else:
            exponents = self._gathered([part.exponents for part in self.parts])
        exponents = exponents[np.isfinite(exponents)]
        if (longest := self.linear.delays.max()) and abs(exponents.imag).max(initial=0.0) * longest > 6:
            # The chain of ever faster roots goes on past the last one found, so what lies left of it has gaps.
            exponents = exponents[exponents.real >= min(exponents[exponents.imag.argmax()].real, -1 / longest)]
        if not self.kind.discrete:
            return exponents
        multipliers = np.where(exponents.real < -690, 0.0, np.exp(exponents.real.clip(max=709) + 1j * exponents.imag))
        return np.where(abs(exponents.imag) == np.pi, multipliers.real, multipliers)

    def distance(self, other: Site, floor: np.ndarray | float = 0.0) -> float:
        """The largest relative difference of a state, between the nearest points of the two solutions."""
        points = other.orbit_points
        size = np.maximum(np.maximum(abs(points), abs(self.x)), floor)
        return float((abs(points - self.x) / np.where(size > 0, size, 1.0)).max(axis=1).min())


def description(growth: np.ndarray, stable: bool | None, edge: float, *, turning: bool) -> str:
    """A solution's type in words. `turning` says that the exponents which decide it come in a complex pair."""
    if stable is None:
        on_edge = (abs(growth) <= edge).any()
        return (
            "neutral (the linearisation cannot decide)" if on_edge else "undecided (the model has no derivative there)"
        )
    if not stable and (growth < -edge).any():
        return "saddle-focus" if turning else "saddle"
    return f"{'stable' if stable else 'unstable'} {'focus' if turning else 'node'}"


def is_turning(site: Site) -> bool:
    """Whether orbits near it spiral: any complex pair, or with delays a rightmost one."""
    exponents = site.exponents[np.isfinite(site.exponents)]
    if site.linear.delays.any():
        exponents = exponents[:1]
    if site.kind.discrete:
        return bool((abs(np.sin(exponents.imag)) * np.exp(exponents.real.clip(max=0)) > 1e-6).any())
    return bool((abs(exponents.imag) > 1e-6 * abs(exponents)).any())


def solution_of(setting: Setting, site: Site) -> Solution:
    t = orbit = None
    if isinstance(site.kind, Returns):
        times, states = site.kind.restricted(site.face.singular).profiles(site.x[:, None], site.p[:, None], 200)
        t, orbit = times[:, 0], states[:, :, 0]
    spectrum = site.spectrum(thorough=True)
    growth = np.log(abs(spectrum) + 1e-300) if site.kind.discrete else spectrum.real
    words = description(growth, site.stable, site.edge, turning=is_turning(site))
    if site.stable is None and np.isnan(site.exponents).any():
        words = "undecided (its spectrum could not be computed)"
    return Solution(setting.label(site.x), setting.named(site.x), site.period, site.stable, spectrum, words, t, orbit)
