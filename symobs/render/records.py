"""Results as JSON objects. Expressions are strings in the model language."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp

from symobs.algebra.domain import value_at
from symobs.analysis.check import Check
from symobs.analysis.extension import Extension
from symobs.analysis.normal_form.decision import NormalForm
from symobs.analysis.observability.decomposition import Decomposition
from symobs.analysis.observability.result import Observability
from symobs.analysis.observability.sensors import Sensors
from symobs.analysis.verdict import Answer, Condition
from symobs.model.writer import number_text, text
from symobs.numeric.simulation import Run
from symobs.numeric.start import known_values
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


def observer_record(observer: Observer) -> Record:
    dynamics, values = observer.dynamics, known_values(observer.plant)
    numbers = [[value_at(entry, values) for entry in row] for row in observer.gain.tolist()]
    record: Record = {
        "method": observer.method,
        "poles": [number_text(pole) for pole in observer.poles],
        "gain": _rows(observer.gain),
        "gain_values": numbers if all(math.isfinite(entry) for row in numbers for entry in row) else None,
        "equations": _definitions(dict(zip(dynamics.states, dynamics.f, strict=True))),
        "estimates": _definitions(dict(zip(dynamics.outputs, dynamics.h, strict=True))),
        "notes": observer.notes,
    }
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
        return {state.name: value if math.isfinite(value) else None for state, value in pairs}

    return {
        "method": run.observer and run.observer.method,
        "status": run.status,
        "message": run.message,
        "t_end": float(run.t[-1]),
        "final_state": last(run.x),
        "final_estimate": None if run.estimate is None else last(run.estimate),
        "notes": run.notes,
    }
