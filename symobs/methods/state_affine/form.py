"""Finding z = T(x) with z' = A(y, u, t) z + b(y, u, t), and outputs that are affine in z.

z is x itself where that will do. Otherwise it spans the functions that the outputs' derivatives are made of, with the
signals as coefficients. That span is the smallest that can serve, so it has no part that the outputs never show.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symobs.algebra.domain import Domain, restrictions
from symobs.algebra.inversion import solve
from symobs.algebra.jacobian import jacobian
from symobs.algebra.ring import Fraction
from symobs.algebra.terms import terms_of
from symobs.analysis.derivation import Text, say
from symobs.analysis.linear.model import Matrix
from symobs.analysis.measured import Replacement, as_read, inverted, replacements, vanish
from symobs.analysis.output_transformation.sensors import Bare
from symobs.errors import UndecidedError
from symobs.limits import progress
from symobs.methods.state_affine.separation import Combination, Inseparable, Separator
from symobs.model.cases import has_jumps
from symobs.model.functions import substitute
from symobs.model.names import Names
from symobs.model.system import System, all_symbols
from symobs.model.validation import symbols_in
from symobs.model.writer import is_short

# The span may have this many more functions than the model has states, and they may be made of this many terms.
MOST_ADDED, _MOST_TERMS = 10, 120
_NOTHING = Replacement({}, {}, {})


@dataclass(frozen=True)
class AffineForm:
    """z' = `A` z + `b`, or z[k+1] the same, with `readings` = `C` z. All four may hold the outputs, inputs and time.

    z = T(x) is the `transformation`, and `coordinates` are the symbols for z. `inverse` gives x from those, wherever
    the plant keeps the relations in `region`. An angle that z holds by its cosine and sine is known up to whole turns
    only. `angles` has each such state with its right-hand side. A copy of it follows that with no correction. Its
    symbol in `inverse` stands for the copy, and picks the nearest turn.
    """

    coordinates: tuple[sp.Symbol, ...]
    transformation: tuple[sp.Expr, ...]
    A: Matrix
    b: Matrix
    C: Matrix
    readings: Matrix
    inverse: tuple[sp.Expr, ...]
    angles: tuple[tuple[sp.Symbol, sp.Expr], ...]
    region: tuple[sp.Rel, ...]

    def _combines(self, outputs: Sequence[sp.Symbol]) -> bool:
        """Whether one output's row holds another output."""
        rows = (symbols_in([self.readings[j], self.C[j, :]]) - {y} for j, y in enumerate(outputs))
        return not all(used.isdisjoint(outputs) for used in rows)


def affine_form(system: System) -> AffineForm | Text:
    """The form, checked by substitution, or the reason that none was found."""
    # The algebra takes sign(u)² for 1, but an input may rest at zero. So such a step counts as a signal of its own.
    calls = {call for item in (*system.f, *system.h) for call in item.atoms(sp.sign)}
    steps = {call for call in calls if call.has(*system.inputs, system.time) and not call.has(*system.states)}
    if not steps:
        return _searched(system)
    names = Names(all_symbols(system))
    signals = {call: names.one("step") for call in sorted(steps, key=sp.default_sort_key)}
    f, h = ([item.xreplace(signals) for item in items] for items in (system.f, system.h))
    found = _searched(dataclasses.replace(system, f=f, h=h, inputs=(*system.inputs, *signals.values())))
    return _with_replaced(found, {name: call for call, name in signals.items()})


def _with_replaced(part: Any, calls: dict[sp.Symbol, sp.Expr]) -> Any:
    if isinstance(part, AffineForm | Text):
        return type(part)(*(_with_replaced(getattr(part, field.name), calls) for field in dataclasses.fields(part)))
    if isinstance(part, tuple):
        return tuple(_with_replaced(item, calls) for item in part)
    return part.xreplace(calls) if isinstance(part, sp.Basic) else part


def _searched(system: System) -> AffineForm | Text:
    views, searches = [as_read(system), *filter(None, [inverted(system)])], []
    for adds_functions in (False, True):
        for sensed in views[:: -1 if adds_functions else 1]:
            # Between the readings of a sampled model there is nothing to put in.
            for replacement in [_NOTHING] if system.sampling else replacements(sensed.system):
                progress("seeking the state-affine form")
                searches.append(_Search(system, sensed, replacement))
                if (found := searches[-1].result(adds_functions)) is not None:
                    return found
    limit = f" No set of up to {len(system.states) + MOST_ADDED} functions of the state was found to mend that."
    return say(searches[0].obstacle(), limit, " The readings cannot help between the samples." * bool(system.sampling))


