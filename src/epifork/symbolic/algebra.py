"""Algebra that keeps formulas short: factoring for reading, elimination, and the blocks of a matrix."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sympy as sp

from epifork.symbolic.convert import value_of

_MOST_TERMS_TO_GROUP = 40


class NoClosedForm(Exception):
    """A formula was not found. The message says why, in words that follow "because"."""


def size(expression: Any) -> int:
    """How many names and numbers a reader meets."""
    if expression.is_Atom:
        return int(expression != -1)
    if expression.is_Add:
        return sum(max(size(term), 1) for term in expression.args)
    return sum(map(size, expression.args))


def shortest(*expressions: Any) -> Any:
    return min(expressions, key=size)


class Frozen:
    """Stands a symbol in for each part that is not a rational function, so that exp(-mu*tau) survives factoring.

    With `split`, exp(-(a + b)*T) and exp(2*a*T) become powers of the same exp(-a*T) and exp(-b*T).
    """

    def __init__(self, *, split: bool = True) -> None:
        self.symbols: dict[Any, Any] = {}
        self.split = split
        self.shares: dict[Any, int] = {}  # the exponential of each term is taken as a root of this order

    def freeze(self, item: Any) -> Any:
        terms = [pair for wave in item.atoms(sp.exp) for pair in _exponent_terms(wave)]
        for term in {term for _, term in terms} - self.shares.keys():
            self.shares[term] = math.lcm(*(weight.q for weight, other in terms if other == term))
        return self._freeze(item)

    def _freeze(self, item: Any) -> Any:
        if item.is_Atom:
            return item
        if item.is_Add or item.is_Mul or (item.is_Pow and item.exp.is_Integer):
            return item.func(*map(self._freeze, item.args))
        if self.split and isinstance(item, sp.exp):
            powers = {
                sp.exp(-term / self.shares[term]): -weight * self.shares[term] for weight, term in _exponent_terms(item)
            }
            if all(power.is_Integer and abs(power) < 9 for power in powers.values()):
                return sp.Mul(*(self._stand_in(part) ** power for part, power in powers.items()))
        return self._stand_in(item)

    def _stand_in(self, part: Any) -> Any:
        return self.symbols.setdefault(part, sp.Symbol(f"@{len(self.symbols)}"))

    def thaw(self, item: Any) -> Any:
        item = item.xreplace({stand_in: part for part, stand_in in self.symbols.items()})
        return item.replace(lambda part: part.is_Mul, _joined_exponentials) if self.shares else item


def _exponent_terms(wave: Any) -> list[tuple[Any, Any]]:
    return [term.as_coeff_Mul(rational=True) for term in sp.Add.make_args(sp.expand_mul(wave.args[0]))]


def _joined_exponentials(item: Any) -> Any:
    waves, others = sp.sift(item.args, lambda factor: isinstance(factor, sp.exp), binary=True)
    if len(waves) < 2:
        return item
    return sp.Mul(*others, sp.exp(sp.factor_terms(sp.Add(*(sp.expand_mul(wave.args[0]) for wave in waves)))))


@lru_cache(maxsize=4096)
def _irreducible(polynomial: Any) -> tuple[Any, tuple[tuple[Any, int], ...]]:
    """The constant and the irreducible factors of a polynomial, each with its power."""
    if not polynomial.is_Add:
        return (polynomial, ()) if polynomial.is_Rational else (sp.S.One, ((polynomial, 1),))
    ring, element = sp.sring(polynomial, domain=sp.QQ)
    if not element:
        return sp.S.Zero, ()
    constant, found = _factored(element)
    return ring.domain.to_sympy(constant), tuple((factor.as_expr(), power) for factor, power in found)


def _factored(element: Any) -> tuple[Any, list[tuple[Any, int]]]:
    """Epidemic formulas are linear in most names. A factor free of such a name also divides that name's coefficient."""
    if element.is_ground:
        return element.LC, []
    linear = [gen for gen, degree in zip(element.ring.gens, element.degrees(), strict=True) if degree == 1]
    if len(element) == 1:
        return element.LC, [(gen, power) for gen, power in zip(element.ring.gens, element.LM, strict=True) if power]
    if not linear:
        return element.factor_list()  # type: ignore[no-any-return]
    slopes = [element.diff(gen) for gen in linear]
    smallest = min([*slopes, *(element - gen * slope for gen, slope in zip(linear, slopes, strict=True))], key=lambda part: len(part) or math.inf)
    found = []
    for factor, power in _factored(smallest)[1]:
        times = 0
        while times < power and not (division := element.div(factor))[1]:
            element, times = division[0], times + 1
        found += [(factor, times)] * bool(times)
    content, primitive = element.primitive()
    sign = 1 if primitive.LC > 0 else -1
    return content * sign, [(primitive * sign, 1), *found]


