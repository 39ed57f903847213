"""Conserved totals: weighted sums of the compartments that nothing changes."""

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from epifork.model.expr import Expr, exact, walk

_PRIME = 2**31 - 1  # products of two residues fit in 64 bits
_AT_ZERO = {"exp": 1, "cos": 1, "sin": 0, "tan": 0, "tanh": 0, "atan": 0, "sqrt": 0, "abs": 0}


def conserved_totals(changes: Sequence[Sequence[Expr]], values: Mapping[str, float]) -> list[list[Fraction]]:
    """A basis of the weights w with sum(w[i] * change[i]) = 0 identically, for every row of `changes`.

    Names that `values` leaves out are free. The rows are evaluated at random points of a finite field, with each
    function standing for an arbitrary one. That is exact, so a leak of 1e-20 is still a leak and units do not matter.
    Weights must be ratios of whole numbers below 32,768; a total with other weights is not found.
    """
    size = len(changes[0])
    matrix = np.vstack([np.stack(_residues(row, values, size + 4), axis=1) for row in changes])
    pivots: list[int] = []
    for column in range(size):
        rank = len(pivots)
        if (candidates := np.flatnonzero(matrix[rank:, column])).size:
            matrix[[rank, rank + candidates[0]]] = matrix[[rank + candidates[0], rank]]
            row = matrix[rank, column:] * pow(int(matrix[rank, column]), -1, _PRIME) % _PRIME
            matrix[:, column:] = (matrix[:, column:] - np.outer(matrix[:, column], row)) % _PRIME
            matrix[rank, column:] = row
            pivots.append(column)
    totals = []
    for free in sorted(set(range(size)) - set(pivots)):
        weights = [Fraction(0)] * size
        weights[free] = Fraction(1)
        for rank, pivot in enumerate(pivots):
            weights[pivot] = _small_fraction(-int(matrix[rank, free]) % _PRIME)
        totals.append(weights)
    return [weights for weights in totals if all(weight.denominator < 2**15 for weight in weights)]


def _small_fraction(residue: int) -> Fraction:
    """Wang's rational reconstruction."""
    (previous, remainder), (factor_before, factor) = (_PRIME, residue), (0, 1)
    while remainder >= 2**15:
        quotient = previous // remainder
        previous, remainder = remainder, previous - quotient * remainder
        factor_before, factor = factor, factor_before - quotient * factor
    return Fraction(remainder, factor)


def _power(base: np.ndarray, exponent: int) -> np.ndarray:
    result = np.ones_like(base)
    for bit in bin(exponent % (_PRIME - 1))[2:]:
        result = result * result % _PRIME
        if bit == "1":
            result = result * base % _PRIME
    return result


def _arbitrary(label: str, *args: np.ndarray) -> np.ndarray:
    """A fixed function of the arguments with no algebraic structure."""
    mixed = np.array([zlib.crc32(label.encode())], np.uint64)
    for arg in args:
        mixed = mixed + arg.astype(np.uint64) + np.uint64(1)
        for _ in range(3):
            mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed % np.uint64(_PRIME)).astype(np.int64)


def _residues(roots: Sequence[Expr], values: Mapping[str, float], points: int) -> list[np.ndarray]:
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
            result = np.array([ratio.numerator * pow(ratio.denominator, _PRIME - 2, _PRIME) % _PRIME])
        elif item.op == "sym":
            result = _arbitrary(item.value, np.arange(points))
        else:
            result = _operate(item, args)
        results[item] = result % _PRIME
    return [np.broadcast_to(results[root], points) for root in roots]


def _operate(item: Expr, args: list[np.ndarray]) -> np.ndarray:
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
            return a * (_power(b, -1) if b.size > 1 else pow(int(b[0]), _PRIME - 2, _PRIME))
        case "pow" if last.op == "num" and last.value.denominator == 1:
            return _power(a, int(last.value))
        case "if":
            return a * args[1] % _PRIME + (1 - a) * b % _PRIME
        case op if op in _AT_ZERO:
            return np.where(a == 0, _AT_ZERO[op], _arbitrary(op, a))
    return _arbitrary(item.op, *args)
