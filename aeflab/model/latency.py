"""The paper's S9 screening: is the normalising loop slower than the rest of the system?"""

from dataclasses import dataclass
from typing import Literal

from aeflab.model import checks

# The paper's order-of-magnitude ranges.
SUBSYSTEM_LATENCY_NS = {
    "on-chip memory": (20.0, 200.0),
    "off-chip memory": (200.0, 700.0),
    "ADC": (10.0, 710.0),
    "DAC and driver": (1.0, 200.0),
    "on-chip interconnect": (5.0, 100.0),
    "off-chip I/O": (1_000.0, 10_000.0),
}

Risk = Literal["low", "warning", "high"]


@dataclass(frozen=True)
class Screening:
    """For a subsystem at its fastest and its slowest: the tau at which the loop takes half as long, and as long."""

    subsystem: str
    latency_ns: tuple[float, float]
    warning_tau_ns: tuple[float, float]
    critical_tau_ns: tuple[float, float]

    def risk(self, tau_ns: float) -> Risk:
        """Whether a loop with this actuator would hold up the subsystem at its fastest."""
        if checks.positive(tau_ns, "tau") >= self.critical_tau_ns[0]:
            return "high"
        return "warning" if tau_ns >= self.warning_tau_ns[0] else "low"


def screen_latency(settling_time: float) -> list[Screening]:
    """How slow the loop's actuator may be before it holds up each of the paper's subsystems.

    Parameters
    ----------
    settling_time
        The loop's settling time, in units of its actuator's tau.

    Returns
    -------
    list of Screening
        For each subsystem, the tau in ns at which the loop takes half as long as it does, and as long.

    Raises
    ------
    InputError
        If the time is not above zero.
    """
    checks.positive(settling_time, "the settling time")
    screenings = []
    for subsystem, (fastest, slowest) in SUBSYSTEM_LATENCY_NS.items():
        low, high = fastest / settling_time, slowest / settling_time
        screenings.append(Screening(subsystem, (fastest, slowest), (low / 2, high / 2), (low, high)))
    return screenings