def factors(expression: Any) -> tuple[Any, Counter[Any]]:
    """A rational function's constant and irreducible factors. Those of the denominator have negative powers."""
    constant, powers = sp.S.One, Counter[Any]()
    for part in sp.Mul.make_args(expression):
        base, power = part.as_base_exp() if part.is_Pow else (part, 1)
        if base.is_Add and any(item.exp.is_negative for item in base.atoms(sp.Pow)):
            scale, inner = _sum_factors(base)
            found = tuple(inner.items())
        else:
            scale, found = _irreducible(base)
        constant *= scale**power
        for factor, times in found:
            powers[factor] += times * int(power)
    return constant, Counter({factor: power for factor, power in powers.items() if power and constant != 0})


@lru_cache(maxsize=1024)
def _sum_factors(fractions: Any) -> tuple[Any, Counter[Any]]:
    terms = [factors(term) for term in fractions.args]
    common = {factor: min(powers[factor] for _, powers in terms) for _, each in terms for factor in each}
    rest = sp.Add(
        *(scale * product({item: powers[item] - low for item, low in common.items()}) for scale, powers in terms)
    )
    constant, found = factors(rest)
    found.update(common)
    return constant, found


def product(powers: Mapping[Any, int]) -> Any:
    return sp.Mul(*(factor**power for factor, power in powers.items()))


def factored(expression: Any) -> Any:
    """In lowest terms, as a product of irreducible factors. Zero if it is identically zero as a rational function."""
    frozen = Frozen()
    constant, powers = factors(frozen.freeze(expression))
    return frozen.thaw(constant * product(powers))


def tidy(expression: Any, values: Mapping[str, float]) -> Any:
    """Factored, with each sum grouped and turned so that it is positive at the values: (1 - m), not -(m - 1)."""
    frozen = Frozen()
    constant, powers = factors(frozen.freeze(expression))
    signs = {}
    for factor in powers:
        value = value_of(frozen.thaw(factor), values) if factor.is_Add else 1
        signs[factor] = -1 if value < 0 or (not value > 0 and _looks_negative(factor)) else 1
        constant *= signs[factor] ** (powers[factor] % 2)
    differences = [factor for factor, power in powers.items() if power % 2 and _is_difference(factor)]
    if constant < 0 and differences:  # the sign belongs to the factor that can change sign: R0 - 1
        signs[max(differences, key=size)] *= -1
        constant = -constant
    parts = (_grouped(signs[factor] * factor) ** power for factor, power in powers.items())
    return frozen.thaw(sp.Mul(constant, *parts))


def _is_difference(polynomial: Any) -> bool:
    terms = sp.Add.make_args(polynomial)
    complement = len(terms) == 2 and size(polynomial) == 2 and any(term.is_number for term in terms)
    return not complement and len({term.as_coeff_Mul()[0] < 0 for term in terms}) == 2


def _looks_negative(polynomial: Any) -> bool:
    terms = sorted(sp.Add.make_args(polynomial), key=size)
    signs = [-1 if term.as_coeff_Mul()[0] < 0 else 1 for term in terms]
    return (sum(signs) or signs[0]) < 0


@lru_cache(maxsize=4096)
def _grouped(polynomial: Any) -> Any:
    """An expanded polynomial with common factors taken out of some of its terms, greedily."""
    terms = sp.Add.make_args(polynomial)
    counts = Counter(name for term in terms for name in term.free_symbols)
    shared = sorted((name for name in counts if counts[name] > 1), key=lambda name: (-counts[name], name.name))
    if len(terms) > _MOST_TERMS_TO_GROUP:
        return polynomial
    options = []
    for name in shared[: 4 if len(terms) < 9 else 1]:
        inside = sp.Add(*(term for term in terms if name in term.free_symbols))
        options.append(_regrouped(inside) + _regrouped(polynomial - inside))
    return shortest(*options, polynomial)


def _regrouped(polynomial: Any) -> Any:
    constant, found = _irreducible(polynomial) if polynomial.is_Add else (polynomial, ())
    parts = []
    for factor, power in found:
        if _looks_negative(factor):
            constant, factor = constant * (-1) ** power, -factor
        parts.append(_grouped(factor) ** power)
    return sp.Mul(constant, *parts)


def neat(expression: Any, values: Mapping[str, float]) -> Any:
    """The shortest of the expression as it stands, with its terms tidied one by one, and tidied as a whole."""
    by_terms = sp.Add(*(tidy(term, values) for term in sp.Add.make_args(expression)))
    return shortest(tidy(expression, values), expression, by_terms)


