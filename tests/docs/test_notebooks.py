"""The notebooks hold plain Python, so their cells run here in order, with no Jupyter."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

NOTEBOOKS = Path(__file__).resolve().parents[2] / "examples" / "notebooks"


@pytest.fixture
def run_notebook(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: (plt.gcf().canvas.draw(), plt.close()))

    def run(name):
        names = {"__name__": "notebook"}
        for cell in json.loads((NOTEBOOKS / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]:
            if cell["cell_type"] == "code":
                exec(compile("".join(cell["source"]), f"{name} {cell['id']}", "exec"), names)
        return names

    return run


def test_the_sweep_and_the_datasheet_agree_on_the_first_rings_q(run_notebook):
    names = run_notebook("sweep-to-datasheet")
    assert names["first"].q_loaded == pytest.approx(names["found"].rings["q_loaded"].value[0], rel=0.02)
    assert not names["report"].problems


def test_the_calibration_gives_attention_rows_to_within_a_percent(run_notebook):
    assert run_notebook("calibration-to-attention")["errors"].max() < 0.01
