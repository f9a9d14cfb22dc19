"""The input power as a plant: step it to time it, and close the paper's PI loop round it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aeflab.analysis.feedback_loop import Timing, fit_steps
from aeflab.errors import ChipError
from aeflab.model.loop import HEAVIEST_LOAD, LOAD_STEPS, MAX_DRIVE
from aeflab.records.calibration import Calibration
from aeflab.units import dbm_to_w, format_power, w_to_dbm
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import averaging_for_s, floor_w, output_labels
from aeflab_procedures.measurement.levels import set_control
from aeflab_procedures.measurement.operating_point import apply_operating_point

_FIRST_HOLD_S = 0.25
_READINGS_A_HOLD = 40
_WANTED_NOISE, _MOST_NOISE = 1e-3, 0.03
# Two loose bounds, set by judgement: they only have to tell light that follows the power from light that does not.
_MOST_MISFIT = 0.05  # the fit's rms residual, over the step
_MOST_GAIN_ERROR = 0.3  # the light's step against the one that was sent
_LAGS_TO_ARRIVE = 5  # exp(-5) leaves under 1% of a step
_RANGE_HEADROOM = 1.2
_AT_ONCE = 0.02  # of the step: what may be left of it at the first reading


class Plant:
    """Light in, sum out. With a calibration the electrodes set the load G. Without one it weighs a port's reading."""

    def __init__(self, session: Session, calibration: Calibration | None) -> None:
        self._bench = bench = session.bench
        # Where the lasers carry the control, a change of load would put the light out.
        self._driven = None if bench.chip.topology.laser_carries_control else calibration
        span = bench.light.power_span_dbm
        self.low_w, self.high_w = dbm_to_w(span.low), dbm_to_w(calibration.power_dbm if calibration else span.high)
        self.rest_w = max(self.high_w / MAX_DRIVE, math.sqrt(self.low_w * self.high_w))
        if calibration is None:
            session.settle_stage()
            bench.light.tune([each.probe_nm or _bright_nm(session, each.resonance_nm) for each in bench.chip.channels])
            self.set_power(self.high_w)
            bench.light.on()
            self.ports = [list(bench.chip.ports)[int(np.argmax(bench.read_w(averaging_s=0.05)))]]
        else:
            apply_operating_point(session, calibration)
            set_control(bench, calibration, calibration.top)
            self.ports = output_labels(bench.chip)
        peak_w = float(bench.read_w(self.ports, averaging_s=0.05).max())
        resting_w = peak_w * self.rest_w / self.high_w
        self._full_scale_w = _RANGE_HEADROOM * peak_w
        self._averaging_s = averaging_for_s(bench, _WANTED_NOISE * resting_w, 0.1, max(self._full_scale_w, 0.0))
        if floor_w(bench, self._averaging_s) > _MOST_NOISE / 10 * resting_w:
            bench.check()
            raise ChipError(
                f"no light to close the loop on: the brightest port reads {format_power(max(peak_w, 0.0))}. Check the "
                "fibres. A chip without monitors passes light only once it is aligned, so give its calibration."
            )
        self._weight = 1.0
        self.set_load(LOAD_STEPS[0][1])

    @property
    def load_by(self) -> str:
        return "weight" if self._driven is None else "electrodes"

    def set_load(self, load: float) -> None:
        if self._driven is None:
            self._weight = load
        else:
            set_control(self._bench, self._driven, max(self._driven.top + math.log(load / HEAVIEST_LOAD), 0.0))

    def set_power(self, power_w: float) -> None:
        span = self._bench.light.power_span_dbm
        # The round trip through watts can leave an end of the span a rounding error outside it.
        self._bench.light.set_power_dbm(min(max(round(w_to_dbm(power_w), 3), span.low), span.high))

    def read(self) -> tuple[float, float]:
        """The bench time in the middle of a reading, and the sum."""
        before_s = self._bench.clock.now()
        readings_w = self._bench.read_w(self.ports, averaging_s=self._averaging_s, full_scale_w=self._full_scale_w)
        # A slow actuator may not have been at full power when the range was chosen.
        self._full_scale_w = max(self._full_scale_w, 1.1 * float(readings_w.max()))
        return (before_s + self._bench.clock.now()) / 2, self._weight * float(readings_w.sum())


def _bright_nm(session: Session, resonance_nm: float | None) -> float:
    """Half way between two orders a through port has all the light, and no drift of a ring changes it."""
    chip = session.chip
    if chip.trimmed is not None:
        return chip.trimmed.probe_nm
    offset_nm = chip.fsr_nm / 2 if any(ring.monitor for ring in chip.rings) else 0.0
    return round((resonance_nm or chip.resonance_nm) + offset_nm, 4)


