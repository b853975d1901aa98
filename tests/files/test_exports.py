"""Tables in the layouts that instruments and data tools write, with invented numbers."""

import numpy as np
import pytest

from torchep.files import table
from torchep.files.signals import read_bits, read_recording

pytestmark = pytest.mark.filterwarnings("error")

A, B = np.random.default_rng(1).normal(size=(2, 40)).round(3)
TIMES = (np.arange(40) - 7) * 4e-9
RATE = 2.5e8


def rows(form, count=40):
    cells = zip(TIMES.tolist(), A.tolist(), B.tolist(), strict=True)
    return [form.format(n=n, t=t, ns=t * 1e9, a=a, b=b) for n, (t, a, b) in enumerate(cells)][
        :count
    ]


def text(head, form, count=40):
    return "\n".join([*head.split("|"), *rows(form, count), ""])


def beside(settings, form, count=40):
    left = settings.split("|") + [",,"] * count
    return "\n".join(f"{a},{b}" for a, b in zip(left, rows(form, count), strict=False))


def read(folder, content, name="", **options):
    (folder / "a.csv").write_text(content, "utf-8")
    return read_recording(f"{folder}/a.csv{name}", **options)


TEK = (
    "Record Length,2.5e+03,|Sample Interval,4e-09,|Trigger Point,7,|,,|,,|Source,CH1,|"
    "Vertical Units,V,|Vertical Scale,0.5,|Vertical Offset,0,|Horizontal Units,s,|"
    "Horizontal Scale,1e-6,|Pt Fmt,Y,|Yzero,0,|Probe Atten,10,|Firmware Version,FV:v22.01,"
)
DPO = (
    '"Record Length",40,"Points"|"Sample Interval",4e-9,s|"Trigger Point",7,"Samples"|"",,|'
    '"Horizontal Offset",-2e-8,s'
)
INFINIIUM = (
    "Revision:,0|Type:,interpolation|Points:,40|XInc:,4E-09|XUnits:,Second|YInc:,1E-05|"
    "YUnits:,Volt|Date:,3 FEB 2026|Time:,09:00:00|Max Bandwidth:,6E+09|Data:,"
)
LECROY = (
    "LECROYWR610Zi,1234,Waveform|Segments,1,SegmentSize,40|"
    "Segment,TrigTime,TimeSinceSegment1|#1,03-Feb-2026 09:00:00,0  |Time,Ampl"
)
VSA = "InputZoom,TRUE|InputCenter,1e9|Coupling,DC|XDelta,4e-9|XDomain,2|XUnit,Sec|YUnit,V"

