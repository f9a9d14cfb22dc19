"""Each ring's linewidth and tuning curve, from hysteresis sweeps: its electrode taken down and up again.

The output is a product of the rings' transmissions, so while one electrode is swept, all else is a constant factor.
Sweeps at several wavelengths give the ring's width, and its resonance at each point of the sweep, with the laser as the
only scale. After that, one sweep at one wavelength says where the ring is, whatever its electrode's bend or hysteresis.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from aeflab.analysis.characterization.estimates import from_rounds, mean_known
from aeflab.analysis.characterization.results import Setup
from aeflab.analysis.resonance import ResonanceFit, fit_resonance
from aeflab.arrays import FloatArray, IntArray
from aeflab.least_squares import Solution, by_differences, solve
from aeflab.model.cascade import lorentzian_detuning
from aeflab.records.runs import Trace

# On a chip whose lines are not ideal, a second mode or a facet's ripple bends every round in the same way, so the
# rounds' scatter does not show it. The intervals allow this share of each width and slope. It is an assumption.
SHAPE_DOUBT = 0.01

# An electrode counts as dead if it changes the output by less than this share plus this many times the noise.
_LEAST_CONTRAST, _NOISE_SPAN = 0.01, 8.0  # The range of 26 noisy readings is about 4 standard deviations.
_SHORT_SWEEP = 2.0  # Half-widths. A shorter sweep cannot hold both flanks.
_FLANK_HALF_WIDTHS = (1.2, 10.0)  # Where a short sweep may lie if it is beyond the steepest point, at 1.
_RELATIVE_NOISE = 3e-4  # Only its ratio to the floor matters: it weights the readings.
# Loose guesses, which only count where the readings say little.
_LASER_PRIOR = 0.01  # half-widths by which a sweep's wavelength may be off: 0.3 pm on the paper's high-Q ring
_BACKGROUND_PRIOR = 3e-4  # of the brightest sweep
_OTHER_START = 0.3  # in ln Q: twice the usual spread between the rings of one chip
_BETTER_SHAPE = 1.5  # the plain line shape's chi squared over the full one's, above which the full one is needed


@dataclass(frozen=True)
class HysteresisSweeps:
    """Readings as (rounds, scans, rings, points). The last point of a sweep is back at the ring's resting level."""

    power_w: FloatArray
    noise_w: FloatArray
    laser_nm: FloatArray

    @classmethod
    def of(cls, trace: Trace) -> "HysteresisSweeps":
        return cls(trace["readings_w"], trace["noise_w"][..., None], trace["laser_nm"][..., None])

    def scaled(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each sweep's highest reading, the readings as shares of it, and their expected noise."""
        top_w = self.power_w.max(axis=-1, keepdims=True)
        shares = self.power_w / top_w
        return top_w, shares, np.hypot(self.noise_w / top_w, _RELATIVE_NOISE * shares)


@dataclass(frozen=True)
class TuningCurve:
    """Each ring in each round, as (rounds, 1, rings, 1), and its shift from ``centre_nm`` at each point of a sweep."""

    centre_nm: FloatArray
    shifts_nm: FloatArray
    q_loaded: FloatArray
    finesse: FloatArray
    leak: FloatArray
    """What the other rings on a WDM stage's bus drop, as a share of this one's peak."""
    split_squared: FloatArray
    """The square of the half-widths by which backscatter moves each half of a doublet. Noise can make it negative."""
    fano_field: FloatArray
    """The field that crosses between the buses past the ring, over the ring's own. It makes the peak lopsided."""
    scatter_nm: FloatArray
    """How far one sweep's resonance strays from the others', as the laser and the stage wander."""

    @property
    def is_plain(self) -> bool:
        return not (np.nan_to_num(self.split_squared).any() or np.nan_to_num(self.fano_field).any())

    @property
    def first_measured_ring(self) -> int:
        return int(np.isfinite(self.q_loaded[0, 0, :, 0]).argmax())

    @property
    def rms_scatter_nm(self) -> float:
        return float(np.sqrt(mean_known(self.scatter_nm.ravel() ** 2)))

    @property
    def half_width_nm(self) -> FloatArray:
        return self.centre_nm / (2 * self.q_loaded)

    def detuning(self, laser_nm: FloatArray, centre_nm: FloatArray) -> FloatArray:
        """In half-widths, which are even in frequency."""
        return np.asarray(2 * self.q_loaded * (1 - centre_nm * (1 + self.shifts_nm / self.centre_nm) / laser_nm))

    def line_shape(self, detuning: FloatArray) -> FloatArray:
        """The power of the drop field ``(1 + iu) / ((1 + iu)^2 + s^2) + i fano_field``, from coupled-mode theory."""
        u = lorentzian_detuning(detuning, self.finesse)
        less_split = 1 + u * u - self.split_squared
        denominator = less_split**2 + 4 * self.split_squared
        doublet = (1 + u * u) / denominator
        lopsided = self.fano_field * (self.fano_field - 2 * u * less_split / denominator)
        return np.asarray(doublet + lopsided + self.leak * (1 - doublet) ** 2)

    def axis_nm(self, laser_nm: FloatArray) -> FloatArray:
        """For each point of a sweep, where the ring must lie at 0 V for that point to be on resonance."""
        return laser_nm / (1 + self.shifts_nm / self.centre_nm)

    def rounds(self, chosen: IntArray) -> "TuningCurve":
        return TuningCurve(*(getattr(self, item.name)[chosen] for item in fields(self)))

    def paired(self, count: int) -> "TuningCurve":
        """One round for each round of another measurement, so that its scatter includes the tuning curve's."""
        return self.rounds(np.arange(count) % len(self.centre_nm))

    def mean(self) -> "TuningCurve":
        return TuningCurve(*(getattr(self, item.name).mean(axis=0, keepdims=True) for item in fields(self)))

    def from_origin(self, origin_nm: FloatArray) -> "TuningCurve":
        return replace(self, centre_nm=self.centre_nm + origin_nm, shifts_nm=self.shifts_nm - origin_nm)


def fit_tuning_curve(sweeps: HysteresisSweeps, levels_v: FloatArray, setup: Setup) -> tuple[TuningCurve, FloatArray]:
    """From sweeps at several wavelengths, with the fitted readings. A ring that does not move is NaN."""
    top_w, shares, noise = sweeps.scaled()
    rounds, scans, rings, points = shares.shape
    centre_nm, nm_per_v, unit_nm = _linear_tuning(sweeps, levels_v, setup)
    order = setup.ring_nominal_nm[:, None] / setup.fsr_nm
    background_share = _BACKGROUND_PRIOR * top_w.max(axis=1, keepdims=True) / top_w
    # Each ring has its detuning at each point, the error of each sweep's wavelength, and then these.
    log_q, background, leak, split_squared, fano_field = range(points + scans, points + scans + 5)

    def laser_errors(p: FloatArray) -> FloatArray:
        return _LASER_PRIOR * p[..., points:log_q, None].swapaxes(1, 2)

    def tuning_of(p: FloatArray) -> TuningCurve:
        each = p[:, None, :, :, None]
        width_nm = unit_nm * np.exp(-each[..., log_q, :])
        q_loaded = centre_nm / (2 * width_nm)
        # A straight line through the sweeps' resonances takes two of their degrees of freedom.
        scatter_nm = width_nm * np.sqrt((laser_errors(p) ** 2).sum(axis=1, keepdims=True) / max(scans - 2, 1))
        shape = each[..., leak, :], each[..., split_squared, :], each[..., fano_field, :]
        shifts_nm = width_nm * p[:, None, :, :points]
        return TuningCurve(centre_nm + 0 * q_loaded, shifts_nm, q_loaded, q_loaded / order, *shape, scatter_nm)

    def model(p: FloatArray) -> FloatArray:
        tuning, stray = tuning_of(p), background_share * p[:, None, :, background, None]
        line = tuning.line_shape(tuning.detuning(sweeps.laser_nm, tuning.centre_nm) + laser_errors(p))
        return np.asarray(line * _best_scale(line, shares - stray, noise) + stray)

    def fit(start: FloatArray, *more: int) -> tuple[FloatArray, Solution]:
        free = [*range(leak), *[leak] * setup.topology.shares_bus, *more]

        def whole(values: FloatArray) -> FloatArray:
            p = start.copy()
            p[..., free] = values
            return p

        def residuals(values: FloatArray) -> FloatArray:
            p = whole(values)
            misfit = ((model(p) - shares) / noise).swapaxes(1, 2).reshape(rounds, rings, scans * points)
            return np.concatenate([misfit, p[..., points:log_q], p[..., background, None]], axis=-1)

        solution = solve(by_differences(residuals), start[..., free], max_steps=60)
        return np.where(np.isfinite(solution.cost)[..., None], whole(solution.parameters), np.nan), solution

    start = np.zeros((rounds, rings, fano_field + 1))
    start[..., :points] = nm_per_v * levels_v / unit_nm
    found, plain = fit(start)
    # A sweep that shows only a flank can mislead that start, so the alignment's width and slope are tried too.
    usual_nm = centre_nm / (2 * setup.q_loaded)
    if (np.abs(np.log(unit_nm / usual_nm)) > _OTHER_START).any():
        start[..., :points] = np.copysign(1e-3 * setup.tuning_pm_per_v, nm_per_v) * levels_v / usual_nm
        start[..., log_q] = np.log(unit_nm / usual_nm)[:, 0]
        second, other = fit(start)
        found, plain = fit(np.where((other.cost < np.nan_to_num(plain.cost, nan=np.inf))[..., None], second, found))
    if rounds > 1:
        shaped, full = fit(found, split_squared, fano_field)
        is_split = from_rounds(shaped[np.isfinite(full.cost), split_squared]).is_clear
        if is_split or (plain.cost.sum(axis=0) > _BETTER_SHAPE * full.cost.sum(axis=0)).any():
            found = shaped
    return tuning_of(found), model(found) * top_w


def locate_nm(
    sweeps: HysteresisSweeps, tuning: TuningCurve, *, other_order: bool = False, self_heating: bool = False
) -> FloatArray:
    """(rounds, scans, rings) places of each ring's peak, at 0 V.

    With ``self_heating`` the ring may also move with the light that it holds, which makes its peak lean.
    With ``other_order`` a sweep may show another resonance of the ring, which is of another width, and may be lopsided
    the other way: the drop field changes its sign from each order to the next, and the field that leaks past does not.
    """
    _, shares, noise = sweeps.scaled()
    axis_nm = tuning.axis_nm(sweeps.laser_nm)[..., :-1]
    half_width_nm = (sweeps.laser_nm / (2 * tuning.q_loaded))[..., 0]
    free = ("centre", "height", *["width"] * (other_order or self_heating), *["lean"] * self_heating)

    def fit(**start: Any) -> ResonanceFit:
        held: dict[str, Any] = {
            "width": 2 * half_width_nm,
            "finesse": tuning.finesse[..., 0],
            "leak": tuning.leak[..., 0],
        }
        return fit_resonance(axis_nm, shares[..., :-1], free=free, noise=noise[..., :-1], form="leaky", **held, **start)

    def peak_nm(found: ResonanceFit) -> FloatArray:
        return found.centre + found.values["lean"] * found.height

    def on_measured_shape(near_nm: FloatArray) -> FloatArray:
        return near_nm if self_heating or tuning.is_plain else _refined_nm(sweeps, tuning, near_nm, other_order)

    inner = fit()
    if not (np.ptp(axis_nm, axis=-1) < _SHORT_SWEEP * half_width_nm).any():
        return on_measured_shape(peak_nm(inner))
    # A short sweep sees little but the flank's slope, which is the same at u and at 1 / u half-widths.
    middle_nm = axis_nm.mean(axis=-1)
    detuning = (inner.centre - middle_nm) / half_width_nm
    mirrored = np.copysign(np.clip(1 / np.abs(detuning), *_FLANK_HALF_WIDTHS), detuning)
    outer = fit(centre=middle_nm + mirrored * half_width_nm)
    return on_measured_shape(np.where(outer.chi_squared < inner.chi_squared / 2, peak_nm(outer), peak_nm(inner)))


def _refined_nm(sweeps: HysteresisSweeps, tuning: TuningCurve, near_nm: FloatArray, other_order: bool) -> FloatArray:
    """The places on a line shape that is split or lopsided, from those on a plain one."""
    _, shares, noise = sweeps.scaled()
    shares, noise = shares[..., :-1], noise[..., :-1]

    detuning = tuning.detuning(sweeps.laser_nm, near_nm[..., None])

    def residuals(changes: FloatArray) -> FloatArray:
        shape = replace(tuning, fano_field=tuning.fano_field + changes[..., 1:]) if other_order else tuning
        line = shape.line_shape(detuning - changes[..., :1])[..., :-1]
        return np.asarray((line * _best_scale(line, shares, noise) - shares) / noise)

    moved = solve(by_differences(residuals), np.zeros((*near_nm.shape, 1 + other_order))).parameters
    return np.asarray(near_nm + (tuning.half_width_nm * moved)[..., 0])


def fit_dips(sweeps: HysteresisSweeps, tuning: TuningCurve) -> tuple[FloatArray, FloatArray, FloatArray]:
    """From sweeps seen at each ring's through port: the power that reaches it, the share of that which passes on
    resonance, and its drop at rest. Each is (rounds, 1, rings, 1)."""
    top_w, shares, noise = sweeps.scaled()
    fit = fit_resonance(
        tuning.axis_nm(sweeps.laser_nm),
        shares,
        free=("centre", "height", "background"),
        noise=noise,
        finesse=tuning.finesse[..., 0],
        centre=tuning.centre_nm[..., 0],
        width=(sweeps.laser_nm / tuning.q_loaded)[..., 0],
    )
    background, height = fit.background[..., None], fit.height[..., None]
    return top_w * background, 1 + height / background, (fit.fitted[..., -1:] - background) / height


def mean_offset_nm(sweeps: HysteresisSweeps, tuning: TuningCurve) -> float:
    """How far the rings of the last scan lie to the red of the laser, on average."""
    last = HysteresisSweeps(sweeps.power_w[-1:, -1:], sweeps.noise_w[-1:, -1:], sweeps.laser_nm[-1:, -1:])
    return float(mean_known((locate_nm(last, tuning.mean()) - last.laser_nm[..., 0]).ravel()))


def _best_scale(line: FloatArray, shares: FloatArray, noise: FloatArray) -> FloatArray:
    weights = line / noise**2
    return np.asarray((weights * shares).sum(axis=-1, keepdims=True) / (weights * line).sum(axis=-1, keepdims=True))


def _linear_tuning(sweeps: HysteresisSweeps, levels_v: FloatArray, setup: Setup) -> FloatArray:
    """The resonance at 0 V, the nm a volt and the half-width, each as (rings, 1), for electrodes that are linear."""
    top_w, shares, noise = (part[0] for part in sweeps.scaled())
    laser_nm = sweeps.laser_nm[0, :, :, 0]
    moves = np.ptp(shares, axis=-1) >= _LEAST_CONTRAST + _NOISE_SPAN * (sweeps.noise_w[0] / top_w)[..., 0]
    fit = fit_resonance(
        levels_v,
        shares,
        free=("centre", "width", "height"),
        noise=noise,
        finesse=setup.q_loaded * setup.fsr_nm / laser_nm,
        width=1e3 * laser_nm / (setup.q_loaded * abs(setup.tuning_pm_per_v)),
    )
    found = np.full((3, setup.rings, 1), np.nan)
    for ring in np.flatnonzero(moves.any(axis=0) & np.isfinite(fit.centre).all(axis=0)):
        v_per_nm, centre_v = np.polyfit(laser_nm[:, ring] - laser_nm[0, ring], fit.centre[:, ring], 1)
        half_width_nm = abs(np.median(fit.width[:, ring]) / (2 * v_per_nm))
        found[:, ring, 0] = laser_nm[0, ring] - centre_v / v_per_nm, 1 / v_per_nm, half_width_nm
    return found
