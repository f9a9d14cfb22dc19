"""Finding each ring of a cascade with a heater or the laser, and holding the found ones on the probe meanwhile.

A ring's through power over its dropped power is the square of its detuning in half-widths, plus a little. That does
not depend on the rings before it, nor on any nominal value, and three points of the parabola give the resonance from
tens of half-widths away.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.doctor.channel_probe import WiringProbe
from aeflab.benchfile.schema import Port

ON_RESONANCE = 2.0  # half-widths; port losses and a ring's coupling make the lowest detuning look like up to this

_SCAN_STEP = 10.0  # nominal half-widths
_FEWEST_POINTS, _MOST_POINTS = 24, 200
_POINTS_TO_JUDGE = 8
_PEAK_CONTRAST = 2.5  # in detuning, between a resonance and each side of it; ripple and second modes give under 2
_HEADROOM = 0.2  # of full heat: what the neighbours' heat may later take from a ring's own heater
_LOST = 1.0  # half-widths; by then a held ring passes half of its light
_CENTRING_ROUNDS = 10
_QUIET_WAIT_S, _QUIET_ROUNDS = 2.0, 60
_QUIET = 0.4  # half-widths in that wait
_UNPLUGGED_GAIN = 6.0  # more light than this from nowhere is light that an unplugged monitor was missing


@dataclass
class Knob:
    """Something that moves a ring to the red of the probe as its value rises."""

    turn: Callable[[float], None]
    low: float
    high: float
    value: float
    port: Port | None = None
    """None for the laser."""
    rate: float = 0.0
    """Half-widths for each unit, once known."""

    def set(self, value: float) -> None:
        self.value = min(max(value, self.low), self.high)
        self.turn(self.value)


@dataclass
class Split:
    """How one stage divides the light between its monitor and the ports after it, by their places in a reading."""

    monitor: int | None
    onward: list[int]
    dark_w: float
    brightest_w: float = 0.0
    """For a stage with no monitor: the most that it was seen to drop."""

    def onward_w(self, readings_w: FloatArray) -> FloatArray:
        return np.asarray(np.maximum(readings_w[..., self.onward].sum(axis=-1), 0.0))

    def detuning(self, readings_w: FloatArray) -> FloatArray:
        """The ring's distance from the probe, in half-widths, with no sign."""
        onward_w = self.onward_w(readings_w) + self.dark_w
        if self.monitor is None:
            self.brightest_w = max(self.brightest_w, float(onward_w.max()))
            return np.asarray(np.sqrt(self.brightest_w / onward_w - 1 + 0.01))
        return np.asarray(np.sqrt((np.maximum(readings_w[..., self.monitor], 0.0) + self.dark_w) / onward_w))


@dataclass(frozen=True)
class Scan:
    """What the ports read as one knob was turned, and where the other knobs stood to hold their rings."""

    knob: Knob
    values: FloatArray
    readings_w: FloatArray
    held_values: list[list[float]]
    split: Split

    @property
    def detunings(self) -> FloatArray:
        return self.split.detuning(self.readings_w)

    @property
    def contrast(self) -> float:
        """The log of the largest detuning over the smallest."""
        return float(np.ptp(np.log(np.hypot(self.detunings, 1.0))))

    @property
    def peaks(self) -> list[int]:
        """The points at which the ring passed the probe."""
        levels = np.hypot(self.detunings, 1.0)
        return [
            index
            for index in range(1, len(levels) - 1)
            if levels[index] == levels[max(index - 3, 0) : index + 4].min()
            and levels.max() > _PEAK_CONTRAST * levels[index]
            and levels[index + 1 :].max() > min(_PEAK_CONTRAST * levels[index], levels[index] + 2)
        ]

    @property
    def roomy_peak(self) -> int | None:
        """The first peak whose knob has room to give way to its neighbours."""
        least = self.knob.low + _HEADROOM * (1.0 if self.knob.port else self.knob.high - self.knob.low)
        return next((index for index in self.peaks if self.values[index] >= least), None)


