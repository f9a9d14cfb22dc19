"""The roles that an instrument can play, and the optional abilities that a driver declares by its base class.

A driver translates and checks; limits, ramps, retries and the safe state belong to the bench above it.

* Connecting changes no output and resets nothing.
* A value that is out of the instrument's range, or not finite, raises ``LimitError`` and is not sent.
* A setter returns once the instrument has accepted the command. ``wait_settled`` waits for its effect, so that several
  instruments can move at once.
* Every wait is bounded and goes through ``self.clock``.
* Any call can be repeated after it failed, and a reply to the failed call is never taken for a later answer.
* Calls may come from several threads.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from aeflab.arrays import FloatArray
from aeflab.bench.backend import Backend
from aeflab.bench.clock import Clock
from aeflab.benchfile.schema import Option as Option


@dataclass(frozen=True)
class Link:
    """What a driver needs to reach its instrument: one entry of the bench file, and the bench's backend and clock.

    Attributes
    ----------
    name, resource : str
        The instrument's name, with which every error begins, and its address.
    backend : Backend
        Opens the connection.
    clock : Clock
        For every wait.
    timeout_s : float
        For one reply.
    baud_rate : int or None
        For a serial line. None is the driver's own.
    options : mapping
        The entry's ``options``, whose keys are among the driver's ``option_names``.
    """

    name: str
    resource: str
    backend: Backend
    clock: Clock
    timeout_s: float = 3.0
    baud_rate: int | None = None
    options: Mapping[str, Option] = field(default_factory=dict)


@dataclass(frozen=True)
class Identity:
    """Who an instrument says that it is.

    Attributes
    ----------
    vendor, model, serial, firmware : str
        As in a reply to ``*IDN?``. A serial number that starts with SIM marks an emulator.
    """

    vendor: str
    model: str
    serial: str
    firmware: str = ""

    @property
    def is_emulator(self) -> bool:
        return self.serial.startswith("SIM")

    def __str__(self) -> str:
        return f"{self.vendor} {self.model} {self.serial} {self.firmware}".strip()


@dataclass(frozen=True)
class Span:
    """The range of a setting, in the setting's unit. ``value in span`` tests it.

    Attributes
    ----------
    low, high : float
        Both ends are allowed.
    step : float
        The smallest change, or 0 if that is not known.
    """

    low: float
    high: float
    step: float = 0.0

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high


class Instrument(ABC):
    """What every driver has. Making one connects to nothing.

    Parameters
    ----------
    link : Link
        How to reach the instrument.
    """

    role: ClassVar[str]
    option_names: ClassVar[tuple[str, ...]] = ()
    """The keys that this driver takes under ``options`` in the bench file."""

    shares_resource: ClassVar[bool] = False
    """Whether it is a module of a mainframe, whose other modules have entries with the same resource."""

    channels: tuple[int, ...] = (1,)
    """Channel or port numbers as the instrument labels them. Known once connected."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.name = link.name
        self.clock = link.clock

    @abstractmethod
    def connect(self) -> Identity:
        """Open the connection, and raise ``InstrumentError`` unless the identity is one that this driver serves."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the connection, leaving the outputs as they are. Never raises."""

    def recover(self) -> None:
        """After a fault: bring the connection back in step, and forget whatever was assumed about the settings."""
        self.close()
        self.connect()

    def check(self) -> None:  # noqa: B027 - not every instrument can report on itself
        """Raise ``InstrumentError`` for a queued error, an alarm, or a setting that is no longer what was sent."""

    def wait_settled(self) -> None:  # noqa: B027 - many settings take effect at once
        """Return when everything that was set has taken effect."""


class Laser(Instrument):
    """A tunable laser with one or more output channels. Each getter asks the instrument.

    Attributes
    ----------
    wavelength_span_nm, power_span_dbm : Span
        What it can be set to. Known once connected.
    """

    role = "laser"
    wavelength_span_nm: Span
    power_span_dbm: Span

    @abstractmethod
    def set_wavelength_nm(self, channel: int, wavelength_nm: float) -> None: ...

    @abstractmethod
    def wavelength_nm(self, channel: int) -> float: ...

    @abstractmethod
    def set_power_dbm(self, channel: int, power_dbm: float) -> None: ...

    @abstractmethod
    def power_dbm(self, channel: int) -> float: ...

    @abstractmethod
    def set_output(self, channel: int, on: bool) -> None: ...

    @abstractmethod
    def output(self, channel: int) -> bool: ...

    def highest_power_dbm(self, channel: int, start_nm: float, stop_nm: float) -> float:
        """The highest power that the laser can hold everywhere between two wavelengths. This moves nothing."""
        return self.power_span_dbm.high


