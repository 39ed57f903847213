"""An SBML model to model text. Each species becomes what its identifier means in formulas: amount or concentration."""

from __future__ import annotations

from functools import reduce
from typing import Any

from epifork.model.calculus import derivative
from epifork.model.errors import Place
from epifork.model.expr import CONDITIONS, ONE, TIME, ZERO, Expr, names, node, replaced, symbol, walk
from epifork.model.foreign.draft import Draft
from epifork.model.foreign.formulas import Functions, finite
from epifork.model.foreign.text import draft_text
from epifork.model.names import shown
from epifork.model.sbml.document import open_document, place_of
from epifork.model.sbml.events import add_events, updates_of
from epifork.model.sbml.mathml import expression, own_name, plus
from epifork.model.sbml.start import freeze

_ABRUPT = CONDITIONS | {"if", "floor", "mod", "lag"}


def read_sbml(data: bytes) -> str:
    """The model in an SBML file, as text for `parse`. Raises ModelError with the file's own line and element."""
    document, keyed = open_document(data)
    draft = _Reader(document.getModel()).read()
    draft.keyed = keyed
    return draft_text(draft)


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.draft = Draft(title=model.getName())
        self.functions = Functions()
        self.species = {own_name(item.getId()): item for item in model.getListOfSpecies()}
        self.rates: dict[str, Expr] = {}  # of reactions
        self.ruled: dict[str, Place] = {}
        self.delays: dict[Expr, Place] = {}
        self.constant: set[str] = set()
        self.scaffolding: set[str] = set()  # left out unless a formula needs them

    def read(self) -> Draft:
        draft, model = self.draft, self.model
        self.declare_all()
        for reaction in model.getListOfReactions():
            draft.values[own_name(reaction.getId())] = self.rates[own_name(reaction.getId())] = self.rate(reaction)
        self.read_start()
        self.read_rules()
        self.add_reactions()
        targets = [
            self.target(item, item.getVariable()) for event in model.getListOfEvents() for item in updates_of(event)
        ]
        self.add_dilution(set(targets))
        for name in draft.equations.keys() & draft.values.keys():
            draft.initial[name] = draft.values.pop(name)
            draft.frozen.discard(name)
        self.check_values(targets)
        add_events(draft, model, self.formula, targets)
        self.check_values([])
        draft.check_delays(self.delays)
        freeze(draft)
        self.remove_unused()
        order = [*self.species, *draft.equations]
        draft.equations = {name: draft.equations[name] for name in order if name in draft.equations}
        draft.initial = {name: draft.initial[name] for name in draft.equations}
        if not draft.equations:
            raise place_of(model).error("Nothing in the model changes with time. Add a reaction or a rate rule.")
        if model.getNumConstraints():
            draft.notes.append("The SBML file has constraints. They change no equation, and are not checked.")
        return draft

    def declare(self, element: Any) -> str:
        name = own_name(element.getId())
        if name in self.draft.places:
            raise place_of(element).error(f"The identifier is taken by {self.draft.places[name]}. Rename one of them.")
        self.draft.places[name], self.draft.labels[name] = place_of(element), element.getName()
        return name

    def declare_all(self) -> None:
        model = self.model
        for item in model.getListOfFunctionDefinitions():
            arguments = [own_name(item.getArgument(index).getName() or "") for index in range(item.getNumArguments())]
            if "sbml.org/annotations/distribution" in item.getAnnotationString():
                raise place_of(item).unsupported("noise (a function that draws random numbers)", "Use its mean.")
            self.functions.define(item.getId(), arguments, expression(item.getBody(), place_of(item)), place_of(item))
        for item in (*model.getListOfCompartments(), *model.getListOfSpecies(), *model.getListOfParameters()):
            name = self.declare(item)
            if item.getConstant():
                self.constant.add(name)
            if item.getElementName() == "compartment":
                self.scaffolding.add(name)
        for reaction in model.getListOfReactions():
            references = [item for _, item in _references(reaction) if item.isSetId() and model.getLevel() > 2]
            self.scaffolding.update(map(self.declare, [reaction, *references]))
        self.declared = set(self.draft.places)

    def formula(self, element: Any, place: Place, local: dict[Expr, Expr] | None = None) -> Expr:
        root = replaced(expression(element.getMath(), place), local or {})
        root = self.functions.inlined(root, place)
        for name in sorted(names([root]) - self.declared - {"t", "pi"} - names((local or {}).values())):
            raise place.error(f"'{shown(name.strip('<>'))}' is not defined. Add a parameter of that name.")
        self.delays |= {item.args[1]: place for item in walk([root]) if item.op == "lag"}
        return root

    def target(self, element: Any, identifier: str) -> str:
        name, place = own_name(identifier), place_of(element, identifier)
        if name not in self.declared or name in self.rates:
            raise place.error("There is no species, parameter or compartment of that name. Correct it.")
        is_initial = element.getElementName() == "initialAssignment"
        if name in self.ruled and name not in self.draft.equations:
            raise place.error(f"It is already set by {self.ruled[name]}. Keep one of the two.")
        if name in self.constant and name in self.species and not is_initial:
            raise place.error("The species is declared constant. Set constant to false, or remove this.")
        return name

    def rate(self, reaction: Any) -> Expr:
        place, law = place_of(reaction), reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise place.unsupported("a fast reaction", "Give it a large rate constant instead.")
        if law is None or not law.isSetMath():
            raise place.error("The reaction has no kinetic law, so its rate is unknown. Give it one.")
        local = {}
        for item in map(law.getParameter, range(law.getNumParameters())):
            name = self.draft.fresh(f"{reaction.getId()}_{item.getId()}", place_of(item))
            local[symbol(own_name(item.getId()))] = symbol(name)
            if item.isSetValue():
                self.draft.values[name] = finite(item.getValue(), place_of(item))
        return self.formula(law, place, local)

    def size(self, name: str) -> Expr | None:
        """The size of a species' compartment, or None if it has no dimensions."""
        compartment = self.model.getCompartment(self.species[name].getCompartment())
        if compartment is None:
            raise self.draft.places[name].error("Its compartment is not defined. Add it to the list of compartments.")
        return None if compartment.getSpatialDimensionsAsDouble() == 0 else symbol(own_name(compartment.getId()))

    def volume(self, name: str) -> Expr:
        """The amount for each unit of what the species' identifier means."""
        return ONE if self.species[name].getHasOnlySubstanceUnits() else self.size(name) or ONE

    def read_start(self) -> None:
        """Give everything its value at the start. Those that turn out to move get it as their initial value."""
        model, draft = self.model, self.draft
        assigned = [item for item in model.getListOfInitialAssignments() if item.isSetMath()]
        computed = {item.getSymbol() for item in assigned}
        computed |= {rule.getVariable() for rule in model.getListOfRules() if rule.isAssignment()}
        given = [(item, item.getSize(), ONE) for item in model.getListOfCompartments() if item.isSetSize()]
        given += [(item, item.getValue(), ONE) for item in model.getListOfParameters() if item.isSetValue()]
        for name, item in self.species.items():
            size, volume = self.size(name) or ONE, self.volume(name)
            if item.isSetInitialAmount():
                given.append((item, item.getInitialAmount(), ONE / volume))
            elif item.isSetInitialConcentration():
                given.append((item, item.getInitialConcentration(), ONE if volume is size else size))
        for reaction in model.getListOfReactions():
            references = (item for _, item in _references(reaction) if own_name(item.getId()) in self.scaffolding)
            given += [(item, item.getStoichiometry(), ONE) for item in references if item.isSetStoichiometry()]
        for item, value, factor in given:
            if item.getId() not in computed:
                amount = finite(value, place_of(item))
                draft.values[own_name(item.getId())] = amount / factor.args[1] if factor.args else amount * factor
                draft.frozen.add(own_name(item.getId()))
        for item in assigned:
            name, place = self.target(item, item.getSymbol()), place_of(item, item.getSymbol())
            if name in draft.values:
                raise place.error("There is another initial assignment to it. Keep one of the two.")
            draft.values[name] = self.formula(item, place)
            draft.frozen.add(name)

    def read_rules(self) -> None:
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic():
                raise place_of(rule).unsupported("an algebraic rule", "Solve it for one name, as an assignment rule.")
            if not rule.isSetMath():
                continue
            name, place = self.target(rule, rule.getVariable()), place_of(rule, rule.getVariable())
            if name in self.ruled or (rule.isAssignment() and name in self.draft.frozen):
                raise place.error("It has another rule or an initial assignment. Keep one of the two.")
            self.ruled[name] = self.draft.places[name] = place
            (self.draft.values if rule.isAssignment() else self.draft.equations)[name] = self.formula(rule, place)

    def stoichiometry(self, reference: Any, place: Place) -> Expr:
        if reference.isSetStoichiometryMath():
            return self.formula(reference.getStoichiometryMath(), place)
        if own_name(reference.getId()) in self.scaffolding:
            name = own_name(reference.getId())
            value = self.draft.values.get(name)
            fixed = value and value.op == "num" and name not in self.ruled and reference.getConstant()
            return value if value and fixed else symbol(name)
        if self.model.getLevel() > 2 and not reference.isSetStoichiometry():
            raise place.error(f"The stoichiometry of {shown(reference.getSpecies())} is missing. Give it one.")
        return finite(reference.getStoichiometry(), place)

    def add_reactions(self) -> None:
        terms: dict[str, list[Expr]] = {
            name: []
            for name, item in self.species.items()
            if not (item.getBoundaryCondition() or item.getConstant() or name in self.ruled)
        }
        for reaction in self.model.getListOfReactions():
            place, counts = place_of(reaction), dict[str, Expr]()
            for direction, reference in _references(reaction):
                name, count = own_name(reference.getSpecies()), self.stoichiometry(reference, place)
                if name not in self.species:
                    raise place.error(f"'{shown(reference.getSpecies())}' is not a species. Add it to their list.")
                counts[name] = counts.get(name, ZERO) + count if direction > 0 else counts.get(name, ZERO) - count
            for name, count in counts.items():
                if name in terms and count is not ZERO:
                    terms[name].append(self.term(name, count, self.rates[own_name(reaction.getId())]))
                elif count is not ZERO and not self.species[name].getBoundaryCondition():
                    remedy = "Make it a boundary species, or take it out of the reaction."
                    raise place.error(f"It changes {name}, which is constant or has a rule. {remedy}")
        for name, parts in terms.items():
            self.draft.equations[name] = reduce(plus, parts[1:], _leading(parts[0])) if parts else ZERO

    def term(self, name: str, count: Expr, rate: Expr) -> Expr:
        """What one reaction adds to a species' equation."""
        if factor := self.species[name].getConversionFactor() or self.model.getConversionFactor():
            rate = symbol(own_name(factor)) * rate
        rate = _cancelled(rate, self.volume(name)) or rate / self.volume(name)
        negative = count.op == "neg" or (count.op == "num" and count.value < 0)
        return node("neg", -count * rate) if negative else count * rate

    def add_dilution(self, targets: set[str]) -> None:
        """Where a compartment grows, amounts stay and concentrations fall."""
        draft = self.draft
        varying, following = draft.varying(targets), draft.following(targets)
        dilution = {}
        for name in self.species:
            volume = self.volume(name)
            if name in self.ruled or volume.value not in varying:
                continue
            size = draft.written_out(volume, following)
            used = names([size])
            if used & targets or any(item.op in _ABRUPT for item in walk([size])):
                feature = f"a concentration in a compartment whose size can jump ({volume.value})"
                raise draft.places[name].unsupported(feature, "Set hasOnlySubstanceUnits, and write it as an amount.")
            if any(x not in self.ruled and self.volume(x).value in varying for x in used & self.species.keys()):
                feature = f"a compartment whose size follows a concentration that it dilutes ({volume.value})"
                raise draft.places[name].unsupported(feature, "Set hasOnlySubstanceUnits, and write it as an amount.")
            speeds = {symbol(other): draft.equations[other] for other in used & draft.equations.keys()}
            dilution[name] = symbol(name) * derivative([size], {TIME: ONE, **speeds})[0] / volume
        for name, loss in dilution.items():
            draft.equations[name] = draft.equations.get(name, ZERO) - loss

    def check_values(self, targets: list[str]) -> None:
        draft = self.draft
        needed = {*names(draft.formulas()), *draft.equations, *targets} - {"t", "pi"}
        triggers = (event.getTrigger() for event in self.model.getListOfEvents() if targets)
        needed |= names(self.formula(item, place_of(item)) for item in triggers if item and item.isSetMath())
        for name in sorted(needed - draft.values.keys() - draft.initial.keys() - {"t", "pi"}):
            place = draft.places.get(name, place_of(self.model))
            raise place.error(
                f"{shown(name.strip('<>'))} has no value at the start, and SBML has no default. Give one."
            )

    def remove_unused(self) -> None:
        draft = self.draft
        while unused := (self.scaffolding & draft.values.keys()) - names(draft.formulas()) - draft.targets:
            for name in unused:
                del draft.values[name]


def _references(reaction: Any) -> list[tuple[int, Any]]:
    return [(-1, item) for item in reaction.getListOfReactants()] + [(1, item) for item in reaction.getListOfProducts()]


def _leading(term: Expr) -> Expr:
    """-(a*b) as -a*b, which reads better at the head of a sum."""
    if term.op != "neg":
        return term
    lead, outer = term.args[0], []
    while lead.op in ("mul", "div"):
        outer.append(lead)
        lead = lead.args[0]
    return reduce(lambda left, item: node(item.op, left, item.args[1]), reversed(outer), node("neg", lead))


def _cancelled(rate: Expr, volume: Expr, depth: int = 0) -> Expr | None:
    """The rate without its factor `volume`, if it has one."""
    if rate is volume:
        return ONE
    if rate.op not in ("mul", "div") or depth > 20:
        return None
    left, right = rate.args
    if rest := _cancelled(left, volume, depth + 1):
        return rest * right if rate.op == "mul" else rest / right
    return left if rate.op == "mul" and right is volume else None
