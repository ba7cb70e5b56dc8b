"""A result that was pickled with a release loads, is whole, and works."""

import pickle

import pytest

from tests.release.likeness import faults
from tests.release.programs import entries, evaluate, recorded, unpickled

each_result = pytest.mark.parametrize(("version", "name"), entries("results"))


@each_result
def test_a_pickle_is_whole(version, name):
    old, kinds = recorded(version, "values")[name]["fields"], recorded(version, "attributes")
    loaded = list(unpickled(version, name))
    for result in (*loaded, pickle.loads(pickle.dumps(loaded[0]))):
        assert list(faults(old, result, kinds, 1e-7)) == []
        for part in result.values() if isinstance(result, dict) else [result]:
            assert str(part) and repr(part)


@each_result
def test_a_pickle_works(version, name, inputs):
    uses, kinds = recorded(version, "results")[name]["uses"], recorded(version, "attributes")
    result = next(unpickled(version, name))
    for use, old in zip(uses, recorded(version, "values")[name]["uses"], strict=True):
        assert list(faults(old, evaluate(use, it=result), kinds, 1e-5, use)) == []