@dataclass(frozen=True)
class SweepPlan:
    """A sweep with a trigger at each step, as the laser will run it.

    Attributes
    ----------
    points : int
        The number of triggers.
    period_s : float
        The time between triggers.
    """

    points: int
    period_s: float


class SweptLaser(Laser):
    """Sweeps continuously, sends a trigger at each step, and logs the wavelength of each trigger."""

    max_sweep_points: int = 1_000_001
    """The most that its log holds. The bench takes a longer sweep in pieces."""

    @abstractmethod
    def prepare_sweep(self, start_nm: float, stop_nm: float, step_nm: float, period_s: float) -> SweepPlan:
        """Set up the fastest sweep with at least ``period_s`` between triggers, or else the slowest there is."""

    @abstractmethod
    def run_sweep(self) -> FloatArray:
        """Run the prepared sweep to its end, and return the logged wavelengths in nm."""

    @abstractmethod
    def stop_sweep(self) -> None:
        """Stop any sweep, whoever started it, and silence the trigger output. The wavelength is then undefined."""


@dataclass(frozen=True)
class TimedPlan:
    """A sweep against time, as the laser will run it.

    Attributes
    ----------
    start_nm, stop_nm : float
        Where the laser starts and stops, which may be a little outside what was asked for.
    speed_nm_per_s : float
        The nominal speed.
    trigger_nm : float or None
        The wavelength at which the trigger output first rises. None if the laser sends no trigger.
    step_nm : float or None
        The wavelength between one pulse and the next. None if there is only the first edge.
    """

    start_nm: float
    stop_nm: float
    speed_nm_per_s: float
    trigger_nm: float | None = None
    step_nm: float | None = None


class TimedLaser(Laser):
    """A laser that sweeps at a set speed and keeps no log of its wavelength. A voltage input records the sweep."""

    @abstractmethod
    def prepare_timed_sweep(self, start_nm: float, stop_nm: float, speed_nm_per_s: float) -> TimedPlan:
        """Set up the fastest upward sweep that is no faster than asked, or else the slowest, and go to its start."""

    @abstractmethod
    def start_timed_sweep(self) -> None:
        """Start the prepared sweep without waiting for it."""

    @abstractmethod
    def finish_timed_sweep(self) -> None:
        """Wait for the sweep to end."""

    @abstractmethod
    def stop_sweep(self) -> None:
        """Stop any sweep, whoever started it, and silence the trigger output. The wavelength is then undefined."""


class Attenuator(Instrument):
    """A variable optical attenuator with a shutter. Each getter asks the instrument.

    Attributes
    ----------
    attenuation_span_db : Span
        What it can be set to. Known once connected.
    """

    role = "attenuator"
    attenuation_span_db: Span

    @abstractmethod
    def set_attenuation_db(self, channel: int, attenuation_db: float) -> None:
        """Set the attenuation of the filter itself, whatever offset the display has."""

    @abstractmethod
    def attenuation_db(self, channel: int) -> float: ...

    @abstractmethod
    def set_wavelength_nm(self, channel: int, wavelength_nm: float) -> None: ...

    @abstractmethod
    def set_output(self, channel: int, on: bool) -> None:
        """``on`` lets the light through."""

    @abstractmethod
    def output(self, channel: int) -> bool: ...


@dataclass(frozen=True)
class MeterSettings:
    """How one of a meter's channels is to read.

    Attributes
    ----------
    wavelength_nm : float
        For the detector's responsivity.
    averaging_s : float
        Rounded up to what the meter can do.
    full_scale_w : float or None
        Take the most sensitive fixed range that reads this much, or else the highest. None ranges automatically.
    """

    wavelength_nm: float
    averaging_s: float
    full_scale_w: float | None = None


class PowerMeter(Instrument):
    """Readings are in watts. One that is over its range is ``inf``; noise can make a dark one negative."""

    role = "meter"
    averaging_span_s: Span

    @abstractmethod
    def configure(self, settings: Mapping[int, MeterSettings]) -> None:
        """Apply settings to channels, all with one averaging time. Called before every reading: send only changes."""

    def start_reading(self, channels: Sequence[int]) -> None:
        """Begin averaging without waiting, where the meter can, so that several meters average together."""

    @abstractmethod
    def read_w(self, channels: Sequence[int]) -> FloatArray:
        """One new reading of each channel: the one that ``start_reading`` began, if it began one."""

    def zero(self, channels: Sequence[int]) -> bool:
        """Take what these channels see as darkness, and wait until that is done. False if the meter cannot."""
        return False


