"""``resume`` finishes all that the first command was asked for."""

import shutil
from pathlib import Path

import pytest

from aeflab import load_calibration, open_run
from aeflab.errors import AbortedError
from aeflab.records.runs import amend_summary
from aeflab_procedures import Calibrate, run
from aeflab_procedures.framework.session import Session
from aeflab_sim import truth

CHIP = "sim:high-q,rings=1,ambient_c=25"
CALIBRATE = ("calibrate", "--bench", CHIP, "--range", 1)


@pytest.fixture
def checkpoints(monkeypatch):
    """Put an action in the list, and it is done to the session once the next step has been saved."""
    actions, checkpoint = [], Session.checkpoint

    def then(session, calibration):
        checkpoint(session, calibration)
        if actions:
            actions.pop()(session)
        return calibration

    monkeypatch.setattr(Session, "checkpoint", then)
    return actions


def stop(session):
    session.bench.request_stop("SIGTERM")


def test_save_and_hold_are_carried_out_from_another_working_folder(cli, checkpoints, tmp_path, monkeypatch):
    checkpoints.append(stop)
    assert cli(*CALIBRATE, "--save", "chip.yaml", "--hold").status == 130
    (stopped,) = tmp_path.glob("runs/*")
    monkeypatch.chdir(stopped)
    sessions = []
    checkpoints.append(sessions.append)
    resumed = cli("resume", ".", "--json")
    assert resumed.status == 0, resumed.err
    assert load_calibration(tmp_path / "chip.yaml") == load_calibration(resumed.json["calibration"])
    assert truth.unsafe_outputs(sessions[0].bench.backend)
    assert "nothing left to do" in cli("resume", resumed.json["run"]).err


def test_a_save_that_fails_says_what_stands_and_resume_needs_no_bench_for_it(cli, checkpoints, tmp_path):
    Path("sv").mkdir()
    checkpoints.append(lambda session: shutil.rmtree("sv"))
    failed = cli(*CALIBRATE, "--save", "sv/chip.yaml", "--hold")
    (folder,) = tmp_path.glob("runs/*")
    assert failed.status != 0
    assert all(words in failed.err for words in ("chip.yaml", f"aeflab resume {folder}", "still live"))
    resumed = cli("resume", folder, "--save", "other.yaml", "--json")
    assert (resumed.status, "true_max_rel_error" in resumed.json) == (0, True)
    assert load_calibration("other.yaml") == load_calibration(folder)
    assert list(tmp_path.glob("runs/*")) == [folder]


def test_a_demo_that_was_stopped_in_its_second_run_goes_on_to_its_report(cli, checkpoints, tmp_path):
    def stop_the_second(session):
        stop(session) if len(list(tmp_path.glob("runs/*"))) == 2 else checkpoints.append(stop_the_second)

    checkpoints.append(stop_the_second)
    assert cli("demo", "--bench", CHIP).status == 130
    by_status = {open_run(path).status: path for path in tmp_path.glob("runs/*")}
    resumed = cli("resume", by_status["aborted"], "--json")
    assert resumed.status == 0, resumed.err
    assert Path(resumed.json["report"]).is_file()
    assert (resumed.json["run"], "true_max_rel_error" in resumed.json) == (str(by_status["finished"]), True)


def test_a_script_s_run_is_resumed_and_a_folder_cannot_name_another_command(cli, checkpoints):
    checkpoints.append(stop)
    with pytest.raises(AbortedError) as caught:
        run(Calibrate(range_l=1), CHIP)
    amend_summary(caught.value.run, {"command": {"name": "init", "options": {}}})
    resumed = cli("resume", caught.value.run, "--save", "chip.yaml")
    assert (resumed.status, load_calibration("chip.yaml").range_l) == (0, 1)
