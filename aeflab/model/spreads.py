"""The paper's S8 spreads: what is left to vary on a chip that has been trimmed."""

from dataclasses import dataclass, fields

from aeflab.model import checks


@dataclass(frozen=True)
class Spreads:
    """Standard deviations of normal draws, but for the mean ``stage_loss_db``.

    Ring k sits at ``a_k + da_k + b_k (1 + db_k) I + d_th + d_xt I / L`` half-widths.

    Parameters
    ----------
    sigma_a
        Of da, drawn for each ring, in half-widths.
    sigma_b_rel
        Of db, drawn for each ring, as a fraction.
    sigma_thermal
        Of d_th, drawn for each chip, in half-widths.
    sigma_crosstalk
        Of d_xt, drawn for each chip, in half-widths.
    sigma_control
        Of the noise that is added to I at each reading. I is then clipped to [0, L].
    stage_loss_db
        The mean loss of a stage.
    sigma_stage_loss_db
        Of that loss, drawn for each ring.
    sigma_detector
        Of the noise that is added to each reading, as a share of the input power.

    Raises
    ------
    InputError
        If a value is not from 0 to 10.
    """

    sigma_a: float
    sigma_b_rel: float
    sigma_thermal: float
    sigma_crosstalk: float
    sigma_control: float
    stage_loss_db: float
    sigma_stage_loss_db: float
    sigma_detector: float

    def __post_init__(self) -> None:
        for field in fields(self):
            checks.within(getattr(self, field.name), f"the spread {field.name}", 0, 10)


SPREADS: dict[str, Spreads] = {
    "nominal": Spreads(0.020, 0.020, 0.015, 0.012, 0.004, 0.12, 0.03, 3e-6),
    "stress": Spreads(0.032, 0.032, 0.025, 0.020, 0.007, 0.18, 0.05, 6e-6),
}
