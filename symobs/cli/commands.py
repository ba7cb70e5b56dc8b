"""What each command does. Each returns its outcome, and prints nothing."""

from __future__ import annotations

import os
import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import symobs
from symobs.algebra.domain import value_at
from symobs.cli.arguments import MORE_TIME
from symobs.errors import DesignError, InputError
from symobs.files import write_files
from symobs.limits import Deadline
from symobs.logs.log import Reading
from symobs.model.options import overridden, read_argument, read_bindings
from symobs.model.reader import located
from symobs.model.system import System
from symobs.model.validation import Fault
from symobs.numeric.horizon import horizon
from symobs.numeric.robustness import Scenario
from symobs.numeric.simulation import time_grid
from symobs.numeric.start import known_values
from symobs.observers.observer import Observer
from symobs.observers.request import FROM_NOISE, METHODS, Options
from symobs.render import observer_records, observer_text, records, terminal
from symobs.render.code.generation import require_language
from symobs.render.lines import Lines, section, sentences, wrapped
from symobs.render.plot import picture, picture_format
from symobs.render.report import FILES, seconds_to_write
from symobs.render.table import csv_text, table_text

_OVERRIDES = {"set": "values", "initial": "initial", "estimate": "estimate", "signal": "signals"}


@dataclass(frozen=True)
class Outcome:
    """`failure` says what was asked for and not done, which makes the exit status 1."""

    record: records.Record
    lines: Lines
    failure: str | None = None


def execute(options: Namespace) -> Outcome:
    deadline = Deadline(options.time_limit)
    if options.command == "identify":
        return _identify(options, deadline)
    system = deadline.run("reading the model", lambda: _system(options))
    try:
        return _COMMANDS[options.command](system, options, deadline)
    except Fault as fault:
        raise located(options.file, fault) from None


def _system(options: Namespace) -> System:
    system = symobs.load(options.file)
    changes = {
        field: {
            name: value
            for text in getattr(options, option, None) or []
            for name, value in read_bindings(text, system, f"--{option}").items()
        }
        for option, field in _OVERRIDES.items()
    }
    return overridden(system, changes)


def _observer(system: System, options: Namespace, deadline: Deadline) -> Observer:
    return symobs.design(system, options.method, options.poles, time_limit=deadline, **_design_options(options))


def _design_options(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in Options.__annotations__}


def _noise(options: Namespace) -> dict[str, Any]:
    return {"noise": False if options.noise == "none" else options.noise, "seed": options.seed}


def _require_distinct(options: Namespace, *paths: str | Path | None) -> None:
    inputs = {"file": "the model", "log": "the log", "true_plant": "the true plant"}
    seen = {os.path.realpath(path): role for name, role in inputs.items() if (path := getattr(options, name, None))}
    for path in filter(None, paths):
        if path == "-":
            raise InputError("'-' does not stand for standard output here. Give the name of a file.")
        if os.path.realpath(path) in seen:
            raise InputError(f"Writing {path} would replace {seen[os.path.realpath(path)]}. Choose another name.")
        seen[os.path.realpath(path)] = "another output"


def _with_files(outcome: Outcome, files: Mapping[Path, str | bytes] | tuple[Path, ...]) -> Outcome:
    names = [str(path) for path in files]
    listing = ["", "Written", *(f"  {name}" for name in names)] if names else []
    return Outcome(outcome.record | {"files": names}, outcome.lines + listing, outcome.failure)


def _written(outcome: Outcome, files: Mapping[Path, str | bytes]) -> Outcome:
    write_files(files)
    return _with_files(outcome, files)


def _question(options: Namespace, deadline: Deadline) -> dict[str, Any]:
    _require_latex_name(options, options.latex)
    given = {"unknown": options.unknown, "inputs": options.inputs, "biases": options.bias, "targets": options.target}
    return given | {"seed": options.seed, "time_limit": deadline}


def _latex(result: object, options: Namespace, deadline: Deadline) -> str:
    seconds = seconds_to_write(deadline)
    return symobs.derive(result, fragment=options.fragment, two_column=options.two_column, time_limit=seconds)


def _require_latex_name(options: Namespace, path: str | None) -> None:
    _require_distinct(options, path)
    if path and path.lower().endswith(".pdf"):
        raise InputError(f"symobs writes LaTeX source. Name it {path[:-4]}.tex, and run pdflatex on that.")


