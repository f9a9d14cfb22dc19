"""The window under load: the event loop, panning, a knob's latency, and memory.

Times are on the wall, and in brackets the CPU time of all threads over the same stretch. On a quiet machine the two
agree; on a busy one the second says what the window itself costs. Name parts to run only those.
"""

import gc
import os
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

import numpy as np
from qtpy.QtCore import QEventLoop, QSettings, Qt, QTimer
from qtpy.QtWidgets import QApplication

from aeflab.arrays import FloatArray
from aeflab_gui.app import responsive
from aeflab_gui.charts.chart import Chart, line
from aeflab_gui.plotting.plot import Plot
from aeflab_gui.window.main_window import Window
from aeflab_procedures import Calibrate

Figure = tuple[str, str, str, str]

REFRESHES = 10_000
# The window keeps its plots until the program ends. pyqtgraph can crash if the collector frees a whole one sooner.
_CLOSED_PLOTS: list[object] = []


def until(condition: Callable[[], object]) -> None:
    loop, timer = QEventLoop(), QTimer(timerType=Qt.TimerType.PreciseTimer)
    timer.timeout.connect(lambda: loop.quit() if condition() else None)
    timer.start(2)
    loop.exec()


def pause(seconds: float) -> None:
    end_s = time.perf_counter() + seconds
    until(lambda: time.perf_counter() > end_s)


def calibrate(window: Window, range_l: float = 8.0) -> Callable[[], bool]:
    """Start a calibration, and return whether it is over. A new range keeps its design from being remembered."""
    window.tabs.setCurrentWidget(window.procedures)
    window.procedures.choose(Calibrate).inputs["range_l"].setText(str(range_l))
    window.procedures.hold.setChecked(True)
    window.procedures.start.click()
    return lambda: window.procedures.queue.running is None


def clocks_ms() -> FloatArray:
    return 1e3 * np.array([time.perf_counter(), time.process_time()])


def both(times_ms: FloatArray) -> str:
    return f"{times_ms[0]:.0f} ({times_ms[1]:.0f}) ms"


def longest_gap_ms(over: Callable[[], bool]) -> FloatArray:
    ticks_ms = [clocks_ms()]
    until(lambda: ticks_ms.append(clocks_ms()) or over())
    return np.diff(ticks_ms, axis=0).max(axis=0)


def event_loop(window: Window) -> Iterator[Figure]:
    window.tabs.setCurrentWidget(window.procedures)
    pause(0.2)
    end_s = time.perf_counter() + 3
    idle_ms = longest_gap_ms(lambda: time.perf_counter() > end_s)
    busy_ms = np.max([longest_gap_ms(calibrate(window, range_l)) for range_l in (7.8, 7.9, 8.0)], axis=0)
    yield "longest block in 3 calibrations", both(busy_ms), f"{both(idle_ms)} with none", "<= 50 ms"


def panning(window: Window) -> Iterator[Figure]:
    import pyqtgraph as pg

    x = np.linspace(1500.0, 1600.0, 1_000_000)
    y = 1 / (1 + 0.9 / (1 + (np.sin(np.pi * x / 8.29) * 90) ** 2)) + np.random.default_rng(0).normal(0, 1e-3, len(x))
    y[512_345] = 0.01
    ours, theirs = Plot(Chart("", ""), ""), pg.PlotWidget()
    ours.draw(Chart("Wavelength (nm)", "Power (mW)", [line("", x, y)]))
    theirs.plot(x, y)
    rates = []
    for number, widget in enumerate((ours, theirs)):
        widget.resize(1000, 500)
        widget.show()
        pause(0.3)
        over, frames, start_s = calibrate(window, 7.5 + 0.1 * number), 0, time.perf_counter()
        while not over():
            widget.setXRange(left_nm := 1495.0 + frames % 50 / 5, left_nm + 100.0, padding=0)
            widget.viewport().repaint()
            QApplication.processEvents()
            frames += 1
        rates.append(frames / (time.perf_counter() - start_s))
    lowest = min(item.getData()[1].min() for item in ours.scene().items() if isinstance(item, pg.PlotCurveItem))
    ours.close()
    theirs.close()
    _CLOSED_PLOTS.extend((ours, theirs))
    baseline = f"{rates[1]:.1f}/s by default: {rates[0] / rates[1]:.1f} x"
    yield "pan 1e6 points in a calibration", f"{rates[0]:.0f} frames/s", baseline, ">= 30/s, >= 5 x"
    yield "a dip of one sample is drawn to", f"{lowest:g}", "0.01 in the data", "the same"


