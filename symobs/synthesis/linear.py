"""What the methods for linear systems share: the model that they start from, and the observer that they return."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import sympy as sp

from symobs.algebra.domain import Domain, restrictions, value_at
from symobs.algebra.field import Field
from symobs.algebra.matrices import in_one_field
from symobs.algebra.ring import TooLarge
from symobs.analysis.derivation import (
    Derivation,
    Equation,
    Item,
    Notation,
    Step,
    Text,
    Verbatim,
    about,
    named,
    provided,
    say,
)
from symobs.analysis.linear.discretisation import discretised
from symobs.analysis.linear.model import (
    LinearModel,
    Matrix,
    affine,
    linear_model,
    linearised,
    matrices_step,
    nonlinear_equation,
    values_of,
)
from symobs.analysis.linear.modes import as_pole
from symobs.analysis.linear.robustness import condition_number
from symobs.analysis.model_step import equations, model_step, titled
from symobs.core.correction import observer_system
from symobs.core.fact import Fact, Shown, evaluated, keyed
from symobs.core.observer import Observer, Proof, explained, outputs_at
from symobs.core.request import Task
from symobs.errors import DesignError, InputError
from symobs.limits import attempt
from symobs.model.coercion import decimal
from symobs.model.functions import is_undefined, substitute
from symobs.model.names import Names
from symobs.model.system import System, all_symbols
from symobs.model.validation import is_false, resolved_values, symbols_in
from symobs.model.writer import bindings_text, is_short, number_text, text
from symobs.synthesis.poles import linear_error_proof
from symobs.synthesis.refusals import Refusal
from symobs.threads import cached_property

_SECONDS_IN_SYMBOLS = 10.0
_MOST_CALLS = 3
_MOST_STATES_WRITTEN = 8
_LONGEST_WRITTEN = 200
LONGEST_NUMBER = 40


@dataclass(frozen=True, repr=False)
class LinearObserver(Observer):
    """z' = F z + L y + T B u tracks T x, where T A − F T = L C; so the error in z obeys e' = F e.

    `gain` is L, `error_matrix` is F and `tracked` is T, which is I for an observer of full order. `poles` are
    those that were placed, and `fixed_modes` those that no output sees. `is_exact` is False for a gain in floats.
    `achieved_poles` are those of A − L C with L rounded to doubles, where poles were placed and all values are known.
    `model` has the matrices that it was designed for, which are a tangent's where it `is_linearised`. `sampled_from` is
    the continuous system, where the design discretised one.
    """

    model: LinearModel
    error_matrix: Matrix
    tracked: Matrix
    fixed_modes: tuple[sp.Expr, ...]
    is_exact: bool
    is_linearised: bool
    sampled_from: System | None
    achieved_poles: tuple[complex, ...] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def proof(self) -> Proof:
        return linear_error_proof(self, self.is_linearised)

    @property
    def gain_values(self) -> Any:
        """L as an array, or None where a parameter has no value."""
        return values_of(self.gain, self.plant)

    @cached_property
    def condition_number(self) -> float | None:
        """κ₂ of F's left eigenvectors, each of length 1. It is infinite for a Jordan block, and None without values."""
        values = resolved_values(self.plant)
        matrix = self.error_matrix.applyfunc(lambda entry: substitute(entry, values))
        return None if matrix.free_symbols or is_undefined(matrix) else condition_number(matrix)

    def _is_of_full_order(self) -> bool:
        return bool(self.tracked == sp.eye(self.tracked.cols))

    def _left_eigenvectors(self, computed: Any) -> Any:
        """The left eigenvectors as they were `computed` from the error matrix, unless the design knows better ones."""
        return computed

    def _gain_values(self) -> Any:
        return self.gain_values

    def _modes(self) -> tuple[sp.Expr, ...]:
        return (*self.poles, *self.fixed_modes)

    def _predicted_outputs(self) -> list[sp.Expr] | None:
        return outputs_at(self.model.system, self.dynamics.states if self._is_of_full_order() else self.dynamics.h)

    def _facts(self) -> Iterator[Shown]:
        values, condition = self.gain_values, self.condition_number
        yield from written_out(self.dynamics)
        yield from self._gain_facts()
        yield from keyed(
            exact=self.is_exact,
            linearised=self.is_linearised,
            sample_time=self.plant.sample_time,
            error_matrix=self.error_matrix,
            tracked=self.tracked,
            fixed_modes=[number_text(as_pole(complex(m)) if m.has(sp.CRootOf) else m) for m in self.fixed_modes],
            condition_number=condition,
            gain_norm=None if values is None else np.linalg.norm(values, 2),
            achieved_poles=self.achieved_poles,
            defective=condition and math.isinf(condition),
        )

    def _gain_facts(self) -> Iterator[Shown]:
        others = {} if self._is_of_full_order() else {"F": self.error_matrix, "T": self.tracked}
        return (Fact(None, evaluated(matrix, self.plant), name) for name, matrix in {"L": self.gain, **others}.items())


