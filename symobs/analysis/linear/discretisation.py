"""A continuous linear system and its noise, sampled exactly, with the input held between samples."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import flint
import sympy as sp

from symobs.algebra.balls import enclosed
from symobs.algebra.domain import Domain, nonzero, restrictions
from symobs.algebra.exponential import NoClosedForm, exponential
from symobs.algebra.field import Field
from symobs.algebra.matrices import ExactMatrix, in_one_field, stacked
from symobs.algebra.precision import working_precision
from symobs.analysis.derivation import Derivation, Item, Notation, Step, Text, Verbatim, at_values, named, say, series
from symobs.analysis.linear.chains import is_plainly_observable, observable_rows
from symobs.analysis.linear.model import LinearModel, Matrix, affine, linear_model, matrices_step, nonlinear_equation
from symobs.analysis.linear.noise import noise_of
from symobs.analysis.model_step import model_step, titled
from symobs.display import Displayed
from symobs.errors import InputError, UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, attempt
from symobs.model.functions import complex_parts, is_undefined, substitute
from symobs.model.names import listed
from symobs.model.options import read_argument, with_symbols_of
from symobs.model.system import FrozenMapping, System, require_system
from symobs.model.validation import is_false, resolved_values, symbols_in
from symobs.model.writer import is_short

_SECONDS_FOR_CLOSED_FORM = 5.0
_LARGEST_CLOSED_FORM = 12
_LONGEST_ENTRY = 1500
_DIGITS = 20
_MOST_BITS = 2**17


@dataclass(frozen=True)
class Flow:
    """Over each duration: `transitions` are exp(A t), `integrals` their integrals from 0, and `spreads` the
    covariances that the process noise adds. They hold where `conditions` do, and for `fixed_values` alone."""

    transitions: tuple[Matrix, ...]
    integrals: tuple[Matrix, ...]
    spreads: tuple[Matrix, ...]
    is_exact: bool
    conditions: tuple[sp.Rel, ...]
    fixed_values: FrozenMapping[sp.Symbol, sp.Expr]
    statement: Text


@dataclass(frozen=True, repr=False)
class Discretisation(Displayed):
    """The discrete model of a continuous one whose inputs are held between the samples.

    `system` is x[k+1] = `A` x + `B` u + w and y = C x + D u + v. The covariance of w is `Q`, that of v is `R`, and
    their cross term is `N`. A matrix that the continuous model gives no data for is None.

    `is_exact` says that these are closed forms; otherwise they are rounded to 20 digits. They hold where the
    assumptions of `system` do, and for the parameters' `fixed_values` alone. `derivation` shows how they were found.
    """

    system: System
    A: Matrix
    B: Matrix | None
    Q: Matrix | None
    R: Matrix | None
    N: Matrix | None
    is_exact: bool
    fixed_values: FrozenMapping[sp.Symbol, sp.Expr]
    derivation: Derivation = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        return f"<Discretisation of {self.system.name}, every {self.system.sample_time}>"

    def __str__(self) -> str:
        return str(self.system)


def discretise(system: System, sample_time: Any, *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT) -> Discretisation:
    """Sample a constant linear system every T, which may be a symbol. Its poles λ become exp(λ T).

    A_d = exp(A T), B_d = ∫ exp(A s) ds B and Q_d = ∫ exp(A s) G Q Gᵀ exp(Aᵀ s) ds. The sensor's noise is averaged
    over a sample, so R_d = R / T and N_d = ∫ exp(A s) ds G N / T.
    """
    system = require_system(system)
    return Deadline.of(time_limit).run("discretising the system", lambda: discretised(system, sample_time))


def discretised(system: System, sample_time: Any, most_calls: float = math.inf) -> Discretisation:
    """With more than `most_calls` distinct functions of numbers in A_d, numbers are taken in their place."""
    period = read_argument(sample_time, system, "the sample time")
    if period.shape != (1, 1):
        raise InputError(f"The sample time is one positive number or a symbol, not {sample_time!r}.")
    system, period = with_symbols_of(system, period), period[0]
    if system.is_discrete or system.sampling is not None:
        raise InputError("The model has its own timing, so it cannot be discretised. Remove 'discrete' or 'sample'.")
    dataclasses.replace(system, sample_time=period)
    model, noise = constant_model(system, "discretised"), noise_of(system)
    if system.time in symbols_in([model.drive, system.noise]) or symbols_in(system.noise) - set(system.parameters):
        raise InputError("Only a constant system can be discretised. Make each term in t an input, with a 'signal'.")
    found = flow(model, noise.on_states if "Q" in system.noise else None, [period], most_calls)
    period = substitute(period, dict(found.fixed_values))
    (a,), (integral,), inputs = found.transitions, found.integrals, model.input_matrices()
    matrices = {
        "Q": found.spreads[0] if found.spreads else None,
        "R": noise.R / period if "R" in system.noise else None,
        "N": tidy_product(system, integral, noise.cross / period) if any(noise.N) else None,
        "P0": noise.P0,
    }
    b = None if inputs is None else tidy_product(system, integral, inputs[0])
    drive = affine(integral, list(model.drive)) if b is None else affine(b, system.inputs)
    positive = [sp.Gt(period, 0, evaluate=False)] if Domain.of(system).sign(period) is None else []
    sampled = dataclasses.replace(
        system,
        f=affine(a, system.states, drive),
        sample_time=period,
        noise={key: matrix for key, matrix in matrices.items() if matrix is not None},
        poles=[sampled_pole(pole, period) for pole in system.poles],
        assumptions=[*system.assumptions, *positive, *found.conditions],
    )
    summary = say("The model was discretised with the sample time ", period, ". ", found.statement)
    step = _step(summary, {"A_d": a, "B_d": b, **{f"{key}_d": matrices[key] for key in "QRN"}})
    derivation = Derivation(
        titled("Discretising", system), (summary,), (model_step(system), matrices_step(model), step)
    )
    return Discretisation(
        sampled, a, b, matrices["Q"], matrices["R"], matrices["N"], found.is_exact, found.fixed_values, derivation
    )


def sampled_pole(pole: sp.Expr, period: sp.Expr) -> sp.Expr:
    rate, turn = (part * period for part in complex_parts(pole))
    return sp.exp(rate) * sp.cos(turn) + sp.I * sp.exp(rate) * sp.sin(turn)


def constant_model(system: System, done: str) -> LinearModel:
    model = linear_model(system)
    if model is None:
        raise InputError(f"{nonlinear_equation(system)} Only a linear system can be {done}. Linearise it first.")
    if not model.is_constant:
        raise InputError(f"A or C depends on time or on an input. Only a constant system can be {done}.")
    return model


def tidy_product(system: System, *matrices: Matrix) -> Matrix:
    first, *others = in_one_field(Domain.of(system), *matrices)
    for other in others:
        first @= other
    return first.as_sympy()


def _is_nested(step: Matrix) -> bool:
    """Whether a model of more than two states has a root inside a function, as in exp(T sqrt(a² − b))."""
    powers = (power for call in step.atoms(sp.Function) for power in call.atoms(sp.Pow))
    return step.rows > 2 and any(not power.exp.is_Integer for power in powers)


def flow(model: LinearModel, spread: Matrix | None, durations: Sequence[sp.Expr], most_calls: float = math.inf) -> Flow:
    """In closed form if one is found soon, for generic parameters or else for their values; otherwise in numbers.

    A negative `most_calls` asks for numbers.
    """
    system, values = model.system, resolved_values(model.system)
    given = [model.A, model.C, *([] if spread is None else [spread])]
    domain = Domain((*system.assumptions, *(sp.Gt(d, 0, evaluate=False) for d in durations if d.free_symbols)))
    in_matrices = {symbol: value for symbol, value in values.items() if symbol in symbols_in(given)}
    obstacle = "the search for one did not end soon"
    for fixed in [{}, in_matrices][: 0 if most_calls < 0 else 1 + bool(in_matrices)]:
        a, _, *rest = (matrix.applyfunc(lambda entry, at=fixed: substitute(entry, at)) for matrix in given)
        try:
            exact = attempt(_SECONDS_FOR_CLOSED_FORM, functools.partial(_closed, a, rest, durations, domain))
        except UndecidedError as error:
            exact, obstacle = None, str(error) if isinstance(error, NoClosedForm) else "the formulas grow too large"
        if exact is not None and not exact[0][0].free_symbols and len(exact[0][0].atoms(sp.Function)) > most_calls:
            exact, obstacle = None, "its many functions would make the gain's formulas too long to be of use"
        is_valued = exact is not None and exact[0][0].free_symbols <= values.keys()
        if exact is not None and is_valued and most_calls < math.inf and _is_nested(exact[0][0]):
            exact, obstacle = None, "its roots inside functions would make the gain's formulas too long to be of use"
            break
        if exact is not None:
            entries = [entry for matrices in exact for matrix in matrices for entry in matrix]
            edges = [nonzero(r.lhs) if r.rel_op == "!=" else r for r in restrictions(entries)]
            conditions = Field([r.lhs for r in edges], domain).open_conditions(edges)
            if not any(is_false(condition, values) for condition in conditions):
                statement = say(
                    "The matrices are exact", _for(fixed), *((", where ", series(conditions)) * bool(conditions)), "."
                )
                return Flow(*exact, True, conditions, FrozenMapping(fixed), statement)
    used = symbols_in([given, list(durations)])
    if missing := sorted(symbols_in([substitute(symbol, values) for symbol in used]), key=str):
        raise InputError(f"exp(A T) has no closed form here, because {obstacle}. Give a value to {listed(missing)}.")
    fixed = {symbol: value for symbol, value in values.items() if symbol in used}
    a, c, *rest = (matrix.applyfunc(lambda entry: substitute(entry, fixed)) for matrix in given)
    if is_undefined(a):
        raise InputError("A has no finite real value for the given parameters. Change them.")
    numbers = _in_numbers(a, c, rest, [substitute(duration, fixed) for duration in durations])
    statement = say(
        *("No closed form is used, because ", Verbatim(obstacle)),
        *(f", so the matrices are numbers, right to {_DIGITS} digits", _for(fixed), "."),
    )
    return Flow(*numbers, False, (), FrozenMapping(fixed), statement)


def _for(fixed: dict[sp.Symbol, sp.Expr]) -> Text:
    return say(" for ", at_values(fixed.items())) if fixed else say()


Matrices = tuple[tuple[Matrix, ...], tuple[Matrix, ...], tuple[Matrix, ...]]


def _generators(a: Matrix, spreads: Sequence[Matrix]) -> list[Matrix]:
    """Van Loan's matrices, whose exponentials hold the integrals."""
    zero, one = sp.zeros(a.rows), sp.eye(a.rows)
    blocks = [[[a, one], [zero, zero]], *([[-a, spread], [zero, a.T]] for spread in spreads)]
    return [sp.ImmutableMatrix(sp.Matrix.vstack(*(sp.Matrix.hstack(*row) for row in rows))) for rows in blocks]


