"""Before any ring is held: the FSR, and a probe wavelength at which there is light to work with."""

import logging

import numpy as np

from aeflab.analysis.calibration.sighting import comb_spacing_nm
from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench, Sweep
from aeflab.errors import ChipError
from aeflab_procedures.alignment.dither import Dither
from aeflab_procedures.alignment.search import is_near, stride
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import averaging_for_s, floor_w, output_labels
from aeflab_procedures.measurement.spectra import default_span_nm, default_step_nm

log = logging.getLogger(__name__)

_CLEAR = 7.0  # times the noise, for a peak of light to count
_OVER_BACKGROUND = 1.5  # more than the ripple of a chip's facets makes of the stray light
_WIDENINGS = (1.0, 2.4)  # of the first guess of a spectrum's span: the FSR may be twice the bench file's
_BLIND_AVERAGING_S = (0.01, 0.3, 10.0)
_MOST_BLIND_POINTS = 200
_MOST_LASER_STEPS = 300


def behind_first_ring_w(bench: Bench, sweep: Sweep) -> FloatArray:
    """The light that the first ring drops: all that reaches the later ports."""
    first = bench.chip.rings[0].monitor
    mine = {bench.chip.channels[0].output, *(bench.chip.rings[ring].monitor for ring in bench.chip.column(0))} - {first}
    return np.asarray(sum(sweep.port_w(label) for label, port in bench.chip.ports.items() if port in mine))


def spectrum(bench: Bench, widening: float = 1.0) -> Sweep:
    """Of every port, over about two FSRs times ``widening``, as far as the laser tunes."""
    start_nm, stop_nm = default_span_nm(bench.chip)
    span, more_nm = bench.light.laser(bench.light.sweep_port).wavelength_span_nm, (widening - 1) * (stop_nm - start_nm)
    # The bench file's Q may be half the true one, and a peak still gets four points across each half.
    step_nm = round(2 * default_step_nm(bench), 4)
    return bench.sweep(max(start_nm - more_nm / 2, span.low), min(stop_nm + more_nm / 2, span.high), step_nm)


def fsr_from(bench: Bench, sweep: Sweep) -> float | None:
    dropped_w = behind_first_ring_w(bench, sweep)
    if _peak(sweep.wavelength_nm, dropped_w) is None:
        return None
    return comb_spacing_nm(sweep.wavelength_nm, dropped_w, bench.chip.resonance_nm)


def measure_fsr_nm(session: Session, dither: Dither, *, keep: bool) -> float | None:
    """From the first ring of the cold chip. None if the bench cannot show it before the rings are aligned."""
    bench, chip = session.bench, session.chip
    if bench.sweeper.triggered:
        for widening in _WIDENINGS:
            sweep = spectrum(bench, widening)
            if (fsr_nm := fsr_from(bench, sweep)) is not None:
                break
        if keep:
            session.keep_sweep("before", sweep)
        return fsr_nm
    if chip.rings[0].monitor is None or chip.topology.has_demultiplexer:
        return None
    first_nm = _step_laser_to_ring(bench, dither, chip.resonance_nm - chip.fsr_nm / 10)
    second_nm = first_nm and _step_laser_to_ring(bench, dither, first_nm + chip.fsr_nm / 2.5)
    return second_nm - first_nm if first_nm and second_nm else None


def first_ring_nm(session: Session, dither: Dither, near_nm: float, fsr_nm: float) -> float | None:
    """A wavelength near this one at which the first ring passes light, or with no monitors the whole cascade."""
    bench = session.bench
    if not bench.sweeper.triggered:
        has_monitor = session.chip.rings[0].monitor is not None
        return _step_laser_to_ring(bench, dither, near_nm - fsr_nm / 10) if has_monitor else None
    span = bench.light.laser(bench.light.sweep_port).wavelength_span_nm
    start_nm, stop_nm = max(near_nm - 0.55 * fsr_nm, span.low), min(near_nm + 0.55 * fsr_nm, span.high)
    sweep = bench.sweep(round(start_nm, 3), round(stop_nm, 3), round(2 * default_step_nm(bench), 4))
    return _peak(sweep.laser_nm, behind_first_ring_w(bench, sweep))


def _peak(places: FloatArray, light_w: FloatArray) -> float | None:
    """Where the light is brightest, if that stands clear of the background and its noise."""
    background_w = float(np.median(light_w))
    noise_w = 1.48 * float(np.median(np.abs(np.diff(light_w)))) / np.sqrt(2)
    is_clear = light_w.max() > _OVER_BACKGROUND * max(background_w, 0.0) + _CLEAR * noise_w
    return float(places[np.argmax(light_w)]) if is_clear else None


def _step_laser_to_ring(bench: Bench, dither: Dither, start_nm: float) -> float | None:
    """Step the laser up from here until the first ring is on it. This needs no sweep."""
    chip, span = bench.chip, bench.light.laser(bench.chip.channels[0].laser).wavelength_span_nm
    others_nm = np.array([(each.resonance_nm or chip.resonance_nm) for each in chip.channels])
    nm_per_v, wavelength_nm = 1e-3 * chip.tuning_pm_per_v, start_nm
    wide_v, steepness = dither.wide_v(0), dither.half_widths_per_v[0]

    def centre_v_at(at_nm: float) -> tuple[float, float]:
        bench.light.tune(np.round(at_nm + others_nm - others_nm[0], 4))
        look = dither.look(0, 0, wide=True)
        return look.sightings[0].centre_v if is_near(look, wide_v, steepness) else np.nan, stride(
            look, wide_v, steepness
        )

    for _ in range(_MOST_LASER_STEPS):
        if wavelength_nm + 0.5 not in span or wavelength_nm > start_nm + 2.3 * chip.fsr_nm:
            return None
        centre_v, step_v = centre_v_at(wavelength_nm)
        if np.isfinite(centre_v):
            nudge_nm = wide_v * nm_per_v
            if abs(moved_v := centre_v_at(wavelength_nm + nudge_nm)[0] - centre_v) > 0.2 * wide_v:
                return float(wavelength_nm - centre_v * nudge_nm / moved_v)
        wavelength_nm += step_v * nm_per_v
    return None


def heat_to_light(session: Session, channel: int) -> None:
    """With no monitors, light gets through only where the rings happen to lie close together.

    If there is none at the probe, move the cascade's heaters together until there is.
    """
    bench, heating, column = session.bench, session.heating, session.chip.column(channel)
    port, powers_w = [output_labels(session.chip)[channel]], heating.powers_w
    bench.light.on([channel] if session.chip.topology.has_demultiplexer else None)
    reach = heating.max_w * heating.nm_per_w[column[0], column[0]] / heating.half_width_nm
    tried_w = np.linspace(0.05, 0.95, int(np.clip(2 * reach, 16, _MOST_BLIND_POINTS))) * heating.max_w
    for longest_s in _BLIND_AVERAGING_S:
        averaging_s, light_w = averaging_for_s(bench, 0.0, longest_s), []
        for power_w in tried_w:
            powers_w[column] = power_w
            heating.set_powers(powers_w)
            light_w.append(bench.read_w(port, averaging_s=averaging_s)[0])
        best_w = _peak(tried_w, np.array(light_w))
        if best_w is not None and max(light_w) > _CLEAR * floor_w(bench, averaging_s):
            powers_w[column] = best_w
            heating.set_powers(powers_w)
            return
    bench.check()
    raise ChipError(
        f"no light on channel {channel + 1} stands clear of the background, wherever the heaters are. Either none is "
        "coupled in, or the rings lie too far apart to be found from the output alone. Check the fibres, or bring the "
        "through ports out to monitors."
    )