# name: the file, what follows its name, the values and the sample rate
EXPORTS = {
    "Rigol, a unit of its own": (
        text("X,CH1,D0,Start,Increment,|Sequence,Volt,LA,0,4e-09", "{n},{a},{b},"),
        ":D0",
        B,
        RATE,
    ),
    "Rigol, counted": (
        text("X,CH1,Start,Increment,|Sequence,VOLT,-3e-07,4e-09", "{n},{a},"),
        "",
        A,
        RATE,
    ),
    "Rigol, two channels": (
        text("X,CH1,CH4,Start,Increment,|Sequence,Volt,Volt,0,4e-09,", "{n},{a},{b},"),
        ":CH4",
        B,
        RATE,
    ),
    "Rigol, timed": (text("X,CH1,|Second,Volt,", "{t:.7e},{a},"), "", A, RATE),
    "Rigol, unnamed axis": (
        text(",CH2,CH4|Second,Volt,Volt", "{t:.5e},{a},{b}, "),
        ":ch2",
        A,
        RATE,
    ),
    "Rigol, units in names": (
        text('"X","CH 1 (V)","CH 2 (V)"', "{t:.12f},{a},{b}"),
        ":CH2",
        B,
        RATE,
    ),
    "Rigol, settings in names": (text("CH1V,t0 =-2.8e-08, tInc = 4e-09,", "{a},,"), "", A, RATE),
    "Rigol, joined units": (text("Time(s),CH1V,CH2V", "{t:e},{a},{b}"), ":CH2", B, RATE),
    "Tektronix, beside": (beside(TEK, "  {t:.12f},  {a},"), "", A, RATE),
    "Tektronix, mostly settings": (beside(TEK, "{t:e},{a},", 16), "", A[:16], RATE),
    "Tektronix, with units": (beside(DPO, "{t:e},{a}"), "", A, RATE),
    "Tektronix, above": (
        text(
            "Model,MSO54|Channel,CH1|Sample Interval,4e-09|Record Length,40|Gating,0% to 100%|,|"
            "Label,|TIME,CH1",
            "{t:e},{a}",
        ),
        "",
        A,
        RATE,
    ),
    "Keysight, channel 3": (
        text("x-axis,3|second,Volt|-3.6E-08,|-3.2E-08,", "{t:+E},{a}") + "+1.32E-07,\n",
        ":3",
        A,
        RATE,
    ),
    "Keysight, an empty channel": (text("x-axis,1,2|second,Volt,Volt", "{t:+E},,{b}"), "", B, RATE),
    "Keysight, no units": (text("x-axis,1,2", "{t:+E},{a},{b}"), ":name=1", A, RATE),
    "Keysight, settings": (text(INFINIIUM, "{t:E}, {a}"), "", A, RATE),
    "Keysight, values only": (text(INFINIIUM, "{a}"), "", A, RATE),
    "Keysight, values under the settings'": (text(INFINIIUM, ",{a}"), "", A, RATE),
    "Keysight, analyzer": (text(VSA, "{a},{b}"), "", A + 1j * B, RATE),
    "Keysight, analyzer with tabs": (
        text(VSA.replace(",", "\t") + "|Y", "{a}\t{b}"),
        "",
        A + 1j * B,
        RATE,
    ),
    "LeCroy": (text(LECROY, "{t:g},{a}"), "", A, RATE),
    "LeCroy, spaces": (text(LECROY.replace(",", " "), "{t:g} {a}"), "", A, RATE),
    "Siglent": (
        text(
            "Record Length,Analog:40|Sample Rate,250000000.0|Vertical Scale,CH1: 0.05|"
            "Horizontal Scale, 0.00001|Second,Volt",
            "{t:.11f},{a}",
        ),
        "",
        A,
        RATE,
    ),
    "Siglent, a wrong interval": (
        text(
            "Sample Interval,CH1:0.0000000000013 CH2:0.0000000000013|Horizontal Units,s,,||"
            "Source,CH1,CH2|Second,Volt,Volt",
            "{t:.11f},{a},{b}",
        ),
        ":CH2",
        B,
        RATE,
    ),
    "Siglent, all beside": (
        "Record Length,40,,Source,CH1\nModel,X,,Second,Volt\n"
        + beside("Vertical Scale,2,", "{t:e},{a}"),
        "",
        A,
        RATE,
    ),
    "R&S, scope": (text("in s,C1 in V,C2 in V", "{t:E},{a},{b}"), ":C2", B, RATE),
    "R&S, analyzer": (
        text(
            "DataImportExport_MandatoryData;|Format;complex|Ch1_Samples;40|Ch1_Clock[Hz];2,5E+008|"
            "DataImportExport_EndHeaderSection;|IQ_I;IQ_Q",
            "{a};{b}",
        ).replace(".", ","),
        "",
        A + 1j * B,
        RATE,
    ),
    "Pico": (text("Time;Channel A|(ns);(V)|", "{ns:.1f};{a}").replace(".", ","), "", A, RATE),
    "two axes": (text("nr,time,ch1", "{n},{t:g},{a}"), "", A, RATE),
    "two unnamed axes": (text("", "{n} {t:g} {a}"), "", A, RATE),
    "time last": (text("", "{a} {t:g}"), "", A, RATE),
    "units in brackets": (text("Zeit [ns]   Kanal 1 [V]", "{ns:g} {a}"), "", A, RATE),
    "a rate in a comment": (text("# Sample rate: 250 MHz|# fc = 2.4e9", "{a}"), "", A, RATE),
    "a rate above": (text("fs,2.5e8", "{a},{b}"), "", A + 1j * B, RATE),
    "values below keys": (text("fs,fc,gain|2.5e8,1e9,30|I,Q", "{a},{b}"), "", A + 1j * B, RATE),
    "a spectrum has no rate": (text("Frequency (Hz),Level", "{n}.5,{a}"), "", A, None),
    "pandas": (text(",0,1", "{n},{a},{b}"), "", A + 1j * B, None),
    "pandas, a step": (text(",rx", "5{n:02}0,{a}", 5), "", A[:5], None),
    "pandas, time and index": (text(",time_ns,v", "{n},{ns:.1f},{a}"), "", A, RATE),
    "pandas, read and saved again": (text(",Unnamed: 0,0", "{n},1{n:02},{a}"), "", A, None),
    "pandas, an unnamed time": (text("0,1", "{t},{a}"), "", A, RATE),
    "pandas, complex": (text("0", "({a}{b:+}j)"), "", A + 1j * B, None),
    "pandas, dates": (text(",0", "2026-02-03 09:00:{n:02},{a}"), "", A, None),
    "pandas, one row": (",".join(map(str, range(40))) + "\n" + ",".join(map(str, A)), "", A, None),
    "R": (text('"im" "re"', '"{n}" {b} {a}'), "", A + 1j * B, None),
    "a label first": (text("kind,Q,I", "pilot,{b},{a}"), "", A + 1j * B, None),
    "a label, unnamed": (text("", "pilot {a} {b}"), "", A + 1j * B, None),
    "a label under settings": (text("Rate,1|kind,value", "pilot,{a}"), "", A, None),
    "notes with numbers": (text("v,note", '{a},"run {n}; 1,5 of 99999"'), "", A, None),
    "notes and decimal commas": (text("", "{a} {b} ok").replace(".", ","), "", A + 1j * B, None),
    "a rare note": (
        text("I,Q,note", "{a},{b},").replace(",\n", ",clipped\n", 1),
        "",
        A + 1j * B,
        None,
    ),
    "a damaged column not asked for": (
        text("tx,rx", "{b},{a}").replace(f"{B[3]},", "NaN,"),
        ":rx",
        A,
        None,
    ),
    "a shorter column": (text("tx,rx", "{a},{b}") + ",0.5\n", ":tx", A, None),
    "a row for each part": (
        f"Q,{','.join(map(str, B))}\nI,{','.join(map(str, A))}",
        "",
        A + 1j * B,
        None,
    ),
    "pairs in a row": (" ".join(rows("({a},{b})")), "", A + 1j * B, None),
    "pairs after a time": (text("", "{t:g},({a}, {b})"), "", A + 1j * B, RATE),
    "tuples": (text("", "({t:g}, {a})"), "", A, RATE),
    "names with commas": (text("# Q,I", "{b} {a}"), "", A + 1j * B, None),
    "names with spaces": (text("t imag real", "{t:g};{b};{a}"), "", A + 1j * B, RATE),
    "names in a sentence": (
        text("% columns: imaginary part, then real part", "{b}\t{a}"),
        "",
        A + 1j * B,
        None,
    ),
    "names above a rule": (text("Q I|-- --", "{b} {a}"), "", A + 1j * B, None),
    "a long title": (text("Time domain taps of the channel", "{a} {b}"), "", A + 1j * B, None),
    "a numbered name": (text("Channel 1", "{a}"), "", A, None),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(tmp_path, name):
    content, column, expected, rate = EXPORTS[name]
    recording = read(tmp_path, content, column)
    assert (recording.samples.tolist(), recording.sample_rate) == (expected.tolist(), rate)


@pytest.mark.parametrize("name", EXPORTS)
def test_rows_beyond_those_that_give_the_layout(tmp_path, monkeypatch, name):
    monkeypatch.setattr(table, "_SAMPLE_LINES", 30)
    monkeypatch.setattr(table, "_BLOCK_CHARACTERS", 50)
    content, column, expected, _ = EXPORTS[name]
    assert read(tmp_path, content, column).samples.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1e-7,1,5", "expected 2 cells"),
        ("1e-7", "expected 2 cells"),
        ("1e-7,", "an empty cell"),
        ("1e-7,1e999", "finite number"),
        ("1e-7,1-2", "finite number"),
        ("1e-7,-9.9E+37", r"-9.9e\+37 .*over-range"),
    ],
)
def test_a_fault_far_down_names_its_line(tmp_path, monkeypatch, row, message):
    monkeypatch.setattr(table, "_SAMPLE_LINES", 10)
    lines = text("time,v", "{t:e},{a}").split("\n")
    lines[33] = row
    with pytest.raises(ValueError, match=f"a.csv, line 34: .*{message}"):
        read(tmp_path, "\n".join(lines))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text("# magnitude phase", "{a},{b}"), "several columns"),
        (text("# the magnitude and the angle", "{a},{b}"), "several columns"),
        (text("gain,phase", "{a},{b}"), "several columns"),
        (text("t,CH1,CH2", "{t:e},{a},{n}"), "several columns"),
        (text("CH1;CH2", "{a} {b}"), "several columns"),
        (text("x-axis,1,2|second,Volt,Volt", "{t:E},{a},{b}"), "several columns"),
        (text("I,Q", "{a},"), "'Q' has no values"),
        (text("", "{t:e},{a}").lstrip("\n-"), "may be a damaged axis"),
        ("0.5,1\n(1.5),2\n0.1,3\n", r"line 2: expected a finite number, got '\(1.5\)'"),
        (text("", "{a} + j{n}"), "no table"),
        (text("", "{a} mV").replace("mV", "V", 3), "line 2: expected a finite number"),
        (text("", "{t:e},{a}V"), "line 2: expected a finite number"),
        (text("I,Q", "{a},{b}") * 2, "line 42: expected a finite number"),
        (text("kind,v", "pilot,{a}") * 2, "line 42: expected a finite number"),
        (INFINIIUM.replace("|", "\n"), "no table|expected a finite number"),
        ("Read me.\nThis folder\nhas 12 files\n", "no table"),
        (text("! made up|# GHz S MA R 50", "{n} {a} {b}"), "Touchstone is not read.*frequency"),
        (text("[Version] 2.0|#", "{n} {a} {b}"), "Touchstone"),
    ],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"a.csv.*({message})"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text("# tx rx", "{a},{b}"), "may be named 'tx' and 'rx'"),
        (text("0,1", "{a},{b}"), "pandas' default header.*a.csv:0,1"),
        ("0\n" + "1\n-1\n" * 8, "pandas' default header"),
        (text("I,Q", "{a}"), "'Q' has no values"),
        (text("I,Q|err,0.5|err,0.7", "{a},{b}"), "line 3: .* taken for a title"),
        (text("tx,rx|1,", "{a},{b}"), "begin on line 3"),
        (text("", "{t:e},{a}") * 3, "starts again after 40"),
        (text("time,I,Q", "{t:e},{a},{b}", 5) + "1e-6,1,1\n", "does not rise evenly"),
        (
            text(",0", "{n},{a}").replace(f"20,{A[20]}\n", ""),
            "not rise evenly, least after sample 20",
        ),
    ],
)
def test_warnings(tmp_path, content, message):
    with pytest.warns(UserWarning, match=message):
        read(tmp_path, content, ":rx" if "begin" in message else "")