class _Search:
    def __init__(self, system: System, sensed: Bare, replacement: Replacement) -> None:
        self._system, self._sensed, self._replacement = system, sensed, replacement
        self._separator = Separator(sensed.system)
        self._field = self._separator.field
        # The span in reduced echelon form: each row by its leading function, which no other row has.
        self._rows: dict[sp.Expr, Combination] = {}
        self._rates: dict[sp.Expr, Combination] = {}

    def result(self, adds_functions: bool) -> AffineForm | None:
        states = self._system.states
        with contextlib.suppress(Inseparable, UndecidedError, ZeroDivisionError):
            outputs = list(map(self._residual, self._sensed.system.outputs, self._sensed.system.h))
            if adds_functions:
                return self._immersed(outputs)
            if all(map(self._is_affine, itertools.chain(outputs, map(self._rate, states)))):
                self._rows = {x: {x: self._field.one} for x in states}
                return self._form(outputs)
        return None

    def _is_affine(self, combination: Combination) -> bool:
        return combination.keys() <= {sp.S.One, *self._system.states}

    def obstacle(self) -> Text:
        """The first term of the model that is not affine."""
        system = self._sensed.system
        for name, formula in zip((*system.states, *system.outputs), (*system.f, *system.h), strict=True):
            replacement = self._replacement if name in system.states else self._replacement.of_known_states()
            for term in terms_of(formula):
                with contextlib.suppress(Inseparable, UndecidedError, ZeroDivisionError):
                    if self._is_affine(self._separator.separated(term, replacement)):
                        continue
                subject = say("The term ", term) if is_short(term, 80) else say("A term")
                return say(subject, " in the equation of ", name, " is not affine in the unmeasured states.")
        return say("The model's terms could not be shown to be affine in the unmeasured states.")

    def _residual(self, output: sp.Symbol, function: sp.Expr) -> Combination:
        """A combination that is zero at the true state. A quotient is multiplied out, and a bearing becomes a line."""
        states, (above, below) = self._system.states, function.as_numer_denom()
        candidates = [output - function, *([output * below - above] if below.has(*states) else [])]
        offset, angle = function.as_independent(*states, as_Add=True)
        scale, angle = angle.as_independent(*states, as_Add=False)
        if isinstance(angle, sp.atan2):
            bearing = (output - offset) / scale
            candidates = [sp.sin(bearing) * angle.args[1] - sp.cos(bearing) * angle.args[0]]
        known = self._replacement.of_known_states()
        for candidate in candidates:
            with contextlib.suppress(Inseparable):
                if self._is_affine(found := self._separator.separated(candidate, known)):
                    return found
        return self._separator.separated(candidates[0], known)

    def _rate(self, function: sp.Expr) -> Combination:
        if function not in self._rates:
            if len(self._rates) > len(self._system.states) + _MOST_TERMS:
                raise UndecidedError("The span has too many terms.")
            self._rates[function] = self._separator.separated(_along(self._system, function), self._replacement)
        return self._rates[function]

    def _rate_of(self, row: Combination) -> Combination:
        found: Combination = {}
        for function, weight in row.items():
            found = _plus(found, weight, self._rate(function))
        return found

    def _immersed(self, outputs: Sequence[Combination]) -> AffineForm | None:
        pending = [part for output in outputs for part in self._separator.constant_parts(output)]
        while self._close(pending):
            lost = [x for x in self._system.states if x not in self._recovered(self._coordinates())[0]]
            if not lost:
                return self._form(outputs)
            # A state that no formula gives joins the span. Its error decays only if the plant makes it.
            pending = [{lost[0]: self._field.one}]
        return None

    def _close(self, pending: list[Combination]) -> bool:
        """Adds these to the span, and all that their rates are made of. False once the span is too large."""
        while pending:
            row = pending.pop(0)
            for lead in [function for function in row if function in self._rows]:
                row = _plus(row, -row[lead], self._rows[lead])
            if row:
                if len(self._rows) == len(self._system.states) + MOST_ADDED:
                    return False
                lead = max(row, key=lambda function: (sp.count_ops(function), sp.default_sort_key(function)))
                row = {function: weight / row[lead] for function, weight in row.items()}
                others = {key: _plus(old, -old[lead], row) if lead in old else old for key, old in self._rows.items()}
                self._rows = others | {lead: row}
                pending += self._separator.constant_parts(self._rate_of(row))
        return True

    def _coordinates(self) -> dict[sp.Expr, sp.Symbol]:
        """A symbol for each row, by its leading function. The states come first, and keep their own."""
        states = [x for x in self._system.states if len(self._rows.get(x, ())) == 1]
        added = sorted(
            self._rows.keys() - set(states), key=lambda lead: (sp.count_ops(lead), sp.default_sort_key(lead))
        )
        names = Names(all_symbols(self._system)).numbered(len(added), "z", "w", "s")
        return {x: x for x in states} | dict(zip(added, names, strict=True))

    def _function(self, lead: sp.Expr) -> sp.Expr:
        return sp.Add(*(self._field.expression(weight) * function for function, weight in self._rows[lead].items()))

    def _recovered(self, names: dict[sp.Expr, sp.Symbol]) -> tuple[dict[sp.Symbol, sp.Expr], dict[sp.Symbol, sp.Expr]]:
        """The formulas of the states that follow from the coordinates, and the right-hand sides of those that are
        angles.

        In an angle's formula, its own symbol stands for the value that follows the model.
        """
        system, domain = self._system, Domain.of(self._system)
        known, angles = {x: x for x in system.states if names.get(x) == x}, {}
        images = {self._function(lead): name for lead, name in names.items()}
        for _, x in itertools.product(system.states, system.states):
            for function, name in images.items() if x not in known else ():
                if function.free_symbols & set(system.states) - known.keys() != {x}:
                    continue
                if (turning := self._turning(x, function, images)) is not None:
                    known[x], angles[x] = turning
                    break
                found = solve([function - name], [x], domain, roots=True)
                if found and not found[x].has(x) and vanish([substitute(found[x], {name: function}) - x], domain):
                    known[x] = substitute(found[x], known)
                    break
        return known, angles

    def _turning(
        self, x: sp.Symbol, function: sp.Expr, images: dict[sp.Expr, sp.Symbol]
    ) -> tuple[sp.Expr, sp.Expr] | None:
        """For an angle whose cosine and sine are coordinates, and which the signals alone turn."""
        if not isinstance(function, sp.cos) or sp.sin(turn := function.args[0]) not in images:
            return None
        rate, multiple = self._rate(x), turn / x
        own = {x: self._field.one} if self._system.is_discrete else {}
        if multiple.has(*self._system.states) or _plus(rate, -self._field.one, own).keys() - {sp.S.One}:
            return None
        c, s = images[function], images[sp.sin(turn)]
        ahead = sp.atan2(s * sp.cos(turn) - c * sp.sin(turn), c * sp.cos(turn) + s * sp.sin(turn))
        return x + ahead / multiple, sp.Add(*(self._field.expression(weight) * part for part, weight in rate.items()))

    def _form(self, outputs: Sequence[Combination]) -> AffineForm | None:
        system, sensed, names = self._system, self._sensed, self._coordinates()
        transformation, (inverse, angles) = tuple(map(self._function, names)), self._recovered(names)

        def table(rows: Sequence[Combination]) -> Matrix:
            entries = (row.get(lead, self._field.zero) for row in rows for lead in (*names, sp.S.One))
            return sp.ImmutableMatrix(len(rows), len(names) + 1, self._field.expressions(entries))

        moving, seen = table([self._rate_of(self._rows[lead]) for lead in names]), table(outputs)
        if not _holds(system, sensed, transformation, moving, seen):
            return None
        moving, seen = (matrix.applyfunc(lambda entry: substitute(entry, sensed.readings)) for matrix in (moving, seen))
        return AffineForm(
            tuple(names.values()),
            transformation,
            *(moving[:, :-1], moving[:, -1], -seen[:, :-1], seen[:, -1]),
            tuple(inverse[x] for x in system.states),
            tuple((x, substitute(rate, sensed.readings)) for x, rate in angles.items()),
            sensed.region,
        )