def blocks(links: Sequence[Sequence[bool]]) -> list[list[int]]:
    """The irreducible blocks of a matrix with this pattern, each after the blocks that feed it."""
    count = len(links)
    reach = [{row} | {column for column in range(count) if links[row][column]} for row in range(count)]
    for middle in range(count):
        for sources in reach:
            if middle in sources:
                sources |= reach[middle]
    found = {tuple(other for other in sorted(reach[row]) if row in reach[other]) for row in range(count)}
    return [list(block) for block in sorted(found, key=lambda block: (len(reach[block[0]]), block))]


def matrix_blocks(matrix: Any) -> list[list[int]]:
    return blocks([[entry != 0 for entry in row] for row in matrix.tolist()])


def determinant(matrix: Any) -> Any:
    """By cofactors along the sparsest row, with nothing multiplied out."""
    if matrix.rows < 2:
        return matrix[0] if matrix.rows else sp.S.One
    row = max(range(matrix.rows), key=lambda row: list(matrix.row(row)).count(0))
    entries = [(column, entry) for column, entry in enumerate(matrix.row(row)) if entry != 0]
    return sp.Add(*((-1) ** (row + at) * entry * determinant(matrix.minor_submatrix(row, at)) for at, entry in entries))


def solve_linear(matrix: Any, right: Any, values: Mapping[str, float]) -> Any:
    """matrix^-1 right, block by block, so that each entry stays a sum over the routes that lead to it."""
    result = sp.zeros(*right.shape)
    for block in matrix_blocks(matrix):
        square = matrix.extract(block, block)
        divisor = tidy(determinant(square), values)
        if divisor == 0:
            raise NoClosedForm("a matrix that it needs has no inverse")
        inflow = (right - matrix * result).extract(block, list(range(right.cols)))
        for place, row in enumerate(block):
            minors = [square.minor_submatrix(other, place) for other in range(len(block))]
            weights = [tidy((-1) ** (place + at) * determinant(minor), values) for at, minor in enumerate(minors)]
            for column in range(right.cols):
                routes = [weight * entry for weight, entry in zip(weights, inflow.col(column), strict=True)]
                result[row, column] = sp.Add(*routes) / divisor
    return result


def eigenvalues(matrix: Any) -> list[Any]:
    """With multiplicity. Raises NoClosedForm unless each is a rational function of the entries."""
    unknown, found = sp.Symbol("@root"), []
    for block in matrix_blocks(matrix):
        frozen = Frozen()
        polynomial = frozen.freeze(determinant(unknown * sp.eye(len(block)) - matrix.extract(block, block)))
        for factor, power in factors(polynomial)[1].items():
            if factor.has(unknown):
                if sp.degree(factor, unknown) > 1:
                    raise NoClosedForm("its eigenvalues have no simple form")
                found += [frozen.thaw(roots(factor, unknown)[0])] * power
    return found


def coefficients(polynomial: Any, unknown: Any) -> list[Any]:
    """Of an expanded polynomial, from the constant term up."""
    found: dict[int, list[Any]] = {}
    for term in sp.Add.make_args(polynomial):
        rest, power = term.as_coeff_exponent(unknown)
        found.setdefault(int(power), []).append(rest)
    return [sp.Add(*found.get(power, [])) for power in range(max(found) + 1)]


def roots(polynomial: Any, unknown: Any) -> list[Any]:
    """Of an expanded polynomial of degree 1 or 2; of any other, none."""
    match coefficients(polynomial, unknown):
        case [b, a]:
            return [-b / a]
        case [c, b, a]:
            a, b, c = (-a, -b, -c) if _looks_negative(a) else (a, b, c)
            root = sp.sqrt(_regrouped(-b if _looks_negative(b) else b) ** 2 - 4 * _regrouped(a) * _regrouped(c))
            return [(_regrouped(-b) + sign * root) / (2 * _regrouped(a)) for sign in (1, -1)]
    return []


@dataclass(frozen=True)
class Branch:
    """Unknowns in terms of earlier ones. If there is a `polynomial`, the unknown `last` is any of its roots."""

    steps: tuple[tuple[Any, Any], ...] = ()
    last: Any = None
    polynomial: Any = None

    def resolved(self, root: Any = None) -> dict[Any, Any]:
        """Each unknown in terms of `last` alone, or at this root."""
        known: dict[Any, Any] = {}
        for unknown, value in self.steps:
            known[unknown] = factored(value.xreplace(known))
        at_root = {} if root is None else {self.last: root}
        return {unknown: value.xreplace(at_root) for unknown, value in known.items()} | at_root

    def solutions(self) -> list[dict[Any, Any]]:
        if self.polynomial is None:
            return [self.resolved()]
        return [self.resolved(root) for root in roots(self.polynomial, self.last)]


