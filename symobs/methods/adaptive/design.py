"""The plant's canonical form, the observer's tuning, and its filters as equations."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import Domain, matrix_at
from symobs.algebra.matrices import ExactMatrix, in_one_field, stacked
from symobs.analysis.derivation import Equation, Item, Notation, Step, Verbatim, named, rounded, say
from symobs.analysis.linear.model import Matrix, affine
from symobs.analysis.linear.modes import pole_variable
from symobs.analysis.linear.poles import pole_values
from symobs.core.correction import entry_symbols
from symobs.core.fact import Fact, Shown, evaluated, keyed
from symobs.core.observer import Observer, explained
from symobs.core.request import Task
from symobs.identification.adaptive_step import MOST_TAPS, Tuning, adaptive_step, usual_pole
from symobs.model.coercion import decimal
from symobs.model.geometry import output_periods
from symobs.model.names import Names, counted
from symobs.model.system import System, all_symbols
from symobs.model.validation import resolved_values
from symobs.run.duration import cycle_time
from symobs.steps.step import ObserverStep, Style
from symobs.synthesis.linear import Setting

_USUAL_TAPS, _MOST_CHOSEN_TAPS, _TAIL = 40, 300, 1e-4
_SAMPLES_TO_ADAPT = 1000
_T = r"^{\mathsf{T}}"


@dataclass(frozen=True, repr=False)
class AdaptiveObserver(Observer):
    """`plant` is in observable canonical form, with the first column `a` and the input's column `b`.

    The observer knows neither. `dynamics` holds its filters S and the response to the first estimate, and takes the
    estimates of a and b as its last inputs. `regressors` are φ as transfer functions, of y and then of u.
    `tuning` has the filter, the taps and the settings of the fits.
    """

    a: tuple[sp.Expr, ...]
    b: tuple[sp.Expr, ...]
    regressors: tuple[sp.Expr, ...]
    tuning: Tuning

    def _facts(self) -> Iterator[Shown]:
        yield from (named(rf"\varphi_{{{i}}}", regressor) for i, regressor in enumerate(self.regressors, start=1))
        yield from (Fact(None, evaluated(sp.Matrix(getattr(self, name)), self.plant), name) for name in "ab")
        yield named("f", rounded(self.gain))
        kind = f"two stages with {counted(self.tuning.taps, 'tap')}" if self.tuning.taps else "Suzuki's one stage"
        yield say(f"It has {kind}, and the forgetting factor {self.tuning.forgetting:g}.")
        yield from keyed(a=self.a, b=self.b, regressors=self.regressors, **vars(self.tuning))

    def _step(self, style: Style) -> ObserverStep:
        return adaptive_step(self.tuning)

    def _duration(self) -> float | None:
        period = cycle_time(self.plant)
        return period and _SAMPLES_TO_ADAPT * period

    def _learned(self) -> tuple[sp.Expr, ...]:
        return (*self.a, *self.b)


def design(task: Task) -> AdaptiveObserver:
    setting = Setting.for_task(task)
    plant, a, b, change = _canonical(setting)
    (tuning, remarks), size = _tuning(plant, a, b, task.options), len(a)
    notes, taps = [*map(str, setting.remarks), *remarks], tuning.taps
    if change is not None:
        notes.append("The states are those of the observable canonical form, T x, and not the model's.")
    if taps and "Q" in plant.noise:
        notes.append(
            "Under process noise the parameters converge, "
            "but the estimate follows only the part of the state that the input drives."
        )
    if not taps:
        notes.append("Noise in y biases these estimates, the less the nearer the filter is to a. Taps remove the bias.")

    f, variable = [decimal(entry) for entry in tuning.filter], pole_variable(plant)
    shift = sp.Matrix(size, size, lambda i, j: f[i] if j == 0 else int(j == i + 1))
    (u,), (y,) = plant.inputs, plant.outputs
    below = variable**size - sp.Add(*(entry * variable ** (size - 1 - k) for k, entry in enumerate(f)))
    regressors = tuple(variable ** (size - 1 - k) / below * signal for signal in (y, u) for k in range(size))
    guarantee = say(
        "For a stable plant and a persistently exciting input, the estimates of $a$, $b$ and $x$ converge",
        f", under measurement noise too, as far as {counted(taps, 'tap')} can cover the impulse response."
        if taps
        else " where there is no noise.",
    )
    steps = (*setting.steps, *_steps(a, b, change, sp.ImmutableMatrix(shift), regressors, tuning))
    return AdaptiveObserver(
        **explained(
            plant, guarantee, steps, notes, fixed_values=dict(setting.fixed_values), title="An adaptive observer for"
        ),
        method="adaptive",
        dynamics=_filters(dataclasses.replace(setting, plant=plant), shift),
        start=(*[sp.S.Zero] * (2 * size**2), *plant.states),
        gain=sp.ImmutableMatrix(f),
        poles=(),
        a=a,
        b=b,
        regressors=regressors,
        tuning=tuning,
    )


def _tuning(
    plant: System, a: Sequence[sp.Expr], b: Sequence[sp.Expr], options: Mapping[str, Any]
) -> tuple[Tuning, list[str]]:
    """The tuning from the options, and notes on what was chosen in their place."""
    size, notes = len(a), []
    given = options.get("filter")
    if given is None and len(poles := pole_values(plant.poles, plant)) == size:
        given = -np.poly(poles).real[1:]
    elif given is None:
        notes.append(f"No filter was given, so its poles are all at {usual_pole(size):g}.")
    filter = matrix_at(given, resolved_values(plant)) if isinstance(given, sp.MatrixBase) else given
    taps, remarks = _taps(plant, a, b, options.get("taps"))
    tuning = Tuning.checked(size, filter, taps, options.get("forgetting", 1.0), options.get("covariance", 100.0))
    return tuning, notes + remarks


def _filters(setting: Setting, shift: Matrix) -> System:
    """S[k+1] = F S + (y I, u I), and the response w to the first estimate. `shift` is F."""
    plant, size, f = setting.plant, shift.rows, shift[:, 0]
    names = Names([*all_symbols(plant), *setting.estimates])
    s, free = entry_symbols(names, "S", size, 2 * size), entry_symbols(names, "w", size, 1)
    hats = [*entry_symbols(names, "a_hat", size, 1), *entry_symbols(names, "b_hat", size, 1)]
    (u,), (y,) = plant.inputs, plant.outputs
    rates = shift * s + (sp.eye(size) * y).row_join(sp.eye(size) * u)
    estimate = affine(s, [hat - part for hat, part in zip(hats, [*f, *[0] * size], strict=True)], list(free))
    return setting.dynamics([*s, *free], [*rates, *(shift * free)], estimate, hats)


def _canonical(setting: Setting) -> tuple[System, tuple[sp.Expr, ...], tuple[sp.Expr, ...], Matrix | None]:
    """The plant in the form, its a and b, and the T that leads there unless that is I."""
    setting.require_constant()
    plant, model, inputs = setting.model.system, setting.model, setting.model.input_matrices()
    if not plant.is_discrete:
        raise setting.refusal("The adaptive observer is for a discrete plant. Add --discretise with the sample time.")
    if len(plant.inputs) != 1 or len(plant.outputs) != 1 or inputs is None or any(inputs[1]):
        raise setting.refusal("The adaptive observer is for one input and one output, with no direct or constant term.")
    a, c, b = in_one_field(Domain.of(plant), model.A, model.C, inputs[0])
    coefficients, rows = a.characteristic(), [c]
    for coefficient in coefficients[1:-1]:
        rows.append(rows[-1] @ a + c * coefficient)
    change = stacked(rows)
    if len(change.independent_rows()) < a.height:
        raise setting.refusal("The plant is not observable, so it has no observable canonical form. Use a lower order.")
    first, column = a.field.expressions(-c for c in coefficients[1:]), tuple((change @ b).as_sympy())
    if (change - ExactMatrix.identity(a.field, a.height)).is_zero():
        return plant, first, column, None
    x, matrix = plant.states, change.as_sympy()
    f = [first[i] * x[0] + (x[i + 1] if x[i + 1 :] else 0) + column[i] * plant.inputs[0] for i in range(len(x))]
    moved: dict[str, Any] = {
        name: dict(zip(x, matrix * sp.Matrix([given.get(state, 0) for state in x]), strict=True)) if given else {}
        for name, given in (("initial", plant.initial), ("estimate", plant.estimate))
    }
    noise = {key: m for key, m in plant.noise.items() if key != "P0"} | (
        {"G": matrix * plant.noise.get("G", sp.eye(len(x)))} if "Q" in plant.noise else {}
    )
    assumptions = [relation for relation in plant.assumptions if not relation.has(*x)]
    angles = output_periods(plant)
    return (
        dataclasses.replace(
            plant, f=f, h=[x[0]], noise=noise, at={}, assumptions=assumptions, angles=angles, unit_vectors=(), **moved
        ),
        first,
        column,
        matrix,
    )


def _taps(plant: System, a: Sequence[sp.Expr], b: Sequence[sp.Expr], given: Any) -> tuple[Any, list[str]]:
    """The taps, with notes. By default they cover the model's own impulse response, where it has values."""
    from scipy.signal import lfilter

    first, column = matrix_at(sp.Matrix([a, b]), resolved_values(plant))
    if not np.isfinite([first, column]).all():
        return (_USUAL_TAPS, [f"No taps were given, so there are {_USUAL_TAPS}."]) if given is None else (given, [])
    if np.abs(np.roots([1, *-first])).max() >= 1:
        return (0 if given is None else given), [
            "Warning: the plant is not stable, so no number of taps covers its impulse response."
        ]
    tails = np.cumsum(np.abs(lfilter(column, [1, *-first], np.eye(1, 10 * MOST_TAPS)[0]))[::-1])[::-1]
    needed = int(np.clip(np.sum(tails > _TAIL * tails[0]), 2 * len(a), _MOST_CHOSEN_TAPS))
    taps, notes = (
        (needed, [f"No taps were given, so there are {needed}, by the model's impulse response."])
        if given is None
        else (given, [])
    )
    if isinstance(taps, numbers.Integral) and 0 < int(taps) <= MOST_TAPS and tails[taps] > 0.05 * tails[0]:
        notes.append(
            f"Warning: {100 * tails[taps] / tails[0]:.0f} % of the impulse response lies beyond the taps. Give more."
        )
    return taps, notes


