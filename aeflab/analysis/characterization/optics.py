"""Each ring's Q, coupling and FSR, and where the light is lost."""

import numpy as np

from aeflab.analysis.characterization.estimates import Curve, Estimate, from_rounds, mean_known
from aeflab.analysis.characterization.results import Characterization
from aeflab.analysis.characterization.tuning_curve import (
    SHAPE_DOUBT,
    HysteresisSweeps,
    TuningCurve,
    fit_dips,
    locate_nm,
)
from aeflab.arrays import FloatArray
from aeflab.records.runs import Trace

_POOR_FIT = 0.01  # rms, of the peak
_CLEARLY_SPLIT = 0.3  # half-widths; the peak is then a sixth lower and a fifth wider than its Q says
# What the 95% intervals allow for, once a chip has shown that it is not ideal. Both are assumptions.
_UNEQUAL_COUPLERS = 0.1  # of the input coupler's share: the two couplers may differ by a fifth
_RIPPLE_DB = 0.3  # a facet's ripple, which a reading at one wavelength cannot tell from loss
_FSR_SPREAD = 0.01  # between the rings of one chip
_AS_THE_WAVELENGTH = {
    "resonance_nm",
    "linewidth_pm",
    "fsr_nm",
    "tuning_pm_per_v",
    "heater_nm_per_w",
    "thermal_pm_per_k",
}
_NOT_IDEAL = (
    "The resonances are split or lopsided, so the dips at the through ports do not follow the model of an ideal ring. "
    "The intervals of D_max and Q_ext allow for couplers that differ by a fifth, and Q_i is left out where that "
    "could be all of it."
)
_INPUT_POWER = "the input power, as set"


def add_resonances(
    found: Characterization, sweeps: HysteresisSweeps, tuning: TuningCurve, fitted_w: FloatArray
) -> None:
    q_loaded = tuning.q_loaded[:, 0, :, 0]
    found.rings.update(
        q_loaded=from_rounds(q_loaded), linewidth_pm=from_rounds(1e3 * found.setup.ring_nominal_nm / q_loaded)
    )
    if not tuning.is_plain:
        _add_shapes(found, tuning)
    detuning = tuning.detuning(sweeps.laser_nm, tuning.centre_nm)
    line = tuning.line_shape(detuning)
    offsets_pm, measured = 1e3 * detuning * tuning.half_width_nm, sweeps.power_w / fitted_w * line
    found.curves["lines"] = [
        Curve(f"ring {ring + 1}", *(part[:, :, ring].ravel() for part in (offsets_pm, measured, line)))
        for ring in range(found.setup.rings)
    ]
    noise = sweeps.noise_w / fitted_w * line
    misfits = np.sqrt(np.maximum(((measured - line) ** 2 - noise**2).mean(axis=(0, 1, 3)), 0.0))
    for ring, misfit in enumerate(misfits, start=1):
        if np.isnan(misfit):
            found.notes.append(
                f"Ring {ring} is not measured, since its electrode does not move it. Check its probe or bond wire."
            )
        elif misfit > _POOR_FIT:
            found.notes.append(
                f"Ring {ring} is a poor fit, by {misfit:.1%} of its peak, so its values may be off by more than their "
                "intervals. Its line may be split or bent, or the light unsteady."
            )


def _add_shapes(found: Characterization, tuning: TuningCurve) -> None:
    squared = from_rounds(tuning.split_squared[:, 0, :, 0])
    low, split, high = (np.sqrt(np.maximum(squared.value + side * squared.ci95, 0.0)) for side in (-1, 0, 1))
    found.rings["split_half_widths"] = Estimate.of(split, np.maximum(high - split, split - low))
    found.rings["fano_field"] = from_rounds(tuning.fano_field[:, 0, :, 0])
    found.notes += [
        f"Ring {ring + 1} is split by backscatter, by {split[ring]:.2f} half-widths each way. A single resonance would "
        "be a poor fit, so its Q and linewidth are those of one half of the doublet."
        for ring in np.flatnonzero(split > _CLEARLY_SPLIT)
    ]


def add_insertion_loss(found: Characterization, trace: Trace, tuning: TuningCurve, reference: Trace | None) -> None:
    """With every ring on resonance. The first scan of each round is at the probe wavelength."""
    sweeps = HysteresisSweeps.of(trace)
    line = tuning.line_shape(tuning.detuning(sweeps.laser_nm, tuning.centre_nm)) / tuning.line_shape(np.zeros(1))
    at_rest = np.nan_to_num(line[:, 0, :, -1], nan=1.0)
    shares = sweeps.power_w[:, 0, :, -1] / trace["input_w"][:, :1]
    columns = np.array(found.setup.columns)
    loss = from_rounds(_loss_db(shares[:, columns].mean(axis=-1) / at_rest[:, columns].prod(axis=-1)))
    found.cascades.update(loss_from_input_db=loss, insertion_loss_db=loss)
    found.loss_reference = _INPUT_POWER
    if reference is not None:
        value, ci95 = loss.value - reference["loss_db"], np.hypot(loss.ci95, reference["loss_ci95_db"])
        found.cascades["insertion_loss_db"] = Estimate.of(value, ci95)
        found.loss_reference = str(reference.attributes["source"])


