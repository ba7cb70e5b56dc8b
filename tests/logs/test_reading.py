import datetime
import re

import numpy as np
import openpyxl
import pytest

from symobs.errors import InputError
from symobs.logs.log import log_of

T, U, Y = [0, 0.5, 1.5], [1, -2, 3], [0.25, 1250.5, -0.75]
BODY = "0,1,0.25|0.5,-2,1250.5|1.5,3,-0.75"
GERMAN = BODY.replace(",", ";").replace(".", ",")
TABS = BODY.replace(",", "\t")
NUMBERED = {"columns": {"t": 1, "u": 2, "y": 3}}


@pytest.fixture
def read(tmp_path):
    """Lines are separated by bars."""

    def read(text, encoding="utf-8", needs_time=True, states=("x",), **reading):
        (tmp_path / "log.csv").write_bytes(text.replace("|", "\r\n").encode(encoding))
        return log_of(tmp_path / "log.csv", ["u", "y"], states, reading, needs_time)

    return read


def timed(title, *times):
    return "|".join([f"{title},u,y", *(f"{t},{u},{y}" for t, u, y in zip(times, U, Y, strict=True))])


def assert_clean(log):
    assert (log.t.tolist(), log.columns["u"].tolist(), log.columns["y"].tolist()) == (T, U, Y)


