"""The high-gain observer: x̂′ = f(x̂, u) + (∂Φ/∂x)⁻¹ K (y − h(x̂, u)), where Φ is the observability map."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.analysis.derivation import Item, Notation, Step, named, say, series
from symobs.analysis.linear.poles import pole_values
from symobs.analysis.model_step import equations, model_step
from symobs.analysis.normal_form.explanation import region_statement
from symobs.analysis.triangular import ObservabilityMap
from symobs.core.correction import corrected_model, estimate_symbols
from symobs.core.fact import Fact, Shown, keyed
from symobs.core.observer import Observer, explained
from symobs.errors import InputError
from symobs.model.names import counted
from symobs.model.system import System
from symobs.run.duration import duration_of_rates
from symobs.synthesis.linear import is_legible
from symobs.synthesis.poles import chain_gain, warnings_about

_LONGEST_WRITTEN_OUT = 600


@dataclass(frozen=True, repr=False)
class HighGainObserver(Observer):
    """`transformation` is Φ, chain by chain with the output last. It is regular off the zeros of `singular_set`.

    `poles` are `theta` times the model's, or all −θ, and `gain` is the K that gives them. `chains` has the lengths
    of the chains.
    """

    theta: sp.Expr
    chains: tuple[int, ...]
    transformation: tuple[sp.Expr, ...]
    singular_set: tuple[sp.Expr, ...]

    def _facts(self) -> Iterator[Shown]:
        yield from (*super()._facts(), Fact(None, sp.ImmutableMatrix(self.transformation), r"\Phi"))
        yield from keyed(theta=self.theta, chains=self.chains)
        yield from keyed(transformation=self.transformation, singular_set=self.singular_set)

    def _duration(self) -> float:
        """Its poles repeat, and the plant's terms slow them, so the error decays about half as fast."""
        return duration_of_rates([-pole.real / 2 for pole in pole_values(self.poles, self.plant)])


def high_gain_observer(plant: System, found: ObservabilityMap, theta: sp.Expr) -> HighGainObserver:
    size, hats = len(plant.states), estimate_symbols(plant)
    if len(plant.poles) not in (0, size):
        raise InputError(
            f"This observer needs {counted(size, 'pole')}, but got {len(plant.poles)}. Give {size}, or none."
        )
    poles = [sp.expand(theta * pole) for pole in plant.poles or [-1] * size]
    gain, ends = chain_gain(found.chains, poles), [0, *itertools.accumulate(found.chains)]
    if any(gain[row, j] for j in range(gain.cols) for row in range(size) if not ends[j] <= row < ends[j + 1]):
        raise InputError(f"Each chain of odd length needs a real pole, and the chains are {found.chains}. Give more.")
    innovation = sp.Matrix([y - h.xreplace(hats) for y, h in zip(plant.outputs, plant.h, strict=True)])
    dynamics = corrected_model(plant, hats, list(found.inverse_jacobian.xreplace(hats) * gain * innovation))
    guarantee = say(
        r"It converges in a region: with stable poles and a large enough $\theta$, the error decays exponentially ",
        "while the inputs stay bounded, and " if plant.inputs else "while ",
        r"plant and estimate stay in a compact set that $\Phi$ maps one to one onto a convex one. ",
        r"$\Phi$ is regular ",
        region_statement(found.region, plant),
        r". How large $\theta$ must be depends on that set, and is not worked out.",
    )
    steps = (model_step(plant), found.step, _observer_step(dynamics, theta, poles, gain))
    return HighGainObserver(
        **explained(plant, guarantee, steps, warnings_about(poles, plant), found.region),
        method="high-gain",
        dynamics=dynamics,
        start=tuple(plant.states),
        gain=gain,
        poles=tuple(poles),
        theta=theta,
        chains=found.chains,
        transformation=found.functions,
        singular_set=found.singular_set,
    )


def _observer_step(dynamics: System, theta: sp.Expr, poles: Sequence[sp.Expr], gain: sp.ImmutableMatrix) -> Step:
    items: list[Item] = [
        say(
            r"In $z = \Phi(x)$ each chain is a row of integrators, and the other terms are triangular. The observer is"
        ),
        named(r"\dot{\hat x}", Notation(r"f(\hat x, u) + (\partial \Phi/\partial x)^{-1} K (y - \hat y).")),
        say(
            r"Here $\hat y$ is the output at $\hat x$. With $\theta$ = ",
            theta,
            " the integrators' error has the poles ",
            series(poles, ", "),
            ", by",
        ),
        named("K", gain),
        say(
            r"Scale the error in each $k$-th derivative by $\theta^{-k}$. The linear part then grows as $\theta$, and ",
            r"the Lipschitz terms more slowly, so a large enough $\theta$ outweighs them. "
            r"It also magnifies noise, and ",
            "the first peak of the error. ",
        ),
    ]
    if is_legible(dynamics.f, _LONGEST_WRITTEN_OUT):
        items += [say("Written out, the observer is"), *equations(dynamics)]
    return Step("The high-gain observer", tuple(items))
