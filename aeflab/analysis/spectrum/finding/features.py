"""Every dip or peak that is deep and well above the noise, whatever its shape. None of them may go unmentioned."""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter

import numpy as np

from aeflab.analysis.spectrum.finding.candidates import has_wings
from aeflab.analysis.spectrum.finding.extremes import Extremes
from aeflab.analysis.spectrum.shape import LineShape
from aeflab.arrays import BoolArray, FloatArray
from aeflab.model.cascade import DB_PER_LOG

MIN_DEPTH_DB = 0.3  # A fibre connector's ripple is about this large.
DISTINCT_DB = 3.0  # A feature that halves the power counts even at the bottom of a larger one.
_MIN_SNR = 8.5  # White noise alone has a prominence of 8 standard deviations about once in a million samples.
# These were tuned on some 90 public sweeps of rings, interferometers, gratings and loop-backs.
_LOOK_WIDTHS = 40.0  # How far, on each side, a feature is compared with the trace around it.
_PEER_SHARE = 0.5  # Another feature this deep is its peer, and no part of the background.
_MASK_WIDTHS = 2.0  # What a peer covers on each side.
_MIN_FREE = 0.3  # Where peers leave less of the trace than this, they are fringes.
_RIPPLE_QUANTILE = 0.85

CENTRE_OF = attrgetter("centre_nm")


@dataclass(frozen=True)
class Feature:
    """The prominence is how far it goes beyond the nearer of its two shoulders, and the width is at half of that."""

    centre_nm: float
    width_nm: float
    extremum: float
    prominence: float
    depth_db: float
    noise: float
    extremes: Extremes = field(repr=False, compare=False)
    place: int

    @property
    def shape(self) -> LineShape:
        amplitude = self.extremes.sign * self.prominence
        return LineShape(self.centre_nm, self.width_nm, self.extremum - amplitude, amplitude)

    @property
    def has_wings(self) -> bool:
        return has_wings(self.extremes.trace.power, self.place, self.shape, self.noise)

    @property
    def size(self) -> float:
        """Dips and the ripple around them scale with the light, so they compare in dB. Peaks compare in power."""
        return self.depth_db if self.extremes.sign < 0 else self.prominence


def find_features(extremes: list[Extremes]) -> list[Feature]:
    """By wavelength, each from the finest copy that shows the whole of it."""
    kept: list[Feature] = []
    for in_copy in extremes:
        for feature in _deep(in_copy):
            inside = between(kept, feature.centre_nm, 0.6 * feature.width_nm)
            # A much narrower feature is one of its own, on top of this one.
            parts = [other for other in inside if other.width_nm > 0.04 * feature.width_nm]
            if any(other.prominence > 0.6 * feature.prominence for other in parts):
                continue
            # A cluster looks like one feature from afar.
            tall = [other.shape.area for other in inside if other.prominence > 0.6 * feature.prominence]
            if len(tall) > 2 and sum(tall) > 0.15 * feature.shape.area:
                continue
            for other in parts:
                is_wiggle = other.prominence < 0.25 * feature.prominence and other.depth_db < DISTINCT_DB
                if is_wiggle or _is_tip(other, feature, parts):
                    del kept[bisect_left(kept, other.centre_nm, key=CENTRE_OF)]
            insort(kept, feature, key=CENTRE_OF)
    return kept


def _is_tip(part: Feature, whole: Feature, parts: list[Feature]) -> bool:
    """A fine copy looks only a short way down the flanks, so it sees the tip of a broad feature as a small one."""
    return part is max(parts, key=lambda other: whole.extremes.sign * other.extremum)


