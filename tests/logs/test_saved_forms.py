"""MATLAB's files, digits that stand for dates and times, steps in two rows, and a workbook's short times."""

import datetime

import numpy as np
import openpyxl
import pytest
import scipy.io

import symobs
from tests.support import model

T, Y = [0, 0.5, 1.5], [1, -2, 3]


@pytest.fixture(scope="module")
def ramp():
    text = "x' = v|v' = 0|output y = x|sample (y) every 1|Q = diag(0, 0)|R = 0.01|P0 = diag(100, 1e8)"
    return symobs.design(model(text), "ekf")


@pytest.fixture
def over(ramp, tmp_path):
    def run(text, observer=ramp, **options):
        (tmp_path / "log.csv").write_text(text.replace("|", "\n"))
        return symobs.estimate(observer, tmp_path / "log.csv", **options)

    return run


@pytest.mark.parametrize(
    ("variables", "columns"),
    [
        ({"t": T, "y": Y, "gain": 3, "title": "run 1"}, None),
        ({"time": np.c_[T], "y": np.int16(Y)}, None),
        ({"meas": {"Time": T, "y": Y}}, None),
        ({"out": {"t": T, "a": {"y": T}, "b": {"y": Y}}}, {"y": "out.b.y"}),
        ({"M": np.c_[T, Y]}, {"t": "M_1", "y": "M_2"}),
    ],
)
@pytest.mark.parametrize("options", [{}, {"do_compression": True}])
def test_a_mat_file(ramp, tmp_path, variables, columns, options):
    scipy.io.savemat(tmp_path / "log.mat", variables, **options)
    run = symobs.estimate(ramp, tmp_path / "log.mat", columns=columns)
    assert (run.t.tolist(), run.y.tolist()) == (T, [Y])


@pytest.mark.parametrize(
    "variables", [{"t": T, "y": Y[:2]}, {"t": T, "y": np.multiply(Y, 1j)}, {"t": T, "a": {"y": T}, "b": {"y": Y}}, {}]
)
def test_a_mat_file_without_one_fitting_column_is_refused(ramp, tmp_path, variables):
    scipy.io.savemat(tmp_path / "log.mat", variables)
    with pytest.raises(symobs.InputError, match=r"log\.mat"):
        symobs.estimate(ramp, tmp_path / "log.mat")


def test_a_cut_mat_file_and_one_of_hdf5_are_refused(ramp, tmp_path):
    scipy.io.savemat(path := tmp_path / "log.mat", {"t": T, "y": Y})
    whole = path.read_bytes()
    for data, message in (
        (whole[:-10], r"log\.mat"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), "-v7"),
    ):
        path.write_bytes(data)
        with pytest.raises(symobs.InputError, match=message):
            symobs.estimate(ramp, path)


@pytest.mark.parametrize(
    ("title", "times", "options"),
    [
        ("date", "20231230 20231231 20240101 20240102", {"time_unit": "d"}),
        ("t", "20231230 20231231 20240101 20240102", {"time_unit": "d"}),
        ("time", "125958 125959 130000 130001", {}),
        ("time", "235958.5 235959.5 000000.5 000001.5", {}),
        ("time", "20231231235958 20231231235959 20240101000000 20240101000001", {}),
        ("time", "000058 000059 000100 000101", {}),
        ("t", "125958 125959 125960 125961", {}),
        ("t", "120001 120002 120003 120004", {"time_digits": "clock"}),
    ],
)
def test_compact_dates_and_clock_times(over, title, times, options):
    run = over(f"{title},y|" + "|".join(f"{time},{k}" for k, time in enumerate(times.split())), **options)
    assert run.estimate[1, -1] == pytest.approx(1, abs=1e-3)


def test_digits_that_could_be_either_get_a_message(over):
    text = "time,y|120000,0|120100,1|120200,2"
    assert any(note.startswith("Warning") and "--time-digits" in note for note in over(text).notes)
    for digits, spacing in (("clock", 60), ("number", 100)):
        run = over(text, time_digits=digits)
        assert np.diff(run.t).tolist() == [spacing] * 2
        assert "--time-digits" not in " ".join(run.notes)
    with pytest.raises(symobs.InputError, match="csv:2: 120000 is not a date"):
        over(text, time_digits="date")


@pytest.mark.parametrize(
    ("title", "times"),
    [
        ("time", "000000 010000 020000 030000"),
        ("date", "240130 240131 240201 240202"),
        ("time", "1200 1230 1300 1330"),
        ("timestamp", "20240101235958000 20240101235959000 20240102000000000"),
    ],
)
def test_other_digits_are_not_taken_as_numbers_in_silence(over, title, times):
    run = over(f"{title},y|" + "|".join(f"{time},0" for time in times.split()))
    assert any(note.startswith("Warning") and "--time-digits" in note for note in run.notes)


def test_an_oscilloscopes_increment(over):
    run = over("X,CH1,Start,Increment,|Sequence,Volt,0,1.0e-03|0,0,|1,1,|2,2,|3,3,", columns={"y": "CH1"})
    assert run.estimate[1, -1] == pytest.approx(1000, rel=1e-3)


@pytest.mark.parametrize("hold", [False, True])
def test_the_later_input_of_two_rows_holds_from_that_time_on(over, hold):
    observer = symobs.design(model("inputs u|x' = u|output y = x|poles -1"))
    run = over("Time,u,y|0,0,0|1,0,0|1,50,0|2,50,50|3,50,100", observer, hold=hold)
    assert (run.t.tolist(), run.u.tolist()) == ([0, 1, 2, 3], [[0, 50, 50, 50]])
    assert run.estimate[0] == pytest.approx([0, 0, 50, 100], abs=1e-6)
    assert over("Time,u,y|0,0,0|0,50,0|1,50,50", observer).estimate[0] == pytest.approx([0, 50], abs=1e-6)


@pytest.mark.parametrize("first", [datetime.datetime(2024, 3, 12, 10), datetime.timedelta(0)])
def test_a_workbooks_times_below_a_millisecond(ramp, tmp_path, first):
    book = openpyxl.Workbook()
    book.active.append(["time", "y"])
    for k in range(4):
        book.active.append([first + datetime.timedelta(microseconds=2500 * k), k])
    book.save(tmp_path / "log.xlsx")
    assert symobs.estimate(ramp, tmp_path / "log.xlsx").t == pytest.approx([0, 0.0025, 0.005, 0.0075], abs=2e-6)
