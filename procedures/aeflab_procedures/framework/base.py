"""The base of aeflab's procedures, and of a lab's own."""

import inspect
import re
from pathlib import Path
from typing import Any, ClassVar, get_args

from pymeasure.experiment import Parameter, Procedure

from aeflab.bench.bench import Bench
from aeflab.bench.stopping.signals import stand_by
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError
from aeflab.files.documents import suggestion
from aeflab.records.calibration import Calibration, load_calibration
from aeflab.records.runs import Run
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.runner import NO_BENCH, run_for_worker
from aeflab_procedures.framework.session import Session
from aeflab_procedures.framework.table import units_of_columns

MYPY = False
if MYPY:
    # pymeasure has no types, and mypy lets any keyword through to a class whose base it does not know.
    class _Procedure:
        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, value: Any) -> None: ...

else:
    _Procedure = Procedure


class _Signature:
    """Shows a procedure's parameters to ``help`` and ``inspect.signature``, unless it has its own constructor."""

    def __get__(self, procedure: object, owner: type["BenchProcedure"]) -> inspect.Signature | None:
        if owner.__init__ is not BenchProcedure.__init__:
            return None
        keywords = {}
        for base in owner.__mro__:
            annotations = inspect.get_annotations(base)
            for name, value in vars(base).items():
                if isinstance(value, Parameter) and getattr(owner, name) is value:
                    kind: Any = annotations.get(name, inspect.Parameter.empty)
                    given = get_args(kind)[1] if getattr(kind, "__origin__", None) is parameters.Setting else kind
                    keywords[name] = inspect.Parameter(
                        name, inspect.Parameter.KEYWORD_ONLY, default=value.default, annotation=given
                    )
        return inspect.Signature(list(keywords.values()))


@parameters.keywords
class _InAStockWindow(_Procedure):
    """What a stock pymeasure window has to ask for, since it does not call ``run``."""

    bench_file: parameters.File = parameters.file(
        "Bench", about="A bench file or a virtual bench, for a stock pymeasure window."
    )
    out: parameters.File = parameters.file("Run folders", "runs", "Where run folders go, for a stock pymeasure window.")


class BenchProcedure(_InAStockWindow):
    """Write ``measure``, and start it with ``aeflab_procedures.run`` or from a stock pymeasure window.

    Declare pymeasure parameters on the class, and list the columns of its results table in ``DATA_COLUMNS``. To give
    ``Outcome.values`` typed attributes, set ``Result`` to a dataclass, and record one with ``session.record``.

    Parameters
    ----------
    **settings
        A value for any of the parameters. None takes the default.

    Raises
    ------
    InputError
        There is no such parameter, a value is out of range, or a column's name cannot be saved.

    Examples
    --------
    >>> class OutputPower(BenchProcedure):
    ...     def measure(self, session):
    ...         session.bench.light.on()
    ...         session.record(output_w=session.bench.read_w(["output"])[0])
    >>> from tempfile import TemporaryDirectory
    >>> from aeflab_procedures import run
    >>> with TemporaryDirectory() as folder:
    ...     run(OutputPower(), "sim:high-q,rings=1", out=folder).result["output_w"] > 0
    True
    """

    TITLE: ClassVar[str] = ""
    """A few plain words for a menu. By default they are made from the name of the class."""

    bench: Bench
    session: Session | None = None
    __signature__ = _Signature()

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        stand_by()  # a stock pymeasure worker opens the bench in a thread, where no signal handler can be installed
        self._given: dict[str, Any] = {}
        known = self.parameter_objects()
        for name, value in settings.items():
            if name not in known:
                raise InputError(f"{type(self).__name__} has no parameter '{name}'. {suggestion(name, list(known))}")
            if isinstance(known[name], parameters.FileParameter) and not isinstance(value, str | Path | None):
                self._given[name], value = value, parameters.IN_MEMORY
            if value is not None:
                setattr(self, name, value)
        self.refresh_parameters()

    def default_bench(self) -> str:
        """The bench to open when the caller names none."""
        if not self.bench_file:
            raise InputError(NO_BENCH)
        return self.bench_file

    @staticmethod
    def parse_columns(columns: object) -> dict[str, Any]:
        """pymeasure's check of ``DATA_COLUMNS``, with errors that name the column."""
        return units_of_columns(columns)

    def require_work(self) -> None:
        """Refuse a procedure whose ``measure`` is missing or misspelt, before its bench is opened."""
        methods = ("measure", "execute")
        if all(getattr(getattr(self, name), "__func__", None) is getattr(BenchProcedure, name) for name in methods):
            raise InputError(
                f"{type(self).__name__} has no method measure(self, session). Write it, or check its name."
            )

    def prepare(self, config: BenchConfig) -> None:
        """Read and check the inputs. This runs before any instrument moves."""

    def measure(self, session: Session) -> None:
        """Do the work. The runner makes the bench safe afterwards, whatever happens here."""
        raise NotImplementedError

    @classmethod
    def settings_to_resume(cls, stopped: Run) -> dict[str, Any] | None:
        """The keywords to change so that a new run goes on from ``stopped``. None, the default, if it cannot."""
        return None

    def execute(self) -> None:
        if self.session is not None:
            self.session.columns = self.DATA_COLUMNS
            self.measure(self.session)
            return
        # A stock pymeasure worker called this. It gets the same run folder and the same safety as any other run.
        run_for_worker(self)

    def given(self, name: str) -> Any:
        """The object that was passed for a file parameter, or None if it is a path."""
        return self._given.get(name) if getattr(self, name) == parameters.IN_MEMORY else None


def title_of(kind: type) -> str:
    """The title of any pymeasure procedure: its own ``TITLE``, or else "Electrode tuning" for ``ElectrodeTuning``."""
    words = re.sub(r"(?<=[a-z0-9])([A-Z])(?=[a-z])", lambda start: f" {start[1].lower()}", kind.__name__)
    return str(vars(kind).get("TITLE") or re.sub(r"(?<=[a-z])(?=[A-Z])", " ", words))


@parameters.keywords
class _StartsFromCalibration:
    calibration: parameters.FileOr[Calibration] = parameters.file(
        "Calibration", about="The calibration file, or the run folder that has it."
    )


class CalibratedProcedure(BenchProcedure, _StartsFromCalibration):
    """A procedure that starts from a calibration, or from the part of one that an earlier step left."""

    def load(self) -> Calibration:
        if (given := self.given("calibration")) is not None:
            if not isinstance(given, Calibration):
                raise InputError(f"calibration: should be a Calibration or a path, not a {type(given).__name__}.")
            return given
        if not self.calibration:
            raise InputError(f"{type(self).__name__} needs a calibration. Give the one from the step before it.")
        return load_calibration(self.calibration)

    def load_for(self, config: BenchConfig) -> Calibration:
        calibration = self.load()
        calibration.require_chip(config)
        return calibration

    def default_bench(self) -> str:
        source = self.load().bench.source if self.calibration and not self.bench_file else ""
        if Path(source).suffix.lower() in (".yaml", ".yml") and not Path(source).exists():
            raise InputError(
                f"this calibration was made with the bench file {source}, which is not there now. "
                "Say where it is, with --bench on the command line."
            )
        return source or super().default_bench()