FORMS = {
    "clean": f"t,u,y|{BODY}|",
    "tabs": f"t\tu\ty|{TABS}",
    "spaces": "# t u y|0  1 0.25|# 0.2 9 9|# a remark|0.5 -2 1250.5|  1.5 3 -0.75",
    "German Excel": f"sep=;|Messung 3;;|;;|Zeit in s;U [V];Y [V]|{GERMAN}|;;|;;",
    "thousands": "t;u;y|0;1;0,25|0,5;−2;1.250,5|1,5;3;-0,75",
    "quoted decimal commas": 't,u,y|0,1,"0,25"|"0,5",-2,"1250,5"|"1,5",3,"-0,75"',
    "full-width digits": "t,u,y|０,１,０．２５|0.5,－２,1250.5|1.5,3,-0.75",
    "titles with the names": f"y|t,0.5|Gain,3,4||Time, U , Y|{BODY}",
    "units row": "t,u,y|[ms],V,-|0,1,0.25|500,-2,1250.5|1500,3,-0.75",
    "units row with a 1": "t,u,y|ms,1,m|0,1,0.25|500,-2,1250.5|1500,3,-0.75",
    "labels and then units": "t,u,y|clock,drive,angle|ms,V,rad|0,1,0.25|500,-2,1250.5|1500,3,-0.75",
    "empty rows": "|t,u,y||0,1,0.25|,,|nan,nan,nan|0.5,-2,1250.5||1.5,3,-0.75||",
    "trailing commas": "t,u,y,|0,1,0.25,|0.5,-2,1250.5,|1.5,3,-0.75,",
    "header again": "t,u,y|0,1,0.25|t,u,y|0.5,-2,1250.5|1.5,3,-0.75",
    "footer": f"t,u,y|{BODY}|*** End of data ***",
    "a row for each sensor": "t,u,y|0,1,|0,,0.25|0.5,-2,1250.5|1.5,3,|1.5,,-0.75",
    "remark of two lines": 't,u,y,note|0,1,0.25,"valve|open"|0.5,-2,1250.5,|1.5,3,-0.75,',
    "pandas index": ",t,u,y|0,0,1,0.25|1,0.5,-2,1250.5|2,1.5,3,-0.75",
    "pandas durations": timed("t", "0 days 23:59:59", "0 days 23:59:59.500000", "1 days 00:00:00.500000"),
    "MATLAB durations": timed("Time", "0 sec", "0.5 sec", "1.5 sec"),
    "MATLAB dates": timed("Time", "29-Feb-2024 23:59:59", "29-Feb-2024 23:59:59.5", "01-Mar-2024 00:00:00.5"),
    "LabVIEW": f"LabVIEW Measurement\t|Date\t2024/03/12|Time\t10:00:00.5|***End_of_Header***\t||Channels\t2\t|"
    f"X0\t0\t0|***End_of_Header***\t\t|X_Value\tu\ty\tComment|{TABS}",
    "temperature T": "T,Time,u,y|20,0,1,0.25|21,0.5,-2,1250.5|22,1.5,3,-0.75",
    "unit in the name": timed("timestamp_ms", 0, 500, 1500),
    "unit as the name": timed("millis", 0, 500, 1500),
    "microseconds": timed("Time (µs)", 0, 500_000, 1_500_000),
    "midnight": timed("time", "23:59:59", "23:59:59.5", "00:00:00.5"),
    "noon": timed("time", "11:59:59 a.m.", "11:59:59.5 AM", "12:00:00.5 PM"),
    "minutes and seconds": timed("time", "00:59", "00:59.5", "01:00.5"),
    "end of summer time": timed(
        "time", "2024-10-27T02:59:59+02:00", "2024-10-27T00:59:59.5Z", "2024-10-27T02:00:00.5+01:00"
    ),
    "compact ISO": timed("time", "20240312T235959", "20240312T235959.5", "20240313T000000.5"),
    "US dates": timed("time", "3/12/2024 23:59:59", "3/12/2024 23:59:59.5", "3/13/2024 0:00:00.5"),
    "German months": timed("time", "31. Mai 2024 23:59:59", "31. Mai 2024 23:59:59.5", "1. Juni 2024 0:00:00.5"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_log(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"])
def test_encodings(read, encoding):
    assert_clean(read(f"Prüfstand|t;u;y [°]|{GERMAN}", encoding))


@pytest.mark.parametrize("encoding", ["cp949", "utf-8"])
@pytest.mark.parametrize("title", ["시간", "time"])
def test_korean_excel(read, title, encoding):
    times = "2024-03-12 오전 11:59:59", "2024. 3. 12. 오전 11:59:59.5", "2024년 3월 12일 오후 12:00:00.5"
    assert_clean(read(timed(title, *times), encoding))


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        (f"x-axis,1,2|second,Volt,Volt|{BODY}", {"columns": {"u": "1", "y": "2"}}),
        (f"Model,MSO54|Record Length,3||TIME,CH1,CH2|{BODY}", {"columns": {"u": "ch1", "y": "CH2"}}),
        ("X,u,y,Start,Increment,|Sequence,Volt,Volt,0,0.5,|0,1,0.25|1,-2,1250.5|3,3,-0.75", {"columns": {"t": "X"}}),
        ("X,u,y,Start,Increment,|Sequence,Volt,Volt,-1,0.5,|2,1,0.25|3,-2,1250.5|5,3,-0.75", {}),
        (
            "Length,3,,0,1,0.25|Source,CH1,Probe,0.5,-2,1250.5|,,,1.5,3,-0.75",
            {"columns": {"t": 4, "u": 5, "y": 6}},
        ),
        (BODY, NUMBERED),
        (GERMAN, NUMBERED),
        (f"Run 3|{GERMAN}", NUMBERED),
        ("a,b,c|ms,V,V|0,1,0.25|500,-2,1250.5|1500,3,-0.75", NUMBERED),
        ("0.25,0,1|1250.5,0.5,-2|-0.75,1.5,3", {"columns": {"t": 2, "u": 3, "y": 1}}),
        ("t\tu\ty|0,000\t1,000\t0,250|0,500\t-2,000\t1250,500|1,500\t3,000\t-0,750", {}),
        (timed("t", "24-03-12 23:59:59", "24-03-12 23:59:59.5", "24-03-13 0:00:00.5"), {"date_order": "ymd"}),
        (timed("t [h]", 0, 0.5, 1.5), {}),
        (timed("t [d]", 0, 0.5 / 24, 1.5 / 24), {"time_unit": "h"}),
        (f"T,u,y|{BODY}", {}),
        (f"t,u,y|{BODY}", {"states": ["T"]}),
    ],
)
def test_instruments_and_options(read, text, reading):
    assert_clean(read(text, **reading))


def test_dates_in_their_own_column(read):
    log = read("Datum;Uhrzeit;u;y|12.03.2024;10:00:00;1;2|13.03.2024;10:00:01,5;3;4")
    assert log.t.tolist() == [0, 86_401.5]


@pytest.mark.parametrize("cell", ["", " ", "NaN", "n/a", "#N/A", "#NV", "<NA>", "-", "9.9E+37", "9.91e37"])
def test_a_sensor_did_not_report(read, cell):
    np.testing.assert_array_equal(read(f"y,t,u|1,0,True|{cell},1,False|3,2,1").columns["y"], [1, np.nan, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the log is empty. It needs a header with 'u', 'y' and the time"),
        ("t,u,y", ":1: there are no rows"),
        ("t,u,z|0,1,2", ":1: no column is 'y'"),
        ("u,y|1,2", "--every"),
        (BODY, "no column is"),
        ("t,u,y,y|0,1,2,3", ":1: it is not clear which"),
        ("t,u,y|0,1,2|2,1,2|1,1,2", ":4: the time runs backwards"),
        ("title||t,u,y|0,1,2||2,1,2|1,1,2", ":7: the time runs backwards, by 1 from row 6"),
        ("t,u,y|0,1,2|0,1,3", ":3: the time is that of row 2"),
        ("t,u,y|0,1,2|,1,3", ":3: in the column 't', the time is missing"),
        ("t,u,y|#DIV/0!,1,2|1,1,3", ":2: in the column 't', '#DIV/0!' is not a number"),
        ("t,u,y|0,1,2|####,1,3", ":3: in the column 't', '####' is not a number"),
        ("t,u,y|about 0.0,1,2|1,1,3", ":2: in the column 't', 'about 0.0' is not a number"),
        ("t,u,y|0,1,2|1,1,10²", ":3: in the column 'y', '10²' is not a number"),
        ("t,u,y|0,1,2|1,1,inf", ":3: in the column 'y', 'inf' is not finite"),
        ("t,u,y|0 s,1,2|1 ms,1,2", ":3: in the column 't', '1 ms' is not a number"),
        ("t,u,y|0,1,2|paused|1,1,2", ":3: the row is text"),
        ("t,u,y|0,1,2|0,5,1,2", ":3: the row has 4 cells"),
        ("t u y|0 1 2|1 2", ":3: a cell is missing"),
        ('t,u,y,note|0,1,2,|1,1,2,"open|2,1,2,|3,1,2,', ":3: a quote is left open"),
        ("t\tu\ty|0\t1\t1,234", ":2: in the column 'y', '1,234' may have a decimal comma"),
        ("t;u;y|0,5;1;2|1;1;2.5", ":3: in the column 'y', '2.5' is not a number with a decimal comma"),
        ("t,u,y|01/02/2024,1,2|01/03/2024,1,2", ":3: in the column 't', '01/03/2024' may have"),
        ("t,u,y|24-03-12,1,2|24-03-13,1,2", ":3: in the column 't', '24-03-13' may have"),
        ("t,u,y|2024-02-28,1,2|2024-02-30,1,2", ":3: in the column 't', '2024-02-30' is not a date"),
        ("t,u,y|10:00:00,1,2|10:61:00,1,2", ":3: in the column 't', '10:61:00' is not a time"),
        ("date,t,u,y|Monday,10:00:00,1,2|Friday,10:00:01,1,2", ":2: in the column 't', 'Monday 10:00:00' is not"),
    ],
)
def test_a_refusal_names_the_row_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (FORMS["units row"], "Row 2 is taken as units"),
        (FORMS["footer"], "Row 5 is text after the data"),
        (FORMS["spaces"], "Row 3 is a comment, and is left out (likewise 1 later row)"),
        (FORMS["header again"], "Row 3 repeats the header"),
        (FORMS["empty rows"], "Row 6 has no values"),
        (FORMS["a row for each sensor"], "Row 3 has the time of the row before"),
        ("7,1,2|8,1,2|t,u,y|0,1,2", "Row 1 looks like data, but is above the header"),
        ("t,u,y|0,1,2|1,1", "Row 3 ends early"),
        ("t,u,y|0,1,2|1,1,9.9e37", "Row 3 has the overload code for y"),
        ("t;u;y|0,5;1;1.234", "Row 2 has '1.234', which is read as 1234"),
        ("t [frames],u,y|0,1,2", "'frames' is not known"),
        ("t,u,y|45363.5,1,2|45363.5001,1,2", "a spreadsheet's count of days"),
        ("t,u,y,x|0,1,2,?", "The true values of x are left out"),
        ("u,y|1,2|,|3,4", "Row 3 is empty, and counts as no sample"),
    ],
)
def test_what_is_left_out_or_assumed_gets_a_note(read, text, note):
    assert note in " ".join(read(text, needs_time=False).notes)


