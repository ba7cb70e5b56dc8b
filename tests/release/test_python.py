"""A program that was written against a release's functions and classes keeps working."""

import re

import pytest

import symobs
from tests.release.likeness import faults, public_bases, signature_faults
from tests.release.programs import VERSIONS, as_chosen, entries, outcome, recorded


def test_the_first_release_is_recorded():
    assert "v1" in VERSIONS


@pytest.mark.parametrize(("version", "name"), entries("names"))
def test_a_public_name_keeps_its_arguments(version, name):
    old, item = recorded(version, "names")[name], getattr(symobs, name)
    assert name in symobs.__all__
    if "is" in old:
        assert set(old["is"]) <= set(public_bases(item))
    if "signature" in old:
        calls = " ".join(call for call in recorded(version, "keywords") if call.startswith(f"symobs.{name}("))
        assert list(signature_faults(old["signature"], item, re.findall(r"(\w+)=", calls))) == []


@pytest.mark.parametrize(("version", "call"), entries("keywords"))
def test_a_keyword_keeps_its_effect_and_its_default(version, call, inputs):
    value = outcome(as_chosen(version, call))
    assert list(faults(recorded(version, "keywords")[call], value, recorded(version, "attributes"), 1e-5)) == []


@pytest.mark.parametrize(("version", "name"), entries("results"))
def test_a_result_keeps_its_attributes_and_methods(version, name, fresh):
    old = recorded(version, "values")[name]["fields"]
    assert list(faults(old, fresh(version, name), recorded(version, "attributes"))) == []