def _closed(a: Matrix, spreads: Sequence[Matrix], durations: Sequence[sp.Expr], domain: Domain) -> Matrices:
    if a.rows > _LARGEST_CLOSED_FORM:
        raise NoClosedForm(f"none is sought above {_LARGEST_CLOSED_FORM} states")
    size, time = a.rows, sp.Dummy("t")
    first, *second = (exponential(generator, time, domain) for generator in _generators(a, spreads))
    found = [first[:size, :size], first[:size, size:]]
    for whole in second:
        transition, mixed = in_one_field(domain, found[0], whole[:size, size:])
        found.append((transition @ mixed).as_sympy())
    if any(not is_short(entry, _LONGEST_ENTRY) for matrix in found for entry in matrix):
        raise NoClosedForm("the formulas are too long to be of use")
    transitions, integrals, *rest = (tuple(matrix.xreplace({time: d}) for d in durations) for matrix in found)
    return transitions, integrals, rest[0] if rest else ()


def _in_numbers(a: Matrix, c: Matrix, spreads: Sequence[Matrix], durations: Sequence[sp.Expr]) -> Matrices:
    """Rounded in coordinates that split off the unobservable part, so that rounding cannot make it observable."""
    exact_a, exact_c = in_one_field(Domain(), a, c)
    change = identity = ExactMatrix.identity(exact_a.field, a.rows)
    if not is_plainly_observable(exact_a, exact_c) and (seen := observable_rows(exact_a, exact_c)[1]).height < a.rows:
        change = stacked([seen, identity])
        change = change[change.independent_rows(), :]
    back, size = change.inverse(), a.rows
    moved = (change @ exact_a @ back).as_sympy()

    def blocks(duration: sp.Expr) -> list[Any]:
        whole = enclosed(_generators(moved, [])[0] * duration).exp().tolist()
        found = [flint.arb_mat([row[part] for row in whole[:size]]) for part in (slice(size), slice(size, None))]
        for generator in _generators(a, spreads)[1:]:
            whole = enclosed(generator * duration).exp().tolist()
            mixed, last = (flint.arb_mat([row[size:] for row in rows]) for rows in (whole[:size], whole[size:]))
            product = last.transpose() * mixed
            found.append((product + product.transpose()) / 2)
        return found

    rounded = [_rounded(blocks, duration) for duration in durations]
    transitions, integrals = (
        tuple((back @ ExactMatrix.of(back.field, parts[which]) @ change).as_sympy() for parts in rounded)
        for which in (0, 1)
    )
    return transitions, integrals, tuple(parts[2] for parts in rounded if spreads)


