"""Where the light goes, given the wavelengths and where the rings are. Nothing here knows about time.

Arrays are (times, beams, columns, stages), or a leading part of that. A beam is the light of one laser.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import ChipConfig
from aeflab.errors import InputError
from aeflab.model.ring import ComplexArray, port_fields, port_powers
from aeflab_sim.chip import layout
from aeflab_sim.chip.fabrication import TrueRing, splitter_shares
from aeflab_sim.chip.randomness import stream
from aeflab_sim.settings.virtual import VirtualSettings

_Scalar = TypeVar("_Scalar", np.float64, np.complex128)

_SELF_HEATING_ROUNDS = 40
_LINK_IN_CIRCUMFERENCES = 4.0
"""The waveguide from one stage to the next, which sets the period of the ripple that reflections make."""
_PASSBAND_SHARE = {"wdm": 0.6, "shared": 0.8}
"""The full width at half maximum of a passband, as a share of the channel spacing."""


@dataclass(frozen=True)
class Light:
    outputs: FloatArray
    """(times, channels)"""
    monitors: FloatArray
    """(times, buses * stages). The columns of a WDM chip share one bus; otherwise each is its own."""


def along_bus(
    through: NDArray[_Scalar], drop: NDArray[_Scalar], gaps: NDArray[_Scalar] | None = None
) -> tuple[NDArray[_Scalar], NDArray[_Scalar]]:
    """Through and drop of the rings on axis -2, which share two buses, with every round trip between them.

    Fields interfere and powers add, by the same sum. ``gaps`` is the one-way factor from each ring to the next.
    """
    passed, dropped = through[..., -1, :], drop[..., -1, :]
    for column in range(through.shape[-2] - 2, -1, -1):
        if gaps is not None:
            passed, dropped = passed * gaps[..., column, :], dropped * gaps[..., column, :] ** 2
        own_through, own_drop = through[..., column, :], drop[..., column, :]
        onward = own_through / (1 - own_drop * dropped + 1e-300)
        passed, dropped = onward * passed, own_drop + onward * own_through * dropped
    return passed[..., np.newaxis, :], dropped[..., np.newaxis, :]


def junction_factors(stages: ComplexArray, reflection: float) -> FloatArray:
    """What each junction between two stages does to the forward power, given the fields that the stages pass on."""
    mirror, factors = math.sqrt(reflection), np.ones(stages.shape)
    returned = np.zeros(stages.shape[:-1], dtype=complex)
    for stage in range(stages.shape[-1] - 1, 0, -1):
        echo = stages[..., stage] ** 2 * returned
        factors[..., stage - 1] = (1 - reflection) / np.abs(1 + mirror * echo) ** 2
        returned = (mirror + echo) / (1 + mirror * echo)
    return factors


class Optics:
    def __init__(self, settings: VirtualSettings, chip: ChipConfig, rings: Sequence[TrueRing]) -> None:
        self._settings, self._topology = settings, chip.topology
        self._grid = np.array(chip.columns)
        columns, stages = self._grid.shape
        self._drawn_nm = np.array([ring.drawn_nm for ring in rings])[self._grid]
        self._half_width_nm = np.array([ring.half_width_nm for ring in rings])[self._grid]
        self._peak = np.array([ring.drop_peak for ring in rings])[self._grid]
        self._finesse = self._drawn_nm**2 / settings.optical_length_nm / (2 * self._half_width_nm)
        if (self._finesse <= 1).any():
            number = self._grid.flat[self._finesse.argmin()] + 1
            raise InputError(f"virtual ring {number}: its line is wider than the FSR. Give it a higher Q.")
        self._half_widths = self._drawn_nm / self._half_width_nm

        losses_db = np.array([ring.stage_loss_db for ring in rings])[self._grid]
        self._onward = 10 ** (-(losses_db.mean(axis=0, keepdims=True) if chip.topology == "wdm" else losses_db) / 10)
        self._onward[:, :-1] *= settings.stage_transmission
        self._facet = 10 ** (-settings.coupling_loss_db / 20)
        shares = splitter_shares(settings, columns) if chip.topology == "splitter" else [1.0]
        self._launch = self._facet * 10 ** (-settings.extra_loss_db / 10) * settings.light * np.array(shares)
        self._link_phases = stream(settings.seed, "links").uniform(0, 2 * np.pi, self._onward.shape)
        self._gap_phases = stream(settings.seed, "gaps").uniform(0, 2 * np.pi, (columns, stages))
        self._demux = Demultiplexer(settings, chip) if chip.topology in _PASSBAND_SHARE else None
        self._coherent = settings.interference and chip.topology == "wdm"

    @property
    def buses(self) -> int:
        return len(self._launch)

    @property
    def narrowest_nm(self) -> float:
        return float(self._half_width_nm.min())

    @property
    def peak_transmission(self) -> FloatArray:
        """Of each bus, with every ring on resonance and without the stages' own loss: the paper's unit of power."""
        fixed = self._settings.stage_transmission ** (self._grid.shape[1] - 1) * self._facet
        return np.asarray(self._launch * fixed * self._peak.prod(axis=1))

    def light(self, wavelengths_nm: FloatArray, inputs_w: FloatArray, resonances_nm: FloatArray) -> Light:
        """Powers in the fibres. The arguments are (times, beams), (times, beams, buses) and (times, rings)."""
        wavelengths = wavelengths_nm[:, :, np.newaxis, np.newaxis]
        resonances = resonances_nm.take(self._grid, axis=1)[:, np.newaxis]
        launched = (inputs_w * self._launch)[..., np.newaxis]
        if self._settings.power_shift_pm_per_mw:
            resonances = self._self_heated(wavelengths, launched, resonances)
        through, passed = self._stages(wavelengths, resonances)
        leaving = launched * passed.cumprod(axis=-1)
        through[..., :1] *= launched
        through[..., 1:] *= leaving[..., :-1]
        ends = leaving[..., -1]
        outputs = ends.sum(axis=1) if self._demux is None else self._demux.sort(wavelengths_nm, ends[..., 0])
        return Light(self._facet * outputs, self._facet * through.sum(axis=1).reshape(len(through), -1))

    def _stages(self, wavelengths: FloatArray, resonances: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The shares of each stage's input that reach its monitor and the next stage."""
        settings = self._settings
        if self._coherent or settings.splitting_pm or settings.stage_reflection:
            return self._stages_from_fields(wavelengths, resonances)
        through, drop = port_powers(self._detuning(wavelengths, resonances), self._finesse, self._peak)
        if self._topology == "wdm":
            through, drop = along_bus(through, drop)
        return through, drop * self._onward

    def _stages_from_fields(self, wavelengths: FloatArray, resonances: FloatArray) -> tuple[FloatArray, FloatArray]:
        through_field, drop_field = self._ring_fields(wavelengths, resonances)
        through, drop = np.abs(through_field) ** 2, np.abs(drop_field) ** 2
        turns = 2 * np.pi * self._settings.optical_length_nm * (1 / wavelengths - 1 / self._settings.resonance_nm)
        if self._topology == "wdm":
            # Neighbouring rings are half a circumference apart, give or take an unknown part of a wavelength.
            gaps = np.exp(1j * (self._gap_phases - turns / 2))
            through_field, drop_field = along_bus(through_field, drop_field, gaps)
            coherent = np.abs(through_field) ** 2, np.abs(drop_field) ** 2
            through, drop = coherent if self._coherent else along_bus(through, drop)
        passed = drop * self._onward
        if self._settings.stage_reflection:
            phases = np.angle(drop_field) + self._link_phases - _LINK_IN_CIRCUMFERENCES * turns
            passed *= junction_factors(np.sqrt(passed) * np.exp(1j * phases), self._settings.stage_reflection)
        return through, passed

    def _ring_fields(self, wavelengths: FloatArray, resonances: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        # Backscatter makes two standing waves, and a travelling wave is half of each.
        half_nm = 5e-4 * self._settings.splitting_pm
        pairs = [
            port_fields(self._detuning(wavelengths, resonances + shift_nm), self._finesse, self._peak)
            for shift_nm in ((-half_nm, half_nm) if half_nm else (0.0,))
        ]
        return (pairs[0][0] + pairs[-1][0]) / 2, (pairs[0][1] + pairs[-1][1]) / 2

    def _detuning(self, wavelengths: FloatArray, resonances: FloatArray) -> FloatArray:
        """In half-widths. It is linear in frequency, as a round trip's phase is."""
        return np.asarray(self._half_widths * (1 - resonances / wavelengths))

    def _self_heated(self, wavelengths: FloatArray, launched: FloatArray, cold: FloatArray) -> FloatArray:
        """Resonances that agree with the power that they hold, reached from the cold ones."""
        resonances = cold
        for _ in range(_SELF_HEATING_ROUNDS):
            passed = self._stages(wavelengths, resonances)[1]
            arriving = launched * np.concatenate([np.ones_like(passed[..., :1]), passed[..., :-1]], -1).cumprod(-1)
            held = arriving * port_powers(self._detuning(wavelengths, resonances), self._finesse, self._peak)[1]
            # pm/mW is nm/W.
            warm = cold + self._settings.power_shift_pm_per_mw * (held / self._peak).sum(axis=1, keepdims=True)
            if np.abs(warm - resonances).max() < 1e-7:
                return np.asarray(warm)
            resonances = resonances + 0.7 * (warm - resonances)
        return resonances


class Demultiplexer:
    """Flat-topped passbands, each with a leak from the two beside it and a floor from everywhere else."""

    def __init__(self, settings: VirtualSettings, chip: ChipConfig) -> None:
        count, wdm = len(chip.channels), chip.topology == "wdm"
        centres_nm = []
        for index, channel in enumerate(chip.channels):
            drawn_nm = layout.column_resonance_nm(settings, index, count) if wdm else settings.resonance_nm
            centres_nm.append(channel.probe_nm or (channel.resonance_nm or drawn_nm) + layout.PASSBAND_OFFSET_NM)
        self._centres_nm = np.array(centres_nm)
        self._half_width_nm = _PASSBAND_SHARE[chip.topology] * settings.fsr_nm / (count if wdm else 1) / 2
        self._transmission = 10 ** (-settings.demux_loss_db / 10)
        self._floor = 10 ** (-settings.demux_isolation_db / 10)
        rank = self._centres_nm.argsort().argsort()
        beside = np.abs(rank[:, np.newaxis] - rank) == 1
        adjacent = max(10 ** (-settings.demux_adjacent_db / 10) - self._floor, 0.0)
        self._mixing = (1 - self._floor) * np.eye(count) + adjacent * beside

    def sort(self, wavelengths_nm: FloatArray, powers_w: FloatArray) -> FloatArray:
        """(times, channels) powers from (times, beams) ones."""
        squares = ((wavelengths_nm[..., np.newaxis] - self._centres_nm) / self._half_width_nm) ** 2
        passbands = np.exp2(-np.minimum(squares * squares * squares, 100.0))
        shares = self._transmission * (passbands @ self._mixing + self._floor)
        shares /= np.maximum(shares.sum(axis=-1, keepdims=True), 1.0)
        return np.asarray((powers_w[..., np.newaxis] * shares).sum(axis=1))
