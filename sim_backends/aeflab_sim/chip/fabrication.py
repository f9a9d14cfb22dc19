"""The chip as made: what the seed makes of the drawing."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aeflab.benchfile.schema import ChipConfig
from aeflab.errors import InputError
from aeflab.model.ring import loaded_q, peak_drop
from aeflab_sim.chip import layout
from aeflab_sim.randomness import stream
from aeflab_sim.settings.virtual import VirtualSettings, given

_SMALLEST_FACTOR = 0.1
_REVERSAL_GROUP = 5
"""Of each five rings in a row, the same number is reversed."""


@dataclass(frozen=True)
class TrueRing:
    """One ring as made. ``offset_pm`` is its distance from ``drawn_nm`` at 25 C with nothing driven."""

    drawn_nm: float
    offset_pm: float
    q_intrinsic: float
    q_external: float
    tuning_pm_per_v: float
    heater_nm_per_w: float
    stage_loss_db: float
    coupler_ratio: float = 1.0
    """The input coupler's share of the external loss over the drop coupler's."""
    fsr_factor: float = 1.0
    """Its FSR over the drawn one."""

    @property
    def resonance_nm(self) -> float:
        return self.drawn_nm + 1e-3 * self.offset_pm

    @property
    def q_loaded(self) -> float:
        return float(loaded_q(self.q_intrinsic, self.q_external))

    @property
    def drop_peak(self) -> float:
        balance = 4 * self.coupler_ratio / (1 + self.coupler_ratio) ** 2
        return balance * float(peak_drop(self.q_intrinsic, self.q_external))

    @property
    def half_width_nm(self) -> float:
        return self.drawn_nm / self.q_loaded / 2


def make_rings(settings: VirtualSettings, chip: ChipConfig) -> tuple[TrueRing, ...]:
    """The rings, in the bench file's order. Each depends on the seed and on its place, not on how many there are."""
    columns = chip.columns
    offset_pm, tuning_share = _errors_of_the_whole_chip(settings, len(columns[0]))
    made: dict[int, TrueRing] = {}
    for column, indices in enumerate(columns):
        drawn_nm = settings.resonance_nm
        if chip.topology.shares_bus:
            drawn_nm = chip.channels[column].resonance_nm or layout.column_resonance_nm(settings, column, len(columns))
        for stage, index in enumerate(indices):
            ring = _draw(settings, drawn_nm, stream(settings.seed, "ring", column, stage))
            ring = _with_wider_spreads(settings, ring, stream(settings.seed, "wider spreads", column, stage))
            tuning = ring.tuning_pm_per_v + tuning_share * settings.tuning_pm_per_v
            if _is_reversed(settings, column, stage):
                tuning = -tuning
            made[index] = replace(ring, offset_pm=ring.offset_pm + offset_pm, tuning_pm_per_v=tuning)
    for key, number, values in _overrides(settings):
        if number > len(made):
            raise InputError(f"virtual.{key}: there is no ring {number}; the chip has {len(made)}. Count from 1.")
        made[number - 1] = replace(made[number - 1], **values)
    return tuple(made[index] for index in range(len(made)))


def splitter_shares(settings: VirtualSettings, count: int) -> list[float]:
    """The share of the input that reaches each column."""
    errors_db = settings.splitter_imbalance_db * stream(settings.seed, "splitter").standard_normal(count)
    weights = [math.pow(10, error_db / 10) for error_db in errors_db]
    return [weight / sum(weights) * 10 ** (-settings.splitter_loss_db / 10) for weight in weights]


def _draw(settings: VirtualSettings, drawn_nm: float, rng: np.random.Generator) -> TrueRing:
    nominal, trimmed = settings.nominal_ring, settings.spreads
    offset_sigma_pm = given(settings.offset_sigma_pm, 1e3 * trimmed.sigma_a * nominal.half_width_nm if trimmed else 250)
    q_sigma = given(settings.q_sigma, 0.0 if trimmed or settings.q_log_sigma else 0.05)
    tuning_sigma = given(settings.tuning_sigma, trimmed.sigma_b_rel if trimmed else 0.05)
    loss_sigma_db = given(settings.stage_loss_sigma_db, trimmed.sigma_stage_loss_db if trimmed else 0.03)

    def about(value: float, sigma: float) -> float:
        return value * max(1 + sigma * rng.standard_normal(), _SMALLEST_FACTOR)

    return TrueRing(
        drawn_nm=drawn_nm,
        offset_pm=offset_sigma_pm * rng.standard_normal(),
        q_intrinsic=about(nominal.q_intrinsic, q_sigma),
        q_external=about(nominal.q_external, q_sigma),
        tuning_pm_per_v=about(settings.tuning_pm_per_v, tuning_sigma),
        heater_nm_per_w=about(settings.heater_nm_per_w, settings.heater_sigma),
        stage_loss_db=max(settings.mean_stage_loss_db + loss_sigma_db * rng.standard_normal(), 0.0),
    )


def _with_wider_spreads(settings: VirtualSettings, ring: TrueRing, rng: np.random.Generator) -> TrueRing:
    intrinsic, external, coupler, fsr = rng.standard_normal(4).tolist()
    anywhere_pm = 1e3 * settings.fsr_nm * rng.uniform(-0.5, 0.5)
    return replace(
        ring,
        offset_pm=anywhere_pm if settings.offset_uniform else ring.offset_pm,
        q_intrinsic=ring.q_intrinsic * math.exp(settings.q_log_sigma * intrinsic),
        q_external=ring.q_external * math.exp(settings.q_log_sigma * external),
        coupler_ratio=math.exp(settings.coupler_log_sigma * coupler),
        fsr_factor=1 + settings.fsr_sigma * fsr,
    )


def _is_reversed(settings: VirtualSettings, column: int, stage: int) -> bool:
    if not settings.reversed_share:
        return False
    group, place = divmod(stage, _REVERSAL_GROUP)
    ranks = stream(settings.seed, "reversed", column, group).permutation(_REVERSAL_GROUP)
    return bool(ranks[place] < round(settings.reversed_share * _REVERSAL_GROUP))


def _errors_of_the_whole_chip(settings: VirtualSettings, depth: int) -> tuple[float, float]:
    """The paper's d_th as an offset in pm, and its d_xt as a share of the tuning."""
    if settings.spreads is None:
        return 0.0, 0.0
    rng, nominal = stream(settings.seed, "trim"), settings.nominal_ring
    drive = layout.trimmed_drive(settings, depth)
    offset_pm = 1e3 * settings.spreads.sigma_thermal * nominal.half_width_nm * rng.standard_normal()
    swing = drive.gain_v * drive.range_l * nominal.b_v
    return offset_pm, settings.spreads.sigma_crosstalk * rng.standard_normal() / swing


def _overrides(settings: VirtualSettings) -> list[tuple[str, int, dict[str, float]]]:
    changes = [
        ("per_ring", each.ring, each.model_dump(exclude={"ring", "relaxation"}, exclude_none=True))
        for each in settings.per_ring
    ]
    if settings.dead_electrode is not None:
        changes.append(("dead_electrode", settings.dead_electrode, {"tuning_pm_per_v": 0.0}))
    if settings.dead_heater is not None:
        changes.append(("dead_heater", settings.dead_heater, {"heater_nm_per_w": 0.0}))
    return changes