def knob(window: Window) -> Iterator[Figure]:
    """From the entry's change to the end of the first paint that has the measured effect in it."""
    until(calibrate(window))
    entry, chance = window.knobs.row_of("power_dbm").entry, np.random.default_rng(1)
    levels_dbm: dict[str, float] = {}
    window.controller.sweep.connect(lambda swept: levels_dbm.update(Spectrum=10 * np.log10(1e3 * swept.sweep.input_w)))
    window.controller.transfer.connect(lambda point, *_: levels_dbm.update(Transfer=point.power_dbm))
    for view, plot in ((window.transfer, window.transfer.curve), (window.spectrum, window.spectrum.plot)):
        window.tabs.setCurrentWidget(view)
        if view is window.spectrum:
            view.repeat.click()
        times_ms = []
        for number in range(40):
            pause(chance.uniform(0.1, 0.7))
            wanted_dbm, start_ms = 9.0 + number % 2, clocks_ms()
            entry.setValue(wanted_dbm)
            until(lambda: abs(levels_dbm.get(view.title, 0.0) - wanted_dbm) < 0.01)  # noqa: B023 - called at once
            plot.viewport().repaint()
            times_ms.append(clocks_ms() - start_ms)
        figure = both(np.max(times_ms, axis=0))
        yield (
            f"knob to {view.title.lower()}, worst of 40",
            figure,
            f"median {both(np.median(times_ms, axis=0))}",
            "<= 100 ms",
        )
    window.spectrum.repeat.click()


def memory(window: Window) -> Iterator[Figure]:
    """Each refresh hands a view a measurement again, and paints what changed."""
    controller, heard = window.controller, {}
    until(calibrate(window))
    views = {"sweep": window.spectrum, "transfer": window.transfer, "places": window.transfer, "row": window.softmax}
    for name in (*views, "powers", "read_back"):
        getattr(controller, name).connect(lambda *arguments, name=name: heard.update({name: arguments}))
    window.spectrum.sweep.click()
    window.transfer.measure.click()
    window.softmax.run.click()
    until(lambda: len(heard) == 6)
    window.softmax.run.click()
    window.transfer.follow.setChecked(False)
    sizes = []
    for count in (REFRESHES // 5, REFRESHES):
        for number in range(count):
            name = list(heard)[number // 50 % len(heard)]
            window.tabs.setCurrentWidget(views.get(name, window.softmax))
            getattr(controller, name).emit(*heard[name])
            QApplication.processEvents()
        gc.collect()
        sizes.append(used_mb())
    yield f"memory after {REFRESHES:,} refreshes", f"{sizes[1]:.1f} MB", f"{sizes[0]:.1f} MB before", "flat"


def used_mb() -> float:
    """The resident size, or where the system does not give it so simply, what Python has allocated."""
    if (statm := Path("/proc/self/statm")).exists():
        return int(statm.read_text(encoding="ascii").split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
    tracemalloc.start()
    return tracemalloc.get_traced_memory()[0] / 1e6


def main() -> None:
    parts = [part for part in (event_loop, panning, knob, memory) if part.__name__ in sys.argv or not sys.argv[1:]]
    application = QApplication.instance() or QApplication([])
    with tempfile.TemporaryDirectory() as folder:
        window = Window(QSettings(f"{folder}/window.ini", QSettings.Format.IniFormat), Path(folder))
        with responsive():
            window.resize(1366, 738)
            window.show()
            window.controller.open_bench("sim:high-q,rings=5")
            until(lambda: window.controller.ready)
            pause(0.5)
            print(f"{'':34}{'measured':18}{'beside':30}target")
            for part in parts:
                for what, figure, beside, target in part(window):
                    print(f"{what:34}{figure:18}{beside:30}{target}", flush=True)
            window.controller.finish()
    application.processEvents()


if __name__ == "__main__":
    main()
