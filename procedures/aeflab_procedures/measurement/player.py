"""Send a sequence of electrode voltages through the chip, and read the light at each.

Alignment, calibration, Verify and softmax all play their voltages here, so all see the chip with the same timing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from aeflab.analysis.calibration.relaxation import Waveform
from aeflab.analysis.calibration.waveform import BETWEEN_MIRRORS_S, Dynamics, Sequencer
from aeflab.arrays import FloatArray, IntArray
from aeflab.bench.bench import Bench
from aeflab.bench.control.meters import AcquisitionSettings
from aeflab.bench.control.voltage_scan import TRIGGER_DELAY_S, Scanner, tick_s
from aeflab.errors import ChipError

_HARMLESS_SHORTFALL = 2e-3  # of the span, far down a flank: 0.15% of the light
_MOST_POINTS_ACROSS = 100  # on a slow source, points are made longer so that crossing the span takes no more
_TIME_CONSTANTS_TO_SETTLE = 7.0  # what an instrument is taken to mean by a settling time


@dataclass(frozen=True)
class Played:
    mean_w: FloatArray
    """The mean reading at each of the levels that were asked for, as (levels, ports)."""
    waveform: Waveform
    """All that was sent, counted from the resting voltage."""
    read: IntArray
    """The point of the waveform at which each level's reading began."""


@dataclass
class _Charge:
    """What the electrodes remember: each q of the relaxation, and the volt-seconds that no pulse has mirrored yet."""

    volts: FloatArray
    volt_seconds: FloatArray
    at_s: float


_CHARGES: WeakKeyDictionary[Scanner, _Charge] = WeakKeyDictionary()


def resting_v(bench: Bench) -> float:
    """0 V, or the middle of the span on a source with one polarity."""
    span = bench.electrodes.span_v
    return 0.0 if span.low < 0 < span.high else (span.low + span.high) / 2


def half_span_v(bench: Bench) -> float:
    """How far an electrode can go each way from rest."""
    span, rest_v = bench.electrodes.span_v, resting_v(bench)
    return min(span.high - rest_v, rest_v - span.low)


