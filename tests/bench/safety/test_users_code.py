"""A stop leaves the bench safe whatever the procedure's own code is doing, and its processes get nothing of ours."""

import asyncio
import concurrent.futures
import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import time

import pytest
from pymeasure.experiment import Procedure

from aeflab import open_bench, open_run
from aeflab.bench.stopping import signals, watchdog
from aeflab.errors import AbortedError, BenchBusyError, InputError
from aeflab_procedures import BenchProcedure, run
from aeflab_sim import truth
from support.benches import PATIENCE_S, served, virtual, wait_for

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals, and forks"),
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]


class Live(BenchProcedure):
    """Switches the bench on, and then calls ``during``."""

    def __init__(self, during, after=lambda: None):
        super().__init__()
        self.during, self.after = during, after

    def measure(self, session):
        session.bench.light.on()
        session.bench.heaters.set(3.0)
        self.during()

    def shutdown(self):
        self.after()


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.setattr(watchdog, "GRACE_S", 0.1)
    with open_bench(virtual("rings=1")) as bench:
        yield bench
        assert is_safe(bench)


def is_safe(bench):
    return truth.unsafe_outputs(bench.backend) == []


def soon(name):
    threading.Timer(0.05, os.kill, (os.getpid(), getattr(signal, name))).start()


def status(folder):
    (path,) = folder.glob("2*")
    return open_run(path).status


def wait_for_a_line():
    reading, writing = os.pipe()
    with os.fdopen(reading) as keyboard, os.fdopen(writing, "w"):
        keyboard.readline()


def compute():
    end_s = time.monotonic() + PATIENCE_S
    while time.monotonic() < end_s:
        pass


def wait_for_a_pool():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pool.apply(time.sleep, (PATIENCE_S,))


@pytest.mark.parametrize(
    ("name", "work"),
    [
        ("SIGINT", lambda: time.sleep(PATIENCE_S)),
        ("SIGTERM", wait_for_a_line),
        ("SIGHUP", compute),
        ("SIGQUIT", wait_for_a_pool),
        ("SIGUSR1", lambda: threading.Event().wait(PATIENCE_S)),
    ],
)
def test_a_signal_ends_whatever_the_procedure_waits_for(bench, tmp_path, name, work):
    with pytest.raises(AbortedError, match="Ctrl-C" if name == "SIGINT" else name):
        run(Live(lambda: (soon(name), work(), pytest.fail("it was not interrupted"))), bench, out=tmp_path, hold=True)
    assert status(tmp_path) == "aborted"


def test_a_signal_during_an_exchange_is_not_lost_to_the_sleep_after_it(bench, tmp_path):
    def work():
        bench.rack.call("laser", lambda: signal.raise_signal(signal.SIGTERM))
        pytest.fail("it went on")

    with pytest.raises(AbortedError, match="SIGTERM"):
        run(Live(work), bench, out=tmp_path)


def test_a_signal_during_the_last_ramps_still_stops_the_script(tmp_path, monkeypatch):
    with open_bench(virtual("rings=1")) as bench:
        monkeypatch.setattr(bench.light, "forget", lambda: signal.raise_signal(signal.SIGINT))
        with pytest.raises(AbortedError, match="Ctrl-C"):
            run(Live(lambda: None), bench, out=tmp_path)
        monkeypatch.undo()
        assert is_safe(bench)
        assert status(tmp_path) == "finished"


def test_a_procedure_that_swallows_the_stop_is_made_safe_and_a_second_signal_ends_it(bench, tmp_path, monkeypatch):
    def stubborn():
        with contextlib.suppress(Exception):
            signal.raise_signal(signal.SIGTERM)
        wait_for(lambda: is_safe(bench))
        monkeypatch.setattr(signals, "_INSISTING_S", 0.0)
        with contextlib.suppress(Exception):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt):
        run(Live(stubborn), bench, out=tmp_path)
    assert status(tmp_path) == "aborted"


def test_the_bench_is_made_safe_while_the_main_thread_is_in_a_long_call_into_c(bench, tmp_path, monkeypatch):
    """Python runs no handler during such a call. A wait that the signal does not wake stands in for it."""
    monkeypatch.setattr(signals._state, "handled_s", -1e9)
    busy, seen = threading.Event(), []

    def watch():
        busy.wait()
        signal.pthread_kill(threading.get_ident(), signal.SIGTERM)  # wakes no other thread
        wait_for(lambda: is_safe(bench))
        seen.append(signals._state.handled_s)
        done.release()

    done = threading.Lock()
    done.acquire()
    threading.Timer(0.0, watch).start()
    with pytest.raises(AbortedError, match="SIGTERM"):
        run(Live(lambda: (threading.Timer(0.3, busy.set).start(), done.acquire())), bench, out=tmp_path)
    assert seen == [-1e9]


def test_a_thread_pool_that_waits_for_its_job_on_the_way_out_does_not_keep_the_bench_live(bench, tmp_path):
    def work():
        with concurrent.futures.ThreadPoolExecutor() as pool:
            job = pool.submit(wait_for, lambda: is_safe(bench))
            jobs.append(job)
            signal.raise_signal(signal.SIGINT)

    jobs = []
    with pytest.raises(AbortedError):
        run(Live(work), bench, out=tmp_path)
    assert jobs[0].result()


