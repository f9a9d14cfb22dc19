"""The pytest plug-in: a bench for each test, virtual or from ``--aeflab-bench``.

pytest imports this at every start, so all that it needs beyond pytest is imported when a test asks for a bench.
"""

from collections.abc import Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from aeflab.bench.bench import Bench
    from aeflab.benchfile.schema import BenchConfig
    from aeflab_sim.testing.fixtures import BenchUnderTest, Faults, Truth

_VIRTUAL_ONLY = {"aeflab_truth": "the chip's true values", "aeflab_faults": "fault injection"}
_GIVEN: "pytest.StashKey[BenchConfig]" = pytest.StashKey()
_UNDER_TEST: "pytest.StashKey[BenchUnderTest]" = pytest.StashKey()
_USED_BY_A_FIXTURE = pytest.StashKey[bool]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("aeflab").addoption(
        "--aeflab-bench", metavar="FILE", help="Run the tests that use aeflab_bench on this bench, not a virtual one."
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "aeflab(preset, **options): the virtual bench that aeflab_bench opens")
    if (source := config.getoption("aeflab_bench")) is None:
        return
    from aeflab.bench.loading.load import load_bench
    from aeflab.bench.registry import find_backend
    from aeflab.errors import InputError

    beside = Path(config.invocation_params.dir, source)
    try:
        given = config.stash[_GIVEN] = load_bench(beside if beside.is_file() else source)
    except (InputError, OSError) as error:
        raise pytest.UsageError(f"--aeflab-bench: {error}") from None
    if config.getoption("numprocesses", None) not in (None, 0, 1) and find_backend(given.backend).exclusive:
        raise pytest.UsageError("--aeflab-bench: a bench serves one test at a time. Leave out -n.")


def pytest_report_header(config: pytest.Config) -> list[str]:
    given = config.stash.get(_GIVEN, None)
    return [] if given is None else [f"aeflab bench: {given.source}, with the chip {given.chip.name}"]


def pytest_fixture_setup(fixturedef: "pytest.FixtureDef[Any]", request: pytest.FixtureRequest) -> None:
    if "aeflab_bench" in fixturedef.argnames and fixturedef.argname not in _VIRTUAL_ONLY:
        request.node.stash[_USED_BY_A_FIXTURE] = True


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, None, None]:
    if (under_test := item.stash.get(_UNDER_TEST, None)) is None:
        return (yield)
    try:
        yield
    except BaseException as error:
        under_test.checked = True  # it has failed already, and is made safe all the same
        if under_test.was_signalled(error):
            item.session.shouldstop = f"aeflab: {error}"
        raise
    # Another fixture that has the bench may still put things back, so then the check waits for the teardown.
    if not item.stash.get(_USED_BY_A_FIXTURE, False):
        under_test.checked = True
        _require_safe(item, under_test)
    return None


@pytest.fixture
def aeflab_bench(request: pytest.FixtureRequest) -> Iterator["Bench"]:
    """An open bench, chosen by ``@pytest.mark.aeflab("high-q", rings=5, seed=3)``. The test must leave it safe."""
    from aeflab.errors import UnsafeError
    from aeflab_sim.testing.fixtures import BenchUnderTest

    under_test = request.node.stash[_UNDER_TEST] = BenchUnderTest(_chosen(request))
    try:
        yield under_test.bench
        if not under_test.checked:
            _require_safe(request.node, under_test)
    finally:
        del request.node.stash[_UNDER_TEST]
        try:
            under_test.close()
        except UnsafeError:
            request.session.shouldstop = "aeflab: the bench could not be made safe"
            raise


@pytest.fixture
def aeflab_truth(aeflab_bench: "Bench") -> "Truth":
    """What is really so on the virtual bench. The test is skipped on any other."""
    from aeflab_sim.testing.fixtures import Truth

    _require_virtual(aeflab_bench.config, "aeflab_truth")
    return Truth(aeflab_bench.backend)


@pytest.fixture
def aeflab_faults(aeflab_bench: "Bench") -> "Faults":
    """Makes things go wrong on the virtual bench. The test is skipped on any other."""
    from aeflab_sim.testing.fixtures import Faults

    _require_virtual(aeflab_bench.config, "aeflab_faults")
    return Faults(aeflab_bench.backend)


def _chosen(request: pytest.FixtureRequest) -> "BenchConfig":
    from aeflab.errors import InputError
    from aeflab_sim.testing.requirements import BenchRequirements

    marks = [(mark.args, mark.kwargs) for mark in reversed(list(request.node.iter_markers("aeflab")))]
    if hasattr(request, "param"):
        marks.append(((request.param,), {}))
    try:
        required = BenchRequirements.from_marks(marks)
    except InputError as error:
        raise pytest.fail.Exception(f"@pytest.mark.aeflab: {error}", pytrace=False) from None
    if (given := request.config.stash.get(_GIVEN, None)) is None:
        return required.config
    if unmet := required.unmet_by(given):
        pytest.skip(f"needs {', '.join(unmet)}, which the bench of --aeflab-bench does not offer")
    for name in _VIRTUAL_ONLY.keys() & set(request.fixturenames):
        _require_virtual(given, name)
    return given


def _require_virtual(config: "BenchConfig", fixture: str) -> None:
    if config.backend != "sim":
        pytest.skip(f"needs {_VIRTUAL_ONLY[fixture]}, which only a virtual bench in this process has")


def _require_safe(item: pytest.Item, under_test: "BenchUnderTest") -> None:
    if found := under_test.unsafe_outputs():
        advice = "End with aeflab_bench.make_safe(), or go through aeflab_procedures.run."
        pytest.fail("\n".join([f"{item.name} left the bench unsafe:", *(f"  {x}" for x in found), advice]), False)