Built = TypeVar("Built", bound=LinearObserver)


@dataclass(frozen=True)
class Setting:
    """The observer is designed for `model`, and runs beside `plant`. `steps` and `remarks` say how they differ."""

    plant: System
    model: LinearModel
    steps: tuple[Step, ...]
    remarks: tuple[Text, ...]
    fixed_values: Mapping[sp.Symbol, sp.Expr]
    is_linearised: bool
    # Rounding moves a mode off the unit circle, so whether one lies on it is read from the continuous model.
    rounded_from: LinearModel | None = None
    sampled_from: System | None = None

    @staticmethod
    def of(system: System, linearise: bool, sample_time: Any) -> Setting:
        plant, steps, remarks = system, [model_step(system)], []
        is_linearised = linearise and linear_model(system) is None
        if is_linearised:
            system, statement = linearised(system)
            remarks.append(statement)
            steps.append(Step("Linearisation", (statement, say("The tangent system is"), *equations(system))))
        model = linear_model(system)
        if model is None:
            why = say(nonlinear_equation(system), " This method is for linear systems. To design it for the tangent ")
            raise _refusal(plant, steps, say(why, "at the model's 'at' point, add --linearise."))
        steps.append(matrices_step(model))
        if sample_time is None:
            return Setting(plant, model, tuple(steps), tuple(remarks), {}, is_linearised)
        sampled = discretised(system, sample_time, _MOST_CALLS)
        rounded_from, model = None if sampled.is_exact else model, linear_model(sampled.system) or model
        steps.append(sampled.derivation.steps[-1])
        remarks += [*sampled.derivation.summary, *[say("A simulation runs that discrete model.")] * is_linearised]
        return Setting(
            sampled.system,
            model,
            tuple(steps),
            tuple(remarks),
            sampled.fixed_values,
            is_linearised,
            rounded_from,
            system,
        )

    @staticmethod
    def for_task(task: Task) -> Setting:
        """Poles that the caller gives together with a sample time are those of the discrete model."""
        setting = Setting.of(task.system, task.options.get("linearise", False), task.options.get("discretise"))
        if task.has_poles and "discretise" in task.options:
            return dataclasses.replace(setting, plant=dataclasses.replace(setting.plant, poles=task.system.poles))
        return setting

    def refusal(self, *why: Any) -> DesignError:
        return _refusal(self.plant, self.steps, say(*why))

    def require_readings_at_all_times(self) -> None:
        if not self.plant.outputs:
            raise self.refusal("The model has no outputs. Add a line such as 'output y = x1', or the matrix C.")
        if self.plant.sampling is not None:
            raise self.refusal(
                "The outputs are sampled, and this observer needs them at all times. Use the method 'serial'."
            )

    def require_constant(self) -> None:
        self.require_readings_at_all_times()
        if not self.model.is_constant:
            raise self.refusal(
                "A or C depends on time or on an input, so poles say nothing about the error. "
                "Give Q and R, and use the method 'kalman'."
            )

    def at_values(self, values: Mapping[sp.Symbol, sp.Expr]) -> Setting:
        model = dataclasses.replace(self.model, A=filled(self.model.A, values), C=filled(self.model.C, values))
        return dataclasses.replace(self, model=model, fixed_values={**self.fixed_values, **values})

    @cached_property
    def _names(self) -> tuple[list[sp.Symbol], list[sp.Symbol]]:
        names = Names(all_symbols(self.plant))
        hats = [names.one(f"{state}_hat") for state in self.plant.states]
        return hats, [names.one(f"{state}_obs") for state in self.plant.states]

    @property
    def estimates(self) -> list[sp.Symbol]:
        return self._names[0]

    @property
    def states(self) -> list[sp.Symbol]:
        """The states of an observer of full order."""
        return self._names[1]

    @property
    def innovation(self) -> list[sp.Expr]:
        predicted = affine(self.model.C, self.states, list(self.model.offset))
        return [output - value for output, value in zip(self.plant.outputs, predicted, strict=True)]

    def corrected(self, gain: sp.MatrixBase) -> list[sp.Expr]:
        """A x̂ + B u + L (y − C x̂ − D u)."""
        model, gain = self.model, for_running(gain)
        if not all(entry.is_Rational for entry in (*gain, *model.A, *model.C)):
            return affine(gain, self.innovation, affine(model.A, self.states, list(model.drive)))
        measured = [output - offset for output, offset in zip(self.plant.outputs, model.offset, strict=True)]
        return affine(error_matrix(model, gain), self.states, affine(gain, measured, list(model.drive)))

    def dynamics(
        self, states: Sequence[sp.Symbol], f: Sequence[sp.Expr], h: Sequence[sp.Expr], gains: Sequence[sp.Symbol] = ()
    ) -> System:
        return observer_system(self.plant, states, f, h, self.estimates, gains)

    def fields(
        self, method: str, guarantee: Text, steps: Sequence[Step], notes: Sequence[str], region: Sequence[sp.Rel]
    ) -> dict[str, Any]:
        """The fields of a LinearObserver that every method fills in the same way."""
        own = {"model": self.model, "is_linearised": self.is_linearised, "sampled_from": self.sampled_from}
        return self.common_fields(method, guarantee, steps, notes, region) | own

    def common_fields(
        self, method: str, guarantee: Text, steps: Sequence[Step], notes: Sequence[str], region: Sequence[sp.Rel]
    ) -> dict[str, Any]:
        """The same for any Observer."""
        if self.is_linearised:
            guarantee = say("For the linearised model: ", guarantee)
        if self.fixed_values:
            notes = [*notes, f"This observer holds for {bindings_text(self.fixed_values)} alone."]
        if region:
            guarantee = say(guarantee, " This holds where ", provided(region), ".")
        steps, fixed = (*self.steps, *steps), dict(self.fixed_values)
        fields = explained(self.plant, guarantee, steps, [*self.remarks, *notes], region, fixed_values=fixed)
        return fields | {"method": method}


