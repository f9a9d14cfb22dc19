"""Keysight's tunable lasers: the N777xC, and 8160x modules in an 8164B mainframe."""

import logging
import math
from typing import ClassVar

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Identity, Link, SweepPlan, SweptLaser
from aeflab.errors import InstrumentError, LimitError, LinkTimeoutError
from aeflab.units import w_to_dbm
from aeflab_drivers import keysight, replies
from aeflab_drivers.lasers.base import RESOLUTION_NM, SWEEP_OVERHEAD_S, WARM_UP_S, LaserDriver, Sweep, speeds_to_try
from aeflab_drivers.transport.wire import RefusedError

_log = logging.getLogger(__name__)

# No model has all of these, and none can be asked for its list, so each is tried in turn.
_SPEEDS_NM_PER_S = (0.5, 1, 2, 5, 10, 20, 40, 50, 80, 100, 200)
_NARROWEST_SPAN_NM = 0.001
_NO_POWER_W = 1e-23
_CURED_BY_SLOWING = (369, 371)
_SWEEP_FAULTS = {
    368: "its end is not above its start",
    369: "it is over too quickly",
    370: "it takes too long",
    371: "its triggers come too fast",
    372: "its step is too small",
    373: "it has too many points",
    374: "modulation is on",
    377: "its step is not a multiple of the smallest step",
    378: "it has too many points",
    379: "modulation is on",
    380: "its start is too low",
    381: "its end is too high",
}


class KeysightSource(LaserDriver):
    """The commands for wavelength, power and output, which the whole family shares."""

    option_names: ClassVar[tuple[str, ...]] = ("password",)
    tuning_timeout_s: ClassVar[float] = 20.0

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._password = self.whole_option("password", 1234, 0, 9999)

    def _source(self, channel: int) -> str:
        self.require_channels([channel])
        return f"SOUR{channel}"

    def _make_ready(self, channel: int) -> None:
        """End whatever would make the laser refuse a setting."""

    def learn(self, identity: Identity) -> None:
        source = self._source(self.channels[0])
        self.wavelength_span_nm = keysight.ask_span(self.wire, f"{source}:WAV?", 1e9, RESOLUTION_NM)
        low, high = (self._ask_dbm(source, end) for end in (" MIN", " MAX"))
        self.power_span_dbm = keysight.inward(low, high, 0.001)

    def _ask_dbm(self, source: str, end: str = "") -> float:
        # The unit is asked after the value, so that a restart in between cannot pass unseen.
        with self.wire.lock:
            unit = replies.word("0", "1", "DBM", "W")
            before = self.wire.ask(f"{source}:POW:UNIT?", unit)
            value = self.wire.ask(f"{source}:POW?{end}", replies.scientific)
            if self.wire.ask(f"{source}:POW:UNIT?", unit) != before:
                raise self.changed("its power unit has changed")
        return value if before in ("0", "DBM") else w_to_dbm(max(value, _NO_POWER_W))

    def set_wavelength_nm(self, channel: int, wavelength_nm: float) -> None:
        source = self._source(channel)
        self.require(wavelength_nm, self.wavelength_span_nm, "a wavelength", "nm")
        with self.wire.lock:
            self._make_ready(channel)
            self._wavelengths_nm.pop(channel, None)
            self._moving = True
            self.wire.set(f"{source}:WAV {wavelength_nm:.4f}NM")
            self._wavelengths_nm[channel] = wavelength_nm

    def wavelength_nm(self, channel: int) -> float:
        return round(self.wire.ask(f"{self._source(channel)}:WAV?", replies.scientific) * 1e9, 6)

    def _send_power(self, channel: int, power_dbm: float) -> None:
        self._make_ready(channel)
        self._moving = True
        self.wire.set(f"{self._source(channel)}:POW {power_dbm:.3f}DBM")

    def power_dbm(self, channel: int) -> float:
        return self._ask_dbm(self._source(channel))

    def _switch(self, channel: int, on: bool) -> None:
        if self.output(channel) == on:
            return
        command, refusal = f"{self._source(channel)}:POW:STAT {int(on)}", ""
        self._moving = True
        self.settles_in(WARM_UP_S if on else 0.0)
        try:
            self.wire.set(command)
        except RefusedError as first:
            # A locked laser refuses even to switch off.
            _log.warning("Unlocking the laser and trying again: %s", first)
            self._unlock()
            self._make_ready(channel)
            try:
                self.wire.set(command)
            except RefusedError as error:
                refusal = f" It reports {error.reported}."
        if self.output(channel) != on:
            state = "off" if on else "on"
            raise InstrumentError(f"{self.name}: its light stays {state}.{refusal} Check its interlock and its key.")

    def _unlock(self) -> None:
        if self.wire.ask("LOCK?", replies.switch):
            try:
                self.wire.set(f"LOCK 0,{self._password:04d}")
            except RefusedError:
                raise InstrumentError(
                    f"{self.name}: it is locked and does not unlock. Close its interlock, "
                    "and give its password under options in the bench file."
                ) from None

    def output(self, channel: int) -> bool:
        return self.wire.ask(f"{self._source(channel)}:POW:STAT?", replies.switch)


