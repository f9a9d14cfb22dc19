"""The delayed PI loop in frequency: its open loop is G (Kp s + Ki) exp(-s delay) / (s (s + 1)), with tau = 1."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import BoolArray, FloatArray
from aeflab.model import checks

MAX_DELAY = 20.0


@dataclass(frozen=True)
class Margins:
    """How far a loop is from ringing for ever.

    ``gain_margin`` is the factor by which G may grow (infinite with no delay), and ``delay_margin`` the delay that
    may be added. An unstable loop has a gain margin under 1 and negative phase and delay margins.
    """

    gain_margin: float
    phase_margin_deg: float
    delay_margin: float

    @property
    def stable(self) -> bool:
        return self.phase_margin_deg > 0


def check_gains(kp: float, ki: float, delay: float) -> None:
    checks.within(kp, "Kp", 0, 1000)
    checks.within(ki, "Ki", 1e-6, 1000)
    checks.within(delay, "the delay", 0, MAX_DELAY)


def loop_margins(kp: float, ki: float, delay: float, load: float = 1.0) -> Margins:
    """How far the linear loop is from ringing for ever.

    Parameters
    ----------
    kp
        The proportional gain.
    ki
        The integral gain, per tau.
    delay
        The delay round the loop, in units of the actuator's time constant tau.
    load
        The gain G of the row.

    Returns
    -------
    Margins
        The gain margin as a factor, the phase margin in degrees, and the delay margin in tau.

    Raises
    ------
    InputError
        If a value is out of range.

    Examples
    --------
    >>> round(loop_margins(0.55, 0.8, 0.2).gain_margin, 1)
    13.6
    """
    check_gains(kp, ki, delay)
    checks.within(load, "the load G", 1e-6, 1e9)
    crossover = _gain_crossover(kp, ki, load)
    phase = float(_phase_left(crossover, kp, ki, delay))
    return Margins(_gain_margin(kp, ki, delay) / load, math.degrees(phase), phase / float(crossover))


def is_stable(kp: ArrayLike, ki: ArrayLike, delay: float, load: float) -> BoolArray:
    """The loop's gain falls steadily with frequency, so by Nyquist it is stable just when phase is left at gain 1."""
    return np.asarray(_phase_left(_gain_crossover(kp, ki, load), kp, ki, delay) > 0)


def suggest_gains(delay: float, load: float = 1.25) -> tuple[float, float]:
    """Kp and Ki for a delay, with a gain margin of at least 3.1 and 61 degrees of phase for any G up to ``load``.

    This is the internal-model rule: the controller's zero cancels the actuator's pole, and the closed loop is made as
    quick as the delay, but no quicker than a quarter of tau, so that the drive does not saturate.

    Parameters
    ----------
    delay
        The delay round the loop, in units of the actuator's time constant tau.
    load
        The largest gain G of a row.

    Returns
    -------
    tuple of float
        Kp and Ki.

    Raises
    ------
    InputError
        If a value is out of range.
    """
    checks.within(delay, "the delay", 0, MAX_DELAY)
    gain = 1 / (checks.within(load, "the load G", 1e-6, 1e9) * (delay + max(delay, 0.25)))
    return gain, gain


def _gain_crossover(kp: ArrayLike, ki: ArrayLike, load: float) -> FloatArray:
    """The root of w^4 + (1 - (G Kp)^2) w^2 = (G Ki)^2, in the form that does not cancel."""
    half, integral = ((load * np.asarray(kp)) ** 2 - 1) / 2, load * np.asarray(ki)
    larger = np.abs(half) + np.hypot(half, integral)
    return np.asarray(np.sqrt(np.where(half > 0, larger, integral**2 / larger)))


def _phase_left(frequency: ArrayLike, kp: ArrayLike, ki: ArrayLike, delay: float) -> FloatArray:
    """The open loop's unwrapped phase above -180 degrees, in radians."""
    omega = np.asarray(frequency)
    return np.asarray(np.arctan2(np.asarray(kp) * omega, ki) + np.arctan2(1, omega) - omega * delay)


def _gain_margin(kp: float, ki: float, delay: float) -> float:
    if delay < 1e-12:
        return math.inf
    low, high = 0.0, math.pi / delay
    # Halving by hand spares the loop command scipy's import, which takes longer than all its maps.
    for _ in range(100):
        omega = (low + high) / 2
        low, high = (omega, high) if _phase_left(omega, kp, ki, delay) > 0 else (low, omega)
    return high * math.hypot(1, high) / math.hypot(kp * high, ki)
