"""Which fitted resonances are resonances: those that stand clear of their surroundings, and those on a comb."""

import math
from dataclasses import dataclass
from statistics import median

import numpy as np
from scipy.ndimage import median_filter

from aeflab.analysis.spectrum.finding.candidates import Candidate
from aeflab.analysis.spectrum.fitting.window import WindowFit
from aeflab.analysis.spectrum.shape import LineShape
from aeflab.arrays import FloatArray

# These were tuned so that the measured sweeps of the tests give their resonances, and the sixteen kinds of trace with
# no ring in them give none.
BROAD_FINESSE = 12.0  # Below it, a comb may be ripple.
# The signal-to-noise ratio is a resonance's height over the rms residual of its fit. The least that each case needs:
_ON_A_COMB = 3.5  # One of a comb that stands.
_FAINT_COMB = 5.0  # The median of a long comb with no gap.
_CLEAR = 6.5  # A lone resonance, or the median of any other sharp comb.
_BROAD_COMB = 9.0  # The median of a long comb of low finesse.
_BESIDE_A_COMB = 10.0  # A lone one in a trace that has a comb.
_SPIKE = 14.0  # One under three samples wide.
_LONE_AND_BROAD = 25.0  # A lone one with a Q under _BROAD_Q.
_BEYOND_DOUBT = 60.0  # No further test is needed.
_ONE_FRINGE = 200.0  # One that fills the sweep, which a single fringe does too.
_SHALLOW, _DEEP = 0.1, 0.4  # Of the baseline.
_LONG_COMB = 8  # Teeth.
_BROAD_Q = 1000.0
_RIPPLE_WIDTHS, _OVER_RIPPLE = 80.0, 2.5  # How far away ripple is looked for, and the least height over it.
_EDGE_WIDTHS, _EDGE_STEP = np.array([-40.0, -3.0, 3.0, 40.0]), 0.25  # A step of this share of the peak, that far out.
_RIPPLE_FINESSE, _RIPPLE_DEPTH = 5.0, 0.15  # A comb under both is a cavity's ripple, as on a laser's power monitor.
_FLANK_WIDTHS, _NEAR = np.arange(0.5, 3.05, 0.1), 8  # The first eight reach 1.2 widths, where a Lorentzian has 0.15.


@dataclass(frozen=True)
class Trial:
    """A candidate on its way to being a resonance."""

    candidate: Candidate
    family: int | None
    fit: WindowFit | None = None
    at_crossing: bool = False

    @property
    def shape(self) -> LineShape:
        return self.fit.shape if self.fit else self.candidate.shape

    @property
    def snr(self) -> float:
        """As the fit has it, but with no credit for a height that no sample shows or for a lull in the noise."""
        if self.fit is None:
            return math.inf
        seen = abs(self.candidate.shape.amplitude) * self.candidate.shape.peak_profile()
        return min(self.fit.snr, 1.2 * seen / max(self.fit.scatter, self.candidate.noise))

    @property
    def is_clear(self) -> bool:
        if self.shape.centre_nm < _BROAD_Q * self.shape.extent_nm:
            needed = _LONE_AND_BROAD  # The brightest fringe under an envelope looks much like this.
        else:
            widths = self.shape.extent_nm / self.shape.width_nm
            needed = _SPIKE if self.fit and self.fit.samples_per_width * widths < 3.0 else _CLEAR
        # A fit far taller than any sample has threaded a resonance between the samples of a glitch.
        invented = abs(self.shape.amplitude) > 2.5 * abs(self.candidate.shape.amplitude) and self.snr < _BEYOND_DOUBT
        return self.candidate.is_clear and self.snr >= needed and not invented


def validated(x: FloatArray, y: FloatArray, trials: list[Trial]) -> list[Trial]:
    trials = [trial for trial in trials if trial.snr >= _ON_A_COMB]
    taken = [trial.shape for trial in trials if trial.family is not None or trial.is_clear]
    families: dict[int | None, list[Trial]] = {}
    for trial in trials:
        families.setdefault(trial.family, []).append(trial)
    lone, on_combs = families.pop(None, []), []
    for members in families.values():
        if _is_cavity_ripple([trial.shape for trial in members]):
            continue
        if _comb_stands(x, y, members, taken):
            on_combs += members
        else:
            lone += members
    needed = _BESIDE_A_COMB if on_combs else 0.0
    lone = [trial for trial in lone if trial.is_clear and trial.snr >= needed]
    lone = [trial for trial in lone if trial.candidate.contrast >= needed or trial.snr >= _LONE_AND_BROAD]
    lone = [trial for trial in lone if _stands_alone(x, trial) and not is_a_filter(x, y, trial)]
    lone = [trial for trial in lone if not is_on_an_edge(x, y, trial.shape)]
    lone = [trial for trial in lone if _over_ripple(x, y, trial, taken) >= _needed_over_ripple(trial.shape)]
    return sorted(on_combs + lone, key=lambda trial: trial.shape.centre_nm)


