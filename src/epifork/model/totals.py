"""Conserved totals: weighted sums of the compartments that nothing changes."""

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from epifork.model.expr import AT_ZERO, CONDITIONS, Expr, exact, walk

_PRIMES = [2**31 - gap for gap in (1, 19, 61, 69, 85, 99)]  # products of two residues fit in 64 bits
_SPARE_BITS = 22  # most residues pass for some fraction, so only one this much shorter than the modulus is believed


def conserved_totals(changes: Sequence[Sequence[Expr]], values: Mapping[str, float]) -> list[list[Fraction]]:
    """A basis of the weights w with sum(w[i] * change[i]) = 0 identically, for every row of `changes`.

    Names that `values` leaves out are free. The rows are evaluated at random points of a finite field, with each
    function standing for an arbitrary one. That is exact, so a leak of 1e-20 is still a leak and units do not matter.
    Long weights are put together from several fields, by the Chinese remainder theorem. They must be ratios of whole
    numbers below 1e24; a total with other weights is not found.
    """
    modulus, residues = 1, np.array(0, object)
    for prime in _PRIMES:
        basis = _null_space(changes, values, prime).astype(object)
        residues = residues + modulus * ((basis - residues) * pow(modulus, -1, prime) % prime)
        modulus *= prime
        fractions = {residue: _short_fraction(residue, modulus) for residue in set(residues.flat)}
        known = {residue: fraction for residue, fraction in fractions.items() if fraction is not None}
        if len(known) == len(fractions):
            break
    return [[known[residue] for residue in row] for row in residues if known.keys() >= set(row)]


def _null_space(changes: Sequence[Sequence[Expr]], values: Mapping[str, float], prime: int) -> np.ndarray:
    """The weights modulo the prime, as [total, compartment], by Gauss-Jordan elimination."""
    size = len(changes[0])
    matrix = np.vstack([np.stack(_residues(row, values, size + 4, prime), axis=1) for row in changes])
    pivots: list[int] = []
    for column in range(size):
        rank = len(pivots)
        if (candidates := np.flatnonzero(matrix[rank:, column])).size:
            matrix[[rank, rank + candidates[0]]] = matrix[[rank + candidates[0], rank]]
            row = matrix[rank, column:] * pow(int(matrix[rank, column]), -1, prime) % prime
            matrix[:, column:] = (matrix[:, column:] - np.outer(matrix[:, column], row)) % prime
            matrix[rank, column:] = row
            pivots.append(column)
    free = sorted(set(range(size)) - set(pivots))
    basis = np.eye(size, dtype=np.int64)[free]
    basis[:, pivots] = -matrix[: len(pivots), free].T % prime
    return basis


def _short_fraction(residue: int, modulus: int) -> Fraction | None:
    """Wang's rational reconstruction."""
    (previous, remainder), (factor_before, factor) = (modulus, residue), (0, 1)
    while 2 * remainder**2 > modulus:
        quotient = previous // remainder
        previous, remainder = remainder, previous - quotient * remainder
        factor_before, factor = factor, factor_before - quotient * factor
    return Fraction(remainder, factor) if abs(max(remainder, 1) * factor) << _SPARE_BITS < modulus else None


def _power(base: np.ndarray, exponent: int, prime: int) -> np.ndarray:
    result = np.ones_like(base)
    for bit in bin(exponent % (prime - 1))[2:]:
        result = result * result % prime
        if bit == "1":
            result = result * base % prime
    return result


def _arbitrary(label: str, prime: int, *args: np.ndarray) -> np.ndarray:
    """A fixed function of the arguments with no algebraic structure, and unrelated from one prime to the next."""
    mixed = np.array([zlib.crc32(label.encode(), prime)], np.uint64)
    for arg in args:
        mixed = mixed + arg.astype(np.uint64) + np.uint64(1)
        for _ in range(3):
            mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed % np.uint64(prime)).astype(np.int64)


def _residues(roots: Sequence[Expr], values: Mapping[str, float], points: int, prime: int) -> list[np.ndarray]:
    results: dict[Expr, np.ndarray] = {}
    order = walk(roots)
    uses = Counter([*roots, *(arg for item in order for arg in item.args)])
    for item in order:
        args = [results[arg] for arg in item.args]
        for arg in item.args:  # a large model's values would not fit in memory all at once
            uses[arg] -= 1
            if not uses[arg]:
                del results[arg]
        if item.op == "num" or item.value in values:
            ratio = item.value if item.op == "num" else exact(values[item.value])
            result = np.array([ratio.numerator * pow(ratio.denominator, prime - 2, prime) % prime])
        elif item.op == "sym":
            result = _arbitrary(item.value, prime, np.arange(points))
        else:
            result = _operate(item, args, prime)
        results[item] = result % prime
    return [np.broadcast_to(results[root], points) for root in roots]


def _operate(item: Expr, args: list[np.ndarray], prime: int) -> np.ndarray:
    a, b, last = args[0], args[-1], item.args[-1]
    match item.op:
        case "add":
            return a + b
        case "sub":
            return a - b
        case "neg":
            return -a
        case "mul":
            return a * b
        case "div":
            return a * (_power(b, -1, prime) if b.size > 1 else pow(int(b[0]), prime - 2, prime))
        case "pow" if last.op == "num" and last.value.denominator == 1:
            return _power(a, int(last.value), prime)
        case "if":
            truth = a if item.args[0].op in CONDITIONS else np.where(a > 1, _arbitrary("if", prime, a), a)
            return truth * args[1] % prime + (1 - truth) * b % prime
        case op if op in AT_ZERO:
            return np.where(a == 0, int(AT_ZERO[op].value), _arbitrary(op, prime, a))
    return _arbitrary(item.op, prime, *args)