def _along(system: System, function: sp.Expr) -> sp.Expr:
    """The function's time derivative along the model, or its next value."""
    if system.is_discrete:
        return substitute(function, dict(zip(system.states, system.f, strict=True)))
    if has_jumps(function) or function.has(sp.atan2):
        raise Inseparable
    return sp.Add(*(slope * rate for slope, rate in zip(jacobian([function], system.states), system.f, strict=True)))


def _plus(row: Combination, factor: Fraction, other: Combination) -> Combination:
    found = dict(row)
    for function, weight in other.items():
        found[function] = found[function] + weight * factor if function in found else weight * factor
    return {function: weight for function, weight in found.items() if weight}


def _holds(system: System, sensed: Bare, transformation: Sequence[sp.Expr], moving: Matrix, seen: Matrix) -> bool:
    """Whether [A, b] and [−C, readings] are right, by putting T(x) and the outputs' formulas back into them."""
    column, true = sp.Matrix([*transformation, 1]), dict(zip(system.outputs, sensed.system.h, strict=True))
    rates = sp.Matrix([_along(system, function) for function in transformation])
    gaps = [substitute(entry, true) for entry in (*(moving * column - rates), *(seen * column))]
    return vanish(gaps, Domain((*system.assumptions, *sensed.region, *restrictions([*system.f, *system.h]))))