def add_coupling(found: Characterization, trace: Trace, tuning: TuningCurve) -> None:
    """From the through ports, for rings with two equal couplers."""
    sweeps = HysteresisSweeps.of(trace)
    tuning = tuning.paired(len(sweeps.power_w))
    arriving_w, passed, at_rest = (part[:, 0, :, 0] for part in fit_dips(sweeps, tuning))
    q_loaded, width = tuning.q_loaded[:, 0, :, 0], np.sin(np.pi / 2 / tuning.finesse[:, 0, :, 0])
    passed = np.maximum(passed, 1e-9)
    root = np.sinh(np.arcsinh(width) - np.arcsinh(width * np.sqrt(passed))) / width
    columns, leaving_w = np.array(found.setup.columns), trace["output_w"][:, 0].copy()
    leaving_w[:, columns[:, :-1]] = arriving_w[:, columns[:, 1:]]
    found.rings.update(
        extinction_db=from_rounds(_loss_db(passed)),
        d_max=from_rounds(root**2),
        q_intrinsic=from_rounds(q_loaded / (1 - root)),
        q_external=from_rounds(q_loaded / root),
        stage_loss_db=from_rounds(_loss_db(leaving_w / (arriving_w * at_rest * root**2))),
    )
    found.cascades["coupling_loss_db"] = from_rounds(_loss_db(arriving_w[:, columns[:, 0]] / trace["input_w"]))
    if not tuning.is_plain:
        _allow_for_unequal_couplers(found, root.mean(axis=0))


def _allow_for_unequal_couplers(found: Characterization, root: FloatArray) -> None:
    rings, doubt = found.rings, _UNEQUAL_COUPLERS * root
    # Light that the ring does not control fills a deep dip in, and so its depth may be anything up to the one seen.
    doubt = np.where(root > 1 - _UNEQUAL_COUPLERS, np.maximum(1 - root, doubt / 2), doubt)
    rings["d_max"] = rings["d_max"].widened(2 * root * doubt)
    rings["q_external"] = rings["q_external"].widened(rings["q_external"].value * doubt / root)
    rings["stage_loss_db"] = rings["stage_loss_db"].widened(np.hypot(_loss_db(1 - 2 * doubt), _RIPPLE_DB))
    found.cascades["coupling_loss_db"] = found.cascades["coupling_loss_db"].widened(_RIPPLE_DB)
    q_intrinsic = rings["q_intrinsic"].widened(rings["q_intrinsic"].value * doubt / (1 - root - doubt))
    rings["q_intrinsic"] = Estimate.of(np.where(1 - root > 3 * doubt, q_intrinsic.value, np.nan), q_intrinsic.ci95)
    found.notes.append(_NOT_IDEAL)


def add_fsr(found: Characterization, trace: Trace, tuning: TuningCurve) -> None:
    """Each round has a scan at the probe and one an order away, in either order."""
    sweeps, nominal_nm = HysteresisSweeps.of(trace), found.setup.ring_nominal_nm
    places_nm = locate_nm(sweeps, tuning.paired(len(sweeps.power_w)), other_order=True)
    # Orders are even in frequency, and heat moves them all in proportion, so the FSR over the wavelength is fixed.
    own_nm = np.take_along_axis(places_nm, trace["away"].argmin(axis=1)[:, None, None], axis=1)[:, 0]
    share = own_nm * np.abs(1 / places_nm[:, 0] - 1 / places_nm[:, 1])
    found.rings["fsr_nm"] = from_rounds(share * nominal_nm)
    if not tuning.is_plain:  # each of the two places may be off by that share of the linewidth
        width_nm = 2 * tuning.mean().half_width_nm[0, 0, :, 0]
        found.rings["fsr_nm"] = found.rings["fsr_nm"].widened(np.sqrt(2) * SHAPE_DOUBT * width_nm)
    found.chip["fsr_nm"] = from_rounds(mean_known(share / nominal_nm) * found.setup.nominal_nm[0] ** 2)


def state_at_nominal_order(found: Characterization) -> None:
    """A heater may have brought another order onto the probe. Restate each ring for its order nearest the nominal one.

    Orders are even in frequency. So a shift grows in proportion to the wavelength, and Q falls in proportion.
    """
    setup, rings = found.setup, found.rings
    if not setup.cold_nm:
        return
    cold_nm, nominal_nm = np.array(setup.cold_nm), setup.ring_nominal_nm
    if "resonance_nm" in rings:
        cold_nm = np.where(np.isfinite(rings["resonance_nm"].value), rings["resonance_nm"].value, cold_nm)
    fsr = rings.get("fsr_nm", Estimate.of(np.full(setup.rings, np.nan)))
    spacing = np.nan_to_num(fsr.value, nan=setup.fsr_nm) / nominal_nm
    orders = np.round((cold_nm / nominal_nm - 1) / spacing)
    ratio = 1 / (1 + orders * spacing)
    for key in rings.keys() & _AS_THE_WAVELENGTH:
        rings[key] = rings[key].times(ratio)
    for key in rings.keys() & {"q_loaded", "q_intrinsic", "q_external"}:
        rings[key] = rings[key].times(1 / ratio)
    for key in found.chip.keys() & _AS_THE_WAVELENGTH:
        found.chip[key] = found.chip[key].times(float(ratio.mean()))
    if "resonance_nm" in rings:
        rings["resonance_nm"] = rings["resonance_nm"].widened(
            orders * np.nan_to_num(fsr.ci95, nan=_FSR_SPREAD * setup.fsr_nm)
        )


def _loss_db(share: FloatArray) -> FloatArray:
    return np.asarray(-10 * np.log10(share))
