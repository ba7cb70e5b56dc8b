"""The observer with an exactly linear error, from a normal form with or without filters."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.field import Field
from symobs.algebra.inversion import solve
from symobs.algebra.jacobian import jacobian
from symobs.algebra.linear import dual_vectors
from symobs.algebra.matrices import in_one_field
from symobs.analysis.derivation import (
    Derivation,
    Item,
    Notation,
    Step,
    named,
    say,
    series,
)
from symobs.analysis.extension import measured_filters
from symobs.analysis.linear.model import linear_model, values_of
from symobs.analysis.model_step import equations
from symobs.analysis.normal_form.decision import NormalForm
from symobs.core.correction import observer_system
from symobs.core.fact import Evaluated, Fact, Shown, evaluated, keyed
from symobs.core.observer import Observer, Proof, explained
from symobs.errors import UndecidedError
from symobs.model.functions import substitute
from symobs.model.names import Names, listed
from symobs.model.system import FrozenMapping, System, all_symbols
from symobs.model.writer import number_text
from symobs.synthesis.poles import chain_gain, chain_matrices, completed_poles, linear_error_proof
from symobs.work import within

# A last change to an observer's dynamics.
Finish = Callable[[System], System]

_SECONDS_FOR_INVERSE = 10.0
_ON_THE_GAIN = say(
    "That $A$ and $C$ are the normal form's. In the model's own coordinates, and with its own $A$ and $C$, ",
    "this is Luenberger's observer with the error matrix $A - L C$ and the gain",
)


@dataclass(frozen=True, repr=False)
class NormalFormObserver(Observer):
    """ẑ' = A ẑ + γ(v, u) + K (v − C ẑ) and x̂ = T⁻¹(ẑ). The error e = ẑ − T(x) obeys e' = (A − K C) e.

    v is y, or `psi`, or the virtual output where there are `filters`; their states come first in `dynamics`, and
    `orders` counts those on each output. `form` holds T and γ, `error_matrix` is A − K C, and `inverse` is T⁻¹ in
    `form.coordinates`. Where T⁻¹ has no closed form, `inverse` is None and the observer runs in the original
    coordinates. After a time scaling, the right-hand sides have the factor `scale`. In discrete time they are the next
    values.
    """

    form: NormalForm
    orders: tuple[int, ...]
    filters: Mapping[sp.Symbol, sp.Expr]
    error_matrix: sp.ImmutableMatrix
    inverse: tuple[sp.Expr, ...] | None
    psi: tuple[sp.Expr, ...] | None = None
    scale: sp.Expr = sp.S.One

    @property
    def proof(self) -> Proof:
        return linear_error_proof(self)

    @property
    def original_gain(self) -> sp.ImmutableMatrix | None:
        """For a linear model, the L of x̂' = A x̂ + B u + L (y − C x̂ − D u) that is this observer. Otherwise None."""
        return _original_gain(self.plant, self.dynamics)

    def _expected_angles(self) -> Sequence[sp.Expr | None]:
        """The last coordinate of a chain goes on through whole turns, where an atan2 of the estimate would not."""
        form = self.form
        if self.inverse is None or any(self.orders) or form.system.h != self.plant.h or not all(form.chains):
            return super()._expected_angles()
        ends = itertools.accumulate(form.chains)
        return [self.dynamics.states[end - 1] + known for end, known in zip(ends, form.feedthrough, strict=True)]

    def _facts(self) -> Iterator[Shown]:
        form, original = self.form, self.original_gain
        yield from (*super()._facts(), form)
        if original is not None:
            yield from (_ON_THE_GAIN, Fact(None, evaluated(original, self.plant), "L"))
        yield Fact("original_gain", Evaluated(original, None if original is None else values_of(original, self.plant)))
        yield from keyed(chains=form.chains, transformation=form.transformation, injection=form.injection)
        yield from keyed(coordinates=form.coordinates, inverse=self.inverse, orders=self.orders, psi=self.psi)
        yield from keyed(scale=self.scale) if self.method == "time-scaling" else ()
        yield from keyed(filters=self.filters, outputs=dict(zip(form.system.outputs, form.system.h, strict=True)))


