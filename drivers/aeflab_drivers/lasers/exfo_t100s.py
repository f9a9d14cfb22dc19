"""The EXFO (Yenista) T100S-HP, or Tunics.

Over RS-232 it answers every command once it has carried it out. Over GPIB it answers only questions, and its status
byte says when it is done. Either way each setting is read back, since only RS-232 is sure to report a refusal.
"""

import re
from dataclasses import replace

from aeflab.bench.roles import Identity, Link, Span, TimedLaser, TimedPlan
from aeflab.errors import InstrumentError
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect
from aeflab_drivers.lasers.base import SWEEP_OVERHEAD_S, WARM_UP_S, LaserDriver, Sweep
from aeflab_drivers.transport import resources

# Only the model's place is confirmed.
_IDENTITY = re.compile(
    r"(?P<vendor>[A-Za-z][^,]*), *(?P<model>[^,]*(?:T100|TUNICS)[^,]*)"
    r"(?:, *(?P<serial>[^,]*))?(?:, *(?P<firmware>.*))?$",
    re.IGNORECASE,
)
_WAVELENGTH = re.compile(r"(?:L *= *)?([0-9]{4}(?:\.[0-9]+)?)")
_POWER = re.compile(r"(?:P *= *)?(\S+)")
_REFUSALS = {"COMMANDERROR": "it does not know the command", "VALUEERROR": "it refuses the value. Check its range"}
_SPEEDS_NM_PER_S = (*range(1, 16), 17, 18, 20, 22, 25, 29, 33, 40, 50, 67, 100)
_STEP_NM = 0.001
_DONE = 1
"""The bit of the status byte."""
_POWER_TOLERANCE_DB = 0.1


def _alarm(line: str) -> InstrumentError | None:
    cause = _REFUSALS.get(line.replace(" ", ""))
    return None if cause is None else InstrumentError(f"with {line} {cause}")


def _nm(text: str) -> float:
    return float(replies.matching(_WAVELENGTH, text)[1])


def _power(text: str) -> float | None:
    return None if text == "DISABLED" else replies.number(replies.matching(_POWER, text)[1])


