"""Observers and their runs as JSON objects."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import value_at
from symobs.analysis.linear.modes import as_pole
from symobs.analysis.linear.sampling import SampledModel
from symobs.core.observer import Observer
from symobs.identification.identify import Identification
from symobs.methods.adaptive.design import AdaptiveObserver
from symobs.methods.eigenstructure.design import EigenstructureObserver
from symobs.methods.ekf.filter import ExtendedKalmanFilter
from symobs.methods.high_gain.observer import HighGainObserver
from symobs.methods.kalman.design import KalmanFilter
from symobs.methods.normal_form.observer import NormalFormObserver
from symobs.methods.output_transformation.quadrature import QuadratureObserver
from symobs.methods.serial.design import SerialObserver
from symobs.model.validation import resolved_values
from symobs.model.writer import number_text, text
from symobs.render.records import Record, definitions, form_record, rows, texts
from symobs.run.result import Run
from symobs.run.simulation.comparison import Runs
from symobs.run.simulation.ensemble import MonteCarlo
from symobs.synthesis.eigenvectors.family import GainFamily
from symobs.synthesis.linear import LinearObserver, values_of
from symobs.synthesis.robustness.analysis import Comparison, Robustness


def _matrix(name: str, matrix: sp.MatrixBase | None, values: Any) -> Record:
    """The formulas where the model language can write them exactly, and the values where all are known."""
    is_written = matrix is not None and not matrix.has(sp.Float, sp.CRootOf)
    return {name: rows(matrix) if is_written else None, f"{name}_values": None if values is None else values.tolist()}


def _complex(values: Iterable[complex]) -> list[list[float]]:
    return [[float(value.real), float(value.imag)] for value in values]


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _linear(observer: LinearObserver) -> Record:
    return {
        "exact": observer.is_exact,
        "linearised": observer.is_linearised,
        "sample_time": observer.plant.sample_time and text(observer.plant.sample_time),
        "error_matrix": rows(observer.error_matrix),
        "tracked": rows(observer.tracked),
        "fixed_modes": [number_text(as_pole(complex(m)) if m.has(sp.CRootOf) else m) for m in observer.fixed_modes],
        "condition_number": _finite(observer.condition_number),
        "gain_norm": None if observer.gain_values is None else float(np.linalg.norm(observer.gain_values, 2)),
        "achieved_poles": observer.achieved_poles and _complex(observer.achieved_poles),
        "defective": observer.condition_number and math.isinf(observer.condition_number),
    }


def _kalman(observer: KalmanFilter) -> Record:
    steady, transient = observer.steady_state, observer.covariance_in_time
    record: Record = {
        "route": steady and steady.route,
        "gain_varies": observer.recursion is not None,
        "riccati": observer.riccati and definitions(observer.riccati),
        "covariance_in_time": None if transient is None else rows(transient),
        "covariance_in_time_conditions": texts(observer.covariance_in_time_conditions),
        "minimal_polynomials": None,
    }
    names = ("gain", "covariance", "filter_gain", "filter_covariance")
    for name in names[1:]:
        record |= _matrix(name, getattr(steady, name, None), getattr(steady, f"{name}_values", None))
    if steady is not None and steady.route == "algebraic":
        matrices = {name: matrix for name in names if (matrix := getattr(steady, name)) is not None}
        record["minimal_polynomials"] = {name: rows(m.applyfunc(_minimal_polynomial)) for name, m in matrices.items()}
    return record


def _minimal_polynomial(number: sp.Expr) -> sp.Expr:
    scale, root = number.as_coeff_Mul()
    x = sp.Symbol("x")
    return (
        root.poly.as_expr(x / scale).primitive()[1]
        if isinstance(root, sp.CRootOf)
        else sp.minimal_polynomial(number, x)
    )


def observer_record(observer: Observer) -> Record:
    dynamics = observer.dynamics
    numbers = observer.gain_values if isinstance(observer, LinearObserver) else values_of(observer.gain, observer.plant)
    record: Record = {
        "method": observer.method,
        "poles": [number_text(pole) for pole in observer.poles],
        **_matrix("gain", observer.gain, numbers),
        "equations": definitions(dict(zip(dynamics.states, dynamics.f, strict=True))),
        "estimates": definitions(dict(zip(dynamics.outputs, dynamics.h, strict=True))),
        "guarantee": observer.guarantee,
        "region": texts(observer.region),
        "fixed_values": definitions(observer.fixed_values),
        "notes": observer.notes,
        "passed_over": dict(observer.passed_over),
    }
    if isinstance(observer, HighGainObserver):
        record |= {"theta": text(observer.theta), "chains": observer.chains}
        record |= {"transformation": texts(observer.transformation), "singular_set": texts(observer.singular_set)}
    if isinstance(observer, ExtendedKalmanFilter) and (recursion := observer.recursion) is not None:
        matrices = {"A": observer.A, "C": observer.C, "W": recursion.W, "R": recursion.R, "P0": recursion.start}
        record |= {"form": observer.form, "unknown": texts(observer.unknown)} | {
            k: rows(m) for k, m in matrices.items()
        }
    if isinstance(observer, QuadratureObserver):
        record |= {"kappa": text(observer.kappa), "chains": [len(dynamics.states)]}
    if isinstance(observer, LinearObserver):
        record |= _linear(observer) | (_kalman(observer) if isinstance(observer, KalmanFilter) else {})
    if isinstance(observer, EigenstructureObserver):
        found = observer.eigenvectors
        record |= {"vectors": observer.vectors, "jordan_chains": _chains(observer.chains)}
        record["eigenvectors"] = None if found is None else [_complex(row) for row in found]
    if isinstance(observer, SerialObserver):
        record |= _serial(observer)
    if isinstance(observer, AdaptiveObserver):
        record |= {
            "a": texts(observer.a),
            "b": texts(observer.b),
            "regressors": texts(observer.regressors),
            **vars(observer.tuning),
        }
    if isinstance(observer, NormalFormObserver):
        extended = observer.form.system
        record |= form_record(observer.form) | {
            "coordinates": texts(observer.form.coordinates),
            "inverse": observer.inverse and texts(observer.inverse),
            "orders": observer.orders,
            "psi": observer.psi and texts(observer.psi),
            "filters": definitions(observer.filters),
            "outputs": definitions(dict(zip(extended.outputs, extended.h, strict=True))),
        }
    return record


def run_record(run: Run) -> Record:
    def last(table: Any) -> dict[str, float | None]:
        pairs = zip(run.system.states, table[:, -1].tolist(), strict=True)
        return {state.name: _finite(value) for state, value in pairs}

    return {
        "method": run.observer and run.observer.method,
        "status": run.status,
        "message": run.message,
        "t_end": float(run.t[-1]),
        "final_state": last(run.x),
        "final_estimate": None if run.estimate is None else last(run.estimate),
        "final_covariance": None if run.covariance is None else _numbers(run.covariance[:, :, -1]),
        "final_parameters": {name: _finite(float(row[-1])) for name, row in run.parameters.items()},
        "seed": run.seed,
        "notes": run.notes,
    }


def runs_record(runs: Runs) -> Record:
    figures = {name: {key: _finite(value) for key, value in row.items()} for name, row in runs.figures.items()}
    return {"runs": {name: run_record(run) | figures[name] for name, run in runs.items()}}


def _numbers(values: Any) -> Any:
    return [_numbers(row) for row in values] if values.ndim else _finite(float(values))


def monte_carlo_record(result: MonteCarlo) -> Record:
    return {
        "method": result.observer.method,
        **{name: getattr(result, name) for name in ("runs", "seed", "agrees", "allowed_deviation", "notes")},
        "deviation": _finite(result.deviation),
        "message": str(result),
        "t_end": float(result.t[-1]),
        "final_mean": _numbers(result.mean[:, -1]),
        "final_sample_covariance": _numbers(result.covariance[:, :, -1]),
        "final_covariance": None if result.predicted is None else _numbers(result.predicted[:, :, -1]),
    }


def _chains(chains: Iterable[tuple[sp.Expr, int]]) -> list[Record]:
    return [{"pole": number_text(pole), "length": length} for pole, length in chains]


def family_record(family: GainFamily) -> Record:
    return {
        "poles": [number_text(pole) for pole in family.poles],
        "jordan_chains": _chains(family.chains),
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
        "poles": _complex(result.poles),
        **{name: _finite(getattr(result, name)) for name in figures},
        **{name: None if values is None else _numbers(values) for name, values in arrays.items()},
        "steady_errors": {
            fault: {"absolute": _numbers(error.absolute), "relative": _numbers(error.relative)}
            for fault, error in result.steady_errors.items()
        },
    }


def _arrays(arrays: Iterable[Any] | None) -> list[Any] | None:
    return None if arrays is None else [_numbers(array) for array in arrays]


def _serial(observer: SerialObserver) -> Record:
    return {
        "gains": None if observer.gain.has(sp.Float) else [rows(gain) for gain in observer.gains],
        "gains_values": _arrays(observer.gains_values),
        "achieved_poles": observer.achieved_poles and _complex(observer.achieved_poles),
        "covariances_values": _arrays(observer.covariances),
        "feedback_values": _arrays(observer.feedback),
        "feedback_poles": observer.feedback_poles and _complex(observer.feedback_poles),
        "start_up": observer.start_up is not None,
        "sampled": sampled_record(observer.sampled),
    }


def sampled_record(model: SampledModel) -> Record:
    def both(name: str, matrix: sp.MatrixBase) -> Record:
        return _matrix(name, matrix if model.is_exact else None, values_of(matrix, model.system))

    def period(item: Any) -> Record:
        value = float(item.period) if item.period.is_Float else value_at(item.period, resolved_values(model.system))
        return {"period": text(item.period), "value": _finite(value), "loses": item.loses}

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


def identification_record(found: Identification) -> Record:
    arrays = {name: _numbers(getattr(found, name)) for name in ("a", "b", "errors", "filter", "initial")}
    plain = ("method", "taps", "input_offset", "output_offset", "fit", "noise", "warnings", "notes")
    sample_time = value_at(found.system.sample_time, {})
    return (
        arrays
        | {name: getattr(found, name) for name in plain}
        | {"sample_time": sample_time, "model": str(found.system)}
    )
