"""The commands and their options. Nothing heavy is imported here, so that --help is quick."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import NoReturn

from symobs import __version__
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
}
_DESIGNING = ("report", "design", "derive", "simulate", "codegen")
_NOISES = ("both", "process", "measurement", "none")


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
    add("file", metavar="FILE", help="the model file")
    if name in ("report", "codegen"):
        add("-o", "--output", metavar="DIR", required=True, help="the folder to write into")
    if name == "derive":
        add("-o", "--output", metavar="OUT.tex", help="the file to write (default: standard output)")
    if name in ("observability", "sensors"):
        add("--unknown", metavar="all|a,b", help="the parameters that are not known")
        add("--inputs", default="generic", metavar="KIND", help="generic, constant or zero; or one by one, as u1=zero")
        add("--bias", metavar="y,u", help="the outputs and inputs that have an unknown constant offset")
        add("--target", action="append", metavar="EXPR", help="a quantity that should be observable, such as beta*I")
        add("--seed", type=int, default=0, metavar="N", help="the seed of the random points (default: 0)")
        add("--latex", metavar="OUT.tex", help="write the derivation")
    if name == "sensors":
        add("--candidates", action="append", metavar="LIST", help="what could be measured (default: the states)")
        add("--from-scratch", action="store_true", help="set the model's own outputs aside")
        add("--max-sets", type=int, default=100, metavar="N", help="the most sets to list (default: %(default)d)")
    if name in ("derive", "observability", "sensors"):
        add("--fragment", action="store_true", help="leave out the LaTeX preamble, for \\input")
        add("--two-column", action="store_true", help="fit the LaTeX to a column of a two-column paper")
    if name == "codegen":
        add("--lang", default="python", help="the language: python")
    if name in _DESIGNING:
        add(
            "--method",
            default="auto",
            metavar="M",
            help="auto (default), normal-form, extension, luenberger, reduced or kalman",
        )
        add("--poles", metavar="LIST", help="the poles of the error, such as -2,-1+1j,-1-1j")
        add("--linearise", "--linearize", action="store_true", help="design for the tangent at the model's 'at' point")
        add("--discretise", "--discretize", metavar="T", help="sample the linear model every T, and design for that")
        add("--gain", metavar="MATRIX", help="luenberger: your own L, such as '[4; 3]'")
        add("--error-matrix", metavar="MATRIX", help="luenberger: the F of the general observer, T A - F T = L C")
        for flag, value, meaning in (
            ("--steady-state", True, "a constant gain"),
            ("--time-varying", False, "a gain that varies, from P0"),
        ):
            add(flag, dest="steady_state", action="store_const", const=value, help=f"kalman: {meaning}")
    if name in (*_DESIGNING, "check"):
        add(
            "--orders",
            type=_orders,
            metavar="LIST",
            help="the filters on each output, such as 1,0 (default: search)",
        )
        add("--max-filters", type=int, metavar="N", help="the most filters that the search tries")
    if name in ("report", "simulate"):
        add("--t-end", type=float, metavar="T", help="the end of the run")
        add("--signal", action="append", metavar="u=EXPR", help="an input, as an expression in t")
        add(
            "--noise",
            nargs="?",
            const="both",
            choices=_NOISES,
            metavar="KIND",
            help="add the model's noise: both (default), process, measurement or none",
        )
        add("--seed", type=int, metavar="N", help="add noise from this seed (default: 0)")
    if name in ("report", "simulate", "codegen"):
        add("--initial", action="append", metavar="x=VALUE", help="the plant's initial state")
        add("--estimate", action="append", metavar="x=VALUE", help="the initial estimate")
    if name == "simulate":
        add("--csv", metavar="F", help="write the run as a table")
        add("--plot", metavar="F", help="write the plot: .png, .pdf or .svg")
        add("--rtol", type=float, default=1e-8, help="the relative tolerance (default: %(default)g)")
        add("--atol", type=float, default=1e-10, help="the absolute tolerance (default: %(default)g)")
        add("--noise-step", type=float, metavar="H", help="how long continuous noise is held (default: chosen)")
        add("--runs", type=int, metavar="N", help="compare the error's covariance over N noisy runs with P(t)")
        add("--plant-only", action="store_true", help="run the plant without an observer")
    add("--set", action="append", metavar="a=VALUE", help="give a parameter a value")
    add("--json", action="store_true", help="print one JSON object")
    add(
        "--time-limit",
        type=float,
        default=DEFAULT_TIME_LIMIT,
        metavar="S",
        help="in seconds (default: %(default)g)",
    )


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
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        is_pole = argument.lstrip("+-")[:1] in tuple("0123456789.") and not argument.endswith(".sys")
        if argument == "--noise" and following.endswith(".sys"):
            joined.append("--noise=both")
            is_open = False
        elif joined[-1:] in (["--gain"], ["--error-matrix"]) and not argument.startswith("--"):
            joined[-1] += f"={argument}"
        elif joined[-1:] == ["--poles"] and not argument.startswith("--"):
            joined[-1], is_open = f"--poles={argument}", True
        elif is_open and (is_pole or joined[-1].endswith(",")):
            joined[-1] = f"{joined[-1].rstrip(',')},{argument}"
        else:
            joined.append(argument)
            is_open = False
    return joined