def normal_form_observer(
    method: str,
    plant: System,
    form: NormalForm,
    orders: Sequence[int],
    poles: Sequence[sp.Expr],
    evidence: Derivation,
    signals: tuple[list[sp.Expr], list[sp.Expr]] | None = None,
    finish: Finish = lambda dynamics: dynamics,
    scale: sp.Expr = sp.S.One,
) -> NormalFormObserver:
    """`form` is a "yes" for the plant with `orders` filters, and `evidence` is the derivation that led to it.

    After an output transformation, `signals` are the filters' rates and the new outputs, in what is measured. After
    a time scaling, `form` is that of f/`scale`.
    """
    extended, size = form.system, len(plant.states)
    poles, notes = completed_poles(poles, form.chains, plant if scale == 1 else extended)
    (a, c), gain = chain_matrices(form.chains), chain_gain(form.chains, poles)
    filters, (filter_rates, virtual) = extended.states[size:], signals or _filters(plant, form, orders)
    inverse = within(_SECONDS_FOR_INVERSE, lambda: _inverse(form))
    dynamics, start = _dynamics(plant, form, gain, filter_rates, virtual, inverse)
    dynamics = finish(dynamics if scale == 1 else dataclasses.replace(dynamics, f=[scale * x for x in dynamics.f]))
    clock = say() if scale == 1 else say(r" in the time $\tau = \int s\,dt$, where $s$ is ", scale)
    if scale != 1:
        notes.append("The estimate converges for as long as that time keeps growing.")
    if inverse is None:
        notes.append("No closed form was found for the inverse of T, so the observer runs in the original coordinates.")
    if plant.noise:
        notes.append(f"This method does not use {listed(plant.noise)}.")
    typeset = say(
        r"The observer's error in $z$ obeys $\dot e = (A - K C) e$ exactly",
        clock,
        ", with the poles ",
        series(poles, ", "),
        ".",
    )
    step = _observer_step(form, dynamics, gain, poles, inverse, r"\psi" if signals else "v" if filters else "y")
    if scale != 1:
        lead = say(
            r"A dot over $z$, $e$ or $x$ is a derivative by $\tau$ here. Written out, each rate has the factor $s$. "
        )
        step = Step(step.title, (lead, *step.items))
    if (original := _original_gain(plant, dynamics)) is not None:
        step = Step(step.title, (*step.items, _ON_THE_GAIN, named("L", original)))
    fields = explained(plant, typeset, (*evidence.steps, step), notes, form.region, known=evidence.summary)
    written = ", ".join(map(number_text, poles))
    fields["guarantee"] = f"Its error in z obeys e' = (A - K C) e exactly{clock}, with the poles {written}."
    return NormalFormObserver(
        **fields,
        method=method,
        dynamics=dynamics,
        start=start,
        gain=gain,
        poles=tuple(poles),
        form=form,
        orders=tuple(orders),
        filters=FrozenMapping(dict(zip(filters, extended.f[size:], strict=True))),
        error_matrix=a - gain * c,
        inverse=inverse,
        psi=tuple(virtual) if signals else None,
        scale=scale,
    )


def _dynamics(
    plant: System,
    form: NormalForm,
    gain: sp.ImmutableMatrix,
    filter_rates: Sequence[sp.Expr],
    virtual: Sequence[sp.Expr],
    inverse: Sequence[sp.Expr] | None,
) -> tuple[System, tuple[sp.Expr, ...]]:
    """The observer as a system, with its filters first, and its initial state."""
    extended, size, (a, c) = form.system, len(plant.states), chain_matrices(form.chains)
    names = Names([*all_symbols(plant), *all_symbols(extended), *form.coordinates])
    estimates = [names.one(f"{state}_hat") for state in plant.states]
    measured = sp.Matrix(virtual) - sp.Matrix(form.feedthrough)
    injection = sp.Matrix(
        [substitute(item, dict(zip(extended.outputs, virtual, strict=True))) for item in form.injection]
    )

    def rates(z: Sequence[sp.Expr]) -> list[sp.Expr]:
        column = sp.Matrix(z)
        return list(a * column + injection + gain * (measured - c * column))

    resting = dict.fromkeys(extended.states[size:], sp.S.Zero)
    if inverse is not None:
        states = [names.one(f"{coordinate}_hat") for coordinate in form.coordinates]
        f, hats = rates(states), dict(zip(form.coordinates, states, strict=True))
        h = [item.xreplace(hats) for item in inverse[:size]]
        start = [substitute(item, resting) for item in form.transformation]
    else:
        states = [names.one(f"{state}_obs") for state in extended.states]
        f, h = _in_original_coordinates(form, states, rates), states[:size]
        start = [state.xreplace(resting) for state in extended.states]
    dynamics = observer_system(plant, (*resting, *states), (*filter_rates, *f), h, estimates)
    return dynamics, (*resting.values(), *start)


