"""Find one ring: walk it along with its heater until its electrode shows it near the probe, then measure that heater.

The rings before it are held on the probe meanwhile, since it gets its light from them.
"""

import numpy as np

from aeflab.analysis.calibration.heater_plan import HeaterPlan
from aeflab.arrays import BoolArray, FloatArray
from aeflab_procedures.alignment.dither import Look
from aeflab_procedures.alignment.evidence import Evidence
from aeflab_procedures.alignment.lock import Lock, PlanChangedError, RingLostError
from aeflab_procedures.framework.session import Session

_NEAR_DITHERS = 4.0  # a centre within this many half-spans of the dither is known well enough to go to
_NEAR_HALF_WIDTHS = 5.0
_LEAST_CONTRAST = 0.15  # a ring at that distance gives 40% or more
_USABLE_CONTRAST = 0.4  # on the probe: the electrode then reaches 0.8 half-widths each way
_LEAST_SHARE = 0.004  # the paper's lossy ring drops this much at ten half-widths
_OVER_STRAY, _SURE_SHARE = 3.0, 0.03  # the second is twice the most that stray light is assumed to give
_FAR_SHARE, _FAR_STRIDE = 0.001, 2.5  # a ring that drops less is 19 half-widths off or more, so a step can be longer
_FIRST_RING_STEPS = 100  # over a heater's range, while nothing is known of how far that is
_MOST_STEPS = 600
_CLEARLY_BRIGHTER = 2.0  # stray light and the fibres wander by far less
_MOST_PLANS = 5
_COVERAGE_BINS = 48
_DOUBTED_ENDS = 0.05  # of a walk: its slow heat and the crosstalk of later heaters are not known yet
_DRIFT_WAIT_S = 8.0
_MEASURING_STEP = 3.0  # half-widths
_LONGEST_RESPONSE_S = 2.0


class TooRestlessError(Exception):
    """The ring moved too much by itself for its heater to be measured. Trying again may work."""


def is_near(look: Look, wide_v: float, half_widths_per_v: float) -> bool:
    """Whether the last ring of a wide look is so near that its place is known."""
    sighting, near_v = look.sightings[-1], max(_NEAR_DITHERS * wide_v, _NEAR_HALF_WIDTHS / half_widths_per_v)
    is_bright = look.dropped_share is None or look.dropped_share >= _LEAST_SHARE
    return is_bright and sighting.contrast > _LEAST_CONTRAST and abs(sighting.centre_v) <= near_v


def stride(look: Look, wide_v: float, half_widths_per_v: float) -> float:
    """How many volts' worth a ring can be moved without passing the probe unseen."""
    is_far = look.dropped_share is not None and look.dropped_share < _FAR_SHARE
    return max(2 * wide_v, 4 / half_widths_per_v) * (_FAR_STRIDE if is_far else 1.0)


