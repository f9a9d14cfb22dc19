"""Finding out what is really wired to what, stage by stage, from the through-port monitors.

Nearly all the light leaves at the first ring that is off resonance, so the brightest port is that ring's monitor. With
the ring on a flank, the channel that moves it most for its power is its heater, and the one that moves it in proportion
to its voltage is its electrode. The ring is then held on the probe, to light the next one.
Nothing is blamed without evidence: what cannot be seen is reported as unchecked.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from aeflab.bench.doctor import findings
from aeflab.bench.doctor.channel_probe import WiringProbe, rise
from aeflab.bench.doctor.findings import Finding, unchecked
from aeflab.bench.doctor.ring_finder import Knob, RingFinder, Scan, Split
from aeflab.benchfile.schema import Port

BRIGHT = 30.0  # times a dark reading

_FLANK = 4.0  # half-widths from resonance: the detuning is linear there, and the dropped light still strong
_FARTHEST_FLANK = 40.0  # beyond this, stray light and the next resonance bend the detuning
_NUDGE = 1.0  # half-widths
_OWN_HEATER = 0.4  # of the strongest effect of any heater. A neighbour has 0.2 at most, and rings differ by 1.5
_VISIBLE = 0.02  # the least change of log detuning that shows a ring to be in sight
_FOLLOWS = math.log(2)  # the change of log detuning by which a ring clearly follows a knob
_LEAST_MOVE = 0.1  # half-widths; smaller ones are drift
_QUADRATIC = 0.37  # of its work at half the volts: an electrode has done 0.5, and a heater 0.25
_MOST_GAIN = 2.2  # a stage cannot make light. Ports differ by up to 2 dB, and an amplifier's gain steps by 3.16
_LASER_SEARCH_FSRS = 1.1  # either side, so that an FSR twice the nominal one is covered
_FAINTEST_FAR_DROP = 1e-7  # what a ring with a finesse of 5000 drops between resonances


@dataclass
class _Stage:
    """What is known of one ring."""

    ring: int
    split: Split
    scan: Scan | None
    """Of the heater that the bench file names."""
    knob: Knob | None = None
    """What brought it nearest to the probe."""
    on_resonance: bool = False
    rates: dict[Port, float] = field(default_factory=dict)
    """Half-widths for full heat on each channel that was tried with the ring on a flank."""
    silent_heater: bool = False


class CascadeCheck:
    """``taken`` has the channels whose purpose is known, and is shared by all the cascades.

    ``shift_nm`` moves the probe from its first choice.
    """

    def __init__(self, probe: WiringProbe, channel: int, taken: set[Port], shift_nm: float = 0.0) -> None:
        self._probe, self._chip, self._channel, self._taken = probe, probe.chip, channel, taken
        chip = self._chip
        self._rings = chip.column(channel)
        own = {chip.channels[channel].output, *(chip.rings[ring].monitor for ring in self._rings)}
        # Behind a splitter the other cascades are lit too.
        labels = [label for label, port in chip.ports.items() if port in own or not chip.topology.splits_one_laser]
        self._finder, self._ports = RingFinder(probe, labels), [chip.ports[label] for label in labels]
        self._probes_nm = probe.first_probes_nm() + shift_nm
        self._stages: list[_Stage] = []

    def run(self, progress: Callable[[float], None]) -> Iterator[Finding]:
        finder = self._finder
        self._clear_the_way()
        self._probe.bench.light.tune(self._probes_nm)
        self._probe.bench.light.on([self._channel])
        for place, ring in enumerate(self._rings):
            if not self._is_lit():
                self._probe.bench.check()
                if place == 0 and self._chip.rings[ring].monitor is not None:
                    yield findings.no_light(self._chip, self._channel)
                else:
                    yield unchecked(
                        f"ring {ring + 1} and those after it: too little light gets that far to check them."
                    )
                break
            yield from self._check_stage(ring)
            if not finder.unclaimed:
                break
            progress((self._channel * len(self._rings) + place + 1) / len(self._chip.rings))
        else:
            yield from self._output_findings()
        yield from self._heater_findings()

    def _is_lit(self) -> bool:
        """Whether the cascade's own light stands out. Stray light reaches all the later ports alike."""
        finder = self._finder
        readings_w = np.sort(finder.hold()[finder.unclaimed])
        after_a_miss = any(not stage.on_resonance for stage in self._stages) and len(readings_w) > 1
        return bool(readings_w[-1] > BRIGHT * max(finder.dark_w, readings_w[0] if after_a_miss else 0.0))

    def _clear_the_way(self) -> None:
        """On a shared bus the other cascades go towards their own probes, since cold they can sit on this one."""
        probe, chip = self._probe, self._chip
        probe.set(dict.fromkeys(probe.levels_v, 0.0))
        if chip.topology.shares_bus and probe.heaters:
            others = [ring.heater for index, ring in enumerate(chip.rings) if ring.heater and index not in self._rings]
            shift_nm = self._probes_nm[0] - (chip.channels[0].resonance_nm or chip.resonance_nm)
            heat = shift_nm / probe.nominal_range_nm / (1 + 4 * chip.heater_crosstalk)
            probe.heat(others, min(heat, probe.harmless_heat))
        probe.bench.wait(3 * chip.heater_slow_s)

    def _check_stage(self, ring: int) -> Iterator[Finding]:
        finder, wired = self._finder, self._chip.rings[ring]
        named = None if wired.monitor is None else self._ports.index(wired.monitor)
        split, scan = finder.split_with(named if named in finder.unclaimed else None), None
        if wired.heater is not None and wired.heater not in self._taken:
            scan = self._scan_heater(wired.heater, None if wired.monitor else split, named)
            split = scan.split
        elif wired.monitor is not None and wired.heater is not None:
            split = finder.split_with(finder.unclaimed[int(np.argmax(finder.hold()[finder.unclaimed]))])
        stage = _Stage(ring, split, scan)
        self._stages.append(stage)
        if scan is not None and self._is_dark_beyond(scan):
            yield findings.dark_port(self._chip.channels[self._channel].output, "the output", f"ring {ring + 1}")
            yield unchecked(f"ring {ring + 1} cannot be checked while its output is dark.")
            self._stages.pop()
            finder.unclaimed.clear()
            return
        self._find_ring(stage)
        yield from self._monitor_findings(stage)
        yield from self._flank_findings(stage)
        if stage.knob is not None and stage.on_resonance:
            finder.keep(split, stage.knob)
        finder.unclaimed = [index for index in split.onward if split.monitor is not None or index != named]

    def _is_dark_beyond(self, scan: Scan) -> bool:
        """Whether the last ring's output misses even the light that the ring drops far from resonance."""
        chip, split = self._chip, scan.split
        if split.monitor is None or len(split.onward) != 1:
            return False
        far_drop = _FAINTEST_FAR_DROP
        if chip.states("q_loaded") and chip.states("fsr_nm"):
            far_drop = (math.pi * chip.half_width_nm / chip.fsr_nm / 4) ** 2  # if each is out by 2
        expected_w = far_drop * scan.readings_w[:, split.monitor].max()
        return bool(split.onward_w(scan.readings_w).max() < 3 * split.dark_w < expected_w / 3)

    def _scan_heater(self, port: Port, split: Split | None, named_monitor: int | None = None) -> Scan:
        """A channel passes the electrodes' limit only once it has shown itself to be a heater."""
        probe, finder = self._probe, self._finder
        harmless = probe.harmless_heat
        scan = finder.scan(finder.heater(port, harmless), split, harmless * probe.nominal_range_nm, named_monitor)
        if harmless < 0.99 and port in probe.heaters and self._is_heater(port, scan):
            scan.knob.high = 1.0
            if scan.roomy_peak is None:
                scan = finder.scan(scan.knob, split, probe.nominal_range_nm, named_monitor)
        return scan

    def _is_heater(self, port: Port, scan: Scan) -> bool:
        """By the power that it takes, where the source can tell; or else by its effect, which goes as volts squared."""
        probe, detunings = self._probe, scan.detunings
        bank = next(bank for bank in probe.bench.heaters.banks if bank.name == port.instrument)
        currents_a = probe.bench.rack.call(bank.name, lambda: bank.source.currents_a([port.channel]))
        if currents_a is not None:
            return bool(currents_a[0] > probe.levels_v[port] / self._chip.heater_ohm / 3)
        moved = np.flatnonzero(np.abs(detunings - detunings[0]) > max(0.1 * detunings[0], _NUDGE))
        if not moved.size:
            return False
        self._finder.go_to(scan, 0)
        self._finder.hold()
        return self._share_at_half(port, probe.volts_for(scan.values[moved[0]]), scan.split) < _QUADRATIC

    def _share_at_half(self, port: Port, level_v: float, split: Split) -> float:
        """What half of this voltage does to the ring, as a share of what all of it does."""
        half, whole = (self._move(port, (0.0, top_v), split) for top_v in (level_v / 2, level_v))
        return half / whole if abs(whole) > _LEAST_MOVE else math.nan

    def _move(self, port: Port, ends_v: tuple[float, float], split: Split) -> float:
        return rise(split.detuning(self._probe.swing_w(port, ends_v, self._finder.labels)))

    def _find_ring(self, stage: _Stage) -> None:
        """With the channel that the bench file names, or else any other; and the first ring also with the laser."""
        finder, wired, named = self._finder, self._chip.rings[stage.ring], stage.scan
        if named is not None and self._try(stage, named):
            return
        if wired.heater is not None and stage.split.monitor is not None:
            own = 0.0 if named is None else named.contrast
            glances = {port: self._glance(port, stage.split) for port in self._other_channels(wired.heater)}
            for port, glance in glances.items():
                if glance > max(_VISIBLE, own / 4) and self._may_be_heater(port, stage.split):
                    scan = self._scan_heater(port, stage.split)
                    if self._try(stage, scan):
                        return
            # After a ring that is not held, stray light can make this one seem to follow that ring's channels.
            clear = stage.split.onward_w(finder.hold()) > BRIGHT * finder.background_w(stage.split)
            if named is not None and (clear or all(other.on_resonance for other in self._stages[:-1])):
                stage.silent_heater = max(glances.values(), default=0.0) > max(4 * own, _VISIBLE)
        if len(self._stages) == 1 and self._chip.channels[self._channel].probe_nm is None:
            knob = self._laser_knob()
            if not self._try(stage, finder.scan(knob, stage.split, knob.high - knob.low)):
                knob.set(0.0)

    def _try(self, stage: _Stage, scan: Scan) -> bool:
        """Bring the ring onto the probe with this scan's knob, or else put the knob back."""
        if scan.contrast > _FOLLOWS and self._finder.approach(scan):
            stage.knob, stage.on_resonance = scan.knob, True
        else:
            self._finder.go_to(scan, 0)
        return stage.on_resonance

    def _other_channels(self, named: Port) -> list[Port]:
        """Those that are free. On a shared bus another cascade's channels would show that cascade's rings."""
        wiring = [self._chip.rings[ring] for ring in self._rings]
        own = {port for ring in wiring for port in (ring.heater, ring.electrode)}
        free = [port for port in self._probe.levels_v if port not in self._taken and port != named]
        return [port for port in free if port in own or not self._chip.topology.shares_bus]

    def _glance(self, port: Port, split: Split) -> float:
        """How much a channel changes the log of the detuning, at a level that spares any held rings."""
        before = float(split.detuning(self._finder.hold()))
        top_v = self._probe.harmless_v / (2 if self._finder.held else 1)
        return abs(self._move(port, (0.0, top_v), split)) / math.hypot(before, 1.0)

    def _may_be_heater(self, port: Port, split: Split) -> bool:
        """A heater responds alike to both signs of voltage, on a channel that has both."""
        low_v, high_v = (end_v / 2 for end_v in self._probe.swings_v(port)[-1])
        if low_v == 0:
            return port in self._probe.heaters
        return abs(self._move(port, (low_v, high_v), split)) < abs(self._move(port, (0.0, high_v), split)) / 3

    def _laser_knob(self) -> Knob:
        """Tuning the laser to the blue is moving the ring to the red."""
        light, probes_nm = self._probe.bench.light, self._probes_nm
        band = light.laser(self._chip.channels[self._channel].laser).wavelength_span_nm
        room_nm = _LASER_SEARCH_FSRS * self._chip.fsr_nm
        low = max(-room_nm, float(probes_nm.max()) - band.high + 1e-3)
        high = min(room_nm, float(probes_nm.min()) - band.low - 1e-3)
        return Knob(lambda shift_nm: light.tune((probes_nm - shift_nm).round(4)), low, high, 0.0)

    def _flank_findings(self, stage: _Stage) -> Iterator[Finding]:
        """Measure each heater's effect, and check the electrode, with the ring beside the probe."""
        finder, split, knob = self._finder, stage.split, stage.knob
        if knob is None:
            readings_w = finder.hold()
            is_near = split.monitor is not None and split.detuning(readings_w) < _FARTHEST_FLANK
            in_sight = bool(is_near and split.onward_w(readings_w) > BRIGHT * finder.background_w(split))
            if not all(other.on_resonance for other in self._stages[:-1]):
                # The laser's broadband light passes every ring, and can look like a ring on its flank.
                in_sight = in_sight and stage.scan is not None and stage.scan.contrast > _FOLLOWS
            yield from self._electrode_findings(stage, self._measure_heaters(stage) if in_sight else None)
            return
        finder.wait_until_quiet(split, knob)
        at_peak_w, centre = float(split.onward_w(finder.read_w())), knob.value
        side = 1 if knob.high - centre > centre - knob.low else -1
        knob.set(centre + side * _FLANK / knob.rate)
        yield from self._gain_findings(stage, at_peak_w)
        self._measure_heaters(stage)
        best = max(stage.rates, key=lambda port: stage.rates[port], default=None)
        if knob.port is not None:
            self._taken.add(knob.port)
        elif best is not None and best == self._chip.rings[stage.ring].heater:
            self._taken.add(best)  # the laser would follow its heat, and so seem to move every other ring
        yield from self._electrode_findings(stage, side)
        knob.set(centre)
        if best is not None and knob.port is not None and stage.rates[knob.port] < _OWN_HEATER * stage.rates[best]:
            # The ring came onto the probe by a neighbour's heat, and that channel will be needed for its own ring.
            self._taken.discard(knob.port)
            knob.set(0.0)
            stage.knob, stage.on_resonance = None, False
            if self._try(stage, self._scan_heater(best, split)):
                self._taken.add(best)

    def _measure_heaters(self, stage: _Stage) -> int | None:
        """Fill in the stage's rates. Returns +1 if the ring is to the red of the probe, or -1, if that showed."""
        probe, knob, named = self._probe, stage.knob, self._chip.rings[stage.ring].heater
        if named is None:
            return None
        holder = knob.port if knob is not None else None
        known = [max(other.rates.values()) for other in self._stages if other.rates]
        guess = probe.nominal_range_nm / self._chip.half_width_nm
        heat = min(_NUDGE / max(*known, knob.rate if knob and holder else guess, 1.0), probe.harmless_heat / 4)
        moves = {
            port: self._heat_move(port, heat, stage.split) for port in dict.fromkeys(filter(None, (named, holder)))
        }
        if stage.split.monitor is not None and not (
            known and abs(moves[named]) / heat > _OWN_HEATER * 1.5 * max(known)
        ):
            others = [port for port in self._other_channels(named) if port in probe.heaters and port not in moves]
            moves |= {port: self._heat_move(port, heat, stage.split) for port in others}
        best = max(moves, key=lambda port: abs(moves[port]))
        if abs(moves[best]) < _LEAST_MOVE:
            return None
        stage.rates = {port: abs(move) / heat for port, move in moves.items()}
        if holder not in (None, named) and stage.scan is not None:
            # An electrode on this channel does much for the first bit of power, and little after that.
            slopes = np.abs(np.diff(stage.scan.detunings) / np.diff(stage.scan.values))
            stage.rates[named] = min(stage.rates[named], float(np.percentile(slopes, 75)))
        return 1 if moves[best] > 0 else -1

    def _heat_move(self, port: Port, heat: float, split: Split) -> float:
        probe = self._probe
        start = min(probe.heat_of(port), max(probe.heat_of(port), probe.harmless_heat) - heat)
        return self._move(port, (probe.volts_for(start), probe.volts_for(start + heat)), split)

    def _electrode_findings(self, stage: _Stage, red_side: int | None) -> Iterator[Finding]:
        probe, finder, split = self._probe, self._finder, stage.split
        if (wired := self._chip.rings[stage.ring].electrode) is None:
            return
        finder.hold()
        detunings = split.detuning(np.array([finder.read_w() for _ in range(6)]))
        least = max(_LEAST_MOVE, 5 * float(np.std(np.diff(detunings))))
        if red_side is None or least > _NUDGE / 2 or not 1.5 < detunings.mean() < _FARTHEST_FLANK:
            yield unchecked(f"ring {stage.ring + 1}: the light does not show enough to check its electrode ({wired}).")
            return
        others = [port for port in probe.levels_v if port != wired and port not in self._taken]
        # With no monitor, the light also shows the rings that come after this one.
        others = [port for port in others if not probe.levels_v[port] and split.monitor is not None]
        others.sort(key=lambda port: port in probe.heaters)
        tries = [(wired, ends_v) for ends_v in probe.swings_v(wired) if wired not in self._taken]
        first = tries[:1] + [(port, probe.swings_v(port)[0]) for port in others]
        for port, ends_v in first + tries[1:]:
            move = self._move(port, ends_v, split)
            bipolar = ends_v[0] < 0  # a heater responds alike to both signs, so it shows no move
            if abs(move) > (least if port == wired else _NUDGE / 2) and (
                bipolar or _QUADRATIC < self._share_at_half(port, ends_v[1], split) < 0.7
            ):
                self._taken.add(port)
                if port != wired:
                    yield findings.swapped(stage.ring, "electrode", wired, port)
                if move * red_side < 0:
                    yield findings.reversed_electrode(self._chip, port, stage.ring)
                return
            finder.hold()
        yield findings.dead(wired, "electrode", stage.ring)

    def _gain_findings(self, stage: _Stage, dropped_w: float) -> Iterator[Finding]:
        split, photodiodes = stage.split, self._probe.bench.config.photodiodes
        if split.monitor is None or not photodiodes:
            return
        readings_w = self._finder.hold()
        gain = dropped_w / max(readings_w[split.monitor] + split.onward_w(readings_w), split.dark_w)
        ports = [self._ports[split.monitor], self._ports[max(split.onward, key=lambda index: readings_w[index])]]
        if gain > _MOST_GAIN and any(port in photodiodes for port in ports):
            text = (
                f"ring {stage.ring + 1} seems to drop {gain:.2g} times the light that reaches it. Either the gain on "
                f"{ports[1]} is higher than its gain_v_per_a, or that on {ports[0]} is lower, or its fibre is lossy."
            )
            yield Finding("gain", str(ports[1]), f"{text} Check the amplifiers' gain switches.")

    def _monitor_findings(self, stage: _Stage) -> Iterator[Finding]:
        wired = self._chip.rings[stage.ring].monitor
        if wired is None or not (stage.on_resonance or stage.silent_heater):
            return
        if stage.split.monitor is None:
            yield findings.dark_port(wired, f"the monitor of ring {stage.ring + 1}", "that ring's through port")
        elif (port := self._ports[stage.split.monitor]) != wired:
            yield findings.swapped(stage.ring, "monitor", wired, port)

    def _heater_findings(self) -> Iterator[Finding]:
        """Judged last, since only the other rings tell a ring's own heater from its neighbour's."""
        strongest = [max(stage.rates.values()) for stage in self._stages if stage.rates]
        for stage in self._stages:
            if (wired := self._chip.rings[stage.ring].heater) is None:
                continue
            best = max(stage.rates, key=lambda port: stage.rates[port], default=None)
            if best is not None and stage.rates[wired] < _OWN_HEATER * stage.rates[best]:
                is_own = stage.rates[best] > _OWN_HEATER * max(strongest)
                if is_own and (len(strongest) > 1 or stage.rates[wired] > 0.02 * stage.rates[best]):
                    yield findings.swapped(stage.ring, "heater", wired, best)
                else:
                    yield findings.dead(wired, "heater", stage.ring)
            elif best is None and stage.silent_heater:
                yield findings.dead(wired, "heater", stage.ring)
            elif best is None:
                yield unchecked(
                    f"ring {stage.ring + 1}: its heater ({wired}) does not bring it near the probe. The heater may be "
                    "weak, the ring far off, or the light too faint."
                )

    def _output_findings(self) -> Iterator[Finding]:
        finder, chip = self._finder, self._chip
        for channel in range(len(chip.channels)) if chip.topology.shares_cascade else [self._channel]:
            if channel == self._channel:
                finder.hold()
            self._probe.bench.light.on([channel])
            readings_w, wired = finder.read_w()[finder.unclaimed], chip.channels[channel].output
            port = self._ports[finder.unclaimed[int(np.argmax(readings_w))]]
            others_w = np.sort(readings_w)[-2] if len(readings_w) > 1 else 0.0
            if readings_w.max() < BRIGHT * max(finder.dark_w, others_w / 3):
                yield unchecked(f"channel {channel + 1}: too little light gets through to check its output ({wired}).")
            elif port != wired and all(stage.on_resonance for stage in self._stages):
                text = f"channel {channel + 1}: its output is swapped: the light arrives at {port}, not {wired}."
                yield Finding("swapped", str(wired), f"{text} Move the fibre, or correct the bench file.")
