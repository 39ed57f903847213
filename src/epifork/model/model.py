"""The immutable model: what the user wrote, checked, with its current values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

from epifork.model.errors import ModelError, Notice
from epifork.model.expr import TIME, Expr, evaluate, fold, node, number, symbol, walk

Assignments = tuple[tuple[str, Expr], ...]


@dataclass(frozen=True)
class Flow:
    """`source -> target: rate`. None stands for the outside."""

    source: str | None
    target: str | None
    rate: Expr


@dataclass(frozen=True)
class Pulse:
    """Assignments made at `start`, `start + period`, ... They hold whole new values: `X += a` is `X + a`."""

    period: Expr
    start: Expr
    assignments: Assignments


@dataclass(frozen=True)
class Change:
    """Assignments to parameters or compartments, made once."""

    time: Expr
    assignments: Assignments


@dataclass(frozen=True)
class Range:
    """An interval of a parameter, or of an initial value named like `S(0)`."""

    name: str
    low: float
    high: float


@dataclass(frozen=True)
class Stated:
    """A claimed number, with the place value of its last digit: 0.01 for 18.48."""

    name: str
    value: float
    unit: float


@dataclass(frozen=True)
class Claim:
    """`subject` is "R0", or a type of bifurcation or solution; `qualifier` is a direction or a stability."""

    text: str
    subject: str
    qualifier: str | None = None
    values: tuple[Stated, ...] = ()
    formula: Expr | None = None


@dataclass(frozen=True, repr=False)
class Model:
    """A model, from `load` or `parse`.

    Its public parts are `title`, `text`, `kind`, `compartments`, `infected`, `parameters`,
    `initial_state` and `with_values`.
    """

    compartments: tuple[str, ...]
    equations: tuple[Expr, ...]  # as written, with flows summed in
    discrete: bool = False
    values: tuple[tuple[str, float], ...] = ()
    definitions: Assignments = ()  # each uses only earlier ones
    initial: Assignments = ()  # each may use parameters, definitions and the compartments of earlier ones
    flows: tuple[Flow, ...] = ()
    pulses: tuple[Pulse, ...] = ()
    changes: tuple[Change, ...] = ()
    infected: tuple[str, ...] = ()
    new_infections: Assignments = ()
    ranges: tuple[Range, ...] = ()
    uncertain: tuple[Range, ...] = ()
    period: Expr | None = None
    claims: tuple[Claim, ...] = ()
    title: str = ""
    source: str = field(default="", compare=False)  # the text as typed; empty once anything has changed
    notices: tuple[Notice, ...] = field(default=(), compare=False)

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self.values)

    @property
    def initial_state(self) -> dict[str, float]:
        state = dict.fromkeys(self.compartments, 0.0)
        known = {**self.parameters, **state, "t": 0.0}
        for (name, _), value in zip(self.initial, self.expand(value for _, value in self.initial), strict=True):
            known[name] = state[name] = evaluate([value], known)[0]
        return state

    @cached_property
    def kind(self) -> str:
        used = walk(self.expand(self.equations), stop=lambda item: item.op == "lag")
        if self.discrete:
            return "map"
        if any(item.op == "lag" for item in used):
            return "delay"
        if self.pulses:
            return "pulsed"
        return "forced" if TIME in used else "ode"

    def expand(self, roots: Iterable[Expr]) -> list[Expr]:
        """The roots with definitions written out, and delays moved inward until each wraps one compartment."""
        return _expand(roots, _meanings(self.definitions, self.compartments), self.compartments)

    def with_values(self, values: Mapping[str, float] | None = None, /, **named: float) -> Model:
        """A copy with other values for parameters, or for initial values named like "S(0)"."""
        parameters, initial = self.parameters, dict(self.initial)
        for name, value in {**(values or {}), **named}.items():
            if not math.isfinite(value):
                raise ModelError(f"{name} must be a finite number, not {value}.")
            if name in parameters:
                parameters[name] = float(value)
            elif name.endswith("(0)") and name[:-3] in self.compartments:
                initial[name[:-3]] = number(float(value))
            else:
                raise ModelError(f"'{name}' is not a parameter. The parameters are {', '.join(parameters)}.")
        return replace(self, values=tuple(parameters.items()), initial=tuple(initial.items()), source="")


@lru_cache(maxsize=64)
def _meanings(definitions: Assignments, compartments: tuple[str, ...]) -> dict[Expr, Expr]:
    meanings: dict[Expr, Expr] = {}
    for name, body in definitions:
        meanings[symbol(name)] = _expand([body], meanings, compartments)[0]
    return meanings


def _expand(roots: Iterable[Expr], meanings: Mapping[Expr, Expr], compartments: tuple[str, ...]) -> list[Expr]:
    def visit(item: Expr, args: list[Expr]) -> Expr:
        if item.op == "lag":
            return _delayed(args[0], args[1], compartments)
        return node(item.op, *args) if tuple(args) != item.args else meanings.get(item, item)

    return fold(roots, visit)


def _delayed(root: Expr, delay: Expr, compartments: tuple[str, ...]) -> Expr:
    def visit(item: Expr, args: list[Expr]) -> Expr:
        if item is TIME:
            return TIME - delay
        if item.op == "lag":
            return node("lag", item.args[0], item.args[1] + delay)
        if item.op == "sym" and item.value in compartments:
            return node("lag", item, delay)
        return node(item.op, *args) if args else item

    return fold([root], visit)[0]