def _original_gain(plant: System, dynamics: System) -> sp.ImmutableMatrix | None:
    """The slope of x̂' by y, where x̂ = S ẑ for a constant S."""
    model, slopes = linear_model(plant), jacobian(dynamics.h, [*dynamics.states, *plant.outputs, plant.time])
    size, by_outputs = len(plant.states), jacobian(dynamics.f, plant.outputs)
    signals = (*dynamics.states, *dynamics.inputs, plant.time)
    if model is None or len(dynamics.states) != size or any(slopes[:, size:]) or slopes.has(*signals):
        return None
    inverse, gain = in_one_field(Domain.of(plant), slopes[:, :size], by_outputs)
    return None if by_outputs.has(*signals) else (inverse @ gain).as_sympy()


def _filters(plant: System, form: NormalForm, orders: Sequence[int]) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The filters' right-hand sides and the virtual outputs, in measured signals."""
    filters, drives = form.system.states[len(plant.states) :], []
    for place, (output, reading) in enumerate(zip(plant.outputs, plant.h, strict=True)):
        first = len(plant.states) + sum(orders[:place])
        part = _feedthrough(plant, reading, form.system.f[first] + form.system.states[first]) if orders[place] else 0
        drives.append(output - part)
    return measured_filters(drives, orders, filters)


def _feedthrough(plant: System, reading: sp.Expr, drive: sp.Expr) -> sp.Expr:
    """The d(u) by which an output exceeds what drives its filter."""
    field = Field([reading, drive], Domain.of(plant))
    return field.expression(field.convert(reading) - field.convert(drive))


def _inverse(form: NormalForm) -> tuple[sp.Expr, ...] | None:
    """T⁻¹, if a formula S is found with S(T(x)) = x."""
    states, domain = form.system.states, Domain.of(form.system)
    images = dict(zip(form.coordinates, form.transformation, strict=True))
    solution = solve([image - z for z, image in images.items()], states, domain, roots=True)
    if solution is None or any(value.has(*states) for value in solution.values()):
        return None
    inverse = tuple(solution[state] for state in states)
    residuals = [substitute(value, images) - state for value, state in zip(inverse, states, strict=True)]
    try:
        field = Field(residuals, domain)
        return inverse if field.all_zero(map(field.convert, residuals)) else None
    except (UndecidedError, ZeroDivisionError):
        return None


def _in_original_coordinates(
    form: NormalForm, estimates: Sequence[sp.Symbol], rates: Callable[[Sequence[sp.Expr]], list[sp.Expr]]
) -> list[sp.Expr]:
    """x̂' = (∂T/∂x)⁻¹ (ẑ' − ∂T/∂t) at x̂, so that T(x̂) moves as ẑ does."""
    system = form.system
    field = Field(form.transformation, Domain.of(system))
    images, hats = field.vector(form.transformation), dict(zip(system.states, estimates, strict=True))
    columns = dual_vectors(field, [field.gradient(image, system.states) for image in images], range(len(images)))
    inverse_jacobian = sp.Matrix([field.expressions(column) for column in columns]).T
    drift = sp.Matrix(field.expressions(field.partial(image, system.time) for image in images))
    return list((inverse_jacobian * (sp.Matrix(rates(form.transformation)) - drift)).xreplace(hats))


def _observer_step(
    form: NormalForm,
    dynamics: System,
    gain: sp.ImmutableMatrix,
    poles: Sequence[sp.Expr],
    inverse: tuple[sp.Expr, ...] | None,
    v: str,
) -> Step:
    a, c = chain_matrices(form.chains)
    signals = f"{v}, u" if form.system.inputs else v
    measured = f"{v} - d(u)" if any(form.feedthrough) else v
    items: list[Item] = [
        say("The observer copies the normal form, and corrects it by the output error:"),
        named(r"\dot{\hat z}", Notation(rf"A \hat z + \gamma({signals}) + K ({measured} - C \hat z).")),
        say(
            r"The nonlinear terms cancel in $e = \hat z - z$, so that $\dot e = (A - K C) e$ holds exactly. ",
            *("For the poles ", series(poles, ", "), ","),
        ),
        named("K", gain),
        named("A - K C", a - gain * c),
        say("and the characteristic polynomial of that matrix was checked to have these roots. "),
    ]
    if inverse is not None:
        items.append(say(r"The estimate is $\hat x = T^{-1}(\hat z)$. The inverse was checked by substitution."))
    else:
        items += [
            say(r"With no formula for $T^{-1}$, we put $\hat z = T(\hat x)$ and integrate $\hat x$ instead:"),
            named(
                r"\dot{\hat x}",
                Notation(r"(\partial T/\partial x)^{-1} (\dot{\hat z} - \partial T/\partial t)."),
            ),
            say(r"The error in $z$ is the same for as long as $\partial T/\partial x$ is regular at $\hat x$."),
        ]
    items += [say("Written out, the observer is"), *equations(dynamics)]
    return Step("The observer", tuple(items))
