"""Public logs as their owners saved them, against published values and those of plain numpy and SciPy programs."""

import numpy as np
import pytest
import scipy.io

import symobs


@pytest.fixture
def logs(benchmark_data):
    return benchmark_data / "logs"


def changed(path, added="", *replacements):
    text = path.read_text(encoding="utf-8")
    for old, new in zip(replacements[::2], replacements[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return symobs.parse(f"{added}\n{text}" if added.startswith("params") else f"{text}\n{added}")


def rms(errors):
    return np.sqrt(np.mean(errors**2, axis=-1))


@pytest.mark.parametrize("method", ["kalman", "ekf"])
def test_the_nile(logs, method):
    observer = symobs.design(symobs.load(logs / "nile.sys"), method)
    run, smoothed = (symobs.estimate(observer, logs / "nile.csv", every=1, smooth=smooth) for smooth in (False, True))
    assert (run.estimate[0, -1], smoothed.estimate[0, 0]) == pytest.approx((798.37, 1111.22), abs=0.005)
    error, variance = run.innovation[0, 0], run.innovation_covariance[0, 0, 0]
    of_first_row = -(np.log(2 * np.pi * variance) + error**2 / variance) / 2
    assert run.log_likelihood - of_first_row == pytest.approx(-632.544, abs=5e-4)
    assert not [note for note in run.notes if note.startswith("Warning")]


def test_the_niles_most_likely_variances(logs):
    system = changed(logs / "nile.sys", "params q = 100, r = 100", "Q = 1469.1", "Q = q", "R = 15099", "R = r")
    found = symobs.fit(system, logs / "nile.csv", "q, r", likelihood=True, every=1)
    assert dict(found.values) == pytest.approx({"q": 1468.4, "r": 15100}, rel=1e-3)
    assert found.warnings == ()


def test_carbon_dioxide_has_compact_dates(logs):
    run = symobs.estimate(symobs.design(symobs.load(logs / "co2.sys"), "ekf"), logs / "co2.csv", time_unit="d")
    assert 365.25 * run.estimate[1, -1] == pytest.approx(1.461, abs=5e-4)


def test_lidar_and_radar(logs):
    observer = symobs.design(symobs.load(logs / "lidar-radar.sys"), "ekf")
    run, smoothed = (symobs.estimate(observer, logs / "lidar-radar.csv", smooth=smooth) for smooth in (False, True))
    assert rms(run.error) == pytest.approx([0.097, 0.085, 0.45, 0.44], rel=0.05)
    assert rms(smoothed.error) == pytest.approx([0.045, 0.057, 0.114, 0.133], rel=0.05)


@pytest.mark.parametrize(("added", "error", "largest"), [("assume 0 <= soc <= 1", 0.00624, 1), ("", 0.00634, 1.087)])
def test_a_batterys_charge(logs, added, error, largest):
    run = symobs.estimate(symobs.design(changed(logs / "battery.sys", added), "ekf"), logs / "battery.mat")
    saved = scipy.io.loadmat(logs / "battery.mat", simplify_cells=True)["meas"]
    charge = np.interp(run.t, saved["Time"], 1 + (saved["Ah"] - saved["Ah"][0]) / 2.99491)
    assert rms(run.estimate[0] - charge) == pytest.approx(error, abs=1e-5)
    assert run.estimate[0].max() == pytest.approx(largest, abs=5e-4 if largest > 1 else 1e-15)


@pytest.mark.parametrize(("added", "largest", "within"), [("unit q0, q1, q2, q3", 1, 1e-12), ("", 1.063, 1e-3)])
def test_a_quaternion(logs, added, largest, within):
    columns = dict(zip(["gx", "gy", "gz", "ax", "ay", "az"], range(2, 8), strict=True))
    run = symobs.estimate(symobs.design(changed(logs / "imu.sys", added), "ekf"), logs / "imu.csv", columns=columns)
    assert 1 + np.abs(np.linalg.norm(run.estimate, axis=0) - 1).max() == pytest.approx(largest, abs=within)


def test_two_tanks(logs):
    found = symobs.fit(
        symobs.load(logs / "tanks.sys"),
        logs / "tanks.csv",
        "all",
        hold=True,
        every=4,
        columns={"u": "uEst", "y": "yEst"},
        validate=logs / "tanks.csv",
        validate_columns={"u": "uVal", "y": "yVal"},
    )
    assert (found.rms, found.validation_rms) == pytest.approx((0.602, 0.669), abs=1.5e-3)
    assert len(found.held) == 1 and found.combinations
    assert any("held as given" in note for note in found.notes)


def test_a_drive_with_friction(logs):
    """The position is all but exact, so the filter's innovations are the errors of the force."""
    found = symobs.fit(symobs.load(logs / "emps.sys"), logs / "emps.mat", "all", likelihood=True)
    assert list(found.values.values()) == pytest.approx([95.1, 204.7, 20.3, -3.17], rel=0.005)
    assert any("rounded off" in note for note in found.notes)


def test_a_heaters_step(logs):
    one, two = (symobs.identify(logs / "heater.csv", order, "Q1", "T1") for order in (1, 2))
    assert (one.gain, two.gain) == pytest.approx((0.698, 0.698), abs=1e-3)
    assert (*one.time_constants, one.dead_time) == pytest.approx((146.6, 16.6), abs=1)
    assert two.time_constants == pytest.approx((141.4, 19.6), abs=2)
    assert two.noise == pytest.approx(0.21, abs=0.005)


def test_lynx_and_hare(logs):
    found = symobs.fit(symobs.load(logs / "lynx-hare.sys"), logs / "lynx-hare.csv", "all", columns={"t": "Year"})
    assert list(found.values.values()) == pytest.approx([0.4812, 0.02483, 0.9260, 0.02753], rel=3e-4)
    assert [*found.initial.values(), found.rms] == pytest.approx([34.91, 3.862, 3.763], rel=3e-4)


@pytest.mark.parametrize(("name", "spacing"), [("scope-increment", 5e-10), ("scope-seconds", 2e-8)])
def test_an_oscilloscopes_times(logs, name, spacing):
    observer = symobs.design(symobs.parse("x' = 0\noutput y = x\npoles -1"))
    run = symobs.estimate(observer, logs / f"{name}.csv", columns={"y": "CH1"})
    assert np.ptp(run.t) / (run.t.size - 1) == pytest.approx(spacing, rel=1e-4)
