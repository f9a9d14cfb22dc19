"""The rings as made and as they are, and the size of each effect."""

from dataclasses import dataclass

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.backend import Backend
from aeflab_sim.chip.fabrication import TrueRing
from aeflab_sim.chip.photorefraction import Circulation
from aeflab_sim.truth.arguments import rig_of


@dataclass(frozen=True)
class TrueEffects:
    """The sizes of the effects on one chip. Arrays over rings are in the bench file's order.

    Attributes
    ----------
    stray_light, background : dict
        By the label of each optical port, the share of the input that strays into it, and that plus the broadband
        light with the rings where they are.
    relaxation_s, relaxation_fractions
        The time constants, and the (time constants, rings) shares of a shift that fade with each.
    dac_filter_s, dac_gains, dac_offsets_v : ndarray
        Of each electrode.
    build_up, circulating_w, photorefractive_shift_pm : ndarray
        The power in each ring on resonance over the power that reaches it; the power in it at this moment; and its
        slow shift at this moment, which is negative.
    heater_fast_nm_per_w, heater_slow_nm_per_w : ndarray, (rings, heaters)
        The shifts that come with ``heater_fast_s`` and with ``heater_slow_s``, for the power in the heater itself.
    fsr_nm : ndarray
        Of each ring, where it was drawn.
    """

    stray_light: dict[str, float]
    background: dict[str, float]
    relaxation_s: tuple[float, ...]
    relaxation_fractions: FloatArray
    dac_filter_s: FloatArray
    dac_gains: FloatArray
    dac_offsets_v: FloatArray
    build_up: FloatArray
    circulating_w: FloatArray
    photorefractive_shift_pm: FloatArray
    heater_fast_nm_per_w: FloatArray
    heater_slow_nm_per_w: FloatArray
    heater_fast_s: float
    heater_slow_s: float
    fsr_nm: FloatArray


def true_effects(backend: Backend) -> TrueEffects:
    """How large the effects are on this chip.

    Parameters
    ----------
    backend : Backend
        Of a virtual bench in this process.

    Returns
    -------
    TrueEffects

    Raises
    ------
    InputError
        If the bench is not such a one.
    """
    with rig_of(backend).present() as rig:
        optics, electrodes, heat = rig.chip.optics, rig.chip.tuning.electrodes, rig.chip.tuning.heat
        scene, fibres = rig.chip.present_scene(), rig.cabling.fibres()
        background = optics.background(np.ones((1, 1, optics.buses)), scene.resonances_nm)

        def by_label(shares: FloatArray) -> dict[str, float]:
            ports = rig.config.chip.ports
            return {label: float(shares[fibres[port]]) if port in fibres else 0.0 for label, port in ports.items()}

        return TrueEffects(
            stray_light=by_label(optics.stray),
            background=by_label(np.hstack([background.outputs, background.monitors])[0]),
            relaxation_s=electrodes.fading_s,
            relaxation_fractions=electrodes.fading.copy(),
            dac_filter_s=np.array([electrodes.filter_s(ring) for ring in range(len(rig.rings))]),
            dac_gains=electrodes.gains.copy(),
            dac_offsets_v=electrodes.offsets_v.copy(),
            build_up=optics.rings.build_up.take(optics.places),
            circulating_w=Circulation(optics, scene).powers_w()[0],
            photorefractive_shift_pm=-1e3 * rig.chip.present_blue_shifts().blue_nm[:, 0],
            heater_fast_nm_per_w=heat.fast_nm_per_w.T.copy(),
            heater_slow_nm_per_w=heat.slow_nm_per_w.T.copy(),
            heater_fast_s=rig.settings.heater_fast_s,
            heater_slow_s=rig.settings.heater_slow_s,
            fsr_nm=optics.rings.fsr_nm.take(optics.places),
        )


def true_rings(backend: Backend) -> tuple[TrueRing, ...]:
    """The rings as made.

    Parameters
    ----------
    backend : Backend
        Of a virtual bench in this process.

    Returns
    -------
    tuple of TrueRing
        In the bench file's order.

    Raises
    ------
    InputError
        If the bench is not such a one.

    Examples
    --------
    >>> from aeflab import load_bench
    >>> from aeflab_sim.backend import SimulatedBackend
    >>> rings = true_rings(SimulatedBackend(load_bench("sim:realism=typical")))
    >>> sum(ring.tuning_pm_per_v < 0 for ring in rings)  # electrodes wired the other way round
    2
    """
    return rig_of(backend).rings


def true_resonances_nm(backend: Backend) -> FloatArray:
    """Where each ring resonates at this moment, on the order that it was drawn for.

    Parameters
    ----------
    backend : Backend
        Of a virtual bench in this process.

    Returns
    -------
    ndarray, (rings,)
        In nm, with every shift: heat, electrode, drift and light.

    Raises
    ------
    InputError
        If the bench is not such a one.
    """
    with rig_of(backend).present() as rig:
        return np.asarray(rig.chip.present_scene().resonances_nm[0])