def _steps(
    a: Sequence[sp.Expr],
    b: Sequence[sp.Expr],
    change: Matrix | None,
    shift: Matrix,
    regressors: Sequence[sp.Expr],
    tuning: Tuning,
) -> list[Step]:
    form: list[Item] = [
        say(
            "In observable canonical form, $A$ has the first column $a$ and ones above its diagonal, "
            "and $y = x_1$. Here"
        ),
        *([] if change is None else [named("T", change)]),
        named("a", sp.ImmutableMatrix(a)),
        named("b", sp.ImmutableMatrix(b)),
        say("" if change is None else "for the state $T x$. ", "The observer knows their length alone."),
    ]
    filters: list[Item] = [
        say("Take a stable $F$ of the same shape. From here on, $f$ is its first column:"),
        named("F", shift),
        say("Then $x[k+1] = F x + (a - f) y + b u$, which is linear in $p = (a - f, b)$. With $S[0] = 0$,"),
        named("S[k+1]", Notation(r"F S + (y I,\ u I),")),
        named("x", Notation("S p + F^k x[0].")),
        say(
            rf"The first row of that is $y = \varphi{_T} p + (F^k x[0])_1$. ",
            "Its regressors are $y$ and $u$ through these transfer functions:",
        ),
        *(Equation(Notation(rf"\varphi_{{{i}}}"), regressor) for i, regressor in enumerate(regressors, start=1)),
        say(
            r"Recursive least squares on it gives $\hat p$, and $\hat x = S \hat p + F^k \hat x[0]$. ",
            r"It starts from $\hat a = \hat b = 0$. ",
            Verbatim(
                f"Its first covariance is {tuning.covariance:g} times the identity, "
                f"and its forgetting factor is {tuning.forgetting:g}."
            ),
        ),
    ]
    first: list[Item] = [
        say(r"Noise in $y$ enters $\varphi$, and biases $\hat p$. So a first stage fits the impulse response,"),
        named(r"\hat y[k]", Notation(rf"\sum_{{j=1}}^{{{tuning.taps}}} \hat h_j u[k-j],")),
        say(
            r"by recursive least squares on $y$. Its regressors hold no noise. "
            r"The filters and their fit then take $\hat y$ for $y$."
        ),
    ]
    return [
        Step("The canonical form", tuple(form)),
        Step("Suzuki's observer", tuple(filters)),
        *[Step("The two stages", tuple(first))] * bool(tuning.taps),
    ]
