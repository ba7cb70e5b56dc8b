"""The commands that design an observer, and show it."""

from __future__ import annotations

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import symobs
from symobs.analysis.linear.model import linear_model
from symobs.cli.arguments import MORE_TIME
from symobs.cli.outcome import (
    Outcome,
    latex_of,
    require_distinct,
    require_latex_name,
    with_files,
    written,
)
from symobs.core import registry
from symobs.core.observer import Observer
from symobs.errors import DesignError, InputError
from symobs.limits import Deadline
from symobs.model.options import read_bindings
from symobs.model.system import System
from symobs.render import observer_records, observer_text, records, run_text, terminal
from symobs.render.code.generation import require_language
from symobs.render.lines import sentences, wrapped
from symobs.render.plot import picture, picture_format
from symobs.render.report import FILES
from symobs.synthesis.robustness.analysis import Scenario
from symobs.threads import alone


def designed(system: System, options: Namespace, deadline: Deadline, *, needs_covariance: bool = False) -> Observer:
    """Where a covariance is needed, `auto` takes a filter, whatever else the model would allow."""
    if options.method == "auto" and needs_covariance:
        is_linear = options.linearise or deadline.run("reading the model", lambda: linear_model(system)) is not None
        if is_linear and {"Q", "R"} <= system.noise.keys() and not options.unknown:
            options.method, options.steady_state = "kalman", options.steady_state or False
        else:
            options.method = "ekf"
    return symobs.design(system, options.method, options.poles, time_limit=deadline, **design_options(options))


def design_options(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in registry.options()}


def noise_options(options: Namespace) -> dict[str, Any]:
    return {"noise": False if options.noise == "none" else options.noise, "seed": options.seed}


def design(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    observer = designed(system, options, deadline)
    return Outcome(observer_records.observer_record(observer), observer_text.observer_lines(observer))


def derive(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    require_latex_name(options, options.output)
    result: object
    try:
        result = observer = designed(system, options, deadline)
        method, failure = observer.method, None
    except DesignError as error:
        # The derivation of a "no" is an answer, unless a particular design was asked for.
        result, method, failure = error.evidence, None, None if options.method == "auto" else str(error)
    latex = latex_of(result, options, deadline)
    summary = [str(line) for line in result.derivation.summary]  # type: ignore[attr-defined]
    record = {"method": method, "summary": summary}
    if options.output is None:
        return Outcome(record | {"latex": latex, "files": []}, latex.splitlines(), failure)
    lines = [line for sentence in summary for line in wrapped(sentence)]
    return written(Outcome(record, lines, failure), {Path(options.output): latex})


def sampling(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    require_latex_name(options, options.latex)
    model = symobs.sampled_model(system, time_limit=deadline)
    outcome = Outcome(observer_records.sampled_record(model), observer_text.sampled_lines(model))
    return written(outcome, {Path(options.latex): latex_of(model, options, deadline)} if options.latex else {})


def codegen(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    require_language(options.lang, options.precision)
    if options.output.endswith({"python": ".py", "c": (".c", ".h"), "matlab": ".m"}[options.lang]):
        raise InputError(f"-o takes a folder, in which the code is written, not a file like {options.output}.")
    observer = designed(system, options, deadline, needs_covariance=options.gate is not None)
    with alone(), warnings.catch_warnings(record=True, action="always", category=UserWarning) as cautions:
        choices = {key: getattr(options, key) for key in ("step", "precision", "update", "gate", "name")}
        sources = symobs.codegen(observer, options.lang, time_limit=deadline, **choices)
    notes = (*observer.notes, *(f"Warning: {caution.message}" for caution in cautions))
    files = {Path(options.output, name): source for name, source in sources.items()}
    require_distinct(options, *files)
    lines = [f"{system.name}: a standalone observer, by the method {observer.method}"]
    lines += sentences(notes)
    return written(Outcome({"method": observer.method, "lang": options.lang, "notes": notes}, lines), files)


def report(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    require_distinct(options, *(Path(options.output, name) for name in FILES))
    found = symobs.report(
        system,
        options.output,
        options.method,
        options.poles,
        t_end=options.t_end,
        time_limit=deadline,
        **noise_options(options),
        **design_options(options),
    )
    observer, run, notes = found.observer, found.run, list(found.notes)
    record = {
        "check": records.check_record(found.check),
        "design": observer and observer_records.observer_record(observer),
        "simulation": run and observer_records.run_record(run),
        "notes": found.notes,
    }
    failure = notes.pop(0) if observer is None else None
    if run is not None and run.status == "time-limit":
        failure = f"{run.message} {MORE_TIME}"
    lines = terminal.check_lines(found.check)
    lines += observer_text.observer_section(observer) if observer else []
    lines += ["", "Simulation", *run_text.run_lines(run)] if run else []
    lines += [line for note in notes for line in ("", *wrapped(note))]
    return with_files(Outcome(record, lines, failure), found.files)


def family(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    require_latex_name(options, options.latex)
    family = symobs.gain_family(system, options.poles, options.route or "null", time_limit=deadline)
    outcome = Outcome(observer_records.family_record(family), observer_text.family_lines(system, family))
    return written(outcome, {Path(options.latex): latex_of(family, options, deadline)} if options.latex else {})


def compare(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    require_run_files(options)
    usual = next(
        (name, item.choices[0])
        for name, item in registry.options().items()
        if item.in_compare == "adds" and item.choices
    )
    observers = {}
    for number, (kind, value) in enumerate(options.observers or [usual], start=1):
        name = value if value.isidentifier() and value not in observers else f"{kind} {number}"
        observers[name] = symobs.design(system, time_limit=deadline, **_compared(kind, value, options))
    scenario = {name: getattr(options, name) for name in Scenario.__annotations__}
    if (true := options.true_plant) is not None:
        scenario["true_plant"] = read_bindings(true, system, "--true-plant") if "=" in true else symobs.load(true)
    comparison = symobs.compare(observers, time_limit=deadline, **scenario)
    outcome = Outcome(observer_records.comparison_record(comparison), observer_text.comparison_lines(comparison))
    return written(
        outcome, {Path(options.plot): picture(symobs.plot(comparison), Path(options.plot))} if options.plot else {}
    )


def _compared(kind: str, value: str, options: Namespace) -> dict[str, Any]:
    """The arguments of the design that the flag `kind` adds to a comparison."""
    method = registry.methods().get(value) if kind == "method" else None
    has_own_poles = (method is not None and method.is_filter) or (
        kind != "method" and registry.options()[kind].fixes_poles
    )
    shared = {
        name: getattr(options, name)
        for name, item in registry.options().items()
        if item.in_compare in ("all", value) and item.in_compare != "adds"
    }
    return {
        kind: value,
        "poles": None if has_own_poles else options.poles,
        **shared,
        **(method.for_comparison if method else {}),
    }


def require_run_files(options: Namespace) -> None:
    require_distinct(options, getattr(options, "csv", None), options.plot)
    if options.plot:
        picture_format(Path(options.plot))
