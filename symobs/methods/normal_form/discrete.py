"""The observer of the normal form in discrete time. It predicts: x̂[k] uses the outputs up to y[k−1]."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from symobs.analysis.derivation import Derivation, Item, Notation, Step, named, say, series
from symobs.analysis.model_step import equations
from symobs.analysis.normal_form.decision import NormalForm
from symobs.core.correction import observer_system
from symobs.core.observer import explained
from symobs.methods.normal_form.observer import NormalFormObserver
from symobs.model.names import Names, counted, listed
from symobs.model.system import System, all_symbols
from symobs.model.writer import number_text
from symobs.synthesis.poles import chain_gain, chain_matrices, chosen_poles, completed_poles


def discrete_observer(
    method: str, plant: System, form: NormalForm, poles: Sequence[sp.Expr], evidence: Derivation, psi: Sequence[sp.Expr]
) -> NormalFormObserver:
    """ẑ[k+1] = A ẑ + γ + K (ψ − C ẑ), beside the registers of the past signals. `psi` is in the measured signals."""
    memory = form._memory
    assert memory is not None and memory.estimate is not None
    poles, notes = completed_poles(poles, form.chains, plant) if poles else chosen_poles(plant, (), form.chains, ())
    (a, c), gain = chain_matrices(form.chains), chain_gain(form.chains, poles)
    names = Names([*all_symbols(plant), *memory.registers, *form.coordinates])
    hats = {z: names.one(f"{z}_hat") for z in form.coordinates}
    z, measured = sp.Matrix(list(hats.values())), sp.Matrix(psi) - sp.Matrix(form.feedthrough)
    dynamics = observer_system(
        plant,
        (*memory.registers, *z),
        (*memory.registers.values(), *(a * z + sp.Matrix(form.injection) + gain * (measured - c * z))),
        [item.xreplace(hats) for item in memory.estimate],
        [names.one(f"{state}_hat") for state in plant.states],
    )
    late = f" from step {memory.past} on" * bool(memory.past)
    if memory.past:
        steps = counted(memory.past, "step")
        notes.append(f"The past signals are not known at the start, so the first estimate is taken as {steps} old.")
    if plant.noise:
        notes.append(f"This method does not use {listed(plant.noise)}.")
    end = "y" if tuple(psi) == tuple(plant.outputs) else r"\psi"
    error = say(rf"error in $z$ obeys $e[k+1] = (A - K C) e$ exactly{late}, with the poles ", series(poles, ", "), ".")
    items: tuple[Item, ...] = (
        say("The observer copies the form, and corrects it by the output error:"),
        named(
            r"\hat z[k+1]", Notation(rf"A \hat z + \gamma + K ({end}{' - d(u)' * any(form.feedthrough)} - C \hat z).")
        ),
        say(r"The nonlinear terms cancel, so that its ", error, " That takes"),
        named("K", gain),
        say("The estimate inverts $T$, which was checked by substitution. Written out, the observer is"),
        *equations(dynamics),
    )
    region = [item for item in form.region if item.free_symbols <= set(all_symbols(plant))]
    whole = (*evidence.steps, Step("The observer", items))
    fields = explained(plant, say("The observer's ", error), whole, notes, region, known=evidence.summary)
    written = ", ".join(map(number_text, poles))
    fields["guarantee"] = f"Its error in z obeys e[k+1] = (A - K C) e exactly{late}, with the poles {written}."
    return NormalFormObserver(
        **fields,
        method=method,
        dynamics=dynamics,
        start=tuple(memory.start.values()),
        gain=gain,
        poles=tuple(poles),
        form=form,
        orders=(memory.past,) * len(plant.h),
        filters=memory.registers,
        error_matrix=a - gain * c,
        inverse=memory.estimate,
        psi=None if end == "y" else tuple(psi),
    )
