"""Calibrate unkind chips, told only their wiring and limits, and judge each result by the truth.

A chip takes 5 to 30 s, so the whole campaign takes hours. With --keep it can be run in slices that add up.
"""

import argparse
import itertools
import json
import tempfile
import time
from pathlib import Path

import numpy as np
from _jobs import attention_rows

from aeflab import open_bench
from aeflab.errors import AeflabError
from aeflab_procedures import Calibrate, Softmax, run
from aeflab_sim.alignability import heater_room_nm
from aeflab_sim.settings.realism import EFFECTS, as_options, random_effects
from aeflab_sim.truth import true_max_rel_error

COLUMNS = {
    "ideal": "high-q",
    "typical": "high-q,realism=typical",
    "fdtd": "fdtd,realism=typical",
    "harsh": "high-q,realism=harsh",
}
OTHER_EFFECTS = ["stage_reflection=0.01", "splitting_pm=20", "tuning_curvature_per_v=0.002", "hysteresis_fraction=0.02"]
OTHER_EFFECTS += ["power_shift_pm_per_mw=0.5", "heater_slow_s=10,heater_slow_fraction=0.2"]
SEEDS, RANDOM_CHIPS = 50, 300


def chips(group):
    """The name and the options of each chip. A column's seeds come with no nominal values, and with wrong ones."""
    if group == "random":
        return [(seed, f"high-q,seed={seed},{as_options(random_effects(seed))}") for seed in range(RANDOM_CHIPS)]
    if group == "alone":
        alone = {name: as_options(effect.at("typical")) for name, effect in EFFECTS.items()}
        return [(name, f"high-q,seed=1,{keys}") for name, keys in (alone | {k: k for k in OTHER_EFFECTS}).items()]
    wrong = "nominal_error=1.3" if group == "ideal" else "nominal=drawn"
    # Each seed with one kind of file first, so that a short run sees more chips.
    files = [("nominal=none", wrong)[(seed + turn) % 2] + f",seed={seed}" for turn in (0, 1) for seed in range(SEEDS)]
    return [(options, f"{COLUMNS[group]},{options}") for options in files]


def trial(options, rows):
    with open_bench(f"sim:{options}") as bench, tempfile.TemporaryDirectory() as out:
        start_s, found = time.process_time(), {"heater_room_nm": heater_room_nm(bench.backend)}

        def judge(topic, record):
            if topic == "calibration" and record.step == "verified":
                found["true"] = true_max_rel_error(bench.backend, record)
                found["live"] = true_max_rel_error(bench.backend, record, live=True)

        try:
            outcome = run(Calibrate(), bench, out=out, hold=True, on_event=judge)
            found |= {"measured": outcome.result["max_rel_error"], "limited_by": outcome.result["limited_by"]}
            found |= {"bench_s": outcome.result["total_bench_seconds"], "cpu_s": time.process_time() - start_s}
            if rows:
                result = run(
                    Softmax(calibration=outcome.calibration, logits=attention_rows(rows)), bench, out=out
                ).result
                found |= {"p95": result["row_error"]["p95"], "rows_per_s": result["rows_per_second"]}
        except AeflabError as error:
            found["error"] = str(error)
        bench.make_safe()
    return found


def summarise(group, results):
    passed = [each for each in results if "measured" in each]
    false = [each["name"] for each in passed if max(each["true"], each["live"]) > 2 * each["measured"] + 0.002]
    print(f"{group}: {len(passed)} of {len(results)} calibrate; false passes: {false or 'none'}")
    for key, form in {
        "true": ".3%",
        "measured": ".3%",
        "p95": ".3%",
        "rows_per_s": ".2f",
        "bench_s": ".0f",
        "cpu_s": ".1f",
    }.items():
        if values := [each[key] for each in passed if key in each]:
            print(f"  {key:11}median {np.median(values):{form}}, highest {max(values):{form}} ({len(values)} chips)")
    for each in results:
        if "error" in each:
            print(f"  {each['name']} (true room of the heaters {each['heater_room_nm']:.2f} nm): {each['error']}")
        elif group == "alone":
            print(f"  {each['name']:44}true {each['true']:.3%}, measured {each['measured']:.3%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=[*COLUMNS, "alone", "random"])
    parser.add_argument("--chips", type=int, default=RANDOM_CHIPS, help="at most so many of each group")
    parser.add_argument("--with-rows", type=int, default=2 * SEEDS, help="run 200 rows on so many of each column")
    parser.add_argument("--keep", type=Path, help="a file of the results so far, which is read and added to")
    arguments = parser.parse_args()
    kept = arguments.keep.read_text(encoding="utf-8") if arguments.keep and arguments.keep.exists() else ""
    results = {(each["group"], each["name"]): each for each in map(json.loads, kept.splitlines())}
    lists = [
        [(group, number, *chip) for number, chip in enumerate(chips(group)[: arguments.chips])]
        for group in arguments.groups
    ]
    for group, number, name, options in filter(None, itertools.chain(*itertools.zip_longest(*lists))):
        if (group, name) not in results:
            rows = 200 if group in COLUMNS and number < arguments.with_rows else 0
            results[group, name] = {"group": group, "name": name, **trial(options, rows)}
            if arguments.keep:
                with arguments.keep.open("a", encoding="utf-8") as file:
                    print(json.dumps(results[group, name]), file=file)
    for group in arguments.groups:
        summarise(group, [each for each in results.values() if each["group"] == group])


if __name__ == "__main__":
    main()
