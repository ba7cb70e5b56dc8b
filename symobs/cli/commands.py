"""Reading the model, and handing it to a command. Each returns its outcome, and prints nothing."""

from __future__ import annotations

import importlib
from argparse import Namespace

import symobs
from symobs.cli.outcome import Outcome
from symobs.limits import Deadline
from symobs.model.options import overridden, read_bindings
from symobs.model.reader import located
from symobs.model.system import System
from symobs.model.validation import Fault

_OVERRIDES = {"set": "values", "initial": "initial", "estimate": "estimate", "signal": "signals"}
# A command imports its own module alone, so that a check starts without the simulator.
_HOMES = dict.fromkeys(("observability", "sensors", "check"), "analyses")
_HOMES |= dict.fromkeys(("simulate", "estimate", "fit", "identify"), "runs")


def execute(options: Namespace) -> Outcome:
    home = importlib.import_module(f"symobs.cli.{_HOMES.get(options.command, 'designs')}")
    command, deadline = getattr(home, options.command), Deadline(options.time_limit)
    if options.command == "identify":
        return command(options, deadline)
    system = deadline.run("reading the model", lambda: _system(options))
    try:
        return command(system, options, deadline)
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
