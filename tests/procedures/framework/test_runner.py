"""The runner, against each fault of pymeasure that it is there to cover."""

import errno
import signal
import socket
import threading
from typing import ClassVar

import numpy as np
import pytest
from pymeasure.experiment import FloatParameter, Procedure, Results, Worker

from aeflab.bench.bench import open_bench
from aeflab.errors import AbortedError, ChipError, InputError, StateLostError
from aeflab.records import runs
from aeflab.records.runs import open_run
from aeflab_procedures import Align, BenchProcedure, ResonanceSweep, run
from aeflab_sim import truth
from support.benches import PATIENCE_S, virtual, wait_for

CHIP = "sim:high-q,rings=2"


class Stock(Procedure):
    """A procedure that knows nothing of aeflab but ``self.bench``."""

    level_v = FloatParameter("Level", units="V", default=2.0)
    DATA_COLUMNS: ClassVar = ["Level (V)", "Power (W)", "Note"]

    def __init__(self, during=lambda self: None, after=lambda self: None):
        super().__init__()
        self.during, self.after = during, after

    def execute(self):
        self.bench.light.on()
        self.bench.heaters.set(self.level_v)
        self.during(self)

    def shutdown(self):
        self.after(self)


class Endless(BenchProcedure):
    DATA_COLUMNS: ClassVar = ["Time (s)"]

    def measure(self, session):
        session.bench.light.on()
        session.bench.heaters.set(3.0)
        session.row({})
        while True:
            session.bench.wait(1.0)


def raising(error):
    def fail(procedure):
        raise error

    return fail


@pytest.fixture
def bench():
    with open_bench(virtual()) as bench:
        yield bench
        assert truth.unsafe_outputs(bench.backend) == []


def only_run(folder):
    (path,) = folder.glob("2*")
    return open_run(path)


def test_the_caller_gets_the_exception_and_the_folder_the_real_status(bench, tmp_path):
    procedure = Stock(raising(KeyError("mine")))
    with pytest.raises(KeyError, match="mine"):
        run(procedure, bench, out=tmp_path, hold=True)
    assert (only_run(tmp_path).status, procedure.status) == ("failed", Procedure.FAILED)
    assert "Traceback" in (only_run(tmp_path).path / "run.log").read_text(encoding="utf-8")


def test_an_exception_in_shutdown_fails_the_run_and_skips_no_clean_up(bench, tmp_path):
    procedure = Stock(after=raising(ValueError("late")))
    with pytest.raises(ValueError, match="late"):
        run(procedure, bench, out=tmp_path)
    assert (only_run(tmp_path).status, procedure.status) == ("failed", Procedure.FAILED)


def test_an_exception_in_shutdown_does_not_hide_the_first(bench, tmp_path):
    with pytest.raises(KeyError) as caught:
        run(Stock(raising(KeyError()), raising(ValueError("late"))), bench, out=tmp_path)
    assert "late" in caught.value.__notes__[0]


@pytest.mark.parametrize(("number", "error"), [(signal.SIGTERM, AbortedError), (signal.SIGINT, KeyboardInterrupt)])
def test_a_signal_breaks_into_a_stock_procedure_and_its_shutdown_still_runs(bench, tmp_path, number, error):
    seen = []
    procedure = Stock(lambda self: signal.raise_signal(number), lambda self: seen.append(self.bench.read_w()))
    with pytest.raises(error):
        run(procedure, bench, out=tmp_path)
    assert (len(seen), only_run(tmp_path).status) == (1, "aborted")


def test_after_ctrl_c_the_next_run_works_and_closing_gives_the_handlers_back(tmp_path):
    mine = lambda *_: None  # noqa: E731
    before = signal.signal(signal.SIGINT, mine)
    try:
        with open_bench(CHIP) as bench:
            with pytest.raises(AbortedError, match="Ctrl-C"):
                run(Endless(), bench, out=tmp_path, on_event=lambda *_: signal.raise_signal(signal.SIGINT))
            assert run(Stock(), bench, out=tmp_path).status == "finished"
        assert signal.getsignal(signal.SIGINT) is mine
    finally:
        signal.signal(signal.SIGINT, before)