def _refusal(plant: System, steps: Sequence[Step], why: Text) -> DesignError:
    return DesignError(str(why), Refusal(Derivation(titled("No observer for", plant), (why,), tuple(steps))))


def for_the_values(setting: Setting, build: Callable[[Setting], Built], also: object = ()) -> Built:
    """The design in symbols. If that is too large or fails for the model's values, it is made for those values.

    `also` holds further expressions that the design depends on.
    """
    used = symbols_in([setting.model.A, setting.model.C, also])
    values = {symbol: value for symbol, value in resolved_values(setting.plant).items() if symbol in used}
    if not values:
        return build(setting)
    try:
        generic = attempt(_SECONDS_IN_SYMBOLS, lambda: build(setting))
    except (TooLarge, DesignError, InputError):
        generic = None
    if generic is not None and not any(is_false(relation, values) for relation in generic.region):
        return generic
    try:
        return build(setting.at_values(values))
    except DesignError as error:
        raise setting.refusal(Verbatim(f"For {bindings_text(values)}: {error}")) from None


def filled(matrix: Matrix, values: Mapping[sp.Symbol, sp.Expr]) -> Matrix:
    if not values:
        return matrix
    found = matrix.applyfunc(lambda entry: substitute(entry, dict(values)))
    for entry in (entry for entry, value in zip(matrix, found, strict=True) if is_undefined(value)):
        given = bindings_text({name: value for name, value in values.items() if entry.has(name)})
        raise InputError(f"{text(entry)} has no finite real value for {given}. Change that value.")
    return found


