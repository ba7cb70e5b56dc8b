"""The gallery's table in the manual is true."""

import re

import numpy as np
import pytest

import symobs
from symobs.analysis.given_values import for_given_values
from symobs.choice.design import Designer
from symobs.core.request import Request
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline
from symobs.run.duration import usual_duration as horizon
from tests.support import ROOT

GALLERY = ROOT / "examples" / "gallery"
PAGE = (ROOT / "docs" / "choosing.md").read_text(encoding="utf-8").partition("## The gallery")[2]
ROWS = {name: rest.split(" | ") for name, rest in re.findall(r"^\| `([\w-]+)` \| (.*) \|$", PAGE, re.MULTILINE)}


def test_the_table_lists_each_plant():
    assert sorted(ROWS) == sorted(path.stem for path in GALLERY.glob("*.sys"))
    assert len(ROWS) >= 10


@pytest.mark.parametrize("name", ROWS)
def test_each_row_is_true_and_its_observer_converges(name):
    request = Request.checked(symobs.load(GALLERY / f"{name}.sys"), "auto", None, {})
    designer = Designer(request, Deadline(DEFAULT_TIME_LIMIT))
    observer, check = designer.observer(), designer.check()
    answers = (check.normal_form, check.output_transformation, check.dynamic_extension)
    assert [*(for_given_values(answer).verdict for answer in answers), observer.method] == ROWS[name]
    assert check.observability.is_observable
    run = symobs.simulate(observer, horizon(observer))
    errors = np.abs(run.estimate - run.x)
    assert run.status == "completed"
    assert errors[:, -1].max() < 1e-3 * errors[:, 0].max()
    assert (errors[:, -1] < 1e-3 * np.abs(run.x).max(axis=1)).all()