def test_with_no_bench_open_ctrl_c_is_still_pythons_own():
    Align()
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


def test_numpy_numbers_are_saved_as_numbers_and_text_as_one_cell_of_text(bench, tmp_path):
    def emit(self):
        self.emit("results", {"Level (V)": np.int64(3), "Power (W)": np.float32(0.25), "Note": '=1+1,"x"\ny'})
        self.emit("batch results", {"Level (V)": np.arange(2), "Power (W)": np.ones(2, "f4"), "Note": ["a", "b"]})

    done = run(Stock(emit), bench, out=tmp_path)
    data = Results.load(str(done.path / "results.csv"), procedure_class=Stock).data
    assert data.to_dict("list") == {
        "Level (V)": [3, 0, 1],
        "Power (W)": [0.25, 1, 1],
        "Note": ['\'=1+1,"x" y', "a", "b"],
    }


def test_a_wavelength_keeps_a_tenth_of_a_picometre_through_the_files(tmp_path):
    done = run(ResonanceSweep(start_nm=1549.1234, stop_nm=1551), CHIP, out=tmp_path)
    loaded = Results.load(str(done.path / "results.csv"), procedure_class=ResonanceSweep)
    assert loaded.procedure.start_nm == open_run(done.path).summary["settings"]["start_nm"] == 1549.1234


@pytest.mark.parametrize("value", [float("nan"), -1, 1e9])
def test_a_parameter_out_of_range_is_refused_and_not_clipped(value):
    with pytest.raises(InputError, match="Probe wavelength"):
        Align(probe_nm=value)


def test_each_run_gets_a_folder_of_its_own_even_within_one_second(bench, tmp_path):
    procedure = Stock(lambda self: self.emit("results", {"Level (V)": 1.0, "Power (W)": 1.0, "Note": "x"}))
    done = [run(procedure, bench, out=tmp_path) for _ in range(3)]
    assert len({each.path for each in done}) == 3
    assert [len(each.results()["Level (V)"]) for each in done] == [1, 1, 1]
    assert sorted(path.name for path in done[0].path.iterdir()) == [
        "bench.yaml",
        "results.csv",
        "run.log",
        "summary.json",
    ]


def test_opening_a_run_imports_nothing_that_its_header_names(bench, tmp_path, monkeypatch):
    path = run(Stock(), bench, out=tmp_path).path
    (tmp_path / "named_in_header.py").write_text("raise SystemExit", encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    text = (path / "results.csv").read_text(encoding="utf-8")
    assert Stock.__module__ in text
    (path / "results.csv").write_text(text.replace(Stock.__module__, "named_in_header"), encoding="utf-8")
    assert list(open_run(path).results()) == Stock.DATA_COLUMNS


def test_a_run_listens_on_no_port(tmp_path, monkeypatch):
    monkeypatch.setattr(socket.socket, "bind", raising(AssertionError("bound")))
    monkeypatch.setattr(Worker, "__init__", raising(AssertionError("a worker may publish with zmq")))
    assert run(Stock(), CHIP, out=tmp_path).status == "finished"


def test_hold_leaves_the_operating_point_after_a_success(bench, tmp_path):
    run(Stock(), bench, out=tmp_path, hold=True)
    assert len(truth.unsafe_outputs(bench.backend)) == 3
    bench.make_safe()


def test_a_failed_instrument_is_blamed_before_the_chip(bench, tmp_path):
    def lose_the_light(self):
        self.bench.backend.inject("interlock", lasting=True)
        raise ChipError("no light")

    with pytest.raises(StateLostError, match="laser"):
        run(Stock(lose_the_light), bench, out=tmp_path)


def test_a_run_that_fills_the_disk_can_still_say_so(bench, tmp_path, monkeypatch):
    def used():
        return sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())

    def fill(self):
        size, write = used(), runs.write_atomically

        def within_the_disk(path, content):
            if used() + len(content) > size:
                raise OSError(errno.ENOSPC, "No space left on device")
            write(path, content)

        monkeypatch.setattr(runs, "write_atomically", within_the_disk)
        self.session.record(more=1)

    with pytest.raises(OSError, match="No space"):
        run(Stock(fill), bench, out=tmp_path)
    assert (only_run(tmp_path).status, "No space" in only_run(tmp_path).summary["error"]) == ("failed", True)


