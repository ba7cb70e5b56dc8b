"""The commands that run an observer: on its plant, or over a log."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import symobs
from symobs.algebra.domain import value_at
from symobs.cli.arguments import MORE_TIME
from symobs.cli.designs import design_options, designed, noise_options, require_run_files
from symobs.cli.outcome import Outcome, require_distinct, written
from symobs.core import registry
from symobs.errors import DesignError, InputError
from symobs.limits import Deadline
from symobs.logs.log import Reading
from symobs.model.options import read_argument
from symobs.model.system import System
from symobs.model.values import known_values
from symobs.render import observer_records, run_text
from symobs.render.lines import section, sentences
from symobs.render.plot import picture, picture_format
from symobs.render.table import csv_text, table_text
from symobs.run.duration import usual_duration
from symobs.run.time_grid import sample_times


def simulate(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    require_run_files(options)
    sample_times(10 if options.t_end is None else options.t_end, None)
    options.method, *others = (name.strip() for text in options.methods or ["auto"] for name in text.split(","))
    if others:
        return _simulate_together(system, [options.method, *others], options, deadline)
    try:
        observer = None if options.plant_only else designed(system, options, deadline)
    except DesignError as error:
        raise DesignError(f"{error} To run the plant alone, add --plant-only.", error.evidence) from None
    t_end = options.t_end or (usual_duration(observer) if observer and observer._learned() else 10)
    settings = {"rtol": options.rtol, "atol": options.atol, "noise_step": options.noise_step, **noise_options(options)}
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
            observer_records.run_record(run), [f"{system.name}: {run.status}", *run_text.run_lines(run)], failure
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
        outcome = Outcome(observer_records.monte_carlo_record(run), run_text.monte_carlo_lines(run))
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
    given = {name: value for name, value in design_options(options).items() if value is not None}
    observers, refusals = {}, {}
    specs = {name: spec for name, spec in registry.methods().items() if name in methods}
    unclaimed = {name for name in given if not any(spec.takes(name) for spec in specs.values())}
    for method in dict.fromkeys(methods):
        spec = specs.get(method)
        own = {name: value for name, value in given.items() if name in unclaimed or (spec and spec.takes(name))}
        poles = None if spec and spec.is_filter else options.poles
        try:
            observers[method] = symobs.design(system, method, poles, time_limit=deadline, **own)
        except DesignError as error:
            refusals[method] = str(error)
    failure = " ".join(f"The method {method} fails. {reason}" for method, reason in refusals.items()) or None
    if not observers:
        raise DesignError(str(failure), None)
    settings = {"rtol": options.rtol, "atol": options.atol, "noise_step": options.noise_step, **noise_options(options)}
    runs = symobs.simulate_together(observers, options.t_end or 10, time_limit=deadline, **settings)
    if any(run.status == "time-limit" for run in runs.values()):
        failure = f"{deadline.error('simulating')} {MORE_TIME}"
    record = observer_records.runs_record(runs) | {"refused": refusals}
    return _with_run_files(Outcome(record, run_text.runs_lines(runs), failure), runs, options)


def _with_run_files(outcome: Outcome, run: symobs.Run | symobs.MonteCarlo | symobs.Runs, options: Namespace) -> Outcome:
    files: dict[Path, str | bytes] = {Path(options.csv): csv_text(run)} if options.csv else {}
    if options.plot:
        files[Path(options.plot)] = picture(symobs.plot(run), Path(options.plot))
    outcome.lines.extend(sentences(run.observer.notes if not isinstance(run, Mapping) and run.observer else ()))
    return written(outcome, files)


def _columns(texts: list[str] | None) -> dict[str, str]:
    pairs = [pair for text in texts or () for pair in re.split(r",\s*(?=\w+\s*=)", text)]
    if wrong := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"--column takes NAME=TITLE, as in y=Voltage, not '{wrong[0]}'.")
    return {name.strip(): title.strip() for name, _, title in (pair.partition("=") for pair in pairs)}


def _reading(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in Reading.__annotations__} | {"columns": _columns(options.columns)}


def estimate(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    require_run_files(options)
    observer = designed(system, options, deadline, needs_covariance=options.smooth or options.gate is not None)
    way = {name: getattr(options, name) for name in ("hold", "step", "gate", "smooth")}
    slow = ",".join(options.new_only or ())
    run = symobs.estimate(observer, options.log, new_only=slow, time_limit=deadline, **way, **_reading(options))
    lines = [f"{system.name}: {run.status}, by the method {observer.method}", *run_text.run_lines(run)]
    failure = None if run.status == "completed" else f"{run.message} {MORE_TIME * (run.status == 'time-limit')}".strip()
    return _with_run_files(Outcome(observer_records.run_record(run), lines, failure), run, options)


def fit(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    require_distinct(options, options.model, options.plot)
    if options.plot:
        picture_format(Path(options.plot))
    found = symobs.fit(
        system,
        options.logs,
        ",".join(options.unknown) if options.unknown else (),
        likelihood=options.likelihood,
        validate=options.validate,
        validate_columns=_columns(options.validate_column),
        hold=options.hold,
        new_only=",".join(options.new_only or ()),
        time_limit=deadline,
        **_reading(options),
    )
    files: dict[Path, str | bytes] = {Path(options.model): str(found.system)} if options.model else {}
    if options.plot:
        files[Path(options.plot)] = picture(symobs.plot(found), Path(options.plot))
    return written(Outcome(observer_records.fit_record(found), run_text.fit_lines(found)), files)


def identify(options: Namespace, deadline: Deadline) -> Outcome:
    require_distinct(options, options.model, options.csv)
    filter = options.filter and options.filter.strip("[]() ").replace(";", " ").replace(",", " ").split()
    found = symobs.identify(
        options.log,
        options.order,
        options.input,
        options.output,
        taps=options.taps,
        filter=filter,
        delay=options.delay,
        direct=options.direct,
        time_limit=deadline,
        **_reading(options),
    )
    model, lines = found.system, run_text.identification_lines(found)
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
    return written(Outcome(observer_records.identification_record(found), lines), files)
