"""The Santec TSL-550 and TSL-710, in whichever command set they speak.

The diode takes a minute or two to come on, so it is left on, and the shutter switches the light.
"""

import logging
import math
from contextlib import suppress
from dataclasses import replace

from aeflab.arrays import FloatArray
from aeflab.bench.clock import wait_until
from aeflab.bench.roles import Identity, Link, Span, SweepPlan, SweptLaser, TimedLaser, TimedPlan
from aeflab.errors import InstrumentError, LimitError, LinkError
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.lasers.base import RESOLUTION_NM, SWEEP_OVERHEAD_S, LaserDriver, Sweep
from aeflab_drivers.lasers.santec_tsl550_commands import (
    ColonCommands,
    Commands,
    LetterCommands,
    Limits,
    SweepState,
    Trigger,
)
from aeflab_drivers.transport import resources

_log = logging.getLogger("aeflab.drivers")

_DELIMITERS = {"cr": b"\r", "lf": b"\n", "crlf": b"\r\n"}
_SPEEDS_NM_PER_S = Span(0.5, 100.0, 0.1)
_SHORTEST_PERIOD_S = 1e-3
_SMALLEST_STEP_NM = 0.001
_BANDS_NM = {"550": (1500.0, 1630.0), "710": (1480.0, 1640.0)}
"""The usual ones, for the command set that cannot ask."""
_USUAL_POWERS_DBM = Span(-15.0, 13.0, 0.01)
_DIODE_TIMEOUT_S, _DIODE_POLL_S = 180.0, 5.0
_ARRIVED_NM = 0.001


def _speed_up_to(speed_nm_per_s: float) -> float:
    speeds = _SPEEDS_NM_PER_S
    return min(max(round(math.floor(speed_nm_per_s / speeds.step + 1e-6) * speeds.step, 1), speeds.low), speeds.high)


