"""What is said of a finished run: of its proof, of a filter's constraints, and of its agreement with the data."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
import sympy as sp

from symobs.algebra.domain import matrix_at, positive_side, value_at
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.compile.native.program import obstacle
from symobs.core.constraints import bounds_of
from symobs.core.note import Note
from symobs.core.running import is_filter, nearest_readings, wrapped_outputs
from symobs.model.names import counted
from symobs.model.validation import symbols_in
from symobs.model.values import known_values
from symobs.model.writer import text
from symobs.run.angles import periods_in, wrapped_rows
from symobs.run.consistency import Place, disagreements
from symobs.run.result import Run

# Of its largest distance from a bound, how near an estimate must be to count as on it.
_ON_THE_BOUND, _SWEEPS = 1e-12, 100


def assessed(run: Run, place: Place | None) -> Run:
    """Without `place`, the run has no noise, and its innovations are not tested."""
    if reason := obstacle():
        slow = Note("not-compiled", f"Python stands in for machine code, which is far slower, because {reason}.")
        run = dataclasses.replace(run, notes=(*run.notes, slow))
    if run.observer is None:
        return run
    run = _within_bounds(_until_a_slip(run.observer._assessed(run)))
    notes = [*_on_constraints(run), *(disagreements(run, place) if place else ())]
    return dataclasses.replace(run, notes=(*run.notes, *notes)) if notes else run


def _at_the_estimate(run: Run, formulas: list[sp.Expr]) -> Array:
    plant = run.system
    function = NumericFunction(formulas, plant.time, [*plant.states, *plant.inputs], known_values(plant))
    return function(run.t, np.vstack([np.asarray(run.estimate), run.u]))


def _until_a_slip(run: Run) -> Run:
    """A bound on the error ends where a wrapped residual passes half a turn."""
    if run.error_bound is None or run.observer is None or not (nearest := nearest_readings(run.observer)):
        return run
    periods = periods_in(
        run.system, {y: p for y, p in wrapped_outputs(run.observer).items() if y in nearest}, run.system.outputs
    )
    residuals = wrapped_rows(run.y - _at_the_estimate(run, list(run.system.h)), periods)
    slips = np.any([np.abs(np.diff(residuals[j])) > period / 2 for j, period in periods.items()], axis=0)
    if not slips.any():
        return run
    first = int(slips.argmax()) + 1
    note = Note(
        "proof-lapsed", f"Warning: the proof has lapsed at t = {run.t[first]:.6g}, where a residual passes half a turn."
    )
    bound = np.where(np.arange(run.t.size) < first, run.error_bound, np.nan)
    return dataclasses.replace(run, error_bound=bound, notes=(*run.notes, note))


def _within_bounds(run: Run) -> Run:
    """A filter's estimates, smoothed ones too, projected onto the bounds that are linear at the parameters' values."""
    plant, values = run.system, known_values(run.system) if run.system.assumptions else {}
    if not plant.assumptions or run.observer is None or not is_filter(run.observer):
        return run
    bounds = [bound for bound in bounds_of(plant, values) if bound.edge.is_number]
    if all(bound.place is not None for bound in bounds) and len(bounds) <= len(bounds_of(plant)):
        return run
    normals = matrix_at(sp.Matrix([bound.normal for bound in bounds]), values)
    edges, estimate = [value_at(bound.kept_edge, values) for bound in bounds], np.array(run.estimate)
    broken = np.flatnonzero((normals @ estimate < np.c_[edges]).any(axis=0))
    part = estimate[:, broken]
    for normal, edge in [*zip(normals, edges, strict=True)] * _SWEEPS:
        part += np.outer(normal, np.maximum(edge - normal @ part, 0))
    estimate[:, broken] = part
    return dataclasses.replace(run, estimate=estimate)


def _on_constraints(run: Run) -> Iterator[str]:
    """A filter keeps the linear assumptions. It may break the others."""
    plant = run.system
    known = {*plant.states, *plant.inputs, plant.time, *known_values(plant)} if plant.assumptions else set()
    relations = [r for r in plant.assumptions if r.has(*plant.states) and r.rel_op != "!=" and symbols_in(r) <= known]
    if not relations or run.observer is None or not is_filter(run.observer):
        return
    for relation, room in zip(relations, _at_the_estimate(run, list(map(positive_side, relations))), strict=True):
        slack = _ON_THE_BOUND * np.fmax.reduce(np.abs(room), initial=0)
        if (is_broken := room < -1e3 * slack).any():
            yield (
                f"Warning: the estimate breaks the assumption {text(relation)}, "
                f"first at t = {run.t[is_broken.argmax()]:.6g}. "
                "A filter keeps only bounds that are linear in the states."
            )
        elif run.is_measured and (count := int((room <= slack).sum())):
            yield f"The estimate is held at the bound {text(relation)} in {counted(count, 'row')}."
            if run.observer.recursion is None:
                yield (
                    "Warning: a filter with a steady gain keeps only what it reports to that bound, so it is slow to "
                    "come back from it. Add --time-varying."
                )
