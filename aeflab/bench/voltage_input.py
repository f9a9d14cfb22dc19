"""The role of a DAQ card's inputs or an oscilloscope: it reads volts, such as those of an amplified photodiode.

The rules at the top of ``roles`` hold here too. A value is a mean of the converter's samples. If any of those lay at
an end of the range, the value is ``inf`` or ``-inf``, so that a clipped signal is never taken for a true one.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Instrument, Span


@dataclass(frozen=True)
class TimedRecord:
    """Voltages at even intervals.

    Attributes
    ----------
    first_s : float
        The time of the first point, from the trigger or from the start. A point's time is the middle of its samples.
    interval_s : float
        The time between points.
    voltages_v : ndarray
        Shape (points, channels).
    """

    first_s: float
    interval_s: float
    voltages_v: FloatArray

    @property
    def times_s(self) -> FloatArray:
        """The time of each point."""
        return self.first_s + self.interval_s * np.arange(len(self.voltages_v), dtype=np.float64)


class VoltageInput(Instrument):
    """Takes single readings, and records against time. One driver may be this and a ``VoltageSource`` at once.

    Attributes
    ----------
    input_channels : tuple of int
        The inputs as the instrument numbers them. They are apart from ``channels``, which on a DAQ card are the
        outputs. Known once connected, like the other two.
    averaging_span_s : Span
        The shortest and the longest time that a reading can average over.
    max_record_points : int
        The most points of each channel in one record.
    """

    role = "input"
    input_channels: tuple[int, ...]
    averaging_span_s: Span
    max_record_points: int

    @abstractmethod
    def set_ranges(self, wanted_v: Mapping[int, Span]) -> dict[int, Span]:
        """Give each channel the narrowest range that holds the wanted one, or else the widest there is.

        Returns the ranges in use, each with the converter's step as its ``step``. Called before every measurement:
        send only changes. A channel that was never given a range has the widest.
        """

    @abstractmethod
    def read_v(self, channels: Sequence[int], averaging_s: float) -> FloatArray:
        """One new reading of each channel, all averaged over the same ``averaging_s``."""

    @abstractmethod
    def arm_record(self, channels: Sequence[int], duration_s: float, interval_s: float, *, triggered: bool) -> None:
        """Record for at least ``duration_s``, from the next rising edge at the trigger input or else from now.

        Points lie about ``interval_s`` apart: no further, unless the instrument's rate or memory demands it.
        Returns once the instrument is ready for the edge.
        """

    @abstractmethod
    def fetch_record(self) -> TimedRecord:
        """Wait for the record to complete, and return it. With no trigger, the ``InstrumentError`` says so."""

    @abstractmethod
    def stop_acquisition(self) -> None:
        """End any record or log that this driver can reach, whoever started it."""


class LoggingInput(VoltageInput):
    """Also stores one reading for each pulse at its trigger input, or for each step of its own outputs' lists.

    Attributes
    ----------
    max_log_points : int
        The most readings of each channel in one log.
    """

    max_log_points: int

    @abstractmethod
    def arm_log(self, channels: Sequence[int], points: int, averaging_s: float) -> float:
        """Be ready for ``points`` pulses, and average from each for ``averaging_s`` at most.

        Returns the time that each pulse's reading will truly take, which on some cards is that of a single sample.
        """

    @abstractmethod
    def fetch_log_v(self) -> FloatArray:
        """Wait briefly for the log to complete, end it, and return its (points, channels) readings."""
