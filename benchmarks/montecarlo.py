"""The Monte Carlo: its figures beside the paper's, and its time and memory beside one pass over whole arrays."""

import time
import tracemalloc

import numpy as np

from aeflab.model.design import design_cascade
from aeflab.model.montecarlo import monte_carlo
from aeflab.model.spreads import SPREADS

PAPER = {"nominal": (2.17e-4, 5.92e-4, 0.00170, 0.00319), "stress": (7.39e-4, 2.21e-3, 0.00193, 0.00419)}


def whole_arrays(design, spreads, chips):
    """The paper's protocol in plain broadcasting, which returns the median KL divergence."""
    rng, shape = np.random.default_rng(0), (chips, 1, 1, design.rings)
    a = design.a + rng.normal(0, spreads.sigma_a, shape) + rng.normal(0, spreads.sigma_thermal, (chips, 1, 1, 1))
    b = design.b * rng.normal(1, spreads.sigma_b_rel, shape)
    b += rng.normal(0, spreads.sigma_crosstalk / 8, (chips, 1, 1, 1))
    passed = 10 ** (-rng.normal(spreads.stage_loss_db, spreads.sigma_stage_loss_db, shape).sum(axis=-1) / 10)
    control = rng.uniform(0, 8, (chips, 30, 128))
    applied = rng.normal(control, spreads.sigma_control).clip(0, 8)
    readings = passed / (1 + (a + b * applied[..., np.newaxis]) ** 2).prod(axis=-1)
    readings = rng.normal(readings, spreads.sigma_detector).clip(1e-12)
    exact, found = (values / values.sum(axis=-1, keepdims=True) for values in (np.exp(control), readings))
    return np.median((exact * np.log(exact / found)).sum(axis=-1))


def measured(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    seconds = time.process_time() - start
    tracemalloc.start()
    function(*arguments, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, seconds, peak / 1e6


def main():
    design = design_cascade(10, 8, "identical")
    print("ours over the paper's (target 0.9 to 1.1)  KL p50  KL p95  row p50  row p95")
    for name, paper in PAPER.items():
        summary = monte_carlo(design, SPREADS[name]).summary()
        ratios = np.divide([*summary["kl"].values(), *summary["row_error"].values()], paper)
        print(f"{name:<42} " + "   ".join(f"{ratio:.3f}" for ratio in ratios))
    print("\nrun                       CPU s  peak MB  KL p50")
    median, seconds, peak_mb = measured(whole_arrays, design, SPREADS["nominal"], 666)
    print(f"whole arrays, 666 chips   {seconds:<5.2f}  {peak_mb:<7.1f}  {median:.2e}")
    for chips in (666, 6660):
        result, seconds, peak_mb = measured(monte_carlo, design, SPREADS["nominal"], chips=chips)
        print(f"aeflab, {f'{chips} chips':<17} {seconds:<5.2f}  {peak_mb:<7.1f}  {np.median(result.kl):.2e}")


if __name__ == "__main__":
    main()
