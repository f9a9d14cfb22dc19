"""Telling apart the rings that share a waveguide, and so a monitor, by where their resonances should be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import ChipConfig
from aeflab.records.calibration import Calibration
from aeflab_procedures.manual.point import OperatingPoint

# Standard deviations of a ring's expected place.
_AS_MADE_SD_NM = 0.25  # from where it was drawn, on a well-made chip
_CALIBRATED_SD_NM = 0.1  # from its probe: the electrode's swing, and drift
_HEATER_SD = 0.15  # of a heater's shift, whose efficiency is only nominal
_FSR_SD = 0.005  # of the distance to another order
_MOST_DEVIATIONS = 3.5
_LEAST_ODDS = 1000.0  # of the best assignment against the best one that gives a dip to another ring
_FORBIDDEN = 1e6


@dataclass(frozen=True)
class ExpectedPlaces:
    """For each ring, one of its resonances and the standard deviation of that guess."""

    wavelength_nm: FloatArray
    sd_nm: FloatArray
    fsr_nm: float

    @classmethod
    def of(cls, chip: ChipConfig, point: OperatingPoint, calibration: Calibration | None = None) -> "ExpectedPlaces":
        """With the knobs at ``point``. Of a calibration's point and the cold chip, the nearer one is the start."""
        drawn_nm = [chip.channels[ring.channel - 1].resonance_nm or chip.resonance_nm for ring in chip.rings]
        heated_nm = _heater_shifts_nm(chip, point.heater_v)
        warmed_nm = 1e-3 * chip.thermal_pm_per_k * (point.temperature_c - chip.temperature_c)
        sd_nm = np.hypot(_AS_MADE_SD_NM, _HEATER_SD * heated_nm)
        as_drawn = cls(np.add(drawn_nm, heated_nm + warmed_nm), sd_nm, chip.fsr_nm)
        if calibration is None:
            return as_drawn
        probes_nm = [calibration.channels[ring.channel - 1].probe_nm for ring in chip.rings]
        heated_nm = heated_nm - _heater_shifts_nm(chip, calibration.heaters_v.tolist())
        warmed_nm = 1e-3 * chip.thermal_pm_per_k * (point.temperature_c - calibration.temperature_c)
        sd_nm = np.hypot(_CALIBRATED_SD_NM, _HEATER_SD * heated_nm)
        measured = cls(np.add(probes_nm, heated_nm + warmed_nm), sd_nm, chip.fsr_nm)
        return measured if measured.sd_nm.sum() <= as_drawn.sd_nm.sum() else as_drawn


@dataclass(frozen=True)
class Assignment:
    ring: int
    is_certain: bool


def assign_rings(
    dips_nm: Sequence[float],
    rings: Sequence[int],
    expected: ExpectedPlaces,
    span_nm: tuple[float, float],
    *,
    sees_all: bool,
) -> list[Assignment]:
    """The likeliest ring of each dip, such that no order of a ring has two dips.

    No dip is certain unless every dip is near an expected place, and, if the port ``sees_all`` resonances within
    ``span_nm``, every place well inside that has its dip. A chip that is not as it was drawn therefore gets no names.
    """
    if len(rings) == 1:
        return [Assignment(rings[0], is_certain=True)] * len(dips_nm)
    owners, places_nm, sd_nm = _orders(rings, expected, span_nm)
    if len(dips_nm) > len(owners):
        return [Assignment(rings[0], is_certain=False)] * len(dips_nm)
    deviations = (np.array(dips_nm)[:, np.newaxis] - places_nm) / sd_nm
    costs = deviations**2 / 2  # minus the log of the likelihood, but for a constant
    dips, places = linear_sum_assignment(costs)
    margins_nm = _MOST_DEVIATIONS * sd_nm
    inside = np.flatnonzero((places_nm - margins_nm > span_nm[0]) & (places_nm + margins_nm < span_nm[1]))
    is_complete = not sees_all or set(inside) <= set(places)
    is_plausible = is_complete and np.abs(deviations[dips, places]).max() < _MOST_DEVIATIONS
    assignments = []
    for dip, place in zip(dips, places, strict=True):
        otherwise = costs.copy()
        otherwise[dip, owners == owners[place]] = _FORBIDDEN
        log_odds = otherwise[linear_sum_assignment(otherwise)].sum() - costs[dips, places].sum()
        assignments.append(Assignment(int(owners[place]), bool(is_plausible and log_odds > math.log(_LEAST_ODDS))))
    return assignments


def _orders(
    rings: Sequence[int], expected: ExpectedPlaces, span_nm: tuple[float, float]
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The ring, wavelength and standard deviation of every order in the span, and of one more on either side."""
    found = []
    for ring in rings:
        first, last = (np.array(span_nm) - expected.wavelength_nm[ring]) / expected.fsr_nm
        for order in range(math.floor(first), math.ceil(last) + 1):
            away_nm = order * expected.fsr_nm
            sd_nm = math.hypot(expected.sd_nm[ring], _FSR_SD * away_nm)
            found.append((ring, expected.wavelength_nm[ring] + away_nm, sd_nm))
    owners, places_nm, sds_nm = np.array(found).T
    return owners, places_nm, sds_nm


def _heater_shifts_nm(chip: ChipConfig, heater_v: Sequence[float]) -> FloatArray:
    own_nm = chip.heater_nm_per_w * np.square(heater_v) / chip.heater_ohm
    if not chip.topology.shares_bus:
        return np.asarray(own_nm)  # no ring shares a monitor, so a rough place will do
    leaked_nm = [chip.heater_crosstalk * own_nm[chip.neighbours(ring)].sum() for ring in range(len(own_nm))]
    return np.asarray(own_nm + leaked_nm)
