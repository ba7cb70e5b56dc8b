"""Analyses as JSON objects. Expressions are strings in the model language."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp

from symobs.analysis.extension import Extension
from symobs.analysis.normal_form.decision import NormalForm
from symobs.analysis.observability.decomposition import Decomposition
from symobs.analysis.observability.result import Observability
from symobs.analysis.observability.sensors import Sensors
from symobs.analysis.output_transformation.search import OutputTransformation
from symobs.analysis.verdict import Answer, Condition
from symobs.core.check import Check
from symobs.core.forms import FormVerdict
from symobs.model.writer import number_text, text

Record = dict[str, Any]


def texts(expressions: Iterable[sp.Basic]) -> list[str]:
    return [text(expression) for expression in expressions]


def definitions(mapping: Mapping[sp.Symbol, sp.Expr]) -> dict[str, str]:
    return {name.name: text(value) for name, value in mapping.items()}


def _witness(witness: sp.Basic | None) -> list[str] | None:
    return None if witness is None else texts(witness if isinstance(witness, sp.MatrixBase) else [witness])


def _answer(answer: Answer) -> Record:
    return {"verdict": answer.verdict, "reason": answer.reason}


def _condition(condition: Condition) -> Record:
    point = condition.point and definitions(condition.point)
    return {"name": condition.name, **_answer(condition), "witness": _witness(condition.witness), "point": point}


def rows(matrix: sp.MatrixBase) -> list[list[str]]:
    return [texts(row) for row in matrix.tolist()]


def _certainty(result: Observability | Sensors) -> Record:
    return {"route": result.route, "error_probability": result.error_probability, "seed": result.seed}


def _decomposition(found: Decomposition) -> Record:
    numbers = [complex(mode.n()) for mode in found.modes if mode.is_number]
    return {
        "transformation": rows(found.transformation),
        **{name: rows(getattr(found, name)) for name in "ABC"},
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
        "is_conclusive": result.is_conclusive,
        "increments": result.increments,
        "singular_set": None if result.singular_set is None else texts(result.singular_set),
        "targets": {text(target): seen for target, seen in result.targets.items()},
        "directions": [{"kind": item.kind, "components": definitions(item.components)} for item in result.directions],
        "combinations": texts(result.combinations),
        "decomposition": result.decomposition and _decomposition(result.decomposition),
        **_certainty(result),
        "regular": result.regular,
        "increments_at_point": result.increments_at_point,
        "indices_at_point": result.indices_at_point,
        "summary": str(result),
        "at_given_values": result.at_given_values and observability_record(result.at_given_values),
    }


def form_record(form: NormalForm | None) -> Record:
    if form is None or form.verdict != "yes":
        return dict.fromkeys(("chains", "transformation", "injection", "region"))
    return {
        "chains": form.chains,
        "transformation": texts(form.transformation),
        "injection": texts(form.injection),
        "region": texts(form.region),
    }


def _normal_form(form: NormalForm) -> Record:
    return {
        **_answer(form),
        "conditions": [_condition(condition) for condition in form.conditions],
        "witness": _witness(form.witness),
        **form_record(form),
        "at_given_values": None if form.at_given_values is None else _normal_form(form.at_given_values),
    }


def _extension(extension: Extension) -> Record:
    found = extension.filter_conditions
    return {
        **_answer(extension),
        "orders": extension.orders,
        "filters": definitions(extension.filters),
        **form_record(extension.form),
        "filter_conditions": found
        and {
            "psi": [texts(row) for row in found.psi],
            "tau": [texts(tau) for tau in found.tau],
            "zeta": [[texts(zeta) for zeta in row] for row in found.zeta],
            "condition_22": _condition(found.condition_22),
            "condition_23": _condition(found.condition_23),
        },
        "attempts": [{"orders": orders, **_answer(answer)} for orders, answer in extension.attempts.items()],
        "at_given_values": None if extension.at_given_values is None else _extension(extension.at_given_values),
    }


def _transformation(found: OutputTransformation) -> Record:
    return {
        **_answer(found),
        "psi": found.psi and texts(found.psi),
        "kappa": None if found.kappa is None else text(found.kappa),
        "witness": _witness(found.witness),
        "orders": found.orders,
        "filters": definitions(found.filters),
        **form_record(found.form),
        "at_given_values": None if found.at_given_values is None else _transformation(found.at_given_values),
    }


def _form_verdict(answer: FormVerdict) -> Record:
    special = None if answer.at_given_values is None else _form_verdict(answer.at_given_values)
    return {**_answer(answer), "witness": _witness(answer.witness), "at_given_values": special}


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
        "forms": {name: _form_verdict(answer) for name, answer in check.forms.items()},
        "normal_form": _normal_form(check.normal_form),
        "output_transformation": _transformation(check.output_transformation),
        "dynamic_extension": _extension(check.dynamic_extension),
        "methods": check.methods,
        "timed_out": check.timed_out,
    }
