"""Virtual benches with changes, in this process or served, and commands run against them in another process."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import asdict

from aeflab.bench.loading.load import config_from
from aeflab.files.documents import Document
from aeflab_sim import truth
from aeflab_sim.server import serve
from aeflab_sim.settings.spec import parse_spec

PATIENCE_S = 60
AEFLAB = ("-m", "aeflab_cli")


def virtual(spec="", **sections):
    """A chip of two rings, unless ``spec`` says otherwise, on a stage that is already at its temperature."""
    section = {"rings": 2, "ambient_c": 25, **parse_spec(spec)}
    sections["chip"] = {"temperature_hold_s": 2.0, **sections.get("chip", {})}
    return config_from(Document("test", {"virtual": section, **sections}), "")


def with_timeouts(config, timeout_s):
    instruments = {name: e.model_copy(update={"timeout_s": timeout_s}) for name, e in config.instruments.items()}
    return config.model_copy(update={"instruments": instruments})


def make_real(backend, name):
    """Give one emulator a serial number like a real instrument's."""
    emulator = backend.rig.emulators[name]
    respond = emulator.respond

    def renamed(message, **options):
        reply = yield from respond(message, **options)
        return reply and reply.replace(b"SIM", b"MY5")

    emulator.respond = renamed


def assert_within_limits(backend):
    seen, limits = asdict(truth.extremes(backend)), backend.config.limits
    allowed = {"electrode_v": limits.electrode_max_v, "heater_v": limits.heater_max_v, "heater_w": limits.heater_max_w}
    allowed |= {"electrode_step_v": limits.max_step_v, "heater_step_v": limits.max_step_v}
    allowed |= {key: getattr(limits, key) for key in ("electrode_slew_v_per_s", "heater_slew_v_per_s")}
    assert {key: seen[key] for key, limit in allowed.items() if seen[key] > limit * 1.002} == {}
    assert seen["laser_dbm"] <= limits.laser_max_dbm + 1e-6


def wait_for(condition, process=None):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.005)
    return value


class Served:
    """A served bench with its file, and the processes that a test starts against it."""

    def __init__(self, server, folder):
        self.server, self.backend, self.folder = server, server.backend, folder
        self.file = folder / "served.yaml"
        server.write_bench(self.file)
        self.processes = []

    @property
    def live(self):
        return truth.unsafe_outputs(self.backend)

    def start(self, *arguments, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.PIPE, "text": True}
        command = [sys.executable, *map(str, arguments)]
        environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        self.processes.append(subprocess.Popen(command, cwd=self.folder, env=environment, **pipes, **options))
        return self.processes[-1]

    def wait_until_live(self, process, *starts):
        wait_for(lambda: all(any(line.startswith(start) for line in self.live) for start in starts), process)

    @property
    def runs(self):
        return sorted((self.folder / "runs").glob("*"), key=lambda path: (path / "bench.yaml").stat().st_mtime)


@contextmanager
def served(config, folder, speed=40):
    with serve(config, speed=speed) as server:
        rig = Served(server, folder)
        try:
            yield rig
        finally:
            for process in rig.processes:
                process.kill()
                process.communicate()
