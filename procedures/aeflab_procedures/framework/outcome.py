"""What ``run`` returns."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Protocol

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.records.calibration import Calibration, load_calibration
from aeflab.records.runs import PROBABILITIES, Run

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    ResultType = TypeVar("ResultType", covariant=True, default=Any)
else:
    from typing import TypeVar

    ResultType = TypeVar("ResultType", covariant=True)


class HasResult(Protocol[ResultType]):
    """A procedure that names the dataclass of its result."""

    @property
    def Result(self) -> type[ResultType]: ...


class Outcome(Run, Generic[ResultType]):
    """A finished run, as ``run`` returns it. It has all that a run from ``open_run`` has.

    Parameters
    ----------
    path
        The run's folder.
    summary
        All of its ``summary.json``.
    kind
        The dataclass of ``values``.

    Attributes
    ----------
    result
        What the procedure recorded, as a dict. ``values`` has the same with typed attributes.
    """

    def __init__(self, path: Path, summary: dict[str, Any], kind: type[ResultType] | None = None) -> None:
        super().__init__(path, summary)
        self._kind = kind

    @property
    def values(self) -> ResultType:
        """The result as the dataclass that the procedure names as its ``Result``."""
        if self._kind is None:
            raise AttributeError(f"{self.summary['procedure']} names no Result class. Read outcome.result instead.")
        return self.result_as(self._kind)

    @property
    def calibration(self) -> Calibration:
        """The calibration that the run made or used. Raises ``InputError`` if it has none."""
        return load_calibration(self.path)

    @property
    def probabilities(self) -> FloatArray:
        """What a softmax run measured, in the shape of its logits."""
        return np.asarray(np.load(self.path / PROBABILITIES))
