"""Other formats' functions, written in the few operations of the model language."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from graphlib import CycleError, TopologicalSorter

from epifork.model import limits
from epifork.model.errors import ModelError
from epifork.model.expr import COMPARISONS, ONE, PI, TWO, ZERO, Expr, fold, node, number, symbol, walk
from epifork.model.names import listed, shown
from epifork.model.writer import number_text

CONDITIONS = COMPARISONS | {"and", "or"}


@dataclass(frozen=True)
class Place:
    """Where something stands in the original file."""

    line: int | None = None
    element: str = ""

    def __str__(self) -> str:
        return self.element or f"line {self.line}"

    def error(self, message: str) -> ModelError:
        return ModelError(f"{self.element}: {message}" if self.element else message, self.line)

    def unsupported(self, feature: str, remedy: str) -> ModelError:
        return self.error(f"Not supported: {feature}. {remedy}")


def finite(value: float, place: Place) -> Expr:
    """The number, in the shortest spelling that gives it back."""
    if not math.isfinite(value):
        raise place.unsupported(f"the value {value}", "Give a finite number.")
    return number(Fraction(number_text(value)))


def rebuilt(item: Expr, args: list[Expr]) -> Expr:
    return node(item.op, *args, value=item.value)


def replaced(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Substitution that folds nothing, so that a formula stays as its author wrote it."""
    return fold([root], lambda item, args: replacements.get(item) or rebuilt(item, args))[0]


def in_order(uses: Mapping[str, Iterable[str]], places: Mapping[str, Place]) -> list[str]:
    """The keys, each after those it uses."""
    try:
        order = TopologicalSorter({name: sorted(used) for name, used in uses.items()}).static_order()
        return [name for name in order if name in uses]
    except CycleError as error:
        first, *others = error.args[1][:0:-1]
        through = f" through {listed(others)}" if others else ""
        raise places[first].error(f"{first} depends on itself{through}. Break the circle.") from None


def call(name: str, *args: Expr) -> Expr:
    """A call that `Functions.inlined` will write out."""
    return node("call", *args, value=name)


class Functions:
    """The functions that a file defines. They are written out where they are called."""

    def __init__(self) -> None:
        self.bodies: dict[str, Expr] = {}
        self.formals: dict[str, list[Expr]] = {}
        self.places: dict[str, Place] = {}
        self._ready: dict[str, Expr] = {}
        self._operations = 0

    def define(self, name: str, arguments: list[str], body: Expr, place: Place) -> None:
        # Arguments get names that no file can use, so that none captures a quantity of the model.
        self.formals[name] = [symbol(f"#{index}") for index in range(len(arguments))]
        self.bodies[name] = replaced(body, dict(zip(map(symbol, arguments), self.formals[name], strict=True)))
        self.places[name] = place

    def inlined(self, root: Expr, place: Place) -> Expr:
        uses: dict[str, set[str]] = {}
        pending = list(_called(root))
        while pending:
            name = pending.pop()
            if name in self.bodies and name not in uses and name not in self._ready:
                uses[name] = _called(self.bodies[name])
                pending += uses[name]
        for name in in_order(uses, self.places):
            self._ready[name] = self._without_calls(self.bodies[name], self.places[name])
        return self._without_calls(root, place)

    def spend(self, operations: int, place: Place) -> None:
        self._operations += operations
        if self._operations > limits.OPERATIONS:
            raise place.error(f"Written out, the formulas pass {limits.OPERATIONS:,} operations. Nest fewer.")

    def _without_calls(self, root: Expr, place: Place) -> Expr:
        def visit(item: Expr, args: list[Expr]) -> Expr:
            if item.op != "call":
                return rebuilt(item, args)
            if item.value not in self.bodies:
                raise place.error(f"There is no function '{shown(item.value)}'. Define it, or correct the name.")
            body, formals = self._ready[item.value], self.formals[item.value]
            check_count(item.value, len(formals), len(args), place)
            self.spend(len(walk([body])), place)
            return replaced(body, dict(zip(formals, args, strict=True)))

        return fold([root], visit)[0]


def _called(root: Expr) -> set[str]:
    return {item.value for item in walk([root]) if item.op == "call"}


def check_count(function: str, wanted: int, given: int, place: Place) -> None:
    if given != wanted:
        raise place.error(f"{function} takes {wanted} argument{'s' * (wanted != 1)}, not {given}. Correct the call.")


def negation(condition: Expr) -> Expr:
    opposite = {"lt": "ge", "le": "gt", "gt": "le", "ge": "lt", "eq": "ne", "ne": "eq"}.get(condition.op)
    if condition.op == "num":
        return ONE if condition is ZERO else ZERO
    return node(opposite, *condition.args) if opposite else node("eq", condition, ZERO)


def sign(x: Expr) -> Expr:
    return node("if", node("gt", x, ZERO), ONE, node("if", node("lt", x, ZERO), -ONE, ZERO))


def atan2(y: Expr, x: Expr) -> Expr:
    turn = node("if", node("gt", x, ZERO), ZERO, node("if", node("lt", y, ZERO), -PI, PI))
    return node("if", node("eq", x, ZERO), sign(y) * PI / TWO, node("atan", y / x) + turn)


def _square(x: Expr) -> Expr:
    return node("pow", x, TWO)


def _asin(x: Expr) -> Expr:
    return TWO * node("atan", x / (ONE + node("sqrt", ONE - _square(x))))  # the half angle holds at -1 and 1 too


OF_ONE: Mapping[str, Callable[[Expr], Expr]] = {
    **{op: partial(node, op) for op in ("exp", "sqrt", "sin", "cos", "tan", "tanh", "atan", "abs", "floor")},
    "ln": partial(node, "log"),
    "log10": lambda x: node("log", x) / node("log", number(10)),
    "ceil": lambda x: -node("floor", -x),
    "not": negation,
    "sinh": lambda x: (node("exp", x) - node("exp", -x)) / TWO,
    "cosh": lambda x: (node("exp", x) + node("exp", -x)) / TWO,
    "asin": _asin,
    "acos": lambda x: PI / TWO - _asin(x),
    "asinh": lambda x: node("log", x + node("sqrt", _square(x) + ONE)),
    "acosh": lambda x: node("log", x + node("sqrt", _square(x) - ONE)),
    "atanh": lambda x: node("log", (ONE + x) / (ONE - x)) / TWO,
}
