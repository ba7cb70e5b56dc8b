"""The differential equations that an SBML model stands for."""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterable
from typing import Any

import sympy as sp

from symobs.algebra.jacobian import jacobian
from symobs.errors import ModelError
from symobs.interop.mathml import TIME, Formulas, number
from symobs.interop.outputs import chosen_outputs, in_symbols
from symobs.model.coercion import as_sequence, select
from symobs.model.functions import substitute
from symobs.model.names import TITLE, Names
from symobs.model.system import System
from symobs.model.validation import symbols_in


class Network:
    """Each identifier is a state, an input or a parameter; or a formula in those, for a reaction or an assignment."""

    def __init__(self, libsbml: Any, model: Any, inputs: Any) -> None:
        self._model, self._formulas = model, Formulas(libsbml, model)
        # For each species, the reactions that change it, with the reference to it and the sign.
        self._changes: dict[str, list[tuple[Any, Any, int]]] = collections.defaultdict(list)
        references = []
        for reaction in model.getListOfReactions():
            for side, sign in ((reaction.getListOfReactants(), -1), (reaction.getListOfProducts(), 1)):
                for reference in side:
                    references += [reference] if reference.isSetId() else []
                    if not self._species(reference.getSpecies()).getBoundaryCondition():
                        self._changes[reference.getSpecies()].append((reaction, reference, sign))
        lists = model.getListOfSpecies(), model.getListOfCompartments(), model.getListOfParameters()
        items = [*(item for listing in lists for item in listing), *references, *model.getListOfReactions()]
        self._items = _by_name((item.getId(), item) for item in items)
        self._rules = _by_name((rule.getVariable(), rule) for rule in model.getListOfRules())
        self._assignments = _by_name((item.getSymbol(), item) for item in model.getListOfInitialAssignments())
        self._check_targets()

        self._identifiers = [sp.Symbol(name) for name in self._items]
        self._names = Names([*self._identifiers, TIME])
        self._symbols = {name: self._names.one(name) if name == "t" else sp.Symbol(name) for name in self._items}
        self._inputs = [self._input(name) for name in as_sequence(inputs)]
        # The parameters that have no identifier in the model: local ones, and missing initial values.
        self._added: dict[sp.Symbol, sp.Expr | None] = {}
        self._worked: dict[tuple[str, str], sp.Expr | None] = {}
        self._states = [name for name in self._items if self._is_state(name)]

    def system(self, outputs: Any) -> System:
        if not self._states:
            raise ModelError("Nothing in the model changes. Add a reaction or a rate rule.")
        known = self._identifiers if "t" in self._items else [*self._identifiers, TIME]
        names, formulas = chosen_outputs(outputs, known)
        formulas = [in_symbols(item, known) for item in formulas]
        used = symbols_in(formulas)
        meanings = {symbol: self._meaning(symbol.name) for symbol in self._identifiers if symbol in used}
        f, h = [self._rate(name) for name in self._states], [substitute(item, meanings) for item in formulas]
        initial, signals = (
            {self._symbols[name]: self._start(name) for name in group} for group in (self._states, self._inputs)
        )
        values = self._parameters(symbols_in([f, h, initial, signals]) - {*initial, *signals, TIME})
        title = self._model.getId()
        return System(
            list(initial),
            f,
            h,
            outputs=names,
            inputs=list(signals),
            parameters=sorted(values, key=str),
            values={parameter: value for parameter, value in values.items() if value is not None},
            initial=initial,
            signals=signals,
            name=title if TITLE.fullmatch(title) else "system",
        )

    def _parameters(self, pending: set[sp.Symbol]) -> dict[sp.Symbol, sp.Expr | None]:
        """These, and those that their values use."""
        names, values = {symbol: name for name, symbol in self._symbols.items()}, {}
        while pending:
            symbol = pending.pop()
            values[symbol] = self._added[symbol] if symbol in self._added else self._given(names[symbol])
            pending |= symbols_in(values[symbol]) - values.keys()
        return values

    def _species(self, name: str) -> Any:
        if (species := self._model.getSpecies(name)) is None:
            raise ModelError(f"A reaction uses the species '{name}', which is not defined. Define it.")
        return species

    def _check_targets(self) -> None:
        for name in (*self._rules, *self._assignments):
            if name not in self._items or self._kind(name) == "reaction":
                raise ModelError(f"A rule or an assignment sets '{name}', which is not a variable. Correct the name.")
        for name in self._changes:
            if name in self._rules or self._items[name].getConstant():
                raise ModelError(
                    f"A reaction changes the species '{name}', which is constant or has a rule. "
                    'Set boundaryCondition="true" for it.'
                )

    def _kind(self, name: str) -> str:
        kind = self._items[name].getElementName()
        return "species" if kind == "specie" else kind  # as Level 1 spells it

    def _input(self, given: Any) -> str:
        name = select(given, self._identifiers, "quantity").name
        if name in self._rules or name in self._changes or self._kind(name) == "reaction":
            raise ModelError(f"'{name}' cannot be an input, as the model sets it. Use a parameter or boundary species.")
        return name

    def _once(self, question: str, name: str, work: Callable[[], sp.Expr]) -> sp.Expr:
        if (question, name) not in self._worked:
            self._worked[question, name] = None
            self._worked[question, name] = work()
        if (found := self._worked[question, name]) is None:
            raise ModelError(f"The {question} of '{name}' depends on itself, which is not supported. Break the loop.")
        return found

    def _is_assigned(self, name: str) -> bool:
        return name in self._rules and self._rules[name].isAssignment()

    def _compartment(self, name: str) -> str | None:
        """That of a species, if it has a size."""
        if self._kind(name) != "species":
            return None
        compartment = self._model.getCompartment(self._items[name].getCompartment())
        if compartment is None:
            raise ModelError(f"The compartment of the species '{name}' is not defined. Define it.")
        # Level 3 lets a compartment of no dimensions have a size. Without one, its species are amounts.
        place = compartment.getId()
        is_sized = compartment.isSetSize() or place in self._rules or place in self._assignments
        return place if is_sized or compartment.getSpatialDimensionsAsDouble() != 0 else None

    def _volume(self, name: str) -> sp.Expr:
        """What turns the quantity into an amount."""
        compartment = self._compartment(name)
        if compartment is None or self._items[name].getHasOnlySubstanceUnits():
            return sp.S.One
        return self._meaning(compartment)

    def _is_state(self, name: str) -> bool:
        if name in self._rules or name in self._inputs:
            return name in self._rules and self._rules[name].isRate()
        # The amount of a boundary or constant species is what stays, so its concentration follows the volume.
        moving = [*self._rules, *self._changes, *self._inputs]
        return name in self._changes or self._volume(name).has(TIME, *(self._symbols[other] for other in moving))

    def _read(self, holder: Any, place: str, local: dict[str, sp.Symbol] | None = None) -> sp.Expr:
        def meaning(name: str) -> sp.Expr | None:
            return local[name] if local and name in local else self._meaning(name) if name in self._items else None

        return self._formulas.read(holder.getMath(), place, meaning)

    def _meaning(self, name: str) -> sp.Expr:
        if self._is_assigned(name):
            return self._once("value", name, lambda: self._read(self._rules[name], f"the rule for '{name}'"))
        if self._kind(name) == "reaction":
            return self._once("rate", name, lambda: self._kinetic_law(name))
        return self._symbols[name]

    def _kinetic_law(self, name: str) -> sp.Expr:
        law, local = self._items[name].getKineticLaw(), {}
        if law is None:
            raise ModelError(f"The reaction '{name}' has no kinetic law. Give it one.")
        place = f"the kinetic law of '{name}'"
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            symbol = local[parameter.getId()] = self._names.one(f"{name}_{parameter.getId()}")
            self._added[symbol] = number(parameter.getValue(), place) if parameter.isSetValue() else None
        return self._read(law, place, local)

    def _stoichiometry(self, reaction: Any, reference: Any) -> sp.Expr:
        place = f"the stoichiometry of '{reference.getSpecies()}' in '{reaction.getId()}'"
        if reference.isSetStoichiometryMath():
            return self._read(reference.getStoichiometryMath(), place)
        if reference.isSetId() and reference.getLevel() > 2:
            return self._meaning(reference.getId())
        if reference.getLevel() > 2 and not reference.isSetStoichiometry():
            raise ModelError(f"There is no value for {place}. Give it one.")
        return number(reference.getStoichiometry(), place) / reference.getDenominator()

    def _rate(self, name: str) -> sp.Expr:
        if name in self._rules:
            return self._read(self._rules[name], f"the rate rule for '{name}'")
        return self._once("dilution", name, lambda: self._balance(name))

    def _balance(self, name: str) -> sp.Expr:
        """For a concentration c in a volume V, (c V)' is the sum of the flows."""
        volume, factor = (
            self._volume(name),
            self._items[name].getConversionFactor() or self._model.getConversionFactor(),
        )
        if factor and factor not in self._items:
            raise ModelError(f"The conversion factor '{factor}' is not defined. Define it as a parameter.")
        if volume.has(*(self._symbols[other] for other in self._inputs)):
            raise ModelError(
                f"The volume of '{name}' depends on an input, whose derivative is unknown. Give the compartment a rate "
                "rule, and make that rate the input."
            )
        scale = self._meaning(factor) if factor else sp.S.One
        flows = [
            sign * scale * self._stoichiometry(reaction, reference) * self._meaning(reaction.getId())
            for reaction, reference, sign in self._changes.get(name, ())
        ]
        rates = {self._symbols[other]: self._rate(other) for other in self._states if volume.has(self._symbols[other])}
        slopes = jacobian([volume], [TIME, *rates])
        growth = sp.Add(*(slope * rate for slope, rate in zip(slopes, [1, *rates.values()], strict=True)))
        return sp.Add(*(flow / volume for flow in flows)) - self._symbols[name] * growth / volume

    def _at_start(self, formula: sp.Expr) -> sp.Expr:
        moving = [name for name in (*self._states, *self._inputs) if formula.has(self._symbols[name])]
        return substitute(formula, {self._symbols[name]: self._start(name) for name in moving} | {TIME: sp.S.Zero})

    def _start(self, name: str) -> sp.Expr:
        """A parameter without a value stands for one that is missing, since a state left out would start at 0."""

        def work() -> sp.Expr:
            if (found := self._given(name)) is None:
                found = self._names.one(f"{name}_0")
                self._added[found] = None
            return found

        return self._once("initial value", name, work)

    def _given(self, name: str) -> sp.Expr | None:
        """The value at t = 0, in parameters."""
        item, kind, place = self._items[name], self._kind(name), f"the value of '{name}'"
        if name in self._assignments:
            return self._at_start(self._read(self._assignments[name], f"the initial assignment of '{name}'"))
        if kind == "compartment":
            return number(item.getSize(), place) if item.isSetSize() or item.getLevel() == 1 else None
        if kind == "parameter":
            return number(item.getValue(), place) if item.isSetValue() else None
        if kind != "species":
            return number(item.getStoichiometry(), place) if item.isSetStoichiometry() else None
        if item.isSetInitialAmount():
            return number(item.getInitialAmount(), place) / self._at_start(self._volume(name))
        if not item.isSetInitialConcentration():
            return None
        compartment = self._compartment(name) if item.getHasOnlySubstanceUnits() else None
        size = sp.S.One if compartment is None else self._at_start(self._meaning(compartment))
        return number(item.getInitialConcentration(), place) * size


def _by_name(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, item in pairs:
        if name in found:
            raise ModelError(f"'{name}' is defined twice. Remove one of the two.", line=item.getLine())
        found[name] = item
    return found
