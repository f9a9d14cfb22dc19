import itertools

import pytest

from aeflab import load_bench
from aeflab_gui.plotting.chip_layout import Box, lay_out


@pytest.mark.parametrize("area", [Box(50, 0, 290, 110), Box(70, 0, 700, 380)])
@pytest.mark.parametrize(
    "options",
    [
        "rings=1",
        "rings=30",
        "rings=3,monitors=no",
        "rings=5,channels=8,topology=wdm",
        "rings=5,channels=8,topology=splitter",
        "rings=5,channels=4,topology=shared",
    ],
)
def test_every_ring_and_port_has_a_place_of_its_own_inside_the_drawing(options, area):
    chip = load_bench(f"sim:high-q,{options}").chip
    layout = lay_out(chip, area, 15)
    assert sorted(layout.rings) == list(range(len(chip.rings)))
    assert sorted(ending.port for ending in layout.endings if ending.port) == sorted(chip.ports)
    for box in layout.rings.values():
        assert area.contains(box.left, box.top)
        assert area.contains(box.left + box.width, box.top + box.height)
        assert min(box.width, box.height) > 4
    for a, b in itertools.permutations(layout.rings.values(), 2):
        assert not a.contains(b.left, b.top)