class RingFinder:
    """Works along one cascade. ``labels`` are the ports that its light can reach."""

    def __init__(self, probe: WiringProbe, labels: Sequence[str]) -> None:
        self.probe, self.labels = probe, list(labels)
        self.dark_w = probe.dark_w * float(np.sqrt(len(labels)))
        self.unclaimed = list(range(len(labels)))
        """The ports that are not the monitor of an earlier stage."""
        self.held: list[tuple[Split, Knob, float]] = []
        """Each ring on the probe, with the detuning that it shows there."""
        self._dimmest_w = np.inf

    def read_w(self) -> FloatArray:
        readings_w = self.probe.read_w(self.labels)
        self._dimmest_w = min(self._dimmest_w, float(readings_w.min()))
        return readings_w

    def background_w(self, split: Split) -> float:
        """Noise, or the stray light in a stage's onward ports. That is no more than the dimmest port ever had."""
        return max(self.dark_w, self._dimmest_w * len(split.onward))

    def heater(self, port: Port, highest: float) -> Knob:
        return Knob(lambda heat: self.probe.heat([port], heat), 0.0, highest, self.probe.heat_of(port), port)

    def split_with(self, monitor: int | None) -> Split:
        return Split(monitor, [index for index in self.unclaimed if index != monitor], self.dark_w)

    def scan(self, knob: Knob, split: Split | None, span_nm: float, named_monitor: int | None = None) -> Scan:
        """Turn a knob up from its lowest until the ring has passed the probe. The knob is left where that ends.

        ``span_nm`` is a guess of what the whole turn does. With no ``split``, the scan also finds the stage's monitor.
        """
        count = int(np.clip(span_nm / self.probe.chip.half_width_nm / _SCAN_STEP, _FEWEST_POINTS, _MOST_POINTS))
        values, readings, held_values = np.linspace(knob.low, knob.high, count + 1), [], []
        for done, value in enumerate(values.tolist(), start=1):
            knob.set(value)
            readings.append(self.hold())
            held_values.append([other.value for _, other, _ in self.held])
            readings_w = np.array(readings)
            scan = Scan(knob, values[:done], readings_w, held_values, split or self._split(readings_w, named_monitor))
            if done >= _POINTS_TO_JUDGE and scan.roomy_peak is not None:
                break
        return scan

    def go_to(self, scan: Scan, index: int) -> None:
        """Put every knob back as it was at one point of a scan."""
        scan.knob.set(float(scan.values[index]))
        for (_, knob, _), value in zip(self.held, scan.held_values[index], strict=True):
            knob.set(value)

    def approach(self, scan: Scan) -> bool:
        """Bring the ring as near to the probe as the scan's knob can. True if it is then on resonance."""
        knob, detunings = scan.knob, scan.detunings
        best = scan.roomy_peak or next(iter(scan.peaks), int(np.argmin(detunings)))
        near = slice(max(best - 2, 0), best + 3)
        knob.rate = float(np.abs(np.diff(detunings[near])).max() / (scan.values[1] - scan.values[0]))
        self.go_to(scan, best)
        if knob.rate * (knob.high - knob.low) < 1:
            return False
        for _ in range(2):  # the first round's heat disturbs the rings before this one
            self.hold()
            detuning = self._centre(scan.split, knob, keep_holding=True)
        return knob.low < knob.value < knob.high and detuning < ON_RESONANCE

    def keep(self, split: Split, knob: Knob) -> None:
        """Hold this ring on the probe from here on."""
        self.held.append((split, knob, self._centre(split, knob, keep_holding=True)))

    def hold(self) -> FloatArray:
        """Bring back any held ring that has strayed, and return a reading."""
        readings_w = self.read_w()
        for split, knob, least in self.held:
            if split.detuning(readings_w) ** 2 > least**2 + _LOST**2:
                self._centre(split, knob, keep_holding=False)
                readings_w = self.read_w()
        return readings_w

    def wait_until_quiet(self, split: Split, knob: Knob) -> None:
        """Keep a ring centred until the substrate has warmed up, however long that takes."""
        for _ in range(_QUIET_ROUNDS):
            before = knob.value
            self.probe.bench.wait(_QUIET_WAIT_S)
            self.hold()
            self._centre(split, knob, keep_holding=False)
            if abs(knob.value - before) * knob.rate < _QUIET:
                return

    def _centre(self, split: Split, knob: Knob, *, keep_holding: bool) -> float:
        """Turn the knob to the vertex of the parabola, and return the detuning that is left."""
        detuning = float(split.detuning(self.read_w()))
        for _ in range(_CENTRING_ROUNDS):
            step = min(max(detuning / 2, 1.5) / knob.rate, (knob.high - knob.low) / 4)
            start, middle = knob.value, min(max(knob.value, knob.low + step), knob.high - step)
            readings = []
            for value in (middle - step, middle + step, middle):
                knob.set(value)
                readings.append(self.read_w())
            below, above, at = split.detuning(np.array(readings)) ** 2
            if (curvature := below + above - 2 * at) > 0:
                move = step * float(np.clip((below - above) / (2 * curvature), -4, 4))
                if abs(move) < step and detuning < 2 * ON_RESONANCE:
                    knob.rate = float(np.clip(np.sqrt(curvature / 2) / step, knob.rate / 2, 2 * knob.rate))
            else:
                move = step * (2 if above < below else -2)
            knob.set(middle + move)
            detuning = float(split.detuning(self.hold() if keep_holding else self.read_w()))
            if detuning < _LOST / 2 or abs(knob.value - start) < step / 2:
                break
        return detuning

    def _split(self, readings_w: FloatArray, named_monitor: int | None) -> Split:
        """A ring is off resonance for most of a scan, so its monitor is the port that mostly has the light."""
        own_w = readings_w[:, self.unclaimed]
        totals_w = np.maximum(own_w.sum(axis=1), self.dark_w)
        named_is_dark = named_monitor is not None and readings_w[:, named_monitor].max() < 3 * self.dark_w
        if named_is_dark and totals_w.max() > _UNPLUGGED_GAIN * totals_w[0]:
            return self.split_with(None)
        return self.split_with(self.unclaimed[int(np.argmax(np.median(own_w / totals_w[:, np.newaxis], axis=0)))])
