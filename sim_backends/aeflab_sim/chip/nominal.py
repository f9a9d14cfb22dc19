"""What a virtual bench's file says of its chip, beside the wiring: a designer's values, and not the true ones."""

import math
from typing import Any

from aeflab_sim.chip import layout
from aeflab_sim.randomness import stream
from aeflab_sim.settings.virtual import VirtualSettings

_ON_THE_DRAWING = ("preset", "realism", "resonance_nm")
_AS_DRAWN = ("fsr_nm", "heater_slow_fraction")
_MAY_BE_WRONG = (
    "heater_nm_per_w",
    "tuning_pm_per_v",
    "heater_crosstalk",
    "heater_fast_s",
    "heater_slow_s",
    "thermal_pm_per_k",
)
_MOST_CROSSTALK = 0.249
"""A bench file takes no more."""


def nominal_values(settings: VirtualSettings) -> dict[str, Any]:
    """The ``chip`` section but for its channels and rings."""
    shape = f"-{settings.topology}{settings.channels}" if settings.topology.allows_several_channels else ""
    realism = "" if settings.realism == "ideal" else f"-{settings.realism}"
    known = {
        "name": f"sim-{settings.preset}-{settings.depth}{shape}{realism}-seed{settings.seed}",
        "topology": settings.topology,
        "resonance_nm": settings.resonance_nm,
        "heater_ohm": settings.heater_ohm,
        "trimmed": layout.trimmed_drive(settings, settings.depth).model_dump() if settings.spreads else None,
    }
    if settings.nominal == "none":
        return known
    if settings.nominal == "exact":
        return known | _values_of(settings, settings)
    drawing = VirtualSettings.model_validate({key: getattr(settings, key) for key in _ON_THE_DRAWING})
    return known | _made_wrong(_values_of(drawing, settings), settings)


def _values_of(drawing: VirtualSettings, wired: VirtualSettings) -> dict[str, Any]:
    ring = drawing.nominal_ring
    shared_loss_db = layout.distribution_loss_db(drawing, wired.topology, wired.channels)
    return {
        **{key: getattr(drawing, key) for key in (*_AS_DRAWN, *_MAY_BE_WRONG)},
        "q_loaded": round(ring.q_loaded, 1),
        "drop_peak": float(f"{ring.d_max:.4g}"),
        "stage_loss_db": round(drawing.mean_stage_loss_db - 10 * math.log10(drawing.stage_transmission), 4),
        "coupling_loss_db": round(drawing.coupling_loss_db + shared_loss_db, 4),
        "temperature_c": layout.REFERENCE_C,
        "temperature_tolerance_k": 0.005,
        "temperature_hold_s": 40.0,
        "meter_floor_w": max(float(f"{drawing.meter_floor_w + drawing.meter_range_noise * 1e-6:.4g}"), 1e-18),
    }


def _made_wrong(values: dict[str, Any], settings: VirtualSettings) -> dict[str, Any]:
    if settings.nominal_error == 1:
        return values
    rng = stream(settings.seed, "nominal values")
    wrong = {
        key: float(f"{values[key] * settings.nominal_error ** rng.choice((-1, 1)):.4g}")
        for key in (*_MAY_BE_WRONG, "q_loaded")
    }
    return values | wrong | {"heater_crosstalk": min(wrong["heater_crosstalk"], _MOST_CROSSTALK)}
