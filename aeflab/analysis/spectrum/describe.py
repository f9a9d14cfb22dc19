"""From a fitted line to the figures that people quote."""

import math

import numpy as np

from aeflab.analysis.spectrum.linefit import AMPLITUDE, CENTRE, EXTRA, LEVEL, LOG_WIDTH, LineFit
from aeflab.analysis.spectrum.results import Resonance
from aeflab.arrays import FloatArray

_DB = 10.0 / math.log(10.0)
_LONE_PEAK_REACH_NM = 5.0
_MIN_SAMPLES_PER_WIDTH = 4.0
_POOR_MISFIT, _POOR_WIDTH, _SKEWED = 0.05, 0.25, 0.1


def describe(fit: LineFit, x: FloatArray, y: FloatArray, unit: float, family: int | None) -> Resonance:
    """``unit`` is the power that 1 stands for in ``y``."""
    shape = fit.shape
    baseline, extremum, extinction_ci95_db, bounded = (_dip if shape.amplitude < 0 else _peak)(fit, x, y)
    width_ci95 = fit.ci95({LOG_WIDTH: 1.0})
    split = shape.form == "split"
    splitting_ci95 = fit.ci95({LOG_WIDTH: shape.extras[0], EXTRA: 1.0}) * shape.width_nm if split else None
    flags = {
        "poor": fit.misfit > _POOR_MISFIT * abs(shape.amplitude) * shape.height() or width_ci95 > _POOR_WIDTH,
        "undersampled": fit.samples_per_width < _MIN_SAMPLES_PER_WIDTH,
        "split": split,
        "skewed": shape.form == "skewed" and abs(shape.extras[0]) > _SKEWED,
        "cascade": shape.form == "cascade",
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
        baseline=baseline * unit,
        extremum=extremum * unit,
        window_nm=(float(x[fit.window.start]), float(x[fit.window.stop - 1])),
        _shape=shape.scaled(unit),
        _surroundings=fit.surroundings.scaled(unit),
    )


def _dip(fit: LineFit, x: FloatArray, y: FloatArray) -> tuple[float, float, float, bool]:
    shape, height = fit.shape, fit.shape.height()
    bottom = shape.level + shape.amplitude * height
    doubt = fit.ci95({LEVEL: 1.0, AMPLITUDE: height})
    if bottom > doubt:
        ci95 = fit.ci95({LEVEL: 1.0 / bottom - 1.0 / shape.level, AMPLITUDE: height / bottom})
        return shape.level, bottom, _DB * ci95, False
    # The fit cannot tell its bottom from zero, so the data give a bound.
    lowest = float(y[fit.window].min())
    bound = min(lowest if lowest > 0 else max(bottom, 0.0) + doubt, shape.level)
    return shape.level, bound, _DB * math.log1p(doubt / bound), True


def _peak(fit: LineFit, x: FloatArray, y: FloatArray) -> tuple[float, float, float, bool]:
    shape, height = fit.shape, fit.shape.height()
    top = shape.level + shape.amplitude * height
    valley, doubt = _valley(fit, x, y)
    bounded = valley <= doubt
    valley = min(max(valley, doubt, 1e-15 * top), top)
    ci95 = math.hypot(doubt / valley, fit.ci95({LEVEL: 1.0, AMPLITUDE: height}) / top)
    return valley, top, _DB * ci95, bounded


def _valley(fit: LineFit, x: FloatArray, y: FloatArray) -> tuple[float, float]:
    """The power midway to the next peak, or as far off as the sweep goes, and its 95% half-width."""
    centre, period = fit.shape.centre_nm, fit.shape.period_nm
    reach = min(_LONE_PEAK_REACH_NM if math.isinf(period) else 0.5 * period, max(centre - x[0], x[-1] - centre))
    sides = []
    for place in (centre - reach, centre + reach):
        if x[0] - 1e-9 <= place <= x[-1] + 1e-9:
            low, middle, high = x.searchsorted((place - 0.02 * reach, place, place + 0.02 * reach))
            sides.append(y[max(min(low, middle - 2), 0) : max(high, middle + 2)])
    samples = np.concatenate(sides)
    return float(np.mean([side.mean() for side in sides])), 2.0 * float(samples.std(ddof=1)) / math.sqrt(samples.size)
