"""The paper's Q budget (S4.5): from a mode solver's losses and the material's to the intrinsic Q."""

import math
from dataclasses import dataclass

from aeflab.model import checks
from aeflab.model.cascade import DB_PER_LOG

# Absorption of lithium niobate at 1550 nm, as the paper grades it.
MATERIAL_LOSS_DB_PER_CM = {"bulk": 0.002, "high-quality film": 0.01, "good film": 0.03, "typical film": 0.1}
# The intrinsic Q of the paper's projections (S5).
PROJECTED_Q = {"FDTD baseline": 38_800.0, "conservative": 5e5, "moderate": 1e6, "optimistic": 5e6}


@dataclass(frozen=True)
class QBudget:
    """The Q that each loss would allow alone, and all together. Scattering from the side walls is left out."""

    q_bend: float
    q_leak: float
    q_absorption: float
    q_intrinsic: float


def mode_q(imaginary_index: float, group_index: float) -> float:
    """The Q of a guided mode, from the results of a mode solver.

    Parameters
    ----------
    imaginary_index
        The imaginary part of the effective index.
    group_index
        The group index.

    Returns
    -------
    float
        The Q that this loss alone would allow.

    Raises
    ------
    InputError
        If a value is not above zero.
    """
    return checks.positive(group_index, "the group index") / (
        2 * checks.positive(imaginary_index, "the imaginary index")
    )


def q_budget(
    material_db_per_cm: float,
    *,
    q_radiation: float = 2.43e7,
    q_leak: float = 2.93e7,
    confinement: float = 0.887,
    group_index: float = 2.354,
    wavelength_nm: float = 1550.0,
) -> QBudget:
    """The intrinsic Q that a waveguide's losses allow. The defaults are the paper's eigenmode results.

    Parameters
    ----------
    material_db_per_cm
        The absorption of the material.
    q_radiation
        The Q of the bent guide in a lossless material.
    q_leak
        The Q of the straight guide in a lossless material.
    confinement
        The share of the light that is in the material.
    group_index
        The group index.
    wavelength_nm
        The wavelength.

    Returns
    -------
    QBudget
        ``q_bend``, ``q_leak`` and ``q_absorption`` for each loss alone, and ``q_intrinsic`` for all together.
        Scattering from the side walls is left out.

    Raises
    ------
    InputError
        If a value is out of range.
    """
    material_per_m = 100 * checks.within(material_db_per_cm, "the material loss in dB/cm", 1e-9, 1e3) / DB_PER_LOG
    absorbed_per_m = material_per_m * checks.within(confinement, "the confinement", 1e-6, 1)
    checks.positive(group_index, "the group index")
    checks.positive(q_radiation, "the bent guide's Q")
    q_absorption = 2e9 * math.pi * group_index / (absorbed_per_m * checks.positive(wavelength_nm, "the wavelength"))
    checks.within(q_leak, "the straight guide's Q, which the bent guide's cannot exceed,", q_radiation, math.inf)
    bend = 1 / q_radiation - 1 / q_leak
    return QBudget(1 / bend if bend > 0 else math.inf, q_leak, q_absorption, 1 / (1 / q_radiation + 1 / q_absorption))