class SantecTsl550(LaserDriver, SweptLaser, TimedLaser):
    dialect = Dialect(
        "a Santec TSL-550 or TSL-710",
        scpi_identity("SANTEC", "TSL-(?:550|710)"),
        terminator=b"\r",
        any_reply_end=True,
        terminated_blocks=False,
        error_query=None,
    )
    option_names = ("commands", "delimiter", "lowest_nm", "highest_nm")
    max_sweep_points = 65_535

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._commands: Commands = LetterCommands(self)
        self._command_set = self.word_option("commands", ("scpi", "santec"))
        self._deaf_until_s = -math.inf
        self._trigger = Trigger.NONE
        self._refusals = 0

    def choose_dialect(self) -> Dialect:
        return replace(self.dialect, terminator=_DELIMITERS[self.word_option("delimiter", list(_DELIMITERS)) or "cr"])

    def learn(self, identity: Identity) -> None:
        self._command_set = self._command_set or self._find_command_set()
        if self._command_set == "scpi" and not isinstance(self._commands, ColonCommands):
            self._commands = ColonCommands(self)
            self.wire.dialect = replace(self.wire.dialect, error_query=":SYST:ERR?")
            self.wire.discard_errors()
        limits = self._commands.limits() or self._usual_limits(identity.model[-3:])
        self.wavelength_span_nm, self.power_span_dbm = limits.wavelength_nm, limits.power_dbm

    def _find_command_set(self) -> str:
        """Each is silent to the other's questions, so the likelier is tried first."""
        probes = [("scpi", ":WAV:SWE?"), ("santec", "SK")]
        for name, query in probes[:: -1 if resources.is_serial(self.link.resource) else 1]:
            with suppress(LinkError):
                self.wire.ask(query, replies.integer)
                return name
        raise LinkError(f"{self.name}: it answers in neither command set. If its diode is coming on, wait two minutes.")

    def _usual_limits(self, model: str) -> Limits:
        ends = zip(("lowest_nm", "highest_nm"), _BANDS_NM[model], strict=True)
        low_nm, high_nm = (self.number_option(key, usual_nm, Span(1200.0, 1700.0)) for key, usual_nm in ends)
        return Limits(Span(low_nm, high_nm, RESOLUTION_NM), _USUAL_POWERS_DBM)

    @property
    def _is_deaf(self) -> bool:
        """Whether a run was stopped while the diode came on. The shutter was closed before that."""
        return self._deaf_until_s > -math.inf and self.clock.now() < self._deaf_until_s

    def _make_ready(self) -> None:
        if self._is_deaf:
            self._wait_for_diode()
        if not self._known_idle:
            self.stop_sweep()
        self._moving = True

    def _clear_laser_leftovers(self) -> None:
        self._make_ready()
        self._commands.clear_leftovers()

    def set_wavelength_nm(self, channel: int, wavelength_nm: float) -> None:
        self.require_channels([channel])
        self.require(wavelength_nm, self.wavelength_span_nm, "a wavelength", "nm")
        with self.wire.lock:
            self._wavelengths_nm.clear()
            self._make_ready()
            self._commands.set_wavelength_nm(wavelength_nm)
            self._wavelengths_nm[channel], self._refusals = wavelength_nm, 0

    def wavelength_nm(self, channel: int) -> float:
        self.require_channels([channel])
        return self._commands.wavelength_nm()

    def _send_power(self, channel: int, power_dbm: float) -> None:
        self._make_ready()
        self._commands.set_power_dbm(power_dbm)

    def power_dbm(self, channel: int) -> float:
        self.require_channels([channel])
        return self._commands.power_dbm()

    def _switch(self, channel: int, on: bool) -> None:
        if on:
            self._make_ready()
            if not self._commands.diode_is_on():
                self._start_diode()
        if on or not self._is_deaf:
            self._commands.set_shutter(closed=not on)

    def _start_diode(self) -> None:
        _log.warning("%s: its diode is off, and takes up to two minutes to come on.", self.name)
        self._commands.set_shutter(closed=True)
        self._deaf_until_s = self.clock.now() + _DIODE_TIMEOUT_S
        self._commands.start_diode()
        self._wait_for_diode()

    def _wait_for_diode(self) -> None:
        def is_on() -> bool:
            with suppress(LinkError):
                return self._commands.diode_is_on() and self._commands.is_at_rest()
            return False

        failure = f"{self.name}: its diode does not come on. Check its interlock and its key"
        try:
            wait_until(self.clock, is_on, timeout_s=_DIODE_TIMEOUT_S, poll_s=_DIODE_POLL_S, failure=failure)
        except InstrumentError:
            self._deaf_until_s = -math.inf
            raise
        self._deaf_until_s = -math.inf
        self.wire.discard_errors()

    def output(self, channel: int) -> bool:
        self.require_channels([channel])
        with self.wire.lock:
            return not self._is_deaf and self._commands.diode_is_on() and not self._commands.shutter_is_closed()

    def _wait_at_rest(self) -> None:
        self.wait_for(self._has_arrived, self.tuning_timeout_s, 0.02, "the laser does not settle")

    def _has_arrived(self) -> bool:
        if not self._commands.is_at_rest():
            return False
        sent_nm = self._wavelengths_nm.get(1)
        if self._command_set == "scpi" or sent_nm is None or abs(self.wavelength_nm(1) - sent_nm) <= _ARRIVED_NM:
            return True
        # The two-letter set loses or refuses a wavelength without a word.
        self._refusals += 1
        if self._refusals > 1:
            raise self.changed(f"it does not go to {sent_nm:g} nm, which may be outside its range")
        self._commands.set_wavelength_nm(sent_nm)
        return False

    def check(self) -> None:
        with self.wire.lock:
            self._commands.require_healthy()
            super().check()

    def prepare_sweep(self, start_nm: float, stop_nm: float, step_nm: float, period_s: float) -> SweepPlan:
        step_nm = self._require_sweep(start_nm, stop_nm, step_nm, period_s)
        if step_nm < _SMALLEST_STEP_NM:
            raise LimitError(f"{self.name}: it triggers no more often than every 1 pm. Choose a larger step.")
        start_nm = round(start_nm, 4)
        steps = math.floor((round(stop_nm, 4) - start_nm) / step_nm + 1e-6)
        self.require(steps + 1, Span(2, self.max_sweep_points), "a sweep", "points")
        speed = _speed_up_to(step_nm / max(period_s, _SHORTEST_PERIOD_S))
        self._load(Sweep(start_nm, start_nm + steps * step_nm, step_nm, speed, steps + 1), Trigger.EACH_STEP)
        return SweepPlan(steps + 1, step_nm / speed)

    def prepare_timed_sweep(self, start_nm: float, stop_nm: float, speed_nm_per_s: float) -> TimedPlan:
        self._require_timed_sweep(start_nm, stop_nm, speed_nm_per_s)
        sweep = Sweep.against_time(round(start_nm, 4), round(stop_nm, 4), _speed_up_to(speed_nm_per_s))
        self.set_wavelength_nm(1, sweep.start_nm)
        self.wait_settled()
        self._load(sweep, Trigger.AT_START)
        return TimedPlan(sweep.start_nm, sweep.stop_nm, sweep.speed_nm_per_s, trigger_nm=sweep.start_nm)

    def _load(self, sweep: Sweep, trigger: Trigger) -> None:
        with self.wire.lock:
            self._sweep = None
            self._make_ready()
            self._clear_leftovers_once()
            self._commands.load_sweep(sweep, trigger)
            self._sweep, self._trigger, self._is_loaded = sweep, trigger, True

    def forget(self) -> None:
        super().forget()
        self._is_loaded = False

    def start_timed_sweep(self) -> None:
        with self.wire.lock:
            if not (self._is_loaded and self._known_idle):
                self._load(self._prepared(), self._trigger)
            self._known_idle, self._is_loaded, self._moving = False, False, True
            self._wavelengths_nm.clear()
            self._commands.start_sweep()
        self._wait_for_state({SweepState.RUNNING, SweepState.IDLE}, SWEEP_OVERHEAD_S)
        self._ends_at_s = self.clock.now() + self._prepared().duration_s

    def finish_timed_sweep(self) -> None:
        self.clock.sleep(self._ends_at_s - self.clock.now())
        self._wait_for_state({SweepState.IDLE}, SWEEP_OVERHEAD_S + self._prepared().duration_s)
        self.stop_sweep()

    def _wait_for_state(self, states: set[SweepState], timeout_s: float) -> None:
        def is_reached() -> bool:
            # Somebody may have left it set to wait for a trigger.
            if (state := self._commands.sweep_state()) is SweepState.ARMED:
                self._commands.trigger_sweep()
            return state in states

        self.wait_for(is_reached, timeout_s, 0.05, "its sweep does not run to its end")

    def run_sweep(self) -> FloatArray:
        sweep = self._prepared()
        self.start_timed_sweep()
        self.finish_timed_sweep()
        with self.wire.lock:
            return self._commands.log_nm(sweep, self._require_logged(self._commands.logged_points(), sweep))

    def stop_sweep(self) -> None:
        def is_stopped() -> bool:
            if (state := self._commands.sweep_state()) is not SweepState.IDLE:
                self._wavelengths_nm.clear()
                self._moving = True
            # It refuses to stop while it is on its way to the start.
            if state not in (SweepState.IDLE, SweepState.GOING_TO_START):
                self._commands.halt_sweep()
            return state is SweepState.IDLE

        if self._is_deaf:
            return
        failure = f"{self.name}: its sweep does not stop. Check its front panel"
        with self.wire.lock:
            self._is_loaded = False
            wait_until(self.clock, is_stopped, timeout_s=SWEEP_OVERHEAD_S, poll_s=0.05, failure=failure)
            self._commands.silence_trigger()
            self._known_idle = True
