"""What each ring does to light of one wavelength. Arrays end in (columns, stages)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aeflab.arrays import FloatArray, IntArray
from aeflab.errors import InputError
from aeflab.model.ring import ComplexArray, peak_drop, port_powers
from aeflab_sim.chip.fabrication import TrueRing
from aeflab_sim.randomness import stream
from aeflab_sim.settings.virtual import VirtualSettings

# The second mode family against the first, each drawn evenly from its range.
_SECOND_FSR = (1.02, 1.06)
_SECOND_TUNING = (0.6, 0.9)
_SECOND_WIDTH = (0.7, 2.0)


class Fields(NamedTuple):
    through: ComplexArray
    drop: ComplexArray
    drop_bus_through: ComplexArray | None
    """From the add port to the drop port, where rings share their buses. Unequal couplers set it apart."""


class Rings:
    def __init__(
        self, settings: VirtualSettings, grid: IntArray, rings: Sequence[TrueRing], *, shares_buses: bool
    ) -> None:
        def each(name: str) -> FloatArray:
            return np.array([getattr(ring, name) for ring in rings])[grid]

        self.half_width_nm, self.peak = each("half_width_nm"), each("drop_peak")
        self._made_nm, drawn_nm, ratio = each("resonance_nm"), each("drawn_nm"), each("coupler_ratio")
        self.fsr_nm = drawn_nm**2 / settings.optical_length_nm * each("fsr_factor")
        self.finesse = self.fsr_nm / (2 * self.half_width_nm)
        if (self.finesse <= 1).any():
            number = grid.flat[self.finesse.argmin()] + 1
            raise InputError(f"virtual ring {number}: its line is wider than the FSR. Give it a higher Q.")
        self._half_widths = drawn_nm / self.half_width_nm
        self.splitting = settings.backscatter_half_widths + 5e-4 * settings.splitting_pm / self.half_width_nm
        """How many half-widths each half of a doublet moves."""

        # The couplers and the loss that give exactly this finesse and, if the couplers are equal, this peak.
        self._phase_per_half_width = np.pi / 2 / self.finesse
        width = np.sin(self._phase_per_half_width)
        equal = np.exp(-np.arcsinh(np.sqrt(peak_drop(each("q_intrinsic"), each("q_external"))) * width))
        half_trip = np.exp(-np.arcsinh(width)) / equal
        input_self, drop_self = equal ** (2 * ratio / (1 + ratio)), equal ** (2 / (1 + ratio))
        self._loop = (equal * half_trip) ** 2
        """What is left of the field after one round trip."""
        self.build_up = (1 - input_self**2) / (1 - self._loop) ** 2
        """The power that circulates on resonance over the power that arrives: about the finesse over pi."""
        self.dip = 1 - ((input_self - drop_self * half_trip**2) / (1 - self._loop)) ** 2
        """The share that the through port loses on resonance."""

        self.is_split = bool(self.splitting.any())
        self._split_cos = np.cos(self._phase_per_half_width * self.splitting)
        draws = np.array([stream(settings.seed, "modes", *place).random(5) for place in np.ndindex(grid.shape)])
        sign, offset, fsr, tuning, width = draws.T.reshape(5, *grid.shape)
        leak_angle = math.asin(settings.bus_leak_field) * np.where(sign < 0.5, 1, -1)
        ports = _with_leak(_port_terms(input_self, drop_self, half_trip), leak_angle)
        self._port_terms = [tuple(terms) for terms in ports[: 3 if shares_buses else 2]]
        self._second_depth = settings.second_mode_depth
        self._second_nm = drawn_nm + offset * self.fsr_nm
        self._second_orders = drawn_nm / (self.fsr_nm * np.interp(fsr, (0, 1), _SECOND_FSR))
        self._second_tuning = np.interp(tuning, (0, 1), _SECOND_TUNING)
        self._second_half_widths = self._half_widths / self._second_orders / np.interp(width, (0, 1), _SECOND_WIDTH)
        self.is_plain = not (self.is_split or settings.bus_leak_field or self._second_depth or (ratio != 1).any())

    def detuning(self, wavelengths_nm: FloatArray, resonances_nm: FloatArray) -> FloatArray:
        """In half-widths. It is linear in frequency, as a round trip's phase is."""
        return np.asarray(self._half_widths * (1 - resonances_nm / wavelengths_nm))

    def nearest(self, detuning: FloatArray) -> FloatArray:
        """The detuning from the nearest order."""
        return np.asarray(detuning - 2 * self.finesse * np.rint(detuning / (2 * self.finesse)))

    def plain_powers(self, wavelengths_nm: FloatArray, resonances_nm: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The through and drop powers of rings with one mode and equal couplers."""
        return port_powers(self.detuning(wavelengths_nm, resonances_nm), self.finesse, self.peak)

    def fields(self, wavelengths_nm: FloatArray, resonances_nm: FloatArray) -> Fields:
        """Of the first mode family."""
        angle = self._phase_per_half_width * self.detuning(wavelengths_nm, resonances_nm)
        phase = np.empty_like(angle, dtype=complex)
        phase.real, phase.imag = np.cos(angle), np.sin(angle)
        loss = phase.conj() - self._loop * phase
        if self.is_split:
            # Backscatter makes two standing waves, and a travelling wave is half of each. These are the two means.
            apart = 1 - self._split_cos**2
            both = 1 / (loss * loss + 4 * self._loop * apart)
            half_way, round_trip = self._split_cos * loss * both, (phase * loss - 2 * apart) * both
        else:
            half_way = 1 / loss
            round_trip = phase * half_way
        through, drop, *back = (
            direct + half * half_way + whole * round_trip for direct, half, whole in self._port_terms
        )
        return Fields(through, drop, back[0] if back else None)

    def past_second_mode(self, wavelengths_nm: FloatArray, resonances_nm: FloatArray) -> FloatArray:
        """The share of the power, at every port, that the second mode family leaves."""
        if not self._second_depth:
            return np.ones(1)
        second_nm = self._second_nm + self._second_tuning * (resonances_nm - self._made_nm)
        orders = self._second_orders * (1 - second_nm / wavelengths_nm)
        detuning = self._second_half_widths * (orders - np.rint(orders))
        return np.asarray(1 - self._second_depth / (1 + detuning * detuning))


def _port_terms(input_self: FloatArray, drop_self: FloatArray, half_trip: FloatArray) -> FloatArray:
    """For each of the ``Fields``: what passes directly, and the factors on the light half way and all the way round."""
    input_cross, drop_cross, none = 1 - input_self**2, 1 - drop_self**2, np.zeros_like(half_trip)
    return np.array(
        [
            [input_self, none, -input_cross * drop_self * half_trip**2],
            [none, -np.sqrt(input_cross * drop_cross) * half_trip, none],
            [drop_self, none, -drop_cross * input_self * half_trip**2],
        ]
    )


def _with_leak(ports: FloatArray, angle: FloatArray) -> ComplexArray:
    """With a weak coupler between the buses, half of it on either side of the ring, so that no light is made."""
    through, drop, back = ports
    both, leak = through + back, 1j * np.sin(angle)
    change = leak * drop - np.sin(angle / 2) ** 2 * both
    return np.array([through + change, np.cos(angle) * drop + leak / 2 * both, back + change])
