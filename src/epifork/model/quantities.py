"""Values and ranges, read the same way in a file and on the command line."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from fractions import Fraction

from epifork.model.errors import ModelError
from epifork.model.expr import Expr, build, evaluate, fold, names, node, number, rebuilt
from epifork.model.grammar import read_expression
from epifork.model.lines import Piece
from epifork.model.model import Model, Range
from epifork.model.names import shown
from epifork.model.scope import Scope
from epifork.model.statements import assignment

_UNSIGNED = r"\d{1,20}(?:\.\d{1,20})?"
_NOT_ARITHMETIC = re.compile(rf"(?:{_UNSIGNED} ?\* ?(?=10-))?({_UNSIGNED})(-| ?\+- ?)({_UNSIGNED})")
_BITS = 4096  # exact arithmetic stops here, so that 9^9^9 costs nothing


def folded(root: Expr) -> Expr:
    """The root with its rational arithmetic done exactly, so that 2×10⁻¹ and 0.2 are the same float."""

    def visit(item: Expr, args: list[Expr]) -> Expr:
        if not args or any(arg.op != "num" for arg in args):
            return rebuilt(item, args)
        size = sum(arg.value.numerator.bit_length() + arg.value.denominator.bit_length() for arg in args)
        base, power = args[0].value, args[-1].value
        if item.op == "pow" and power.denominator == 1 and base and abs(power) * size < 4 * _BITS:
            return number(Fraction(base) ** power)
        exact = size < _BITS and item.op != "pow" and (item.op != "div" or power)
        return build(item.op, *args) if exact else node(item.op, *args)

    return fold([root], visit)[0]


def finite_value(root: Expr, piece: Piece) -> float:
    """The value of an expression that holds no names."""
    if lookalike := _NOT_ARITHMETIC.fullmatch(piece.text):
        _refuse_lookalike(lookalike, piece)
    value = evaluate([folded(root)], {})[0]
    if not math.isfinite(value):
        cause = "it divides by zero, overflows or leaves a function's domain"
        raise ModelError(f"'{shown(piece.text)}' is not a finite number: {cause}. Correct it.", piece.line)
    return value


def _refuse_lookalike(match: re.Match[str], piece: Piece) -> None:
    """Refuse what is a subtraction only to the letter: 0.1-0.5, 0.5+-0.1 and 2*10-3."""
    first, sign, second = match.groups()
    if sign != "-" or float(first) < float(second):
        remedy = "Give one value, and a range as 'vary: beta = 0.1 .. 0.5'. For a difference, put spaces around '-'."
        raise ModelError(f"'{shown(piece.text)}' looks like a range. {remedy}", piece.line)
    if first == "10" and second.isdigit():
        remedy = "Write as in 2e-3. For a difference, put spaces around '-'."
        raise ModelError(f"'{shown(piece.text)}' seems to have lost the superscript of its power. {remedy}", piece.line)


def read_constant(piece: Piece) -> float:
    words = set(re.findall(r"(?<![\w.])[^\W\d]\w*", piece.text))
    try:
        root = read_expression(piece, Scope())
    except ModelError as error:
        if not (words and "is not defined" in error.message):
            raise
        root = None
    if root is None or names([root]) - {"pi"}:
        raise ModelError(f"'{shown(piece.text)}' is not a number. Write one such as 0.5, 1/70 or 2e-3.", piece.line)
    return finite_value(root, piece)


def read_ranges(model: Model, parts: Iterable[Piece], most: float = math.inf) -> tuple[Range, ...]:
    ranges: list[Range] = []
    for part in parts:
        statement = assignment(part, "beta = 0 .. 5")
        name = model.settable(statement.target, part.line)
        ends = re.split(r"\.{2,3}|\bto\b|~", statement.right.text)
        if len(ends) != 2 or statement.operator != "=" or not all(map(str.strip, ends)):
            raise ModelError(f"'{shown(part.text)}' is not a range. Write {name} = LOW .. HIGH.", part.line)
        low, high = (read_constant(Piece(end.strip(), part.line)) for end in ends)
        add_range(model, ranges, Range(name, low, high), most, part.line)
    return tuple(ranges)


def add_range(model: Model, ranges: list[Range], new: Range, most: float, line: int | None = None) -> None:
    if not new.low < new.high:
        message = f"The range of {new.name} runs from {new.low:g} to {new.high:g}. Put the lower end first."
        raise ModelError(message, line)
    if any(old.name == new.name for old in ranges):
        raise ModelError(f"{new.name} has two ranges. Keep one.", line)
    if len(ranges) >= most:
        raise ModelError(f"At most {most} ranges can be varied at once. Remove that of {new.name}.", line)
    for end in (new.low, new.high) if model.times and new.name in model.parameters else ():
        times = evaluate(model.expand(time for _, time in model.times), {**model.parameters, new.name: end})
        for (role, _), time in zip(model.times, times, strict=True):
            if time < 0:
                raise ModelError(f"At {new.name} = {end:g} a {role} is {time:g}, below 0. Narrow the range.", line)
    ranges.append(new)
