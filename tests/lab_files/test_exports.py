"""One simulated step test, in the forms that instruments export: gain 2, and a lag of 20 samples.

Reactor B has a gain of 6.
"""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from bioreactor_mpc import DataError, SettingsError
from bioreactor_mpc.identification import FitWarning, LabFile, fit_step_test

# A warning that a test does not expect is a false alarm.
pytestmark = pytest.mark.filterwarnings("error")

K = np.arange(150)


def reactor(gain=2, seed=0, k=K, u=None):
    u = np.select([k < 10, k < 80], [10.0, 15.0], 12.0) if u is None else u
    pole = np.exp(-1 / 20)
    y = 30 + lfilter([0, gain * (1 - pole)], [1, -pole], u - u[0])
    noise = 0.03 * np.random.default_rng(seed).standard_normal(len(k))
    return pd.DataFrame({"t": k, "u": u, "y": (y + noise).round(3)})


A, B = reactor(), reactor(6, seed=1)


def csv(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def lines(form, table=A):
    return "".join(
        form.format(t=t, u=u, y=y, n=t + 1) + "\n" for t, u, y in table.itertuples(False)
    )


def stamps(start, step=60, zone=None, form="%Y-%m-%d %H:%M:%S", count=150):
    return pd.date_range(start, periods=count, freq=f"{step}s", tz=zone).strftime(form)


@pytest.fixture
def saved(tmp_path):
    def save(content, **options):
        path = tmp_path / "log.csv"
        path.write_text(content if isinstance(content, str) else csv(content), encoding="utf-8")
        return LabFile(path, **options)

    return save


def fit(data, time="t", input="u", output="y"):
    return fit_step_test(data, time=time, input=input, output=output, order=1)


def check(found, step=1, gain=2):
    assert found.gain == pytest.approx(gain, rel=0.01)
    assert found.time_constants[0] == pytest.approx(20 * step, rel=0.02)
    assert found.delay < 0.5 * step


def both(name, first, second, b=B):
    return pd.concat([A.assign(**{name: first}), b.assign(**{name: second})], ignore_index=True)


def in_turn(table):
    return table.sort_values("t", kind="stable")


JITTER = np.random.default_rng(2).uniform(0, 0.1, 300)
SEVERAL = {
    "in turn": (in_turn(both("unit", "A", "B")), "unit", "B"),
    "numbered": (in_turn(both("id", 1, 2)), "id", 2),
    "numbered with decimals": (in_turn(both("pos", 1.0, 2.0)), "pos", "2"),
    "a moment apart": (in_turn(both("dev", 7, 9, B.assign(t=K + 0.001))), "dev", 9),
    "half a sample apart": (in_turn(both("ch", "x", "y", B.assign(t=K + 0.5))), "ch", "y"),
    "in any order": (in_turn(both("host", "a", "b").eval("t = t + @JITTER")), "host", "b"),
    "newest first": (in_turn(both("id", 1, 2))[::-1], "id", 2),
    "stacked": (both("pos", 1, 2), "pos", 2),
    "stacked, overlapping a little": (both("id", 1, 2, B.assign(t=K + 140)), "id", 2),
    "stacked, one after the other": (both("pos", 1, 2, B.assign(t=K + 150)), "pos", 2),
    "stacked, on another day": (both("Vessel", 1, 2, B.assign(t=K + 1440)), "Vessel", 2),
    "beside a column that differs too": (
        in_turn(both("strain", "wt", "mutant").assign(Well=np.repeat(["A01", "A02"], 150))),
        "Well",
        "a02",
    ),
    "one of 48": (
        in_turn(pd.concat([reactor(2 + n / 10, n).assign(no=n) for n in range(48)])),
        "no",
        40,
    ),
    "beside a slower one": (
        in_turn(pd.concat([A[::10].assign(id="A"), B.assign(id="B", t=K + 0.3)])),
        "id",
        "B",
    ),
}


@pytest.mark.parametrize(("table", "column", "label"), SEVERAL.values(), ids=SEVERAL)
def test_several_reactors_are_refused_by_their_column_until_one_is_chosen(
    saved, table, column, label
):
    for data in (table, table.set_index([column, "t"]), saved(table)):
        with pytest.raises(DataError, match=f"column '{column}' tells apart.*--where {column}="):
            fit(data)
    check(fit(saved(table, where={column: label})), gain=6)


def test_reactors_that_agree_are_refused_but_repeated_readings_are_not():
    with pytest.raises(DataError, match="'Reactor ID' tells apart"):
        fit(in_turn(both("Reactor ID", 1, 2, reactor(seed=5))))
    check(fit(in_turn(both("reading", 1, 2, reactor(seed=5)))))


def test_reactors_with_nothing_to_tell_them_apart_are_not_averaged_in_silence():
    with pytest.warns(FitWarning, match="share a stamp disagree.*several reactors"):
        fit(in_turn(pd.concat([A, B])))


def test_reactors_in_a_workbook(tmp_path):
    in_turn(both("unit", 1.5, 2.5)).to_excel(path := tmp_path / "log.xlsx", index=False)
    with pytest.raises(DataError, match=r"'unit' tells apart: '1.5', '2.5'"):
        fit(path)
    check(fit(LabFile(path, where={"unit": 2.5})), gain=6)


def test_all_the_reactors_can_be_read_with_their_column_or_without_time(saved):
    file = saved(in_turn(both("reactor", 1, 2)))
    assert len(file.read("reactor", "y", time="t")) == len(file.read("t", "y")) == 300


def test_where_says_what_is_on_offer(saved):
    with pytest.raises(DataError, match=r"no row has 'C' in column 'unit'. On offer: 'A', 'B'"):
        fit(saved(both("unit", "A", "B"), where={"unit": "C"}))
    with pytest.raises(SettingsError, match="one value for each column"):
        saved(A, where={"unit": ["A", "B"]})
    file = saved(A, where={"unit": "A"})
    assert {file} == {pickle.loads(pickle.dumps(file))}


RANDOM = np.random.default_rng(3)
PWM = reactor(u=10 + 5.0 * (K % 2) * (K > 10))
CYCLES = reactor(k=np.arange(600), u=10 + 5.0 * (np.arange(600) // 10 % 2))
ONE = {
    "the hour, and a gap": A.assign(hour=K // 20).drop(range(12, 40)),
    "a phase": A.assign(phase=np.select([K < 10, K < 80], ["rest", "up"], "down")),
    "a flickering speed": A.assign(rpm=RANDOM.integers(699, 702, 150)),
    "a blinking light": A.assign(alive=K % 2),
    "a rounded second probe": A.assign(Reactor=(A["y"] + RANDOM.normal(0, 0.3, 150)).round()),
    "a level that rises": A.assign(Tank=K // 40),
    "a regular sample": A.assign(event=np.where(K % 10, "none", "sample")),
    "a relay": PWM.assign(relay=np.where(PWM["u"] > 10, "on", "off")),
    "the phase of a cycle": CYCLES.assign(phase=CYCLES["t"] % 20),
    "one reactor's name": A.assign(reactor="A"),
    "a row for each signal": in_turn(
        pd.concat([A[["t", "u"]].assign(unit="%"), A[["t", "y"]].assign(unit="K")])
    ),
}


@pytest.mark.parametrize("table", ONE.values(), ids=ONE)
def test_other_columns_of_few_values_name_no_reactors(saved, table):
    assert len(saved(table).read("u", "y", time="t")) == len(table)


EVENTS = "No;When;What\n" + "".join(f"{n};2024-03-14 09:00:00;Pump on\n" for n in range(400))
OTHER = csv(reactor(6, k=np.arange(1100)).set_axis(["t", "u2", "y2"], axis=1), sep=";")
SEMI = csv(A, sep=";")
FORMS = {
    "events below": f"[Info]\nProduct;Version\nLogger;1.0\n\n[Data]\n{SEMI}\n[Events]\n{EVENTS}",
    "events above": f"[Events]\n{EVENTS}\n[Data]\n{SEMI}",
    "another vessel below": f"[1]\n{SEMI}[2]\n{OTHER}",
    "another vessel below, with no title": SEMI + OTHER,
    "another vessel above": f"[1]\n{OTHER}\n[2]\n{SEMI}\n[Events]\n{EVENTS}",
    "a wider table below": f"{SEMI}\na;b;c;d\n1;2;3;4\n5;6;7;8\n",
    "events in between": f"{csv(A[:70], sep=';')}[Events]\n{EVENTS}[Data]\n{csv(A[70:], sep=';')}",
    "sections padded by a spreadsheet": f"{SEMI};;\n[Events];;\nNo;What;\n1;on;\n2;off;\n",
    "remarks that are no headers": SEMI.replace("\n50;", "\n\nPaused\nPump off; by hand\n50;"),
    "settings below": SEMI + "\n[Setup]\n" + "".join(f"key{n};{n}\n" for n in range(40)),
    "a remark in brackets": SEMI.replace("\n50;", "\n[pump on]\n50;"),
    "a terminal's stamps": "[09:00:00.100] t,u,y\n" + lines("[09:00:00.{n:03}] {t},{u},{y}"),
    "a long preamble": "".join(f"[setting {n}] {n}\n" for n in range(1100)) + SEMI,
    "a long preamble that lists the names": "Channels;t;u;y\n" + "key=1\n" * 1100 + SEMI,
    "an empty unnamed cell": "t;u;y\n" + lines("{t};{u};;{y}"),
    "one, and a separator at each end": "t;u;y;\n" + lines("{t};{u};;{y};"),
    "two, between commas": "t,u,y\n" + lines("{t},,{u},,{y}"),
    "an empty first cell": "t\tu\ty\n" + lines("\t{t}\t{u}\t{y}"),
    "an empty remark and an unnamed one": "t;u;z;y\n" + lines("{t};{u};;{y};ok"),
    "R's write.table": '"t" "u" "y"\n' + lines('"{n}" {t} {u} {y}'),
    "R's write.table, unquoted": "t\tu\ty\n" + lines("{n}\t{t}\t{u}\t{y}"),
    "R's write.table, with text last": '"t","u","y","z"\n' + lines('"{n}",{t},{u},{y},"a"'),
    "R's write.csv": '"","t","u","y"\n' + lines('"{n}",{t},{u},{y}'),
    "rows named by text": "u;y;t\n" + lines("s{n};{u};{y};{t}"),
    "a monitor's stamps": "09:00:00.101 -> t,u,y\n" + lines("09:00:00.{n:03} -> {t},{u},{y}"),
    "a monitor's stamps and tabs": "09:00:00.101 -> t\tu\ty\n"
    + lines("09:00:00.{n:03} -> {t}\t{u}\t{y}"),
    "labels": lines("t:{t},u:{u},y:{y}"),
    "labels and spaces": "Booting\n.5 y: 3\n" + lines("t: {t} u: {u} y: {y}"),
    "labels and units": lines("t = {t} s, u (%) = {u}, y = {y} C"),
    "labels and decimal commas": lines("t={t};u={u};y={y}").replace(".", ","),
    "labels and stamps": lines("09:00:00.{n:03} -> t:{t}\tu:{u}\ty:{y}"),
    "lines of JSON": "".join(json.dumps(row) + "\n" for row in A.to_dict("records")),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_these_forms_need_no_option(saved, content):
    np.testing.assert_array_equal(saved(content).read("u", "y", time="t"), A)


@pytest.mark.parametrize(
    "content",
    [
        "t,u,y\n" + lines("{n},{u:.0f},{y}").replace(".", ","),
        "t,u,z,y\n" + lines("{t},{u:.0f},,{y}").replace(".", ","),
        "t;u;y\n" + lines("{n};{u};{y};7"),
        "t;u;remark;y\n" + lines("{t};{u};;{y};7"),
    ],
    ids=lambda content: content.split("\n")[1],
)
def test_other_surplus_cells_shift_no_name(saved, content):
    with pytest.raises(DataError, match=r"line 2 has . cells"):
        fit(saved(content))


def test_a_misspelt_name_is_sought_in_its_own_section(saved):
    with pytest.raises(DataError, match="Did you mean 'Unit 2 feed'"):
        content = OTHER.replace("u2", "Unit 1 feed") + OTHER.replace("u2", "Unit 2 feed")
        saved(content).read("Unit 2 fed", time="t")


def test_sections_with_one_header_are_reactors_too(saved):
    content = f"[Vessel A]\n{csv(A)}\n[Vessel B]\n{csv(B)}"
    with pytest.raises(DataError, match="--where section=1"):
        fit(saved(content))
    check(fit(saved(content, where={"section": 1})))
    check(fit(saved(content, where={"section": 2})), gain=6)


@pytest.mark.parametrize(
    "above", ["sample,A-1,0,0,35.0\n25.0,35.0,0\n", "8,10,30\n9,10,29.9t,u,y\n"]
)
def test_lines_above_a_table_without_a_header(saved, above):
    content = above + csv(A, header=False)
    with pytest.raises(DataError, match="--skip"):
        fit(saved(content), "#1", "#2", "#3")
    found = fit(saved(content, skip=2), "#1", "#2", "#3")
    check(found)
    assert found.data.index[0] == 3


@pytest.mark.parametrize(
    "content",
    [
        csv(A[["u", "y"]]),
        csv(A.assign(t=0)),
        '"u" "y"\n' + lines('"{n}" {u} {y}'),
        lines("u:{u},y:{y}"),
        "LabVIEW Measurement\t\nDelta_X\t4.0\t4.0\t\n***End_of_Header***\t\t\t\n"
        "X_Value\tu\ty\tComment\n" + lines("\t{u}\t{y}"),
    ],
    ids=lambda content: content[:9],
)
def test_a_sample_time_stands_in_for_a_time_column(saved, content):
    check(fit(saved(content, sample_time=4), None), step=4)
    assert saved(content, sample_time=4).read("y", time="t")["t"].iloc[-1] == 4 * 149


@pytest.mark.parametrize("named", ["t", "day"])
@pytest.mark.parametrize("form", ["%b %d, %Y", "%d %B %Y", "%d.%m.%Y", "%Y-%m-%d"])
@pytest.mark.parametrize("pause", ["68h", "49h", "24h"])
def test_a_date_and_a_time_in_two_columns(saved, named, form, pause):
    moments = pd.date_range("2024-05-24 14:00", periods=150, freq="60s")
    moments += (K >= 5).astype(int) * pd.Timedelta(pause)
    table = A.assign(day=moments.strftime(form), t=moments.strftime("%I:%M:%S %p"))
    seconds = saved(table).read("y", time=named)[named]
    np.testing.assert_array_equal(seconds, (moments - moments[0]).total_seconds())


def test_dates_that_add_nothing_are_not_in_the_way(saved):
    night, elapsed = "2024-03-04 23:00", stamps("2024-01-01", form="%T")
    for days, times in (
        (stamps(night, form="%d/%m/%Y"), stamps(night, form="%T")),
        ("2024-03-04", stamps(night, form="%T")),
        (stamps(night, form="%F"), elapsed),
    ):
        assert saved(A.assign(day=days, t=times)).read("y", time="t")["t"].iloc[-1] == 60 * 149
    days = np.where(K < 5, "04/03/2024", "06/03/2024")
    with pytest.raises(DataError, match="--date-order"):
        fit(saved(A.assign(day=days, t=stamps("2024-03-04 10:00", form="%T"))))


@pytest.mark.parametrize(
    ("start", "step", "zone", "form"),
    [
        ("2024-03-31 01:35", 60, "Europe/Berlin", "%F %T"),
        ("2024-10-27 01:50", 60, "Europe/Berlin", "%d.%m.%Y %H:%M"),
        ("2023-10-29 00:45", 60, "Europe/London", "%d/%m/%Y %T"),
        ("2024-03-10 01:55", 10, "America/Chicago", "%m/%d/%Y %I:%M:%S %p"),
        ("2024-11-03 00:30", 90, "America/Denver", "%m/%d/%Y %T"),
        ("2024-04-06 20:00", 900, "Australia/Sydney", "%F %T"),
        ("2024-10-26 06:00", 3600, "Europe/Paris", "%F %T"),
    ],
)
def test_a_change_of_summer_time_is_taken_out(saved, start, step, zone, form):
    table = A.assign(t=stamps(start, step, zone, form))
    typed = A.assign(t=pd.to_datetime(stamps(start, step, zone)))
    for data in (saved(table), typed, typed[::-1]):
        found = fit(data)
        check(found, step)
        assert "Summer time" in found.notes[0]


@pytest.mark.parametrize(
    "t", [K + 60 * (K >= 25), K + 7 * (K >= 90), stamps("2024-03-31 01:35", 60, "CET", "%T")]
)
def test_a_jump_that_no_calendar_explains_is_named(saved, t):
    with pytest.warns(FitWarning) as caught:
        fit(saved(A.assign(t=t)))
    assert "clock seems to jump" in str(caught[0].message)


def test_a_clock_that_is_set_back_needs_a_sample_time(saved):
    table = A.assign(t=stamps("2024-10-27 01:50", 60, "CET", "%T"))
    with pytest.raises(DataError, match=r"line 72.*summer time.*--sample-time"):
        fit(saved(table))
    check(fit(saved(table, sample_time=60)), 60)


@pytest.mark.parametrize("start", ["2024-03-14 01:35", "2024-03-31 11:35"])
def test_a_true_gap_of_an_hour_stays(start):
    table = reactor(k=np.arange(300), u=np.repeat([10.0, 15, 15, 15, 15, 15, 12, 12, 12, 12], 30))
    table = table.assign(t=stamps(start, count=300)).drop(range(45, 105))
    check(fit(table), 60)


@pytest.mark.parametrize(
    ("start", "step"),
    [("09:00:00", 5), ("09:00:35", 5), ("09:00:11", 7), ("09:00", 30), ("09:00", 2)],
)
def test_stamps_that_lost_their_seconds(saved, start, step):
    found = fit(saved(A.assign(t=stamps(f"2024-03-14 {start}", step, form="%m/%d/%Y %H:%M"))))
    check(found, step)
    assert "lost their seconds" in found.notes[0]


def test_lost_seconds_across_a_change_of_summer_time(saved):
    check(fit(saved(A.assign(t=stamps("2024-03-31 01:55", 5, "CET", "%F %H:%M")))), 5)


def test_hours_that_lost_their_digits_and_a_gap():
    check(fit(A.assign(t=(K / 600).round(2)).drop(range(110, 135))), 1 / 600)


@pytest.mark.parametrize("value", [-127, 85, -999, 9999, -9999.9, 32767])
@pytest.mark.parametrize("rows", [[0], [50, 51, 52, 53], range(100, 150), range(1, 150, 3)])
def test_a_probes_error_values_are_named_and_left_out(value, rows):
    with pytest.warns(FitWarning, match=f"error value in {len(rows)} row.*first to {value}"):
        check(fit(A.assign(y=A["y"].mask(np.isin(K, rows), value))))


def test_a_burst_of_wild_readings_is_named():
    with pytest.warns(FitWarning):
        found = fit(A.assign(y=A["y"].mask((K >= 50) & (K < 56), 200.0 + K)))
    assert "6 rows (rows 50, 51, 52, ...), first to 250" in found.warnings[0]


def test_an_error_value_in_the_input():
    with pytest.warns(FitWarning, match="input leaps.*-999"):
        check(fit(A.assign(u=A["u"].mask(K == 40, -999))))


@pytest.mark.parametrize(
    ("value", "rows"), [(0, range(50, 60)), (-45, range(50, 54)), (1372, range(120, 150))]
)
def test_an_unknown_error_value_is_named(saved, value, rows):
    table = A.assign(y=A["y"].mask(np.isin(K, rows), value))
    with pytest.warns(FitWarning):
        assert f"first to {value}" in " ".join(fit(table).warnings)
    check(fit(saved(table, missing=[value])))


@pytest.mark.parametrize("offset", [55, 50, -157, -162])
def test_a_signal_may_pass_through_such_a_value(offset):
    table = A.assign(y=((A["y"] + offset) * 8).round() / 8, u=A["u"] + 70)
    assert table["y"].isin([85, -127]).any()
    check(fit(table))