@pytest.mark.parametrize("content", ["0\n0.5\n1\n0.5\n", "0\n1\n2\n1\n", "0,1\n0.5,0\n2,-1\n"])
def test_a_first_zero_that_pandas_cannot_have_written_is_a_value(tmp_path, content):
    assert len(read(tmp_path, content).samples) == content.count("\n")


def test_channels_side_by_side_with_a_time_each_are_not_i_and_q(tmp_path):
    content = text("", "{t:e},{a},{t:e},{b}")
    with pytest.raises(ValueError, match="several columns could be the signal"):
        read(tmp_path, content)
    samples, rate = read(tmp_path, content, ":4")
    assert (samples.tolist(), rate) == (B.tolist(), RATE)


@pytest.mark.parametrize("name", ["I/Q", "# imag real", "re+im"])
def test_one_column_that_is_named_for_both_parts_is_not_paired_with_itself(tmp_path, name):
    assert read(tmp_path, text(name, "{a}{b:+}j")).samples.tolist() == (A + 1j * B).tolist()
    with pytest.warns(UserWarning, match="is read as a real signal|has no values"):
        assert read(tmp_path, text(name, "{a}")).samples.tolist() == A.tolist()


def test_a_grid_of_points_is_no_repeating_axis(tmp_path):
    points = (np.arange(-31, 32, 2) + 1j * np.arange(-31, 32, 2)[:, None]).ravel()
    content = "\n".join(f"{point.real} {point.imag}" for point in points)
    assert np.array_equal(read(tmp_path, content).samples, points)


