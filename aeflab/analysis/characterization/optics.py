"""Each ring's Q, coupling and FSR, and where the light is lost."""

import numpy as np

from aeflab.analysis.characterization.estimates import Curve, Estimate, from_rounds, mean_known
from aeflab.analysis.characterization.results import Characterization
from aeflab.analysis.characterization.tuning_curve import HysteresisSweeps, TuningCurve, fit_dips, locate_nm
from aeflab.arrays import FloatArray
from aeflab.records.runs import Trace

_POOR_FIT = 0.01  # rms, of the peak
_INPUT_POWER = "the input power, as set"


def add_resonances(
    found: Characterization, sweeps: HysteresisSweeps, tuning: TuningCurve, fitted_w: FloatArray
) -> None:
    q_loaded = tuning.q_loaded[:, 0, :, 0]
    found.rings.update(
        q_loaded=from_rounds(q_loaded), linewidth_pm=from_rounds(1e3 * found.setup.ring_nominal_nm / q_loaded)
    )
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


def add_insertion_loss(found: Characterization, trace: Trace, tuning: TuningCurve, reference: Trace | None) -> None:
    """With every ring on resonance. The first scan of each round is at the probe wavelength."""
    sweeps = HysteresisSweeps.of(trace)
    at_rest = np.nan_to_num(tuning.line_shape(tuning.detuning(sweeps.laser_nm, tuning.centre_nm))[:, 0, :, -1], nan=1.0)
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


def add_fsr(found: Characterization, trace: Trace, tuning: TuningCurve) -> None:
    """Each round has a scan at the probe and one an order away, in either order."""
    sweeps, nominal_nm = HysteresisSweeps.of(trace), found.setup.ring_nominal_nm
    places_nm = locate_nm(sweeps, tuning.paired(len(sweeps.power_w)), free_width=True)
    # Orders are even in frequency, and heat moves them all in proportion, so the FSR over the wavelength is fixed.
    own_nm = np.take_along_axis(places_nm, trace["away"].argmin(axis=1)[:, None, None], axis=1)[:, 0]
    share = own_nm * np.abs(1 / places_nm[:, 0] - 1 / places_nm[:, 1])
    found.rings["fsr_nm"] = from_rounds(share * nominal_nm)
    found.chip["fsr_nm"] = from_rounds(mean_known(share / nominal_nm) * found.setup.nominal_nm[0] ** 2)


def _loss_db(share: FloatArray) -> FloatArray:
    return np.asarray(-10 * np.log10(share))
