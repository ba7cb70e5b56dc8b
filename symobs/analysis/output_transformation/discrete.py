"""The output transformation in discrete time, alone or with fewer past outputs than the form needs without it."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from symobs.analysis.derivation import say
from symobs.analysis.discrete_form.attempt import attempt
from symobs.analysis.normal_form.decision import discrete_result
from symobs.analysis.output_transformation.choices import with_outputs
from symobs.analysis.output_transformation.result import OutputTransformation, transformation_result
from symobs.model.names import Names, counted
from symobs.model.system import FrozenMapping, System, all_symbols


def in_discrete_time(system: System, pasts: Sequence[int], must_filter: bool) -> OutputTransformation:
    alone = _with_past(system, 0)
    if not pasts or (alone.verdict == "yes" and not must_filter):
        return alone
    verdicts = {alone.verdict}
    for past in pasts:
        if (found := _with_past(system, past)).verdict == "yes":
            return dataclasses.replace(found, _alone=alone)
        verdicts.add(found.verdict)
    if alone.verdict != "no":
        return alone
    steps = counted(max(pasts), "past step")
    rest = f" Nor does one with up to {steps}." if verdicts == {"no"} else f" With up to {steps}, that is undecided."
    verdict = "no" if verdicts == {"no"} else "undecided"
    return dataclasses.replace(alone, verdict=verdict, statement=say(alone.statement, rest), _alone=alone)  # type: ignore[arg-type]


def _with_past(system: System, past: int) -> OutputTransformation:
    found = attempt(system, past, with_psi=True)
    if found.memory is None:
        return transformation_result(system, found.verdict, found.statement, found.items, witness=found.witness)
    form, psi = discrete_result(system, found), tuple(system.outputs)
    if found.psi is not None:
        reading = found.psi.xreplace(dict(zip(system.outputs, system.h, strict=True)))
        changed, psi = with_outputs(system, {Names(all_symbols(system)).one("psi"): reading}), (found.psi,)
        form = dataclasses.replace(form, system=changed, chains=(len(system.states),), feedthrough=(0 * reading,))
    orders, filters = (found.memory.past,) * len(system.h), FrozenMapping(found.memory.registers)
    fields: dict[str, Any] = {"psi": psi, "kappa": found.kappa, "orders": orders, "filters": filters, "form": form}
    return transformation_result(system, "yes", found.statement, found.items, **fields)