def _rounded(work: Any, duration: sp.Expr) -> list[Matrix]:
    """Raise the precision until each entry has its digits, or is too small to tell from zero."""
    bits = 256
    while bits <= _MOST_BITS:
        with working_precision(bits):
            matrices = work(duration)
            entries = [entry for matrix in matrices for entry in matrix.entries()]
            if all(e.rel_accuracy_bits() > 4 * _DIGITS or abs(e) < flint.arb(10) ** (-3 * _DIGITS) for e in entries):
                return [sp.ImmutableMatrix(m.nrows(), m.ncols(), list(map(_decimal, m.entries()))) for m in matrices]
        bits *= 4
    raise UndecidedError("exp(A T) could not be computed: the sample time is far too long for the fastest mode.")


def _decimal(ball: Any) -> sp.Rational:
    is_known = ball.rel_accuracy_bits() > 4 * _DIGITS and abs(ball) > flint.arb(10) ** -300
    return sp.Rational(ball.mid().str(_DIGITS, radius=False)) if is_known else sp.S.Zero


def _step(summary: Text, matrices: dict[str, Matrix | None]) -> Step:
    formulas = {
        "A_d": r"\mathrm{e}^{A T}",
        "B_d": r"\int_0^T \mathrm{e}^{A s} \, ds \, B",
        "Q_d": r"\int_0^T \mathrm{e}^{A s} G Q G^{\mathsf{T}} \mathrm{e}^{A^{\mathsf{T}} s} \, ds",
        "R_d": "R / T",
        "N_d": r"\int_0^T \mathrm{e}^{A s} \, ds \, G N / T",
    }
    given = {name: matrix for name, matrix in matrices.items() if matrix is not None and matrix.cols}
    items: list[Item] = [
        say("The input is held over each sample time $T$, and the sensor's noise is averaged over it. So"),
        *(named(name, Notation(formulas[name])) for name in given),
        summary,
        *(named(name, matrix) for name, matrix in given.items()),
        say("From here on these are the system's matrices, and are written without their subscript."),
    ]
    return Step("Sampling", tuple(items))
