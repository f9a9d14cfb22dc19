"""The two command sets of a Santec TSL-550 or TSL-710, behind the same methods."""

import math
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Span
from aeflab.errors import InstrumentError, LimitError, StateLostError
from aeflab_drivers import replies
from aeflab_drivers.base import Driver
from aeflab_drivers.lasers.base import RESOLUTION_NM, Sweep

_NM = re.compile(r"\+?[0-9]{4}\.[0-9]{3,}")
_STATUS = re.compile(r"(?P<sign>[-+ ]?)[0-9]{3}(?P<temperature>[0-9])(?P<current>[0-9])(?P<busy>[0-9])")
_COMMAND_GAP_S = 0.05
"""What PyroLab's driver leaves after each two-letter command."""
_MOST_STRAY_LINES = 3


class SweepState(IntEnum):
    IDLE = 0
    RUNNING = 1
    PAUSED = 2
    ARMED = 3
    GOING_TO_START = 4


class Trigger(IntEnum):
    NONE = 0
    AT_START = 2
    EACH_STEP = 3


@dataclass(frozen=True)
class Limits:
    wavelength_nm: Span
    power_dbm: Span


def _nm(text: str) -> float:
    return float(replies.matching(_NM, text)[0])


def _state(text: str) -> SweepState:
    return SweepState(replies.integer(text))


class Commands(ABC):
    def __init__(self, driver: Driver) -> None:
        self._driver, self._wire = driver, driver.wire

    @abstractmethod
    def limits(self) -> Limits | None:
        """None if they cannot be asked."""

    @abstractmethod
    def clear_leftovers(self) -> None: ...

    @abstractmethod
    def set_wavelength_nm(self, wavelength_nm: float) -> None: ...

    @abstractmethod
    def wavelength_nm(self) -> float: ...

    @abstractmethod
    def set_power_dbm(self, power_dbm: float) -> None: ...

    @abstractmethod
    def power_dbm(self) -> float: ...

    @abstractmethod
    def start_diode(self) -> None:
        """Without waiting: it obeys nothing while the diode comes on."""

    @abstractmethod
    def diode_is_on(self) -> bool: ...

    @abstractmethod
    def set_shutter(self, *, closed: bool) -> None: ...

    @abstractmethod
    def shutter_is_closed(self) -> bool:
        """False if that is not known."""

    @abstractmethod
    def is_at_rest(self) -> bool: ...

    @abstractmethod
    def require_healthy(self) -> None: ...

    @abstractmethod
    def load_sweep(self, sweep: Sweep, trigger: Trigger) -> None: ...

    @abstractmethod
    def start_sweep(self) -> None: ...

    @abstractmethod
    def trigger_sweep(self) -> None: ...

    @abstractmethod
    def halt_sweep(self) -> None: ...

    @abstractmethod
    def silence_trigger(self) -> None: ...

    @abstractmethod
    def sweep_state(self) -> SweepState: ...

    @abstractmethod
    def logged_points(self) -> int: ...

    @abstractmethod
    def log_nm(self, sweep: Sweep, logged: int) -> FloatArray: ...


class ColonCommands(Commands):
    """Over GPIB, with SCPI chosen on the panel."""

    def limits(self) -> Limits:
        low_nm, high_nm = self._wire.ask(":WAV:MIN?", _nm), self._wire.ask(":WAV:MAX?", _nm)
        return Limits(Span(low_nm, high_nm, RESOLUTION_NM), Span(self._dbm(":POW:MIN?"), self._dbm(":POW:MAX?"), 0.01))

    def _dbm(self, query: str) -> float:
        with self._wire.lock:
            in_mw, power = self._wire.ask(":POW:UNIT?", replies.switch), self._wire.ask(query, replies.number)
        return round(10 * math.log10(max(power, 1e-20)), 2) if in_mw else power

    def clear_leftovers(self) -> None:
        self._driver.clear_leftovers(":COHC 0", ":AM:STAT 0", ":WAV:SWE:CYCL 1")

    def set_wavelength_nm(self, wavelength_nm: float) -> None:
        self._wire.set(f":WAV {wavelength_nm:.4f}")

    def wavelength_nm(self) -> float:
        return self._wire.ask(":WAV?", _nm)

    def set_power_dbm(self, power_dbm: float) -> None:
        # A power takes no suffix, so the unit must be accepted before the number is sent.
        self._wire.set(":POW:UNIT 0", ":POW:ATT:AUT 1")
        self._wire.set(f":POW {power_dbm:.2f}")

    def power_dbm(self) -> float:
        return self._dbm(":POW?")

    def start_diode(self) -> None:
        self._wire.send(":POW:STAT 1")

    def diode_is_on(self) -> bool:
        return self._wire.ask(":POW:STAT?", replies.switch)

    def set_shutter(self, *, closed: bool) -> None:
        self._wire.set(f":POW:SHUT {int(closed)}")

    def shutter_is_closed(self) -> bool:
        return self._wire.ask(":POW:SHUT?", replies.switch)

    def is_at_rest(self) -> bool:
        return self._wire.ask("*OPC?", replies.switch)

    def require_healthy(self) -> None:
        """Its faults come through the error queue."""

    def load_sweep(self, sweep: Sweep, trigger: Trigger) -> None:
        ends = (f":WAV:SWE:STAR {sweep.start_nm:.4f}", f":WAV:SWE:STOP {sweep.stop_nm:.4f}")
        self._wire.set(":WAV:SWE:MOD 1", f":WAV:SWE:SPE {sweep.speed_nm_per_s:.1f}", *ends, f":TRIG:OUTP {trigger:d}")
        if trigger is Trigger.EACH_STEP:
            self._wire.set(f":TRIG:OUTP:STEP {sweep.step_nm:.4f}")
            if abs(self._wire.ask(":TRIG:OUTP:STEP?", replies.number) - sweep.step_nm) > RESOLUTION_NM / 2:
                name = self._driver.name
                raise LimitError(f"{name}: it cannot trigger every {sweep.step_nm:g} nm. Choose a larger step.")

    def start_sweep(self) -> None:
        self._wire.set(":WAV:SWE 1")

    def trigger_sweep(self) -> None:
        self._wire.set(":WAV:SWE:SOFT")

    def halt_sweep(self) -> None:
        self._wire.set(":WAV:SWE 0")

    def silence_trigger(self) -> None:
        self._wire.set(":TRIG:OUTP 0")

    def sweep_state(self) -> SweepState:
        return self._wire.ask(":WAV:SWE?", _state)

    def logged_points(self) -> int:
        return self._wire.ask(":READ:POIN?", replies.integer)

    def log_nm(self, sweep: Sweep, logged: int) -> FloatArray:
        return self._wire.exchange(
            ":READ:DAT?",
            lambda: sweep.checked_log(self._wire.read_array("<i4", logged)[: sweep.points] * RESOLUTION_NM),
        )