def _stands_alone(x: FloatArray, trial: Trial) -> bool:
    """A very shallow resonance, or one with little of the sweep beside it, needs a better fit."""
    shape = trial.shape
    room_nm = min(shape.centre_nm - x[0], x[-1] - shape.centre_nm)
    if room_nm < 3.0 * shape.width_nm and trial.snr < _BESIDE_A_COMB and trial.fit and trial.fit.is_poor:
        return False
    if room_nm < shape.width_nm or x[-1] - x[0] < 3.2 * shape.width_nm:
        return trial.snr >= _ONE_FRINGE or not (trial.fit and trial.fit.is_rippled)
    return (
        trial.snr >= _SPIKE
        or abs(shape.amplitude) >= _SHALLOW * shape.background
        or not (trial.fit and trial.fit.is_rippled)
    )


def _needed_over_ripple(shape: LineShape) -> float:
    """Smoothed or interpolated noise makes shallow dips, and low peaks on a bright baseline."""
    return _OVER_RIPPLE * (1.6 if -2.0 * _SHALLOW * shape.background < shape.amplitude < shape.background else 1.0)


def _flanks(x: FloatArray, y: FloatArray, trial: Trial) -> FloatArray | None:
    """Each flank as a share of the height, at ``_FLANK_WIDTHS`` from the centre. None if the sweep does not show it."""
    seen = trial.candidate.shape
    edges = seen.extent_nm * np.append(_FLANK_WIDTHS - 0.05, _FLANK_WIDTHS[-1] + 0.05)
    low, high = x.searchsorted((seen.centre_nm - edges[-1], seen.centre_nm + edges[-1]))
    if low == 0 or high == x.size or high - low < 18:
        return None
    offsets, power = x[low - 1 : high + 1] - seen.centre_nm, y[low - 1 : high + 1]
    areas = np.append(0.0, np.cumsum(0.5 * (power[1:] + power[:-1]) * np.diff(offsets)))
    means = [np.diff(np.interp(side * edges, offsets, areas)) / (side * 0.1 * seen.extent_nm) for side in (-1, 1)]
    return np.asarray((np.array(means) - seen.background) / (seen.amplitude * seen.peak_profile()))


def _has_side_lobes(flanks: FloatArray | None, trial: Trial) -> bool:
    """Whether a peak falls to nothing on both sides, where a ring's has wings, and then rises again."""
    seen = trial.candidate.shape
    if flanks is None or seen.amplitude < 0:
        return False
    flanks = flanks + seen.background / seen.amplitude
    rebounds = (flanks - np.minimum.accumulate(flanks, axis=1)).max(axis=1)
    needed = max(0.02, 3.0 * float(np.abs(np.diff(flanks[:, _NEAR:], 2)).mean()))
    return bool((flanks[:, :_NEAR].min(axis=1) < 0.06).all() and (rebounds > needed).all())


def is_a_filter(x: FloatArray, y: FloatArray, trial: Trial) -> bool:
    """Whether this is a grating's band, which has no wings, or a lobe on the edge of one."""
    flanks, seen = _flanks(x, y, trial), trial.candidate.shape
    if flanks is None or not (trial.fit and trial.fit.is_poor):
        return _has_side_lobes(flanks, trial)
    stop_band = seen.amplitude < -_DEEP * seen.background and (flanks[:, :_NEAR].min(axis=1) < 0.04).all()
    left, right = np.median(flanks[:, _NEAR:], axis=1)
    return bool(stop_band or abs(left - right) > 0.4 or _has_side_lobes(flanks, trial))


