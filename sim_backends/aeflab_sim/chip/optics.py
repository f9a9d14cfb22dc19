"""Where the light goes, given the wavelengths and where the rings are. Nothing here knows about time.

Arrays are (times, beams, columns, stages), or a leading part of that. A beam is the light of one laser.
They are kept in Fortran order, so that numpy's inner loops run along the times, which are many.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import ChipConfig
from aeflab.model.ring import ComplexArray
from aeflab_sim.chip import layout
from aeflab_sim.chip.fabrication import TrueRing, splitter_shares
from aeflab_sim.chip.facets import Facets, stray_shares
from aeflab_sim.chip.rings import Rings
from aeflab_sim.randomness import stream
from aeflab_sim.settings.virtual import VirtualSettings

_Scalar = TypeVar("_Scalar", np.float64, np.complex128)

_SELF_HEATING_ROUNDS = 40
_LINK_IN_CIRCUMFERENCES = 4.0
"""The waveguide from one stage to the next, which sets the period of the ripple that reflections make."""
_PASSBAND_SHARE_WDM, _PASSBAND_SHARE_SHARED = 0.6, 0.8
"""The full width at half maximum of a passband, as a share of the channel spacing."""
_STILL_HALF_WIDTHS = 0.02
"""Rings that move no further than this pass the same broadband light, to 0.1%."""
_BROADBAND_NM = 60.0
"""The width of the band over which a laser's broadband light is spread."""


class Scene(NamedTuple):
    """The light that comes to the chip, and where its rings are."""

    wavelengths_nm: FloatArray
    """(times, beams)"""
    inputs_w: FloatArray
    """(times, beams, buses)"""
    resonances_nm: FloatArray
    """(times, rings)"""


@dataclass(frozen=True)
class Light:
    outputs: FloatArray
    """(times, channels)"""
    monitors: FloatArray
    """(times, buses * stages). The columns of a WDM chip share one bus; otherwise each is its own."""


def along_bus(
    through: NDArray[_Scalar],
    drop: NDArray[_Scalar],
    gaps: NDArray[_Scalar] | None = None,
    drop_bus_through: NDArray[_Scalar] | None = None,
) -> tuple[NDArray[_Scalar], NDArray[_Scalar]]:
    """Through and drop of the rings on axis -2, which share two buses, with every round trip between them.

    Fields interfere and powers add, by the same sum. ``gaps`` is the one-way factor from each ring to the next.
    """
    back = through if drop_bus_through is None else drop_bus_through
    passed, dropped = through[..., -1, :], drop[..., -1, :]
    for column in range(through.shape[-2] - 2, -1, -1):
        if gaps is not None:
            passed, dropped = passed * gaps[..., column, :], dropped * gaps[..., column, :] ** 2
        own_through, own_drop = through[..., column, :], drop[..., column, :]
        onward = own_through / (1 - own_drop * dropped + 1e-300)
        passed, dropped = onward * passed, own_drop + onward * back[..., column, :] * dropped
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


def running_product(factors: FloatArray) -> FloatArray:
    """``cumprod`` along the stages, which is several times slower on a short axis."""
    products = factors.copy(order="K")
    for stage in range(1, products.shape[-1]):
        products[..., stage] *= products[..., stage - 1]
    return products


def _power(field: ComplexArray) -> FloatArray:
    return field.real**2 + field.imag**2


