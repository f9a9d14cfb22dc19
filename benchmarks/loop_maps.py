"""The four stability maps beside a lean pure-Python loop over the same steps."""

import time

import numpy as np

from aeflab.model.loop import MAP_DELAYS, MAP_KI, MAP_KP, stability_map

LOADS = [1.0] * 2000 + [1.25] * 2500 + [0.85] * 2500
SET_POINTS = (1 - np.random.default_rng(0).normal(0, 0.002, 7000)).tolist()


def lean_verdict(kp, ki, delay_steps):
    """Local floats only, with no call in the loop but two appends."""
    power, integral, ki_dt, drives, errors = 1.0, 1.0, ki * 0.002, [1.0] * (delay_steps + 1), []
    for load, set_point, delayed in zip(LOADS, SET_POINTS, drives, strict=False):
        power += 0.002 * (delayed - power)
        error = set_point - load * power
        integral += ki_dt * error
        drive = kp * error + integral
        drives.append(0.0 if drive < 0.0 else 6.0 if drive > 6.0 else drive)
        errors.append(error)
    return min(errors) >= -3 and sum(map(abs, errors[-1400:])) <= 0.08 * 1400


def main():
    times_s = []
    for _ in range(3):
        start = time.process_time()
        maps = [stability_map(delay) for delay in MAP_DELAYS]
        times_s.append(time.process_time() - start)
    ours_s, start = float(np.median(times_s)), time.process_time()
    lean = [
        [[lean_verdict(kp, ki, round(delay / 0.002)) for kp in MAP_KP.tolist()] for ki in MAP_KI.tolist()]
        for delay in MAP_DELAYS
    ]
    lean_s = time.process_time() - start
    differing = int((np.array(lean) != [each.paper_stable for each in maps]).sum())
    print("four maps, 42.6 million steps  CPU s")
    print(f"lean Python loop               {lean_s:.2f}")
    print(f"aeflab                         {ours_s:.3f}")
    print(f"ratio                          {lean_s / ours_s:.0f} (target 30)")
    print(f"cells that differ              {differing} of {np.size(lean)}")


if __name__ == "__main__":
    main()
