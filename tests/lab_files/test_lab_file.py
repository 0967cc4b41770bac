"""The same table, saved in many ways, must read the same or be refused with the cause."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bioreactor_mpc import DataError, SettingsError
from bioreactor_mpc.identification import LabFile
from bioreactor_mpc.lab_files import _sources, _table

HEADER = ["Time", "Feed", "Temp"]
ROWS = [["0", "1500.5", "-0.25"], ["30", "1500.5", "7.125"], ["60", "20", "8.5"], ["90", "20", "9"]]
TRUTH = np.array(ROWS, dtype=float)


def text(rows=ROWS, header=HEADER, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in [header, *rows])


def cells(change):
    return [[change(cell) for cell in row] for row in ROWS]


CLEAN = text()
COMMAS = cells(lambda cell: cell.replace(".", ","))


@pytest.fixture
def read(tmp_path):
    def reader(content, *columns, time="Time", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return LabFile(path, **options).read(*(columns or HEADER[1:]), time=time)

    return reader


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "latin-1": text(header=["Time", "Feed (µL)", "Temp (°C)"]).encode("latin-1"),
    **{repr(end): text(end=end) for end in ("\r\n", "\r", "\r\r\n", ",\n", ",,\n", "\n\n")},
    **{repr(mark): text(separator=mark) for mark in (";", "\t", " ", "    ", ", ", " ; ", "|")},
    **{f"decimal commas {mark!r}": text(COMMAS, separator=mark) for mark in (";", "\t", " ")},
    "quoted decimal commas": text([[f'"{cell}"' for cell in row] for row in COMMAS]),
    "thousands": CLEAN.replace("1500.5", '"1,500.5"'),
    "thousands with points": text(COMMAS, separator=";").replace("1500", "1.500"),
    "thousands with spaces": CLEAN.replace("1500", "1\u202f500"),
    "typographic minus": CLEAN.replace("-", "−"),
    "exponents": text(cells(lambda cell: f"{float(cell):+.6E}")),
    "kept as text": text(cells(lambda cell: f'="{cell}"')),
    "percent signs": text([[t, f"{u} %", y] for t, u, y in ROWS]),
    "letter case": text(header=["TIME ", " feed", "tEMP"]),
    "units in the header": text(header=["Time [s]", "Feed / mL", "Temp (°C)"]),
    "spaces and units": text(header=["Time (s)", "Feed (mL/h)", "Temp [°C]"], separator=" "),
    "spaces and a row of units": text([["(s)", "(mL)", "(°C)"], *ROWS], separator=" "),
    "a unit of 1": text([["s", "1", "K"], *ROWS]),
    "comments among spaces": text([*ROWS[:2], ["#", "45", "0", "0"], *ROWS[2:]], separator=" "),
    "aligned and sparse": "".join(
        f"{t:>5}{sample:>8}{u:>8}{y:>8}\n"
        for (t, u, y), sample in zip([HEADER, *ROWS], ["OD", "", "0.4", "", ""], strict=True)
    ),
    "header as a comment": "# " + text(separator=" "),
    "titles": 'Run 7, "R2"\nInterval,30\nChannels,Time,Feed,Temp\n\n' + CLEAN,
    "separator line": "sep=;\n" + text(COMMAS, separator=";"),
    "rows of units": text([["", "Value", "Value"], ["s", "mL/h", "°C"], *ROWS]),
    "separators on data rows only": "Time,Feed,Temp\n" + text(ROWS[1:], ROWS[0], end=",\n"),
    "blank rows": text([ROWS[0], [""], ["", "", ""], ["  "], *ROWS[1:]]),
    "comments": text([ROWS[0], ["# 15", "0", "0"], ["Pump restarted"], *ROWS[1:]]),
    "repeated header": text([["s", "mL", "K"], *ROWS[:2], HEADER, ["s", "mL", "K"], *ROWS[2:]]),
    "summary": CLEAN + "\nMean,760,6.1\nEnd of export\n\x1a",
    "sparse remarks": text([[*ROWS[0], '"a,\nb"'], *ROWS[1:]], [*HEADER, "Remark"]),
    "other order": text([row[::-1] for row in ROWS], HEADER[::-1]),
    "newest first": text(ROWS[::-1]),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_way_of_saving_gives_the_same_numbers(read, content):
    np.testing.assert_array_equal(read(content), TRUTH)


def stamped(*stamps, separator=";"):
    rows = [[stamp, *row[1:]] for stamp, row in zip(stamps, ROWS, strict=True)]
    return text(rows, separator=separator)


def clock(form, start="2024-03-30 23:59:00", **options):
    return stamped(*pd.date_range(start, periods=4, freq="30s").strftime(form), **options)


STAMPS = [
    *map(
        clock,
        [
            "%Y-%m-%d %H:%M:%S",
            "%Y-%m-%dT%H:%M:%S.%fZ",
            "%Y/%m/%d %H:%M:%S",
            "%d.%m.%Y %H:%M:%S,000",
            "%d/%m/%Y %H:%M:%S",
            "%m/%d/%Y %I:%M:%S %p",
            "%d-%b-%Y %H:%M:%S",
            "%b %d, %Y %H:%M:%S",
            "%d.%m.%y %H:%M:%S",
            "%H:%M:%S",
            "%I:%M:%S %p",
            "%M:%S.0",
            "%Y%m%d%H%M%S",
            "%Y%m%dT%H%M%S",
            "%d.%m.%Y %H.%M.%S",
            "%H:%M:%S:000",
        ],
    ),
    clock("%Y-%m-%d %H:%M:%S", separator=" "),
    clock("%d.%m.%Y %H:%M:%S", "2024-03-04 23:59:00"),
    clock("%d/%m/%Y %H:%M:%S", "2024-03-04 12:00:00"),  # one day only, so its order is no matter
    stamped("0 days 23:59:00", "0 days 23:59:30", "1 days 00:00:00", "1 day, 0:00:30"),
    stamped("47:59:00", "47:59:30", "48:00:00", "48:00:30"),
    stamped("2024-03-04 23:59", "2024-03-04 23:59:30", "2024-03-05", "2024-03-05 00:00:30"),
    stamped(*(f"2024-10-27 02:{t}" for t in ("59:00+02", "59:30+02", "00:00+01", "00:30+01:00"))),
]


@pytest.mark.parametrize("content", STAMPS, ids=lambda content: content.split("\n")[1])
def test_clock_stamps_become_seconds(read, content):
    table = read(content)
    np.testing.assert_array_equal(table, TRUTH)
    assert table.attrs["units"]["Time"] == "s"


MINUTES = stamped("00:00", "00:30", "01:00", "01:30")
THOUSANDS = "Time\tFeed\tTemp\n0\t1,200\t3\n1\t1,500\t4\n"


@pytest.mark.parametrize(
    ("content", "message", "option", "column", "last"),
    [
        (
            clock("%d/%m/%Y %T", "2024-03-04 23:59"),
            "line 4.*day and month",
            {"date_order": "dmy"},
            "Time",
            90,
        ),
        (
            clock("%m/%d/%Y %T", "2024-03-04 23:59"),
            "line 4.*day and month",
            {"date_order": "mdy"},
            "Time",
            90,
        ),
        (MINUTES, "line 2.*minutes and seconds", {"clock": "m:s"}, "Time", 90),
        (MINUTES, "--clock", {"clock": "h:m"}, "Time", 5400),
        (THOUSANDS, "line 2: '1,200'.*--decimal", {"decimal": ","}, "Feed", 1.5),
        (THOUSANDS, "thousands", {"decimal": "."}, "Feed", 1500),
        ("Time;Feed;Temp\n0;900;3,5\n1;1.500;4\n", "line 3", {"decimal": ","}, "Feed", 1500),
        (
            CLEAN.replace("8.5", "ERR"),
            "line 4: 'ERR' in column 'Temp'",
            {"missing": ["err"]},
            "Temp",
            9,
        ),
        (CLEAN.replace("8.5", "9.9e37"), "line 4.*too large", {"missing": ["9.9e37"]}, "Temp", 9),
    ],
)
def test_what_is_ambiguous_is_refused_until_an_option_settles_it(
    read, content, message, option, column, last
):
    with pytest.raises(DataError, match=message):
        read(content)
    assert read(content, **option)[column].iloc[-1] == last


WRONG = {
    "it is empty": " \n\n",
    "no rows of data": "Time,Feed,Temp\n",
    "no column 'Feed'. Did you mean 'Feeds'. On offer: 'Time', 'Feeds'": CLEAN.replace("d", "ds"),
    "no column 'Time'. On offer: 'a', 'b', 'c'": "Run 7\n" + text([["s", "g", "K"], *ROWS], "abc"),
    "On offer: 'x', 'y', 'z'": text(COMMAS, "xyz", " "),
    "no row of column names": text(ROWS[1:], ROWS[0]),
    "'#2' for 'Feed' or '#3'": text(header=["Time", "Feed", "Feed"]),
    "line 4: time runs backwards, by 30 from line 3": text([ROWS[0], ROWS[2], ROWS[1], ROWS[3]]),
    "line 4.*summer time": stamped(*(f"2024-10-27 02:{t}" for t in ("58", "59", "00", "01"))),
    "line 3: time runs backwards": stamped("10:00:30", "10:00:00", "10:01:00", "10:01:30"),
    "line 4.*not a time": stamped("10:00:00", "10:00:30", "10:61:00", "10:01:30"),
    "line 3.*not a time": stamped("10:00:00", "soon", "10:01:00", "10:01:30"),
    "line 5.*not a date": stamped("2023-02-26", "2023-02-27", "2023-02-28", "2023-02-29"),
    "line 3.*no time zone": stamped("10:00:00Z", "10:00:30", "10:01:00", "10:01:30"),
    "line 2 has 5 cells, but the header has 3": text(COMMAS),
    "line 4 has 4 cells": CLEAN.replace("8.5", "8,5"),
    "line 4 has 5 cells": text(header=[*HEADER, "Remark"], end=",\n")
    .replace("Remark,", "Remark")
    .replace("8.5", "8,5"),
    "has a point, but line 4.*has a comma": text(separator=";").replace("8.5", "8,5"),
    "line 4.*a unit or a remark": CLEAN.replace("8.5", "8.5K"),
    "line 4: '<8.5'": CLEAN.replace("8.5", "<8.5"),
    "line 4: '8 5'": CLEAN.replace("8.5", "8 5"),
    "line 4: '8.5.1'": CLEAN.replace("8.5", "8.5.1"),
    "line 4: '8-5'": CLEAN.replace("8.5", "8-5"),
    "line 4: '8e'": CLEAN.replace("8.5", "8e"),
    "line 4: '8_5'": CLEAN.replace("8.5", "8_5"),
    "line 4: 'inf'": CLEAN.replace("8.5", "inf"),
    "line 3: a quote is never closed": text([ROWS[0], [*ROWS[1], '"oops'], *ROWS[2:]]),
    "'Temp' has no values": text([[*row[:2], ""] for row in ROWS]),
    "fewer cells": text(ROWS[:1] * 200 + [["1", "2"]] * 15),
    "neither text nor": bytes(range(256)) * 8,
    "line 6 starts a second table": CLEAN + "Time,Temp,Feed\n120,9,20\n",
    "old .xls": b"\xd0\xcf\x11\xe0" + bytes(100),
    "cannot be read as an .xlsx": b"PK\x03\x04 cut short",
}


@pytest.mark.parametrize(("message", "content"), WRONG.items(), ids=WRONG)
def test_what_is_wrong_is_refused_with_the_cause(read, message, content):
    with pytest.raises(DataError, match=f"^log.csv: .*{message}"):
        read(content)


def test_notes_say_what_was_skipped_and_the_index_is_the_line(read):
    rows = [["s", "mL", "°C"], ["0", "", ""], ["1", "2", "n/a"], [""], ["2", "3", "4"]]
    table = read("Run 7\n" + text([*rows, ["", "5", "6"], ["3", "3", "5"]]))
    assert table.index.tolist() == [5, 7, 9]
    assert table.attrs["units"] == {"Time": "s", "Feed": "mL", "Temp": "°C"}
    assert table.attrs["notes"] == (
        "Skipped 1 row above the table (line 1).",
        "Skipped 1 row of units or text below the header (line 3).",
        "Skipped 1 row without values (line 6).",
        "Skipped 1 row with no Feed or Temp (line 4).",
        "Skipped 1 row with no time (line 8).",
        "Found 1 row with no Temp (line 5).",
    )


def test_a_row_that_lost_a_cell_is_never_shifted(read):
    table = read(text([*ROWS * 1, *[[str(t), "20", "9"] for t in range(100, 120)], ["130", "9"]]))
    assert table["Time"].iloc[-1] == 119
    assert "too few cells (line 26)" in table.attrs["notes"][0]


def test_names_that_differ_only_in_case_stay_apart(read):
    table = read(text(header=["t", "u", "T"]), "T", time="t")
    np.testing.assert_array_equal(table, TRUTH[:, [0, 2]])
    with pytest.raises(DataError, match="same column"):
        read(CLEAN, "feed", "FEED")


def test_names_with_spaces_between_runs_of_spaces(read):
    content = text(header=["Time", "Feed rate", "Jacket temp"], separator="   ")
    np.testing.assert_array_equal(read(content, "feed_rate", "jacket temp"), TRUTH)
    content = text(header=["Time (s)", "Pump 1 (%)", "Probe 2"], separator=" ")
    np.testing.assert_array_equal(read(content, "pump 1", "probe 2"), TRUTH)


@pytest.mark.parametrize("content", [CLEAN, text(ROWS[1:], ROWS[0]), text(COMMAS, separator=";")])
def test_columns_by_number(read, content):
    np.testing.assert_array_equal(read(content, "#2", "#3", time="#1"), TRUTH)


@pytest.mark.parametrize("separator", [";", " "])
def test_dates_in_a_column_of_their_own(read, separator):
    rows = [["2024-03-01", "10:00:00", "1", "2"], ["2024-03-03", "10:00:30", "1", "2"]]
    table = read(text(rows, ["Date", *HEADER], separator), date_column="date")
    assert table["Time"].tolist() == [0, 2 * 86400 + 30]
    assert "--date-column" in read(text(rows, ["Date", *HEADER], separator)).attrs["notes"][0]


def test_another_code_page_by_option(read):
    content = text(header=["Time", "Feed", "温度"]).encode("gbk")
    assert read(content, "温度", encoding="gbk")["温度"].iloc[-1] == 9


def test_a_decimal_mark_is_judged_on_the_whole_column(read, monkeypatch):
    monkeypatch.setattr(_table, "_BLOCK", 7)
    rows = [[str(n), "1,250", str(n)] for n in range(1100)]
    table = read(text([*rows, ["1100", "1,5", "0"]], separator="\t"))
    assert table["Feed"].tolist() == [1.25] * 1100 + [1.5]
    rows[1050][2] = "x"
    with pytest.raises(DataError, match="line 1052: 'x'"):
        read(text(rows, separator="\t"), decimal=",")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "stamp",
    [
        float,
        lambda t: datetime.datetime(2024, 3, 4, 23, 59) + datetime.timedelta(seconds=t),
        lambda t: datetime.timedelta(hours=30, seconds=t),
        lambda t: datetime.time(9, int(t // 60), int(t % 60)),
    ],
)
def test_a_workbook(tmp_path, stamp):
    rows = [[None, stamp(t), u, y] for t, u, y in TRUTH.tolist()]
    rows[2][3] = "8,5"  # typed as text beside true numbers
    path = workbook(tmp_path / "log.xlsx", Data=[["Run 7"], [], [None, *HEADER], *rows])
    table = LabFile(path).read("feed", "temp", time="time")
    np.testing.assert_array_equal(table, TRUTH)
    assert table.index.tolist() == [4, 5, 6, 7]


def test_two_sheets_with_the_columns_need_a_choice(tmp_path):
    path = workbook(tmp_path / "log.xlsx", A=[HEADER, [0, 1, 2]], B=[HEADER, [0, 3, 4]])
    with pytest.raises(DataError, match=r"'A', 'B'.*--sheet"):
        LabFile(path).read("Feed")
    with pytest.raises(DataError, match="no sheet 'C'"):
        LabFile(path, sheet="C").read("Feed")
    assert LabFile(path, sheet="b").read("Feed")["Feed"].tolist() == [3]


def test_the_limits_hold_a_month_many_times_over_and_refuse_before_reading(tmp_path, monkeypatch):
    assert _sources.MOST_LINES > 10 * 31 * 86400
    monkeypatch.setattr(_sources, "MOST_BYTES", 1000)
    monkeypatch.setattr(_sources, "MOST_LINES", 50)
    path = tmp_path / "log"
    for content, message in (("x" * 1001, "the limit is"), ("x\n" * 51, "limit of 50 lines")):
        path.write_text(content)
        with pytest.raises(DataError, match=message):
            LabFile(path).read("x")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("sheet.xml", "x" * 5000)
    with pytest.raises(DataError, match="the limit is"):
        LabFile(path).read("x")


@pytest.mark.parametrize(
    "option",
    [{"decimal": ";"}, {"date_order": "ydm"}, {"clock": 1}, {"separator": ":"}, {"encoding": "x"}],
)
def test_bad_options_are_named(option):
    with pytest.raises(SettingsError, match=next(iter(option))):
        LabFile("log.csv", **option)


@settings(max_examples=150, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from([CLEAN, SAME["' '"], SAME["titles"], STAMPS[3], STAMPS[9]]),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 9), st.text('01.,;:-e"# \n\t\0é', max_size=4))
    ),
)
def test_a_damaged_file_gives_numbers_or_a_data_error(read, content, edits):
    for share, cut, insert in edits:
        at = int(share * len(content))
        content = content[:at] + insert + content[at + cut :]
    try:
        table = read(content)
    except DataError as error:
        assert str(error).startswith("log.csv: ")
    else:
        assert table["Time"].is_monotonic_increasing
        assert not np.isinf(table.to_numpy()).any()
