"""A served virtual bench for other people's clients, and a look at what they really did to it."""

import importlib
import os
import time
from contextlib import closing, contextmanager

import pytest

from aeflab.bench.loading.load import load_bench
from aeflab_drivers.transport.visa import VisaBackend
from aeflab_sim.server import serve
from support.emulated import Emulated


def peer(module):
    try:
        return importlib.import_module(module)
    except ImportError as error:
        return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {module}: {error}")


def eventually(condition, seconds=10.0):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


class Served(Emulated):
    """Our own drivers reach it through VISA. ``backend`` is theirs, and ``virtual`` is the server's."""

    def __init__(self, form, server, backend):
        self.server, self.virtual = server, server.backend
        self.config, self.backend, self.clock = backend.config, backend, backend.clock
        self.name = self.name_in(form)

    def address(self, name=None):
        return self.config.instruments[name or self.name].resource

    def errors(self, name=None):
        with self.virtual.rig.present() as rig:
            return list(getattr(rig.emulators[name or self.name], "errors", []))


@contextmanager
def served(form, *, speed=100.0, serial=False):
    with (
        serve(load_bench(f"sim:high-q,rings=1,{form}"), speed=speed, ptys=serial) as server,
        closing(VisaBackend(server.bench(serial=serial))) as backend,
    ):
        yield Served(form, server, backend)
