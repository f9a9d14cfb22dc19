"""The analogue inputs of the ``ni-daqmx`` driver.

One converter visits the inputs in turn; a visit to each is a *scan*. A reading is the mean of several scans.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Identity, Link, Span
from aeflab.bench.voltage_input import LoggingInput, TimedRecord
from aeflab.errors import InstrumentError, LimitError
from aeflab_drivers.inputs.ni.driver import CardDriver, CardError, numbers

_SETTLING_S = 1e-5
"""The time given to each conversion unless points must come faster. NI-DAQmx itself allows 10 us for settling."""
_MOST_SCANS_A_READING = 10_000
"""These bring the converter's noise to a hundredth. A longer reading spreads them over its time."""
_MOST_SAMPLES = 16_000_000
"""Of one record or log, over all its inputs: 32 MB in the card's buffer."""
_SAMPLES_A_READ = 1 << 17
_LONGEST_BLOCKING_S = 0.1
"""A longer wait is spent on the bench's clock, where a stop can end it."""
_LATE_S = 0.5
"""How much later than expected the last sample may come."""
_CLIPPED = 0.9995
"""The share of a range's end from which a sample counts as clipped: a card may stop one step short of it."""
_TIMEBASE_HZ = 20e6
"""M series, X series and CompactDAQ devices all have this, or a multiple of it."""
_READ_TIMED_OUT = -200284
_POLL_S = 0.02


@dataclass(frozen=True)
class Acquisition:
    """An acquisition that is under way, and where its readings lie among its scans."""

    channels: tuple[int, ...]
    points: int
    averaging_s: float
    scan_s: float = 0.0
    """The time between scans."""
    scans: int = 1
    """In each reading."""
    first: float = 0.0
    stride: float = 1.0
    is_log: bool = False


