"""One add-drop ring with two equal couplers, and the electrode that tunes it."""

import math
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.model import checks

ComplexArray = NDArray[np.complex128]


def loaded_q(q_intrinsic: ArrayLike, q_external: ArrayLike) -> FloatArray:
    """Q_L. ``q_external`` counts both couplers together, as the paper does."""
    return np.asarray(1 / (1 / np.asarray(q_intrinsic, dtype=float) + 1 / np.asarray(q_external, dtype=float)))


def peak_drop(q_intrinsic: ArrayLike, q_external: ArrayLike) -> FloatArray:
    """D_max, the share of the power that is dropped on resonance."""
    return np.asarray((loaded_q(q_intrinsic, q_external) / np.asarray(q_external, dtype=float)) ** 2)


def port_fields(detuning: ArrayLike, finesse: ArrayLike, d_max: ArrayLike) -> tuple[ComplexArray, ComplexArray]:
    """The through and drop fields for a unit input. The detuning is in half-widths; the arguments broadcast.

    The couplers and the round-trip loss are those that give exactly this finesse and this D_max.
    """
    step = (np.pi / 2) / np.asarray(finesse, dtype=float)
    half_loop = np.exp(-np.arcsinh(np.sin(step)))
    self_coupling = np.exp(-np.arcsinh(np.sqrt(d_max) * np.sin(step)))
    half_trip = half_loop / self_coupling * np.exp(1j * step * np.asarray(detuning))
    build_up = 1 / (1 - (self_coupling * half_trip) ** 2)
    return self_coupling * (1 - half_trip**2) * build_up, (self_coupling**2 - 1) * half_trip * build_up


def port_powers(detuning: ArrayLike, finesse: ArrayLike, d_max: ArrayLike) -> tuple[FloatArray, FloatArray]:
    """The through and drop powers: the squared magnitudes of :func:`port_fields`, in real arithmetic."""
    step = (np.pi / 2) / np.asarray(finesse, dtype=float)
    width, root = np.sin(step), np.sqrt(d_max)
    floor = np.sinh(np.arcsinh(width) - np.arcsinh(root * width))
    away = np.sin(step * np.asarray(detuning)) ** 2
    line = 1 / (width**2 + away)
    return (floor**2 + away) * line, (root * width) ** 2 * line


@dataclass(frozen=True)
class Ring:
    """A ring by its quality factors. The defaults are the paper's 20 um ring and its arc electrode.

    Parameters
    ----------
    q_intrinsic
        The Q that the ring's own loss would allow.
    q_external
        The Q that its two couplers together would allow.
    wavelength_nm
        The wavelength of the resonance.
    fsr_nm
        The free spectral range.
    tuning_pm_per_v
        How far a volt on the electrode moves the resonance.

    Raises
    ------
    InputError
        If a value is not above zero, or the resonance is wider than the FSR.

    Examples
    --------
    >>> ring = Ring(38_800, 25_800)
    >>> round(ring.q_loaded, -2), round(ring.d_max, 2)
    (15500.0, 0.36)
    """

    q_intrinsic: float
    q_external: float
    wavelength_nm: float = 1550.0
    fsr_nm: float = 8.29
    tuning_pm_per_v: float = 9.07

    def __post_init__(self) -> None:
        for field in fields(self):
            checks.positive(getattr(self, field.name), f"the ring's {field.name}")
        if not self.finesse > 1:
            raise InputError(
                f"a loaded Q of {self.q_loaded:.3g} makes the line wider than the FSR of {self.fsr_nm:g} nm. "
                f"Give a Q above {self.wavelength_nm / self.fsr_nm:.0f}."
            )

    @property
    def q_loaded(self) -> float:
        return float(loaded_q(self.q_intrinsic, self.q_external))

    @property
    def d_max(self) -> float:
        return float(peak_drop(self.q_intrinsic, self.q_external))

    @property
    def half_width_nm(self) -> float:
        return self.wavelength_nm / (2 * self.q_loaded)

    @property
    def finesse(self) -> float:
        return self.fsr_nm / (2 * self.half_width_nm)

    @property
    def b_v(self) -> float:
        """Half-widths of shift for each volt."""
        return half_widths_per_volt(self.q_loaded, self.tuning_pm_per_v, self.wavelength_nm)

    def fields(self, offset_nm: ArrayLike) -> tuple[ComplexArray, ComplexArray]:
        """The through and drop fields, ``offset_nm`` from a resonance."""
        return port_fields(np.asarray(offset_nm) / self.half_width_nm, self.finesse, self.d_max)

    def powers(self, offset_nm: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """The through and drop powers, ``offset_nm`` from a resonance."""
        return port_powers(np.asarray(offset_nm) / self.half_width_nm, self.finesse, self.d_max)


RING_PRESETS = {"fdtd": Ring(38_800.0, 25_800.0), "high-q": Ring(1e6, 25_800.0)}


@dataclass(frozen=True)
class Electrode:
    """A lateral electrode on X-cut lithium niobate. The defaults are the paper's semicircular arc.

    Parameters
    ----------
    distance_um
        The distance across which the voltage falls.
    overlap
        The overlap of the electric field with the light, from 0 to 1.
    fill_factor
        The share of the ring's round trip that is tuned in effect. It is 1/pi for a semicircle.
    r33_pm_per_v
        The crystal's electro-optic coefficient.
    extraordinary_index
        The crystal's refractive index along its optic axis.
    group_index
        The waveguide's group index.

    Raises
    ------
    InputError
        If a value is out of range.

    Examples
    --------
    >>> round(Electrode().tuning_pm_per_v(), 2)
    9.07
    """

    distance_um: float = 2.5
    overlap: float = 0.7
    fill_factor: float = 1 / math.pi
    r33_pm_per_v: float = 30.9
    extraordinary_index: float = 2.138
    group_index: float = 2.30

    def __post_init__(self) -> None:
        for field in fields(self):
            checks.positive(getattr(self, field.name), f"the electrode's {field.name}")
        checks.within(self.overlap, "the electrode's overlap", 0, 1)
        checks.within(self.fill_factor, "the electrode's fill_factor", 0, 1)
        checks.within(self.extraordinary_index, "the electrode's extraordinary_index", 1, 10)

    def tuning_pm_per_v(self, wavelength_nm: float = 1550.0) -> float:
        """The shift of the resonance by the Pockels effect."""
        index_per_v = self.extraordinary_index**3 * self.r33_pm_per_v * self.overlap / (2e6 * self.distance_um)
        return 1e3 * wavelength_nm * self.fill_factor * index_per_v / self.group_index


def half_widths_per_volt(q_loaded: float, tuning_pm_per_v: float = 9.07, wavelength_nm: float = 1550.0) -> float:
    """The paper's b_V: how far a volt moves a ring, in its own half-widths.

    Parameters
    ----------
    q_loaded
        The loaded Q.
    tuning_pm_per_v
        How far a volt moves the resonance.
    wavelength_nm
        The wavelength of the resonance.

    Returns
    -------
    float
        Half-widths for each volt.

    Raises
    ------
    InputError
        If Q is not above zero.

    Examples
    --------
    >>> round(half_widths_per_volt(15_500), 3)
    0.181
    """
    return 2e-3 * checks.positive(q_loaded, "the loaded Q") * tuning_pm_per_v / wavelength_nm
