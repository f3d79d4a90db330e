import shlex

from packwatch.cli import main
from packwatch.config import load_config
from tests.support import packwatch
from tests.support.dbc import MAKERS


def test_the_draft_moves_with_its_folder_and_checks_clean(tmp_path, capsys):
    (first := tmp_path / "first").mkdir()
    MAKERS["source addresses"].write(first)
    assert main(["init", str(first), "-o", str(first / "bus.toml")]) == 0
    assert "Drafted 5 packs" in capsys.readouterr().err
    moved = first.rename(tmp_path / "moved")
    assert main(["check", str(moved / "maker.log"), "-c", str(moved / "bus.toml")]) == 0
    assert "Nothing looks wrong." in capsys.readouterr().out


def test_a_piped_log_gives_a_draft_on_stdout(tmp_path):
    dbc, log = MAKERS["buses"].write(tmp_path)
    (tmp_path / "bus.toml").write_text(packwatch("init", dbc, "-", input=log.read_text()).stdout)
    packs = load_config(tmp_path / "bus.toml").packs
    assert [(p.bus, p.current.positive) for p in packs] == [(f"can{n}", "charge") for n in range(5)]


def test_the_next_step_is_a_command_that_runs(tmp_path, capsys, monkeypatch):
    (folder := tmp_path / "my car").mkdir()
    monkeypatch.chdir(tmp_path)
    files = [str(path.relative_to(tmp_path)) for path in MAKERS["buses"].write(folder)]
    assert main(["init", *files, "-o", "my car.toml"]) == 0
    _, *command = shlex.split(capsys.readouterr().err.partition("Next:")[2])
    assert main(command) == 0
    assert "Nothing looks wrong." in capsys.readouterr().out


def test_an_existing_file_is_never_overwritten(tmp_path, capsys):
    (mine := tmp_path / "bus.toml").write_text("mine")
    assert main(["init", str(tmp_path), "-o", str(mine)]) == 2
    assert "exists already" in capsys.readouterr().err
    assert mine.read_text() == "mine"
