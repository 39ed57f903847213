"""Changes asked for on the command line or from Python, in the same typed forms as a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from epifork.model.errors import ModelError
from epifork.model.lines import option
from epifork.model.model import Model, Range, finite_number
from epifork.model.names import Names, shown, spelled
from epifork.model.parser import read_infected
from epifork.model.quantities import add_range, read_constant, read_ranges
from epifork.model.slips import with_slips
from epifork.model.statements import assignment


def parse_setting(text: str) -> list[tuple[str, float]]:
    """The pairs in "β=1/3, S(0)=0.9", ready for `Model.with_values`."""
    settings = []
    for part in option(text).statements() or [option(text)]:
        item = assignment(part, "beta=2")
        if item.operator != "=":
            raise ModelError(f"'{shown(part.text)}' does not give a value. Write NAME=VALUE.")
        settings.append((spelled(item.target), read_constant(item.right)))
    return settings


def parse_ranges(model: Model, text: str) -> tuple[Range, ...]:
    """The one or two ranges in "beta=0..5, tau=1..2"."""
    return read_ranges(model, option(text).statements() or [option(text)], most=2)


def with_ranges(model: Model, ranges: Mapping[str, tuple[float, float]]) -> Model:
    """A copy with these ranges in place of its `vary:` lines."""
    if not isinstance(ranges, Mapping):
        raise ModelError('Ranges are a mapping from names to their two ends, as in {"beta": (0, 5)}.')
    made: list[Range] = []
    for typed, ends in ranges.items():
        name = model.settable(typed)
        try:
            low, high = ends
        except (TypeError, ValueError):
            raise ModelError(f"The range of {name} must be two numbers, as in (0, 5).") from None
        add_range(model, made, Range(name, finite_number(name, low), finite_number(name, high)), most=2)
    return replace(model, ranges=tuple(made), source="")


def with_infected(model: Model, names: Sequence[str] | str) -> Model:
    """A copy with these infected compartments, given as a list or as "E, I"."""
    text = names if isinstance(names, str) else ", ".join(map(str, names))
    infected = read_infected(Names(model.compartments), option(text).statements())
    for name, _ in model.new_infections:
        if infected and name not in infected:
            raise ModelError(f"New infections enter {name}, so it must be infected. Add it, or change that line.")
    return with_slips(replace(model, infected=infected, source=""))
