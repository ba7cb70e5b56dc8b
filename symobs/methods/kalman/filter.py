"""The Kalman–Bucy filter and the discrete Kalman filter, with a steady gain or one that varies."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp

from symobs.algebra import polynomials
from symobs.algebra.domain import Domain
from symobs.algebra.exponential import NoClosedForm
from symobs.algebra.matrices import ExactMatrix, stacked
from symobs.analysis.derivation import (
    Equation,
    Item,
    Next,
    Notation,
    Rate,
    Step,
    Text,
    Verbatim,
    about,
    named,
    provided,
    say,
    series,
)
from symobs.analysis.linear.chains import Split
from symobs.analysis.linear.model import Matrix, affine
from symobs.analysis.linear.modes import as_pole, modes_text, pole_variable, stability
from symobs.analysis.linear.noise import Noise, noise_of, required_noise
from symobs.analysis.riccati.equation import RiccatiEquation, obstacle
from symobs.analysis.riccati.solution import NoSteadyState, Riccati, steady_state
from symobs.analysis.riccati.transient import covariance_in_time
from symobs.core.correction import entry_symbols
from symobs.core.fact import Evaluated, Fact, Shown, keyed
from symobs.core.observer import CovarianceRecursion
from symobs.errors import TimeLimitError, UndecidedError
from symobs.limits import attempt, progress
from symobs.methods.kalman.optimal_gain import optimal_gain
from symobs.model.names import Names
from symobs.model.system import FrozenMapping, System, all_symbols
from symobs.model.validation import is_false, resolved_values, symbols_in
from symobs.synthesis.linear import (
    LinearObserver,
    Setting,
    error_matrix,
    filled,
    for_running,
    is_legible,
    observer_items,
    shown,
    spelled_out,
)

_SECONDS_FOR_TRANSIENT, _LONGEST_RICCATI = 2.0, 300
_MATRICES = {"covariance": "P", "gain": "L", "filter_gain": "M", "filter_covariance": "P^+"}
_TITLES = {"gain": "The steady gain:", "covariance": "The steady covariance of the error:"}
_DISCRETE_TITLES = {
    "gain": "The predictor gain, for x[k+1] from y[k]:",
    "filter_gain": "The filter gain, for x[k] from y[k]:",
    "covariance": "The covariance of the prediction's error:",
}
_T = r"^{\mathsf{T}}"


@dataclass(frozen=True, repr=False)
class KalmanFilter(LinearObserver):
    """`steady_state` is the stabilising solution, and `gain` its L, also where the filter's own gain varies.

    Without one, `gain` is written in the entries of P. `riccati` is the equation entry by entry, up to 8 states.
    `covariance_in_time` is P(t), where the gain varies and P(t) has a closed form. It holds under the
    `covariance_in_time_conditions`, which fix the parameters where there is no formula for all their values.
    """

    steady_state: Riccati | None = dataclasses.field(compare=False)
    riccati: Mapping[sp.Symbol, sp.Expr] | None
    covariance_in_time: Matrix | None
    covariance_in_time_conditions: tuple[sp.Rel, ...]

    @property
    def covariance(self) -> Matrix | None:
        return self.steady_state and self.steady_state.covariance

    @property
    def filter_gain(self) -> Matrix | None:
        return self.steady_state and self.steady_state.filter_gain

    @property
    def gain_values(self) -> np.ndarray | None:
        return None if self.steady_state is None else self.steady_state.gain_values

    @property
    def steady_covariance(self) -> Matrix | None:
        name = "filter_covariance" if self.plant.is_discrete else "covariance"
        return None if self.steady_state is None else _to_run(self.steady_state, name)

    @property
    def steady_prior(self) -> Matrix | None:
        return None if self.steady_state is None else _to_run(self.steady_state, "covariance")

    def _gain_facts(self) -> Iterator[Shown]:
        steady, side = self.steady_state, Next if self.plant.is_discrete else Rate
        if self.recursion is not None and self.riccati and is_legible(self.riccati.values(), _LONGEST_RICCATI):
            yield say("The Riccati equation:")
            yield from (Equation(side(entry), rate) for entry, rate in self.riccati.items())
        found = {
            name: Evaluated(getattr(steady, name, None), getattr(steady, f"{name}_values", None)) for name in _MATRICES
        }
        if steady is not None:
            for name, title in (_DISCRETE_TITLES if self.plant.is_discrete else _TITLES).items():
                yield from (say(title), Fact(None, found[name], _MATRICES[name]))
        elif self.riccati:
            yield Fact(None, self.gain, "L")
        is_algebraic = steady is not None and steady.route == "algebraic"
        exact = {name: item.exact for name, item in found.items() if is_algebraic and item.exact is not None}
        yield from keyed(
            route=steady and steady.route,
            gain_varies=self.recursion is not None,
            riccati=self.riccati,
            covariance_in_time=self.covariance_in_time,
            covariance_in_time_conditions=self.covariance_in_time_conditions,
            minimal_polynomials={name: matrix.applyfunc(_minimal_polynomial) for name, matrix in exact.items()} or None,
            **{name: item for name, item in found.items() if name != "gain"},
        )


def _minimal_polynomial(number: sp.Expr) -> sp.Expr:
    scale, root = number.as_coeff_Mul()
    x = sp.Symbol("x")
    return (
        root.poly.as_expr(x / scale).primitive()[1]
        if isinstance(root, sp.CRootOf)
        else sp.minimal_polynomial(number, x)
    )


def _to_run(steady: Riccati, name: str) -> Matrix:
    matrix = getattr(steady, name)
    return for_running(sp.ImmutableMatrix(getattr(steady, f"{name}_values")) if matrix.has(sp.CRootOf) else matrix)


def kalman_filter(setting: Setting, is_steady: bool | None) -> KalmanFilter:
    """The filter. Where `is_steady` is None, its gain varies if the model gives P0 or depends on time."""
    setting.require_readings_at_all_times()
    plant, model = setting.plant, setting.model
    noise = required_noise(model.system, may_be_exact=True)
    domain = Domain((*plant.assumptions, *noise.conditions))
    data = model.A, model.C, noise.on_states, noise.R, noise.cross
    is_constant = model.signals.isdisjoint(symbols_in(data))
    if is_steady and not is_constant:
        raise setting.refusal("The model depends on time or on an input, so the gain has no steady state.")
    varies = (noise.P0 is not None or not is_constant) if is_steady is None else not is_steady
    worked, notes = optimal_gain(model, noise, domain), list[str]()
    steps = [noise_step(plant, noise), *worked.steps]
    equation = RiccatiEquation.of(domain, data, plant.is_discrete) if is_constant else None
    steady = None if equation is None else _steady_state(setting, equation, varies, steps, notes)

    transient, recursion, region = None, None, noise.conditions
    holding, escape = tuple[sp.Rel, ...](), None
    if steady is not None and not varies:
        setting = dataclasses.replace(setting, fixed_values={**setting.fixed_values, **steady.fixed_values})
        gain, region = _to_run(steady, "gain"), (*region, *steady.conditions)
        correction, gains = _to_run(steady, "filter_gain") if plant.is_discrete else None, []
    else:
        start = first_covariance(noise, notes)
        names = Names([*all_symbols(plant), *setting.estimates, *setting.states])
        gain, correction = (entry_symbols(names, stem, *model.C.T.shape) for stem in "LM")
        correction, gains = (correction, [*gain, *correction]) if plant.is_discrete else (None, list(gain))
        recursion = CovarianceRecursion(tuple(gains), tuple(setting.innovation), *data, start)
        escape = _escapes(equation, start, plant) if equation is not None and steady is not None else None
        notes += [] if escape is None else [str(escape)]
        if equation is not None and not plant.is_discrete:
            transient, holding, items = _transient(plant, equation, start)
            steps.append(Step("The covariance in time", tuple(items)))
    estimates = setting.states if correction is None else affine(correction, setting.innovation, setting.states)
    dynamics = setting.dynamics(setting.states, setting.corrected(gain), estimates, gains)
    steps.append(_filter_step(setting, dynamics, varies))
    if steady is not None:
        closed = error_matrix(setting.at_values(steady.fixed_values).model, _to_run(steady, "gain"))
    else:
        gain = gain if worked.gain is None else worked.gain
        closed = error_matrix(model, gain)
    guarantee = _guarantee(None if escape else steady, varies)
    return KalmanFilter(
        **setting.fields("kalman", guarantee, steps, notes, tuple(dict.fromkeys(region))),
        dynamics=dynamics,
        start=tuple(plant.states),
        gain=gain if steady is None else steady.gain,
        poles=() if steady is None else steady.poles,
        recursion=recursion,
        error_matrix=closed,
        tracked=sp.ImmutableMatrix.eye(model.A.rows),
        fixed_modes=(),
        is_exact=steady is None or steady.route != "numeric",
        steady_state=steady,
        riccati=None if worked.rates is None else FrozenMapping(worked.rates),
        covariance_in_time=transient,
        covariance_in_time_conditions=holding,
    )


def _steady_state(
    setting: Setting, equation: RiccatiEquation, varies: bool, steps: list[Step], notes: list[str]
) -> Riccati | None:
    """Adds its step and its note. A gain that varies can do without a steady state."""
    plant = setting.plant
    try:
        _require_solution_before_rounding(setting)
        steady = steady_state(equation, resolved_values(plant))
    except NoSteadyState as error:
        if not varies:
            has_start = "P0" in setting.model.system.noise
            remedy = "" if has_start else " With P0 in the model, the filter runs with a gain that varies."
            whole = dataclasses.replace(setting, steps=(*setting.steps, *steps))
            raise whole.refusal(error.statement, remedy) from None
        notes.append(f"Warning: {error.statement}" if error.is_proved else str(error.statement))
        steps.append(Step("The steady state", (error.statement,)))
        return None
    notes.append(str(steady.statement))
    steps.append(_steady_step(plant, steady))
    return steady


def first_covariance(noise: Noise, notes: list[str]) -> Matrix:
    """P0, or else the identity with a note."""
    if noise.P0 is None:
        notes.append("No P0 was given, so the covariance starts at the identity.")
    return sp.ImmutableMatrix.eye(noise.G.rows) if noise.P0 is None else noise.P0


def _require_solution_before_rounding(setting: Setting) -> None:
    if (model := setting.rounded_from) is not None:
        noise = noise_of(model.system)
        data = model.A, model.C, noise.on_states, noise.R, noise.cross * 0
        equation = RiccatiEquation.of(Domain.of(model.system), data, is_discrete=False)
        if (why := obstacle(equation.at(resolved_values(model.system)))) is not None:
            raise NoSteadyState(say("The Riccati equation has no stabilising solution. In the continuous model: ", why))


def _escapes(equation: RiccatiEquation, start: Matrix, plant: System) -> Text | None:
    """P(t) tends to the stabilising solution unless a mode that does not decay has neither noise nor a first error."""
    values, variable = resolved_values(plant), pole_variable(plant)
    a, w = equation.at(values).decorrelated
    untouched = Split(a.T, stacked([w, ExactMatrix.of(a.field, filled(start, values))])).hidden_polynomial
    polynomial = polynomials.expression(a.field, untouched, variable)
    lasting, conditions = stability(polynomial, variable, a.field.domain, plant.is_discrete)
    if lasting is None and not conditions:
        return None
    return say(
        *("Warning: neither Q nor P0 puts any error on ", modes_text(lasting or polynomial, variable)),
        ". Where that does not decay, the filter never corrects it, "
        "and the gain does not tend to the steady one. Raise P0.",
    )


def _guarantee(steady: Riccati | None, varies: bool) -> Text:
    poles = [as_pole(complex(pole), 6) for pole in steady.poles] if steady else []
    near = say(" Its steady poles are about ", series(poles, ", "), ".") if poles else say()
    if not varies:
        return say("In the steady state, no other gain gives a smaller covariance of the error.", near)
    tends = ", and tends to the steady gain" if steady else ""
    return say(f"The gain varies{tends}. At each time, no other gives a smaller covariance of the error.", near)


def noise_step(plant: System, noise: Noise) -> Step:
    if plant.sampling is not None:
        sizes = "The intensity of $w$ is $Q$, the covariance of $v$ at a reading is $R$"
    else:
        sizes = f"Their {'covariances' if plant.is_discrete else 'intensities'} are $Q$ and $R$"
    has_g = sp.eye(noise.G.rows) != noise.G
    given = {
        "G": noise.G if has_g else None,
        "Q": noise.Q,
        "R": noise.R,
        "N": noise.N if any(noise.N) else None,
        "P_0": noise.P0,
    }
    items: list[Item] = [
        say(
            f"White noise ${'G ' * has_g}w$ is added to the dynamics, and $v$ to the outputs. {sizes}",
            ", and their cross term is $N$" if any(noise.N) else ", and they are uncorrelated",
            ". The first error has the covariance $P_0$." if noise.P0 is not None else ".",
        ),
        *(named(name, matrix) for name, matrix in given.items() if matrix is not None),
    ]
    if noise.conditions:
        items.append(say("These are covariances, so it is taken that ", series(noise.conditions), "."))
    return Step("The noise", tuple(items))


def _steady_step(plant: System, steady: Riccati) -> Step:
    items: list[Item] = [
        say(
            "The algebraic equation has several roots. The answer is the one that makes $A - L C$ stable. ",
            steady.statement,
        )
    ]
    if steady.route == "algebraic":
        items.append(say(r" Below, $\operatorname{root}_k$ is the $k$-th real root from the left."))
    if plant.is_discrete:
        items.append(
            say(
                " $L$ and $P$ are the predictor's. The filter gain $M$ and the covariance $P^+$ belong to "
                "the estimate that uses the present sample too."
            )
        )
    for name, letter in list(_MATRICES.items())[: 4 if plant.is_discrete else 2]:
        matrix, values = getattr(steady, name), getattr(steady, f"{name}_values")
        if steady.route == "algebraic":
            items += [*_roots(letter, matrix, name.endswith("covariance")), about(letter, values)]
        else:
            items += shown(letter, matrix, plant)
    return Step("The steady state", tuple(items))


def _roots(letter: str, matrix: Matrix, is_symmetric: bool) -> list[Item]:
    """Each entry's polynomial gets its own lines, since it is long."""
    items: list[Item] = []
    for i, j in [(row, column) for row in range(matrix.rows) for column in range(row * is_symmetric, matrix.cols)]:
        name, entry = f"{letter}_{{{i + 1}{j + 1 if matrix.cols > 1 else ''}}}", matrix[i, j]
        for root in entry.atoms(sp.CRootOf):
            own = rf"\chi_{{{name}}}"
            items.append(named(rf"{own}(x)", root.poly.as_expr(Notation("x"))))
            entry = entry.xreplace({root: Notation(rf"\operatorname{{root}}_{{{root.index + 1}}} {own}")})
        items.append(named(name, entry))
    return items