def _observability(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    result = symobs.observability(system, **_question(options, deadline))
    outcome = Outcome(records.observability_record(result), terminal.observability_lines(system, result))
    return _written(outcome, {Path(options.latex): _latex(result, options, deadline)} if options.latex else {})


def _sensors(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    search = {name: getattr(options, name) for name in ("candidates", "from_scratch", "max_sets")}
    result = symobs.sensors(system, **search, **_question(options, deadline))
    failure = f"{deadline.error('searching for sensors')} {MORE_TIME}" if result.timed_out else None
    outcome = Outcome(records.sensors_record(result), terminal.sensors_lines(system, result), failure)
    return _written(outcome, {Path(options.latex): _latex(result, options, deadline)} if options.latex else {})


def _check(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    result = symobs.check(system, orders=options.orders, max_filters=options.max_filters, time_limit=deadline)
    failure = str(deadline.error("checking the system")) if result.timed_out else None
    return Outcome(records.check_record(result), terminal.check_lines(result), failure and f"{failure} {MORE_TIME}")


def _design(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    observer = _observer(system, options, deadline)
    return Outcome(observer_records.observer_record(observer), observer_text.observer_lines(observer))


def _derive(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    _require_latex_name(options, options.output)
    result: object
    try:
        result = observer = _observer(system, options, deadline)
        method, failure = observer.method, None
    except DesignError as error:
        # The derivation of a "no" is an answer, unless a particular design was asked for.
        result, method, failure = error.evidence, None, None if options.method == "auto" else str(error)
    latex = _latex(result, options, deadline)
    summary = [str(line) for line in result.derivation.summary]  # type: ignore[attr-defined]
    record = {"method": method, "summary": summary}
    if options.output is None:
        return Outcome(record | {"latex": latex, "files": []}, latex.splitlines(), failure)
    lines = [line for sentence in summary for line in wrapped(sentence)]
    return _written(Outcome(record, lines, failure), {Path(options.output): latex})


def _simulate(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    _require_run_files(options)
    time_grid(10 if options.t_end is None else options.t_end, None)
    options.method, *others = (name.strip() for text in options.methods or ["auto"] for name in text.split(","))
    if others:
        return _simulate_together(system, [options.method, *others], options, deadline)
    try:
        observer = None if options.plant_only else _observer(system, options, deadline)
    except DesignError as error:
        raise DesignError(f"{error} To run the plant alone, add --plant-only.", error.evidence) from None
    t_end = options.t_end or (horizon(observer) if observer and observer.method == "adaptive" else 10)
    settings = {"rtol": options.rtol, "atol": options.atol, "noise_step": options.noise_step, **_noise(options)}
    run: symobs.Run | symobs.MonteCarlo
    if options.runs is None and (options.vary or options.workers):
        raise InputError("--vary and --workers go with --runs N.")
    if options.runs is None:
        binary = {name: size for name, _, size in (item.partition("=") for item in options.prbs or ())}
        sizes = {
            name: value_at(read_argument(size or 1, system, "a PRBS's size")[0], {}) for name, size in binary.items()
        }
        system = (
            system
            if observer or not options.discretise
            else symobs.discretise(system, options.discretise, time_limit=deadline).system
        )
        run = symobs.simulate(
            observer or system, t_end, colour=options.colour, prbs=sizes, time_limit=deadline, **settings
        )
        failure = f"{run.message} {MORE_TIME}" if run.status == "time-limit" else None
        outcome = Outcome(
            observer_records.run_record(run), [f"{system.name}: {run.status}", *observer_text.run_lines(run)], failure
        )
    elif observer is None or options.colour is not None or options.prbs:
        raise InputError(
            "--runs measures an observer's error under white noise. Leave out --plant-only, --colour and --prbs."
        )
    else:
        settings = {name: value for name, value in settings.items() if value is not None}
        run = symobs.monte_carlo(
            observer,
            options.runs,
            t_end,
            vary=_ranges(options, system),
            workers=options.workers,
            time_limit=deadline,
            **settings,
        )
        outcome = Outcome(observer_records.monte_carlo_record(run), observer_text.monte_carlo_lines(run))
    return _with_run_files(outcome, run, options)


def _ranges(options: Namespace, system: System) -> dict[str, tuple[float, ...]]:
    found = {}
    for item in (item for text in options.vary or () for item in text.split(",")):
        name, _, ends = item.partition("=")
        if ends.count(":") != 1:
            raise InputError(f"--vary takes NAME=LOW:HIGH, as in k=1:2, not '{item}'.")
        found[name.strip()] = tuple(
            value_at(read_argument(end, system, "a range")[0], known_values(system)) for end in ends.split(":")
        )
    return found


def _simulate_together(system: System, methods: list[str], options: Namespace, deadline: Deadline) -> Outcome:
    """Each method gets the options that it takes."""
    if options.plant_only or options.runs or options.vary or options.prbs or options.colour is not None:
        raise InputError(
            "Several methods are compared on one run. Leave out --plant-only, --runs, --prbs and --colour."
        )
    given = {name: value for name, value in _design_options(options).items() if value is not None}
    observers, refusals = {}, {}
    for method in dict.fromkeys(methods):
        is_shared = {name: any(name in METHODS.get(other, ()) for other in set(methods) - {"auto"}) for name in given}
        own = {
            name: value
            for name, value in given.items()
            if (name in METHODS.get(method, ()) and method != "auto") or not is_shared[name]
        }
        poles = None if method in FROM_NOISE else options.poles
        try:
            observers[method] = symobs.design(system, method, poles, time_limit=deadline, **own)
        except DesignError as error:
            refusals[method] = str(error)
    failure = " ".join(f"There is no observer by {method}: {reason}" for method, reason in refusals.items()) or None
    if not observers:
        raise DesignError(str(failure), None)
    settings = {"rtol": options.rtol, "atol": options.atol, "noise_step": options.noise_step, **_noise(options)}
    runs = symobs.simulate_together(observers, options.t_end or 10, time_limit=deadline, **settings)
    if any(run.status == "time-limit" for run in runs.values()):
        failure = f"{deadline.error('simulating')} {MORE_TIME}"
    record = observer_records.runs_record(runs) | {"refused": refusals}
    return _with_run_files(Outcome(record, observer_text.runs_lines(runs), failure), runs, options)


def _require_run_files(options: Namespace) -> None:
    _require_distinct(options, getattr(options, "csv", None), options.plot)
    if options.plot:
        picture_format(Path(options.plot))


def _with_run_files(outcome: Outcome, run: symobs.Run | symobs.MonteCarlo | symobs.Runs, options: Namespace) -> Outcome:
    files: dict[Path, str | bytes] = {Path(options.csv): csv_text(run)} if options.csv else {}
    if options.plot:
        files[Path(options.plot)] = picture(symobs.plot(run), Path(options.plot))
    outcome.lines.extend(sentences(run.observer.notes if not isinstance(run, Mapping) and run.observer else ()))
    return _written(outcome, files)


def _reading(options: Namespace) -> dict[str, Any]:
    pairs = [pair for text in options.columns or () for pair in re.split(r",\s*(?=\w+\s*=)", text)]
    if wrong := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"--column takes NAME=TITLE, as in y=Voltage, not '{wrong[0]}'.")
    columns = {name.strip(): title.strip() for name, _, title in (pair.partition("=") for pair in pairs)}
    return {name: getattr(options, name) for name in Reading.__annotations__} | {"columns": columns}


def _estimate(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    _require_run_files(options)
    observer = _observer(system, options, deadline)
    run = symobs.estimate(
        observer, options.log, hold=options.hold, step=options.step, time_limit=deadline, **_reading(options)
    )
    lines = [f"{system.name}: {run.status}, by the method {observer.method}", *observer_text.run_lines(run)]
    failure = None if run.status == "completed" else f"{run.message} {MORE_TIME * (run.status == 'time-limit')}".strip()
    return _with_run_files(Outcome(observer_records.run_record(run), lines, failure), run, options)


def _identify(options: Namespace, deadline: Deadline) -> Outcome:
    _require_distinct(options, options.model, options.csv)
    filter = options.filter and options.filter.strip("[]() ").replace(";", " ").replace(",", " ").split()
    found = symobs.identify(
        options.log,
        options.order,
        options.input,
        options.output,
        taps=options.taps,
        filter=filter,
        time_limit=deadline,
        **_reading(options),
    )
    model, lines = found.system, observer_text.identification_lines(found)
    files: dict[Path, str | bytes] = {Path(options.model): str(model)} if options.model else {}
    if options.csv:
        names = [model.time.name, model.inputs[0].name, model.outputs[0].name, *(f"{x}_hat" for x in model.states)]
        files[Path(options.csv)] = table_text(
            dict(zip(names, (found.t, found.u, found.y, *found.estimate), strict=True))
        )
    lines += (
        []
        if options.model
        else section("The model, which -o writes to a file", (f"  {line}" for line in str(model).splitlines()))
    )
    return _written(Outcome(observer_records.identification_record(found), lines), files)


def _sampling(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    _require_latex_name(options, options.latex)
    model = symobs.sampled_model(system, time_limit=deadline)
    outcome = Outcome(observer_records.sampled_record(model), observer_text.sampled_lines(model))
    return _written(outcome, {Path(options.latex): _latex(model, options, deadline)} if options.latex else {})


def _codegen(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    require_language(options.lang, options.precision)
    if options.output.endswith((".py", ".c", ".h", ".m")):
        raise InputError(f"-o takes a folder, in which the code is written, not a file like {options.output}.")
    observer = _observer(system, options, deadline)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as cautions:
        choices = {"step": options.step, "precision": options.precision}
        sources = symobs.codegen(observer, options.lang, time_limit=deadline, **choices)
    notes = (*observer.notes, *(f"Warning: {caution.message}" for caution in cautions))
    files = {Path(options.output, name): source for name, source in sources.items()}
    _require_distinct(options, *files)
    lines = [f"{system.name}: a standalone observer, by the method {observer.method}"]
    lines += sentences(notes)
    return _written(Outcome({"method": observer.method, "lang": options.lang, "notes": notes}, lines), files)


def _report(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    _require_distinct(options, *(Path(options.output, name) for name in FILES))
    found = symobs.report(
        system,
        options.output,
        options.method,
        options.poles,
        t_end=options.t_end,
        time_limit=deadline,
        **_noise(options),
        **_design_options(options),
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
    lines += ["", "Simulation", *observer_text.run_lines(run)] if run else []
    lines += [line for note in notes for line in ("", *wrapped(note))]
    return _with_files(Outcome(record, lines, failure), found.files)


def _family(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    _require_latex_name(options, options.latex)
    family = symobs.gain_family(system, options.poles, options.route or "null", time_limit=deadline)
    outcome = Outcome(observer_records.family_record(family), observer_text.family_lines(system, family))
    return _written(outcome, {Path(options.latex): _latex(family, options, deadline)} if options.latex else {})


def _compare(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    _require_run_files(options)
    shared = {"linearise": options.linearise, "discretise": options.discretise, "time_limit": deadline}
    observers = {}
    for number, (kind, value) in enumerate(options.observers or [("vectors", "optimal")], start=1):
        own = {kind: value, "poles": None if kind == "gain" or value == "kalman" else options.poles}
        own |= {
            "kalman": {"steady_state": True},
            "measure": {"weights": options.weights},
            "optimal": {"gain_weight": options.gain_weight},
        }.get(value, {})
        name = value if value.isidentifier() and value not in observers else f"{kind} {number}"
        observers[name] = symobs.design(system, **own, **shared)
    scenario = {name: getattr(options, name) for name in Scenario.__annotations__}
    if (true := options.true_plant) is not None:
        scenario["true_plant"] = read_bindings(true, system, "--true-plant") if "=" in true else symobs.load(true)
    comparison = symobs.compare(observers, time_limit=deadline, **scenario)
    outcome = Outcome(observer_records.comparison_record(comparison), observer_text.comparison_lines(comparison))
    return _written(
        outcome, {Path(options.plot): picture(symobs.plot(comparison), Path(options.plot))} if options.plot else {}
    )


_COMMANDS: dict[str, Callable[[System, Namespace, Deadline], Outcome]] = {
    "report": _report,
    "check": _check,
    "observability": _observability,
    "sensors": _sensors,
    "design": _design,
    "derive": _derive,
    "simulate": _simulate,
    "codegen": _codegen,
    "estimate": _estimate,
    "sampling": _sampling,
    "family": _family,
    "compare": _compare,
}
