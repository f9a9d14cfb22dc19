"""Hold the rings that have been found on the probe with their heaters, and keep those heaters within their ranges."""

import logging

import numpy as np

from aeflab.analysis.calibration.heater_plan import PROBES_TRIED, HeaterPlan, heater_plans, least_change
from aeflab.arrays import FloatArray
from aeflab.errors import ChipError
from aeflab_procedures.alignment.dither import Dither, Look
from aeflab_procedures.framework.session import Session

log = logging.getLogger(__name__)

# All in half-widths.
_LOCKED = 0.3
_NEAR = 2.0  # enough for the light to pass. A ring that is still heating up may get no nearer
_LONGEST_STEP = 12.0  # further off, a dither gives the direction better than the distance
_PROBE_STEP = 0.6  # each way, to find the volts that a nanometre is worth

_STRONGER = 1.25
_MOST_STEPS = 16
_PATIENT_STEPS = 4
_BLOCKED_WAIT_S = 4.0
_MOST_CHANGES = 8
# Shares of a heater's range. A plan is good to about a tenth, which is the slow part of the heat and the rise of a
# heater's resistance. So one that lacks a little room is still worth a try.
_WANTED_HEADROOM, _HOPELESS, _ALIKE = 0.15, -0.06, 0.05


class RingLostError(Exception):
    """The ring of this stage, which had been found, cannot be seen or held any more."""

    def __init__(self, stage: int) -> None:
        self.stage = stage


class OutOfReachError(ChipError):
    """The heaters could not bring a ring to the probe, or hold it there."""


class PlanChangedError(Exception):
    """The probe or the orders have been changed, so all rings have to be caught again."""