def test_without_a_time_each_row_is_a_step(read):
    log = read("u,y|nan,nan|1,2|NA,NA|3,4", every=0.5)
    assert log.t.tolist() == [0, 0.5, 1, 1.5]
    np.testing.assert_array_equal(log.columns["y"], [np.nan, 2, np.nan, 4])


def test_the_spacing_replaces_times_that_are_too_coarse_or_unreadable(read):
    assert read("t,u,y|10:00,1,2|10:00,1,3|later,1,4", every=2).t.tolist() == [0, 2, 4]


def test_a_state_that_is_mapped_must_be_there(read):
    with pytest.raises(InputError, match="no column is 'angle'"):
        read(FORMS["clean"], columns={"x": "angle"})


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "times",
    [
        T,
        ["0", "0,5", "1,5"],
        [datetime.timedelta(seconds=t) for t in T],
        [datetime.time(10, 0, int(t), int(t % 1 * 1e6)) for t in T],
        [datetime.datetime(2024, 3, 12, 23, 59, 59, 500_000) + datetime.timedelta(seconds=t) for t in T],
    ],
)
def test_workbooks(tmp_path, times):
    rows = [["Run 3"], [], ["Time", "U", "Y"], *([t, u, y, None, "ok"] for t, u, y in zip(times, U, Y, strict=True))]
    assert_clean(log_of(workbook(tmp_path / "log.xlsx", about=[["y"]], data=rows), ["u", "y"], [], {}, True))


