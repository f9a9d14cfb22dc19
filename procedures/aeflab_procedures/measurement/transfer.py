"""Measure a calibrated chip's transfer: its output against the control level."""

import math
from collections.abc import Callable

import numpy as np

from aeflab.analysis.calibration.transfer import Transfer, from_rounds
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.records.calibration import Calibration
from aeflab.units import dbm_to_w
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import SHORTEST_S
from aeflab_procedures.measurement.levels import (
    peaks_w,
    play_rows,
    reading_noise,
    rest,
    set_power,
    too_dark,
    uses_lists,
)

_WANTED_NOISE = 1.5e-4  # a fifth of the error of five good rings
# With lists and without. A list keeps a round short, so that the light cannot wander within it. Without lists each
# step costs so many exchanges that it pays to stay longer.
_MOST_REPEATS = {True: 8, False: 128}
_LEAST_PAIRS = 2  # of rounds, so that each direction has a scatter of its own
_LEAST_LIGHT = 10.0  # at I = L, over the noise of one reading


def with_peaks(bench: Bench, calibration: Calibration) -> Calibration:
    """Read each channel's output at I = L afresh. That is the paper's C, and it sets the meter's range."""
    set_power(bench, calibration, calibration.power_dbm)
    bench.light.on()
    top = np.full((1, len(calibration.channels)), calibration.top)
    found_w = play_rows(bench, calibration, [top], SHORTEST_S, [np.array([32])], 16)[0][0]
    if found_w.min() < _LEAST_LIGHT * reading_noise(bench, calibration)[0]:
        raise too_dark(bench, int(np.argmin(found_w)), float(found_w.min()))
    return calibration.with_channels(one_point_scale=dbm_to_w(calibration.power_dbm) / found_w)


class TransferMeter:
    """Passes rising control levels down and up in turn, so that a drift does not tilt the curve and hysteresis shows.

    The parts that it measures may lie apart in time. Their differences then show how the chip wanders.
    """

    def __init__(self, bench: Bench, calibration: Calibration, control: FloatArray) -> None:
        self._bench, self._calibration, self._control = bench, calibration, control
        self._parts: list[FloatArray] = []
        floor_w, relative = reading_noise(bench, calibration)
        expected_w = float(peaks_w(calibration).min()) * np.exp(control - calibration.top)
        noise = np.hypot(floor_w / expected_w, relative) * calibration.weight(control)
        # Powers of two, so that a meter with no log seldom needs another averaging time.
        most = _MOST_REPEATS[uses_lists(bench, calibration)]
        wanted = np.clip((noise / max(relative, noise.max() / math.sqrt(most))) ** 2, 1, most)
        self._repeats = (2 ** np.round(np.log2(wanted))).astype(np.int64)
        self._pairs_needed = float(np.max(noise**2 / self._repeats)) / _WANTED_NOISE**2 / 2

    def measure_part(self, budget_s: float, share: float = 1.0) -> None:
        """Measure for about ``budget_s`` of bench time, or less if this ``share`` of the averaging needs less."""
        bench, calibration, repeats = self._bench, self._calibration, self._repeats
        rising = np.repeat(self._control[:, np.newaxis], len(calibration.channels), axis=1)
        start_s, pairs, rounds = bench.clock.now(), _LEAST_PAIRS, []
        while pairs >= 1:
            rows, counts = [rising[::-1], rising] * pairs, [repeats[::-1], repeats] * pairs
            outputs_w = play_rows(bench, calibration, rows, SHORTEST_S, counts, 2 * int(repeats.max()))
            rounds += [output_w[:: 1 if number % 2 else -1] for number, output_w in enumerate(outputs_w)]
            done, spent_s = len(rounds) // 2, bench.clock.now() - start_s
            pairs = int(min(share * self._pairs_needed - done, done * (budget_s - spent_s) / max(spent_s, 1e-9)))
        rest(bench)
        self._parts.append(np.array(rounds) / dbm_to_w(calibration.power_dbm))

    def transfers(self) -> list[Transfer]:
        """One for each channel, from all the parts so far."""
        calibration = self._calibration
        tops_w = dbm_to_w(calibration.power_dbm) * np.array([part[:, -1].mean(axis=0) for part in self._parts]).min(0)
        if tops_w.min() < _LEAST_LIGHT * reading_noise(self._bench, calibration)[0]:
            raise too_dark(self._bench, int(np.argmin(tops_w)), float(tops_w.min()))
        return [
            from_rounds(calibration.top, self._control, [part[:, :, channel] for part in self._parts])
            for channel in range(len(calibration.channels))
        ]


def measure_transfers(
    session: Session,
    calibration: Calibration,
    control: FloatArray,
    budget_s: float,
    parts: int = 1,
    between: Callable[[], object] = lambda: None,
) -> list[Transfer]:
    """Each channel's transfer at rising control levels that end at I = L, in about ``budget_s`` of bench time or less.

    ``between`` is called before each of the ``parts``, and after the last.
    """
    bench = session.bench
    meter, start_s = TransferMeter(bench, with_peaks(bench, calibration), control), bench.clock.now()
    for part in range(parts):
        between()
        meter.measure_part(budget_s / parts, 1 / parts)
        session.progress((part + 1) / parts)
        if bench.clock.now() - start_s > 4 * budget_s:
            break
    between()
    bench.check()
    return meter.transfers()
