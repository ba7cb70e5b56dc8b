"""Whether a discrete system has the observer form with so many past outputs, with or without a ψ.

With y[k+n] = F, the form needs F_ab = 0 for all variables that are more than N slots apart. With ψ, it needs
F_ab + κ(F) F_a F_b = 0 there, where κ = ψ″/ψ′ (Huijberts, 1999).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.readout import Readout
from symobs.algebra.ring import Fraction
from symobs.analysis.derivation import Item, Text, Verbatim, numbers, say
from symobs.analysis.discrete_form import explanation
from symobs.analysis.discrete_form.construction import Construction, HoldsInput, Memory
from symobs.analysis.discrete_form.window import Window
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.normal_form.subsets import MOST_SETS, smaller_sets
from symobs.analysis.normal_form.verification import Form
from symobs.analysis.observability.ranks import ranks
from symobs.analysis.observability.rows import Model
from symobs.analysis.output_transformation.integrals import integrals
from symobs.analysis.verdict import Answer, Condition
from symobs.errors import UndecidedError
from symobs.model.system import System
from symobs.model.validation import is_false
from symobs.model.writer import text
from symobs.work import within

RANK, SPLIT, INPUTS = "rank", "split", "inputs"

_SECONDS, _MOST_STATES = 3.0, 12


@dataclass(frozen=True)
class Attempt(Answer):
    """For "yes", the `form` in the `coordinates`, its `memory`, and the `psi` if there is one."""

    conditions: tuple[Condition, ...] = ()
    items: tuple[Item, ...] = ()
    increments: tuple[int, ...] | None = None
    form: Form | None = None
    coordinates: tuple[sp.Symbol, ...] = ()
    memory: Memory | None = None
    psi: sp.Expr | None = None
    kappa: sp.Expr | None = None

    @property
    def witness(self) -> sp.Basic | None:
        return next((condition.witness for condition in self.conditions if condition.verdict == "no"), None)


def attempt(system: System, past: int, with_psi: bool = False) -> Attempt:
    """With all the outputs, and failing that with fewer."""
    whole = _Test(system, None, past, with_psi).result()
    is_blind = whole.increments is not None and sum(whole.increments) < len(system.states)
    if whole.verdict == "yes" or is_blind or len(system.states) > _MOST_STATES:
        return whole
    sets, others = smaller_sets(system, len(system.h)), list[Attempt]()

    def try_each() -> bool:
        for used in sets[:MOST_SETS]:
            others.append(_Test(system, used, past, with_psi).result())
            if others[-1].verdict == "yes":
                break
        return len(sets) <= MOST_SETS

    is_complete = within(_SECONDS, try_each)
    if others and others[-1].verdict == "yes":
        return others[-1]
    if whole.verdict != "no" or (is_complete and all(other.verdict == "no" for other in others)):
        return whole
    return dataclasses.replace(whole, statement=say(whole.statement, " Whether fewer of the outputs do is undecided."))


class _Test:
    def __init__(self, system: System, used: Sequence[int] | None, past: int, with_psi: bool) -> None:
        self._system, self._used, self._past, self._with_psi = system, used, past, with_psi
        self._conditions: list[Condition] = []
        self._items: list[Item] = []
        self._increments: tuple[int, ...] | None = None

    def result(self) -> Attempt:
        try:
            if len(self._system.states) > _MOST_STATES or self._system.unit_vectors:
                raise UndecidedError(f"The test is for up to {_MOST_STATES} states, in a whole region of them.")
            if (found := within(_SECONDS, self._run)) is None:
                raise UndecidedError("The test was cut short, as the outputs' later values are long formulas.")
        except ZeroDivisionError:
            return self._undecided("A later value of an output is nowhere defined.")
        except UndecidedError as error:
            return self._undecided(str(error))
        return found

    def _attempt(self, answer: Answer, **fields: object) -> Attempt:
        found = Attempt(answer.verdict, answer.statement, tuple(self._conditions), tuple(self._items), self._increments)
        return dataclasses.replace(found, **fields)  # type: ignore[arg-type]

    def _undecided(self, cause: str) -> Attempt:
        names = [RANK, SPLIT, *[INPUTS] * bool(self._system.inputs)][len(self._conditions) :]
        self._conditions += [Condition("undecided", say(Verbatim(cause)), name) for name in names]
        return self._attempt(Answer("undecided", say("The form in discrete time is undecided. ", Verbatim(cause))))

    def _refuted(self, name: str, cause: Text, witness: sp.Basic) -> Attempt:
        self._conditions.append(Condition("no", cause, name, witness))
        self._items += explanation.failure(cause, witness)
        return self._attempt(Answer("no", say(explanation.refusal(self._past, self._with_psi), cause)))

    def _run(self) -> Attempt:
        system, window = self._system, Window(plant := Plant(self._system, self._used))
        field, size, lengths = plant.field, len(system.states), [length for length in window.lengths if length]
        if sum(lengths) < size:
            model = Model(system, system.states, [system.h[number] for number in plant.used], seed=0)
            if len(plant.h) > 1 and ranks(model, len(plant.h)).span.rank == size:
                raise UndecidedError("An output adds nothing at one step, and something at a later one.")
            self._increments = window.increments
            cause = say(f"the next {size} values of the outputs have the rank {sum(lengths)} of {size}.")
            return self._refuted(RANK, cause, window.unseen_direction())
        self._increments, chains = window.increments, [chain for chain, k in enumerate(window.lengths) if k]
        self._conditions.append(
            Condition("yes", say(f"$s$ = {numbers(window.increments)}, and the rank is {size}."), RANK)
        )
        self._past = min(self._past, max(lengths) - 1)
        self._items += explanation.recursion(window, self._past, self._with_psi)
        if self._with_psi and len(lengths) > 1:
            raise UndecidedError("A change of the outputs is decided for one output.")
        if self._past >= min(lengths) or any(map(window.is_tied, chains)):
            raise UndecidedError("With unequal chains, the conditions cover only a recursion in earlier slots.")
        pairs = [pair for chain in chains for pair in window.far_pairs(chain, self._past)]
        slopes = (-mixed / product for _, _, mixed, product in pairs if not field.is_zero(product))
        kappa = next(slopes, field.zero) if self._with_psi else field.zero
        failures = ((a, b, mixed + kappa * product) for a, b, mixed, product in pairs)
        if (failure := next((item for item in failures if not field.is_zero(item[2])), None)) is not None:
            if len(set(lengths)) > 1:
                raise UndecidedError("The recursion does not split. With unequal chains, that rules out no form.")
            return self._refuted(SPLIT, explanation.coupled(*failure[:2], self._with_psi), field.expression(failure[2]))
        if (change := _change_at_fixed_end(window, window.ends[chains[0]], kappa)) is not None:
            return self._refuted(SPLIT, explanation.NO_FUNCTION_OF_F, field.expression(change))
        self._conditions.append(Condition("yes", explanation.splits(self._past), SPLIT))
        return self._constructed(window, chains[0], kappa)

    def _constructed(self, window: Window, chain: int, kappa: Fraction) -> Attempt:
        system, plant, field = self._system, window.plant, window.plant.field
        psi, output, formula = list[sp.Expr](plant.outputs), plant.outputs[chain], None
        if not field.is_zero(kappa):
            variables = [name for name in (*window.slots, *system.states) if name in field.symbols(window.ends[chain])]
            # A logarithm or a power needs no inverse of F to be recognised.
            if field.symbols(degree := kappa * window.ends[chain]) <= set(system.parameters):
                formula = degree / field.convert(output)
            else:
                formula = Readout(field, [window.ends[chain]], variables, [output]).in_outputs(kappa)
            if formula is None or (closed := integrals(plant, formula, output)[1]) is None:
                raise UndecidedError("The conditions hold, but ψ has no closed form that was found.")
            psi[chain] = closed
        construction = Construction(window, self._past, psi)
        try:
            form, memory = construction.result()
        except HoldsInput as failure:
            if len(set(filter(None, window.lengths))) > 1:
                raise UndecidedError("The coordinates hold an input. With unequal chains, others may not.") from None
            return self._refuted(INPUTS, say("a coordinate would have to depend on the input."), failure.slope)
        for relation in form.region:
            if system.at and is_false(relation, system.at):
                raise UndecidedError(f"The one that was found needs {text(relation)}, which fails at the point.")
        self._conditions += [Condition("yes", say(r"the input enters through $\gamma$ alone."), INPUTS)] * bool(
            system.inputs
        )
        measured = {output: output - form.feedthrough[plant.used[chain]]}
        fields = {"form": form, "memory": memory, "coordinates": construction.coordinates}
        own = None if formula is None else psi[chain].xreplace(measured)
        self._items += explanation.form_items(form, construction.coordinates, memory, own, system)
        statement = explanation.found(form, memory, own, system)
        curvature = None if formula is None else field.expression(formula).xreplace(measured)
        return self._attempt(Answer("yes", statement), psi=own, kappa=curvature, **fields)


def _change_at_fixed_end(window: Window, end: Fraction, kappa: Fraction) -> Fraction | None:
    """An entry of dκ ∧ dF that is not zero."""
    field, partials = window.plant.field, window.partials.values()
    if not kappa:
        return None
    lead = next(partial for partial in partials if not field.is_zero(partial(end)))
    changes = (partial(kappa) * lead(end) - lead(kappa) * partial(end) for partial in partials)
    return next((change for change in changes if not field.is_zero(change)), None)
