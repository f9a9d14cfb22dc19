"""CPU time of typical work on a virtual bench, through the real drivers, beside the bench time that it stands for."""

import time

import numpy as np

from aeflab.bench.bench import open_bench


def readings(bench, rng):
    for _ in range(3000):
        bench.heaters.set(rng.uniform(4, 4.2, len(bench.chip.rings)))
        bench.wait(0.03)
        bench.read_w(averaging_s=0.005)


def lists(bench, rng):
    outputs = [label for label in bench.chip.ports if label.startswith("output")]
    for _ in range(1000):
        levels_v = rng.uniform(-3, 3, (64 // len(outputs), len(bench.chip.rings)))
        bench.scan(levels_v, outputs, averaging_s=0.001, full_scale_w=1e-3)


def sweeps(bench, rng):
    for _ in range(5):
        bench.sweep(1540, 1560, 0.0005)


def night(bench, rng):
    for _ in range(24):
        bench.clock.sleep(3600)
        bench.read_w()


def calibration(bench, rng):
    """About as much as a calibration does: 15 spectra, 300 lists of mirrored pulses, and 1000 moves with a reading."""
    rings, ports = len(bench.chip.rings), list(bench.chip.ports)
    for _ in range(15):
        bench.sweep(1545, 1560, 0.001)
    for index in range(300):
        levels_v = rng.uniform(0, 2, (500, 1, rings)) * np.array([[1], [-1]])
        bench.scan(levels_v.reshape(-1, rings), ports[: 1 + index % len(ports)], averaging_s=0.001, full_scale_w=1e-3)
    for _ in range(1000):
        bench.heaters.set(rng.uniform(4, 4.2, rings))
        bench.wait(0.05)
        bench.read_w(averaging_s=0.005)


WORK = [
    ("as much as a calibration", "rings=5", calibration),
    ("as much as a calibration", "rings=5,realism=typical", calibration),
    ("as much as a calibration", "rings=5,realism=harsh", calibration),
    ("3000 heater moves and readings", "rings=10", readings),
    ("1000 lists", "rings=10", lists),
    ("1000 lists", "rings=5,drift=typical", lists),
    ("1000 lists", "rings=5,channels=8,topology=wdm", lists),
    ("1000 lists", "rings=5,channels=8,topology=splitter", lists),
    ("5 spectra of 40,001 points", "rings=10", sweeps),
    ("a reading an hour for a day", "rings=5,drift=typical", night),
]


def measure(options, work):
    with open_bench(f"sim:{options}") as bench:
        bench.light.tune([channel.probe_nm or 1550.5 for channel in bench.chip.channels])
        bench.light.set_power_dbm(0.0)
        bench.light.on()
        start_s, start_cpu_s, messages = bench.clock.now(), time.process_time(), bench.backend.exchanges()
        work(bench, np.random.default_rng(0))
        return bench.backend.exchanges() - messages, bench.clock.now() - start_s, time.process_time() - start_cpu_s


def main():
    print(f"{'work':32}{'bench':38}{'messages':>9}{'bench s':>9}{'CPU s':>8}{'ratio':>10}")
    for name, options, work in WORK:
        messages, bench_s, cpu_s = measure(options, work)
        print(f"{name:32}{options:38}{messages:9}{bench_s:9.0f}{cpu_s:8.2f}{bench_s / max(cpu_s, 1e-3):10.0f}")
    print("The target for a whole calibration is a ratio of 20.")


if __name__ == "__main__":
    main()
