"""Electro-optic relaxation: part of an electrode's shift fades as charge moves in the crystal.

The ring feels ``V - sum(share * q)``, where each q follows V with a time constant of its own. That is a linear
filter, so another linear filter undoes it.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg.lapack import dtbtrs

from aeflab.arrays import FloatArray, IntArray
from aeflab.model.cascade import log_line_and_slope

TIME_CONSTANT_RATIO = 2.5
"""Time constants on a grid this fine mimic any one between them to about 1% of its share."""

_ROUNDS = 6  # each round leaves about a fifth of the mistake of the one before
_SHARE_PRIOR = 0.05  # a loose guess of one share's size, which keeps neighbouring shares from cancelling each other
_SHAPE_PRIOR = 0.05  # the same for the terms that let ln T differ from the ideal line shape
_SHAPE_TERMS = np.arange(3, 9)
_BEND_SPAN = 1.2  # times the waveform's height, since the centre need not be in the middle
# The laser and the fibres wander during a waveform. Each is followed by a curve with this many knots, which is expected
# to walk this far in a second: in half-widths, and in ln of the light. Those are the sizes on a poor bench.
_CENTRE_KNOTS, _CENTRE_WANDER = 80, 0.01
_LIGHT_KNOTS, _LIGHT_WANDER = 30, 0.006
_BETWEEN_RECORDS_S = 0.2  # about what the exchanges take
_USUAL_NOISE = 1e-3  # only its ratio to the meter's floor matters, since the residuals set the scale
_STEPS = 6


@dataclass(frozen=True)
class Waveform:
    """Voltages from rest, as (points, rings). Each lasts ``lasting_s`` and is read ``read_after_s`` after it begins.

    Either time is one number for all points, or one for each.
    """

    volts: FloatArray
    lasting_s: FloatArray | float
    read_after_s: FloatArray | float
    slew_v_per_s: float = np.inf
    """The rate at which the source ramps to each point."""


def charges_v(waveform: Waveform, constants_s: FloatArray, start_v: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each q at the readings, as (constants, points, rings), and at the end, as (constants, rings) like ``start_v``."""
    volts, steps_v = waveform.volts, np.diff(waveform.volts, axis=0, prepend=waveform.volts[:1])
    missed_v_s = steps_v * np.abs(steps_v) / (2 * waveform.slew_v_per_s)
    means_v = volts - missed_v_s / np.maximum(np.reshape(waveform.lasting_s, (-1, 1)), 1e-12)
    ends_v = np.empty((len(constants_s), len(volts) + 1, volts.shape[1]))
    lasting_s = np.broadcast_to(waveform.lasting_s, len(volts))
    for index, constant_s in enumerate(constants_s):
        # q[n + 1] - kept[n] q[n] = (1 - kept[n]) V[n] is a banded system.
        kept = np.exp(-lasting_s / constant_s)
        sums_v = np.vstack([start_v[index], (1 - kept)[:, np.newaxis] * means_v])
        ends_v[index] = dtbtrs(np.array([np.ones(len(sums_v)), np.append(-kept, 0.0)]), sums_v, uplo="L", diag="U")[0]
    left = np.exp(-np.multiply.outer(1 / constants_s, np.atleast_1d(waveform.read_after_s)))
    return volts + (ends_v[:, :-1] - volts) * left[..., np.newaxis], ends_v[:, -1]


