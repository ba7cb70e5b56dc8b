"""Results as JSON objects. Expressions are strings in the model language."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp

from symobs.analysis.check import Check
from symobs.analysis.extension import Extension
from symobs.analysis.linear.modes import as_pole
from symobs.analysis.normal_form.decision import NormalForm
from symobs.analysis.observability.decomposition import Decomposition
from symobs.analysis.observability.result import Observability
from symobs.analysis.observability.sensors import Sensors
from symobs.analysis.verdict import Answer, Condition
from symobs.model.writer import number_text, text
from symobs.numeric.ensemble import MonteCarlo
from symobs.numeric.run import Run
from symobs.observers.kalman import KalmanFilter
from symobs.observers.linear import LinearObserver, values_of
from symobs.observers.normal_form import NormalFormObserver
from symobs.observers.observer import Observer

Record = dict[str, Any]


def _texts(expressions: Iterable[sp.Basic]) -> list[str]:
    return [text(expression) for expression in expressions]


def _definitions(mapping: Mapping[sp.Symbol, sp.Expr]) -> dict[str, str]:
    return {name.name: text(value) for name, value in mapping.items()}


def _witness(witness: sp.Basic | None) -> list[str] | None:
    return None if witness is None else _texts(witness if isinstance(witness, sp.MatrixBase) else [witness])


def _answer(answer: Answer) -> Record:
    return {"verdict": answer.verdict, "reason": answer.reason}


def _condition(condition: Condition) -> Record:
    point = condition.point and _definitions(condition.point)
    return {"name": condition.name, **_answer(condition), "witness": _witness(condition.witness), "point": point}


def _rows(matrix: sp.MatrixBase) -> list[list[str]]:
    return [_texts(row) for row in matrix.tolist()]


def _certainty(result: Observability | Sensors) -> Record:
    return {"route": result.route, "error_probability": result.error_probability, "seed": result.seed}


def _decomposition(found: Decomposition) -> Record:
    numbers = [complex(mode.n()) for mode in found.modes if mode.is_number]
    return {
        "transformation": _rows(found.transformation),
        **{name: _rows(getattr(found, name)) for name in "ABC"},
        "variable": found.variable.name,
        "polynomial": text(found.polynomial),
        "modes": [number_text(mode) for mode in found.modes if not mode.has(sp.CRootOf)],
        "mode_values": [[z.real, z.imag] for z in numbers] if len(numbers) == found.A.rows - found.rank else None,
        "detectable": _answer(found.detectable),
    }


def sensors_record(result: Sensors) -> Record:
    return {
        **{name: getattr(result, name) for name in ("sets", "minimal", "complete", "essential", "timed_out")},
        **_certainty(result),
        "summary": str(result),
        "at_given_values": result.at_given_values and sensors_record(result.at_given_values),
    }


def observability_record(result: Observability) -> Record:
    return {
        "dimension": result.dimension,
        "rank": result.rank,
        "indices": result.indices,
        "unobservable": result.unobservable,
        "increments": result.increments,
        "singular_set": None if result.singular_set is None else _texts(result.singular_set),
        "targets": {text(target): seen for target, seen in result.targets.items()},
        "directions": [{"kind": item.kind, "components": _definitions(item.components)} for item in result.directions],
        "combinations": _texts(result.combinations),
        "decomposition": result.decomposition and _decomposition(result.decomposition),
        **_certainty(result),
        "regular": result.regular,
        "increments_at_point": result.increments_at_point,
        "indices_at_point": result.indices_at_point,
        "summary": str(result),
        "at_given_values": result.at_given_values and observability_record(result.at_given_values),
    }


def _form(form: NormalForm | None) -> Record:
    if form is None or form.verdict != "yes":
        return dict.fromkeys(("chains", "transformation", "injection", "region"))
    return {
        "chains": form.chains,
        "transformation": _texts(form.transformation),
        "injection": _texts(form.injection),
        "region": _texts(form.region),
    }


def _normal_form(form: NormalForm) -> Record:
    return {
        **_answer(form),
        "conditions": [_condition(condition) for condition in form.conditions],
        "witness": _witness(form.witness),
        **_form(form),
        "at_given_values": None if form.at_given_values is None else _normal_form(form.at_given_values),
    }


def _extension(extension: Extension) -> Record:
    found = extension.filter_conditions
    return {
        **_answer(extension),
        "orders": extension.orders,
        "filters": _definitions(extension.filters),
        **_form(extension.form),
        "filter_conditions": found
        and {
            "psi": [_texts(row) for row in found.psi],
            "tau": [_texts(tau) for tau in found.tau],
            "zeta": [[_texts(zeta) for zeta in row] for row in found.zeta],
            "condition_22": _condition(found.condition_22),
            "condition_23": _condition(found.condition_23),
        },
        "attempts": [{"orders": orders, **_answer(answer)} for orders, answer in extension.attempts.items()],
        "at_given_values": None if extension.at_given_values is None else _extension(extension.at_given_values),
    }


def check_record(check: Check) -> Record:
    unknown = dict.fromkeys(("rank", "indices", "unobservable"))
    undecided = {
        "dimension": len(check.system.states),
        **unknown,
        "summary": str(check.derivation.summary[0]),
    }
    return {
        "system": check.system.name,
        "observability": observability_record(check.observability) if check.observability else undecided,
        "normal_form": _normal_form(check.normal_form),
        "output_transformation": _answer(check.output_transformation),
        "dynamic_extension": _extension(check.dynamic_extension),
        "methods": check.methods,
        "timed_out": check.timed_out,
    }


def _matrix(name: str, matrix: sp.MatrixBase | None, values: Any) -> Record:
    """The formulas where the model language can write them exactly, and the values where all are known."""
    is_written = matrix is not None and not matrix.has(sp.Float, sp.CRootOf)
    return {name: _rows(matrix) if is_written else None, f"{name}_values": None if values is None else values.tolist()}


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _linear(observer: LinearObserver) -> Record:
    return {
        "exact": observer.is_exact,
        "linearised": observer.is_linearised,
        "sample_time": observer.plant.sample_time and text(observer.plant.sample_time),
        "error_matrix": _rows(observer.error_matrix),
        "tracked": _rows(observer.tracked),
        "fixed_modes": [number_text(as_pole(complex(m)) if m.has(sp.CRootOf) else m) for m in observer.fixed_modes],
        "condition_number": _finite(observer.condition_number),
        "defective": observer.condition_number and math.isinf(observer.condition_number),
    }


def _kalman(observer: KalmanFilter) -> Record:
    steady, transient = observer.steady_state, observer.covariance_in_time
    record: Record = {
        "route": steady and steady.route,
        "gain_varies": observer.recursion is not None,
        "riccati": observer.riccati and _definitions(observer.riccati),
        "covariance_in_time": None if transient is None else _rows(transient),
        "minimal_polynomials": None,
    }
    names = ("gain", "covariance", "filter_gain", "filter_covariance")
    for name in names[1:]:
        record |= _matrix(name, getattr(steady, name, None), getattr(steady, f"{name}_values", None))
    if steady is not None and steady.route == "algebraic":
        matrices = {name: matrix for name in names if (matrix := getattr(steady, name)) is not None}
        record["minimal_polynomials"] = {name: _rows(m.applyfunc(_minimal_polynomial)) for name, m in matrices.items()}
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
        "equations": _definitions(dict(zip(dynamics.states, dynamics.f, strict=True))),
        "estimates": _definitions(dict(zip(dynamics.outputs, dynamics.h, strict=True))),
        "guarantee": observer.guarantee,
        "region": _texts(observer.region),
        "fixed_values": _definitions(observer.fixed_values),
        "notes": observer.notes,
    }
    if isinstance(observer, LinearObserver):
        record |= _linear(observer) | (_kalman(observer) if isinstance(observer, KalmanFilter) else {})
    if isinstance(observer, NormalFormObserver):
        extended = observer.form.system
        record |= _form(observer.form) | {
            "coordinates": _texts(observer.form.coordinates),
            "inverse": observer.inverse and _texts(observer.inverse),
            "orders": observer.orders,
            "filters": _definitions(observer.filters),
            "outputs": _definitions(dict(zip(extended.outputs, extended.h, strict=True))),
        }
    return record


def run_record(run: Run) -> Record:
    def last(rows: Any) -> dict[str, float | None]:
        pairs = zip(run.system.states, rows[:, -1].tolist(), strict=True)
        return {state.name: _finite(value) for state, value in pairs}

    return {
        "method": run.observer and run.observer.method,
        "status": run.status,
        "message": run.message,
        "t_end": float(run.t[-1]),
        "final_state": last(run.x),
        "final_estimate": None if run.estimate is None else last(run.estimate),
        "final_covariance": None if run.covariance is None else _numbers(run.covariance[:, :, -1]),
        "seed": run.seed,
        "notes": run.notes,
    }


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