class LoggingMeter(PowerMeter):
    """Stores one reading for each pulse at its trigger input, on a fixed range."""

    max_log_points: int

    @abstractmethod
    def arm_log(self, channels: Sequence[int], points: int) -> None: ...

    @abstractmethod
    def fetch_log_w(self) -> FloatArray:
        """Wait briefly for the log to complete, end it, and return its (points, channels) readings."""

    @abstractmethod
    def stop_log(self) -> None:
        """End any log, whoever started it."""


@dataclass(frozen=True)
class OutputLimits:
    """The limits that a source enforces by itself on one channel.

    Attributes
    ----------
    voltage_v, current_a : float or None
        The largest magnitudes. None is no limit.
    """

    voltage_v: float | None
    current_a: float | None


class VoltageSource(Instrument):
    """Drives electrodes, heaters or an attenuator. The bench ramps it in small steps.

    Attributes
    ----------
    voltage_span_v : Span
        What each channel can give. Known once connected.
    """

    role = "source"
    voltage_span_v: Span

    @abstractmethod
    def set_voltages_v(self, voltages_v: Mapping[int, float]) -> None: ...

    @abstractmethod
    def voltages_v(self, channels: Sequence[int]) -> FloatArray:
        """What the outputs are at now, asked of the instrument."""

    readback_tolerance_v: float = 0.005
    """How far a healthy channel's ``voltages_v`` may lie from its setting."""

    readback_advice: str = ""
    """A sentence for an error about an output that does not read as it was set, if this model has a usual cause."""

    def protect(self, limits: Mapping[int, OutputLimits]) -> dict[int, OutputLimits]:
        """Set the source's own limits on these channels, and return what it then holds, read back.

        Called once before the channels first move away from 0 V, with the outputs inside the limits. It never loosens
        a tighter limit, and the driver sends them again after a restart. A source without limits returns nothing.
        """
        return {}

    def currents_a(self, channels: Sequence[int]) -> FloatArray | None:
        """The measured current of each channel, or None if the source cannot measure it."""
        return None

    @property
    def output_settling_s(self) -> float:
        """How long the outputs' filters take to follow a step. ``wait_settled`` includes it; a list must allow it."""
        return 0.0


class SlewedSource(VoltageSource):
    """Ramps by itself, so the bench need not step it."""

    @abstractmethod
    def limit_slew(self, channels: Sequence[int], volts_per_s: float) -> None:
        """Hold every later change, lists included, to this rate. Called before every move: send only changes."""


class ListSource(SlewedSource):
    """Plays a list of levels on each of several channels in step, with a trigger pulse for the meters at each level."""

    max_list_points: int
    clock_tolerance: float = 0.0
    """The share by which its lists' clock may differ from another unit's."""

    @abstractmethod
    def arm_lists(
        self, levels_v: Mapping[int, FloatArray], dwell_s: float, trigger_delay_s: float, *, leader: bool
    ) -> None:
        """Load lists of one length, and wait for the start.

        The leader starts on ``start_lists``, passes the start on to any other source, and pulses the meters
        ``trigger_delay_s`` into each step. A source that is not the leader starts on the leader's signal.
        """

    @abstractmethod
    def start_lists(self) -> None:
        """Start the leader's lists without waiting for them."""

    @abstractmethod
    def finish_lists(self) -> None:
        """Wait for the lists to end, then go back to fixed levels with each channel at its last one."""

    @abstractmethod
    def stop_lists(self, channels: Sequence[int]) -> None:
        """Stop any list on these channels, whoever started it, and hold each one where it is."""


class Tec(Instrument):
    """A temperature controller for the stage under the chip, in degrees Celsius. Each getter asks the instrument."""

    role = "tec"

    @abstractmethod
    def set_setpoint_c(self, temperature_c: float) -> None: ...

    @abstractmethod
    def setpoint_c(self) -> float: ...

    @abstractmethod
    def temperature_c(self) -> float:
        """The measured temperature. A sensor fault raises ``InstrumentError``."""

    @abstractmethod
    def set_output(self, on: bool) -> None: ...

    @abstractmethod
    def output(self) -> bool: ...
