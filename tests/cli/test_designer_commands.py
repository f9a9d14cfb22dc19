import shlex
from pathlib import Path

import pytest


def run(cli, line):
    return cli(*shlex.split(line))


def test_design_gives_each_rings_values_and_its_voltages(cli):
    found = run(cli, "design --rings 5 --range 8 --family per-ring --max-swing 5.3 --q 15500 --json").json
    assert (found["rings"], len(found["a"]), len(found["b"])) == (5, 5, 5)
    assert (found["max_rel_error"], found["flank_loss_db"]) == pytest.approx((0.00117, 14.2), rel=3e-3)
    assert max(found["control_v"]) == pytest.approx(5.3 / 0.1814, rel=1e-3)


def test_design_finds_the_17_rings_that_the_papers_estimate_misses(cli):
    found = run(cli, "design --max-error 0.01 --family identical --json").json
    assert (found["rings"], found["depth_estimate"]) == (17, 16)


def test_design_works_the_papers_example(cli):
    found = run(cli, "design --rings 10 --family identical --row=-3.2,1.2,4.8,-0.9 --json").json
    assert found["scale"] == pytest.approx(30.896, rel=1e-3)
    assert [key["output"] for key in found["row"]] == pytest.approx([3.4443e-4, 2.7325e-2, 0.9739, 3.2585e-3], rel=2e-4)


def test_design_tabulates_the_papers_mean_errors_and_its_map(cli):
    means = {
        d["rings"]: d["mean_rel_error"] for d in run(cli, "design --table --family identical --json").json["designs"]
    }
    assert [100 * means[rings] for rings in (5, 10, 20, 30)] == pytest.approx([6.43, 1.65, 0.42, 0.19], abs=0.006)
    percents = [100 * d["max_rel_error"] for d in run(cli, "design --map --family identical --json").json["designs"]]
    paper = [10.9, 2.68, 0.67, 0.30, 40.0, 9.25, 2.27, 1.01, 113, 23.0, 5.44, 2.41]
    assert percents == pytest.approx(paper, rel=0.012)


def test_design_says_what_five_rings_and_ten_volts_can_do(cli):
    found = run(cli, "design --rings 5 --volts 10 --json").json
    assert max(found["control_v"]) == pytest.approx(10, rel=1e-6)
    assert found["max_rel_error"] == pytest.approx(0.010, rel=0.1)
    assert found["best"]["softmax"]["row_error"]["p95"] < found["row_error"]["p95"] / 2


def test_design_for_softmax_follows_the_users_rows_and_marks_the_papers_designs(cli):
    Path("rows.csv").write_text("0,-1,-2.5\n-0.5,0,-3\n", encoding="utf-8")
    found = run(cli, "design --rings 4 --family identical --objective softmax --logits rows.csv --compare --json").json
    assert found["range_l"] <= 5
    assert [100 * d["max_rel_error"] for d in found["paper"]] == pytest.approx([10.9, 2.68, 0.67, 0.30], rel=0.015)
    for sweep in (found["by_rings"], found["by_swing"]):
        assert sweep[-1]["row_error"]["p95"] < sweep[0]["row_error"]["p95"]


def test_design_warns_of_a_swing_that_is_too_wide_or_too_narrow(cli):
    assert "more than a +-10 V source has" in run(cli, "design --rings 2 --family identical").out
    assert "SHORT of 1" in run(cli, "design --rings 2 --family identical --max-swing 2").out


def test_budget_says_plainly_which_designs_can_be_read_out(cli):
    assert "This design can be read out" in run(cli, "budget --rings 10").out
    assert "This design cannot be read out" in run(cli, "budget --rings 30").out
    found = run(cli, "budget --rings 30 --table --json").json
    assert found["readable"] is False
    assert found["losses"]["total_db"] - found["losses"]["paper_total_db"] == pytest.approx(73.7, abs=0.05)
    assert found["energy"]["with_thermal_pj"] == pytest.approx([0.94, 1.39], abs=0.005)
    assert found["energy_by_q"][0]["total_pj"] == pytest.approx(6.21, abs=0.02)


def test_budget_follows_the_ring_and_the_electrode_that_it_is_given(cli):
    ring = run(cli, "budget --preset FDTD --electrode-distance 5 --json").json["ring"]
    assert (ring["d_max"], ring["b_v"]) == pytest.approx((0.36, 0.1813 / 2), rel=3e-3)
    assert run(cli, "budget --material-loss 0.1 --json").json["ring"]["q_intrinsic"] == pytest.approx(3.9e6, rel=0.01)


def test_montecarlo_takes_any_design_and_any_spreads(cli):
    quiet = "--sigma-a 0 --sigma-b 0 --sigma-thermal 0 --sigma-crosstalk 0"
    found = run(cli, f"montecarlo --rings 5 --a=-2.0789 --b=0.21658 {quiet} --chips 4 --json").json
    assert found["shape_error"]["p95"] == pytest.approx(0.109, abs=2e-4)