def measure_timing(session: Session, plant: Plant, longest_s: float) -> tuple[Timing, float]:
    """Step the power down and up, holding it twice as long each time until the light arrives. Also gives the misfit."""
    clock, low_w = session.bench.clock, max(plant.rest_w / 2, plant.low_w)
    sent = [(clock.now(), plant.high_w), (clock.now(), plant.rest_w)]
    plant.set_power(plant.rest_w)
    hold_s, settings_s, readings_s = min(_FIRST_HOLD_S, longest_s), [], []
    while True:
        session.progress(math.log1p(hold_s) / math.log1p(longest_s), "measuring the lag and the delay")
        holds = []
        for power_w in (low_w, plant.rest_w):
            sent.append((sent_s := clock.now(), power_w))
            plant.set_power(power_w)
            settings_s.append(clock.now() - sent_s)
            samples = []
            for number in range(_READINGS_A_HOLD):
                clock.sleep(sent_s + hold_s * number / (_READINGS_A_HOLD - 1) - clock.now())
                samples.append(plant.read())
                readings_s.append(2 * (clock.now() - samples[-1][0]))
            holds.append(np.array(samples))
        time_s, sum_w = np.concatenate(holds).T
        sent_times_s, levels_w = np.array(sent).T
        fit = fit_steps(time_s, sum_w, sent_times_s, levels_w)
        since = {"time_s": time_s - sent_times_s[-2], "sent_s": sent_times_s[-2:] - sent_times_s[-2]}
        session.trace("actuator", None, **since, sum_w=sum_w, fit_w=fit.curve)
        noise = np.diff(sum_w - fit.curve).std() / math.sqrt(2) / max(np.ptp(fit.curve), 1e-30)
        follows = abs(fit.response - 1) < _MOST_GAIN_ERROR and fit.misfit < _MOST_MISFIT + min(noise, 2 * _MOST_NOISE)
        if follows and fit.delay_s + _LAGS_TO_ARRIVE * fit.lag_s < holds[-1][-1, 0] - sent_s:
            break
        if hold_s >= longest_s:
            session.bench.check()
            raise ChipError(
                f"the light does not follow a step of the input power within {longest_s:g} s. Check that the "
                "attenuator, or the laser, is in the light's path, and that the light is steady; or allow it longer."
            )
        hold_s = min(2 * hold_s, longest_s)
    first, steady = np.array([(hold[0, 1], hold[len(hold) // 2 :, 1].mean()) for hold in holds]).T
    at_once = np.abs(first - steady).max() < (_AT_ONCE + 4 * noise) * np.ptp(steady)
    lag_s, delay_s = (0.0, 0.0) if at_once else (fit.lag_s, fit.delay_s)
    return Timing(lag_s, delay_s, float(np.median(settings_s)), float(np.median(readings_s))), fit.misfit


def measure_reference(session: Session, plant: Plant, timing: Timing) -> tuple[float, float]:
    """S_ref, which is the sum at rest, and the relative noise of one reading."""
    session.bench.wait(timing.settle_s / 2)
    sums_w = np.array([plant.read()[1] for _ in range(30)])
    reference_w = float(sums_w.mean())
    if not sums_w.std() < _MOST_NOISE * reference_w:
        raise ChipError(
            f"the light is too unsteady to study the loop: it is {format_power(reference_w)}, and varies by "
            f"{format_power(float(sums_w.std()))}. Steady the fibres, or use more light."
        )
    return reference_w, float(sums_w.std()) / reference_w


@dataclass(frozen=True)
class Update:
    time: float
    """In tau."""
    total: float
    load: float
    drive: float
    """Over the power at rest."""
    clipped: bool


def updates(
    session: Session, plant: Plant, gains: tuple[float, float], tau_s: float, reference_w: float
) -> Iterator[Update]:
    """u = Kp e + Ki (integral of e), as fast as the bench goes, through the paper's steps of G. No anti-windup."""
    clock, (kp, ki) = session.bench.clock, gains
    start_s, before, integral, load = clock.now(), (0.0, 0.0), 0.0, LOAD_STEPS[0][1]
    while True:
        if (due := [g for start, g in LOAD_STEPS if start <= (clock.now() - start_s) / tau_s][-1]) != load:
            plant.set_load(load := due)
        read_s, sum_w = plant.read()
        time, error = (read_s - start_s) / tau_s, 1 - sum_w / reference_w
        integral += (time - before[0]) * (error + before[1]) / 2
        before = time, error
        wanted_w = plant.rest_w * (1 + kp * error + ki * integral)
        power_w = min(max(wanted_w, plant.low_w), plant.high_w)
        plant.set_power(power_w)
        yield Update(time, 1 - error, load, power_w / plant.rest_w, power_w != wanted_w)
