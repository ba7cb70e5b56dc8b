"""The commands and their options. Nothing heavy is imported here, so that --help is quick."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from typing import NoReturn

from symobs import __version__
from symobs.core import registry
from symobs.core.method import Option
from symobs.core.options import MAX_FILTERS, ORDERS, ROUTE
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT

MORE_TIME = "Allow more with --time-limit."

_COMMANDS = {
    "report": "check, design, derive, simulate and write code, into one folder",
    "check": "observability, each normal-form condition, and the methods that apply",
    "observability": "the rank, the indices, and what cannot be observed",
    "sensors": "the smallest sets of measurements that make the system observable",
    "design": "the observer's equations and gains",
    "derive": "the derivation, as LaTeX",
    "simulate": "run the plant and its observer together",
    "codegen": "a standalone observer",
    "estimate": "run an observer over a measured log",
    "fit": "a model's parameters and first state, from one or more logs",
    "identify": "a linear model and its states, from a log alone",
    "sampling": "the sampled model of outputs that are read in turn, and the periods that lose observability",
    "family": "the achievable eigenvectors, and all the gains that place the poles",
    "compare": "the robustness of one or more linear observers, in one table",
}
_DESIGNING = ("report", "design", "derive", "simulate", "codegen", "estimate")
_NOISES = ("both", "process", "measurement", "none")
# Their values may start with a minus sign, as a matrix among a method's options may.
_SIGNED = ("--error", "--inputs", "--input-bias", "--sensor-bias")

Add = Callable[..., object]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _orders(text: str) -> list[int]:
    try:
        return [int(part) for part in text.strip("()[] ").replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected whole numbers such as 1,0, not '{text}'") from None


def _add_command(commands: argparse._SubParsersAction[_Parser], name: str) -> None:
    command = commands.add_parser(name, help=_COMMANDS[name], description=_COMMANDS[name], allow_abbrev=False)
    add = command.add_argument
    if name != "identify":
        add("file", metavar="FILE", help="the model file")
        add("--set", action="append", metavar="a=VALUE", help="give a parameter a value")
    for group in (_outputs, _questions, _designs, _runs, _faults, _logs):
        group(add, name)
    add("--json", action="store_true", help="print one JSON object")
    add("--time-limit", type=float, default=DEFAULT_TIME_LIMIT, metavar="S", help="in seconds (default: %(default)g)")


def _outputs(add: Add, name: str) -> None:
    if name in ("report", "codegen"):
        add("-o", "--output", metavar="DIR", required=True, help="the folder to write into")
    if name == "derive":
        add("-o", "--output", metavar="OUT.tex", help="the file to write (default: standard output)")
    if name in ("observability", "sensors", "family", "sampling"):
        add("--latex", metavar="OUT.tex", help="write the derivation")
    if name in ("derive", "observability", "sensors", "family", "sampling"):
        add("--fragment", action="store_true", help="leave out the LaTeX preamble, for \\input")
        add("--two-column", action="store_true", help="fit the LaTeX to a column of a two-column paper")
    if name == "codegen":
        add("--lang", default="python", help="the language: python (default), c or matlab")
        add("--precision", default="double", metavar="TYPE", help="c: double (default) or float")
        add("--update", default="factored", metavar="FORM", help="a filter's covariance: factored (default) or plain")
        add("--name", metavar="NAME", help="of the files, and in C the prefix of all names")
    if name in ("codegen", "estimate"):
        add("--gate", type=float, metavar="N", help="skip readings more than N standard deviations from the prediction")
        add("--step", type=float, metavar="H", help="the longest Runge–Kutta step of a continuous observer")
    if name in ("identify", "fit"):
        add("-o", "--model", dest="model", metavar="OUT.sys", help="write the model")
    if name in ("simulate", "estimate", "identify"):
        add("--csv", metavar="F", help="write the run as a table")
    if name in ("simulate", "compare", "estimate", "fit"):
        add("--plot", metavar="F", help="write the plot: .png, .pdf or .svg")


def _questions(add: Add, name: str) -> None:
    if name in ("observability", "sensors"):
        add("--unknown", metavar="all|a,b", help="the parameters that are not known")
        add("--inputs", default="generic", metavar="KIND", help="generic, constant or zero; or one by one, as u1=zero")
        add("--bias", metavar="y,u", help="the outputs and inputs that have an unknown constant offset")
        add("--target", action="append", metavar="EXPR", help="a quantity that should be observable, such as beta*I")
        add("--seed", type=int, default=0, metavar="N", help="the seed of the random points (default: 0)")
    if name == "sensors":
        add("--candidates", action="append", metavar="LIST", help="what could be measured (default: the states)")
        add("--from-scratch", action="store_true", help="set the model's own outputs aside")
        add("--max-sets", type=int, default=100, metavar="N", help="the most sets to list (default: %(default)d)")


def _designs(add: Add, name: str) -> None:
    """The flags of the methods follow from their declarations."""
    names = f"auto (default), {', '.join(registry.methods())}"
    if name == "simulate":
        meaning = f"{names}. Several, with commas, are compared"
        add("--method", "--methods", dest="methods", action="append", metavar="M", help=meaning)
    elif name in _DESIGNING:
        add("--method", default="auto", metavar="M", help=names)
    elif name == "compare":
        _add_observer_flag(add, "method", "M")
    if name in (*_DESIGNING, "compare", "family"):
        add("--poles", metavar="LIST", help="the poles of the error, such as -2,-1+1j,-1-1j")
    for option in registry.options().values():
        if name == "compare" and option.in_compare == "adds":
            _add_observer_flag(add, option.name, option.metavar)
        elif name in _DESIGNING or (name == "compare" and option.in_compare):
            owners = [method.name for method in registry.methods().values() if method.takes(option.name)]
            _add_option(add, option, f"{', '.join(owners)}: " if len(owners) <= 2 else "")
    for option in {"check": (ORDERS, MAX_FILTERS), "family": (ROUTE,)}.get(name, ()):
        _add_option(add, option)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _add_option(add: Add, option: Option, lead: str = "") -> None:
    flags, meaning = (_flag(option.name), *option.other_flags), (lead + option.help).replace("%", "%%")
    if option.kind != "switch":
        readers: dict[str, Callable[[str], object]] = {"integer": int, "number": float, "orders": _orders}
        add(*flags, type=readers.get(option.kind, str), metavar=option.metavar or None, help=meaning)
        return
    add(*flags, action="store_const", const=True, help=meaning)
    if option.opposite is not None:
        add(option.opposite[0], dest=option.name, action="store_const", const=False, help=lead + option.opposite[1])


def _add_observer_flag(add: Add, name: str, metavar: str) -> None:
    meaning = f"add the observer that 'design' gives with this {_flag(name)}"
    add(_flag(name), dest="observers", action="append", type=lambda value: (name, value), metavar=metavar, help=meaning)


def _runs(add: Add, name: str) -> None:
    if name in ("report", "simulate"):
        add("--t-end", type=float, metavar="T", help="the end of the run")
        add("--signal", action="append", metavar="u=EXPR", help="an input, as an expression in t")
        meaning = "add the model's noise: both (default), process, measurement or none"
        add("--noise", nargs="?", const="both", choices=_NOISES, metavar="KIND", help=meaning)
        add("--seed", type=int, metavar="N", help="add noise from this seed (default: 0)")
    if name in ("report", "simulate", "codegen", "fit"):
        add("--initial", action="append", metavar="x=VALUE", help="the plant's initial state")
    if name in ("report", "simulate", "codegen", "estimate", "fit"):
        add("--estimate", action="append", metavar="x=VALUE", help="the initial estimate")
    if name == "simulate":
        add("--rtol", type=float, default=1e-8, help="the relative tolerance (default: %(default)g)")
        add("--atol", type=float, default=1e-10, help="the absolute tolerance (default: %(default)g)")
        add("--noise-step", type=float, metavar="H", help="how long continuous noise is held (default: chosen)")
        add("--colour", "--color", type=float, metavar="C", help="pass the measurement noise through 1/(z - C)")
        add("--prbs", action="append", metavar="u[=SIZE]", help="add a pseudo-random binary sequence to an input")
        add("--runs", type=int, metavar="N", help="the error's mean and covariance over N runs, beside P(t)")
        add("--vary", action="append", metavar="a=LOW:HIGH", help="--runs: the plant's parameter or initial state")
        add("--workers", type=int, metavar="N", help="--runs: the number of threads (default: one for each core)")
        add("--plant-only", action="store_true", help="run the plant without an observer")


def _faults(add: Add, name: str) -> None:
    if name == "compare":
        add("--error", metavar="LIST", help="the first error of each state (default: the model's, or 1)")
        add("--inputs", metavar="LIST", help="the constant inputs (default: 1)")
        add("--true-plant", metavar="FILE|a=VALUE", help="the plant as it really is: a model, or other values")
        for kind in ("input", "sensor"):
            add(f"--{kind}-gain", metavar="LIST", help=f"the {kind}s' true gain (default: 1.02)")
            add(f"--{kind}-bias", metavar="LIST", help=f"an offset of the {kind}s")


def _logs(add: Add, name: str) -> None:
    if name in ("estimate", "identify"):
        add("log", metavar="LOG", help="the measured data: CSV, TSV, xlsx or mat")
    if name == "fit":
        add("logs", nargs="+", metavar="LOG", help="the measured data: CSV, TSV, xlsx or mat")
        add("--unknown", action="append", metavar="a[=GUESS],b", help="the parameters to fit, or all")
        add("--likelihood", action="store_true", help="maximise the Kalman filter's likelihood, for Q and R too")
        add("--validate", metavar="LOG", help="score the fitted model on this log")
        add("--validate-column", action="append", metavar="y=TITLE", help="as --column, for that log alone")
    if name in ("estimate", "identify", "fit"):
        add(
            "--column",
            "--columns",
            "--map",
            dest="columns",
            action="append",
            metavar="y=TITLE",
            help="the log's title or number for a name",
        )
        add("--every", type=float, metavar="T", help="the rows' spacing, in place of a time column")
        add("--time-unit", metavar="U", help="the model's unit of time: s, ms, us, ns, min, h or d")
        add("--decimal", metavar="MARK", help="the decimal mark, where the log leaves it open")
        add("--date-order", metavar="ORDER", help="dmy, mdy or ymd, where the log leaves it open")
        add("--time-digits", metavar="KIND", help="number, date or clock, for times such as 20240101 or 125959")
        add("--sheet", metavar="NAME", help="the workbook's sheet")
    if name in ("estimate", "fit"):
        add("--hold", action="store_true", help="hold each input from one row to the next")
        add("--new-only", action="append", metavar="SENSOR", help="take a repeated value of this output as no reading")
    if name == "estimate":
        add("--smooth", action="store_true", help="let each estimate rest on the later readings too")
    if name == "identify":
        add("--order", type=int, required=True, metavar="N", help="the number of states")
        add("--taps", type=int, metavar="M", help="the first stage's taps, or 0 for Suzuki's one stage")
        add("--filter", metavar="LIST", help="the first column of F")
        add("--delay", type=int, metavar="D", help="the dead time in samples (default: found)")
        add("--direct", action=argparse.BooleanOptionalAction, help="a term from the input straight to the output")
        add("--input", default="u", metavar="NAME", help="the input's column (default: u)")
        add("--output", default="y", metavar="NAME", help="the output's column (default: y)")


def parse_arguments(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="symobs",
        description="From typed equations to a proved, running state observer.",
        epilog="Start with: symobs report MODEL.sys -o out",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"symobs {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        _add_command(commands, name)
    return parser.parse_args(_with_poles_joined(arguments))


def _with_poles_joined(arguments: Sequence[str]) -> list[str]:
    """argparse would take -2,-3 for an option. The poles may also be separate words, as in --poles -2 -3."""
    joined: list[str] = []
    is_open = False
    signed = {*_SIGNED, *(_flag(name) for name, option in registry.options().items() if option.kind.endswith("matrix"))}
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        is_pole = argument.lstrip("+-")[:1] in tuple("0123456789.") and not argument.endswith(".sys")
        if argument == "--noise" and following.endswith(".sys"):
            joined.append("--noise=both")
            is_open = False
        elif joined and joined[-1] in signed and not argument.startswith("--"):
            joined[-1] += f"={argument}"
        elif joined[-1:] == ["--poles"] and not argument.startswith("--"):
            joined[-1], is_open = f"--poles={argument}", True
        elif is_open and (is_pole or joined[-1].endswith(",")):
            joined[-1] = f"{joined[-1].rstrip(',')},{argument}"
        else:
            joined.append(argument)
            is_open = False
    return joined