def is_on_an_edge(x: FloatArray, y: FloatArray, shape: LineShape) -> bool:
    """Whether a peak is a lobe at the edge of a stop band, with nearly as much light far beside it."""
    low, start, stop, high = x.searchsorted(shape.centre_nm + shape.extent_nm * _EDGE_WIDTHS).tolist()
    if shape.amplitude < 0 or min(start - low, high - stop) < 10:
        return False
    darker, brighter = sorted(float(np.median(side)) for side in (y[low:start], y[stop:high]))
    darker = min(darker, max(shape.background, 0.0))
    return brighter - darker > _EDGE_STEP * float(y[start:stop].max() - darker)


def _comb_stands(x: FloatArray, y: FloatArray, members: list[Trial], taken: list[LineShape]) -> bool:
    sample = members[:: max(1, len(members) // 5)]
    if len(members) < 3 or 2 * sum(_has_side_lobes(_flanks(x, y, trial), trial) for trial in sample) > len(sample):
        return False
    snr = median(trial.snr for trial in members)
    span_nm = members[-1].shape.centre_nm - members[0].shape.centre_nm
    # A ring has resonances wherever there is light, but a run of bumps that chance has spaced evenly soon ends.
    is_long = len(members) >= _LONG_COMB and span_nm > 0.2 * (x[-1] - x[0])
    finesse = median(trial.shape.period_nm / trial.shape.width_nm for trial in members)
    if finesse < BROAD_FINESSE:
        # Stray light ripples the foot of an envelope, and leaves its top smooth.
        brightest_nm, (first, last) = x[y.argmax()], (members[0].shape, members[-1].shape)
        beyond_nm = max(first.centre_nm - brightest_nm, brightest_nm - last.centre_nm)
        if beyond_nm > max(0.5 * span_nm, 3.0 * first.period_nm):
            return snr >= _BEYOND_DOUBT
        return snr >= (_BROAD_COMB if is_long else _SPIKE if span_nm > 0.1 * (x[-1] - x[0]) else _BEYOND_DOUBT)
    gapless = span_nm < (1.25 * len(members) - 1.0) * median(trial.shape.period_nm for trial in members)
    # Beating ripple rises at even intervals too, but hardly above the bumps between them.
    share = 0.6 if gapless and is_long else 0.8 if gapless else 1.0
    stands_out = median(_over_ripple(x, y, trial, taken) for trial in sample) >= share * _OVER_RIPPLE
    return stands_out and snr >= (_FAINT_COMB if gapless and is_long else _CLEAR)


def _is_cavity_ripple(comb: list[LineShape]) -> bool:
    if median(shape.period_nm / shape.width_nm for shape in comb) >= _RIPPLE_FINESSE:
        return False
    swings = [abs(shape.amplitude) * (1.0 - shape.midway()) for shape in comb]
    return median(swings) < _RIPPLE_DEPTH * median(shape.background + max(shape.amplitude, 0.0) for shape in comb)


def _over_ripple(x: FloatArray, y: FloatArray, trial: Trial, taken: list[LineShape]) -> float:
    """A resonance's height over the background ripple: the largest bumps of its size, of either sign, near it.

    The fit's own window is too short to show how large such bumps get.
    """
    shape = trial.shape
    if trial.fit is None or trial.snr > _BEYOND_DOUBT:
        return math.inf
    group = max(1, int(trial.fit.samples_per_width / 3))
    middle, radius = int(x.searchsorted(shape.centre_nm)), int(_RIPPLE_WIDTHS * max(trial.fit.samples_per_width, 3.0))
    low, high = max(middle - radius, 0), min(middle + radius, x.size)
    places, power = (a[low : high - (high - low) % group].reshape(-1, group).mean(axis=1) for a in (x, y))
    free = np.ones(places.size, dtype=bool)
    for other in taken:
        if places[0] - other.extent_nm < other.centre_nm < places[-1] + other.extent_nm:
            free &= np.abs(places - other.centre_nm) > 0.5 * other.splitting_nm + 2.0 * other.width_nm
    if np.count_nonzero(free) < 20:
        return math.inf
    trend = median_filter(power, 25, mode="nearest")
    # Ripple grows with the light, so bumps where it is brighter are scaled down.
    dimming = np.minimum(max(shape.background, 0.0) / np.maximum(trend, 1e-300), 1.0) if shape.amplitude < 0 else 1.0
    ripple = float(np.quantile(np.abs((power - trend) * dimming)[free], 0.99))
    return min(abs(shape.amplitude), abs(trial.candidate.shape.amplitude)) / max(ripple, 1e-300)
