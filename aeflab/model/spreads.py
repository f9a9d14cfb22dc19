"""The paper's S8 spreads: what is left to vary on a chip that has been trimmed."""

from dataclasses import dataclass, fields

from aeflab.model import checks


@dataclass(frozen=True)
class Spreads:
    """Standard deviations of normal draws, but for the mean ``stage_loss_db``.

    Ring k sits at ``a_k + da_k + b_k (1 + db_k) I + d_th + d_xt I / L`` half-widths.
    """

    sigma_a: float  # da, for each ring
    sigma_b_rel: float  # db, for each ring
    sigma_thermal: float  # d_th, for each chip
    sigma_crosstalk: float  # d_xt, for each chip
    sigma_control: float  # added to I at each reading, which is then clipped to [0, L]
    stage_loss_db: float
    sigma_stage_loss_db: float  # for each ring
    sigma_detector: float  # added to each reading, as a share of the input power

    def __post_init__(self) -> None:
        for field in fields(self):
            checks.within(getattr(self, field.name), f"the spread {field.name}", 0, 10)


SPREADS: dict[str, Spreads] = {
    "nominal": Spreads(0.020, 0.020, 0.015, 0.012, 0.004, 0.12, 0.03, 3e-6),
    "stress": Spreads(0.032, 0.032, 0.025, 0.020, 0.007, 0.18, 0.05, 6e-6),
}
