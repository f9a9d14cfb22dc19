import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest

from aeflab.reports.figures import new_figure
from aeflab.reports.page import Page
from aeflab.reports.symbols import Verbatim
from aeflab.reports.verdict import Verdict


def saved(page, folder):
    page.save(folder / "page.html")
    return (folder / "page.html").read_text(encoding="utf-8")


def drawing(points, folder):
    figure, (ax,) = new_figure()
    ax.plot(np.random.default_rng(0).random(points), ".")
    ax.set(xlabel="Q_L (uW)")
    page = Page("A plot")
    page.figure(figure, "Noise.")
    return base64.b64decode(re.search(r'src="data:image/svg\+xml;base64,([^"]+)"', saved(page, folder))[1])


def test_a_page_opens_with_its_verdict_then_contents_whose_links_lead_somewhere(tmp_path):
    page = Page("Title")
    page.heading("First")
    page.heading("Second")
    page.verdict = Verdict("failed", "Too dim.", advice=("Add light.",))
    html = saved(page, tmp_path)
    assert html.index("✗ Too dim.") < html.index("Add light.") < html.index("Contents") < html.index("<h2 id=")
    assert re.findall(r'href="#([^"]+)"', html) == re.findall(r'<h2 id="([^"]+)"', html) == ["section-1", "section-2"]
    assert "arXiv:2603.12934" in html


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("3 +- 1 uW, Q_L >= 5", "3 ± 1 µW, Q<sub>L</sub> ≥ 5"),
        ("Heater (pm/V^2) at Stage (C)", "Heater (pm/V²) at Stage (°C)"),
        ("runs/Q_L.csv, my_Q_L, 20um, plateau, +-10", "runs/Q_L.csv, my_Q_L, 20um, plateau, +-10"),
        (Verbatim("Q_L +- <i>"), "Q_L +- &lt;i&gt;"),
        ("\x01<script>\x02", "&lt;script&gt;"),
    ],
)
def test_symbols_are_typeset_but_names_and_paths_stay_as_they_are(text, shown, tmp_path):
    page = Page("Title")
    page.paragraph(text)
    assert f"<p>{shown}</p>" in saved(page, tmp_path)


def test_a_plot_is_a_vector_drawing_until_its_markers_would_swell_the_file(tmp_path):
    sparse, dense = drawing(100, tmp_path), drawing(50_000, tmp_path)
    assert ElementTree.fromstring(sparse).tag.endswith("svg")
    assert b"<image" not in sparse
    assert "µW".encode() in sparse
    assert len(dense) < 1_000_000