def pre_emphasised(
    wanted: Waveform, constants_s: FloatArray, shares: FloatArray, start_v: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The voltages to send so that the rings feel ``wanted``, and each q at the end. ``shares`` is like ``start_v``."""
    volts, end_v = wanted.volts / (1 - shares.sum(axis=0) / 4), start_v
    for _ in range(_ROUNDS):
        charges, end_v = charges_v(replace(wanted, volts=volts), constants_s, start_v)
        volts = wanted.volts + np.einsum("cpr,cr->pr", charges, shares)
    return volts, end_v


def faded_share(constants_s: FloatArray, shares: FloatArray, after_s: float) -> FloatArray:
    """The share of each ring's shift that has faded this long after a step."""
    return np.asarray(-np.expm1(-after_s / constants_s) @ shares)


@dataclass(frozen=True)
class RelaxationFit:
    """A ring's line shape against the voltage that it feels, and the share that fades with each time constant."""

    centre_v: float
    half_widths_per_v: float
    half_widths_per_v_sd: float
    shares: FloatArray
    mean_share: float
    """The share of the voltage that had faded, on average over the readings."""
    effect: float
    """The rms change of ln T that the relaxation makes."""
    effect_sd: float
    """What noise alone would give for ``effect``."""


@dataclass(frozen=True)
class Record:
    """One ring's waveform, and the output at its points ``read``, with the noise of the meter."""

    waveform: Waveform
    read: IntArray
    output_w: FloatArray
    floor_w: float


def fit_relaxation(records: list[Record], constants_s: FloatArray, start: tuple[float, float, float]) -> RelaxationFit:
    """Fit waveforms that take one ring across its resonance many times, one after the other.

    ``start`` is a guess of the centre in volts, the half-widths a volt, and the finesse. The light and the centre
    may wander meanwhile.
    """
    count, (centre_v, steepness, finesse) = len(constants_s), start
    parts, left_v, end_s = [], np.zeros((count, 1)), 0.0
    for record in records:
        waveform, read = record.waveform, record.read
        ends_s = end_s + np.cumsum(np.broadcast_to(waveform.lasting_s, len(waveform.volts)))
        (record_charges, left_v), end_s = charges_v(waveform, constants_s, left_v), ends_s[-1] + _BETWEEN_RECORDS_S
        left_v = left_v * np.exp(-_BETWEEN_RECORDS_S / constants_s)[:, np.newaxis]
        floors_w = np.full(len(read), record.floor_w)
        parts.append((waveform.volts[read, 0], record_charges[:, read, 0].T, ends_s[read], record.output_w, floors_w))
    volts, charges, times_s, output_w, floor_w = (np.concatenate(column) for column in zip(*parts, strict=True))
    (centre_terms, centre_steps), (light_terms, light_steps) = (
        _wander(times_s, knots) for knots in (_CENTRE_KNOTS, _LIGHT_KNOTS)
    )
    measured = np.log(np.maximum(output_w, floor_w) / output_w.max())
    shape_of_noise = np.hypot(floor_w / np.maximum(output_w, floor_w), _USUAL_NOISE)
    # The parameters: the half-widths a volt, the shares, the bends of the line shape, the centre and ln of the light.
    of_shares, of_bends, of_centre, of_light = _slices(
        1, count, len(_SHAPE_TERMS), len(centre_terms.T), len(light_terms.T)
    )
    found = np.zeros(of_light.stop)
    found[0], found[of_centre] = steepness, centre_v
    unit = np.eye(len(found))
    priors = np.vstack(
        [
            unit[of_shares] / _SHARE_PRIOR,
            unit[of_bends] / _SHAPE_PRIOR,
            np.diff(unit[of_centre], axis=0) * steepness / (_CENTRE_WANDER * centre_steps),
            np.diff(unit[of_light], axis=0) / (_LIGHT_WANDER * light_steps),
        ]
    )
    reach_v, scatter = np.abs(volts).max(), 10.0
    # Gauss-Newton steps. The start is near and the model nearly linear, and SciPy's solvers take ten times as long.
    for _ in range(_STEPS):
        away_v = volts - charges @ found[of_shares] - centre_terms @ found[of_centre]
        log_t, slope = log_line_and_slope(found[0] * away_v, finesse)
        place = np.clip(away_v / reach_v / _BEND_SPAN, -1, 1)
        bends = chebyshev.chebvander(place, _SHAPE_TERMS[-1])[:, _SHAPE_TERMS]
        series = np.r_[np.zeros(_SHAPE_TERMS[0]), found[of_bends]]
        per_volt = slope * found[0] + chebyshev.chebval(place, chebyshev.chebder(series)) / reach_v / _BEND_SPAN
        by_share = -per_volt[:, np.newaxis] * charges
        jacobian = np.column_stack(
            [slope * away_v, by_share, bends, -per_volt[:, np.newaxis] * centre_terms, light_terms]
        )
        misses = (measured - log_t - bends @ found[of_bends] - light_terms @ found[of_light]) / shape_of_noise
        weighted = jacobian / (scatter * shape_of_noise)[:, np.newaxis]
        covariance = np.linalg.inv(weighted.T @ weighted + priors.T @ priors)
        step = covariance @ (weighted.T @ misses / scatter - priors.T @ priors @ found)
        found += step
        scatter = max(float(np.sqrt(np.mean((misses - scatter * weighted @ step) ** 2))), 0.1)
    # The bends can stand in for much of the width. So the width is that of the best fit without them.
    plain = np.r_[0, of_centre.start : of_light.stop]
    plain_covariance = np.linalg.inv((weighted.T @ weighted + priors.T @ priors)[np.ix_(plain, plain)])
    found[plain] += plain_covariance @ weighted[:, plain].T @ weighted[:, of_bends] @ found[of_bends]
    return RelaxationFit(
        centre_v=float(found[of_centre].mean()),
        half_widths_per_v=abs(float(found[0])),
        half_widths_per_v_sd=float(np.sqrt(abs(plain_covariance[0, 0]))),
        shares=found[of_shares],
        mean_share=float(volts @ charges @ found[of_shares] / (volts @ volts)),
        effect=float(np.sqrt(np.mean((by_share @ found[of_shares]) ** 2))),
        effect_sd=float(np.sqrt(abs(np.sum(covariance[of_shares, of_shares] * (by_share.T @ by_share))) / len(volts))),
    )


def _wander(times_s: FloatArray, knots: int) -> tuple[FloatArray, FloatArray]:
    """The (times, knots) terms of a curve that runs straight from knot to knot, and the root of each gap in seconds."""
    knots = int(np.clip(len(times_s) // 8, 2, knots))
    knots_s = np.quantile(times_s, np.linspace(0.0, 1.0, knots))
    places = np.interp(times_s, knots_s, np.arange(knots))
    return np.maximum(1 - np.abs(places[:, np.newaxis] - np.arange(knots)), 0.0), np.sqrt(np.diff(knots_s))[
        :, np.newaxis
    ]


def _slices(first: int, *lengths: int) -> list[slice]:
    ends = np.cumsum([first, *lengths]).tolist()
    return [slice(start, stop) for start, stop in pairwise(ends)]