def _transient(
    plant: System, equation: RiccatiEquation, start: Matrix
) -> tuple[Matrix | None, tuple[sp.Rel, ...], list[Item]]:
    progress("looking for P(t) in closed form")
    used = equation.symbols | start.free_symbols
    values = {symbol: value for symbol, value in resolved_values(plant).items() if symbol in used}
    opening = say(
        r"For constant matrices, $P = Y X^{-1}$, "
        r"where $X$ and $Y$ obey the linear equation of the Hamiltonian matrix, ",
        "from $X = I$ and $Y = P_0$. ",
    )
    reason = "the search for one did not end soon"
    for fixed in [{}, values][: 1 + bool(values)]:
        search = functools.partial(covariance_in_time, equation.at(fixed), filled(start, fixed), plant.time)
        try:
            found = attempt(_SECONDS_FOR_TRANSIENT, search)
        except TimeLimitError:
            raise
        except UndecidedError as error:
            found, reason = None, str(error) if isinstance(error, NoClosedForm) else "its formulas grow too large"
        if found is None or any(is_false(condition, values) for condition in found[1]):
            continue
        p, holding = found[0], (*(sp.Eq(*item, evaluate=False) for item in fixed.items()), *found[1])
        place = say("Where ", provided(holding), ", its") if holding else say("Its")
        lines = [named(f"P_{{{i + 1}{j + 1}}}(t)", p[i, j]) for i in range(p.rows) for j in range(i, p.rows)]
        return (
            p,
            holding,
            [
                opening,
                say(place, " exponential has a closed form, which was checked by substitution. It gives"),
                *lines,
            ],
        )
    return None, (), [opening, say("No closed form is given for it, because ", Verbatim(reason), ".")]


def _filter_step(setting: Setting, dynamics: System, varies: bool) -> Step:
    source = "follows from $P$, which starts at $P_0$ and obeys the Riccati equation" if varies else "is the steady one"
    items: list[Item] = [say(f"The gain {source}. The filter is"), *observer_items(setting, None)]
    if setting.plant.is_discrete:
        offset = setting.model.known_terms()[1].replace("+", "-")
        items += [
            say(r"Here $\hat x$ is the prediction from the samples before $k$. The estimate uses sample $k$ too:"),
            named(r"\hat x^+", Notation(rf"\hat x + M (y - C \hat x{offset}),")),
            named("M", Notation(f"P C{_T} (C P C{_T} + R)^{{-1}}.")),
        ]
    return Step("The filter", (*items, *([] if varies else spelled_out(dynamics))))