@pytest.mark.parametrize(("form", "error"), [(".2e", 1e-3), (".4e", 1e-6), (".12f", 1e-6)])
def test_the_rate_from_rounded_times(tmp_path, form, error):
    rate = 7_231_977
    lines = (f"{(n - 5000) / rate:{form}},{n % 7}" for n in range(6000))
    recording = read(tmp_path, "X,CH1\nSecond,Volt\n" + "\n".join(lines))
    assert recording.sample_rate == pytest.approx(rate, error)


def test_branches(tmp_path):
    both = np.c_[A, B]
    assert np.array_equal(
        read(tmp_path, text("0,1,2", "{a},{b},{a}"), branches=3).samples[:, :2], both
    )
    recording = read(tmp_path, text("t,CH1,CH2", "{t:e},{a},{b}"), branches=2)
    assert (recording.samples.tolist(), recording.sample_rate) == (both.tolist(), RATE)
    paired = np.c_[A + 1j * B, B + 1j * A]
    named = text("I1,I2,Q1,Q2", "{a},{b},{b},{a}")
    assert np.array_equal(read(tmp_path, named, branches=2).samples, paired)
    with pytest.raises(ValueError, match=r"each of 2 branches, got 4.*file:1,2,3,4"):
        read(tmp_path, text("", "{a},{b},{b},{a}"), branches=2)
    assert np.array_equal(read_recording(f"{tmp_path}/a.csv:1,2,3,4", branches=2).samples, paired)
    with pytest.raises(ValueError, match="the I and Q of one"):
        read(tmp_path, text("I,Q", "{a},{b}"), branches=2)


@pytest.mark.parametrize(
    "content",
    [
        "1,0,1,1\n0,0,1,0\n",
        ",0,1,2,3\n0,1,0,1,1\n1,0,0,1,0\n",
        "bit\n1\n0\n1\n1\n0\n0\n1\n0\n",
        "1 0\n0 0\n1 1\n1 0\n",
        ",1,0\n,0,0\n,1,1\n,1,0\n",
    ],
)
def test_bits(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    assert read_bits(tmp_path / "a.csv", 4).tolist() == [[1, 0, 1, 1], [0, 0, 1, 0]]
