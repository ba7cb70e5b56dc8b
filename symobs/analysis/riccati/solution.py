"""The steady state of the Kalman filter, by the most exact route that ends soon."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
import sympy as sp

from symobs.algebra.domain import Domain, Point, nonzero, restrictions, value_at
from symobs.algebra.exponential import NoClosedForm
from symobs.algebra.field import Field
from symobs.algebra.matrices import ExactMatrix, decimals, is_plain_array
from symobs.algebra.tower import Tower
from symobs.analysis.derivation import Text, Verbatim, at_values, provided, say
from symobs.analysis.linear.modes import as_pole
from symobs.analysis.linear.noise import as_covariances
from symobs.analysis.riccati.equation import COVARIANCE, FILTER_COVARIANCE, FILTER_GAIN, GAIN, RiccatiEquation, obstacle
from symobs.analysis.riccati.exact_sensors import is_singular, numbers_shifted_back, shifted, shifted_back
from symobs.analysis.riccati.numbers import Array, Numbers, in_numbers
from symobs.analysis.riccati.spectral import Solution, in_algebraic_numbers, in_radicals
from symobs.display import Displayed
from symobs.errors import DesignError, InputError, TimeLimitError, UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, attempt, progress
from symobs.model.coercion import matrix as exact_matrix
from symobs.model.coercion import relations
from symobs.model.names import listed
from symobs.model.system import FrozenMapping
from symobs.model.validation import is_false, symbols_in
from symobs.threads import cached_property

Route = Literal["closed form", "algebraic", "numeric"]
Found = TypeVar("Found")

_SECONDS_FOR_A_SEARCH = 4.0
_LARGEST_EXACT = 12
_AGREEMENT, _POINTS_COMPARED = 1e-10, 5


@dataclass(frozen=True, eq=False, repr=False)
class Riccati(Displayed):
    """The stabilising solution P as `covariance`, and the gain L. In discrete time they are the predictor's, and
    `filter_gain` and `filter_covariance` belong to the estimate that uses the present sample too.

    `route` is "closed form", "algebraic" (entries are CRootOf) or "numeric" (floats, right to the last digit).
    Formulas hold where `conditions` do, and for `fixed_values` alone. Where no symbol lacks a value, each matrix has
    its array in NAME_values, and `poles` are those of A − L C. `statement` says how it was found.
    """

    route: Route
    conditions: tuple[sp.Rel, ...]
    fixed_values: Mapping[sp.Symbol, sp.Expr]
    statement: Text
    _exact: Solution | None
    _numbers: Numbers | None

    def _matrix(self, name: str) -> sp.ImmutableMatrix | None:
        values = self._values(name)
        return self._exact.get(name) if self._exact else None if values is None else sp.ImmutableMatrix(values)

    def _values(self, name: str) -> Array | None:
        return self._numbers.matrices[name].copy() if self._numbers and name in self._numbers.matrices else None

    @cached_property
    def covariance(self) -> sp.ImmutableMatrix:
        return self._matrix(COVARIANCE)

    @cached_property
    def gain(self) -> sp.ImmutableMatrix:
        return self._matrix(GAIN)

    @cached_property
    def filter_gain(self) -> sp.ImmutableMatrix | None:
        return self._matrix(FILTER_GAIN)

    @cached_property
    def filter_covariance(self) -> sp.ImmutableMatrix | None:
        return self._matrix(FILTER_COVARIANCE)

    @property
    def covariance_values(self) -> Array | None:
        return self._values(COVARIANCE)

    @property
    def gain_values(self) -> Array | None:
        return self._values(GAIN)

    @property
    def filter_gain_values(self) -> Array | None:
        return self._values(FILTER_GAIN)

    @property
    def filter_covariance_values(self) -> Array | None:
        return self._values(FILTER_COVARIANCE)

    @property
    def poles(self) -> tuple[sp.Expr, ...]:
        found = [] if self._numbers is None else self._numbers.poles.tolist()
        cleaned = (complex(z.real, z.imag if abs(z.imag) > 1e-14 * abs(z) else 0) for z in found)
        return tuple(as_pole(pole, 12) for pole in sorted(cleaned, key=lambda z: (-z.real, -z.imag)))

    def __repr__(self) -> str:
        return f"<Riccati solution by the {self.route} route>"

    def __str__(self) -> str:
        return str(self.statement)


class NoSteadyState(DesignError):
    """`is_proved` says that none exists. Otherwise none was found."""

    def __init__(self, statement: Text, is_proved: bool = True) -> None:
        super().__init__(str(statement))
        self.statement, self.is_proved = statement, is_proved


def solve_riccati(
    A: Any,
    C: Any,
    Q: Any,
    R: Any,
    *,
    G: Any = None,
    N: Any = None,
    discrete: bool = False,
    numeric: bool = False,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Riccati:
    """The filter's steady state for x' = A x + G w (or x[k+1] = …) and y = C x + v, from arrays or sympy matrices.

    w has the intensity or covariance Q, v has R, and the pair has N. Floats are the decimals they print as. `numeric`
    skips the search for an exact solution. Raises DesignError where there is no stabilising solution. For a
    control problem pass Aᵀ and Bᵀ, and transpose the gain.
    """
    given = {
        name: m
        for name, m in {"A": A, "C": C, "Q": Q, "R": R, "G": G, "N": N}.items()
        if m is not None or name in "ACQR"
    }

    def solved() -> Riccati:
        equation, conditions = _from_arrays(given, bool(discrete))
        found = steady_state(equation, {}, bool(numeric))
        return dataclasses.replace(found, conditions=(*conditions, *found.conditions))

    return Deadline.of(time_limit).run("solving the Riccati equation", solved)


def _from_arrays(given: Mapping[str, Any], is_discrete: bool) -> tuple[RiccatiEquation, tuple[sp.Rel, ...]]:
    read = {name: _read(value, name) for name, value in given.items()}
    symbolic = [entry for m in read.values() if isinstance(m, sp.MatrixBase) for entry in m]

    def converted(assumed: tuple[sp.Rel, ...]) -> dict[str, ExactMatrix]:
        field = Field(symbolic, Domain((*relations([], symbols_in(symbolic)), *assumed)))
        found = {
            name: (ExactMatrix.of if isinstance(m, sp.MatrixBase) else ExactMatrix.of_numbers)(field, m)
            for name, m in read.items()
        }
        n = found["A"].height
        if found["C"].width == 1 < n == found["C"].height:
            found["C"] = found["C"].T  # a flat list is one output
        m, noises = found["C"].height, found["G"].width if "G" in found else n
        shapes = {"A": (n, n), "C": (m, n), "Q": (noises, noises), "R": (m, m), "G": (n, noises), "N": (noises, m)}
        for name, matrix in found.items():
            if (matrix.height, matrix.width) != shapes[name] or not matrix.height:
                raise InputError(
                    "{} must be {}×{} here, but is {}×{}.".format(name, *shapes[name], matrix.height, matrix.width)
                )
        return {"N": ExactMatrix.zeros(field, noises, m)} | found

    found = converted(())
    needs_definite_r = not (is_discrete and found["N"].is_zero() and is_singular(found["R"]))
    noise, conditions = as_covariances({name: found[name] for name in "QRN"}, needs_definite_r)
    if conditions:
        found = converted(conditions)
        noise, _ = as_covariances({name: found[name] for name in "QRN"}, needs_definite_r)
    g = found.get("G")
    w, z = (noise["Q"], noise["N"]) if g is None else (g @ noise["Q"] @ g.T, g @ noise["N"])
    return RiccatiEquation(found["A"], found["C"], w, noise["R"], z, is_discrete), conditions


def _read(value: Any, name: str) -> Any:
    return decimals(value) if is_plain_array(value) else exact_matrix(value, name)


def steady_state(equation: RiccatiEquation, values: Point, is_numeric: bool = False) -> Riccati:
    """A closed form in the symbols, else one for their values, else algebraic numbers, else floats."""
    fixed = {symbol: value for symbol, value in values.items() if symbol in equation.symbols}
    special = equation.at(fixed) if fixed else equation
    if equation.is_discrete and is_singular(special.r):
        return _with_exact_sensors(equation, special, fixed, is_numeric)
    for candidate, place in [(equation, say()), (special, say(" for ", at_values(fixed.items())))][: 1 + bool(fixed)]:
        if (why := obstacle(candidate)) is not None:
            raise NoSteadyState(say("The Riccati equation has no stabilising solution", place, ". ", why))
    progress("solving the Riccati equation in numbers")
    numbers = None if special.symbols else in_numbers(special)
    reasons = ["none was asked for" if is_numeric else f"none is sought above {_LARGEST_EXACT} states"]
    opening = say()
    calls = (call for generator in equation.a.field.generators for call in generator.expression.atoms(sp.Function))
    if numbers is not None and not is_numeric and equation.a.height > 1 and any(call.is_number for call in calls):
        reasons.append("with functions of numbers in the data it would be too long to be of use")
    elif not is_numeric and equation.a.height <= _LARGEST_EXACT:
        for candidate, built_in in [(equation, {}), (special, fixed)][: 1 + bool(fixed)]:
            if built_in:
                opening = say("No closed form in the symbols holds here, because ", Verbatim(reasons[-1]), ". ")
            progress("looking for the Riccati equation's solution in closed form")
            found = _search(functools.partial(_closed_form, candidate, fixed, numbers), reasons)
            if found is not None:
                place = say(" for ", at_values(built_in.items())) if built_in else say()
                where = say(" It is the stabilising one wherever ", provided(found[1]), ".") if found[1] else say()
                statement = say(
                    opening, "The steady state", place, " is in closed form, and was checked by substitution.", where
                )
                return Riccati("closed form", found[1], FrozenMapping(built_in), statement, found[0], numbers)
    if numbers is None:
        missing = sorted(special.symbols, key=str)
        message = say("No steady state was found in closed form, because ", Verbatim(reasons[-1]))
        raise NoSteadyState(say(message, ". Give a value to ", Verbatim(listed(missing)), "."), is_proved=False)
    place = say(" for ", at_values(fixed.items())) if fixed else say()
    opening = say("No closed form is given, because ", Verbatim(reasons[-1]), ". The steady state", place)
    if not is_numeric and special.is_rational and equation.a.height <= _LARGEST_EXACT:
        algebraic = _search(lambda: in_algebraic_numbers(special.at({})), reasons)
        if algebraic is not None:
            statement = say(opening, " is in exact algebraic numbers, and was checked by substitution.")
            return Riccati("algebraic", (), FrozenMapping(fixed), statement, algebraic, numbers)
    statement = say(opening, " is numeric: it was refined in high precision until no digit of a double changed.")
    return Riccati("numeric", (), FrozenMapping(fixed), statement, None, numbers)


def _with_exact_sensors(equation: RiccatiEquation, special: RiccatiEquation, fixed: Point, is_numeric: bool) -> Riccati:
    """`special` is the equation at the `fixed` values. It stands in where R is singular at those alone."""
    is_generic = (
        is_singular(equation.r) and (pair := shifted(equation)) is not None and not is_singular(pair[0].at(fixed).r)
    )
    equation, built_in = (equation, {}) if is_generic else (special, fixed)
    if (pair := shifted(equation)) is None:
        raise NoSteadyState(
            say("Some reading has no noise, and is known before it is taken: $C P C^T + R$ is singular. Raise Q or R.")
        )
    found = steady_state(pair[0], fixed, is_numeric)
    numbers = found._numbers and numbers_shifted_back(equation, pair[1], found._numbers, fixed)
    values = FrozenMapping({**built_in, **found.fixed_values})
    if found.route != "closed form":
        statement = say(
            "R is singular, and the steady state",
            say(" for ", at_values(values.items())) if values else "",
            " is numeric.",
        )
        return Riccati("numeric", (), values, statement, None, numbers)
    exact = shifted_back(equation, pair[1], found.covariance, dict(values))
    return dataclasses.replace(found, fixed_values=values, _exact=exact, _numbers=numbers)


def _search(work: Callable[[], Found], reasons: list[str]) -> Found | None:
    try:
        found = attempt(_SECONDS_FOR_A_SEARCH, work)
    except TimeLimitError:
        raise
    except UndecidedError as error:
        reasons.append(str(error) if isinstance(error, NoClosedForm) else "its formulas grow too large")
        return None
    reasons += ["the search for one did not end soon"] if found is None else []
    return found


def _closed_form(
    equation: RiccatiEquation, values: Point, numbers: Numbers | None
) -> tuple[Solution, tuple[sp.Rel, ...]]:
    """With its conditions, and compared with the numeric route: at the values, and at points of its own."""
    solution, radicands = in_radicals(equation.at({}), values)
    domain = equation.a.field.domain
    positive = [sp.Gt(radicand, 0, evaluate=False) for radicand in radicands]
    if any(is_false(relation, {}) for relation in positive):
        raise NoClosedForm("a pole lies on the boundary")
    divisors = [r for r in restrictions(entry for m in solution.values() for entry in m) if r.rel_op == "!="]
    field = Field([r.lhs for r in (*positive, *divisors)], domain)
    edges = (nonzero(r.lhs) if Tower(field).sign(field.convert(r.lhs)) == 1 else r for r in positive)
    conditions = field.open_conditions(r for r in (*edges, *divisors) if r.free_symbols)
    if any(is_false(condition, values) for condition in conditions):
        raise NoClosedForm("it divides by zero at the given values")
    points = Domain((*domain.assumptions, *conditions)).points(sorted(equation.symbols, key=str))
    others = [
        (p, in_numbers(equation.at(p))) for p in itertools.islice(points, _POINTS_COMPARED * bool(equation.symbols))
    ]
    if numbers is None and not others:
        raise NoClosedForm("no values were found for which its conditions hold")
    for point, truth in others if numbers is None else [(values, numbers), *others]:
        found = np.array([value_at(entry, point) for entry in solution[COVARIANCE]])
        expected = truth.matrices[COVARIANCE].ravel()
        if not np.abs(found - expected).max() <= _AGREEMENT * np.abs(expected).max() + 1e-100:
            raise NoClosedForm("the formula that was found failed its check")
    return solution, conditions
