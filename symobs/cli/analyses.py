"""The commands that ask about a model."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import symobs
from symobs.cli.arguments import MORE_TIME
from symobs.cli.outcome import Outcome, latex_of, require_latex_name, written
from symobs.limits import Deadline
from symobs.model.system import System
from symobs.render import records, terminal


def _question(options: Namespace, deadline: Deadline) -> dict[str, Any]:
    require_latex_name(options, options.latex)
    given = {"unknown": options.unknown, "inputs": options.inputs, "biases": options.bias, "targets": options.target}
    return given | {"seed": options.seed, "time_limit": deadline}


def observability(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    result = symobs.observability(system, **_question(options, deadline))
    outcome = Outcome(records.observability_record(result), terminal.observability_lines(system, result))
    return written(outcome, {Path(options.latex): latex_of(result, options, deadline)} if options.latex else {})


def sensors(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    search = {name: getattr(options, name) for name in ("candidates", "from_scratch", "max_sets")}
    result = symobs.sensors(system, **search, **_question(options, deadline))
    failure = f"{deadline.error('searching for sensors')} {MORE_TIME}" if result.timed_out else None
    outcome = Outcome(records.sensors_record(result), terminal.sensors_lines(system, result), failure)
    return written(outcome, {Path(options.latex): latex_of(result, options, deadline)} if options.latex else {})


def check(system: System, options: Namespace, deadline: Deadline) -> Outcome:
    result = symobs.check(system, orders=options.orders, max_filters=options.max_filters, time_limit=deadline)
    failure = str(deadline.error("checking the system")) if result.timed_out else None
    return Outcome(records.check_record(result), terminal.check_lines(result), failure and f"{failure} {MORE_TIME}")
