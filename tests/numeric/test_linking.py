"""What compiled code needs of each platform, and what happens where it cannot have it."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import binding

import symobs
from symobs.compile.native import linking, maths, program
from symobs.compile.native.maths import cos, floor, power, sin, sqrt
from symobs.core.note import note_of
from tests.support import ROOT, model

STANDARD_C = {*maths.LIBRARY.values(), "calloc", "free", "memcpy", "memmove", "memset"}
# What each target may need besides: from libm, from libSystem, and from ntdll. On Windows, llvmlite asks for ELF.
TARGETS = {
    "x86_64-unknown-linux-gnu": {"sincos", "exp2", "exp10"},
    "aarch64-unknown-linux-gnu": {"sincos", "exp2", "exp10"},
    "x86_64-apple-darwin23.0.0": {"__bzero"},
    "arm64-apple-darwin23.0.0": {"bzero"},
    "x86_64-pc-windows-msvc-elf": {"__chkstk"},
}


def demanding(values, count) -> int:
    on_the_stack = np.zeros(4000)
    on_the_heap = np.zeros(50_000)
    for k in range(count):
        on_the_stack[k] = sin(values[k]) * cos(values[k]) + power(values[k], values[0]) + floor(sqrt(values[k]))
        on_the_heap[k] = power(10.0, values[k]) + power(2.0, values[k])
    for k in range(count):
        values[k] = on_the_stack[count - 1 - k] + on_the_heap[count - 1 - k]
    return count


def _object_for(triple):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple(triple).create_target_machine(opt=2, codemodel="jitdefault", jit=True)
    return program._compiled(demanding, (), [("f", 1), ("i", 0)], machine)


@pytest.fixture
def fresh(monkeypatch):
    monkeypatch.setenv("SYMOBS_COMPILE", "always")
    monkeypatch.setattr(program, "_obstacle", None)
    program.program.cache_clear()
    yield
    program.program.cache_clear()


@pytest.mark.parametrize("triple", TARGETS)
def test_each_target_needs_only_what_its_libraries_have(triple):
    needed = linking.undefined_symbols(_object_for(triple))
    assert {"pow", "calloc", "free"} <= needed <= STANDARD_C | TARGETS[triple]
    assert ("__chkstk" in needed) == ("windows" in triple)


def test_this_platform_links_and_runs_such_a_kernel(fresh):
    assert [name for name in STANDARD_C if linking.address_of(name) is None] == []
    kernel, values, expected = program.Program(demanding), np.array([0.5, 2.0]), np.array([0.5, 2.0])
    assert kernel(values, 2) == demanding(expected, 2)
    assert values == pytest.approx(expected, rel=1e-15)
    assert kernel.is_compiled
    assert program.runs_natively()


def test_an_object_of_an_unknown_format_is_not_loaded():
    with pytest.raises(linking.LinkError):
        linking.undefined_symbols(b"\x64\x86" + bytes(100))


def _notes_on_python(run):
    return [note for note in run.notes if note_of(note) and note.code == "not-compiled"]


def test_a_missing_symbol_leaves_the_run_to_python_with_a_note(fresh, monkeypatch):
    system, lookups, address_of = model("x' = -exp(x)|output y = x|initial x = 0"), [], linking.address_of
    monkeypatch.setattr(linking, "address_of", lambda name: lookups.append(name) if name == "exp" else address_of(name))
    for end in (1, 2):
        run = symobs.simulate(system, times=[end])
        assert run.x[0, 0] == pytest.approx(-math.log(1 + end))
        (note,) = _notes_on_python(run)
        assert "lack exp" in note
    assert len(lookups) == 1
    assert not program.runs_natively()


def test_python_by_choice_needs_no_note(fresh, monkeypatch):
    monkeypatch.setenv("SYMOBS_COMPILE", "never")
    assert not program.runs_natively()
    assert not _notes_on_python(symobs.simulate(model("x' = -x|initial x = 1"), times=[1]))


def test_without_llvmlite_a_simulation_and_an_estimate_run_and_say_so(tmp_path):
    (tmp_path / "llvmlite.py").write_text("raise OSError('its library is for another processor')", encoding="utf-8")
    (tmp_path / "log.csv").write_text("t,y\n0,1\n1,0.37\n2,0.14\n", encoding="utf-8")
    code = """
import sys
sys.path.insert(0, sys.argv[1])
import symobs
system = symobs.parse("x' = -x\\noutput y = x\\ninitial x = 1\\nQ = 1\\nR = 1")
for run in symobs.simulate(system), symobs.estimate(symobs.design(system, "ekf"), sys.argv[1] + "/log.csv"):
    print(run.status, sum("another processor" in note for note in run.notes))
"""
    setting = os.environ | {"SYMOBS_COMPILE": "always"}
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path], cwd=ROOT, env=setting, text=True)
    assert printed.split() == ["completed", "1"] * 2
