"""No column name, parameter or recorded value spoils a run's files or its status."""

import csv
import datetime
import enum
import errno
from collections import deque
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymeasure.experiment import Metadata, Parameter, Procedure, Results, VectorParameter
from pymeasure.units import ureg

from aeflab import open_bench, open_run
from aeflab.errors import InputError
from aeflab.records.results_table import TableWriter, checked_columns, read_table
from aeflab_procedures import BenchProcedure, run


@pytest.fixture(scope="module")
def bench():
    with open_bench("sim:high-q,rings=1") as bench:
        yield bench


def doing(measure=lambda session: None, **members):
    return type("Own", (BenchProcedure,), {"measure": lambda self, session: measure(session), **members})()


def cells(path):
    with path.open(encoding="utf-8", newline="") as file:
        return [cell for row in csv.reader(file) for cell in row]


NAMES = ["# of ring", "x, y", 'the "top"', " padded ", "-3 dB width", "=1+1", "'=x", "λ [nm]", "a;b", "0.5", "ring #"]


def test_ordinary_names_come_back_as_they_were_given(bench, tmp_path):
    values = {name: float(index) for index, name in enumerate(NAMES)}
    done = run(doing(lambda session: [session.row(values) for _ in "ab"], DATA_COLUMNS=NAMES), bench, out=tmp_path)
    assert {name: list(column) for name, column in done.results().items()} == {k: [v, v] for k, v in values.items()}
    assert not [cell for cell in cells(done.path / "results.csv") if cell.startswith(("=", "-"))]


@given(st.lists(st.text(st.characters() | st.sampled_from("#,\"'=\n\r ;\ufeff")), min_size=1), st.text(), st.text())
def test_any_names_and_text_leave_the_table_whole_or_are_refused(tmp_path_factory, names, value, comment):
    try:
        columns = checked_columns(names)
    except InputError:
        return
    path = tmp_path_factory.getbasetemp() / "table.csv"
    writer = TableWriter(path, columns, [comment])
    writer.add(dict.fromkeys(columns, value))
    writer.add(dict.fromkeys(columns, 1.5))
    header, _, numbers = read_table(path)
    assert (header, numbers) == (columns, ["1.5"] * len(columns))


@pytest.mark.parametrize("name", ["two\nlines", "", 3, "Ring (index)", "Ratio (1/)"])
def test_a_name_that_cannot_be_kept_is_refused_before_any_run(name):
    with pytest.raises(InputError, match="the column"):
        doing(DATA_COLUMNS=["Time (s)", name])


def test_a_plain_pymeasure_procedure_can_emit_anything_into_a_cell(bench, tmp_path):
    class Stock(Procedure):
        DATA_COLUMNS = ("Bias (V)", "Anything", "Last")
        when = Metadata("Started", default="noon, =now")

        def execute(self):
            for value in ([1, 2], {"a": 1}, None, True, datetime.date(2026, 1, 5), np.array([4.0]), 1 + 2j):
                self.emit("results", {"Bias (V)": 5 * ureg.mV, "Anything": value, "Last": 9})

    done = run(Stock(), bench, out=tmp_path)
    _, *rows = done.table()
    kept = ["[1, 2]", '{"a": 1}', "nan", "True", "2026-01-05", "4.0", '{"real": 1.0, "imag": 2.0}']
    assert rows == [["0.005", cell, "9"] for cell in kept]
    assert len(Results.load(str(done.path / "results.csv"), Stock).data) == len(kept)


def test_parameters_stay_text_in_the_header_and_pymeasure_reads_them_back(bench, tmp_path):
    procedure = doing(
        die=Parameter("Die", default="die 3,=1+1;@x,-cmd"),
        day=Parameter("Day", default=datetime.date(2026, 1, 5)),
        place=VectorParameter("Place", default=[1.0, -2.5, -1e-07]),
        DATA_COLUMNS=["Time (s)"],
    )
    done = run(procedure, bench, out=tmp_path)
    assert done.summary["settings"] == {"die": procedure.die, "day": "2026-01-05", "place": [1.0, -2.5, -1e-07]}
    assert "die 3,'=1+1;'@x,'-cmd" in (done.path / "results.csv").read_text(encoding="utf-8")
    assert Results.load(str(done.path / "results.csv"), type(procedure)).procedure.place == procedure.place


