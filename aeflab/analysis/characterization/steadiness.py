"""What limits a calibration besides the rings: the light that gets past them, and the wander of the bench."""

import numpy as np

from aeflab.analysis.characterization.estimates import Curve, Estimate, from_rounds, t95
from aeflab.analysis.characterization.results import Characterization
from aeflab.analysis.characterization.tuning_curve import HysteresisSweeps, TuningCurve, locate_nm
from aeflab.arrays import FloatArray
from aeflab.records.runs import Trace

_FIBRE_WANDER = 0.02  # 0.09 dB: how far a fibre's coupling may be from its usual value throughout a few seconds


def add_background(found: Characterization, trace: Trace, tuning: TuningCurve) -> None:
    """Each round reads each output with the laser between two orders, less the reading in the dark."""
    tuning, columns = tuning.mean(), np.array(found.setup.columns)
    ring_columns = [found.setup.column_of(ring) for ring in range(found.setup.rings)]
    laser_nm = trace["laser_nm"][:, :, ring_columns, None]
    wings = tuning.line_shape(tuning.detuning(laser_nm, tuning.centre_nm))[:, 0, :, -1]
    peak = 10 ** (-found.cascades["loss_from_input_db"].value / 10)
    passed = peak * np.nan_to_num(wings)[:, columns].prod(axis=-1)
    stray = from_rounds(trace["output_w"][:, 0] / trace["input_w"] - passed)
    # A line shape says little about light a hundred half-widths away.
    stray = stray.widened(np.hypot(passed.mean(axis=0), _FIBRE_WANDER * stray.value))
    found.cascades["stray_light"] = stray
    clear = np.where(stray.is_clear & (stray.value > 0), stray.value, np.nan)
    if np.isfinite(clear).any():
        found.cascades["stray_light_db"] = Estimate.of(10 * np.log10(clear), -10 * np.log10(1 - stray.ci95 / clear))


def add_stability(found: Characterization, trace: Trace, tuning: TuningCurve) -> None:
    """Scans of one ring, a few seconds apart, with nothing changed."""
    ring = int(trace.attributes["ring"])
    places_pm = 1e3 * locate_nm(HysteresisSweeps.of(trace), tuning.mean())[0, :, ring]
    light_db = 10 * np.log10(trace["readings_w"][0, :, ring].sum(axis=-1))
    found.chip.update(
        wander_pm=_rms(places_pm), jitter_pm=_rms(np.diff(places_pm) / np.sqrt(2)), light_wander_db=_rms(light_db)
    )
    times_s = trace["time_s"][0, :, ring]
    found.curves["stability"] = [
        Curve(f"ring {ring + 1}", times_s - times_s[0], places_pm - places_pm.mean(), 0 * times_s)
    ]


def _rms(values: FloatArray) -> Estimate:
    """About their mean. Neighbours that are alike count as fewer values."""
    values = values - values.mean()
    correlations = np.correlate(values, values, "full") / (values @ values)
    middle = len(values) - 1
    freedom = len(values) / np.sum(correlations[middle - len(values) // 4 : middle + len(values) // 4 + 1] ** 2)
    return Estimate.of(values.std(ddof=1), t95(freedom) * values.std(ddof=1) / np.sqrt(2 * freedom))
