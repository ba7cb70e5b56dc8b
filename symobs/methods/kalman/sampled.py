"""The Kalman filter of a continuous linear plant whose outputs are sampled, with a gain that varies."""

from __future__ import annotations

from symobs.analysis.derivation import Notation, Step, named, say
from symobs.analysis.linear.model import LinearModel
from symobs.analysis.linear.noise import required_noise
from symobs.core.correction import entry_symbols
from symobs.core.observer import CovarianceRecursion
from symobs.limits import Deadline
from symobs.methods.kalman.filter import first_covariance, noise_step
from symobs.model.names import Names
from symobs.model.system import all_symbols
from symobs.synthesis.filter import RunningFilter
from symobs.synthesis.linear import Setting
from symobs.synthesis.refusals import observability_notes

_T = r"^{\mathsf{T}}"


def sampled_filter(setting: Setting, deadline: Deadline) -> RunningFilter:
    plant, model = setting.plant, setting.model
    noise, notes = required_noise(model.system, may_be_exact=True), observability_notes(model.system, [], deadline)
    start = first_covariance(noise, notes)
    gain = entry_symbols(Names([*all_symbols(plant), *setting.estimates, *setting.states]), "L", *model.C.T.shape)
    matrices = model.A, model.C, noise.on_states, noise.R, noise.cross, start
    guarantee = say("The gain varies. At each reading, no other gives a smaller covariance of the error.")
    fields = setting.common_fields("kalman", guarantee, [noise_step(plant, noise), _filter_step(model)], notes, ())
    return RunningFilter(
        **fields,
        dynamics=setting.dynamics(setting.states, setting.corrected(gain), setting.states, list(gain)),
        start=tuple(plant.states),
        gain=gain,
        poles=(),
        recursion=CovarianceRecursion(tuple(gain), tuple(setting.innovation), *matrices),
        form="continuous-discrete",
        A=model.A,
        C=model.C,
        unknown=(),
    )


def _filter_step(model: LinearModel) -> Step:
    drive, offset = model.known_terms()
    items = (
        say("$W$ is the noise on the states. Between the readings the estimate and its covariance follow the model:"),
        named(r"\dot{\hat x}", Notation(rf"A \hat x{drive},")),
        named(r"\dot P", Notation(f"A P + P A{_T} + W.")),
        say("At a reading, the rows of $C$ and $R$ for the outputs that are read correct them:"),
        named("L", Notation(f"P C{_T} (C P C{_T} + R)^{{-1}},")),
        named(r"\hat x^+", Notation(rf"\hat x + L (y - C \hat x{offset.replace('+', '-')}),")),
        named("P^+", Notation("(I - L C) P.")),
    )
    return Step("The filter", items)