class ExfoT100s(LaserDriver, TimedLaser):
    """While its output is off it does not tell its power, so ``power_dbm`` then gives the last one that was sent."""

    dialect = Dialect("an EXFO T100S-HP", _IDENTITY, terminator=b"\r", error_query=None, alarm=_alarm, prompted=True)
    option_names = ("interface",)
    power_span_dbm = Span(-6.99, 13.4, 0.01)

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._sent_dbm = self.power_span_dbm.low

    def choose_dialect(self) -> Dialect:
        interface = self.word_option("interface", ("serial", "gpib"))
        if interface == "gpib" or (interface is None and resources.is_gpib(self.link.resource)):
            return replace(self.dialect, terminator=b"\n", prompted=False)
        return self.dialect

    def forget(self) -> None:
        super().forget()
        self._is_in_dbm = False

    def learn(self, identity: Identity) -> None:
        self.wavelength_span_nm = Span(self.wire.ask("L? MIN", _nm), self.wire.ask("L? MAX", _nm), _STEP_NM)

    def _start(self, command: str, busy_s: float) -> None:
        if self.wire.dialect.prompted:
            self.wire.begin(command, self._read_ok, busy_s=busy_s)
        else:
            self.wire.send(command)

    def _finish(self, busy_s: float) -> None:
        if self.wire.dialect.prompted:
            self.wire.discard_begun()
            return
        self.wait_for(
            lambda: bool(self.wire.ask("*STB?", replies.integer) & _DONE),
            busy_s,
            self.tuning_poll_s,
            "the laser does not settle",
        )

    def _read_ok(self) -> None:
        replies.word("OK")(self.wire.read_line())

    def _command(self, *commands: str) -> None:
        with self.wire.lock:
            for command in commands:
                busy_s = SWEEP_OVERHEAD_S if command.startswith(("L=", "ENABLE")) else 2.0
                self._start(command, busy_s)
                self._finish(busy_s)

    def _clear_laser_leftovers(self) -> None:
        # Constant power, and no coherence control.
        self._command("APCON", "CTRLOFF")

    def set_wavelength_nm(self, channel: int, wavelength_nm: float) -> None:
        self.require_channels([channel])
        self.require(wavelength_nm, self.wavelength_span_nm, "a wavelength", "nm")
        with self.wire.lock:
            if not self._known_idle:
                self.stop_sweep()
            self._wavelengths_nm.clear()
            self._command(f"L={wavelength_nm:.3f}")
            self.require_held("its wavelength", lambda: self.wavelength_nm(1), wavelength_nm, 10 * _STEP_NM, "nm")
            self._wavelengths_nm[channel] = self.wavelength_nm(channel)

    def wavelength_nm(self, channel: int) -> float:
        self.require_channels([channel])
        return self.wire.ask("L?", _nm)

    def _send_power(self, channel: int, power_dbm: float) -> None:
        self._command("DBM", f"P={power_dbm:.2f}")
        self._sent_dbm, self._is_in_dbm = power_dbm, True
        self._require_power()

    def _require_power(self) -> None:
        if (found_dbm := self.power_dbm(1)) > self._sent_dbm + _POWER_TOLERANCE_DB:
            self._command("DISABLE")
            raise self.changed(f"its power was set to {self._sent_dbm:g} dBm and is {found_dbm:g} dBm")

    def power_dbm(self, channel: int) -> float:
        self.require_channels([channel])
        with self.wire.lock:
            if not self._is_in_dbm:
                self._command("DBM")
                self._is_in_dbm = True
            power_dbm = self.wire.ask("P?", _power)
        return self._sent_dbm if power_dbm is None else power_dbm

    def _switch(self, channel: int, on: bool) -> None:
        if not on:
            self._command("DISABLE")
        elif not self.output(channel):
            # A restart while it was dark cannot be seen, so the power is sent again.
            self._command("DBM", f"P={self._sent_dbm:.2f}", "ENABLE")
            self.settles_in(WARM_UP_S)
            if not self.output(channel):
                raise InstrumentError(f"{self.name}: its light stays off. Check its interlock and its key.")
            self._require_power()

    def output(self, channel: int) -> bool:
        self.require_channels([channel])
        return self.wire.ask("P?", _power) is not None

    def _wait_at_rest(self) -> None:
        """Each command was waited for."""

    def prepare_timed_sweep(self, start_nm: float, stop_nm: float, speed_nm_per_s: float) -> TimedPlan:
        self._require_timed_sweep(start_nm, stop_nm, speed_nm_per_s)
        speed = max((each for each in _SPEEDS_NM_PER_S if each <= speed_nm_per_s), default=_SPEEDS_NM_PER_S[0])
        sweep = Sweep.against_time(round(start_nm, 3), round(stop_nm, 3), speed)
        with self.wire.lock:
            self.set_wavelength_nm(1, sweep.start_nm)
            self._known_idle = False
            # The active cavity control keeps it from hopping modes on the way.
            self._command(f"MOTOR_SPEED={speed:03d}", "ACTCTRLON")
            self._sweep = sweep
        return TimedPlan(sweep.start_nm, sweep.stop_nm, speed)

    def start_timed_sweep(self) -> None:
        """A sweep is a slow move, and sends no trigger."""
        sweep = self._prepared()
        with self.wire.lock:
            self._wavelengths_nm.clear()
            self._start(f"L={sweep.stop_nm:.3f}", sweep.duration_s + SWEEP_OVERHEAD_S)
            self._ends_at_s = self.clock.now() + sweep.duration_s

    def finish_timed_sweep(self) -> None:
        sweep = self._prepared()
        self.clock.sleep(self._ends_at_s - self.clock.now())
        with self.wire.lock:
            self.stop_sweep()
            self.require_held("its sweep's end", lambda: self.wavelength_nm(1), sweep.stop_nm, 10 * _STEP_NM, "nm")

    def stop_sweep(self) -> None:
        """No command stops a move, so it is waited for."""
        with self.wire.lock:
            self._finish(SWEEP_OVERHEAD_S + (self._sweep.duration_s if self._sweep else 0.0))
            self._sweep = None
            self._command("ACTCTRLOFF", f"MOTOR_SPEED={_SPEEDS_NM_PER_S[-1]:03d}")
            self._known_idle = True
