"""An expression's text to tokens that carry their meanings.

Everything that depends on the declared names is settled here: how a run of letters splits, whether a bracket
holds a time, arguments or a factor, and where a product has no sign. What has two readings is refused.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, partial, reduce
from typing import Any

from lark import Token

from epifork.model import limits, numerals
from epifork.model.errors import ModelError
from epifork.model.expr import TIME, Expr, node, number, symbol, walk
from epifork.model.lines import BRACKETS, Piece
from epifork.model.names import shown
from epifork.model.scope import EULER, FUNCTIONS, Scope

_WORD = re.compile(rf"\s*({numerals.PLAIN}|[^\W\d]\w*|\*\*|[<>=!]=|\S)")
_COMMA_NUMBER = re.compile(numerals.WITH_COMMAS)
_OPERATORS = {
    **{"+": ("SIGN", "add"), "-": ("SIGN", "sub"), "*": ("TIMES", "mul"), "×": ("TIMES", "mul"), "/": ("TIMES", "div")},
    **{"<": ("COMPARE", "lt"), "<=": ("COMPARE", "le"), ">": ("COMPARE", "gt"), ">=": ("COMPARE", "ge")},
    **{"==": ("COMPARE", "eq"), "!=": ("COMPARE", "ne"), "and": ("AND", "and"), "or": ("OR", "or")},
    **{"^": ("_POWER", ""), "**": ("_POWER", ""), ",": ("_COMMA", "")},
}
_STRAY = {
    "=": "Separate statements with commas, give each name its own value, and compare with '=='.",
    "'": "A derivative can stand only on the left of '=', and a name cannot hold a prime.",
    "%": "A per cent sign follows a number. For a remainder write mod(a, b), and start a comment with '#'.",
    ".": "Write a product with '*', and a number as in 0.5.",
    "&": "Join conditions with 'and'.",
    "|": "Write abs(x) for an absolute value, and join conditions with 'or'.",
    ":": "Put each keyword at the start of its own line.",
}
NEXT = "[n+1]"  # ends the name of a placeholder for a compartment's next value


@dataclass
class _Level:
    """The state inside one pair of brackets."""

    function: str = ""  # whose arguments these are
    divided: bool = False  # the last product sign was a slash
    exponent: str = ""  # the base and the words of an exponent that has no brackets
    commas: int = 0
    tight_comma: bool = False  # a comma stood between two digits


def tokens(piece: Piece, scope: Scope, place: str) -> list[Token]:
    return _Reader(piece, scope, place).read()


class _Reader:
    def __init__(self, piece: Piece, scope: Scope, place: str) -> None:
        self.text, self.line, self.scope, self.place = piece.text, piece.line, scope, place
        self.position = self.start = 0
        self.made: list[Token] = []
        self.levels = [_Level()]
        self.after_value = False
        self.starred = "*" in piece.text

    def read(self) -> list[Token]:
        while match := _WORD.match(self.text, self.position):
            word = match[1]
            if self.line is not None:
                self.line += match[0].count("\n")
            self.start, self.position = match.span(1)
            if word in _OPERATORS and (self.after_value or not word.isalpha()):
                self.operator(word)
            elif word in BRACKETS:
                self.open()
            elif word in ")]}":
                self.close(word)
            elif word[0] in "0123456789." and word != ".":
                self.number(word)
            elif word[0].isalpha() or word[0] == "_":
                self.run(word)
            else:
                remedy = _STRAY.get(word, "Remove it, or start a comment with '#'.")
                code = "" if word.isascii() and word.isprintable() else f" (U+{ord(word[0]):04X})"
                raise self.error(f"Unexpected '{shown(word)}'{code}", remedy)
        return self.made

    def error(self, cause: str, remedy: str) -> ModelError:
        start, stop = max(0, self.start - 25), self.position + 15
        near = "..." * (start > 0) + self.text[start:stop] + "..." * (stop < len(self.text))
        return ModelError(f"{cause} in '{shown(near)}'. {remedy}", self.line)

    def emit(self, kind: str, word: str, meaning: Any = None) -> None:
        token = Token(kind, word, line=self.line)
        token.value = meaning
        self.made.append(token)
        self.after_value = kind in ("ATOM", "_CLOSE")

    def following(self) -> str:
        match = _WORD.match(self.text, self.position)
        return "" if not match else "(" if match[1] in BRACKETS else "^" if match[1] == "**" else match[1]

    def skip(self, pattern: str) -> re.Match[str] | None:
        """Step over the pattern, if it comes next on this line."""
        if match := re.compile(pattern).match(self.text, self.position):
            self.position = match.end()
        return match

    def operator(self, word: str) -> None:
        kind, meaning = _OPERATORS[word]
        level = self.levels[-1]
        if kind in ("COMPARE", "AND", "OR") and len(self.levels) == 1:
            raise self.error(f"'{word}' stands outside a condition", "Write if(condition, a, b), or remove it.")
        if kind == "_POWER":
            level.exponent = "e^" if self.made and self.made[-1].value is symbol(EULER) else "x^"
            if re.compile(r"\s*1/\d").match(self.text, self.position):
                self.scope.notice("notation", "x^1/2 is read as (x^1)/2. For a root write x^(1/2).", self.line)
        elif kind == "SIGN" and not self.after_value:
            level.exponent += "-" * bool(level.exponent)
        else:
            if kind == "TIMES" and level.exponent.startswith("e^-"):
                raise self.error("It is unclear where the exponent ends", "Put it in brackets, as in e^(-mu*tau).")
            if word == "×" or (word == "*" and self.made and self.made[-1][0].isdigit()):
                self.check_power_of_ten(word)
            level.divided, level.exponent = word == "/", ""
        if kind == "_COMMA":
            level.commas += 1
            level.tight_comma |= bool(re.fullmatch(r"\d,\d", self.text[self.start - 1 : self.start + 2]))
        self.emit(kind, word, meaning)

    def check_power_of_ten(self, sign: str) -> None:
        if sign == "×" and re.compile(r"\s*10(-\d|[1-9](?![\d.]))").match(self.text, self.position):
            raise self.error("A power of ten seems to have lost its superscript", "Write 2e-3, or use '*'.")
        if sign == "×" and self.levels[-1].divided and re.compile(r"\s*10\^").match(self.text, self.position):
            raise self.error("It is unclear whether the power of ten divides", "Write 1/2e3 or (1/2)*10^3.")

    def begin_factor(self, in_run: bool = False) -> None:
        """Supply the sign of a product that has none."""
        if not self.after_value:
            return
        level = self.levels[-1]
        if level.divided:
            raise self.error("A product with no sign follows a slash", "Write a/(b*c) or (a/b)*c, as you mean it.")
        if level.exponent and (in_run or level.exponent.startswith(("e^", "x^-a"))):
            raise self.error("It is unclear where the exponent ends", "Write a^(b*c) or (a^b)*c, as you mean it.")
        level.exponent = ""
        self.emit("TIMES", "*", "mul")

    def open(self, function: str = "") -> None:
        level = self.levels[-1]
        if self.after_value and re.compile(r"\s*[\d.]+[a-z]?\s*[)\]]").match(self.text, self.position):
            if not re.compile(r"\s*\d+[a-z]\s*[)\]]|[\d.]+\)/").match(self.text, self.position):
                remedy = "Remove it if it numbers the equation, or put '*' before it."
                raise self.error("A number in brackets follows with no sign", remedy)
        self.begin_factor()
        if self.made and not function and level.exponent:
            level.exponent = ""
        self.levels.append(_Level(function))
        self.emit("_OPEN", "(")

    def close(self, word: str) -> None:
        if len(self.levels) == 1:
            raise self.error(f"'{word}' closes nothing", "Remove it.")
        level = self.levels.pop()
        self.emit("_CLOSE", word)
        if level.function in ("min", "max") and level.tight_comma and level.commas > 1:
            remedy = "Write decimals with a point, and put a space after each comma between arguments."
            raise self.error("A comma between digits could be a decimal comma", remedy)

    def number(self, word: str) -> None:
        if self.after_value:
            raise self.error(f"The number {shown(word)} follows with no sign", "Add '*' or '^', or remove the space.")
        function = self.levels[-1].function
        if FUNCTIONS.get(function, (0, 2 if function else 1))[1] == 1:
            if match := _COMMA_NUMBER.match(self.text, self.start):
                word, self.position = match[0], match.end()
        self.scope.numerals.setdefault(word, self.line)
        value = _numeral(word) or number(Fraction(numerals.read_number(word, self.line)))
        if self.skip(r" ?%"):
            if re.compile(r"\s+[\w(]|\d").match(self.text, self.position):
                raise self.error("'%' stands between two values", _STRAY["%"])
            value = number(value.value / 100)
        self.emit("ATOM", word, value)

    def run(self, word: str) -> None:
        scope, following = self.scope, self.following()
        function = scope.function(word)
        if function and following != "(" and word not in scope.names.declared and self.bare_argument(function):
            return
        factors = (function + "(",) if function and following == "(" else scope.read(word, following, self.line)
        if len(factors) > 1 and self.starred and word.isascii():
            product = "*".join(factors).replace(EULER, "e").rstrip("(")
            scope.notice("notation", f"'{word}' is not declared, so it is read as {product}.", self.line)
        if word == "e" and factors == ("e",) and re.compile(r"\^[({]?-").match(self.text, self.position):
            scope.notice("notation", "e is declared, so e^x is its power. For the exponential write exp(x).", self.line)
        if scope.index and word.endswith(scope.index) and not factors[-1].endswith((scope.index, "t")):
            if self.skip(r"[-+]\d"):
                raise self.error("It is unclear where the subscript ends", "Write S[n-1] or S[n] - 1, as you mean it.")
        for count, name in enumerate(factors, 1):
            self.begin_factor(in_run=count > 1)
            self.levels[-1].exponent += "a" * bool(self.levels[-1].exponent)
            self.factor(name, bracket=count == len(factors) and following == "(")

    def bare_argument(self, function: str) -> bool:
        """Read `ln S` or `cos 2πt`, where nothing but a single value or a multiple of t can be the argument."""
        match = re.compile(r"((?: +[\w.]+){1,5}) *(?=[-+)\]},]|$)").match(self.text, self.position)
        if not match or FUNCTIONS[function] != (1, 1) or len(match[1]) > limits.NAME_LENGTH:
            return False
        argument = tokens(Piece(match[1], self.line), self.scope, self.place)
        if len(argument) > 1 and argument[-1].value is not TIME:
            return False
        self.begin_factor()
        self.emit("FUNCTION", function, partial(_apply, function))
        self.emit("_OPEN", "(")
        self.made += argument
        self.emit("_CLOSE", ")")
        self.position = match.end()
        return True

    def call(self, name: str, meaning: Any, function: str) -> None:
        self.emit("FUNCTION", name, meaning)
        gap = self.skip(r"\s*.")
        if gap and self.line is not None:
            self.line += gap[0].count("\n")
        self.open(function)

    def factor(self, name: str, bracket: bool) -> None:
        scope = self.scope
        if name.endswith("("):
            self.call(name[:-1], partial(_apply, name[:-1]), name[:-1])
        elif name in scope.functions:
            if bracket:
                self.call(name, scope.functions[name], name + "()")
            else:
                self.emit("ATOM", name, scope.functions[name]([], self.line))
        elif not (bracket and name in scope.names.declared and self.timed(name)):
            self.emit("ATOM", name, symbol(name))

    def timed(self, name: str) -> bool:
        """Read the bracket after a name as a time, unless it is a factor."""
        index = self.scope.index
        letter = f"[tn{index}]" if index else "t"
        now = letter if self.place != "pulse" else r"(?:t|t_[nk]|[nk] *(?:T|τ|tau))(?:\^?[({]?-[)}]?)?"
        if self.skip(rf" *[(\[] *{now} *[)\]]") or (
            self.place == "initial" and name in self.scope.compartments.declared and self.skip(r" *[(\[]0[)\]]")
        ):
            self.emit("ATOM", name, symbol(name))
        elif index and (step := self.skip(rf" *[(\[] *{letter} *([-+]) *(\w+) *[)\]]")):
            self.emit("ATOM", name, self.other_step(name, step[1] + step[2]))
        elif self.holds_time():
            if index or name in self.scope.constants:
                cause = "a map has no delays" if index else f"{name} does not change with time"
                raise self.error(
                    f"The bracket after {name} holds t, but {cause},", f"For a product write {name}*(...)."
                )
            self.call(name, partial(_delayed, name), "")
        elif lone := self.skip(r" *[(\[] *(-?[\w.]+) *[)\]]"):
            remedy = f"For a product write {name}*{shown(lone[1])}; for a function define {name}(x) = ..."
            if lone[1] == "0":
                remedy = "An initial value can be used only in another one. Give it a name: S0 = 0.9, S(0) = S0."
            raise self.error(f"{name} is not a function, but is written as one", remedy)
        else:
            return False
        return True

    def other_step(self, name: str, shift: str) -> Expr:
        if shift == "+1" and name in self.scope.compartments.declared:
            return symbol(name + NEXT)
        if name in self.scope.constants:
            raise self.error(f"{name} does not change from step to step", f"For a product write {name}*(...).")
        if shift[0] == "+":
            raise self.error(f"A future value of {name} is used", "Write the step in terms of values at n.")
        remedy = f"Keep the past in a compartment: add {name}_old[n+1] = {name}, and write {name}_old for {name}[n-1]."
        raise self.error("A map cannot look back", remedy)

    def holds_time(self) -> bool:
        """Whether t itself is a term of the bracket that comes next, or its first factor."""
        depth, position, before = 0, self.position, ""
        while match := _WORD.match(self.text, position):
            word, position = match[1], match.end()
            depth += (word in BRACKETS) - (word in ")]}")
            if depth == 0:
                break
            if word == "t" and (
                (before in ("+", "-", "(", "[", "{") and depth == 1)
                or set(self.text[self.position : match.start(1)]) <= set("([{ ")
            ):
                return True
            before = word
        return False


@lru_cache(maxsize=1024)
def _numeral(word: str) -> Expr | None:
    try:
        return number(Fraction(numerals.read_number(word, None)))
    except ModelError:
        return None


def _apply(function: str, arguments: list[Expr], line: int | None) -> Expr:
    least, most = FUNCTIONS[function]
    if not least <= len(arguments) <= most:
        wanted = f"{least} argument{'s' * (least > 1)}{' or more' * (most > least)}"
        example = {"if": "if(t < 30, a, b)", "min": "min(a, b)", "max": "max(a, b)", "mod": "mod(t, 7)"}
        remedy = f"Write {example.get(function, function + '(x)')}."
        raise ModelError(f"{function} takes {wanted}, not {len(arguments)}. {remedy}", line)
    return reduce(partial(node, function), arguments) if most > least else node(function, *arguments)


def _delayed(name: str, arguments: list[Expr], line: int | None) -> Expr:
    """`name(t - a - b)` as the value delayed by a + b."""
    time, steps = arguments[0], []
    while time.op in ("add", "sub"):
        steps.append((time.op, time.args[1]))
        time = time.args[0]
    if len(arguments) > 1 or time is not TIME or TIME in walk(term for _, term in steps):
        remedy = f"Write {name}(t - tau) with a constant delay, or {name}*(...) for a product."
        raise ModelError(f"The bracket after {name} holds t, but is not t minus a delay. {remedy}", line)
    if not steps:
        return symbol(name)
    op, first = steps.pop()
    delay = first if op == "sub" else node("neg", first)
    for op, term in reversed(steps):
        delay = node("add" if op == "sub" else "sub", delay, term)
    return node("lag", symbol(name), delay)
