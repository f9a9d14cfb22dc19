"""A Toptica CTL on a DLC pro, through its command line."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from aeflab.bench.clock import wait_until
from aeflab.bench.roles import Identity, Link, Span, TimedLaser, TimedPlan
from aeflab.errors import InstrumentError, LimitError, StateLostError
from aeflab.units import dbm_to_w, w_to_dbm
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect
from aeflab_drivers.lasers.base import RESOLUTION_NM, SWEEP_OVERHEAD_S, WARM_UP_S, LaserDriver, Sweep

_T = TypeVar("_T")

_TEXT = re.compile(r'"(.*)"')
_CLIPPED = 2
_IDLE, _ANALOGUE_CONTROL, _STANDBY, _FAILED = 0, 6, -90, -100
"""Values of laser1:ctl:state."""
_SET_WAVELENGTH_CHANNEL, _SAWTOOTH, _WIDE_SCAN_TRIGGER_MODE = 78, 0, 2
_SCAN = "laser1:wide-scan"
_FIRST_FIRMWARE_WITH_WIDE_SCANS = 2
_RUN_UP_S = 0.05
"""A sweep begins this long before its trigger, so that the trigger output starts low and the motor is up to speed."""
_ARRIVED_NM = 0.01
_EMISSION_TIMEOUT_S = 15.0


def _alarm(line: str) -> InstrumentError | None:
    return InstrumentError(f"it answers {line[:200]!a}. Check its firmware") if line.startswith("Error:") else None


def _text(reply: str) -> str:
    return replies.matching(_TEXT, reply)[1]


def _flag(reply: str) -> bool:
    if reply not in ("#t", "#f"):
        raise ValueError(reply)
    return reply == "#t"


class TopticaCtl(LaserDriver, TimedLaser):
    dialect = Dialect(
        "a Toptica DLC pro",
        re.compile(r'"(?P<model>DLCpro)"$'),
        vendor="Toptica",
        identity_query="(param-ref 'system-type)",
        baud_rate=115200,
        error_query=None,
        alarm=_alarm,
        prompted=True,
    )
    option_names = ("trigger_output", "highest_dbm")

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._trigger_output = int(self.word_option("trigger_output", ("1", "3")) or 1)
        # It cannot be asked for its highest power, but it says so when it clips one.
        self._highest_dbm = self.number_option("highest_dbm", 13.0, Span(0.0, 20.0))

    def _get(self, name: str, parse: Callable[[str], _T]) -> _T:
        return self.wire.ask(f"(param-ref '{name})", parse)

    def _put(self, name: str, value: float | bool) -> None:
        shown = ("#t" if value else "#f") if isinstance(value, bool) else f"{value:.10g}"
        status = self.wire.ask(f"(param-set! '{name} {shown})", replies.integer)
        if status == _CLIPPED:
            raise LimitError(f"{self.name}: {shown} is outside its range for {name}. Choose a value within it.")
        if status < 0:
            raise InstrumentError(f"{self.name}: it refuses {shown} for {name}, with code {status}. Check its panel.")

    def _run(self, name: str) -> None:
        self.wire.ask(f"(exec '{name})", lambda reply: replies.matching(re.compile(r"\(\)"), reply))

    def identify(self) -> Identity:
        identity = self.wire.open()
        return replace(identity, serial=self._get("serial-number", _text), firmware=self._get("fw-ver", _text))

    def learn(self, identity: Identity) -> None:
        if "CTL" not in (head := self._get("laser1:type", _text)):
            raise InstrumentError(f"{self.name}: its laser head is a {head!a}, not a CTL. Check the bench file.")
        version = re.match(r"[0-9]+", identity.firmware)
        self._has_wide_scans = version is None or int(version[0]) >= _FIRST_FIRMWARE_WITH_WIDE_SCANS
        low_nm, high_nm = (self._get(f"laser1:ctl:wavelength-{end}", replies.number) for end in ("min", "max"))
        self.wavelength_span_nm = Span(low_nm, high_nm, RESOLUTION_NM)
        lowest_mw = max(self._get("laser1:ctl:tuning-power-min", replies.number), 0.01)
        self.power_span_dbm = Span(math.ceil(100 * w_to_dbm(1e-3 * lowest_mw) - 1e-6) / 100, self._highest_dbm, 0.01)

    def _clear_laser_leftovers(self) -> None:
        # The piezo's scan shakes the wavelength, and keeps a wide scan from starting.
        self._put("laser1:scan:enabled", False)

    def set_wavelength_nm(self, channel: int, wavelength_nm: float) -> None:
        self.require_channels([channel])
        self.require(wavelength_nm, self.wavelength_span_nm, "a wavelength", "nm")
        with self.wire.lock:
            if not self._known_idle:
                self.stop_sweep()
            self._wavelengths_nm.clear()
            self._moving = True
            self._put("laser1:ctl:wavelength-set", round(wavelength_nm, 4))
            self._wavelengths_nm[channel] = wavelength_nm

    def wavelength_nm(self, channel: int) -> float:
        self.require_channels([channel])
        return self._get("laser1:ctl:wavelength-set", replies.number)

    def _send_power(self, channel: int, power_dbm: float) -> None:
        self._put("laser1:power-stabilization:setpoint", round(1e3 * dbm_to_w(power_dbm), 6))
        self._put("laser1:power-stabilization:enabled", True)

    def power_dbm(self, channel: int) -> float:
        self.require_channels([channel])
        with self.wire.lock:
            is_held = self._get("laser1:power-stabilization:enabled", _flag)
            name = "laser1:power-stabilization:setpoint" if is_held else "laser1:ctl:power:power-act"
            return w_to_dbm(1e-3 * max(self._get(name, replies.number), 1e-20))

    def _switch(self, channel: int, on: bool) -> None:
        if not on:
            self._put("laser1:dl:cc:enabled", False)
        elif not self.output(channel):
            self._require_permitted()
            self._put("laser1:dl:cc:enabled", True)
            failure = f"{self.name}: its light stays off. Check its interlock, its key and its emission button"
            wait_until(self.clock, self._emits, timeout_s=_EMISSION_TIMEOUT_S, poll_s=0.1, failure=failure)
            self.settles_in(WARM_UP_S)

    def _emits(self) -> bool:
        return self._get("laser1:emission", _flag)

    def output(self, channel: int) -> bool:
        self.require_channels([channel])
        return self._emits()

    def _require_permitted(self) -> None:
        for name, wanted, cause in (
            ("interlock-open", False, "its interlock is open. Close it"),
            ("frontkey-locked", False, "its key is turned off. Turn it"),
            ("emission-button-enabled", True, "its emission button is off, and only a person can press it. Press it"),
        ):
            if self._get(name, _flag) != wanted:
                self.expect_nothing()
                raise StateLostError(f"{self.name}: {cause}, then resume the run.")

    def check(self) -> None:
        with self.wire.lock:
            if self._outputs.get(1):
                self._require_permitted()
            if health := self._get("system-health", replies.integer):
                raise InstrumentError(
                    f"{self.name}: its system-health is {health}, not 0. Read the message on its panel."
                )
            super().check()

    def _is_idle(self) -> bool:
        state = self._get("laser1:ctl:state", replies.integer)
        causes = {_ANALOGUE_CONTROL: "follows an analogue input", _STANDBY: "is in standby", _FAILED: "has failed"}
        if state in causes:
            raise InstrumentError(f"{self.name}: its motor {causes[state]} (state {state}). Check its front panel.")
        return state == _IDLE

    def _wait_at_rest(self) -> None:
        def has_arrived() -> bool:
            # The state may still be idle just after a new wavelength has been set.
            goals_nm = self._wavelengths_nm.values()
            return self._is_idle() and all(abs(self._motor_nm() - goal_nm) <= _ARRIVED_NM for goal_nm in goals_nm)

        self.wait_for(has_arrived, self.tuning_timeout_s, self.tuning_poll_s, "the laser does not settle")

    def _motor_nm(self) -> float:
        return self._get("laser1:ctl:wavelength-act", replies.number)

    def prepare_timed_sweep(self, start_nm: float, stop_nm: float, speed_nm_per_s: float) -> TimedPlan:
        self._require_timed_sweep(start_nm, stop_nm, speed_nm_per_s)
        with self.wire.lock:
            self.stop_sweep()
            self._clear_leftovers_once()
            speed = self._choose_speed(speed_nm_per_s)
            begin_nm = round(max(start_nm - _RUN_UP_S * speed, self.wavelength_span_nm.low), 4)
            sweep = Sweep.against_time(begin_nm, round(stop_nm, 4), speed)
            self.set_wavelength_nm(1, begin_nm)
        self.wait_settled()
        with self.wire.lock:
            self._known_idle = False
            trigger_nm = None
            if self._has_wide_scans:
                trigger_nm = self._load_wide_scan(sweep)
            else:
                self._load_motor_scan(sweep)
            self._sweep = sweep
        return TimedPlan(sweep.start_nm, sweep.stop_nm, speed, trigger_nm)

    def _choose_speed(self, speed_nm_per_s: float) -> float:
        if not self._has_wide_scans:
            return speed_nm_per_s
        self._put(f"{_SCAN}:output-channel", _SET_WAVELENGTH_CHANNEL)
        if (unit := self._get(f"{_SCAN}:value-unit", _text)) != "nm":
            raise InstrumentError(f"{self.name}: its wide scan is in {unit!a}, not in nm. Check its firmware.")
        slowest, fastest = (self._get(f"{_SCAN}:speed-{end}", replies.number) for end in ("min", "max"))
        return min(max(speed_nm_per_s, slowest), fastest)

    def _load_wide_scan(self, sweep: Sweep) -> float:
        """Returns the wavelength above which the trigger output is high."""
        trigger_nm = round(
            min(sweep.start_nm + _RUN_UP_S * sweep.speed_nm_per_s, (sweep.start_nm + sweep.stop_nm) / 2), 4
        )
        settings = {
            "continuous-mode": False,
            "shape": _SAWTOOTH,
            "scan-begin": sweep.start_nm,
            "scan-end": sweep.stop_nm,
            "speed": sweep.speed_nm_per_s,
            "trigger:output-channel": self._trigger_output,
            "trigger:output-threshold": trigger_nm,
            "trigger:output-enabled": True,
        }
        for name, value in settings.items():
            self._put(f"{_SCAN}:{name}", value)
        self._put(f"io:digital-out{self._trigger_output}:mode", _WIDE_SCAN_TRIGGER_MODE)
        return trigger_nm

    def _load_motor_scan(self, sweep: Sweep) -> None:
        """Firmware before 2.0, whose trigger is not documented in the sources."""
        self._put("laser1:ctl:scan:wavelength-begin", sweep.start_nm)
        self._put("laser1:ctl:scan:wavelength-end", sweep.stop_nm)
        self._put("laser1:ctl:scan:speed", sweep.speed_nm_per_s)

    @property
    def _scan(self) -> str:
        return _SCAN if self._has_wide_scans else "laser1:ctl:scan"

    def start_timed_sweep(self) -> None:
        sweep = self._prepared()
        with self.wire.lock:
            self._wavelengths_nm.clear()
            self._known_idle, self._moving = False, True
            self._run(f"{self._scan}:start")
            self._ends_at_s = self.clock.now() + sweep.duration_s

    def _is_scanning(self) -> bool:
        if self._has_wide_scans:
            return self._get(f"{_SCAN}:state", replies.integer) != _IDLE
        return not self._is_idle()

    def _wait_scan_over(self, timeout_s: float) -> None:
        self.wait_for(lambda: not self._is_scanning(), timeout_s, 0.05, "its sweep does not end")

    def finish_timed_sweep(self) -> None:
        duration_s = self._prepared().duration_s
        self.clock.sleep(self._ends_at_s - self.clock.now())
        self._wait_scan_over(SWEEP_OVERHEAD_S + duration_s)
        self.check_held()

    def stop_sweep(self) -> None:
        with self.wire.lock:
            if self._is_scanning():
                self._wavelengths_nm.clear()
                self._moving = True
                self._run(f"{self._scan}:stop")
                self._wait_scan_over(SWEEP_OVERHEAD_S)
            if self._has_wide_scans:
                self._put(f"{_SCAN}:trigger:output-enabled", False)
            self._known_idle = True
