"""Reaching as much of a rack as answers, and making it safe from whatever state a dead process left."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from aeflab.bench.backend import Backend
from aeflab.bench.control.sources import Bank, Sources, source_groups
from aeflab.bench.loading.checks import resource_clashes
from aeflab.bench.loading.load import read_bench
from aeflab.bench.rack import Rack
from aeflab.bench.registry import find_backend, find_driver
from aeflab.bench.roles import Link, VoltageSource
from aeflab.bench.safety import safe_state
from aeflab.bench.safety.locks import owning
from aeflab.bench.stopping import signals
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError, UnsafeError


@contextmanager
def loose_rack(
    config: BenchConfig, backend: Backend | None = None, without: Collection[str] = ()
) -> Iterator[tuple[Rack, dict[str, str]]]:
    """An owned but unconnected rack, less the instruments whose entries are unusable, and why each of those is.

    Leaving it moves nothing.
    """
    with ExitStack() as resources:
        backend = backend or find_backend(config.backend)(config)
        unusable = dict(_unusable(config, backend))
        usable = {name: entry for name, entry in config.instruments.items() if name not in (*unusable, *without)}
        config = config.model_copy(update={"instruments": usable})
        if backend.exclusive:
            resources.enter_context(owning(config))
        rack = Rack(config, backend)
        resources.callback(rack.close)
        yield rack, unusable


def banks_of(rack: Rack) -> list[Bank]:
    """The wired outputs of those sources that the rack has."""
    banks = []
    for group in source_groups(rack.config):
        ports = tuple(port for port in group.wired if isinstance(rack.instruments.get(port.instrument), VoltageSource))
        banks += Sources(rack, replace(group, ports=ports)).banks
    return banks


def rescue(source: str | Path | BenchConfig, *, backend: Backend | None = None) -> list[str]:
    """Make a bench safe, and return the instruments that were seen to. Raises ``UnsafeError`` for any that was not.

    Nothing waits for the whole rack to connect, so the light goes off first, and no signal cuts the ramps short.
    """
    config = source if isinstance(source, BenchConfig) else read_bench(source)[0]
    if backend is None and config.clock_speed != 1 and not _is_all_emulated(config):
        config = config.model_copy(update={"clock_speed": 1.0})
    with loose_rack(config, backend) as (rack, unusable), _deaf_to_signals():
        banks = banks_of(rack)
        reached = {(bank.name, channel) for bank in banks for channel in bank.channels}
        left = [f"{name}: {cause}" for name, cause in unusable.items()] + [
            f"{port}: there is no such voltage source. Correct the bench file."
            for group in source_groups(config)
            for port in group.wired
            if (port.instrument, port.channel) not in reached and port.instrument not in unusable
        ]
        try:
            safe_state.make_safe(rack, banks)
        except UnsafeError as error:
            left += [line.strip() for line in str(error).splitlines()[1:]]
        if left:
            raise safe_state.unsafe_error(left)
        return [name for name in config.instruments if name in rack.identities]


def _is_all_emulated(config: BenchConfig) -> bool:
    with loose_rack(config) as (rack, _):
        # One that does not answer now may answer in a moment, and be real.
        return all(rack.answers(name) and rack.identities[name].is_emulator for name in rack.instruments)


def _unusable(config: BenchConfig, backend: Backend) -> Iterator[tuple[str, str]]:
    clashes = resource_clashes(config)
    for name, entry in config.instruments.items():
        try:
            find_driver(entry.driver)(Link(name, entry.resource, backend, backend.clock, options=entry.options))
        except InputError as error:
            yield name, str(error).removeprefix(f"{name}: ")
        else:
            if name in clashes:
                yield name, clashes[name]


class _Deaf:
    def request_stop(self, reason: str) -> None:
        """Stopping means making safe, which is under way."""


@contextmanager
def _deaf_to_signals() -> Iterator[None]:
    deaf = _Deaf()
    with signals.signals_deferred():
        signals.watch(deaf)
        try:
            yield
        finally:
            signals.unwatch(deaf)
