"""Observers and their runs as JSON objects."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import value_at
from symobs.analysis.linear.model import values_of
from symobs.analysis.linear.sampling import SampledModel
from symobs.core.fact import Evaluated, Fact, Shown, keyed
from symobs.core.observer import Observer
from symobs.identification.fitting.result import Fit, FittedLog
from symobs.identification.identify import Identification
from symobs.model.validation import resolved_values
from symobs.model.writer import number_text, text
from symobs.render.records import Record, rows, texts
from symobs.run.result import Run
from symobs.run.simulation.comparison import Runs
from symobs.run.simulation.ensemble import MonteCarlo
from symobs.synthesis.eigenvectors.family import GainFamily
from symobs.synthesis.eigenvectors.jordan import chain_records
from symobs.synthesis.robustness.results import Comparison, Robustness


def _plain(value: Any) -> Any:
    """A value as JSON. A complex number is a pair, and a number that is not finite is null."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, sp.MatrixBase):
        return rows(value)
    if isinstance(value, sp.Basic):
        return text(value)
    if isinstance(value, SampledModel):
        return sampled_record(value)
    if isinstance(value, Mapping):
        return {getattr(key, "name", key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, complex):
        return [value.real, value.imag]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _record(facts: Iterable[Shown]) -> Record:
    """A matrix with its values has its formulas only where the model language can write them exactly."""
    record: Record = {}
    for fact in facts:
        if isinstance(fact, Fact) and fact.key is not None:
            if isinstance(fact.value, Evaluated):
                exact, values = fact.value
                is_written = exact is not None and not exact.has(sp.Float, sp.CRootOf)
                record |= {fact.key: exact if is_written else None, f"{fact.key}_values": values}
            else:
                record[fact.key] = fact.value
    return _plain(record)


def observer_record(observer: Observer) -> Record:
    dynamics = observer.dynamics
    common = keyed(
        method=observer.method,
        poles=[number_text(pole) for pole in observer.poles],
        gain=Evaluated(observer.gain, observer._gain_values()),
        equations=dict(zip(dynamics.states, dynamics.f, strict=True)),
        estimates=dict(zip(dynamics.outputs, dynamics.h, strict=True)),
        guarantee=observer.guarantee,
        proof=observer.proof,
        region=observer.region,
        fixed_values=observer.fixed_values,
        notes=observer.notes,
        passed_over=dict(observer.passed_over),
    )
    return _record([*common, *observer._facts()])


def run_record(run: Run) -> Record:
    def last(table: Any) -> dict[str, float | None]:
        pairs = zip(run.system.states, table[:, -1].tolist(), strict=True)
        return {state.name: _plain(value) for state, value in pairs}

    return {
        "method": run.observer and run.observer.method,
        "status": run.status,
        "message": run.message,
        "t_end": float(run.t[-1]),
        "final_state": last(run.x),
        "final_estimate": None if run.estimate is None else last(run.estimate),
        "final_covariance": None if run.covariance is None else _plain(run.covariance[:, :, -1]),
        "final_parameters": {name: _plain(row[-1]) for name, row in run.parameters.items()},
        "final_error_bound": None if run.error_bound is None else _plain(run.error_bound[-1]),
        "log_likelihood": _plain(run.log_likelihood),
        "skipped": None
        if run.skipped is None
        else dict(zip(map(str, run.system.outputs), run.skipped.sum(axis=1).tolist(), strict=True)),
        "smoothed": run.is_smoothed,
        "seed": run.seed,
        "notes": run.notes,
    }


def runs_record(runs: Runs) -> Record:
    figures = {name: {key: _plain(value) for key, value in row.items()} for name, row in runs.figures.items()}
    return {"runs": {name: run_record(run) | figures[name] for name, run in runs.items()}}


def monte_carlo_record(result: MonteCarlo) -> Record:
    return {
        "method": result.observer.method,
        **{name: getattr(result, name) for name in ("runs", "seed", "agrees", "allowed_deviation", "notes")},
        "deviation": _plain(result.deviation),
        "message": str(result),
        "t_end": float(result.t[-1]),
        "final_mean": _plain(result.mean[:, -1]),
        "final_sample_covariance": _plain(result.covariance[:, :, -1]),
        "final_covariance": None if result.predicted is None else _plain(result.predicted[:, :, -1]),
    }


def family_record(family: GainFamily) -> Record:
    return {
        "poles": [number_text(pole) for pole in family.poles],
        "jordan_chains": chain_records(family.chains),
        "gain": rows(family.gain),
        "parameters": texts(family.parameters),
        "conditions": texts(family.conditions),
        "vectors": rows(family.vectors),
        "subspaces": [{"pole": number_text(item.pole), "basis": rows(item.basis)} for item in family.subspaces],
        "others": [family_record(other) for other in family.others],
    }


def comparison_record(comparison: Comparison) -> Record:
    return {"observers": {name: _robustness(result) for name, result in comparison.items()}}


def _robustness(result: Robustness) -> Record:
    figures = ("condition_number", "right_condition_number", "gain_norm", "decay_rate", "worst_peak")
    arrays = {name: getattr(result, name) for name in ("rho", "g", "initial_error", "peak", "integral", "covariance")}
    return {
        "poles": _plain(result.poles.astype(complex)),
        **{name: _plain(getattr(result, name)) for name in figures},
        **{name: _plain(values) for name, values in arrays.items()},
        "steady_errors": {
            fault: {"absolute": _plain(error.absolute), "relative": _plain(error.relative)}
            for fault, error in result.steady_errors.items()
        },
    }


def sampled_record(model: SampledModel) -> Record:
    def both(name: str, matrix: sp.MatrixBase) -> Record:
        return _record([Fact(name, Evaluated(matrix if model.is_exact else None, values_of(matrix, model.system)))])

    def period(item: Any) -> Record:
        value = float(item.period) if item.period.is_Float else value_at(item.period, resolved_values(model.system))
        return {"period": text(item.period), "value": _plain(value), "loses": item.loses}

    steps = [
        {"start": text(model.starts[i]), "length": text(model.lengths[i]), "delay": text(model.delays[i])}
        | {key: value for name in "ABcd" for key, value in both(name, getattr(model, name)[i]).items()}
        for i in range(len(model.A))
    ]
    periods = None if model.critical_periods is None else list(map(period, model.critical_periods))
    lifted = both("lifted_A", model.lifted_A) | both("lifted_C", model.lifted_C)
    return {
        "exact": model.is_exact,
        "conditions": texts(model.conditions),
        "steps": steps,
        **lifted,
        "critical_periods": periods,
    }


def fit_record(found: Fit) -> Record:
    def of_log(log: FittedLog) -> Record:
        return {"source": log.source, "initial": dict(log.initial), "rms": log.rms}

    return {
        **{name: getattr(found, name) for name in ("method", "rms", "held", "log_likelihood", "warnings", "notes")},
        **{
            name: {key: _plain(value) for key, value in getattr(found, name).items()}
            for name in ("values", "errors", "initial")
        },
        "combinations": list(map(text, found.combinations)),
        "logs": list(map(of_log, found.logs)),
        "validation": found.validation and of_log(found.validation),
        "validation_rms": _plain(found.validation_rms),
        "model": str(found.system),
    }


def identification_record(found: Identification) -> Record:
    arrays = {name: _plain(getattr(found, name)) for name in ("a", "b", "errors", "filter", "initial")}
    plain: tuple[str, ...] = ("method", "taps", "input_offset", "output_offset", "fit", "noise", "warnings", "notes")
    plain += ("gain", "time_constants", "delay", "dead_time", "direct")
    sample_time = value_at(found.system.sample_time, {})
    return (
        arrays
        | {name: getattr(found, name) for name in plain}
        | {"sample_time": sample_time, "model": str(found.system)}
    )