class Player:
    """Plays to some ports, on a range that holds ``full_scale_w``."""

    def __init__(self, bench: Bench, dynamics: Dynamics, ports: Sequence[str], full_scale_w: float) -> None:
        self._bench, self.dynamics = bench, dynamics
        self._acquisition = bench.acquisition(ports, 1e-3, max(full_scale_w, 1e-12))
        self.uses_lists = bench.scanner.can_list(self._acquisition)
        self._rest_v, self._half_span_v = resting_v(bench), half_span_v(bench)
        lag_s = max(dynamics.lag_s, bench.scanner.settling_s(self._acquisition) / _TIME_CONSTANTS_TO_SETTLE)
        slew_v_per_s, run_s = bench.electrodes.group.slew_v_per_s, BETWEEN_MIRRORS_S[self.uses_lists]
        self._sequencer = Sequencer(
            replace(dynamics, lag_s=lag_s), self._half_span_v, slew_v_per_s, TRIGGER_DELAY_S, run_s
        )

    @property
    def reach_v(self) -> FloatArray:
        """How far from rest each ring can be made to feel a voltage."""
        return self._sequencer.reach_v

    def play(
        self, levels_v: FloatArray, averaging_s: float, repeats: ArrayLike = 1, wavelengths_nm: FloatArray | None = None
    ) -> Played:
        """Read at each of the (levels, rings) voltages, for ``repeats`` times ``averaging_s``.

        With (levels, channels) ``wavelengths_nm``, the lasers move too.
        """
        counts = np.broadcast_to(np.asarray(repeats, dtype=np.int64), len(levels_v))
        from_rest_v = self._bench.electrodes.checked(levels_v) - self._rest_v
        if self.uses_lists and wavelengths_nm is None:
            return self._listed(from_rest_v, averaging_s, counts)
        return self._stepped(from_rest_v, averaging_s * counts.astype(np.float64), wavelengths_nm)

    def _charge(self) -> _Charge:
        """The electrodes' memory as it is now."""
        dynamics, now_s = self.dynamics, self._bench.clock.now()
        shape = (len(dynamics.relaxation_s), len(dynamics.half_widths_per_v))
        charge = _CHARGES.get(self._bench.scanner)
        if charge is None or charge.volts.shape != shape:
            charge = _CHARGES[self._bench.scanner] = _Charge(np.zeros(shape), np.zeros(shape[1]), now_s)
        self._remember(charge, self._bench.electrodes.levels_v - self._rest_v)
        return charge

    def _remember(self, charge: _Charge, held_v: FloatArray) -> float:
        """Note that the electrodes have been at ``held_v`` since the charge was last brought up to date."""
        now_s = self._bench.clock.now()
        held_s, charge.at_s = now_s - charge.at_s, now_s
        charge.volts = held_v + (charge.volts - held_v) * np.exp(-held_s / self.dynamics.relaxation_s)[:, np.newaxis]
        return held_s

    def _within_span(self, volts: FloatArray, read: IntArray | slice = slice(None)) -> FloatArray:
        """The voltages to send. The filter may run into a limit between readings, but not during one."""
        span = self._bench.electrodes.span_v
        allowed_v = np.clip(self._rest_v + volts, span.low, span.high)
        if (excess_v := np.abs(self._rest_v + volts - allowed_v)[read]).max() > _HARMLESS_SHORTFALL * self._half_span_v:
            raise ChipError(
                f"ring {np.argmax(np.atleast_2d(excess_v).max(axis=0)) + 1}: making up for its relaxation would take "
                f"its electrode {excess_v.max():.2f} V past the limit. Let the chip rest at 0 V, and calibrate again."
            )
        return allowed_v

    # With lists.

    def _listed(self, levels_v: FloatArray, averaging_s: float, counts: IntArray) -> Played:
        bench = self._bench
        shortest_s = bench.meters.shortest_averaging_s(self._acquisition.ports)
        least_s = max(shortest_s, 2 * self._half_span_v / self._sequencer.slew_v_per_s / _MOST_POINTS_ACROSS / 2)
        if averaging_s < least_s:
            averaging_s, counts = least_s, np.ceil(counts * averaging_s / least_s).astype(np.int64)
        acquisition, point_s = replace(self._acquisition, averaging_s=averaging_s), tick_s(averaging_s)
        start_v, charge = bench.electrodes.levels_v - self._rest_v, self._charge()
        sequence = self._sequencer.sequence(levels_v, counts, point_s, averaging_s, start_v, charge.volts)
        waveform, read = sequence.waveform, sequence.read
        firsts = np.cumsum(counts) - counts
        points = np.repeat(read - firsts, counts) + np.arange(counts.sum())
        readings_w = self._play_in_lists(
            self._within_span(waveform.volts, points), points, sequence.breaks, acquisition
        )
        charge.volts, charge.at_s = sequence.charges_v, bench.clock.now()
        return Played(np.add.reduceat(readings_w, firsts) / counts[:, np.newaxis], waveform, read)

    def _play_in_lists(
        self, path_v: FloatArray, read: IntArray, breaks: IntArray, acquisition: AcquisitionSettings
    ) -> FloatArray:
        """Split a long path at its ``breaks``, where the electrodes are at rest."""
        scanner, parts, start = self._bench.scanner, [], 0
        while start < len(path_v):
            end = min(start + scanner.longest_list(acquisition), len(path_v))
            end = int(breaks[(breaks > start) & (breaks <= end)].max(initial=0)) or end
            parts.append(scanner.play(path_v[start:end], read[(read >= start) & (read < end)] - start, acquisition))
            self._bench.check_if_due()
            start = end
        return np.concatenate(parts)

    # Step by step.

    def _stepped(self, levels_v: FloatArray, averaging_s: FloatArray, wavelengths_nm: FloatArray | None) -> Played:
        bench, dynamics, charge = self._bench, self.dynamics, self._charge()
        longest_s = bench.meters.longest_averaging_s(self._acquisition.ports)
        history: list[tuple[FloatArray, float, float]] = []
        readings_w, read = np.empty((len(levels_v), len(self._acquisition.ports))), []
        mirrored_at_s, usual_s = bench.clock.now(), 0.0
        for index, level_v in enumerate(levels_v):
            if wavelengths_nm is not None:
                bench.light.tune(wavelengths_nm[index])
            if dynamics.mirrored and bench.clock.now() - mirrored_at_s > BETWEEN_MIRRORS_S[False]:
                self._mirror_in_steps(charge, history)
                mirrored_at_s = bench.clock.now()
            reading_s = min(float(averaging_s[index]), longest_s)
            left = np.exp(-(usual_s + reading_s / 2) / dynamics.relaxation_s)[:, np.newaxis]
            remembered_v = (dynamics.relaxation * left * charge.volts).sum(axis=0)
            sent_v = (level_v + remembered_v) / (1 - (dynamics.relaxation * (1 - left)).sum(axis=0))
            step_v = self._step_to(sent_v, charge, history)
            bench.clock.sleep(float(self._sequencer.settling_s(step_v)))
            readings_w[index] = bench.meters.read_w(replace(self._acquisition, averaging_s=reading_s))
            # An instrument's answer takes about as long as the question, so the reading lies in the middle.
            read.append(len(history))
            held_s = self._note(sent_v, charge, history)
            usual_s = max(held_s - reading_s, 0.0) / 2
            bench.check_if_due()
        if dynamics.mirrored:
            self._mirror_in_steps(charge, history)
        volts, lasting_s, read_after_s = (np.array(column) for column in zip(*history, strict=True))
        return Played(readings_w, Waveform(volts, lasting_s, read_after_s), np.array(read))

    def _step_to(
        self, volts: FloatArray, charge: _Charge, history: list[tuple[FloatArray, float, float]]
    ) -> FloatArray:
        """Set the electrodes, and return the step that this was."""
        before_v = self._bench.electrodes.levels_v - self._rest_v
        self._note(before_v, charge, history)
        self._bench.electrodes.set(self._within_span(volts))
        self._note((before_v + volts) / 2, charge, history)
        return volts - before_v

    def _note(self, held_v: FloatArray, charge: _Charge, history: list[tuple[FloatArray, float, float]]) -> float:
        held_s = self._remember(charge, held_v)
        charge.volt_seconds = charge.volt_seconds + held_v * held_s
        history.append((held_v, held_s, held_s / 2))
        return held_s

    def _mirror_in_steps(self, charge: _Charge, history: list[tuple[FloatArray, float, float]]) -> None:
        """Cancel the volt-seconds so far, and rest. What the steps' own timing leaves is cancelled the next time."""
        self._step_to(np.zeros_like(charge.volt_seconds), charge, history)
        needed_s = float(np.abs(charge.volt_seconds).max()) / self._sequencer.mirror_height_v
        if needed_s > 0.02 * BETWEEN_MIRRORS_S[False]:
            start_s = self._bench.clock.now()
            self._step_to(-charge.volt_seconds / needed_s, charge, history)
            self._bench.clock.sleep(start_s + needed_s - self._bench.clock.now())
            self._step_to(np.zeros_like(charge.volt_seconds), charge, history)
