"""A run's parts as tidy tables: one row for each reading, and one column for each quantity."""

import math

import pandas as pd
import xarray as xr

from aeflab.errors import InputError

MAX_ROWS = 30_000_000


def tidy_frames(dataset: xr.Dataset) -> list[pd.DataFrame]:
    """The largest array with all that share its dimensions, and then a table for any that do not."""
    frames, left = [], sorted(dataset.data_vars, key=lambda name: (-dataset[name].ndim, -dataset[name].size))
    while left:
        dimensions = dataset[left[0]].dims
        shared = [name for name in dataset.data_vars if name in left and set(dataset[name].dims) <= set(dimensions)]
        frames.append(_frame(dataset[shared], list(map(str, dimensions))))
        left = [name for name in left if name not in shared]
    return frames or [_labelled(pd.DataFrame({name: values.data for name, values in dataset.coords.items()}), dataset)]


def _frame(dataset: xr.Dataset, dimensions: list[str]) -> pd.DataFrame:
    if (rows := math.prod(dataset.sizes.values())) > MAX_ROWS:
        raise InputError(f"a table of {rows:,} rows is over the limit of {MAX_ROWS:,}. Use NetCDF, MATLAB or xarray.")
    sizes = {name: dataset.sizes[name] for name in dimensions}
    names = [*(name for name in dimensions if name in dataset.coords), *dataset.data_vars]
    columns = {str(name): dataset[name].variable.set_dims(sizes).to_numpy().ravel() for name in names}
    return _labelled(pd.DataFrame(columns), dataset)


def _labelled(frame: pd.DataFrame, dataset: xr.Dataset) -> pd.DataFrame:
    """With the columns named as the run names them."""
    labels = {name: dataset[name].attrs.get("long_name", name) for name in frame.columns}
    units = {label: dataset[name].attrs.get("units", "") for name, label in labels.items()}
    frame = frame.rename(columns=labels)
    frame.attrs = {**dataset.attrs, "units": units}
    return frame