@pytest.mark.parametrize(("name", "value"), [("scope", object()), ("status", "new")])
def test_a_parameter_that_cannot_be_kept_is_refused_by_name_and_leaves_no_folder(bench, tmp_path, name, value):
    with pytest.raises(InputError, match=f"'{name}'"):
        run(doing(**{name: Parameter("Mine", default=value)}), bench, out=tmp_path)
    assert not list(tmp_path.iterdir())


class Colour(enum.Enum):
    RED = "red"


@dataclass
class Point:
    x: float


EVERYDAY = [
    (datetime.datetime(2026, 1, 5, 23, 15), "2026-01-05T23:15:00"),
    (datetime.timedelta(minutes=2), 120.0),
    (np.datetime64("2026-01-05T23:15:00.000000001"), "2026-01-05T23:15:00.000000001"),
    (np.array([3], "m8[ms]"), [0.003]),
    (np.array([1 + 2j]), [{"real": 1.0, "imag": 2.0}]),
    (np.longdouble(0.5), 0.5),
    (np.ma.array([1.0, 2.0], mask=[False, True]), [1.0, None]),
    ({10, 9}, [9, 10]),
    ((Decimal("0.25"), Fraction(1, 2), Decimal("NaN")), [0.25, 0.5, None]),
    ({(1, 2): range(2), Colour.RED: deque("a")}, {"(1, 2)": [0, 1], "red": ["a"]}),
    (b"OK\xff", "OK\\xff"),
    ([Point(1.0), Path("a")], [{"x": 1.0}, "a"]),
    (pd.DataFrame({"a": [1, 2]}), {"a": [1, 2]}),
    (pd.Series([0.5]), [0.5]),
    (2 * ureg.mV, {"value": 2, "units": "millivolt"}),
    ("half a letter \ud83d", "half a letter \ud83d"),
]


def test_everyday_values_are_saved_in_a_result_and_with_a_trace(bench, tmp_path):
    values = {f"v{index}": value for index, (value, _) in enumerate(EVERYDAY)} | {"self": None}
    done = run(doing(lambda s: (s.record(**values), s.trace("t", values, x=[1, 2]))), bench, out=tmp_path)
    saved = open_run(done.path)
    for found in (saved.result, saved.trace("t").attributes):
        assert [found[key] for key in values] == [*(wanted for _, wanted in EVERYDAY), None]


def circle():
    items = []
    items.append(items)
    return items


@pytest.mark.parametrize(
    "save",
    [
        lambda session: session.record(fine=2, mine=[{"deep": print}]),
        lambda session: session.record(mine=circle()),
        lambda session: session.record(mine=10**5000),
        lambda session: session.record(mine={1: 0, "1": 0}),
        lambda session: session.record(mine="x" * 50_000_000),
        lambda session: session.row({"mine": object()}),
        lambda session: session.trace("t", mine=np.array([1j])),
        lambda session: session.trace("t", mine=[[1], [2, 3]]),
        lambda session: session.trace("t", **{"mine/V": [1]}),
        lambda session: (session.trace("mine 1", x=[1]), session.trace("mine/1", x=[2])),
    ],
)
def test_any_other_value_fails_the_run_by_its_name_and_keeps_the_rest(bench, tmp_path, save):
    with pytest.raises(InputError, match="mine") as caught:
        run(doing(lambda session: (session.record(fine=1), save(session)), DATA_COLUMNS=["mine"]), bench, out=tmp_path)
    saved = open_run(caught.value.run)
    assert (saved.status, saved.result["fine"], "mine" in saved.summary["error"]) == ("failed", 1, True)
    assert all(saved.trace(name)["x"] == 1 for name in saved.trace_names())


def test_an_error_that_cannot_even_be_printed_still_leaves_its_status(bench, tmp_path):
    class MuteError(Exception):
        def __str__(self):
            raise TypeError

    def fail(session):
        raise MuteError

    with pytest.raises(MuteError) as caught:
        run(doing(fail), bench, out=tmp_path)
    assert "MuteError" in open_run(caught.value.run).summary["error"]


def test_a_failed_write_names_its_file_and_the_run(cli, monkeypatch):
    def refuse(descriptor):
        if list(Path().glob("runs/*/traces")):
            raise OSError(errno.EFBIG, "File too large")

    monkeypatch.setattr("os.fsync", refuse)
    failed = cli("sweep", "--bench", "sim:high-q,rings=1")
    assert ".h5: File too large" in failed.err
    assert "The data so far is in" in failed.err