def test_loop_reports_settling_margins_and_latency(cli):
    found = run(cli, "loop --kp 0.55 --ki 0.8 --delay 0.2 --tau-ns 100 --json").json
    assert (found["settling_time"], found["gain_margin"], found["settling_ns"]) == pytest.approx(
        (3.4, 13.6, 340), rel=0.03
    )
    assert [each["risk"] for each in found["latency"]] == ["high"] * 5 + ["low"]


def test_loop_writes_null_for_what_is_infinite_or_never_happens(cli):
    assert run(cli, "loop --delay 0 --json").json["gain_margin"] is None
    unstable = run(cli, "loop --kp 1.2 --ki 2.2 --delay 0.75 --json").json
    assert (unstable["settling_time"], unstable["stable"]) == (None, False)


@pytest.mark.filterwarnings("error", "ignore:.*deprecated.* use '")  # an old matplotlib beside a new pyparsing
@pytest.mark.parametrize(
    "line",
    [
        "design --rings 3 --family identical",
        "design --table --family identical",
        "design --map --family identical",
        "design --rings 1 --objective softmax --volts 5",
        "budget --rings 30",
        "montecarlo --chips 20",
        "loop",
        "loop --map --delay 0.5",
        "logits rows.csv --max-error 0.5",
    ],
)
def test_every_command_prints_ascii_and_draws_its_plot(cli, line):
    Path("rows.csv").write_text("0.5,-1.5,-3\n2,-inf,1\n", encoding="utf-8")
    outcome = run(cli, f"{line} --plot plots/out.svg")
    assert outcome.status == 0
    assert outcome.out.isascii()
    assert max(map(len, outcome.out.splitlines())) <= 80
    assert Path("plots/out.svg").read_text(encoding="utf-8").count("<path") > 20


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("design", "just one of"),
        ("design --rings 5 --max-error 0.01", "just one of"),
        ("design --rings 0", "from 1 to 32"),
        ("design --rings 1000000 --family identical", "from 1 to 200"),
        ("design --rings 5 --range 0", "range L is 0"),
        ("design --rings 5 --range -8", "range L is -8"),
        ("design --rings 5 --range nan", "range L is nan"),
        ("design --rings 5 --family best", "Choose one of identical"),
        ("design --rings 5 --max-swing 0", "swing is 0"),
        ("design --rings 5 --max-flank-loss -1", "Allow 0 dB or more"),
        ("design --rings 5 --q nan", "Q is nan"),
        ("design --rings 5 --objective best", "Choose exp or softmax"),
        ("design --rings 5 --volts 0", "--volts is 0"),
        ("design --rings 5 --volts 9 --max-swing 3", "only one"),
        ("design --rings 5 --objective softmax --noise -1", "the noise"),
        ("design --rings 5 --objective softmax --logits none.csv", "none.csv"),
        ("design --map --objective softmax", "chooses by itself"),
        ("design --max-error nan", "error is nan"),
        ("design --max-error 0", "error is 0"),
        ("design --max-error 1e-12", "1e-06 or more"),
        ("design --max-error 1e-5 --family identical", "200 rings give"),
        ("design --max-error 0.01 --max-swing 0.1", "needs at least 80 rings"),
        ("design --rings 5 --family identical --row 1,nan", "column 2"),
        ("budget --preset silicon", "fdtd or high-q"),
        ("budget --coupling 1.1", "between rings is 1.1"),
        ("budget --input-mw nan", "input power in W is nan"),
        ("budget --a=-1,-2,-3 --b=0.1,0.2", "one for each ring"),
        ("budget --a=-1", "Give both"),
        ("budget --a=1.4 --b=0.1", "output falls"),
        ("montecarlo --scenario worst", "nominal or stress"),
        ("montecarlo --chips 0", "chips is 0"),
        ("montecarlo --chips 1000000 --vectors 1000", "chips times vectors"),
        ("montecarlo --sigma-a -1", "sigma_a is -1"),
        ("montecarlo --seed -1", "seed is -1"),
        ("loop --kp nan --ki 1 --delay 0", "Kp is nan"),
        ("loop --kp 1 --ki 0 --delay 0", "Ki is 0"),
        ("loop --kp 1 --ki 1 --delay -1", "delay is -1"),
        ("loop --kp 1 --delay 0.2", "not fully given"),
        ("loop --map --kp 1", "Leave out --kp"),
        ("logits", "where the rows come from"),
        ("logits missing.npy", "missing.npy"),
        ("logits rows.npy --tail keep", "drop or clamp"),
    ],
)
def test_bad_input_is_refused_with_its_cause(cli, line, cause):
    outcome = run(cli, line)
    assert outcome.status == 2
    assert cause in outcome.err
