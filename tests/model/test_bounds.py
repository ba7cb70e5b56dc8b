import json
import subprocess
import sys

import pytest

from tests.support import ROOT, model


def chain(keyword, first, step, count):
    lines = [f"{keyword} a{n + 1} = " + step.replace("@", f"a{n}") for n in range(count)]
    return "\n".join([f"{keyword} a0 = {first}", *lines, f"x' = a{count}"])


PAST_A_LIMIT = {
    "file": ("#" * 10_000_001, "bytes at most"),
    "name": ("x' = " + "a" * 100_000, "characters at most"),
    "tower": ("x' = 9^9^9^9", "too large"),
    "brackets": ("x' = " + "(" * 50_000 + "x" + ")" * 50_000, "nested"),
    "signs": ("x' = " + "-" * 20_000 + "x", "nested"),
    "powers": ("x' = " + "x^" * 10_000 + "x", "nested"),
    "superscript": ("x' = 9" + "⁹" * 900, "too large"),
    "powers of powers": ("x' = (((x^1000)^1000)^1000)^1000", "too large"),
    "merged powers": ("x' = (2^pi)^(1e300/pi)", "too large"),
    "root": ("x' = 24^0.987654321", "too large"),
    "logarithm": ("x' = exp(1e300*log(2))", "too large"),
    "exp tower": ("x' = " + "exp(" * 9 + "9" + ")" * 9, "digits at most"),
    "pi tower": ("x' = pi^pi^pi^pi^pi^pi^pi", "digits at most"),
    "nested tanh": ("x' = " + "tanh(1 + " * 50 + "x" + ")" * 50, "steps"),
    "product": ("x' = " + "1e999*" * 5000 + "1", "digits at most"),
    "fractions": ("x' = " + "+".join(f"1/(1e999 + {n})" for n in range(1000)), "digits at most"),
    "doubling let": (chain("let", "x", "sin(@) + cos(@)", 100), "parts at most"),
    "squaring let": (chain("let", "9", "@*@", 100), "digits at most"),
    "deep let": (chain("let", "x", "x*(@ + 1)", 1000), "nested"),
    "squaring params": (chain("params", "9", "@*@", 100), "2000 digits"),
    "tower of params": (chain("params", "9", "@^@", 5), "too large"),
    "assumption": ("params a = 1e300\nassume 2^a > 0\nx' = a", "too large"),
    "eye": ("A = eye(10^9)", "from 1 to"),
    "ones": ("A = ones(1000)", "entries"),
    "matrix product": ("A = ones(100)*ones(100)", "steps"),
    "doubling blocks": (chain("let", "1", "diag(@, @)", 100), "rows and columns"),
    "max": ("x' = max(" + ",".join(f"x^{n}" for n in range(500)) + ")", "steps"),
    "states": ("\n".join(f"x{n}' = 1" for n in range(2001)), "states at most"),
    "order": ("x" + "'" * 100_000 + " = 1", "order 20"),
    "poles": ("x' = 1\npoles zeros(1000)", "poles at most"),
}

CAPPED_READER = """
import json, resource, sys
import symobs
parse = symobs.parse
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**29,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for name, text in json.load(sys.stdin).items():
    try:
        parse(text)
    except symobs.ModelError as error:
        print(json.dumps([name, [error.line, error.message]]), flush=True)
"""


@pytest.fixture(scope="module")
def refusals():
    texts = json.dumps({name: text for name, (text, _) in PAST_A_LIMIT.items()})
    run = subprocess.run([sys.executable, "-c", CAPPED_READER], input=texts, capture_output=True, text=True, cwd=ROOT)
    assert run.returncode == 0, run.stdout + run.stderr
    return dict(map(json.loads, run.stdout.splitlines()))


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_the_refusal_comes_under_a_cap_on_memory_and_time(refusals, name):
    line, message = refusals[name]
    assert line >= 1
    assert PAST_A_LIMIT[name][1] in message


@pytest.mark.parametrize(
    ("text", "states"),
    [
        ("A = -eye(1000)|C = ones(1, 1000)", 1000),
        ("A = ones(20)*ones(20)", 20),
        ("x' = " + "(1 + x*" * 60 + "x" + ")" * 60, 1),
        ("x' = x^1000 + 2^1000 + 1e999*exp(-50000) + 2^0.123456789 + 101325^0.286", 1),
        ("x" + "'" * 20 + " = x", 20),
    ],
    ids=["sparse", "product", "brackets", "numbers", "order"],
)
def test_large_models_within_the_limits_load(text, states):
    assert len(model(text).states) == states
