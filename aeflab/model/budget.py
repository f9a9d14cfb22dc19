"""What a design asks of the drivers, how much light it loses, and whether a meter can read what is left."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.errors import DesignError
from aeflab.model import checks
from aeflab.model.cascade import DB_PER_LOG, log_transmission
from aeflab.model.design import Design

# The weakest output counts as readable when it is known to a tenth.
LEAST_SNR = 10.0


@dataclass(frozen=True)
class Voltages:
    """For each ring: V = bias + gain I from a ring that rests on resonance, and the paper's V_ctrl = gain L.

    A heater can supply the bias in place of the electrode. The electrode must supply V_ctrl.
    """

    bias_v: tuple[float, ...]
    gain_v: tuple[float, ...]
    control_v: tuple[float, ...]


@dataclass(frozen=True)
class Losses:
    """The loss at I = L: the paper's four parts (S6), and the flank loss that it leaves out."""

    resonance_db: float
    between_rings_db: float
    propagation_db: float
    fibre_db: float
    flank_db: float

    @property
    def paper_total_db(self) -> float:
        return self.resonance_db + self.between_rings_db + self.propagation_db + self.fibre_db

    @property
    def total_db(self) -> float:
        return self.paper_total_db + self.flank_db


@dataclass(frozen=True)
class Meter:
    """A power meter with ranges in decades. The defaults are the reference virtual bench's, which are assumptions.

    Parameters
    ----------
    floor_w
        The rms noise in the dark, for 0.1 s of averaging.
    range_noise
        More noise, as a share of the range in use, for 0.1 s of averaging.
    relative_noise
        The noise as a share of the reading.
    averaging_s
        The averaging time. The first two kinds of noise fall with its root.

    Raises
    ------
    InputError
        If a value is out of range.
    """

    floor_w: float = 1e-12
    range_noise: float = 1e-7
    relative_noise: float = 3e-4
    averaging_s: float = 0.1

    def __post_init__(self) -> None:
        checks.within(self.floor_w, "the meter's floor in W", 1e-24, 1)
        checks.within(self.range_noise, "the meter's range noise", 0, 1)
        checks.within(self.relative_noise, "the meter's relative noise", 0, 1)
        checks.within(self.averaging_s, "the averaging time in s", 1e-15, 1e6)

    def floor_on(self, range_w: float) -> float:
        return (self.floor_w + self.range_noise * range_w) * math.sqrt(0.1 / self.averaging_s)

    def snr(self, power_w: ArrayLike, peak_w: float) -> FloatArray:
        """Signal over noise, on the lowest range that holds ``peak_w``."""
        floor_w = self.floor_on(10.0 ** math.ceil(math.log10(max(peak_w, 1e-300))))
        return np.asarray(np.asarray(power_w) / np.hypot(floor_w, self.relative_noise * np.asarray(power_w)))


@dataclass(frozen=True)
class Readout:
    """The output at I = L (top) and at I = 0 (bottom).

    ``needed_input_w`` is the least input that makes the bottom readable, and is infinite if none does.
    ``noise_limited`` says that the noise at the bottom is larger than the design's own error.
    """

    top_w: float
    bottom_w: float
    top_snr: float
    bottom_snr: float
    readable: bool
    noise_limited: bool
    needed_input_w: float


def drive_voltages(design: Design, b_v: float) -> Voltages:
    """The voltages that a design asks of its electrodes.

    Parameters
    ----------
    design
        Any design.
    b_v
        The half-widths that a volt moves a ring.

    Returns
    -------
    Voltages
        For each ring, ``bias_v`` and ``gain_v`` of V = bias + gain I, and ``control_v``, the swing over the whole
        range.

    Raises
    ------
    InputError
        If a value is out of range.
    """
    checks.within(b_v, "b_V", 1e-9, 1e9)
    gains = tuple(b / b_v for b in design.b)
    return Voltages(tuple(a / b_v for a in design.a), gains, tuple(gain * design.range_l for gain in gains))


def loss_budget(
    design: Design, d_max: float, *, coupling: float = 0.9, stage_loss_db: float = 0.12, fibre_loss_db: float = 3.0
) -> Losses:
    """Where the light goes at I = L.

    Parameters
    ----------
    design
        Any design.
    d_max
        The share of the power that one ring drops on resonance.
    coupling
        The transmission from one ring to the next.
    stage_loss_db
        The propagation loss of one stage.
    fibre_loss_db
        The loss of both facets together.

    Returns
    -------
    Losses
        Each part in dB, with ``total_db``, and ``paper_total_db``, which leaves out the flank loss.

    Raises
    ------
    InputError
        If a value is out of range.
    """
    return Losses(
        resonance_db=design.rings * _loss_db(d_max, "D_max"),
        between_rings_db=(design.rings - 1) * _loss_db(coupling, "the transmission between rings"),
        propagation_db=design.rings * checks.within(stage_loss_db, "the loss of a stage in dB", 0, 100),
        fibre_db=checks.within(fibre_loss_db, "the fibre loss in dB", 0, 100),
        flank_db=design.flank_loss_db,
    )


def readout(
    design: Design, losses: Losses, input_w: float, meter: Meter | None = None, finesse: float = math.inf
) -> Readout:
    """Both ends of the range, as one range of a meter sees them.

    Parameters
    ----------
    design
        Any design.
    losses
        Its :func:`loss_budget`.
    input_w
        The power in the input fibre.
    meter
        By default, a ``Meter()``.
    finesse
        The finesse that the design was made for.

    Returns
    -------
    Readout
        The power and the signal to noise at I = L and at I = 0, whether that is ``readable``, and the input that it
        would need.

    Raises
    ------
    InputError
        If a value is out of range.
    DesignError
        If the output falls as I rises.
    """
    meter = meter or Meter()
    peak = 10 ** (-losses.total_db / 10)
    # The design's own span, which falls short of exp(-L) when its error is large.
    log_bottom, log_top = log_transmission([0.0, design.range_l], design.a, design.b, finesse)
    if log_bottom > log_top + 1e-6:
        raise DesignError("this design's output falls from I = 0 to I = L, so it is no exponential. Check a and b.")
    span = math.exp(log_bottom - log_top)
    bottom = peak * span
    checks.within(input_w, "the input power in W", 1e-18, 1e3)
    top_snr, bottom_snr = meter.snr([input_w * peak, input_w * bottom], input_w * peak).tolist()
    return Readout(
        top_w=input_w * peak,
        bottom_w=input_w * bottom,
        top_snr=top_snr,
        bottom_snr=bottom_snr,
        readable=bottom_snr >= LEAST_SNR,
        noise_limited=bottom_snr * design.max_rel_error < 1,
        needed_input_w=_least_top_w(span, meter) / peak if bottom > 0 else math.inf,
    )


def _least_top_w(span: float, meter: Meter) -> float:
    """The least top whose bottom, ``span`` of it, is readable. More light may need a noisier range."""
    headroom = 1 - (LEAST_SNR * meter.relative_noise) ** 2
    for range_w in (10.0**decade for decade in range(-30, 4) if headroom > 0):
        top_w = LEAST_SNR * meter.floor_on(range_w) / math.sqrt(headroom) / span
        if top_w <= range_w:
            return top_w
    return math.inf


def _loss_db(transmission: float, name: str) -> float:
    return abs(DB_PER_LOG * math.log(checks.within(transmission, name, 1e-12, 1)))