def inner_minima(x: FloatArray, y: FloatArray, dip: Feature) -> list[Feature]:
    """Other minima at the bottom of a deep dip. In power they are small beside the noise of the baseline; in dB not."""
    from scipy.signal import find_peaks

    low, high = x.searchsorted((dip.centre_nm - 0.6 * dip.width_nm, dip.centre_nm + 0.6 * dip.width_nm))
    near, power = x[low:high], y[low:high]
    if power.size < 12 or power.min() <= 0.0:
        return []
    loss_db = -DB_PER_LOG * np.log(power)
    bottom = np.flatnonzero(loss_db > loss_db.max() - 0.6 * np.ptp(loss_db))
    bends_db = np.abs(np.diff(loss_db[max(bottom[0] - 1, 0) : bottom[-1] + 2], 2))
    noise_db = 0.6 * float(np.median(bends_db)) if bends_db.size else math.inf  # The standard deviation, if white.
    places, found = find_peaks(loss_db, prominence=max(DISTINCT_DB, _MIN_SNR * noise_db), width=2)
    step_nm = float(near[-1] - near[0]) / (near.size - 1)
    minima = [
        replace(
            dip,
            centre_nm=float(near[place]),
            width_nm=width * step_nm,
            extremum=float(power[place]),
            prominence=float(power[place]) * math.expm1(depth_db / DB_PER_LOG),
            depth_db=depth_db,
        )
        for place, width, depth_db in zip(places, found["widths"].tolist(), found["prominences"].tolist(), strict=True)
    ]
    return sorted(minima, key=lambda minimum: minimum.extremum)[1:]


def between(features: Sequence[Feature], centre_nm: float, radius_nm: float) -> Sequence[Feature]:
    low = bisect_left(features, centre_nm - radius_nm, key=CENTRE_OF)
    return features[low : bisect_right(features, centre_nm + radius_nm, lo=low, key=CENTRE_OF)]


def _deep(extremes: Extremes) -> list[Feature]:
    if not extremes.places.size:
        return []
    noise, extremum = extremes.trace.meter_noise[extremes.blocks], extremes.trace.power[extremes.places]
    ends = np.maximum(extremum, noise), np.maximum(extremum - extremes.sign * extremes.prominences, noise)
    depth_db = DB_PER_LOG * np.abs(np.log(ends[0] / ends[1]))
    left_nm, right_nm = extremes.edges_nm
    deep = (extremes.prominences >= _MIN_SNR * noise) & (depth_db >= MIN_DEPTH_DB) & (right_nm > left_nm)
    columns = np.array([(left_nm + right_nm) / 2, right_nm - left_nm, extremum, extremes.prominences, depth_db, noise])
    rows = zip(columns[:, deep].T.tolist(), extremes.places[deep].tolist(), strict=True)
    return [Feature(*row, extremes=extremes, place=place) for row, place in rows]  # type: ignore[misc]


def over_ripple(feature: Feature, features: Sequence[Feature]) -> float:
    """A feature's size over the swings of the trace around it, apart from its peers. 0 if the peers are fringes."""
    trace, radius_nm = feature.extremes.trace, _LOOK_WIDTHS * feature.width_nm
    low, high = trace.wavelength_nm.searchsorted((feature.centre_nm - radius_nm, feature.centre_nm + radius_nm))
    x, power = trace.wavelength_nm[low:high], trace.power[low:high]
    lag = max(round(feature.width_nm * (x.size - 1) / (x[-1] - x[0])), 1) if x.size > 1 else 1
    if x.size <= 2 * lag:
        return 0.0
    peers = [other for other in between(features, feature.centre_nm, radius_nm) if _is_peer(other, feature)]
    free = _outside(x, peers)[lag:-lag]
    if np.count_nonzero(free) < max(_MIN_FREE * free.size, 4):
        return 0.0
    values = DB_PER_LOG * np.log(np.maximum(power, feature.noise)) if feature.extremes.sign < 0 else power
    swings = np.sort(np.abs(values[lag:-lag] - (values[: -2 * lag] + values[2 * lag :]) / 2)[free])
    ripple = float(swings[int(_RIPPLE_QUANTILE * swings.size)])
    return feature.size / ripple if ripple > 0 else math.inf


def _is_peer(other: Feature, feature: Feature) -> bool:
    """An envelope changes the height of like peaks, but not their width or their depth in dB."""
    widths = other.width_nm / feature.width_nm
    is_alike = 0.5 < widths < 2.0 and other.depth_db >= _PEER_SHARE * feature.depth_db
    return is_alike or (other.size >= _PEER_SHARE * feature.size and widths < 0.2 * _LOOK_WIDTHS)


def _outside(x: FloatArray, features: Sequence[Feature]) -> BoolArray:
    centres_nm, widths_nm = np.array([(other.centre_nm, other.width_nm) for other in features]).T
    starts, stops = (x.searchsorted(centres_nm + side * _MASK_WIDTHS * widths_nm) for side in (-1, 1))
    covering = np.bincount(starts, minlength=x.size + 1) - np.bincount(stops, minlength=x.size + 1)
    return np.asarray(covering.cumsum()[:-1] == 0)
