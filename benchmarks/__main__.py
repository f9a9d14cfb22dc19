"""Run every benchmark, or those named: ``python benchmarks [NAME ...]``. Needs the ``benchmarks`` extra."""

import os
import subprocess
import sys
import time
from pathlib import Path


def main():
    scripts = {path.stem: path for path in sorted(Path(__file__).parent.glob("[!_]*.py"))}
    if unknown := set(sys.argv[1:]) - set(scripts):
        sys.exit(f"There is no benchmark {', '.join(sorted(unknown))}. Choose from: {', '.join(scripts)}.")
    one_thread = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    failed = []
    for name in sys.argv[1:] or scripts:
        print(f"\n== {name}", flush=True)
        start = time.perf_counter()
        if subprocess.run([sys.executable, scripts[name]], env=one_thread, check=False).returncode:
            failed.append(name)
        print(f"({time.perf_counter() - start:.0f} s)")
    sys.exit(f"These did not run to their end: {', '.join(failed)}." if failed else 0)


main()
