"""The manual's commands and programs work as written, and its links lead somewhere."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from packwatch import Config
from tests.support import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def output_of(*command, cwd):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    options = {"capture_output": True, "text": True, "timeout": 600}
    ended = subprocess.run(command, cwd=cwd, env=os.environ | {"PATH": path}, **options)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


def test_the_guide_leads_to_a_verdict_and_the_python_examples_run_on_its_files(tmp_path):
    _install, *steps = blocks(DOCS / "guide.md", "sh")
    shown = output_of("sh", "-ec", "".join(steps), cwd=tmp_path)
    assert "Nothing looks wrong" in shown
    assert shown.count("weakest pack") == 2
    assert re.search(r"Results as of 2026-01-06 \d\d:\d\d UTC\.\n.*weakest pack", shown)
    assert "weakest pack" in (tmp_path / "bus.html").read_text("utf-8")

    replaying, feeding, cells = (
        output_of("python", "-c", program, cwd=tmp_path)
        for program in blocks(DOCS / "python.md", "python")
    )
    assert [line.split()[0] for line in replaying.splitlines()] == ["P1", "P2", "P3", "P4"]
    assert feeding == "{'A': 97, 'B': 103}\n"
    assert cells == "[5]\n"


@pytest.mark.parametrize(
    "example", [one for page in PAGES for one in blocks(page, "toml")], ids=len
)
def test_every_piece_of_a_configuration_is_accepted(example):
    settings = {
        "battery": {"pack_capacity_ah": 100, "cells_in_series": 96},
        "can": {"dbc": ["a.dbc"]},
        "packs": [{"name": "A", "current": "a", "cell_voltages": "c*"}],
    }
    for key, value in tomllib.loads(example).items():
        settings[key] = settings.get(key, {}) | value if isinstance(value, dict) else value
    assert Config.model_validate(settings).packs


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_to_a_file_and_its_heading(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text("utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
