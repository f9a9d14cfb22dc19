"""The methods by which a run hands its data to pandas and xarray, which load only when one is called."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

from aeflab.display import ShownInNotebook
from aeflab.records.export.source import RunData

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Exportable(ShownInNotebook):
    """A run's data comes in parts: ``results``, each trace, each list in its result, and ``softmax`` for its rows."""

    def part_names(self: RunData) -> list[str]:
        """The parts that this run has."""
        from aeflab.records.export.datasets import parts_of

        return list(parts_of(self))

    def to_dataframe(self: RunData, part: str = "results") -> "pd.DataFrame":
        """One part as a tidy table, with a row for each reading.

        Parameters
        ----------
        part
            One of ``part_names()``. By default, the results table.

        Returns
        -------
        pandas.DataFrame
            Its ``attrs`` hold ``units`` by column, and the chip, the time, the settings and ``simulated``. Arrays of a
            trace that do not lie along its largest one are left out; ``to_xarray`` has them.

        Raises
        ------
        InputError
            If there is no such part, or it is damaged or has over 30 million rows.
        """
        from aeflab.records.export.datasets import part_dataset
        from aeflab.records.export.frames import tidy_frames

        return tidy_frames(part_dataset(self, part))[0]

    def to_xarray(self: RunData, part: str | None = None) -> "xr.Dataset":
        """One part, or the whole run, as labelled arrays.

        Parameters
        ----------
        part
            One of ``part_names()``. By default all of them, with each name after that of its part: ``sweep_power_w``.

        Returns
        -------
        xarray.Dataset
            Each array has its ``units``. The dataset's ``attrs`` hold the chip, the time, the settings and
            ``simulated``.

        Raises
        ------
        InputError
            If there is no such part, or it is damaged.
        """
        from aeflab.records.export.datasets import part_dataset, whole_dataset

        return whole_dataset(self) if part is None else part_dataset(self, part)

    def export(
        self: RunData,
        path: str | Path | None = None,
        *,
        kind: Literal["csv", "mat", "netcdf"] | None = None,
        part: str | None = None,
    ) -> list[Path]:
        """Save the run for another program, as ``aeflab export`` does.

        Parameters
        ----------
        path
            A file that ends in ``.csv``, ``.mat`` or ``.nc``, or a folder. By default ``export`` in the run's folder.
        kind
            The format. By default that of the file's ending, or else CSV.
        part
            Save only this part.

        Returns
        -------
        list of Path
            The files. CSV takes one for each part.

        Raises
        ------
        InputError
            If the run has no data or is damaged, or the path does not suit the format.
        """
        from aeflab.records.export.files import export

        return export(self, None if path is None else Path(path), kind, part)
