"""Windows' ways of ending a program, through stand-ins for kernel32 and user32. None of this has run on Windows."""

import ctypes
import queue
import threading
from concurrent.futures import Future
from unittest.mock import Mock

import pytest

from aeflab import open_bench, open_run
from aeflab.bench.stopping import windows
from aeflab.errors import AbortedError
from aeflab_procedures import BenchProcedure, run
from support.benches import PATIENCE_S, served, virtual, wait_for, with_timeouts

# From Microsoft's documentation of the Windows API.
QUERY_END, END, POWER, CLOSE, PAINT = 0x11, 0x16, 0x218, 0x10, 0x0F
AWAKE, MAY_SLEEP = 0x80000001, 0x80000000
WINDOW_PROCEDURE = ctypes.CFUNCTYPE(ctypes.c_ssize_t, ctypes.c_void_p, ctypes.c_uint, ctypes.c_size_t, ctypes.c_ssize_t)


class FakeWindows:
    """Delivers a message as Windows does: to the registered procedure, in the window's thread, from GetMessageW."""

    def __init__(self):
        self.kernel32, self.user32, self.sleep_states = Mock(), Mock(), {}
        self._messages = queue.Queue()
        self.kernel32.GetModuleHandleW.return_value = self.user32.CreateWindowExW.return_value = 1234
        self.kernel32.SetThreadExecutionState.side_effect = self._set_state
        self.user32.DefWindowProcW.return_value = 77
        self.user32.GetMessageW.side_effect = self._get_message

    def _set_state(self, flags):
        self.sleep_states[threading.get_ident()] = flags.value
        return MAY_SLEEP

    def _get_message(self, *_):
        address = self.user32.RegisterClassW.call_args.args[0].contents.lpfnWndProc
        while sent := self._messages.get():
            sent[0].set_result(WINDOW_PROCEDURE(address)(1234, *sent[1]))
        return 0

    def send(self, *message):
        self._messages.put((answer := Future(), message))
        return answer.result(PATIENCE_S)

    def console_event(self, event):
        return self.kernel32.SetConsoleCtrlHandler.call_args.args[0](event)

    def quit(self):
        self._messages.put(None)


@pytest.fixture
def system(monkeypatch):
    system = FakeWindows()
    watcher = windows.SessionWatcher(lambda name: getattr(system, name), ctypes.CFUNCTYPE)
    monkeypatch.setattr(windows, "session_watcher", lambda: watcher)
    monkeypatch.setattr(windows, "_TIME_TO_SAVE_S", 0.0)
    yield system
    system.quit()


@pytest.fixture
def rig(tmp_path):
    with served(with_timeouts(virtual("rings=1"), 1.0), tmp_path) as rig:
        yield rig


def switch_on(bench, system):
    bench.light.on()
    bench.heaters.set(3.0)
    bench.electrodes.set(2.0)
    wait_for(lambda: system.sleep_states)


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        (lambda system: system.send(END, 1, 0x80000000), "logged off"),
        (lambda system: system.send(END, 1, 0), "shutting down"),
        (lambda system: system.send(END, 1, 1), "restarting"),  # ENDSESSION_CLOSEAPP, as for an update
        (lambda system: system.send(POWER, 4, 0), "put to sleep"),
        (lambda system: system.send(CLOSE, 0, 0), "asked the program to close"),
        (lambda system: system.console_event(2), "console was closed"),
    ],
)
def test_the_bench_is_safe_before_the_handler_returns_and_the_run_says_why(system, rig, tmp_path, event, reason):
    class Blocked(BenchProcedure):
        def measure(self, session):
            switch_on(session.bench, system)
            event(system)
            assert rig.live == []

    with pytest.raises(AbortedError, match=reason) as caught:
        run(Blocked(), rig.file, out=tmp_path)
    assert open_run(caught.value.run).status == "aborted"


def test_a_shutdown_that_is_called_off_stops_nothing(system, rig):
    with open_bench(rig.file) as bench:
        switch_on(bench, system)
        assert (system.send(QUERY_END, 0, 0), system.user32.ShutdownBlockReasonCreate.called) == (1, True)
        assert (system.send(END, 0, 0), system.user32.ShutdownBlockReasonDestroy.called) == (0, True)
        assert (system.send(PAINT, 0, 0), system.console_event(0)) == (77, False)
        assert (len(rig.live), bench.clock.stop_reason) == (3, None)


def test_the_window_is_top_level_since_no_other_kind_hears_of_a_log_off(system):
    wait_for(lambda: system.user32.GetMessageW.called)
    assert system.user32.CreateWindowExW.call_args.args[8] is None


def test_the_pc_stays_awake_while_a_bench_is_open_and_no_longer(system, rig):
    with open_bench(rig.file):
        wait_for(lambda: list(system.sleep_states.values()) == [AWAKE])
    wait_for(lambda: list(system.sleep_states.values()) == [MAY_SLEEP])


def test_a_silent_laser_takes_none_of_the_others_seconds(system, rig):
    bench = open_bench(rig.file)
    switch_on(bench, system)
    rig.backend.inject("timeout", "laser", lasting=True)
    closing = threading.Thread(target=system.console_event, args=(2,))
    closing.start()
    wait_for(lambda: len(rig.live) == 1)
    assert bench.rack.states["laser"] == "ok", "the others waited for the laser's timeout"
    rig.backend.clear_faults()
    closing.join()
    assert rig.live == []
    bench.close()