def eliminate(equations: Sequence[Any], unknowns: Sequence[Any], nonzero: Sequence[Any] = ()) -> Iterator[Branch]:
    """Isolated solutions of rational equations, for parameters in general position.

    Splits on factors, and eliminates one unknown at a time from an equation that is linear in it, the earlier unknowns
    by preference. Solutions that cannot be reached so are missed.
    """
    frozen = Frozen()
    equations, nonzero = list(map(frozen.freeze, equations)), list(map(frozen.freeze, nonzero))
    if any(part.has(*unknowns) for part in frozen.symbols):
        raise NoClosedForm("the equations are not rational in the compartments")
    nonzero += [item.base for equation in equations for item in equation.atoms(sp.Pow) if item.exp.is_negative]
    for branch in _eliminate(equations, list(unknowns), nonzero):
        steps = tuple((unknown, frozen.thaw(value)) for unknown, value in branch.steps)
        yield Branch(steps, branch.last, None if branch.polynomial is None else frozen.thaw(branch.polynomial))


def _eliminate(equations: list[Any], unknowns: list[Any], nonzero: list[Any]) -> Iterator[Branch]:
    excluded: set[Any] = set()
    for constant, powers in map(factors, nonzero):
        if constant == 0 or not constant.is_finite:
            return
        excluded |= {factor for factor in powers if factor.has(*unknowns)}
    choices = [
        [factor for factor, power in powers.items() if power > 0 and factor.has(*unknowns) and factor not in excluded]
        for constant, powers in map(factors, equations)
        if constant != 0
    ]
    if not all(choices):
        return
    if split := next((options for options in choices if len(options) > 1), None):
        others = [sp.Mul(*options) for options in choices if options is not split]
        for place, factor in enumerate(split):
            yield from _eliminate([factor, *others], unknowns, [*excluded, *split[:place]])
        return
    polynomials = list(dict.fromkeys(options[0] for options in choices))
    pivots = [
        (parts[1].has(*unknowns), unknown is unknowns[-1], size(polynomial), place, polynomial, parts)
        for polynomial in polynomials
        for place, unknown in enumerate(unknowns)
        if len(parts := coefficients(polynomial, unknown)) == 2
    ]
    if pivots:
        *_, place, used, (constant, slope) = min(pivots, key=lambda pivot: pivot[:4])
        known = {unknowns[place]: factored(-constant / slope)}
        rest = [polynomial.xreplace(known) for polynomial in polynomials if polynomial is not used]
        kept = [slope, *(factor.xreplace(known) for factor in excluded)]
        for branch in _eliminate(rest, unknowns[:place] + unknowns[place + 1 :], kept):
            yield Branch((*branch.steps, *known.items()), branch.last, branch.polynomial)
    elif len(unknowns) == len(polynomials) < 2:
        yield Branch((), *unknowns, *polynomials)


def solve_for(equation: Any, unknown: Any, values: Mapping[str, float]) -> Any:
    """The unknown that makes `equation` zero, where it is linear in it or in one exp or log of it. Otherwise None."""
    found = (_solve_for(equation, unknown, values, Frozen(split=split)) for split in (False, True))
    return next((solution for solution in found if solution is not None), None)


def _solve_for(equation: Any, unknown: Any, values: Mapping[str, float], frozen: Frozen) -> Any:
    powers = factors(frozen.freeze(equation))[1]
    carriers = [unknown, *(stand_in for part, stand_in in frozen.symbols.items() if part.has(unknown))]
    sums = [factor for factor, power in powers.items() if power > 0 and factor.is_Add and factor.has(*carriers)]
    present = [carrier for carrier in carriers if sums and sums[0].has(carrier)]
    if len(sums) != 1 or len(present) != 1 or len(coefficients(sums[0], present[0])) != 2:
        return None
    level, part = tidy(frozen.thaw(roots(sums[0], present[0])[0]), values), frozen.thaw(present[0])
    if isinstance(part, sp.exp):
        top, bottom = sp.fraction(level)
        logarithm = -sp.log(bottom / top) if size(top) < size(bottom) or top.is_number else sp.log(level)
        return solve_for(part.args[0] - logarithm, unknown, values) if value_of(level, values) > 0 else None
    if isinstance(part, sp.log):
        return solve_for(part.args[0] - sp.exp(level), unknown, values)
    return level if part == unknown else None
