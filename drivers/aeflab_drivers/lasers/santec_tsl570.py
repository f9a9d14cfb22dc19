"""The Santec TSL-570, in its Legacy command set, whose units are nm."""

import math
import re

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.clock import wait_until
from aeflab.bench.roles import Identity, Span, SweepPlan, SweptLaser
from aeflab.errors import InstrumentError, LimitError, StateLostError
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.lasers.base import RESOLUTION_NM, SWEEP_OVERHEAD_S, WARM_UP_S, LaserDriver, Sweep, speeds_to_try
from aeflab_drivers.transport.wire import RefusedError

_SPEEDS_NM_PER_S = (1, 2, 5, 10, 20, 50, 100, 200)
_SHORTEST_PERIOD_S = 50e-6
_MAX_POINTS = 500_000
_STOPPED, _AWAITING_TRIGGER = 0, 3
# The SCPI command set writes exponents, so these also notice a laser that has left Legacy.
_NM = re.compile(r"\+?[0-9]{4}\.[0-9]{3,}")
_DECIMAL = re.compile(r"[+-]?[0-9]+\.[0-9]+")
_ALERT = re.compile(r"No alerts\.?|No[0-9]{2}\.?,.*", re.IGNORECASE)


def _nm(text: str) -> float:
    return float(replies.matching(_NM, text)[0])


def _decimal(text: str) -> float:
    return float(replies.matching(_DECIMAL, text)[0])


