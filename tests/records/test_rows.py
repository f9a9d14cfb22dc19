import numpy as np
import pytest

from aeflab.records.rows import save_rows


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(5,), (3, 200, 131)])
def test_saved_rows_are_read_by_numpy_as_the_same_values_in_double_precision(tmp_path, shape, order):
    rows = np.random.default_rng(0).normal(size=shape).astype(np.float32, order=order)
    save_rows(tmp_path / "rows.npy", rows)
    found = np.load(tmp_path / "rows.npy")
    assert found.dtype == np.float64
    assert np.array_equal(found, rows)
