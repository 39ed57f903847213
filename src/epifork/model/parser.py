"""Model text to a checked `Model`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from graphlib import CycleError, TopologicalSorter

from epifork.model import limits, numerals
from epifork.model.claims import read_claim
from epifork.model.errors import ModelError
from epifork.model.expr import Expr, fold, names, node, number, symbol, walk
from epifork.model.grammar import read_expression
from epifork.model.lines import Piece, logical_lines
from epifork.model.model import Assignments, Change, Flow, Model, Pulse
from epifork.model.names import NAME, Names, listed, loose, shown
from epifork.model.quantities import finite_value, read_ranges
from epifork.model.scope import Scope
from epifork.model.slips import with_slips
from epifork.model.statements import Assignment, Declaration, Statements, assignment, sort_statements
from epifork.model.tokens import NEXT

_AFTER = r"(?:\^?[({]?\+[)}]?)"
_JUMP_TARGET = re.compile(rf"({NAME})(?:{_AFTER}|[(\[](?:t|t_[nk]|[nk](?:T|τ|tau)){_AFTER}?[)\]])?")
_OPERATIONS = {"+=": "add", "-=": "sub", "*=": "mul", "/=": "div"}


def parse(text: str) -> Model:
    """The model that the text describes. Raises ModelError, with the line, if it describes none."""
    if not isinstance(text, str):
        raise ModelError(f"parse takes a model's text, not {type(text).__name__}. To read a file, use load.")
    title, lines = logical_lines(text)
    return with_slips(replace(_Assembly(sort_statements(lines)).model(), title=title, source=text))


class _Assembly:
    """Reads the right sides, once all the left sides have said which names there are."""

    def __init__(self, statements: Statements) -> None:
        self.statements = statements
        self.compartments = _compartments(statements)
        index = statements.steps[0].arguments[0] if statements.steps else None
        self.declared = _declared(statements, self.compartments, index)
        self.scope = Scope(self.compartments, self.declared, index)
        self.scope.constants = {name for name, item in self.declared.items() if _is_numeric(item.right.text)}
        self.bodies: dict[str, Expr] = {}
        self.calling: list[str] = []
        self.written_out = 0
        self.scope.functions = {
            name: partial(self.call, name) for name, item in self.declared.items() if item.arguments
        }
        self.read: list[tuple[Expr, int | None]] = []  # every expression that may hold a delay
        self.moving = {"t", *self.compartments}  # the names that change with time
        self.times: list[tuple[str, Expr, int | None]] = []

    def model(self) -> Model:
        statements = self.statements
        values, definitions = self.values()
        flows = tuple(self.flow(*flow) for flow in statements.flows)
        self.parameters = Names(values)
        model = Model(
            compartments=self.compartments,
            equations=self.equations(flows),
            discrete=bool(statements.steps),
            values=tuple(values.items()),
            definitions=definitions,
            flows=flows,
            pulses=tuple(self.pulse(*pulse) for pulse in statements.pulses),
            changes=tuple(self.change(*change) for change in statements.changes),
            infected=read_infected(self.scope.compartments, statements.keyed["infected"]),
            period=self.period(),
            claims=tuple(read_claim(piece, self.scope, self.parameters) for piece in statements.keyed["claim"]),
        )
        model = replace(
            model,
            initial=self.initial(model),
            new_infections=self.new_infections(model.infected),
            ranges=read_ranges(model, statements.keyed["vary"], most=2),
            uncertain=read_ranges(model, statements.keyed["uncertain"]),
        )
        self.check_delays()
        self.check_numerals()
        for role, time, line in self.times:
            model.check_time(role, time, line)
        return replace(model, notices=tuple(dict.fromkeys(self.scope.notices)))

    def expression(self, piece: Piece, place: str = "") -> Expr:
        root = read_expression(piece, self.scope, place)
        if place != "step" and self.scope.index and any(name.endswith(NEXT) for name in names([root])):
            raise ModelError("A value at n+1 can be used only in a map's equations. Use the value at n.", piece.line)
        self.read.append((root, piece.line))
        return root

    def call(self, name: str, arguments: list[Expr], line: int | None) -> Expr:
        """The body of `f(x, y) = ...` at the arguments; with none, at those it was declared with."""
        item = self.declared[name]
        formal = item.arguments
        if name in self.calling or len(self.calling) > 20:
            raise ModelError(f"{name} is defined through itself, or 20 other functions. Write it out.", item.line)
        if name not in self.bodies:
            scope = Scope(self.compartments, [*self.declared, *(x for x in formal if x != "t")], self.scope.index)
            scope.constants, scope.notices = self.scope.constants, self.scope.notices
            scope.functions = {key: call for key, call in self.scope.functions.items() if key not in formal}
            self.calling.append(name)
            self.bodies[name] = read_expression(item.right, scope)
            self.calling.pop()
        if not arguments and set(formal) <= {"t", *self.scope.names.declared} - set(self.scope.functions):
            return self.bodies[name]
        if len(arguments) != len(formal):
            raise ModelError(f"{name} is declared as {name}({', '.join(formal)}). Give it those arguments.", line)
        changed = {symbol(x): value for x, value in zip(formal, arguments, strict=True) if symbol(x) is not value}
        inside = walk([self.bodies[name]])
        self.written_out += len(inside)
        if self.written_out > limits.OPERATIONS:
            raise ModelError(f"Written out, the functions pass {limits.OPERATIONS:,} operations. Nest fewer.", line)
        hidden = {x.value for x in inside if x.op == "sym"} & set(self.declared) - self.scope.constants - set(formal)
        if changed and (hidden or any(x.op == "lag" for x in inside)) and names(changed) & self.moving:
            message = f"{name} is given other arguments, but hides them in a delay or a definition. Write it out."
            raise ModelError(message, line)
        return _replaced(self.bodies[name], changed)

    def values(self) -> tuple[dict[str, float], Assignments]:
        values, bodies = {}, {}
        for name, item in self.declared.items():
            if item.arguments:
                self.call(name, [symbol(argument) for argument in item.arguments], item.line)
                continue
            body = self.expression(item.right)
            if names([body]) - {"pi"}:
                bodies[name] = body
            else:
                values[name] = finite_value(body, item.right)
        uses = {name: names([body]) for name, body in bodies.items()}
        order = _in_order(uses, {name: self.declared[name].line for name in bodies}, "Give one of them a number.")
        for name in order:
            if uses[name] & self.moving:
                self.moving.add(name)
        self.scope.constants = set(self.declared) - self.moving
        return values, tuple((name, bodies[name]) for name in order)

    def flow(self, source: str | None, target: str | None, rate: Piece) -> Flow:
        source, target = (
            end and self.scope.compartments.find(end, "compartment", rate.line) for end in (source, target)
        )
        return Flow(source, target, self.expression(rate))

    def equations(self, flows: tuple[Flow, ...]) -> tuple[Expr, ...]:
        written = self.statements.derivatives + self.statements.steps
        sides = {item.name: self.expression(item.right, "step") for item in written}
        if self.statements.steps:
            uses = {
                name: {x.removesuffix(NEXT) for x in names([side]) if x.endswith(NEXT)} for name, side in sides.items()
            }
            lines = {item.name: item.line for item in written}
            for name in _in_order(uses, lines, "Solve the step for the values at n+1."):
                if uses[name]:
                    sides[name] = _replaced(sides[name], {symbol(x + NEXT): sides[x] for x in uses[name]})
        for flow in flows:
            if flow.source:
                before = sides.get(flow.source)
                sides[flow.source] = node("sub", before, flow.rate) if before else node("neg", flow.rate)
            if flow.target:
                before = sides.get(flow.target)
                sides[flow.target] = node("add", before, flow.rate) if before else flow.rate
        return tuple(sides[name] for name in self.compartments)

    def time(self, role: str, piece: Piece) -> Expr:
        root = self.expression(piece)
        self.add_time(role, root, piece.line)
        return root

    def add_time(self, role: str, root: Expr, line: int | None) -> None:
        if moving := sorted(names([root]) & self.moving):
            raise ModelError(f"A {role} must be constant, but this one uses {moving[0]}. Use parameters only.", line)
        self.times.append((role, root, line))

    def period(self) -> Expr | None:
        pieces = self.statements.keyed["period"]
        if len(pieces) > 1:
            raise ModelError("The model has two periods. Keep the one that all its forcing shares.", pieces[1].line)
        return self.time("period", pieces[0]) if pieces else None

    def pulse(self, when: Piece, body: list[Assignment]) -> Pulse:
        if self.statements.steps:
            raise ModelError("A map cannot have pulses. Use if(mod(n, T) == 0, a, b) in its equations.", when.line)
        start = re.search(r"(?i)(?<=\s)from\b", when.text)
        period = self.time("period", when.cut(0, start.start() if start else None))
        first = self.time("start", when.cut(start.end())) if start else period
        return Pulse(period, first, self.assignments(body, self.scope.compartments, "compartment"))

    def change(self, when: Piece, body: list[Assignment]) -> Change:
        named = re.match(r"[tn]\s*=", when.text)
        targets = Names([*self.compartments, *self.parameters.declared])
        time = self.time("time", when.cut(named.end() if named else 0))
        return Change(time, self.assignments(body, targets, "parameter or compartment"))

    def assignments(self, body: list[Assignment], targets: Names, role: str) -> Assignments:
        made: dict[str, Expr] = {}
        for item in body:
            typed, operator, line = item.target, item.operator, item.left.line
            if match := _JUMP_TARGET.fullmatch(typed):
                typed = match[1]
            jump = re.fullmatch(r"(?:Δ|Delta_?)(\w+)", typed)
            if jump and operator == "=" and not targets.matches(typed):
                typed, operator = jump[1], "+="
            name = targets.find(typed, role, line)
            if name in made:
                raise ModelError(f"{name} is changed twice at once. Combine the two into one statement.", line)
            value = self.expression(item.right, "pulse")
            made[name] = value if operator == "=" else node(_OPERATIONS[operator], symbol(name), value)
        return tuple(made.items())

    def initial(self, model: Model) -> Assignments:
        values: dict[str, Expr] = {}
        lines: dict[str, int | None] = {}
        for item in self.statements.initial:
            name = self.scope.compartments.find(item.name, "compartment", item.line)
            if name in values:
                raise ModelError(f"{name}(0) is already given on line {lines[name]}. Keep one of the two.", item.line)
            value = self.expression(item.right, "initial")
            values[name], lines[name] = value if names([value]) else number(finite_value(value, item.right)), item.line
        uses = {name: names([value]) for name, value in zip(values, model.expand(values.values()), strict=True)}
        order = _in_order(uses, lines, "Give one of these initial values as a number.")
        initial = tuple((name, values[name]) for name in order)
        replace(model, initial=initial).check_initial(lines)
        return initial

    def new_infections(self, infected: tuple[str, ...]) -> Assignments:
        terms: dict[str, Expr] = {}
        for piece in self.statements.keyed["new infections"]:
            item = assignment(piece, "new infections: E = beta*S*I")
            name = self.scope.compartments.find(item.target, "compartment", piece.line)
            if (infected and name not in infected) or item.operator not in ("=", "+="):
                message = (
                    f"New infections enter an infected compartment. Write {name} = ..., and list it in 'infected:'."
                )
                raise ModelError(message, piece.line)
            term = self.expression(item.right)
            terms[name] = node("add", terms[name], term) if name in terms else term
        return tuple(terms.items())

    def check_delays(self) -> None:
        seen: set[Expr] = set()
        for root, line in self.read:
            fresh = [item for item in walk([root], stop=seen.__contains__) if item not in seen]
            seen.update(fresh)
            for name, delay in (item.args for item in fresh if item.op == "lag"):
                if name.value not in self.moving:
                    remedy = f"For a product write {name.value}*(t - ...)."
                    raise ModelError(f"{name.value} does not change with time, so it has no past. {remedy}", line)
                self.add_time("delay", delay, line)

    def check_numerals(self) -> None:
        typed = self.scope.numerals
        comma = next(filter(numerals.has_decimal_comma, typed), None)
        point = next(filter(numerals.GROUPED_BY_POINT.fullmatch, typed), None)
        if comma and point:
            readings = f"{point.replace('.', '')} or {float(point):g}"
            raise ModelError(f"Beside '{comma}', '{point}' could be {readings}. Write the one you mean.", typed[point])


def read_infected(compartments: Names, parts: Iterable[Piece]) -> tuple[str, ...]:
    found = []
    for part in parts:
        for word in re.split(r"[\s,]+", re.sub(r"\(t\)|[{}]", " ", part.text).strip()):
            if word != "and" or compartments.matches(word):
                found.append(compartments.find(word, "compartment", part.line))
    return tuple(dict.fromkeys(found))


def _compartments(statements: Statements) -> tuple[str, ...]:
    if not statements.moving:
        raise ModelError("The model has no equations. Add one such as S' = -beta*S*I, or a flow S -> I: beta*S*I.", 1)
    if statements.steps and (statements.derivatives or statements.flows):
        message = "A map's step stands among differential equations or flows. Write all of them in one form."
        raise ModelError(message, statements.steps[0].line)
    written: dict[str, int | None] = {}
    for item in statements.derivatives + statements.steps:
        if item.name in written:
            raise ModelError(f"{item.name} already has an equation on line {written[item.name]}. Keep one.", item.line)
        written[item.name] = item.line
    found: dict[str, None] = {}
    spellings = set(map(loose, written))
    for name, line in statements.moving:
        if name in written or loose(name) not in spellings:
            _check_free(name, line)
            found[name] = None
            spellings.add(loose(name))
        if len(found) > limits.COMPARTMENTS:
            raise ModelError(f"The model has over {limits.COMPARTMENTS:,} equations, the limit. Make it smaller.", line)
    return tuple(found)


def _declared(statements: Statements, compartments: tuple[str, ...], index: str | None) -> dict[str, Declaration]:
    """Parameters, definitions and functions. N(t), and in a map N[n] and N_n, all declare N."""
    declared: dict[str, Declaration] = {}
    moving = set(compartments)
    for item in statements.values:
        name = item.name
        if item.arguments in (("t",), (index,)):
            item = replace(item, arguments=())
        if index and name[1:].endswith("_" + index) and not _is_numeric(item.right.text):
            name = name[:-2]
        _check_free(name, item.line)
        if name in moving:
            remedy = f"Write {name}(0) = ... for its initial value, or put a jump on the line of 'every T:'."
            raise ModelError(f"{name} is a compartment, so it cannot be given a value. {remedy}", item.line)
        if name in declared:
            raise ModelError(f"{name} is already given on line {declared[name].line}. Keep one of the two.", item.line)
        if len(set(item.arguments)) < len(item.arguments) or "pi" in item.arguments:
            raise ModelError(f"The arguments of {name} repeat a name or use pi. Rename them.", item.line)
        declared[name] = item
    return declared


def _check_free(name: str, line: int | None) -> None:
    if name in ("t", "pi"):
        meaning, other = ("time", "T") if name == "t" else ("3.14159...", "Pi")
        raise ModelError(
            f"{name} is reserved for {meaning}, so it cannot be declared. Use another name: {other}.", line
        )
    if not re.fullmatch(NAME, name) or not (name[0].isalpha() or name[0] == "_"):
        raise ModelError(f"'{shown(name)}' is not a name. Use at most {limits.NAME_LENGTH} letters and digits.", line)


def _is_numeric(text: str) -> bool:
    return not re.search(r"[^\W\d]", re.sub(r"(?<=[\d.])[eE](?=[-+]?\d)", "", text))


def _in_order(uses: Mapping[str, set[str]], lines: Mapping[str, int | None], remedy: str) -> list[str]:
    """The names with each after those it uses, and otherwise as written."""
    graph = {name: sorted(used & uses.keys()) for name, used in uses.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        cycle = error.args[1][:0:-1]
        message = f"{cycle[0]} depends on itself{f' through {listed(cycle[1:])}' if cycle[1:] else ''}. {remedy}"
        raise ModelError(message, lines[cycle[0]]) from None
    order: dict[str, None] = {}
    stack = [(name, False) for name in reversed(graph)]
    while stack:
        name, ready = stack.pop()
        if ready:
            order[name] = None
        elif name not in order:
            stack += [(name, True), *((used, False) for used in reversed(graph[name]))]
    return list(order)


def _replaced(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Substitution that folds nothing."""
    return fold([root], lambda item, args: node(item.op, *args) if args else replacements.get(item, item))[0]