class SantecTsl570(LaserDriver, SweptLaser):
    dialect = Dialect("a Santec TSL-570", scpi_identity("SANTEC", "TSL-570"), terminator=b"\r", terminated_blocks=False)
    power_span_dbm = Span(-15.0, 13.0, 0.01)

    def learn(self, identity: Identity) -> None:
        if self.wire.ask(":SYST:COMM:COD?", replies.switch):
            self.wire.set(":SYST:COMM:COD 0")
            if self.wire.ask(":SYST:COMM:COD?", replies.switch):
                raise InstrumentError(f"{self.name}: it stays in SCPI mode. Select Legacy on its front panel.")
        self.wavelength_span_nm = Span(self.wire.ask(":WAV:MIN?", _nm), self.wire.ask(":WAV:MAX?", _nm), RESOLUTION_NM)

    def _set_at_rest(self, *commands: str) -> None:
        if not self._known_idle:
            self.stop_sweep()
        self._moving = True
        self.wire.set(*commands)

    def set_wavelength_nm(self, channel: int, wavelength_nm: float) -> None:
        self.require_channels([channel])
        self.require(wavelength_nm, self.wavelength_span_nm, "a wavelength", "nm")
        with self.wire.lock:
            self._wavelengths_nm.clear()
            self._set_at_rest(f":WAV {wavelength_nm:.4f}")
            self._wavelengths_nm[channel] = wavelength_nm

    def wavelength_nm(self, channel: int) -> float:
        self.require_channels([channel])
        return self.wire.ask(":WAV?", _nm)

    def _clear_laser_leftovers(self) -> None:
        if not self._known_idle:
            self.stop_sweep()
        self.clear_leftovers(":COHC 0", ":AM:STAT 0")

    def _send_power(self, channel: int, power_dbm: float) -> None:
        # A power takes no suffix, so the unit must be accepted before the number is sent.
        self._set_at_rest(":POW:UNIT 0", ":POW:ATT:AUT 1")
        self.wire.set(f":POW {power_dbm:.2f}")

    def power_dbm(self, channel: int) -> float:
        self.require_channels([channel])
        with self.wire.lock:
            in_mw = self.wire.ask(":POW:UNIT?", replies.switch)
            power = self.wire.ask(":POW?", _decimal)
        return 10 * math.log10(max(power, 1e-20)) if in_mw else power

    def _switch(self, channel: int, on: bool) -> None:
        if not on:
            # The shutter's 1 is closed.
            self.wire.set(":POW:SHUT 1", ":POW:STAT 0")
        elif not self.output(channel):
            self._require_interlock_closed()
            self._moving = True
            self.settles_in(WARM_UP_S)
            self.wire.set(":POW:STAT 1", ":POW:SHUT 0")

    def output(self, channel: int) -> bool:
        self.require_channels([channel])
        with self.wire.lock:
            return self.wire.ask(":POW:STAT?", replies.switch) and not self.wire.ask(":POW:SHUT?", replies.switch)

    def _require_interlock_closed(self) -> None:
        if self.wire.ask(":SYST:LOCK?", replies.switch):
            self.expect_nothing()
            raise StateLostError(f"{self.name}: its interlock has tripped. Close it, then resume the run.")

    def check(self) -> None:
        with self.wire.lock:
            self._require_interlock_closed()
            alert = self.wire.ask(":SYST:ALER?", lambda text: replies.matching(_ALERT, text)[0])
            if "," in alert:
                raise InstrumentError(f"{self.name}: it raises the alert {alert!a}. Look it up in its manual.")
            super().check()

    def prepare_sweep(self, start_nm: float, stop_nm: float, step_nm: float, period_s: float) -> SweepPlan:
        step_nm = self._require_sweep(start_nm, stop_nm, step_nm, period_s)
        start_nm = round(start_nm, 4)
        steps = math.floor((round(stop_nm, 4) - start_nm) / step_nm + 1e-6)
        self.require(steps + 1, Span(2, _MAX_POINTS), "a sweep", "points")
        with self.wire.lock:
            self.stop_sweep()
            refusal: Exception | None = None
            for speed in speeds_to_try(_SPEEDS_NM_PER_S, step_nm, max(period_s, _SHORTEST_PERIOD_S)):
                sweep = Sweep(start_nm, start_nm + steps * step_nm, step_nm, speed, steps + 1)
                try:
                    self._load(sweep)
                except (RefusedError, LimitError) as error:
                    # A slower sweep reaches further, and can trigger more finely.
                    refusal = error
                else:
                    self._sweep = sweep
                    return SweepPlan(sweep.points, step_nm / speed)
        assert refusal is not None
        raise refusal

    def _load(self, sweep: Sweep) -> None:
        self.wire.set(":WAV:SWE:MOD 1", ":WAV:SWE:CYCL 1", f":WAV:SWE:SPE {sweep.speed_nm_per_s:g}")
        sweepable = Span(self.wire.ask(":WAV:SWE:RANG:MIN?", _nm), self.wire.ask(":WAV:SWE:RANG:MAX?", _nm))
        self.require(sweep.start_nm, sweepable, "a sweep's start", "nm")
        self.require(round(sweep.stop_nm, 4), sweepable, "a sweep's end", "nm")
        # :TRIG:OUTP:SETT is left alone: the sources disagree on its sense, and the log is right either way.
        self.wire.set(
            f":WAV:SWE:STAR {sweep.start_nm:.4f}",
            f":WAV:SWE:STOP {sweep.stop_nm:.4f}",
            f":TRIG:OUTP:STEP {sweep.step_nm:.4f}",
            ":TRIG:OUTP 3",
            ":TRIG:INP:EXT 0",
            ":TRIG:INP:STAN 1",
        )
        if abs(self.wire.ask(":TRIG:OUTP:STEP?", _decimal) - sweep.step_nm) > RESOLUTION_NM / 2:
            raise LimitError(f"{self.name}: it cannot trigger every {sweep.step_nm:g} nm. Choose a larger step.")

    def _state(self) -> int:
        return self.wire.ask(":WAV:SWE?", replies.integer)

    def _is_at_start(self) -> bool:
        # The laser can ignore a start, so its maker's samples repeat it.
        if (state := self._state()) == _STOPPED:
            self.wire.set(":WAV:SWE 1")
        return state == _AWAITING_TRIGGER

    def _wait_stopped(self, timeout_s: float) -> None:
        self.wait_for(lambda: self._state() == _STOPPED, timeout_s, 0.05, "its sweep does not end")

    def run_sweep(self) -> FloatArray:
        sweep = self._prepared()
        with self.wire.lock:
            if not self._known_idle:
                self.stop_sweep()
            self._load(sweep)
            self._known_idle, self._moving = False, True
            self._wavelengths_nm.clear()
        failure = f"{self.name}: its sweep does not start. Check that its light is on"
        wait_until(self.clock, self._is_at_start, timeout_s=SWEEP_OVERHEAD_S, poll_s=0.05, failure=failure)
        try:
            self.wire.set(":TRIG:INP:SOFT")
        except RefusedError:
            if self._state() == _AWAITING_TRIGGER:
                self.wire.set(":WAV:SWE:SOFT")
        self.clock.sleep(sweep.duration_s)
        self._wait_stopped(SWEEP_OVERHEAD_S + sweep.duration_s)
        with self.wire.lock:
            self.stop_sweep()
            logged = self._require_logged(self.wire.ask(":READ:POIN?", replies.integer), sweep)
            return self.wire.exchange(":READ:DAT?", lambda: self._read_log(sweep, logged))

    def _read_log(self, sweep: Sweep, logged: int) -> FloatArray:
        payload = self.wire.read_block()
        if len(payload) not in (4 * logged, 8 * logged):
            raise ValueError(f"{len(payload)} bytes for {logged} wavelengths")
        if len(payload) == 4 * logged:
            return sweep.checked_log(np.frombuffer(payload, "<i4", sweep.points) * RESOLUTION_NM)
        # The unit of the float64 form is unconfirmed, but it can only be a power of ten away from nm.
        values = np.frombuffer(payload, "<f8", sweep.points)
        if not np.all((values > 1e-12) & (values < 1e12)):
            raise ValueError("values that are not wavelengths")
        return sweep.checked_log(values * 10.0 ** round(math.log10(sweep.start_nm / values[0])))

    def stop_sweep(self) -> None:
        with self.wire.lock:
            if self._state() != _STOPPED:
                self._wavelengths_nm.clear()
                self._moving = True
                self.wire.set(":WAV:SWE 0")
                self._wait_stopped(SWEEP_OVERHEAD_S)
            self.wire.set(":TRIG:OUTP 0", ":TRIG:INP:STAN 0")
            self._known_idle = True
