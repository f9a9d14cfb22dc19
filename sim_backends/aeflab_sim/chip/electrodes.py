"""The voltage that a ring feels: the DAC's, through its filter and errors, less what charge has screened away.

The filter and the relaxation are first-order lags. Each is kept as how far it is behind the DAC, which has a closed
form along the straight lines of a waveform.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from aeflab.arrays import FloatArray, IntArray
from aeflab_sim.chip.leads import Leads
from aeflab_sim.devices.motions import Waveform
from aeflab_sim.lags import run_lags
from aeflab_sim.randomness import stream
from aeflab_sim.settings.virtual import VirtualSettings

_RELAXATION_SIGMA = 0.2
_MOST_FADING = 0.95
_SHORTEST_FILTER_S = 2e-6
"""A faster filter has settled before any meter's window, and is left out."""
_DEEPEST_EXPONENT = -50.0
"""exp is slow where its result underflows."""
_TAUS_TO_SETTLE = 5
"""After this, the light at the mean voltage of a window is the mean light to 4e-4, even after a full swing."""


@dataclass(frozen=True)
class Response:
    """A ring feels lasting * (the DAC's volts) + offset_v - weights @ (how far each lag is behind)."""

    lasting: float
    offset_v: float
    rates: FloatArray
    weights: FloatArray