class Lock:
    """What is known of the rings so far. Shifts are in nm to the red, by each ring's ``nm_per_v``."""

    def __init__(self, session: Session, probes_nm: FloatArray, fsr_nm: float, *, probe_is_free: bool) -> None:
        self._bench, self._chip, self._heating = session.bench, session.chip, session.heating
        self.dither = Dither(session)
        self.probes_nm, self.fsr_nm, self.probe_is_free = probes_nm, fsr_nm, probe_is_free
        self.found: list[int] = []
        self.nm_per_v = np.full(len(self._chip.rings), 1e-3 * self._chip.tuning_pm_per_v)
        """With the electrode's sign once the ring is found, and its size once ``measure_tuning`` has seen it."""
        self._tuning_measured: set[int] = set()
        self._cramped: list[FloatArray] = []

    def half_width_nm(self, ring: int) -> float:
        return float(abs(self.nm_per_v[ring]) / self.dither.half_widths_per_v[ring])

    def offsets_nm(self, channel: int, look: Look) -> FloatArray:
        """How far each of the chip's rings lies to the red of the probe: NaN if unseen, and 0 if not looked at."""
        offsets_nm = np.zeros(len(self.nm_per_v))
        for ring, sighting in zip(self._chip.column(channel), look.sightings, strict=False):
            if ring in self.found:
                offsets_nm[ring] = -sighting.centre_v * self.nm_per_v[ring]
        return offsets_nm

    def in_half_widths(self, offsets_nm: FloatArray) -> FloatArray:
        return np.asarray(offsets_nm * self.dither.half_widths_per_v / np.abs(self.nm_per_v))

    def correction_nm(self, offsets_nm: FloatArray) -> FloatArray:
        """The move that takes the rings back to the probe, as far as it can be trusted."""
        too_far = np.maximum(np.abs(self.in_half_widths(offsets_nm)) / _LONGEST_STEP, 1.0)
        return np.asarray(np.nan_to_num(-offsets_nm / too_far))

    def are_near(self, offsets_nm: FloatArray) -> bool:
        return bool((np.abs(self.in_half_widths(offsets_nm)) <= _NEAR).all())

    def centre(self, channel: int, stage: int) -> None:
        """Bring a channel's rings up to ``stage`` onto the probe. One that is far off hides those behind it."""
        if stage < 0 or self._centre(channel, stage, give_up_if_unseen=True):
            return
        for earlier in range(stage + 1):
            if not self._centre(channel, earlier, give_up_if_unseen=False):
                raise RingLostError(earlier)

    def _centre(self, channel: int, stage: int, *, give_up_if_unseen: bool) -> bool:
        unseen = steps = 0
        moves_nm, blocked_at = np.zeros(len(self.nm_per_v)), np.inf
        while steps < _MOST_STEPS:
            offsets_nm = self.offsets_nm(channel, self.dither.look(channel, stage))
            furthest = np.abs(self.in_half_widths(offsets_nm)).max()
            if furthest <= (_LOCKED if steps < _PATIENT_STEPS else _NEAR):
                return True
            if np.isnan(furthest) and (give_up_if_unseen or (unseen := unseen + 1) > 1):
                return False
            # A ring that overshot by more than half its move has a stronger heater than was thought.
            is_large = np.abs(self.in_half_widths(moves_nm)) > _NEAR
            overshot = np.flatnonzero(is_large & (offsets_nm * moves_nm > moves_nm**2 / 2))
            self._heating.nm_per_w[overshot, overshot] *= _STRONGER
            moves_nm = self.correction_nm(offsets_nm)
            if self._heating.move_by(moves_nm, self.found) or furthest <= _NEAR or np.isnan(furthest):
                steps += 1
            elif furthest < blocked_at - _LOCKED:
                # A heater is at an end of its range, but the slow part of the heat is still bringing the ring nearer.
                blocked_at = furthest
                self._bench.wait(_BLOCKED_WAIT_S)
            elif give_up_if_unseen:
                return False
            else:
                raise PlanChangedError if self._change_plan(np.nan_to_num(offsets_nm)) else self._no_room(offsets_nm)
        return False

    def _no_room(self, offsets_nm: FloatArray) -> ChipError:
        heating, ring = self._heating, int(np.nanargmax(np.abs(offsets_nm)))
        reach_nm = heating.max_w * heating.nm_per_w[ring, ring]
        where, cure = "at any probe wavelength", "Raise the heater limits if the chip allows it"
        if not self.probe_is_free:
            where, cure = "at this probe wavelength", "Choose another, or change the stage's temperature"
        return OutOfReachError(
            f"ring {ring + 1}: its heater cannot reach the others {where}. With a heater at an end of its range the "
            f"ring stays {abs(offsets_nm[ring]):.2f} nm off. A heater reaches {reach_nm:.2f} nm, and the FSR is "
            f"{self.fsr_nm:.2f} nm. {cure}."
        )

    def measure_tuning(self) -> None:
        """Find what a volt is worth in nm on each ring that has been found, from a small step of the probe each way."""
        if self._tuning_measured.issuperset(self.found):
            return
        light, chip, heating = self._bench.light, self._chip, self._heating
        grid_nm = max(1e-4, *(light.laser(channel.laser).wavelength_span_nm.step for channel in chip.channels))
        step_nm = grid_nm * max(round(_PROBE_STEP * self.half_width_nm(self.found[0]) / grid_nm), 1)
        offsets_nm = []
        for side in (1, -1, 1):  # there and back, so that a steady drift cancels
            light.tune(np.round(self.probes_nm + side * step_nm, 4))
            offsets_nm.append(self.all_offsets_nm())
        light.tune(self.probes_nm)
        seen_nm = offsets_nm[1] - (offsets_nm[0] + offsets_nm[2]) / 2
        for ring in set(self.found) - self._tuning_measured:
            # The first guess is good to a factor of 2, so a result further out is a ring that drifted meanwhile.
            if 0.3 < (ratio := seen_nm[ring] / (2 * step_nm)) < 3:
                self.nm_per_v[ring] /= ratio
                heating.nm_per_w[ring] /= ratio
                self._tuning_measured.add(ring)
        self.copy_to_unfound()

    def copy_to_unfound(self) -> None:
        """Guess that the rings still to be found are like those that have been."""
        heating, found = self._heating, self.found
        unfound = [ring for ring in range(len(self.nm_per_v)) if ring not in found]
        self.nm_per_v[unfound] = np.median(np.abs(self.nm_per_v[found]))
        self.dither.half_widths_per_v[unfound] = np.median(self.dither.half_widths_per_v[found])
        heating.half_width_nm = self.half_width_nm(unfound[0] if unfound else found[0])
        own = np.diag(heating.nm_per_w)
        pairs = [(column[n - 1], column[n]) for column in self._chip.columns for n in range(1, len(column))]
        shares = [heating.nm_per_w[first, second] / own[second] for first, second in pairs if second in found]
        crosstalk = float(np.clip(np.median(shares), 0.0, 0.24)) if shares else self._chip.heater_crosstalk
        usual = heating.usual_matrix(float(np.median(own[found])), crosstalk)
        # Only what a ring's own heater and those behind it in its cascade do to it is measured while it is held.
        measured = np.zeros(usual.shape, dtype=bool)
        for column in self._chip.columns:
            held = [ring for ring in column if ring in found]
            measured[np.ix_(held, held)] = np.triu(np.ones((len(held), len(held)), dtype=bool))
        mirrored = heating.nm_per_w.T * own / own[:, np.newaxis]
        heating.nm_per_w = np.where(measured, heating.nm_per_w, np.where(measured.T, mirrored, usual))

    def deepest_stage(self, channel: int) -> int:
        """The last stage of a channel whose ring has been found, or -1."""
        return sum(ring in self.found for ring in self._chip.column(channel)) - 1

    def all_offsets_nm(self) -> FloatArray:
        stages = {channel: self.deepest_stage(channel) for channel in range(len(self._chip.columns))}
        seen = [self.offsets_nm(c, self.dither.look(c, stage)) for c, stage in stages.items() if stage >= 0]
        return np.asarray(np.sum(seen, axis=0))

    @property
    def headroom(self) -> float:
        return HeaterPlan(0.0, self._heating.powers_w[self.found] / self._heating.max_w, 0).headroom

    def plans(self, offsets_nm: FloatArray | None = None) -> list[HeaterPlan]:
        """The ways to hold the rings that have been found: one for each probe that may be used."""
        heating, found = self._heating, self.found
        light, channels = self._bench.light, self._chip.channels
        spans_nm = [light.laser(channel.laser).wavelength_span_nm for channel in channels]
        moves_nm = [
            move_nm
            for move_nm in (self.fsr_nm * PROBES_TRIED if self.probe_is_free else np.zeros(1))
            if all(probe_nm + move_nm in span for probe_nm, span in zip(self.probes_nm, spans_nm, strict=True))
        ]
        reach_nm = heating.max_w * heating.nm_per_w[np.ix_(found, found)]
        offsets_nm = np.zeros(len(found)) if offsets_nm is None else offsets_nm[found]
        shares = heating.powers_w[found] / heating.max_w
        return heater_plans(reach_nm, shares, offsets_nm, self.fsr_nm, np.array(moves_nm))

    def follow(self, plan: HeaterPlan) -> None:
        """Go to another probe or other orders. The rings then have to be centred again."""
        self.probes_nm = np.round(self.probes_nm + plan.probe_move_nm, 4)
        log.info("Moving to a probe of %.4f nm, with %d rings on another order.", self.probes_nm[0], plan.order_changes)
        powers_w = self._heating.powers_w
        powers_w[self.found] = plan.heaters * self._heating.max_w
        self._heating.set_powers(powers_w)
        self._bench.light.tune(self.probes_nm)

    def make_room(self, least: float) -> bool:
        """Change the probe or the orders if a heater has less headroom than this, and that helps. Says if it did."""
        if self.headroom >= least or len(self._cramped) >= _MOST_CHANGES:
            return False
        if (
            not (plans := self._untried())
            or least_change(plans, _WANTED_HEADROOM).headroom < 1.5 * self.headroom + 0.01
        ):
            return False
        self.measure_tuning()
        return self._change_plan()

    def _untried(self, offsets_nm: FloatArray | None = None) -> list[HeaterPlan]:
        """The plans that are unlike any which has turned out to lack room."""
        return [
            plan
            for plan in self.plans(offsets_nm)
            if not any(
                len(was) == len(plan.heaters) and np.abs(plan.heaters - was).max() < _ALIKE for was in self._cramped
            )
        ]

    def _change_plan(self, offsets_nm: FloatArray | None = None) -> bool:
        self._cramped.append(self._heating.powers_w[self.found] / self._heating.max_w)
        plans = self._untried(offsets_nm) if len(self._cramped) <= _MOST_CHANGES else []
        if not plans or (plan := least_change(plans, _WANTED_HEADROOM)).headroom < _HOPELESS:
            return False
        self.follow(plan)
        return True
