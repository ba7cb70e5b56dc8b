"""A program that was written against a release's generated code works with the code that is generated today.

A new design must give the same interface. A pickled one must also give the same estimates.
"""

import functools

import numpy as np
import pytest

import symobs
from tests.release import generated
from tests.release.likeness import faults, signature_faults
from tests.release.programs import entries, recorded, unpickled

each_observer = pytest.mark.parametrize(("version", "name"), entries("code"))


@pytest.fixture(scope="module")
def observers(fresh):
    """The pickled observer, and then the same design made today."""

    @functools.cache
    def both(version, name):
        return next(unpickled(version, name))["observer"], fresh(version, name)["observer"]

    return both


def _wrong_estimates(version, name, key, estimates):
    return list(faults(recorded(version, "estimates")[name][key], estimates, {}, 1e-3 if key == "float" else 1e-5))


@each_observer
def test_c_against_the_released_header(version, name, observers, program, tmp_path):
    for precision, header in recorded(version, "code")[name]["c"].items():
        old, new = (symobs.codegen(observer, "c", precision=precision) for observer in observers(version, name))
        assert not _wrong_estimates(version, name, precision, generated.run_c(program("gcc"), header, old, tmp_path))
        if generated.code_of(new["observer.h"]) != generated.code_of(old["observer.h"]):
            assert np.isfinite(generated.run_c(program("gcc"), header, new, tmp_path)).all()


@each_observer
def test_the_python_module(version, name, observers):
    runs = [generated.run_python(symobs.codegen(item)["observer.py"], item) for item in observers(version, name)]
    assert not _wrong_estimates(version, name, "python", runs[0][1])
    for members, _ in runs:
        for key, old in recorded(version, "code")[name]["python"].items():
            if isinstance(old, dict):
                assert list(signature_faults(old["signature"], members[key])) == [], key
            else:
                assert generated.python_value(key, members[key]) == old, key


@pytest.mark.parametrize("version", sorted({version for version, _ in entries("code")}))
def test_the_matlab_struct(version, observers, program, tmp_path):
    octave, jobs = program("octave"), {}
    for name in recorded(version, "code"):
        old, new = ((symobs.codegen(item, "matlab")["observer.m"], item) for item in observers(version, name))
        jobs |= {name: old} if new[0] == old[0] else {name: old, f"{name}.new": new}
    for job, fields in generated.run_matlab(octave, jobs, tmp_path).items():
        name = job.removesuffix(".new")
        old, functions = recorded(version, "code")[name]["matlab"], generated.matlab_functions(jobs[job][0])
        assert "error" not in fields, job
        assert {field: fields.get(field) for field in old["fields"]} == old["fields"], job
        for function, (results, arguments) in old["functions"].items():
            assert functions[function][0][: len(results)] == results, job
            assert functions[function][1][: len(arguments)] == arguments, job
        if job == name:
            assert not _wrong_estimates(version, name, "matlab", np.array(fields["estimates"].split(), float)), job