class KeysightN777x(KeysightSource, SweptLaser):
    dialect = keysight.lightwave("a Keysight N777xC laser", r"N777\dC")
    _slot = 0

    def _source(self, channel: int) -> str:
        self.require_channels([channel])
        return f"SOUR{self._slot}"

    @property
    def _swe(self) -> str:
        return f"SOUR{self._slot}:WAV:SWE"

    def _make_ready(self, channel: int) -> None:
        if not self._known_idle:
            self.stop_sweep()

    def _clear_laser_leftovers(self) -> None:
        self._make_ready(1)
        self.clear_leftovers(f"SOUR{self._slot}:AM:STAT 0")

    def highest_power_dbm(self, channel: int, start_nm: float, stop_nm: float) -> float:
        self.require_channels([channel])
        band = self.wavelength_span_nm
        # The question needs a span that has some width, and that lies within the laser's range.
        low_nm = min(max(min(start_nm, stop_nm), band.low), band.high - _NARROWEST_SPAN_NM)
        high_nm = min(max(start_nm, stop_nm, low_nm + _NARROWEST_SPAN_NM), band.high)
        flat_w = self.wire.ask(f"{self._swe}:PMAX? {low_nm:.4f}NM,{high_nm:.4f}NM", replies.scientific)
        return math.floor(w_to_dbm(max(flat_w, _NO_POWER_W)) * 1000 + 1e-3) / 1000

    def _is_idle(self) -> bool:
        return self.wire.ask(f"{self._swe}?", replies.integer) == 0

    def _sweep_settings(self, start_nm: float, stop_nm: float, step_nm: float) -> list[str]:
        return [
            f"{self._swe}:MODE CONT",
            f"{self._swe}:REP ONEW",
            f"{self._swe}:CYCL 1",
            f"{self._swe}:STAR {start_nm:.4f}NM",
            f"{self._swe}:STOP {stop_nm:.4f}NM",
            f"{self._swe}:STEP {step_nm:.4f}NM",
            f"TRIG{self._slot}:INP IGN",
            f"TRIG{self._slot}:OUTP STF",
            f"{self._swe}:LLOG 1",
        ]

    def prepare_sweep(self, start_nm: float, stop_nm: float, step_nm: float, period_s: float) -> SweepPlan:
        step_nm = self._require_sweep(start_nm, stop_nm, step_nm, period_s)
        with self.wire.lock:
            self.stop_sweep()
            self._clear_leftovers_once()
            self._require_sweepable(start_nm, stop_nm)
            keysight.enable_trigger_connectors(self.wire)
            self.wire.set(*self._sweep_settings(start_nm, stop_nm, step_nm))
            speed = self._choose_speed(step_nm, period_s)
            points = self.wire.ask(f"{self._swe}:EXP?", replies.integer)
            if abs(points - 1 - (stop_nm - start_nm) / step_nm) > 2:
                raise self.wire.nonsense(f"{self._swe}:EXP?", str(points))
            self._sweep = Sweep(start_nm, stop_nm, step_nm, speed, points)
        return SweepPlan(points, step_nm / speed)

    def _require_sweepable(self, start_nm: float, stop_nm: float) -> None:
        low, high = (self.wire.ask(f"{self._swe}:{end}", replies.scientific) for end in ("STAR? MIN", "STOP? MAX"))
        sweepable = keysight.inward(low * 1e9, high * 1e9, RESOLUTION_NM)
        self.require(start_nm, sweepable, "a sweep's start", "nm")
        self.require(stop_nm, sweepable, "a sweep's end", "nm")
        flat_dbm, power_dbm = self.highest_power_dbm(1, start_nm, stop_nm), self.power_dbm(1)
        if power_dbm > flat_dbm + 0.01:
            raise LimitError(
                f"{self.name}: from {start_nm:g} to {stop_nm:g} nm it can hold {flat_dbm:.2f} dBm, "
                f"not {power_dbm:.2f} dBm. "
                "Narrow the sweep, or lower the power. With an attenuator, lower laser_max_dbm in the bench file."
            )

    def _choose_speed(self, step_nm: float, period_s: float) -> float:
        cause = "it takes none of the speeds that are slow enough"
        speeds = speeds_to_try(_SPEEDS_NM_PER_S, step_nm, period_s)
        for speed in speeds + sorted(set(_SPEEDS_NM_PER_S) - set(speeds)):
            try:
                self.wire.set(f"{self._swe}:SPE {speed:g}NM/S")
            except RefusedError:
                continue
            if abs(self.wire.ask(f"{self._swe}:SPE?", replies.scientific) * 1e9 / speed - 1) > 1e-3:
                continue
            code, text = self.wire.ask(f"{self._swe}:CHEC?", replies.coded)
            if code == 0:
                return speed
            cause = f"{_SWEEP_FAULTS.get(code, text)} (code {code})"
            if code not in _CURED_BY_SLOWING:
                break
        raise LimitError(f"{self.name}: it cannot make this sweep: {cause}. Change the span or the step.")

    def run_sweep(self) -> FloatArray:
        sweep = self._prepared()
        with self.wire.lock:
            self._make_ready(1)
            # Everything is sent again: logging may clear itself after a sweep, and a restart clears the rest.
            settings = self._sweep_settings(sweep.start_nm, sweep.stop_nm, sweep.step_nm)
            self.wire.set(*settings, f"{self._swe}:SPE {sweep.speed_nm_per_s:g}NM/S")
            self._known_idle, self._moving = False, True
            self._wavelengths_nm.clear()
            self.wire.set(f"{self._swe} 1")
        self.clock.sleep(sweep.duration_s)
        self._wait_idle(SWEEP_OVERHEAD_S + sweep.duration_s)
        with self.wire.lock:
            self.wire.set(f"TRIG{self._slot}:OUTP DIS")
            self._known_idle = True
            self._require_logged(self.wire.ask(f"SOUR{self._slot}:READ:POIN? LLOG", replies.integer), sweep)
            return self.wire.exchange(
                f"SOUR{self._slot}:READ:DATA? LLOG",
                lambda: sweep.checked_log(self.wire.read_array("<f8", sweep.points).clip(0, 1) * 1e9),
            )

    def _wait_idle(self, timeout_s: float) -> None:
        self.wait_for(self._is_idle, timeout_s, 0.05, "its sweep does not end")

    def stop_sweep(self) -> None:
        with self.wire.lock:
            if not self._is_idle():
                self._wavelengths_nm.clear()
                self._moving = True
                self.wire.set(f"{self._swe} 0")
                self._wait_idle(SWEEP_OVERHEAD_S)
            self.wire.set(f"TRIG{self._slot}:OUTP DIS")
            self._known_idle = True


class Keysight8164B(KeysightN777x):
    """The laser is channel 1 whichever slot it is in."""

    dialect = keysight.MAINFRAME
    shares_resource = True
    option_names = ("password", "slot")

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._slot = self.whole_option("slot", 0, 0, 17)

    def learn(self, identity: Identity) -> None:
        try:
            super().learn(identity)
        except LinkTimeoutError as error:
            advice = f"If the laser is not in slot {self._slot}, give its slot under options in the bench file."
            raise LinkTimeoutError(f"{error} {advice}") from error
