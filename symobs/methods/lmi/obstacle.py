"""Why the search found no certificate: which term's slope is in the way, and what would help."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.matrices import in_one_field
from symobs.algebra.terms import terms_of
from symobs.analysis.derivation import Text, Verbatim, say, series
from symobs.analysis.linear.chains import Split
from symobs.methods.lmi.certificate import Slope, Splitting
from symobs.methods.lmi.explanation import in_states, interval_text
from symobs.methods.lmi.search import Attempt, Search
from symobs.model.functions import substitute
from symobs.model.names import listed
from symobs.model.writer import is_short

_MOST_TRIED, _MOST_NAMED, _LONGEST_TERM = 8, 3, 70
_OTHERS = "another sensor, or the method 'state-affine' or 'ekf'"
NO_PROOF = " That does not show that no observer exists."


def obstacle(search: Search, rate: float) -> Text:
    """For a search that found nothing down to this rate."""
    if search.is_cut_short:
        return say("The inequalities are too large for the search's limit on its work. Try the method 'ekf'.")
    if not search.attempts:
        missing = say(Verbatim(f" No box was tried. {search.run.failure}")) if search.run.failure else say()
        return say(
            "A nonlinear term has no value, or jumps, for some estimates in each region that was tried. Bound its ",
            "states away from that point with 'assume'.",
            missing,
        )
    attempt = search.attempts[-1]
    varying = [slope for slope in attempt.splitting.slopes if slope.low != slope.high]
    typical = {slope: _typical(search, attempt.splitting, slope) for slope in varying}

    def held(frozen: Sequence[Slope]) -> Splitting:
        slopes = [
            dataclasses.replace(s, low=typical[s], high=typical[s]) if s in frozen else s
            for s in attempt.splitting.slopes
        ]
        return dataclasses.replace(attempt.splitting, slopes=tuple(slopes))

    def is_mended(frozen: Sequence[Slope]) -> bool:
        return search.is_feasible(held(frozen), rate)

    if not varying or not is_mended(varying):
        if _is_observable(held(varying), search.plant.states):
            return say("Even with each slope held fixed, that rate needs a gain that is too large for the solver.")
        lead = "Even with each slope held at a typical value, some" if varying else "Some"
        return say(
            f"{lead} part of the error is not seen by the outputs, and does not decay at that rate. Try {_OTHERS}."
        )
    culprits = next(([slope] for slope in varying[:_MOST_TRIED] if is_mended([slope])), None)
    if culprits is None:
        # Several are to blame. Those that may vary without harm are set free again, one by one.
        culprits = varying
        for slope in varying[:_MOST_TRIED]:
            fewer = [other for other in culprits if other != slope]
            culprits = fewer if fewer and is_mended(fewer) else culprits
    return _blamed(search, attempt, culprits)


def _is_observable(splitting: Splitting, states: Sequence[sp.Symbol]) -> bool:
    """For slopes that each have one value."""
    steps = (slope.low * slope.direction * splitting.forms(states) for slope in splitting.slopes)
    tangent, size = sum(steps, splitting.linear), len(states)
    return Split(*in_one_field(Domain(), tangent[:size, :], tangent[size:, :])).rank == size


def _typical(search: Search, splitting: Splitting, slope: Slope) -> sp.Rational:
    """A value that the slope takes on the model's run, or within its bounds, and that is not zero if that can be."""
    function = in_states(search.plant, splitting, slope.function)
    values = np.empty(0) if function.has(sp.DiracDelta) else search.run.values([function], search.run.usual)[0]
    values = sorted(values[np.isfinite(values)], key=abs)
    value = values[3 * len(values) // 4] if values else float(max(slope.ends, key=abs)) or (slope.rays or (0,))[0]
    return sp.Rational(f"{value:.3g}")


def _blamed(search: Search, attempt: Attempt, culprits: Sequence[Slope]) -> Text:
    plant, (region, splitting), parts = search.plant, attempt, []
    for slope in culprits[:_MOST_NAMED]:
        row, column = min(slope.direction.todok())
        argument = splitting.arguments[column]
        terms = sp.Add(*(c * term for term, c in terms_of(splitting.rest[row]).items() if term.has(argument.symbol)))
        term, function = (in_states(plant, splitting, item) for item in (terms, slope.function))
        name = (*plant.states, *plant.outputs)[row]
        where = (
            say(term, " in the equation of ", name) if is_short(term, _LONGEST_TERM) else say("the equation of ", name)
        )
        shown = say("goes with ", function, ", which ") if is_short(function, _LONGEST_TERM) else say()
        parts.append(say("the slope of ", where, " by ", argument.form, " ", shown, "lies in ", interval_text(slope)))
    true = {argument.symbol: argument.form for argument in splitting.arguments}
    used = {s for slope in culprits for s in in_states(plant, splitting, substitute(slope.function, true)).free_symbols}
    names = listed(name for name in (*plant.states, *plant.inputs) if name in used) or "its variables"
    place = {"everywhere": "Over all states", "assumptions": "Under the assumptions", "box": "On a box around the run"}
    has_zero = any(slope.low <= 0 <= slope.high for slope in culprits)
    aim = "keeps it away from zero" if has_zero else "narrows it"
    missing = f" No box was tried. {search.run.failure}" if search.run.failure else ""
    return say(
        f"{place[region.scope]}, ",
        series(parts, ", and "),
        f". With {'that slope' if len(culprits) == 1 else 'those slopes'} held fixed there would be a gain. ",
        Verbatim(f"What may help is an 'assume' on {names} that {aim}, {_OTHERS}.{missing}"),
    )