class LetterCommands(Commands):
    """Over RS-232 and USB, and over GPIB with Santec chosen on the panel. Nothing reports a refusal or the shutter."""

    _shutter_is_closed = False

    def _command(self, command: str) -> re.Match[str]:
        """Some commands are answered and the sources disagree on which, so the status is asked for after each."""

        def read() -> re.Match[str]:
            self._driver.clock.sleep(_COMMAND_GAP_S)
            self._wire.write("SU")
            for _ in range(_MOST_STRAY_LINES):
                if status := _STATUS.fullmatch(line := self._wire.read_line()):
                    return status
            raise ValueError(line)

        return self._wire.exchange(command, read)

    def _put(self, letters: str, value: float, decimals: int) -> None:
        self._command(f"{letters}{value:.{decimals}f}")
        for _ in range(2):
            # Its replies may have only three decimals, and the first may be the old value.
            if abs((taken := self._wire.ask(letters, replies.number)) - value) < 10.0 ** -min(decimals, 3):
                return
        raise InstrumentError(
            f"{self._driver.name}: {letters} was set to {value:g} and reads {taken:g}. Check the range of that."
        )

    def _status(self) -> re.Match[str]:
        return self._wire.ask("SU", lambda line: replies.matching(_STATUS, line))

    def limits(self) -> None:
        return None

    def clear_leftovers(self) -> None:
        # Coherence control off, and one sweep for each start.
        self._command("CF")
        self._command("SZ1")

    def set_wavelength_nm(self, wavelength_nm: float) -> None:
        self._command(f"WA{wavelength_nm:.4f}")

    def wavelength_nm(self) -> float:
        return self._wire.ask("WA", _nm)

    def set_power_dbm(self, power_dbm: float) -> None:
        self._command("AF")
        self._put("OP", power_dbm, 2)

    def power_dbm(self) -> float:
        return self._wire.ask("OP", replies.number)

    def start_diode(self) -> None:
        self._wire.send("LO")
        # Whatever it answers to that is dropped on connecting again.
        self._wire.lose_step()

    def diode_is_on(self) -> bool:
        return self._status()["sign"] == "-"

    def set_shutter(self, *, closed: bool) -> None:
        self._shutter_is_closed = False
        self._command("SC" if closed else "SO")
        self._shutter_is_closed = closed

    def shutter_is_closed(self) -> bool:
        return self._shutter_is_closed

    def is_at_rest(self) -> bool:
        return self._status()["busy"] == "0"

    def require_healthy(self) -> None:
        status = self._status()
        if faults := [part for part in ("temperature", "current") if status[part] != "0"]:
            raise StateLostError(f"{self._driver.name}: it reports a {faults[0]} fault. Look it up in its manual.")

    def load_sweep(self, sweep: Sweep, trigger: Trigger) -> None:
        self._put("SM", 1, 0)
        self._put("SN", sweep.speed_nm_per_s, 1)
        self._put("SS", sweep.start_nm, 4)
        self._put("SE", sweep.stop_nm, 4)
        self._put("TM", trigger, 0)
        if trigger is Trigger.EACH_STEP:
            self._put("TW", sweep.step_nm, 4)

    def start_sweep(self) -> None:
        self._command("SG1")

    def trigger_sweep(self) -> None:
        self._command("ST")

    def halt_sweep(self) -> None:
        # SQ alone lets a continuous sweep run to its end.
        self._command("SP")
        self._command("SQ")

    def silence_trigger(self) -> None:
        self._command("TM0")

    def sweep_state(self) -> SweepState:
        return self._wire.ask("SK", _state)

    def logged_points(self) -> int:
        return self._wire.ask("TN", replies.integer)

    def log_nm(self, sweep: Sweep, logged: int) -> FloatArray:
        def read() -> FloatArray:
            # The log has no header. An LF may be left of the last reply, and no big-endian wavelength begins with one.
            first = self._wire.read_byte()
            payload = first.removeprefix(b"\n")
            payload += self._wire.read_bytes(4 * logged - len(payload))
            # The manual gives both byte orders, and only one of them makes a wavelength.
            logs_nm = [np.frombuffer(payload, dtype, sweep.points) * RESOLUTION_NM for dtype in (">u4", "<u4")]
            return sweep.checked_log(min(logs_nm, key=lambda log_nm: abs(log_nm[0] - sweep.start_nm)))

        return self._wire.exchange("TA", read)