class CardInputs(CardDriver, LoggingInput):
    averaging_span_s = Span(_SETTLING_S, 10.0)
    max_record_points = 2_000_000
    max_log_points = 1_000_001

    def __init__(self, link: Link) -> None:
        self._ranges_v: dict[int, Span] = {}
        super().__init__(link)
        self._trigger = self.terminal_option("trigger_input", "PFI0")
        self._wiring = self.text_option("wiring", "default", "differential|rse|nrse", "differential, rse or nrse")

    def forget(self) -> None:
        self.acquisition: Acquisition | None = None

    def learn(self, identity: Identity) -> None:
        found = self.request("describe_inputs")
        if not found["names"]:
            raise InstrumentError(
                f"{self.name}: {self.device} has no analogue inputs, which the driver needs even to read its outputs. "
                "Give a device with inputs as the resource, and name this one in the option output_device."
            )
        self.input_channels = numbers(found["names"])
        ends_v = zip(found["ranges_v"][::2], found["ranges_v"][1::2], strict=True)
        spans_v = [Span(low_v, high_v, (high_v - low_v) / 2 ** found["bits"]) for low_v, high_v in ends_v]
        self._spans_v = sorted(spans_v, key=lambda span: span.step)
        self._conversion_s: float = 1 / found["rate_hz"]
        self._retriggers: bool = found["retriggers"]

    def set_ranges(self, wanted_v: Mapping[int, Span]) -> dict[int, Span]:
        self._require_inputs(list(wanted_v))
        for channel, wanted in wanted_v.items():
            fitting = (span for span in self._spans_v if span.low <= wanted.low and wanted.high <= span.high)
            self._ranges_v[channel] = next(fitting, self._spans_v[-1])
        return {channel: self._ranges_v[channel] for channel in wanted_v}

    def read_v(self, channels: Sequence[int], averaging_s: float) -> FloatArray:
        self._require_inputs(channels)
        self.require(averaging_s, self.averaging_span_s, "an averaging time", "s")
        with self.wire.lock:
            return self._read_once(self._inputs(channels), self._limits_v(channels), self._wiring, averaging_s)

    def read_unclipped_v(self, names: Sequence[str], wiring: str, averaging_s: float) -> FloatArray:
        """Read physical channels on the widest range, whose very ends a card can still measure."""
        widest = self._spans_v[-1]
        inputs = [[name, widest.low, widest.high] for name in names]
        return self._read_once(inputs, np.tile([-np.inf, np.inf], (len(names), 1)), wiring, averaging_s)

    def arm_record(self, channels: Sequence[int], duration_s: float, interval_s: float, *, triggered: bool) -> None:
        self._require_inputs(channels)
        self.require(duration_s, Span(1e-6, 1e5), "a record", "s")
        self.require(interval_s, Span(1e-9, 1e3), "an interval", "s")
        most_scans = _MOST_SAMPLES // len(channels)
        interval_s = max(interval_s, duration_s / (min(self.max_record_points, most_scans) - 1))
        scan_s, scans = self._scans_in(interval_s, len(channels), int(most_scans * interval_s / duration_s))
        points = max(math.ceil(duration_s / (scans * scan_s)), 2)
        with self.wire.lock:
            scan_s = self._arm(channels, "once" if triggered else "free", scan_s, points * scans)
            self.request("start_inputs")
            self.acquisition = Acquisition(tuple(channels), points, scans * scan_s, scan_s, scans, stride=scans)

    def fetch_record(self) -> TimedRecord:
        with self.wire.lock:
            record = self._take_acquisition(is_log=False)
            deadline_s = self.clock.now() + self.link.timeout_s
            while not (taken := self.request("scans_taken")):
                if self.clock.now() > deadline_s:
                    self.request("stop_inputs")
                    raise InstrumentError(f"{self.name}: no trigger came to {self._trigger}. Check the trigger cable.")
                self.clock.sleep(_POLL_S)
            self.clock.sleep((record.points * record.scans - taken) * record.scan_s)
            # The inputs of a scan lie a few microseconds apart. The time given is that of the first.
            return TimedRecord((record.scans - 1) * record.scan_s / 2, record.averaging_s, self._fetch_v(record))

    def arm_log(self, channels: Sequence[int], points: int, averaging_s: float) -> float:
        self._require_inputs(channels)
        self.require(points, Span(1, min(self.max_log_points, _MOST_SAMPLES // len(channels))), "a log", "points")
        self.require(averaging_s, Span(1e-9, self.averaging_span_s.high), "an averaging time", "s")
        scan_s, scans = self._scans_in(averaging_s, len(channels), _MOST_SAMPLES // (points * len(channels)))
        with self.wire.lock:
            if self._retriggers and scans > 1:
                scan_s = self._arm(channels, "each", scan_s, scans, bursts=points)
            else:
                scan_s, scans = min(scan_s, len(channels) * max(_SETTLING_S, self._conversion_s)), 1
                self._arm(channels, "clock", scan_s, points)
            self.request("start_inputs")
            self.acquisition = Acquisition(tuple(channels), points, averaging_s, scan_s, scans, 0.0, scans, is_log=True)
        return scans * scan_s

    def pace_log(self, log: Acquisition, dwell_s: float, delay_s: float) -> None:
        """Time a log by the card's own list, in place of pulses. ``start_inputs`` then starts the two together."""
        count, room_s = len(log.channels), dwell_s - delay_s
        # A reading may begin up to one scan late, and must still end within its step.
        scan_s, _ = self._scans_in(min(log.averaging_s, room_s / 2), count, _MOST_SCANS_A_READING)
        scan_s = max(scan_s, on_the_clock(log.points * dwell_s * count / _MOST_SAMPLES, math.ceil))
        if 2 * scan_s > room_s * (1 + 1e-9):
            raise LimitError(
                f"{self.name}: {count} inputs need {2e6 * scan_s:.0f} us in each step of this list, and have "
                f"{1e6 * room_s:.0f} us. Average for longer, or read fewer inputs."
            )
        scan_s = self._arm(log.channels, "free", scan_s, math.ceil(log.points * dwell_s / scan_s) + 1)
        scans = max(int(min(log.averaging_s, room_s - scan_s) / scan_s + 1e-6), 1)
        self.acquisition = replace(log, scan_s=scan_s, scans=scans, first=delay_s / scan_s, stride=dwell_s / scan_s)

    def fetch_log_v(self) -> FloatArray:
        with self.wire.lock:
            log = self._take_acquisition(is_log=True)
            try:
                return self._fetch_v(log)
            except CardError as error:
                if error.code != _READ_TIMED_OUT:
                    raise
                heard = int(self.request("scans_taken") / log.stride)
                self.request("stop_inputs")
                raise InstrumentError(
                    f"{self.name}: {heard} of {log.points} trigger pulses came to {self._trigger}. "
                    "Check the trigger cable."
                ) from error

    def stop_acquisition(self) -> None:
        with self.wire.lock:
            self.acquisition = None
            self.request("stop_inputs")

    def release_inputs(self) -> None:
        """Give up whatever waits on the converter, which is about to be used for something else."""
        self.acquisition = None

    def _scans_in(self, averaging_s: float, inputs: int, most: int) -> tuple[float, int]:
        """The time between scans, and how many make a reading that takes ``averaging_s`` at most if the card can."""
        unhurried_s = inputs * max(_SETTLING_S, self._conversion_s)
        scans = max(min(int(averaging_s / unhurried_s + 1e-6), most, _MOST_SCANS_A_READING), 1)
        return max(
            on_the_clock(averaging_s / scans, math.floor), on_the_clock(inputs * self._conversion_s, math.ceil)
        ), scans

    def _read_once(
        self, inputs: list[list[object]], limits_v: FloatArray, wiring: str, averaging_s: float
    ) -> FloatArray:
        self.release_inputs()
        # A clocked task has two samples at least.
        scan_s, scans = self._scans_in(averaging_s, len(inputs), _MOST_SCANS_A_READING)
        scans = max(scans, 2)
        self.request(
            "arm_inputs",
            inputs=inputs,
            wiring=wiring,
            timing="free",
            terminal="",
            period_s=scan_s,
            scans=scans,
            bursts=1,
        )
        if waits := averaging_s > _LONGEST_BLOCKING_S:
            self.request("start_inputs")
            self.clock.sleep(scans * scan_s)
        timeout_s = _LONGEST_BLOCKING_S + self.link.timeout_s
        means_v: FloatArray = self.request(
            "read_means", first=0, stride=scans, points=1, scans=scans, limits_v=limits_v, timeout_s=timeout_s
        )
        if waits:
            self.request("stop_inputs")
        return np.array(means_v[0])

    def _arm(self, channels: Sequence[int], timing: str, scan_s: float, scans: int, bursts: int = 1) -> float:
        self.release_inputs()
        self._armed_limits_v = self._limits_v(channels)
        timed = {"timing": timing, "terminal": "" if timing == "free" else self._trigger, "period_s": scan_s}
        inputs = self._inputs(channels)
        return float(
            self.request("arm_inputs", inputs=inputs, wiring=self._wiring, scans=scans, bursts=bursts, **timed)
        )

    def _take_acquisition(self, *, is_log: bool) -> Acquisition:
        acquisition, self.acquisition = self.acquisition, None
        if acquisition is None or acquisition.is_log != is_log:
            raise InstrumentError(f"{self.name}: no {'log' if is_log else 'record'} is under way. Arm one first.")
        return acquisition

    def _fetch_v(self, wanted: Acquisition) -> FloatArray:
        readings_v = np.empty((wanted.points, len(wanted.channels)))
        part = max(int(_SAMPLES_A_READ / (wanted.stride * len(wanted.channels))), 1)
        for first in range(0, wanted.points, part):
            readings_v[first : first + part] = self.request(
                "read_means",
                first=wanted.first + first * wanted.stride,
                stride=wanted.stride,
                points=min(part, wanted.points - first),
                scans=wanted.scans,
                limits_v=self._armed_limits_v,
                timeout_s=wanted.averaging_s + _LATE_S,
            )
        self.request("stop_inputs")
        return readings_v

    def _inputs(self, channels: Sequence[int]) -> list[list[object]]:
        spans_v = [self._ranges_v.get(channel, self._spans_v[-1]) for channel in channels]
        return [[f"{self.device}/ai{n}", span.low, span.high] for n, span in zip(channels, spans_v, strict=True)]

    def _limits_v(self, channels: Sequence[int]) -> FloatArray:
        return _CLIPPED * np.array([ends_v for _, *ends_v in self._inputs(channels)], dtype=np.float64)

    def _require_inputs(self, channels: Sequence[int]) -> None:
        known = self.input_channels
        for channel in channels:
            if channel not in known:
                raise LimitError(
                    f"{self.name}: it has no input {channel}, only {known[0]} to {known[-1]}. Correct the bench file."
                )


def on_the_clock(seconds: float, rounding: Callable[[float], int]) -> float:
    """A period that a card's clock can make."""
    return rounding(round(seconds * _TIMEBASE_HZ, 3)) / _TIMEBASE_HZ
