"""The characteristic matrix that all kinds of model share, and its rightmost exponents."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import get_lapack_funcs

from epifork.dynamics.arbitrary import arbitrary
from epifork.dynamics.delay_roots import dominant_root, rightmost_roots
from epifork.dynamics.products import product_exponents


@dataclass(frozen=True)
class Coordinates:
    """A linear subspace of the states. `rows` are the free states, and a vector is `basis @ vector[rows]`."""

    rows: np.ndarray
    basis: np.ndarray

    def restrict(self, matrices: np.ndarray) -> np.ndarray:
        """A stack of matrices that leave the subspace invariant, in its coordinates."""
        used, basis = self._used
        return matrices.take(self.rows, axis=1).take(used, axis=2) @ basis

    @cached_property
    def _used(self) -> tuple[np.ndarray, np.ndarray]:
        """The states that the subspace moves, and their rows of the basis. Entries for others may be NaN."""
        used = np.flatnonzero(self.basis.any(axis=1))
        return used, self.basis[used]


@dataclass(frozen=True, eq=False)
class Linearisation:
    """D(z) = z I - sum of matrices[k] exp(-z delays[k]), or exp(z) I - matrices[0] where `discrete`.

    So a map's exponents are the logarithms of its multipliers, and stability is Re z < 0 for every kind.
    """

    matrices: np.ndarray
    delays: np.ndarray
    discrete: bool
    noise: float  # the relative error of the matrices
    factors: Callable[[], np.ndarray] | None = None  # of a return map's matrix, over short times

    @property
    def size(self) -> int:
        return self.matrices.shape[1]

    def characteristic(self, z: complex) -> np.ndarray:
        return self._combined(np.exp(z) if self.discrete else z, -np.exp(-z * self.delays))

    def slope(self, z: complex) -> np.ndarray:
        """dD/dz. For a map it carries a factor of the multiplier."""
        return self._combined(np.exp(z) if self.discrete else 1.0, self.delays * np.exp(-z * self.delays))

    def _combined(self, diagonal: complex, weights: np.ndarray) -> np.ndarray:
        entries = weights @ self.matrices.reshape(len(weights), -1)
        entries[:: self.size + 1] += diagonal
        return entries.reshape(self.size, self.size)

    def within(self, coordinates: Coordinates) -> Linearisation:
        """The restriction to an invariant subspace."""
        if len(coordinates.rows) == self.size:
            return self
        factors = self.factors
        restricted = factors and (lambda: coordinates.restrict(factors()))
        return replace(self, matrices=coordinates.restrict(self.matrices), factors=restricted)

    def null_vectors(self, z: complex) -> tuple[np.ndarray, np.ndarray]:
        """The right and left null vectors q and w of D(z), with w D'(z) q = 1. Real where z is 0 or a flip's.

        By inverse iteration, which unlike a singular value decomposition does not depend on the states' units.
        """
        matrix, slope = self.characteristic(z), self.slope(z)
        if self.is_real(z):
            matrix, slope = matrix.real, slope.real
        rate = 1.0 if self.discrete else max(self.rate, abs(z)) or 1.0
        factor, solve = get_lapack_funcs(("getrf", "getrs"), (matrix,))
        q, w = arbitrary(2, self.size) + 0.5
        for shift in (1.3e-14, 1.7e-13, 1.1e-11):  # a shift the size of rounding can leave an exactly zero pivot
            lu, pivots, singular = factor(matrix + shift * rate * slope)
            if not singular:
                for _ in range(3):
                    q, w = solve(lu, pivots, slope @ q)[0], solve(lu, pivots, w @ slope, trans=1)[0]
                    q, w = q / abs(q).max(), w / abs(w).max()
                return q, w / (w @ slope @ q)
        return q * np.nan, w * np.nan

    def is_real(self, z: complex) -> bool:
        """Whether the exponent, or for a map its multiplier, is real."""
        return abs(z.imag) <= self.edge or (self.discrete and abs(abs(z.imag) - np.pi) <= self.edge)

    @cached_property
    def exponents(self) -> np.ndarray:
        """All exponents, or with delays the rightmost, by falling real part. NaN if they cannot be found."""
        return self.resolved(thorough=False)

    @cached_property
    def leading(self) -> np.ndarray:
        """The first of `exponents` alone, which is cheaper where the others need care."""
        if self.discrete and np.isfinite(self.matrices).all() and self.matrices.any():
            found = in_order(self._plain(1.0))
            tied = found[found.real >= found[0].real - 1e-9]  # stages of one step each turn Perron's root about 0
            return tied[[abs(tied.imag).argmin()]]
        if self.delays.any() and self.is_cooperative:
            return np.array([dominant_root(self.matrices, self.delays) + 0j])
        return self.exponents[:1]

    @cached_property
    def is_cooperative(self) -> bool:
        """Whether the states only feed one another. Then a real mode leads, and no delay can change their stability."""
        decay = np.eye(self.size, dtype=bool) & (self.delays == 0)[:, None, None] & (not self.discrete)
        return bool((self.matrices[~decay] >= 0).all() and np.isfinite(self.matrices).all())

    @property
    def may_hide_growth(self) -> bool:
        """Whether a mode that keeps the states non-negative may be other than the leading one."""
        return self.factors is None and not self.is_cooperative

    @property
    def deciding(self) -> np.ndarray:
        """The exponents that count for a block of absent states: the leading one, or all where it may hide growth."""
        return self.exponents if self.may_hide_growth else self.leading

    def resolved(self, *, thorough: bool) -> np.ndarray:
        """The exponents, well enough to count the unstable ones. With `thorough`, well enough to print."""
        found = self._plain(1.0)
        largest, longest = found.real.max(initial=-np.inf), self.delays.max()
        if self.factors and self.size and not largest < min(10, found.real.min() + 10 if thorough else 10):
            found = product_exponents(self.factors())
        elif thorough and longest and 1 < -largest * longest < np.inf:
            deeper = self._plain(min(-1.2 * largest * longest, 4.0))
            found = deeper if np.isfinite(deeper).all() else found
        return in_order(found)

    def _plain(self, depth: float) -> np.ndarray:
        if not np.isfinite(self.matrices).all():
            return np.full(self.size, np.nan + 0j)
        present = self.matrices[0]
        if len(self.matrices) > 1:
            lagging = (self.delays > 0) & self.matrices.any(axis=(1, 2))
            present = self.matrices[~lagging].sum(axis=0)
            if lagging.any():
                return rightmost_roots(present, self.matrices[lagging], self.delays[lagging], depth)
        found = (present[0] if self.size == 1 else np.linalg.eigvals(present)).astype(complex)
        return np.log(np.where(found == 0, 1e-300, found)) if self.discrete else found

    @cached_property
    def edge(self) -> float:
        """A real part smaller than this cannot be told from zero."""
        if self.discrete:
            return 100 * self.noise
        return 100 * self.noise * self.rate

    @cached_property
    def rate(self) -> float:
        """The size of the entries, in a measure that the states' units do not affect."""
        size = abs(self.matrices).sum(axis=0)
        return float(np.sqrt((size * size.T).max(initial=0.0)))


def solve_together(linears: list[Linearisation]) -> None:
    """Fill in the exponents of many equilibria without delays in one call, as the calls cost more than the work."""
    if not linears or linears[0].discrete or len(linears[0].matrices) > 1:
        return
    stack = np.array([linear.matrices[0] for linear in linears])
    if np.isfinite(stack).all():
        rates = np.sqrt(abs(stack * stack.swapaxes(1, 2)).max(axis=(1, 2), initial=0.0))
        spectra = np.sort_complex(np.linalg.eigvals(stack))[:, ::-1]
        for linear, exponents, rate in zip(linears, spectra, rates.tolist(), strict=True):
            vars(linear).update(exponents=exponents, rate=rate)


def in_order(exponents: np.ndarray) -> np.ndarray:
    """By falling real part, with the upper one of a pair first."""
    return exponents[np.lexsort((-exponents.imag, -exponents.real))]
