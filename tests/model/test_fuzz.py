import random

import pytest

import symobs
from tests.support import ROOT

PIECES = [
    *"()[]{},;:='^*/-+<#%\n \\²⁻−·√π≤′″₁ｘ２\u0307\u200b\x00.",
    *("0", "2", "1e9", "0.5", "t", "k", "x", "x1", "a", "j", "ẋ", "xdot", "xddot", "dx/dt", "d/dt ", "⁻¹", "...\n"),
    *("sin", "exp(", "max(", "(t)", "(0)", "(k+1)", "[k+1]", "_{k}", "eye(2)", "diag(", "A", "Q", "x' = ", "x'' = "),
    *("at ", "poles ", "Params ", "let ", "output ", "inputs ", "assume ", "system ", "sample ", " every ", "discrete"),
]
EXAMPLES = [path.read_text(encoding="utf-8") for path in sorted((ROOT / "examples").rglob("*.sys"))]


def soup(generator):
    start = generator.choice(["", "params a\nx'' = ", "x(k+1) = ", "x' = 1\n"])
    return start + "".join(generator.choices(PIECES, k=generator.randint(1, 7)))


def mutation(generator):
    lines = generator.choice(EXAMPLES).splitlines()
    text = "\n".join(line.partition("#")[0] for line in lines)
    for _ in range(generator.randint(1, 2)):
        place = generator.randrange(len(text))
        text = text[:place] + generator.choice(PIECES) + text[place + generator.randrange(4) :]
    return text


def formula(generator, depth=3):
    if not depth or generator.random() < 0.2:
        return generator.choice(["x", "x'", "a", "t", "0", "1", "-1", "2", "0.5", "pi", "1e9", "[1 2]", "eye(2)"])
    forms = ["({} + {})", "({} - {})", "{}*{}", "{}/{}", "({})^({})", "({})²", "√({})", "max({}, {})", "atan2({}, {})"]
    forms += [f"{name}({{}})" for name in ("exp", "log", "tan", "abs", "sign", "acos", "atanh", "cot", "cbrt")]
    return generator.choice(forms).format(formula(generator, depth - 1), formula(generator, depth - 1))


def grammatical(generator):
    place = generator.choice(["output y = {}", "params b = {}", "assume {} > 0", "poles {}", "Q = {}", "x(0) = {}"])
    return "params a = 2\nx'' = -x\n" + place.format(formula(generator))


@pytest.mark.parametrize(("make", "count"), [(soup, 1500), (mutation, 500), (grammatical, 250)])
def test_any_text_gives_a_system_or_a_located_error(make, count):
    generator, outcomes = random.Random(1), set()
    for _ in range(count):
        text = make(generator)
        try:
            system = symobs.parse(text)
        except symobs.ModelError as error:
            assert 1 <= error.line <= text.count("\n") + 1 and error.column >= 1, text
            outcomes.add("error")
        else:
            assert symobs.parse(str(system)) == system, text
            outcomes.add("system")
    assert outcomes == {"error", "system"}