def divisors(system: System, matrices: Iterable[sp.MatrixBase]) -> tuple[sp.Rel, ...]:
    """The conditions under which no entry divides by zero."""
    entries = {entry for matrix in matrices for entry in matrix if entry.free_symbols}
    edges = [relation for relation in restrictions(entries) if relation.rel_op == "!="]
    return Field([edge.lhs for edge in edges], Domain.of(system)).open_conditions(edges)


def error_matrix(model: LinearModel, gain: sp.MatrixBase) -> Matrix:
    if not all(entry.is_Rational for entry in (*gain, *model.A, *model.C)):
        return model.A - gain * model.C
    a, exact, c = in_one_field(Domain(), model.A, gain, model.C)
    return (a - exact @ c).as_sympy()


def for_running(matrix: sp.MatrixBase) -> Matrix:
    """The matrix in exact numbers that are quick to run: floats, and numbers with a long formula, become decimals."""

    def entry(value: sp.Expr) -> sp.Expr:
        if value.is_Float or (value.is_number and not value.is_Rational and not is_legible([value])):
            return decimal(value_at(value, {}))
        return value

    return sp.ImmutableMatrix(*matrix.shape, list(map(entry, matrix.flat())))


def shown(latex: str, matrix: Matrix, system: System) -> list[Equation]:
    """The matrix, and its values too where its formulas hide them."""
    values = values_of(matrix, system)
    if values is not None and (matrix.has(sp.Float) or not (matrix.free_symbols or is_legible(matrix))):
        exact = [] if all(entry.is_Number for entry in matrix) else [named(latex, matrix)]
        return [*exact, about(latex, values)]
    is_plain = values is None or all(entry.is_Rational for entry in matrix)
    return [named(latex, matrix), *([] if is_plain else [about(latex, values)])]


def is_legible(expressions: Iterable[sp.Expr], longest: int = LONGEST_NUMBER) -> bool:
    return all(is_short(expression, longest) for expression in expressions)


def written_out(dynamics: System) -> list[Equation]:
    """The observer's equations, in the names of the estimates where those are its states. None if they are long."""
    numbers = (number for formula in (*dynamics.f, *dynamics.h) for number in formula.atoms(sp.Rational))
    if len(dynamics.states) > _MOST_STATES_WRITTEN or not is_legible(numbers, 15):
        return []
    if not is_legible([*dynamics.f, *dynamics.h], _LONGEST_WRITTEN):
        return []
    if tuple(dynamics.h) != tuple(dynamics.states):
        return equations(dynamics)
    hats = dict(zip(dynamics.states, dynamics.outputs, strict=True))
    return [Equation(e.left.xreplace(hats), e.right.xreplace(hats)) for e in equations(dynamics)[: len(hats)]]


def observer_items(setting: Setting, dynamics: System | None) -> list[Item]:
    """The equation of an observer of full order, in matrices and then written out."""
    drive, offset = setting.model.known_terms()
    left = r"\hat x[k+1]" if setting.plant.is_discrete else r"\dot{\hat x}"
    formula = named(left, Notation(rf"A \hat x{drive} + L (y - C \hat x{offset.replace('+', '-')})."))
    return [formula, *spelled_out(dynamics)] if dynamics else [formula]


def spelled_out(dynamics: System) -> list[Item]:
    lines = written_out(dynamics)
    return [say("Written out, the observer is"), *lines] if lines else []


def error_law(system: System, matrix: str) -> str:
    return f"$e[k+1] = {matrix} e[k]$" if system.is_discrete else rf"$\dot e = {matrix} e$"