class RingSearch:
    def __init__(self, session: Session, lock: Lock, channel: int, stage: int) -> None:
        self._session, self._heating, self._lock, self._dither = session, session.heating, lock, lock.dither
        self._channel, self._stage = channel, stage
        self._ring = session.chip.column(channel)[stage]
        self._evidence = Evidence(session, channel, self._ring)
        self._least_share = 1.0
        self._held_before = list(lock.found)
        self._walks: list[list[tuple[FloatArray, float]]] = []
        """The heaters' powers and the probe at each step of each walk."""

    def find(self) -> None:
        """Leave the ring on the probe, and among those that the lock holds."""
        lock, ring = self._lock, self._ring
        if ring in lock.found:
            lock.found.remove(ring)
            try:
                self._search()
            finally:
                lock.found.append(ring)
            return
        self._search()
        self._learn_direction()
        lock.found.append(ring)
        try:
            lock.centre(self._channel, self._stage)
            self._measure()
        except (RingLostError, TooRestlessError):
            lock.found.remove(ring)
            raise
        except PlanChangedError:
            pass  # its heater is known well enough to hold it, and is measured again once the chip is calm
        if ring in self._dither.heater_w_per_v:
            self._try_electrode()
        lock.copy_to_unfound()

    def _try_electrode(self) -> None:
        """The heater's wiggle has put the ring on the probe, where even a weak electrode shows."""
        w_per_v = self._dither.heater_w_per_v.pop(self._ring)
        if self._dither.look(self._channel, self._stage, wide=True).sightings[-1].contrast > _USABLE_CONTRAST:
            self._lock.found.remove(self._ring)
            raise TooRestlessError  # the walk missed it, and the next search starts beside it
        self._dither.heater_w_per_v[self._ring] = w_per_v

    @property
    def _moved_rings(self) -> list[int]:
        return [*self._lock.found, self._ring]

    def _look(self) -> Look:
        """A wide look at the ring, with those before it near the probe."""
        look = self._dither.look(self._channel, self._stage, wide=True)
        if not self._lock.are_near(self._lock.offsets_nm(self._channel, look) / 2):
            self._lock.centre(self._channel, self._stage - 1)
            look = self._dither.look(self._channel, self._stage, wide=True)
        return look

    def _is_near(self, look: Look) -> bool:
        """Stray light wanders, so a ring must stand clear of the least that has been seen."""
        share = look.dropped_share
        if share is not None:
            self._least_share = min(self._least_share, share)
            if share < min(_OVER_STRAY * self._least_share, _SURE_SHARE):
                return False
        return is_near(look, self._dither.wide_v(self._ring), self._dither.half_widths_per_v[self._ring])

    def _alone_w(self, by_nm: float) -> FloatArray:
        """The change of the heaters that moves this ring, and none that has been found."""
        return self._heating.powers_to_move_w(by_nm * np.eye(len(self._lock.nm_per_v))[self._ring], self._moved_rings)

    def _move(self, by_nm: float, look: Look) -> None:
        """Move this ring, and put those before it back where ``look`` says that they belong."""
        moves_nm = self._lock.correction_nm(self._lock.offsets_nm(self._channel, look))
        moves_nm[self._ring] = by_nm
        self._heating.move_by(moves_nm, self._moved_rings)

    def _step_nm(self, look: Look) -> float:
        lock, heating, ring = self._lock, self._heating, self._ring
        wide_v, steepness = self._dither.wide_v(ring), self._dither.half_widths_per_v[ring]
        step_nm = abs(lock.nm_per_v[ring]) * stride(look, wide_v, steepness)
        if lock.found:
            return float(step_nm)
        usual_v = max(2 * wide_v, 4 / steepness)
        cautious_nm = heating.max_w * heating.nm_per_w[ring, ring] / _FIRST_RING_STEPS
        return float(min(step_nm, cautious_nm * stride(look, wide_v, steepness) / usual_v))

    def _search(self) -> None:
        """Walk over the heater's range. If that is not enough, try the probes that show the rest of the FSR."""
        lock = self._lock
        for _ in range(_MOST_PLANS):
            lock.centre(self._channel, self._stage - 1)
            if self._walk():
                return
            self._evidence.raise_if_dead()
            if self._evidence.passed_the_probe and self._walk_by_heater():
                return
            if (plan := self._most_revealing_plan()) is None:
                break
            lock.follow(plan)
        raise self._evidence.out_of_reach(lock.probes_nm, lock.fsr_nm, float(self._covered.mean()), lock.probe_is_free)

    def _walk_by_heater(self) -> bool:
        """Walk again, with the heater's wiggle in place of the electrode's, which showed nothing."""
        dither, ring = self._dither, self._ring
        if ring in dither.heater_w_per_v or ring in self._held_before:
            return False
        dither.heater_w_per_v[ring] = float(abs(self._lock.nm_per_v[ring]) / self._heating.nm_per_w[ring, ring])
        if not (is_found := self._walk()):
            del dither.heater_w_per_v[ring]
        return is_found

    def _walk(self) -> bool:
        """Go the way in which the ring gets brighter, and at the end of the range the other way from the start."""
        direction, place_nm, visited_nm, ends_met = 1.0, 0.0, [0.0], 0
        first_w = None
        self._walks.append([])
        for _ in range(_MOST_STEPS):
            look = self._look()
            if first_w is None:
                self._evidence.require_light(look)
                self._dither.turn_up_if_dim(look)
            if self._is_near(look):
                return True
            self._evidence.add(look, self._phase_nm())
            brightness = look.sightings[-1].brightest_w / (look.reaching_w if look.dropped_share else 1.0)
            if len(visited_nm) == 2 and not ends_met and first_w is not None and brightness < 0.9 * first_w:
                direction = -direction
            first_w = brightness if first_w is None else first_w
            step_nm = self._step_nm(look)
            self._walks[-1].append((self._heating.powers_w, float(self._lock.probes_nm[0])))
            if (room := self._heating.room(self._alone_w(direction * step_nm))) < 0.2:
                if (ends_met := ends_met + 1) == 2:
                    return False
                direction = -direction
            furthest_nm = max(visited_nm) if direction > 0 else min(visited_nm)
            by_nm = furthest_nm + direction * step_nm - place_nm
            room = min(self._heating.room(self._alone_w(by_nm)), 1.0)
            self._move(room * by_nm, look)
            place_nm += room * by_nm
            visited_nm.append(place_nm)
        return False

    def _phase_nm(self, powers_w: FloatArray | None = None, probe_move_nm: float = 0.0) -> float:
        """How far the ring has been moved against the probe, from some unknown start."""
        heating = self._heating
        shift_nm = heating.nm_per_w[self._ring] @ (heating.powers_w if powers_w is None else powers_w)
        return float(shift_nm - self._lock.probes_nm[0] - probe_move_nm)

    def _bins(self, from_nm: float, to_nm: float) -> list[int]:
        """The parts of the FSR that a walk between these places is sure to show."""
        doubt_nm = _DOUBTED_ENDS * (to_nm - from_nm)
        from_nm, to_nm = from_nm + doubt_nm, to_nm - doubt_nm
        first, last = np.floor(np.array([from_nm, to_nm]) / self._lock.fsr_nm * _COVERAGE_BINS + 0.5).astype(int)
        return [number % _COVERAGE_BINS for number in range(first, min(last, first + _COVERAGE_BINS))]

    @property
    def _covered(self) -> BoolArray:
        """The parts of the FSR in which the ring has been looked for, by what is known of its heater now."""
        covered, nm_per_w = np.zeros(_COVERAGE_BINS, dtype=bool), self._heating.nm_per_w[self._ring]
        for walk in filter(None, self._walks):
            phases_nm = [float(nm_per_w @ powers_w) - probe_nm for powers_w, probe_nm in walk]
            covered[self._bins(min(phases_nm), max(phases_nm))] = True
        return covered

    def _most_revealing_plan(self) -> HeaterPlan | None:
        """The probe and orders from which the ring's heater reaches the most of the FSR that has not been seen."""
        lock, heating = self._lock, self._heating
        if not lock.found:
            return None
        self._move(self._middle_nm(), self._look())
        lock.centre(self._channel, self._stage - 1)
        lock.measure_tuning()
        per_nm_w, covered, best, most = self._alone_w(1.0), self._covered, None, 0
        matters = np.abs(per_nm_w) > 0.1 * np.abs(per_nm_w).max()
        for plan in sorted(lock.plans(), key=lambda plan: -plan.headroom):
            if plan.headroom < 0.02:
                break
            powers_w = heating.powers_w
            powers_w[lock.found] = plan.heaters * heating.max_w
            ends_nm = np.sort([-powers_w[matters], heating.max_w - powers_w[matters]] / per_nm_w[matters], axis=0)
            phase_nm = self._phase_nm(powers_w, plan.probe_move_nm)
            seen = self._bins(phase_nm + ends_nm[0].max(), phase_nm + ends_nm[1].min())
            unseen = np.count_nonzero(~covered[seen])
            if unseen > most:
                best, most = plan, int(unseen)
        return best

    def _middle_nm(self) -> float:
        """The move that brings this ring's heater back to the middle of its range."""
        heating, per_nm_w = self._heating, self._alone_w(1.0)
        by_nm = float((heating.max_w / 2 - heating.powers_w[self._ring]) / per_nm_w[self._ring])
        return by_nm * min(heating.room(by_nm * per_nm_w), 1.0) if by_nm else 0.0

    def _learn_direction(self) -> None:
        """Which way the electrode is wired, and roughly how strong the heater is. Heat moves a ring to the red."""
        lock, heating, ring = self._lock, self._heating, self._ring
        wide_v = self._dither.wide_v(ring)
        earlier_v, look = self._look().sightings[-1].centre_v, self._look()
        before_v = look.sightings[-1].centre_v
        if not abs(before_v - earlier_v) < 0.15 * (wide_v + abs(before_v)):
            self._session.bench.wait(_DRIFT_WAIT_S)
            raise TooRestlessError
        by_nm = 0.6 * self._step_nm(look)
        for _ in range(8):
            by_nm *= 1 if heating.room(self._alone_w(by_nm)) >= min(heating.room(self._alone_w(-by_nm)), 1) else -1
            if heating.room(self._alone_w(by_nm)) < 1:
                break
            self._move(by_nm, look)
            after = self._dither.look(self._channel, self._stage, wide=True)
            moved_v = after.sightings[-1].centre_v - before_v
            is_seen = abs(after.sightings[-1].centre_v) < 3 * _NEAR_DITHERS * wide_v
            if is_seen and abs(moved_v) > 0.4 * wide_v + 0.1 * abs(before_v):
                lock.nm_per_v[ring] = -np.sign(moved_v * by_nm) * abs(lock.nm_per_v[ring])
                # Far off, a distance is rough. The other heaters are then a better guide than this one step.
                if not lock.found or not 0.4 < abs(moved_v * lock.nm_per_v[ring] / by_nm) < 2.5:
                    heating.nm_per_w[:, ring] *= abs(moved_v * lock.nm_per_v[ring] / by_nm)
                return
            # Light that interferes with the ring's bends its far flank. The distance is then wrong, but not the side.
            brighter = after.sightings[-1].brightest_w / look.sightings[-1].brightest_w
            is_same_side = abs(before_v) > wide_v and after.sightings[-1].centre_v * np.sign(before_v) > wide_v
            if is_same_side and not 1 / _CLEARLY_BRIGHTER < brighter < _CLEARLY_BRIGHTER:
                lock.nm_per_v[ring] = np.sign(before_v * by_nm * (brighter - 1)) * abs(lock.nm_per_v[ring])
                self._move(-by_nm * (brighter < 1), after)
                return
            self._move(-by_nm, after)
            by_nm *= 2.5 if is_seen else 0.4
            look = self._look()
            before_v = look.sightings[-1].centre_v
            if not self._is_near(look):
                raise TooRestlessError
        raise self._evidence.dead_heater()

    def _measure(self) -> None:
        """The ring's width, and what its heater does to it and to the rings before it."""
        lock, heating, ring, channel = self._lock, self._heating, self._ring, self._channel
        if np.isfinite(steepness := self._look().sightings[-1].half_widths_per_v):
            self._dither.half_widths_per_v[ring] = steepness
        held, resting_w = self._session.chip.column(channel)[: self._stage + 1], heating.powers_w
        step_w = np.zeros(len(resting_w))
        step_w[ring] = _MEASURING_STEP * lock.half_width_nm(ring) / heating.nm_per_w[ring, ring]
        step_w = np.minimum(step_w, heating.max_w / 2)
        middle_w = np.clip(resting_w, step_w / 2, heating.max_w - step_w / 2)

        def offsets_at_nm(powers_w: FloatArray) -> FloatArray:
            heating.set_powers(powers_w)
            return lock.offsets_nm(channel, self._dither.look(channel, self._stage))

        while True:
            # Two steps each way, so that a steady drift cancels. A second look shows if the first came too soon.
            low, high, still_high, low_again, still_low = (
                offsets_at_nm(middle_w + side * step_w) for side in (-0.5, 0.5, 0.5, -0.5, -0.5)
            )
            moved_nm = (high + still_high) / 2 - (low + low_again) / 2
            creep = (still_high - high + low_again - still_low)[ring] / 2 / moved_nm[ring]
            if not creep > 0.15 or heating.response_s >= _LONGEST_RESPONSE_S:
                break
            heating.response_s = min(4 * heating.response_s + 0.05, _LONGEST_RESPONSE_S)
        heating.set_powers(resting_w)
        nm_per_w = moved_nm[held] / step_w[ring]
        if not (np.isfinite(nm_per_w).all() and 0.3 < nm_per_w[-1] / heating.nm_per_w[ring, ring] < 3):
            raise TooRestlessError
        heating.nm_per_w[held, ring] = np.clip(nm_per_w, 0.0, np.r_[[0.4] * self._stage, 1.0] * nm_per_w[-1])
