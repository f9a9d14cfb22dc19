"""The design search: its errors beside the best known, and its time beside plain multi-start SLSQP."""

import time

import numpy as np
from scipy.optimize import minimize

from aeflab.model.design import design_cascade, evaluate_design
from aeflab.model.rows import sample_rows
from aeflab.model.softmax_design import design_for_softmax, design_row_error

# (rings, L, swing, the best max relative error known from multi-start SLSQP)
BEST_KNOWN = (
    (4, 8, 3.6, 0.0268),
    (5, 8, 3.6, 0.00383),
    (5, 8, 5.3, 0.00117),
    (6, 8, 3.6, 0.00056),
    (7, 12, 5.3, 0.00071),
)
STARTS = 10


def plain_slsqp(rings, range_l, swing):
    """The textbook way: random starts of the epigraph form on an even grid, with exact derivatives."""
    control, rng = np.linspace(0, range_l, 201)[:, np.newaxis], np.random.default_rng(0)
    ones, last = np.ones_like(control), np.eye(2 * rings + 2)[-1]

    def slack(x):
        residual = x[-2] - np.log1p((x[:rings] + x[rings:-2] * control) ** 2).sum(axis=1) - control[:, 0]
        return np.concatenate([x[-1] - residual, x[-1] + residual])

    def normals(x):
        offsets = x[:rings] + x[rings:-2] * control
        slopes = -2 * offsets / (1 + offsets**2)
        rows = np.hstack([slopes, slopes * control, ones])
        return np.block([[-rows, ones], [rows, ones]])

    errors = []
    for _ in range(STARTS):
        found = minimize(
            lambda x: x[-1],
            np.concatenate([rng.uniform(-swing - 1, 0, rings), rng.uniform(0.3, 1, rings) * swing / range_l, [10, 5]]),
            jac=lambda x: last.copy(),
            method="SLSQP",
            bounds=[(-20, 20)] * rings + [(1e-4, swing / range_l)] * rings + [(None, None)] * 2,
            constraints={"type": "ineq", "fun": slack, "jac": normals},
            options={"maxiter": 300, "ftol": 1e-9},
        )
        errors.append(evaluate_design(found.x[:rings], found.x[rings:-2], range_l).max_rel_error)
    return min(errors)


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def design_for_rows():
    """Designed on half of the bundled rows and judged on the other half, beside the design for the exponential."""
    seen, unseen = np.split(sample_rows(), 2)
    print("for softmax, swing 5.3  L     p95 row error  flank (dB)  CPU s  for exp, L=8: p95  flank (dB)  time ratio")
    for rings in (4, 5, 7):
        found, rows_s = timed(design_for_softmax, rings, logits=seen, max_swing=5.3)
        plain, exp_s = timed(design_cascade, rings, 8, "per-ring", max_swing=5.3)
        ours, theirs = (design_row_error(design, logits=unseen)["p95"] for design in (found.design, plain))
        print(
            f"N={rings:<21} {found.design.range_l:<5g} {ours:<14.4%} {found.design.flank_loss_db:<11.1f} "
            f"{rows_s:<6.2f} {theirs:<18.4%} {plain.flank_loss_db:<11.1f} {rows_s / exp_s:.1f}"
        )


def main():
    print(f"per-ring design       error    best known  CPU s (target 2)  SLSQP x{STARTS}: error  CPU s  time ratio")
    for rings, range_l, swing, best in BEST_KNOWN:
        design, ours_s = timed(design_cascade, rings, range_l, "per-ring", max_swing=swing)
        error, plain_s = timed(plain_slsqp, rings, range_l, swing)
        print(
            f"N={rings} L={range_l:<2} swing={swing}    {design.max_rel_error:.4%}  {best:<10.3%}  {ours_s:<16.2f}  "
            f"{error:<16.4%}  {plain_s:<5.2f}  {plain_s / ours_s:.1f}"
        )
    slowest_s = max(timed(design_cascade, rings, 8, "identical")[1] for rings in range(1, 33))
    print(f"identical, slowest of 1 to 32 rings: {1000 * slowest_s:.1f} ms (target 50)")
    design_for_rows()


if __name__ == "__main__":
    main()
