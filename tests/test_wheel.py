import os
import re
import subprocess
import sys

from tests.support import PACKWATCH, ROOT


def test_the_demo_runs_from_a_built_wheel_and_finds_the_truth(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True, timeout=120)
    (wheel,) = tmp_path.glob("*.whl")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(wheel)}, "text": True}
    where = [sys.executable, "-c", "import packwatch; print(packwatch.__file__)"]
    assert subprocess.check_output(where, **options).startswith(str(wheel))

    shown = subprocess.check_output([*PACKWATCH, "demo"], timeout=600, **options)

    assert "P2 is the weakest pack" in shown
    pairs = re.findall(r"^(P\d . P\d) +(P\d . P\d)", shown, re.MULTILINE)
    assert len(pairs) == 10
    assert all(truth == result or "?" in result for truth, result in pairs)
    assert re.findall(r"(P\d) +Cell (\d+) looks aged", shown) == [("P2", "73")]
    health = re.findall(r"^P\d +\d+ Ah +(\d+)–(\d+) +(\d+) Ah", shown, re.MULTILINE)
    assert len(health) == 5
    for low, high, truth in (map(int, pack) for pack in health):
        assert 0.9 * truth < low < truth < high < 1.1 * truth
    assert "ocv_table" not in shown
    assert "spread" in shown