class Optics:
    def __init__(self, settings: VirtualSettings, chip: ChipConfig, rings: Sequence[TrueRing]) -> None:
        self._settings, self.shares_buses = settings, chip.topology.shares_bus
        self.grid = np.array(chip.columns)
        """(columns, stages) indices of the rings."""
        self.places = self.grid.ravel().argsort()
        """Where each ring is in the flattened grid."""
        columns, stages = self.grid.shape
        self.rings = Rings(settings, self.grid, rings, shares_buses=self.shares_buses)

        losses_db = np.array([ring.stage_loss_db for ring in rings])[self.grid]
        self.onward = 10 ** (-(losses_db.mean(axis=0, keepdims=True) if self.shares_buses else losses_db) / 10)
        """(buses, stages): what is left of the dropped light at the next stage."""
        self.onward[:, :-1] *= settings.stage_transmission
        shares = splitter_shares(settings, columns) if chip.topology.splits_one_laser else [1.0]
        self.buses = len(shares)
        self._facets = Facets(settings, self.buses * (1 + stages))
        arriving = 10 ** (-settings.extra_loss_db / 10) if settings.light else 0.0
        self._launch = self._facets.entrance * arriving * np.array(shares)
        self._signal_share = 1 - settings.broadband_light - settings.wrong_polarisation
        self.stray = arriving * stray_shares(settings, len(chip.channels) + self.buses * stages)
        """The share of the input that strays into each channel's output, then into each monitor."""
        self._link_phases = stream(settings.seed, "links").uniform(0, 2 * np.pi, self.onward.shape)
        self._gap_phases = stream(settings.seed, "gaps").uniform(0, 2 * np.pi, (columns, stages))
        self._demux = Demultiplexer(settings, chip) if chip.topology.has_demultiplexer else None
        self._coherent = settings.interference and self.shares_buses
        self.narrowest_nm = float(self.rings.half_width_nm.min())

    @property
    def peak_transmission(self) -> FloatArray:
        """Of each bus, with every ring on resonance and without the stages' own loss: the paper's unit of power."""
        fixed = self._settings.stage_transmission ** (self.grid.shape[1] - 1) * self._facets.exits[: self.buses]
        return np.asarray(self._launch * fixed * self.rings.peak.prod(axis=1))

    def on_grid(self, scene: Scene) -> tuple[FloatArray, FloatArray]:
        """A scene's wavelengths and resonances, with the axes (times, beams, columns, stages)."""
        wavelengths_nm = np.asfortranarray(scene.wavelengths_nm)
        return wavelengths_nm[:, :, np.newaxis, np.newaxis], self.by_place(scene.resonances_nm)[:, np.newaxis]

    def by_place(self, by_ring: FloatArray) -> FloatArray:
        """From (times, rings) to (times, columns, stages)."""
        return by_ring.T.take(self.grid.T, axis=0).T

    def launched_w(self, scene: Scene) -> FloatArray:
        """(times, beams, buses, 1): the light in each first bus that the rings can drop."""
        envelope = self._facets.envelope(scene.wavelengths_nm[:, :, np.newaxis])
        return np.asarray(scene.inputs_w * (self._signal_share * self._launch) * envelope)[..., np.newaxis]

    def light(self, wavelengths_nm: FloatArray, inputs_w: FloatArray, resonances_nm: FloatArray) -> Light:
        """Powers in the fibres. The arguments are those of a ``Scene``."""
        scene = Scene(wavelengths_nm, inputs_w, resonances_nm)
        (wavelengths, resonances), launched = self.on_grid(scene), self.launched_w(scene)
        if self._settings.power_shift_pm_per_mw:
            resonances = self._self_heated(wavelengths, launched, resonances)
        through, passed = self._stages(wavelengths, resonances)
        leaving = launched * running_product(passed)
        # The wrong polarisation does not couple to the rings, so it stays in the first bus.
        through[..., :1] = (through[..., :1] + self._settings.wrong_polarisation / self._signal_share) * launched
        through[..., 1:] *= leaving[..., :-1]
        exits = self._facets.leaving(wavelengths_nm)
        ends = leaving[..., -1] * exits[..., : self.buses]
        outputs = ends.sum(axis=1) if self._demux is None else self._demux.sort(wavelengths_nm, ends[..., 0])
        monitors = (through.reshape(*through.shape[:2], -1) * exits[..., self.buses :]).sum(axis=1)
        if self._settings.stray_light or self._settings.broadband_light:
            background = self.background(inputs_w, resonances_nm)
            return Light(outputs + background.outputs, monitors + background.monitors)
        return Light(outputs, monitors)

    def background(self, inputs_w: FloatArray, resonances_nm: FloatArray) -> Light:
        """The stray and the broadband light."""
        buses_w = inputs_w.sum(axis=1)
        stray_w = np.multiply(buses_w.max(axis=1, keepdims=True), self.stray, order="F")
        channels = len(self.stray) - self.onward.size
        outputs, monitors = stray_w[:, :channels], stray_w[:, channels:]
        if not self._settings.broadband_light:
            return Light(outputs, monitors)
        resonances = self.by_place(resonances_nm)
        if len(resonances) > 1 and np.ptp(resonances, axis=0).max() < _STILL_HALF_WIDTHS * self.narrowest_nm:
            resonances = resonances[:1]
        through, ends = self._broadband_shares(resonances)
        launched_w = self._settings.broadband_light * self._launch * buses_w
        ends = ends * launched_w * self._facets.exits[: self.buses]
        if self._demux is not None:
            # A passband takes one of the orders that a column drops.
            ends = ends * self._demux.transmission * min(self._settings.fsr_nm / _BROADBAND_NM, 1.0)
        through_w = (through * launched_w[..., np.newaxis]).reshape(-1, self.onward.size)
        return Light(outputs + ends, monitors + through_w * self._facets.exits[self.buses :])

    def _broadband_shares(self, resonances: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The shares of white light that reach each (times, buses, stages) monitor and each (times, columns) end.

        What k rings have dropped is taken as a Lorentzian at their mean resonance, 1 / (2k - 1) as wide as a ring. That
        is exact for two like rings, and for any number of them on one wavelength.
        """
        rings, before = self.rings, np.arange(1, self.grid.shape[1])
        offsets = rings.nearest((resonances - resonances[..., :1]) / rings.half_width_nm)
        apart = offsets[..., 1:] - offsets.cumsum(axis=-1)[..., :-1] / before
        width = 1 + 1 / (2 * before - 1)
        caught = np.empty_like(offsets)
        caught[..., 0], caught[..., 1:] = np.pi / 2 / rings.finesse[:, 0], width / (width**2 + apart**2)
        leaving = running_product(caught * (rings.peak * self.onward))
        through = 1 - caught * rings.dip
        through[..., 1:] *= leaving[..., :-1]
        if self.shares_buses:
            first = through[..., :1].prod(axis=1, keepdims=True)
            through = np.concatenate([first, through[..., 1:].sum(axis=1, keepdims=True)], axis=-1)
        return through, leaving[..., -1]

    def _stages(self, wavelengths: FloatArray, resonances: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The shares of each stage's input that reach its monitor and the next stage."""
        if self._coherent or self._settings.stage_reflection or not self.rings.is_plain:
            return self._stages_from_fields(wavelengths, resonances)
        through, drop = self.rings.plain_powers(wavelengths, resonances)
        if self.shares_buses:
            through, drop = along_bus(through, drop)
        return through, drop * self.onward

    def _stages_from_fields(self, wavelengths: FloatArray, resonances: FloatArray) -> tuple[FloatArray, FloatArray]:
        through_field, drop_field, back_field = self.rings.fields(wavelengths, resonances)
        left = self.rings.past_second_mode(wavelengths, resonances)
        through, drop = left * _power(through_field), left * _power(drop_field)
        if back_field is None and not self._settings.stage_reflection:
            return through, drop * self.onward
        turns = 2 * np.pi * self._settings.optical_length_nm * (1 / wavelengths - 1 / self._settings.resonance_nm)
        if back_field is not None:
            # Neighbouring rings are half a circumference apart, give or take an unknown part of a wavelength.
            gaps, root = np.exp(-0.5j * turns) * np.exp(1j * self._gap_phases), np.sqrt(left)
            through_field, drop_field = along_bus(root * through_field, root * drop_field, gaps, root * back_field)
            if self._coherent:
                through, drop = _power(through_field), _power(drop_field)
            else:
                through, drop = along_bus(through, drop, None, left * _power(back_field))
        passed = drop * self.onward
        if self._settings.stage_reflection:
            phases = np.angle(drop_field) + self._link_phases - _LINK_IN_CIRCUMFERENCES * turns
            passed *= junction_factors(np.sqrt(passed) * np.exp(1j * phases), self._settings.stage_reflection)
        return through, passed

    def _self_heated(self, wavelengths: FloatArray, launched: FloatArray, cold: FloatArray) -> FloatArray:
        """Resonances that agree with the power that they hold, reached from the cold ones."""
        resonances = cold
        for _ in range(_SELF_HEATING_ROUNDS):
            passed = self._stages(wavelengths, resonances)[1]
            arriving = launched * np.concatenate([np.ones_like(passed[..., :1]), passed[..., :-1]], -1).cumprod(-1)
            held = arriving * self.rings.plain_powers(wavelengths, resonances)[1] / self.rings.peak
            # pm/mW is nm/W.
            warm = cold + self._settings.power_shift_pm_per_mw * held.sum(axis=1, keepdims=True)
            if np.abs(warm - resonances).max() < 1e-7:
                return np.asarray(warm)
            resonances = resonances + 0.7 * (warm - resonances)
        return resonances


class Demultiplexer:
    """Flat-topped passbands, each with a leak from the two beside it and a floor from everywhere else."""

    def __init__(self, settings: VirtualSettings, chip: ChipConfig) -> None:
        count, wdm = len(chip.channels), chip.topology.shares_bus
        centres_nm = []
        for index, channel in enumerate(chip.channels):
            drawn_nm = layout.column_resonance_nm(settings, index, count) if wdm else settings.resonance_nm
            centres_nm.append(channel.probe_nm or (channel.resonance_nm or drawn_nm) + layout.PASSBAND_OFFSET_NM)
        self._centres_nm = np.array(centres_nm)
        self._half_width_nm = settings.fsr_nm * (_PASSBAND_SHARE_WDM / count if wdm else _PASSBAND_SHARE_SHARED) / 2
        self.transmission = 10 ** (-settings.demux_loss_db / 10)
        self._floor = 10 ** (-settings.demux_isolation_db / 10)
        rank = self._centres_nm.argsort().argsort()
        beside = np.abs(rank[:, np.newaxis] - rank) == 1
        adjacent = max(10 ** (-settings.demux_adjacent_db / 10) - self._floor, 0.0)
        self._mixing = (1 - self._floor) * np.eye(count) + adjacent * beside

    def sort(self, wavelengths_nm: FloatArray, powers_w: FloatArray) -> FloatArray:
        """(times, channels) powers from (times, beams) ones."""
        squares = ((wavelengths_nm[..., np.newaxis] - self._centres_nm) / self._half_width_nm) ** 2
        passbands = np.exp2(-np.minimum(squares * squares * squares, 100.0))
        shares = self.transmission * (passbands @ self._mixing + self._floor)
        shares /= np.maximum(shares.sum(axis=-1, keepdims=True), 1.0)
        return np.asarray((powers_w[..., np.newaxis] * shares).sum(axis=1))