class Trail:
    """What one ring feels along one waveform."""

    def __init__(self, response: Response, waveform: Waveform, since_s: float, behind_v: FloatArray) -> None:
        """``behind_v`` is how far each lag is behind at ``since_s``, which is not after the waveform's start."""
        self.response, self._waveform = response, waveform
        self._rates = rates = response.rates[:, np.newaxis]
        self._times_s = np.concatenate(((since_s - waveform.start_s,), waveform.times_s))
        self._volts = np.concatenate((waveform.volts[:1], waveform.volts))
        spans_s, changes_v = self._times_s[1:] - self._times_s[:-1], self._volts[1:] - self._volts[:-1]
        exponents = np.minimum(-rates * spans_s, -1e-30)
        lost = np.expm1(exponents)
        self._at_corners_v = at_corners_v = run_lags(behind_v, 1 + lost, changes_v * lost / exponents)
        self._slopes = np.zeros(len(self._times_s))
        np.divide(changes_v, spans_s, out=self._slopes[:-1], where=spans_s > 0)
        # On a slope a lag ends up a fixed distance behind. The rest dies away.
        self._dying_v = at_corners_v - self._slopes / rates
        self.end_s = waveform.start_s + float(self._times_s[-1])
        self.final_v = response.lasting * float(self._volts[-1]) + response.offset_v
        self.behind_at_end_v = at_corners_v[:, -1]
        if waveform.passes > 2:
            first, second = self._behind_in_table_v(waveform.period_s * np.array([1.0, 2.0])).T
            self._gain_of_a_pass_v = (second - first)[:, np.newaxis]
            self.end_s += (waveform.passes - 2) * waveform.period_s
            self.behind_at_end_v = self._behind_v(np.array([self.end_s]))[:, 0]

    def behind_v(self, time_s: float) -> FloatArray:
        if time_s >= self.end_s:
            return self.behind_at_end_v * np.exp(self.response.rates * (self.end_s - time_s))
        return self._behind_v(np.array([time_s]))[:, 0]

    def volts(self, times_s: FloatArray, width_s: float = 0.0) -> FloatArray:
        """With ``width_s``, the means over windows about these times. The waveform must be level in them."""
        response = self.response
        times_s, weights = times_s - _half_s(width_s), response.weights * _mean_decay(response.rates, width_s)
        in_table_s, carried_v = self._folded(times_s)
        corners, since_s = self._place(in_table_s)
        slopes = self._slopes.take(corners)
        felt_v = response.lasting * (self._volts.take(corners) + slopes * since_s) + response.offset_v
        felt_v -= slopes * float(response.weights @ (1 / response.rates))
        felt_v -= weights @ (self._dying_v.take(corners, axis=1) * _decay(self._rates, since_s))
        return felt_v if carried_v is None else felt_v - weights @ carried_v

    def _behind_v(self, times_s: FloatArray) -> FloatArray:
        in_table_s, carried_v = self._folded(times_s)
        return self._behind_in_table_v(in_table_s) + (0.0 if carried_v is None else carried_v)

    def _behind_in_table_v(self, in_table_s: FloatArray) -> FloatArray:
        corners, since_s = self._place(in_table_s)
        # On a steep slope ``_dying_v`` is the small difference of large numbers, and this error would add up.
        lost = np.expm1(-self._rates * since_s)
        return np.asarray(self._at_corners_v[:, corners] * (1 + lost) - self._slopes[corners] / self._rates * lost)

    def _place(self, in_table_s: FloatArray) -> tuple[IntArray, FloatArray]:
        """The corner before each time, and how long ago that was."""
        corners = np.maximum(self._times_s.searchsorted(in_table_s, side="right") - 1, 0)
        return corners, np.maximum(in_table_s - self._times_s.take(corners), 0.0)

    def _folded(self, times_s: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """Each time moved back into the first two passes, and what the passes that this skips have left behind."""
        waveform = self._waveform
        elapsed_s = times_s - waveform.start_s
        if waveform.passes <= 2:
            return elapsed_s, None
        skipped_s = waveform.period_s * np.clip(elapsed_s // waveform.period_s - 1, 0, waveform.passes - 2)
        in_table_s = elapsed_s - skipped_s
        geometric_sum = np.expm1(-self._rates * skipped_s) / np.expm1(-self._rates * waveform.period_s)
        since_pass_s = np.maximum(in_table_s - waveform.period_s, 0.0)
        return in_table_s, self._gain_of_a_pass_v * geometric_sum * _decay(self._rates, since_pass_s)


def _decay(rates: FloatArray, elapsed_s: FloatArray) -> FloatArray:
    return np.asarray(np.exp(np.maximum(-rates * elapsed_s, _DEEPEST_EXPONENT)))


def _half_s(width_s: float) -> float:
    """A little less than half, so that rounding cannot put a window's start before the step that it follows."""
    return max(width_s / 2 - 2e-9, 0.0)


def _mean_decay(rates: FloatArray, width_s: float) -> FloatArray | float:
    return -np.expm1(-rates * width_s) / (rates * width_s) if width_s else 1.0


class Electrodes:
    """While no ring has a filter, an error or relaxation, it passes the DACs' volts on and keeps nothing."""

    def __init__(self, settings: VirtualSettings, leads: Leads) -> None:
        self._settings, self.leads = settings, leads
        draws = np.array([stream(settings.seed, "electrode", ring).standard_normal(3) for ring in range(leads.count)])
        wired = np.array([lead is not None for lead in leads.each])
        self.gains = 1 + settings.dac_gain_error * draws[:, 0]
        self.offsets_v = settings.dac_offset_v * draws[:, 1] * wired
        self.fading_s, self.fading = _fading(settings, np.maximum(1 + _RELAXATION_SIGMA * draws[:, 2], 0.0))
        """The time constants of the relaxation, and the (time constants, rings) shares that fade with them."""
        self._trails: list[Trail] = []
        self._responses: dict[tuple[int, float], Response] = {}
        self._at_rest: tuple[float, FloatArray, FloatArray, FloatArray] | None = None
        self._until_s = self._slowest_filter_s = 0.0
        if self.fading_s or settings.dac_filter_s or settings.dac_gain_error or settings.dac_offset_v:
            self._begin_trails(0.0)
        for ring, lead in enumerate(leads.each):
            if lead is not None:
                lead.outputs.after_change[lead.index] = partial(self._moved, ring)

    @property
    def is_filtered(self) -> bool:
        return self._slowest_filter_s > 0

    def filter_s(self, ring: int) -> float:
        """The effect's filter and the instrument's own, as one pole with the same delay."""
        lead = self.leads.each[ring]
        tau_s = self._settings.dac_filter_s + (lead.outputs.filter_s[lead.index] if lead else 0.0)
        return tau_s if tau_s >= _SHORTEST_FILTER_S else 0.0

    def response(self, ring: int) -> Response:
        filter_s = self.filter_s(ring)
        if (ring, filter_s) not in self._responses:
            self._responses[ring, filter_s] = self._response(ring, filter_s)
        return self._responses[ring, filter_s]

    def volts(self, times_s: FloatArray, width_s: float = 0.0) -> FloatArray:
        """(times, rings) volts at ascending times, none of them before the last change. See ``Trail.volts``."""
        if not self._trails:
            return self.leads.volts(times_s)
        if times_s[0] - _half_s(width_s) < self._until_s:
            return np.array([trail.volts(times_s, width_s) for trail in self._trails]).T
        since_s, final_v, rates, left_v = self._at_rest or self._come_to_rest()
        elapsed_s = times_s - (since_s + width_s / 2)
        return np.asarray(final_v - (left_v * _mean_decay(rates, width_s) * _decay(rates, elapsed_s)).sum(axis=0)).T

    def at_once_v(self, asked_v: FloatArray) -> FloatArray:
        """What the rings feel once the filter has settled, before anything has relaxed."""
        return np.asarray(self.gains * asked_v + self.offsets_v)

    def screened_v(self, now_s: float) -> FloatArray:
        """How much of each ring's voltage is screened at this moment."""
        if not self.fading_s:
            return np.zeros(self.leads.count)
        behind_v = np.array([trail.behind_v(now_s)[1:] for trail in self._trails]).T
        return np.asarray(self.gains * (self.fading * (self.leads.volts(np.array([now_s])) - behind_v)).sum(axis=0))

    def behind_v(self, ring: int, now_s: float) -> FloatArray:
        return self._trails[ring].behind_v(now_s) if self._trails else np.zeros(1 + len(self.fading_s))

    def settling_s(self, starts_s: FloatArray, ends_s: FloatArray) -> list[float]:
        """The time constants of the lags that may still be moving fast in some of these windows."""
        found = []
        for tau_s in (self._slowest_filter_s, *self.fading_s[:1]):
            tail_s = _TAUS_TO_SETTLE * tau_s
            if not tau_s or starts_s[0] - tail_s >= self._until_s:
                continue
            after_the_end = (starts_s >= self._until_s) & (starts_s - tail_s < self._until_s)
            if after_the_end.any() or np.any(self.leads.moves_within(starts_s - tail_s, ends_s)):
                found.append(tau_s)
        return found

    def _response(self, ring: int, filter_s: float) -> Response:
        taus_s, shares, gain = np.array(self.fading_s), self.fading[:, ring], float(self.gains[ring])
        if np.isclose(taus_s, filter_s, rtol=1e-4, atol=0).any():
            filter_s *= 1.001
        # The filter times the relaxation, in partial fractions.
        through_filter = 1 + float(shares @ (filter_s / (taus_s - filter_s))) if filter_s else 0.0
        weights = gain * np.array([through_filter, *(-shares * taus_s / (taus_s - filter_s))])
        rates = 1 / np.array([filter_s or _SHORTEST_FILTER_S, *taus_s])
        return Response(gain * (1 - float(shares.sum())), float(self.offsets_v[ring]), rates, weights)

    def _moved(self, ring: int, now_s: float) -> None:
        if self._trails:
            self._trails[ring] = self._trail(ring, now_s, self._trails[ring].behind_v(now_s))
            self._note_change()
        elif self.filter_s(ring):
            self._begin_trails(now_s)

    def _begin_trails(self, now_s: float) -> None:
        self._trails = [self._trail(ring, now_s, self.behind_v(ring, now_s)) for ring in range(self.leads.count)]
        self._note_change()

    def _note_change(self) -> None:
        self._at_rest, self._until_s = None, max(trail.end_s for trail in self._trails)

    def _trail(self, ring: int, now_s: float, behind_v: FloatArray) -> Trail:
        waveform = self.leads.waveform(ring)
        self._slowest_filter_s = max(self._slowest_filter_s, self.filter_s(ring))
        return Trail(self.response(ring), waveform, min(now_s, waveform.start_s), behind_v)

    def _come_to_rest(self) -> tuple[float, FloatArray, FloatArray, FloatArray]:
        trails = self._trails
        rates = np.array([trail.response.rates for trail in trails]).T
        left_v = np.array([trail.response.weights * trail.behind_v(self._until_s) for trail in trails]).T
        final_v = np.array([[trail.final_v] for trail in trails])
        self._at_rest = self._until_s, final_v, rates[..., np.newaxis], left_v[..., np.newaxis]
        return self._at_rest


def _fading(settings: VirtualSettings, by_ring: FloatArray) -> tuple[tuple[float, ...], FloatArray]:
    slow = settings.slow_drift_fraction or (settings.relaxation_fraction if settings.drift == "typical" else 0.0)
    fast = np.minimum(settings.fast_relaxation_fraction * by_ring, max(_MOST_FADING - slow, 0.0))
    terms: list[tuple[float, FloatArray]] = []
    shares = np.tile(fast / len(settings.fast_relaxation_s), (len(settings.fast_relaxation_s), 1))
    for values in settings.per_ring:
        if values.relaxation and values.ring <= len(by_ring):
            shares[:, values.ring - 1] = values.relaxation
    if shares.any():
        terms += list(zip(settings.fast_relaxation_s, shares, strict=True))
    if slow:
        terms.append((settings.relaxation_s, np.full(len(by_ring), slow)))
    return tuple(tau_s for tau_s, _ in terms), np.array([shares for _, shares in terms]).reshape(-1, len(by_ring))
