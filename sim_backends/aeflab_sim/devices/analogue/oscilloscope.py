"""An oscilloscope's settings and single acquisitions, after Keysight's DSO-X 3024T."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices.analogue.capture import Capture, Codes
from aeflab_sim.devices.analogue.signals import Inputs, TriggerPulses
from aeflab_sim.devices.refusal import NO_DATA, Refusal
from aeflab_sim.devices.timeline import Cable, Timeline, Train
from aeflab_sim.randomness import stream
from aeflab_sim.settings.virtual import VirtualSettings

CHANNELS = (1, 2, 3, 4)

_ARMING_S = 0.01
_MAINS_S = 0.02
_SHORTEST_INTERVAL_S = 2e-6
"""An assumption that bounds the arithmetic: nothing on this bench is faster."""
_TRIGGER_V = 3.3
_GAIN_SIGMA, _OFFSET_SIGMA = 0.007, 0.004
"""As shares of the screen's height: a third of the specified 2% and 0.1 division."""
_NOISE = {8: 0.004, 12: 0.0002}
"""The rms noise of a point with so many bits, as a share of the screen's height."""


@dataclass
class Channel:
    """Heights and offsets are at the probe's tip, so ``probe`` scales what is shown."""

    shown: bool = False
    height_v: float = 40.0
    offset_v: float = 0.0
    probe: float = 1.0
    coupling: str = "DC"
    inverted: bool = False


@dataclass(frozen=True)
class Waveform:
    """Signed, left-aligned words. The lowest and the highest mean clipped."""

    words: Codes
    first_s: float
    interval_s: float
    channel: Channel


class Oscilloscope:
    def __init__(
        self, timeline: Timeline, settings: VirtualSettings, name: str, cable: Cable, rng: np.random.Generator
    ) -> None:
        self._timeline, self._settings, self._name, self._cable, self._rng = timeline, settings, name, cable, rng
        self.inputs = Inputs(CHANNELS)
        self._capture: Capture | None = None
        self.reset()
        cable.listeners.append(self._hear)

    def reset(self) -> None:
        self.stop()
        self.channels = {number: Channel(shown=number == 1) for number in CHANNELS}
        self.width_s, self.position_s, self.reference, self.time_mode = 1e-3, 0.0, "CENT", "MAIN"
        self.trigger_mode, self.sweep, self.source, self.slope = "EDGE", "AUTO", "CHAN1", "POS"
        self.level_v, self.external_probe = 0.0, 1.0
        self.acquire_type, self.averages, self.most_points = "NORM", 8, self._settings.scope_points
        self.running_freely = True
        self._waveforms: dict[int, Waveform] = {}
        self._armed_s: float | None = None

    @property
    def running(self) -> bool:
        self._finish()
        return self.running_freely or self._capture is not None

    @property
    def done_s(self) -> float | None:
        """When the acquisition ends, or None while it waits for its trigger."""
        return self._timeline.now_s if self._capture is None else self._capture.ends_s(self._capture.total)

    def take_armed_event(self) -> bool:
        if self._armed_s is None or self._timeline.now_s < self._armed_s:
            return False
        self._armed_s = None
        return True

    def stop(self) -> None:
        self._finish()
        if self._capture is not None:
            self._capture.close()
        self._capture, self.running_freely = None, False

    def single(self, *, may_trigger_itself: bool) -> None:
        self.stop()
        self._waveforms = {}
        points = max(
            min(self._settings.scope_points, self.most_points, round(self.width_s / _SHORTEST_INTERVAL_S)), 100
        )
        share_before = {"LEFT": 0.1, "CENT": 0.5, "RIGH": 0.9}[self.reference]
        self._first_s, self._interval_s = self.position_s - share_before * self.width_s, self.width_s / points
        self._recorded = {number: replace(channel) for number, channel in self.channels.items() if channel.shown}
        self._followers = [self.inputs.signal(number).follow() for number in self._recorded]
        self._bits = 12 if self.acquire_type in ("HRES", "AVER") else 8
        self._armed_s = self._ready_s = self._timeline.now_s + _ARMING_S
        by_itself = self.source == "LINE" or (may_trigger_itself and self.sweep == "AUTO")
        # The rig cannot look back, so a cabled trigger's record repeats its first point over the time before it.
        self._before = 0 if by_itself else min(max(round(-self._first_s / self._interval_s), 0), points - 1)
        scans, delay_s = points - self._before, max(self._first_s, 0.0)
        self._capture = Capture(self._timeline, self._convert, scans=scans, period_s=self._interval_s, delay_s=delay_s)
        self._listens = not by_itself and self._sees_the_cable()
        if by_itself:
            self._capture.hear(Train(math.ceil(self._ready_s / _MAINS_S) * _MAINS_S))
        for train in self._cable.running:
            self._hear(train)

    def waveform(self, number: int) -> Waveform:
        self._finish()
        if number not in self._waveforms:
            raise Refusal(NO_DATA)
        return self._waveforms[number]

    def _sees_the_cable(self) -> bool:
        """Only the trigger cable's pulses are emulated as edges, not the crossings of a photodiode's signal."""
        if self.trigger_mode != "EDGE" or self.slope == "NEG" or self.time_mode != "MAIN":
            return False
        if self.source == "EXT":
            return 0 < self.level_v < _TRIGGER_V * self.external_probe
        number = int(self.source[-1])
        cabled = isinstance(self.inputs.signals.get(number), TriggerPulses) or number not in self.inputs.signals
        return cabled and 0 < self.level_v < _TRIGGER_V * self.channels[number].probe

    def _hear(self, train: Train) -> None:
        if self._capture is not None and self._listens:
            if train.start_s >= self._ready_s:
                self._capture.hear(train)
            else:
                capture = self._capture
                self._timeline.at(self._ready_s, lambda: capture.hear(train))

    def _convert(self, starts_s: FloatArray) -> Codes:
        words = np.empty((len(starts_s), len(self._recorded)), dtype=np.int16)
        ends_s, top = starts_s + self._interval_s * (self._bits > 8), 2 ** (self._bits - 1)
        for index, (number, channel) in enumerate(self._recorded.items()):
            shown_v = self._followers[index](starts_s, ends_s) * channel.probe * (-1 if channel.inverted else 1)
            if channel.coupling == "AC":
                shown_v -= shown_v.mean()
            label = f"channel {number} of {self._name} at {channel.height_v / channel.probe:g} V"
            gain, offset = stream(self._settings.seed, label).standard_normal(2) * (_GAIN_SIGMA, _OFFSET_SIGMA)
            heights = ((1 + gain) * shown_v - channel.offset_v) / channel.height_v + offset
            heights += _NOISE[self._bits] * self._rng.standard_normal(len(starts_s))
            words[:, index] = np.clip(np.rint(2 * top * heights), -top, top - 1) * 2 ** (16 - self._bits)
        return words

    def _finish(self) -> None:
        if self._capture is None or (done_s := self.done_s) is None or done_s > self._timeline.now_s:
            return
        capture, self._capture = self._capture, None
        words = np.pad(capture.read(capture.total), ((self._before, 0), (0, 0)), mode="edge")
        capture.close()
        if self.inputs.take_blinding():
            words[:] = np.iinfo(np.int16).max
        first_s = self._first_s + self._interval_s / 2 * (self._bits > 8)
        for index, (number, channel) in enumerate(self._recorded.items()):
            self._waveforms[number] = Waveform(words[:, index], first_s, self._interval_s, channel)
