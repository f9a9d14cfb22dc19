"""How good an exponential the measured rings can make."""

from dataclasses import dataclass

import numpy as np

from aeflab.analysis.calibration.drive import SPAN_USED, Light, Limit, readable_design
from aeflab.analysis.characterization.results import Characterization
from aeflab.errors import InputError
from aeflab.model.design import FAMILIES, Design, Family
from aeflab.units import dbm_to_w


@dataclass(frozen=True)
class AchievableError:
    """One family's design on the measured resonances, or why there is none."""

    family: Family
    design: Design | None = None
    limited_by: Limit | None = None
    weakest_w: float | None = None
    refusal: str | None = None


def weakest_cascade(found: Characterization) -> int | None:
    """The cascade whose electrodes swing least, of those with every ring measured."""
    if "b_v" not in found.rings or "loss_from_input_db" not in found.cascades:
        return None
    swings = found.rings["b_v"].value[np.array(found.setup.columns)].sum(axis=1)
    return int(np.nanargmin(swings)) if np.isfinite(swings).any() else None


def achievable_errors(found: Characterization, cascade: int, range_l: float) -> list[AchievableError]:
    """With the electrodes' span, the bench's highest power and the meter's floor, as a calibration would design."""
    setup, rings = found.setup, list(found.setup.columns[cascade])
    shared, floor_w = setup.topology.shares_cascade, setup.meter_floor_w
    swings = found.rings["b_v"].value[rings] * (np.inf if shared else SPAN_USED * setup.electrode_span_v)
    finesses = found.rings["q_loaded"].value[rings] * setup.fsr_nm / setup.nominal_nm[cascade]
    if "noise_w" in found.ports:
        floor_w = float(found.ports["noise_w"].value[setup.channels[cascade]]) or floor_w
    light = Light(dbm_to_w(setup.highest_dbm - float(found.cascades["loss_from_input_db"].value[cascade])), floor_w)
    errors = []
    for family in FAMILIES[:1] if shared else FAMILIES:
        try:
            design, limit = readable_design(family, range_l, swings, finesses, light)
        except InputError as error:
            errors.append(AchievableError(family, refusal=str(error)))
        else:
            errors.append(AchievableError(family, design, limit, light.weakest_w(design)))
    return errors
