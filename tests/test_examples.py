"""Run every example, and every Python block of the README and the docs."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(p.read_text())
]
SCRIPTS = [p.stem for p in sorted(ROOT.glob("examples/*.py")) if "__main__" in p.read_text()]
FLAGS = {
    "self_supervised": ["--steps", "3", "--seeds", "1"],
    "cnn": ["--epochs", "1", "--seeds", "1", "--images", "300"],
    "callback": ["--epochs", "3"],
    "regression": ["--seeds", "1"],
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(
        compile("\n".join(BLOCK.findall(page.read_text())), str(page), "exec"), {"__name__": "docs"}
    )


@pytest.mark.parametrize("name", SCRIPTS)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # another test may be running
    command = [
        sys.executable,
        ROOT / f"examples/{name}.py",
        "--out",
        tmp_path,
        *FLAGS.get(name, []),
    ]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / f"{name}.{'html' if name == 'audit' else 'png'}").exists()
    if name == "audit":
        assert int(re.search(r"holds (\d+) of the 40 marked", done.stdout)[1]) >= 30
    if name == "demo":
        clean, corrupted = map(
            float, re.search(r"RobustScatter +(\S+) +(\S+)", done.stdout).groups()
        )
        assert clean > 90
        assert corrupted >= clean - 1.5
