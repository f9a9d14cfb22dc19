"""Fitting a long sweep, beside a loop of lmfit over the same windows, and at ten times the size."""

import time
import tracemalloc
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from aeflab.analysis.resonance import fit_resonance
from aeflab.analysis.spectrum import SpectrumFit, fit_spectrum

POINTS, LINES, FINESSE, REPEATS = 1_000_000, 100, 80.0, 5
SCANS = 2000


def sweep(points: int, lines: int) -> tuple[np.ndarray, np.ndarray]:
    """A through port from 1500 to 1600 nm under a grating envelope, with 0.5% noise."""
    x = np.linspace(1500.0, 1600.0, points)
    order = lines * (1 / x - 1 / x[-1]) / (1 / x[0] - 1 / x[-1]) + 0.5
    line = 1 / (1 + (np.sin(np.pi * order) / np.sin(np.pi / (2 * FINESSE))) ** 2)
    power = np.exp(-(((x - 1550.0) / 50.0) ** 2)) * (1 - 0.9 * line)
    return x, power + 0.005 * np.random.default_rng(1).standard_normal(points)


def lmfit_loop(x: np.ndarray, y: np.ndarray, fit: SpectrumFit) -> np.ndarray:
    """The centre and the Q of each line. lmfit is handed the windows, so it has no search to do."""
    from lmfit.models import LinearModel, LorentzianModel

    model, found = LorentzianModel() + LinearModel(), []
    for line in fit.resonances:
        window = slice(x.searchsorted(line.window_nm[0]), x.searchsorted(line.window_nm[1], "right"))
        origin = x[window][np.argmin(y[window])]
        offsets, power = x[window] - origin, y[window]
        level, sigma = np.median(power), np.ptp(offsets) / 20
        area = (power.min() - level) * np.pi * sigma
        start = model.make_params(center=0.0, sigma=sigma, amplitude=area, slope=0.0, intercept=level)
        best = model.fit(power, start, x=offsets).params
        centre = origin + best["center"].value
        found.append((centre, centre / best["fwhm"].value))
    return np.array(found)


def solver_row() -> tuple[str, str, str, str]:
    """Why there is a solver of our own: short scans, as a characterisation has thousands of, beside a loop of scipy."""
    volts, rng = np.linspace(-3.0, 3.0, 25), np.random.default_rng(0)
    scans = 1 / (1 + (volts - rng.uniform(-1, 1, (SCANS, 1))) ** 2) + rng.normal(0, 1e-3, (SCANS, volts.size))

    def residuals(p: np.ndarray, scan: np.ndarray) -> np.ndarray:
        return p[2] / (1 + ((volts - p[0]) / p[1]) ** 2) - scan

    def jacobian(p: np.ndarray, scan: np.ndarray) -> np.ndarray:
        u = (volts - p[0]) / p[1]
        shape = 1 / (1 + u * u)
        by_centre = 2 * p[2] * u * shape**2 / p[1]
        return np.column_stack([by_centre, by_centre * u, shape])

    def scipy_loop() -> None:
        for scan in scans:
            least_squares(residuals, [volts[scan.argmax()], 1.0, scan.max()], jacobian, method="lm", args=(scan,))

    ours = cpu_seconds(lambda: fit_resonance(volts, scans, free=("centre", "width", "height")), 3)
    return f"{SCANS} short scans at once", f"{cpu_seconds(scipy_loop, 3) / ours:.1f}x as fast", "scipy, one by one", ""


def speed_ratio(ours: Callable[[], object], theirs: Callable[[], object]) -> float:
    """Timed in turns, so that a busy machine slows both alike."""
    times = [(cpu_seconds(ours, 2), cpu_seconds(theirs, 1)) for _ in range(3)]
    return min(their_s for _, their_s in times) / min(our_s for our_s, _ in times)


def cpu_seconds(job: Callable[[], object], repeats: int = REPEATS) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def peak_bytes(job: Callable[[], object]) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    x, y = sweep(POINTS, LINES)
    fit = fit_spectrum(x, y)
    theirs = lmfit_loop(x, y, fit)
    ours = np.array([(line.wavelength_nm, line.q_loaded) for line in fit.resonances])
    our_s = cpu_seconds(lambda: fit_spectrum(x, y))
    speed = speed_ratio(lambda: fit_spectrum(x, y), lambda: lmfit_loop(x, y, fit))
    centre_gap = np.max(np.abs(ours[:, 0] - theirs[:, 0]) * ours[:, 1] / ours[:, 0])
    q_gap = np.max(np.abs(ours[:, 1] / theirs[:, 1] - 1))
    our_bytes = peak_bytes(lambda: fit_spectrum(x, y))
    rows = [
        ("lines found", f"{len(ours)}", f"{LINES} made", f"{LINES}"),
        ("CPU time, search included", f"{our_s:.3f} s", "", ""),
        ("speed over lmfit", f"{speed:.1f}x", "lmfit", "at least 5x"),
        ("worst gap in centre", f"{centre_gap:.2%} of a width", "lmfit", "under 0.5%"),
        ("worst gap in Q", f"{q_gap:.2%}", "lmfit", "under 0.5%"),
    ]
    rippled = y * (1 + 0.02 * np.sin(2 * np.pi * x / 0.2))
    rippled_fit = fit_spectrum(x, rippled)
    ratio = speed_ratio(lambda: fit_spectrum(x, rippled), lambda: lmfit_loop(x, rippled, rippled_fit))
    rows.append(("speed with 2% ripple", f"{ratio:.1f}x", "lmfit", "at least 5x"))
    for name, lines in (("10x points", LINES), ("10x points and lines", 10 * LINES)):
        big = sweep(10 * POINTS, lines)
        big_s = cpu_seconds(lambda big=big: fit_spectrum(*big), 2)
        big_bytes = peak_bytes(lambda big=big: fit_spectrum(*big))
        rows.append((f"{name}: time", f"{big_s / our_s:.1f}x", f"{our_s:.3f} s", "about 10x at most"))
        rows.append(
            (f"{name}: memory", f"{big_bytes / our_bytes:.1f}x", f"{our_bytes / 1e6:.0f} MB", "about 10x at most")
        )
    rows.append(solver_row())
    for row in [("figure", "aeflab", "beside", "target"), *rows]:
        print("{:<30}{:<20}{:<18}{}".format(*row))


if __name__ == "__main__":
    main()
