"""Finding out what is really wired to what, stage by stage, from the through-port monitors.

The probe lies to the red of the cold rings, so nearly all the light leaves at the first ring that is still cold. The
brightest port is that ring's monitor; the channel that sends the light on is its heater; and with the ring on a flank,
the channel that tilts the split is its electrode. The ring is then left on the probe, to light the next one.
Nothing is blamed without evidence: what cannot be seen is reported as unchecked.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.bench.control.meters import AcquisitionSettings
from aeflab.bench.doctor.channel_probe import Nudger, dead, reversed_electrode, rise, unchecked
from aeflab.bench.doctor.findings import Finding
from aeflab.bench.doctor.wiring_from_output import trace_from_output
from aeflab.benchfile.schema import Port
from aeflab.errors import InstrumentError, StateLostError

_STEP = 3.0  # half-widths between the points of a heater's scan
_MOST_POINTS = 200
_PEAK = np.log(8.0)  # what a ring's own heater does to the split; a neighbour's does less than half as much
_SILENT = 0.03
_BRIGHT = 30.0  # times a dark reading


def trace_wiring(bench: Bench, progress: Callable[[float], None] = lambda fraction: None) -> list[Finding]:
    """Swapped, dead and reversed channels, and missing trigger cables. This drives the chip, within its limits."""
    bench.make_safe()
    nudger = Nudger(bench)
    bench.light.set_power_dbm(bench.light.power_span_dbm.high)
    findings = list(_trigger_findings(bench))
    if bench.chip.rings[0].monitor is None:
        findings += trace_from_output(bench)
    else:
        taken: set[Port] = set()
        for channel in range(len(bench.chip.columns)):
            findings += _Column(nudger, channel, taken).trace(progress)
    bench.check()
    return list(dict.fromkeys(findings))


def _trigger_findings(bench: Bench) -> Iterator[Finding]:
    chip, ports = bench.chip, list(bench.chip.ports)
    trials: dict[str, Callable[[], FloatArray]] = {}
    if bench.sweeper.triggered:
        start_nm = round(chip.channels[0].resonance_nm or chip.resonance_nm, 1)
        trials[bench.light.sweep_port.instrument] = lambda: bench.sweep(start_nm, start_nm + 1.0, 0.01).power_w
    if bench.scanner.can_list(AcquisitionSettings(tuple(chip.ports.values()), 1e-3, (1e-2,) * len(ports))):
        levels_v = np.outer([0.0, 1e-3, 0.0], np.full(len(chip.rings), bench.electrodes.span_v.high))
        leader = bench.electrodes.banks[0].name
        trials[leader] = lambda: bench.scan(levels_v, ports, averaging_s=1e-3, full_scale_w=1e-2)
    for name, trial in trials.items():
        try:
            trial()
        except StateLostError:
            raise
        except InstrumentError as error:
            advice = f"Cable its trigger output to every meter, or set triggers_meters to no for {name}"
            yield Finding("trigger", name, f"{name}: a triggered measurement fails. {advice}. ({error})")
            bench.make_safe()


@dataclass(frozen=True)
class _Split:
    """How one stage divides the light between its monitor and the ports after it."""

    labels: list[str]
    monitor: int | None
    dark_w: float

    def onward_w(self, readings_w: FloatArray) -> FloatArray:
        own_w = 0.0 if self.monitor is None else readings_w[..., self.monitor]
        return np.asarray(np.maximum(readings_w.sum(axis=-1) - own_w, 0.0))

    def of(self, readings_w: FloatArray) -> FloatArray:
        """The log of onward over through light, which the rings before this one do not change."""
        through_w = 1.0 if self.monitor is None else np.maximum(readings_w[..., self.monitor], 0.0) + self.dark_w
        return np.asarray(np.log((self.onward_w(readings_w) + self.dark_w) / through_w))


@dataclass(frozen=True)
class _Response:
    ports: list[Port]
    widths: FloatArray
    readings_w: FloatArray
    split: _Split

    @property
    def port(self) -> Port:
        return self.ports[0]

    @property
    def contrast(self) -> float:
        return float(np.ptp(self.split.of(self.readings_w)))


class _Column:
    def __init__(self, nudger: Nudger, channel: int, taken: set[Port]) -> None:
        self._nudger, self._chip, self._channel, self._taken = nudger, nudger.chip, channel, taken
        chip = self._chip
        self._rings = chip.column(channel)
        own = {chip.channels[channel].output, *(chip.rings[ring].monitor for ring in self._rings)}
        # Behind a splitter the other cascades are lit too.
        self._labels = [
            label for label, port in chip.ports.items() if port in own or not chip.topology.splits_one_laser
        ]
        self._parked: tuple[Port, float] | None = None
        self._offset = nudger.reach(chip.rings[0].heater) / 2
        self._probes_nm = nudger.tune(self._offset)

    def trace(self, progress: Callable[[float], None]) -> Iterator[Finding]:
        nudger = self._nudger
        self._clear_the_way()
        nudger.bench.light.on([self._channel])
        if nudger.read_w(self._labels).max() < _BRIGHT * nudger.dark_w:
            nudger.bench.check()
            text = (
                f"no light on channel {self._channel + 1}. Check the laser, the fibres and their coupling to the chip."
            )
            yield Finding("light", str(self._chip.channels[self._channel].laser), text)
            return
        for ring in self._rings:
            if nudger.read_w(self._labels).max() < _BRIGHT * self._dark_w:
                yield unchecked(f"ring {ring + 1} and those after it: too little light gets that far to check them.")
                return
            yield from self._stage(ring)
            progress((self._channel * len(self._rings) + self._rings.index(ring) + 1) / len(self._chip.rings))
        yield from self._outputs()

    @property
    def _dark_w(self) -> float:
        return self._nudger.dark_w * float(np.sqrt(len(self._labels)))

    def _clear_the_way(self) -> None:
        """On a shared bus the other columns go to their own probes, since cold they can sit on this one."""
        nudger, chip = self._nudger, self._chip
        nudger.set(dict.fromkeys(nudger.levels_v, 0.0))
        if chip.topology.shares_bus:
            others = [ring.heater for index, ring in enumerate(chip.rings) if index not in self._rings]
            shift_nm = self._probes_nm[0] - (chip.channels[0].resonance_nm or chip.resonance_nm)
            widths = shift_nm / chip.half_width_nm / (1 + 4 * chip.heater_crosstalk)
            nudger.heat(others, min(widths, nudger.harmless_reach))
        nudger.cool_down(3)

    def _stage(self, ring: int) -> Iterator[Finding]:
        wired = self._chip.rings[ring]
        # A channel that already holds an earlier ring on the probe stays where it is.
        own = self._scan([], 0.0) if wired.heater in self._taken else self._response(wired.heater)
        if len(self._labels) == 2 and own.split.monitor is not None and self._is_dark_beyond(own):
            output = self._chip.channels[self._channel].output
            yield _dark_port(output, "the output", f"ring {ring + 1}")
            yield unchecked(f"ring {ring + 1} cannot be checked while its output is dark.")
            self._labels.clear()
            return
        found = own if own.contrast > _PEAK else self._search(own)
        split = (found or own).split
        if found is not None or own.contrast < _SILENT:
            yield from self._monitor_findings(ring, split)
        if found is None:
            lit = split.onward_w(own.readings_w).min() > _BRIGHT * self._dark_w
            weak = (
                f"ring {ring + 1}: its heater ({wired.heater}) does not bring it near the probe. The heater may be weak"
            )
            if lit and own.contrast < _SILENT:
                yield dead(wired.heater, "heater", ring)
            else:
                yield unchecked(f"{weak}, the ring far off, or the light too faint.")
        else:
            self._taken.add(found.port)
            if found.port != wired.heater:
                yield _swapped(ring, "heater", wired.heater, found.port)
        peak = None if found is None else self._park(found)
        yield from self._electrode_findings(ring, split, peak)
        self._parked = peak
        if split.monitor is not None:
            self._labels = [label for index, label in enumerate(split.labels) if index != split.monitor]

    def _is_dark_beyond(self, own: _Response) -> bool:
        brightest_w = np.sort(own.readings_w.max(axis=0))
        return bool(brightest_w[0] < 3 * self._dark_w and brightest_w[1] > 1e4 * self._dark_w)

    def _response(self, port: Port) -> _Response:
        """A scan of a channel. It passes the electrodes' limit only once it has shown itself to be a heater."""
        nudger, before_v = self._nudger, self._nudger.levels_v[port]
        response = self._scan([port], nudger.harmless_reach)
        split = response.split.of(response.readings_w)
        # At a quarter of the power, or half the volts, an electrode has done half of its work and a heater a quarter.
        whole, early = split[-1] - split[0], np.interp(response.widths[-1] / 4, response.widths, split) - split[0]
        heats = response.contrast > _PEAK or (abs(whole) > _SILENT and early / whole < 0.35)
        inside = response.contrast > _PEAK and np.argmax(split) < len(split) - 3
        if heats and not inside and nudger.reach(port) > 1.01 * nudger.harmless_reach:
            response = self._scan([port], nudger.reach(port))
        nudger.set({port: before_v})
        return response

    def _scan(self, ports: list[Port], reach: float) -> _Response:
        widths = np.linspace(0.0, reach, int(np.clip(reach / _STEP, 8, _MOST_POINTS)) + 1)
        labels = list(self._labels)
        readings_w = self._nudger.heat_scan_w(ports, widths, labels)
        totals_w = np.maximum(readings_w.sum(axis=1), self._dark_w)
        # With its monitor unplugged, a ring that comes onto the probe seems to make light.
        unplugged = totals_w.max() > 6 * totals_w[0] and readings_w.max(axis=0).min() < 3 * self._dark_w
        monitor = None if unplugged else int(np.argmax(np.median(readings_w / totals_w[:, np.newaxis], axis=0)))
        return _Response(ports, widths, readings_w, _Split(labels, monitor, self._dark_w))

    def _search(self, own: _Response) -> _Response | None:
        """The response of whichever other channel heats this ring."""
        nudger, split = self._nudger, own.split
        nudger.cool_down(2)
        for port in [port for port in nudger.levels_v if port not in self._taken and port not in own.ports]:
            before_v = nudger.levels_v[port]
            glance = split.of(nudger.heat_scan_w([port], np.linspace(0.0, nudger.harmless_reach, 4), split.labels))
            nudger.set({port: before_v})
            response = self._response(port) if np.ptp(glance) > 0.15 else None
            if response is not None and response.contrast > _PEAK and self._is_where_expected(response):
                return response
        return None

    def _is_where_expected(self, response: _Response) -> bool:
        """A ring of the next column can be heated onto this probe too, but only with a different amount of heat."""
        chip, channel = self._chip, self._chip.channels[self._channel]
        if not chip.topology.shares_bus:
            return True
        expected_nm = self._probes_nm[self._channel] - (channel.resonance_nm or chip.resonance_nm)
        found_nm = response.widths[np.argmax(response.split.of(response.readings_w))] * chip.half_width_nm
        own_column = response.port in {chip.rings[ring].heater for ring in self._rings}
        return own_column or bool(abs(found_nm - expected_nm) < chip.fsr_nm / len(chip.channels) / 3)

    def _park(self, found: _Response) -> tuple[Port, float] | None:
        """Leave the ring on the probe, and return the heat that does it, unless that is out of reach."""
        nudger, split, port, chip = self._nudger, found.split, found.port, self._chip
        top = nudger.reach(port)
        centre = float(found.widths[np.argmax(split.of(found.readings_w))])
        if self._parked is not None:
            nudger.heat([self._parked[0]], self._parked[1] - chip.heater_crosstalk * centre)
        for span in (chip.heater_slow_fraction * top + _STEP, _STEP, 1.0):
            nudger.heat([port], centre)
            nudger.cool_down(2)
            widths = np.clip(centre + np.linspace(-span, span, min(max(9, int(span) + 1), _MOST_POINTS)), 0.0, top)
            best = widths[np.argmax(split.of(nudger.heat_scan_w([port], widths, split.labels)))]
            centre += (1 - chip.heater_slow_fraction) * float(best - centre)
        nudger.heat([port], centre)
        return (port, centre) if _STEP < centre < top - 1.0 else None

    def _electrode_findings(self, ring: int, split: _Split, peak: tuple[Port, float] | None) -> Iterator[Finding]:
        nudger, wired = self._nudger, self._chip.rings[ring].electrode
        slope = self._slope_by_laser(split) if peak is None else self._slope_by_heater(split, *peak)
        readings_w = np.array([nudger.read_w(split.labels) for _ in range(6)])
        noise = float(np.std(np.diff(split.of(readings_w))))

        def share(port: Port) -> float:
            """What the channel does to the ring, over what its electrode should."""
            return rise(split.of(nudger.swing_w(port, split.labels))) / (slope * self._swing(port))

        faint = split.onward_w(readings_w).min() < 3 * self._dark_w
        if faint or not abs(slope) * self._swing(wired) > max(20 * noise, 0.01):
            yield unchecked(f"ring {ring + 1}: the light does not show enough to check its electrode ({wired}).")
        else:
            others = [port for port in nudger.levels_v if port not in self._taken and not nudger.levels_v[port]]
            others.sort(key=lambda port: (port != wired, nudger.swing_v(port)[0] == 0))
            moving = ((port, size) for port in others if abs(size := share(port)) > 0.3)
            port, size = next((m for m in moving if m[0] == wired or self._is_linear(m[0], split)), (None, 0.0))
            if port is None:
                yield dead(wired, "electrode", ring)
            else:
                self._taken.add(port)
                if port != wired:
                    yield _swapped(ring, "electrode", wired, port)
                if size < 0:
                    yield reversed_electrode(port, ring)
        if peak is not None:
            nudger.heat([peak[0]], peak[1])

    def _is_linear(self, port: Port, split: _Split) -> bool:
        """On a channel that cannot go negative, a neighbouring heater would otherwise pass for an electrode."""
        nudger, (low_v, high_v), values = self._nudger, self._nudger.swing_v(port), []
        if low_v < 0:
            return True
        for level_v in (0.0, high_v / 2, high_v, 0.0):
            nudger.set({port: level_v})
            values.append(float(split.of(nudger.read_w(split.labels))))
        return 0.35 < (values[1] - values[0]) / (values[2] - values[0] or np.inf) < 0.65

    def _swing(self, port: Port) -> float:
        low_v, high_v = self._nudger.swing_v(port)
        return (high_v - low_v) * self._nudger.widths_per_v

    def _slope_by_heater(self, split: _Split, port: Port, centre: float) -> float:
        """Go to the blue flank, and return what a half-width to the red does to the split there."""
        nudger = self._nudger
        nudger.heat([port], centre - 2.5)
        nudger.cool_down(1)
        widths = centre - 2.5 + np.array([-1.0, 1.0, 1.0, -1.0])
        slope = rise(split.of(nudger.heat_scan_w([port], widths, split.labels))) / 2
        nudger.heat([port], centre - 2.5)
        return slope if slope > 0.2 else 0.0

    def _slope_by_laser(self, split: _Split) -> float:
        """The same for a ring that no heater holds. On a shared bus the laser would show the other columns too."""
        nudger = self._nudger
        if split.monitor is None or self._chip.topology.shares_bus:
            return 0.0
        nudger.cool_down(2)
        readings_w = []
        for widths in (0.25, -0.25, -0.25, 0.25):
            nudger.tune(self._offset + widths)
            readings_w.append(nudger.read_w(split.labels))
        nudger.tune(self._offset)
        slope = rise(split.of(np.array(readings_w))) / 0.5
        # Near the peak the slope changes within an electrode's swing, and a fixed probe gives none at all.
        return slope if abs(slope) < 0.5 and split.of(readings_w[0]) < np.log(0.03) else 0.0

    def _monitor_findings(self, ring: int, split: _Split) -> Iterator[Finding]:
        wired = self._chip.rings[ring].monitor
        assert wired is not None
        if split.monitor is None:
            yield _dark_port(wired, f"the monitor of ring {ring + 1}", "that ring's through port")
            self._labels = [label for label in self._labels if self._chip.ports[label] != wired]
        elif (port := self._chip.ports[split.labels[split.monitor]]) != wired:
            yield _swapped(ring, "monitor", wired, port)

    def _outputs(self) -> Iterator[Finding]:
        nudger, chip = self._nudger, self._chip
        for channel in range(len(chip.channels)) if chip.topology.shares_cascade else [self._channel]:
            if not self._labels:
                return
            nudger.bench.light.on([channel])
            readings_w, wired = nudger.read_w(self._labels), chip.channels[channel].output
            port = chip.ports[self._labels[int(np.argmax(readings_w))]]
            if readings_w.max() < _BRIGHT * self._dark_w:
                yield unchecked(f"channel {channel + 1}: too little light gets through to check its output ({wired}).")
            elif port != wired:
                text = f"channel {channel + 1}: its output is swapped: the light arrives at {port}, not {wired}."
                yield Finding("swapped", str(wired), f"{text} Move the fibre, or correct the bench file.")


def _swapped(ring: int, purpose: str, wired: Port, found: Port) -> Finding:
    text = f"ring {ring + 1}: its {purpose} is swapped: it is on {found}, and the bench file says {wired}."
    return Finding("swapped", str(wired), f"{text} Move the cable, or correct the bench file.")


def _dark_port(port: Port, what: str, source: str) -> Finding:
    return Finding(
        "dead", str(port), f"{what} ({port}) is dead: it sees none of the light of {source}. Check its fibre."
    )
