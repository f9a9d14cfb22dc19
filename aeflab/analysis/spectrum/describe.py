"""From a fitted resonance to the figures that people quote."""

import math

import numpy as np

from aeflab.analysis.resonance.model import BACKGROUND, CENTRE, EXTRA, HEIGHT, LOG_WIDTH
from aeflab.analysis.spectrum.fitting.window import WindowFit
from aeflab.analysis.spectrum.results import Resonance
from aeflab.arrays import FloatArray

_DB = 10.0 / math.log(10.0)
_LONE_PEAK_RADIUS_NM = 5.0
# How far a Lorentzian is from the Airy resonance that it stands for, at a finesse of about 100.
_UNKNOWN_PERIOD_WIDTH, _UNKNOWN_PERIOD_DB = 1.3e-4, 2e-3
_MIN_SAMPLES_PER_WIDTH = 4.0
_POOR_WIDTH, _SKEWED = 0.25, 0.1


def describe(
    fit: WindowFit, x: FloatArray, y: FloatArray, unit: float, family: int | None, fsr_nm: float | None
) -> Resonance:
    """``unit`` is the power that 1 stands for in ``y``."""
    shape = fit.shape
    baseline, extremum, extinction_ci95_db, bounded = (_dip if shape.amplitude < 0 else _peak)(fit, x, y)
    width_ci95 = fit.ci95({LOG_WIDTH: 1.0})
    if math.isinf(shape.period_nm):
        width_ci95 = math.hypot(width_ci95, _UNKNOWN_PERIOD_WIDTH)
        extinction_ci95_db = math.hypot(extinction_ci95_db, _UNKNOWN_PERIOD_DB)
    split = shape.form == "split"
    splitting_ci95 = fit.ci95({LOG_WIDTH: shape.extras[0], EXTRA: 1.0}) * shape.width_nm if split else None
    units = np.ones(len(fit.covariance))
    units[[BACKGROUND, HEIGHT]] = unit
    flags = {
        "poor": fit.is_poor or width_ci95 > _POOR_WIDTH,
        "undersampled": fit.samples_per_width < _MIN_SAMPLES_PER_WIDTH,
        "split": split,
        "skewed": shape.form == "skewed" and abs(shape.extras[0]) > _SKEWED,
        "cascade": shape.form == "cascade",
        "flat-top": shape.form == "flat-top",
        "floor": bounded,
    }
    return Resonance(
        wavelength_nm=shape.centre_nm,
        wavelength_ci95_nm=fit.ci95({CENTRE: 1.0}),
        linewidth_pm=1e3 * shape.width_nm,
        linewidth_ci95_pm=1e3 * shape.width_nm * width_ci95,
        q_loaded=shape.centre_nm / shape.width_nm,
        q_loaded_ci95=shape.centre_nm / shape.width_nm * width_ci95,
        extinction_db=_DB * abs(math.log(baseline / extremum)),
        extinction_ci95_db=extinction_ci95_db,
        splitting_pm=1e3 * shape.splitting_nm if split else None,
        splitting_ci95_pm=None if splitting_ci95 is None else 1e3 * splitting_ci95,
        flags=tuple(flag for flag, raised in flags.items() if raised),
        family=family,
        fsr_nm=fsr_nm,
        baseline=baseline * unit,
        extremum=extremum * unit,
        window_nm=(float(x[fit.window.start]), float(x[fit.window.stop - 1])),
        _shape=shape.scaled(unit),
        _covariance=fit.covariance * np.outer(units, units),
        _surroundings=fit.surroundings.scaled(unit),
    )


def _dip(fit: WindowFit, x: FloatArray, y: FloatArray) -> tuple[float, float, float, bool]:
    shape, height, midway = fit.shape, fit.shape.peak_profile(), fit.shape.midway()
    top, bottom = shape.background + shape.amplitude * midway, shape.background + shape.amplitude * height
    doubt = fit.ci95({BACKGROUND: 1.0, HEIGHT: height})
    if bottom > doubt * (2.0 if fit.is_rippled else 1.0):
        ci95 = fit.ci95({BACKGROUND: 1.0 / bottom - 1.0 / top, HEIGHT: height / bottom - midway / top})
        return top, bottom, _DB * ci95, False
    bound = max(bottom, 0.0) + doubt
    low, high = x.searchsorted(shape.centre_nm + 0.5 * shape.extent_nm * np.array([-1.0, 1.0])).tolist()
    low = max(low - 1, 0)
    lowest = low + int(np.argmin(y[low : high + 1]))
    if fit.is_rippled and y[lowest] > 0:
        # It is the model and not the noise that hides the bottom, so the lowest samples speak for it.
        radius = max(1, int(fit.samples_per_width / 60))
        typical = float(np.median(y[max(lowest - radius, 0) : lowest + radius + 1]))
        bound = typical if radius > 1 else float(y[lowest])
        if y[lowest] > 0.3 * typical:
            return top, min(bound, top), _DB * max(math.log(typical / y[lowest]), fit.scatter / top), False
    bound = min(max(bound, 1e-15 * top), top)
    return top, bound, _DB * math.log1p(doubt / bound), True


def _peak(fit: WindowFit, x: FloatArray, y: FloatArray) -> tuple[float, float, float, bool]:
    shape, height = fit.shape, fit.shape.peak_profile()
    top = shape.background + shape.amplitude * height
    room_nm = float(max(shape.centre_nm - x[0], x[-1] - shape.centre_nm))
    if room_nm < 0.5 * shape.period_nm < math.inf and shape.form == "plain":
        midway = shape.midway()
        valley, doubt = shape.background + shape.amplitude * midway, fit.ci95({BACKGROUND: 1.0, HEIGHT: midway})
        bounded = valley <= doubt
    else:
        radius_nm = _LONE_PEAK_RADIUS_NM if math.isinf(shape.period_nm) else 0.5 * shape.period_nm
        valley, doubt = _valley(shape.centre_nm, min(radius_nm, room_nm), x, y)
        bounded = valley <= doubt or room_nm < radius_nm
    valley = min(max(valley, doubt, 1e-15 * top), top)
    ci95 = math.hypot(doubt / valley, fit.ci95({BACKGROUND: 1.0, HEIGHT: height}) / top)
    return valley, top, _DB * ci95, bounded


def _valley(centre: float, radius: float, x: FloatArray, y: FloatArray) -> tuple[float, float]:
    """The power at ``radius`` from a peak, on the sides where the sweep goes that far, and its 95% half-width."""
    sides = []
    for place in (centre - radius, centre + radius):
        if x[0] - 1e-9 <= place <= x[-1] + 1e-9:
            low, middle, high = x.searchsorted((place - 0.007 * radius, place, place + 0.007 * radius))
            sides.append(y[max(min(low, middle - 3), 0) : max(high, middle + 3)])
    samples = np.concatenate(sides)
    return float(np.mean([side.mean() for side in sides])), 2.2 * float(samples.std(ddof=1)) / math.sqrt(samples.size)