def test_the_user_chooses_between_sheets(tmp_path):
    path = workbook(tmp_path / "log.xlsx", a=[["t", "y"], [0, 1]], b=[["t", "y"], [0, 2]])
    assert log_of(path, ["y"], [], {"sheet": "b"}, True).columns["y"].tolist() == [2]
    for reading, message in (({}, "Choose one with --sheet"), ({"sheet": "c"}, "'a' and 'b'")):
        with pytest.raises(InputError, match=message):
            log_of(path, ["y"], [], reading, True)


@pytest.mark.parametrize("data", [b"PK\x03\x04 cut short", b"\xd0\xcf\x11\xe0", b"MATLAB 5.0", bytes(range(256))])
def test_other_files_are_refused(tmp_path, data):
    (tmp_path / "log").write_bytes(data)
    with pytest.raises(InputError, match=r"Save it|no column is"):
        log_of(tmp_path / "log", ["y"], [], {}, True)


def test_arrays():
    times = np.datetime64("2024-03-12") + np.array([0, 500, 1500], "timedelta64[ms]")
    assert_clean(log_of({"Time": times, "u": np.array([U]).T, "Y": Y}, ["u", "y"], [], {}, True))
    masked = log_of({"y": np.ma.masked_equal([1, -999, 3], -999)}, ["y"], [], {}, False)
    np.testing.assert_array_equal(masked.columns["y"], [1, np.nan, 3])
    for y, message in (([1j, 2], "complex"), ([1], "one length"), ([1, np.inf], "not finite"), (["a", "b"], "numbers")):
        with pytest.raises(InputError, match=message):
            log_of({"t": [0, 1], "y": y}, ["y"], [], {}, True)