def test_a_shutdown_that_hangs_does_not_keep_the_bench_live(bench, tmp_path):
    def hang():
        signal.raise_signal(signal.SIGTERM)
        wait_for(lambda: is_safe(bench))

    with pytest.raises(AbortedError, match="SIGTERM") as caught:
        run(Live(lambda: None, hang), bench, out=tmp_path, hold=True)
    assert (status(tmp_path), getattr(caught.value, "__notes__", [])) == ("aborted", [])


def test_a_stop_from_another_thread_makes_the_bench_safe_under_a_procedure_that_never_looks(bench, tmp_path):
    with pytest.raises(AbortedError, match="by hand"):
        run(Live(lambda: (bench.request_stop("by hand"), wait_for(lambda: is_safe(bench)))), bench, out=tmp_path)


def test_a_script_that_clears_a_stop_keeps_its_outputs(bench, monkeypatch):
    monkeypatch.setattr(watchdog, "GRACE_S", 0.2)
    bench.heaters.set(2.0)
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    bench.clear_stop()
    time.sleep(0.5)
    assert bench.heaters.read_back_v() == pytest.approx(2.0, abs=0.01)
    bench.make_safe()


def test_asyncio_still_hears_its_own_signals_while_a_bench_is_open():
    async def main():
        heard = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGUSR2, heard.set)
        with open_bench(virtual("rings=1")) as bench:
            for _ in range(2):
                heard.clear()
                signal.raise_signal(signal.SIGUSR2)
                await asyncio.wait_for(heard.wait(), PATIENCE_S)
                assert bench.clock.stop_reason is None
                bench.close()

    asyncio.run(main())


def test_a_stop_during_startup_skips_execute_and_not_shutdown(bench, tmp_path):
    called = []

    class Slow(Procedure):
        def startup(self):
            self.bench.request_stop("aborted")

        def execute(self):
            called.append("execute")

        def shutdown(self):
            called.append("shutdown")

    with pytest.raises(AbortedError):
        run(Slow(), bench, out=tmp_path)
    assert (called, status(tmp_path)) == (["shutdown"], "aborted")


def test_a_pool_can_give_up_on_its_worker_and_the_run_goes_on(bench, tmp_path):
    def give_up():
        for patience_s in (0.0, 0.1):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                pool.apply_async(time.sleep, (PATIENCE_S,)).wait(patience_s)
                (worker,) = pool._pool
            assert worker.exitcode in (0, -signal.SIGTERM)
        time.sleep(0.3)
        assert not is_safe(bench)

    assert run(Live(give_up), bench, out=tmp_path).status == "finished"


def test_a_forked_child_that_leaves_through_the_run_touches_neither_its_bench_nor_its_folder(tmp_path):
    parent = os.getpid()

    def fork():
        if (child := os.fork()) == 0:
            with pytest.raises(InputError):
                procedure.bench.heaters.set(1.0)
            sys.exit(signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL)
        assert os.waitpid(child, 0)[1] == 0
        assert (len(rig.live), status(tmp_path)) == (2, "running")

    with served(virtual("rings=1"), tmp_path) as rig:
        procedure = Live(fork)
        try:
            assert run(procedure, rig.file, out=tmp_path).status == "finished"
        finally:
            if os.getpid() != parent:
                os._exit(int(getattr(sys.exception(), "code", 1)))
        assert rig.live == []


def test_a_second_run_on_the_bench_is_refused_from_any_thread_and_the_first_goes_on(bench, tmp_path):
    def second():
        with pytest.raises(BenchBusyError, match="Live is running on it"):
            run(Live(lambda: None), bench, out=tmp_path)

    def first():
        second()
        with concurrent.futures.ThreadPoolExecutor() as pool:
            pool.submit(second).result()
        assert bench.heaters.read_back_v() == pytest.approx(3.0, abs=0.01)

    run(Live(first), bench, out=tmp_path)
    assert status(tmp_path) == "finished"


def test_one_procedure_cannot_be_in_two_runs(bench, tmp_path):
    procedure = Live(lambda: run(procedure, "sim:high-q,rings=1", out=tmp_path))
    with pytest.raises(BenchBusyError, match="running already"):
        run(procedure, bench, out=tmp_path)


def test_a_program_that_opens_its_bench_twice_is_told_to_close_it(tmp_path):
    with served(virtual("rings=1"), tmp_path) as rig, open_bench(rig.file), pytest.raises(BenchBusyError) as caught:
        open_bench(rig.file)
    assert caught.match(r"this program .* close\(\)")


def test_a_bench_that_no_signal_could_reach_says_so(tmp_path):
    open_bench(virtual("rings=1")).close()  # gives back the handlers of any procedure that stands by
    with served(virtual("rings=1"), tmp_path) as rig, pytest.warns(RuntimeWarning, match="main thread"):  # noqa: SIM117
        with concurrent.futures.ThreadPoolExecutor() as pool:
            pool.submit(open_bench, rig.file).result().close()