def started(procedure, tmp_path):
    results = Results(procedure, str(tmp_path / "window.csv"))
    worker = Worker(results, port=None)
    worker.start()
    return worker, results


@pytest.mark.parametrize(("spec", "status"), [(CHIP, "finished"), (f"{CHIP},light=no", "failed")])
def test_a_stock_worker_gets_the_results_a_run_folder_and_a_safe_bench(tmp_path, spec, status):
    procedure = Align(bench_file=spec, out=tmp_path)
    worker, results = started(procedure, tmp_path)
    threading.Thread.join(worker, PATIENCE_S)
    assert only_run(tmp_path).status == Procedure.STATUS_STRINGS[procedure.status].lower() == status
    assert set(results.data["Ring"]) == ({1, 2} if status == "finished" else set())
    assert truth.unsafe_outputs(procedure.bench.backend) == []


def test_stopping_a_stock_worker_aborts_safely(tmp_path):
    procedure = Endless(bench_file=CHIP, out=tmp_path)
    worker, _ = started(procedure, tmp_path)
    wait_for(lambda: hasattr(procedure, "bench") and truth.unsafe_outputs(procedure.bench.backend))
    worker.stop()
    threading.Thread.join(worker, PATIENCE_S)
    assert (only_run(tmp_path).status, procedure.status) == ("aborted", Procedure.ABORTED)
    assert truth.unsafe_outputs(procedure.bench.backend) == []


def test_a_stock_window_runs_a_procedure_and_its_widgets_keep_every_digit(tmp_path, request):
    pytest.importorskip("pytestqt")
    from pymeasure.display.windows import ManagedWindow

    qtbot = request.getfixturevalue("qtbot")
    inputs = ["bench_file", "out", "probe_nm"]
    window = ManagedWindow(Align, inputs=inputs, displays=inputs, x_axis="Time (s)", y_axis="Heater (V)")
    qtbot.addWidget(window)
    window.manager.port = None
    window.directory = str(tmp_path)
    for name, value in zip(inputs, (CHIP, str(tmp_path), 1551.1234), strict=True):
        getattr(window.inputs, name).setValue(value)
    with qtbot.waitSignal(window.manager.finished, timeout=30_000):
        window.queue()
    assert only_run(tmp_path).result["channels"][0]["probe_nm"] == 1551.1234


def test_a_procedure_with_nothing_to_run_is_refused_before_its_run_starts(tmp_path):
    class Misspelt(BenchProcedure):
        def meassure(self, session):
            session.bench.light.on()

    with pytest.raises(InputError, match="Misspelt has no method measure"):
        run(Misspelt(), CHIP, out=tmp_path / "runs")
    assert not (tmp_path / "runs").exists()


def test_a_procedure_may_write_execute_in_place_of_measure(tmp_path):
    class Direct(BenchProcedure):
        def execute(self):
            self.session.record(answer=42)

    assert run(Direct(), CHIP, out=tmp_path).result["answer"] == 42


def test_a_row_with_a_misspelt_column_stops_the_run_and_keeps_the_rows_before_it(tmp_path):
    class Misspelt(BenchProcedure):
        DATA_COLUMNS: ClassVar = ["Time (s)", "Level"]

        def measure(self, session):
            session.row({"Level": 1})
            session.row({"Levle": 2})

    with pytest.raises(InputError, match="'Levle' is not in the procedure's DATA_COLUMNS"):
        run(Misspelt(), CHIP, out=tmp_path)
    assert list(only_run(tmp_path).results()["Level"]) == [1]
