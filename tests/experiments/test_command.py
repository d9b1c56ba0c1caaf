"""The `dynlearn` command, and the names that the package declares."""

import subprocess
import sys
from pathlib import Path

import pytest

import dynlearn
from dynlearn.__main__ import main
from tests.helpers import TINY, record


@pytest.mark.parametrize(
    ("line", "status", "answer"),
    [
        ("dynlearn --version", 0, f"dynlearn {dynlearn.__version__}\n"),
        ("dynlearn --help", 0, "evaluate a stored model"),
        ("dynlearn", 0, "evaluate a stored model"),
        ("dynlearn trian", 2, "invalid choice: 'trian'"),
        ("dynlearn train --help", 0, "method: dyslim, hes, jac"),
        ("dynlearn train system=lorenz", 1, "Choose system from"),
        ("dynlearn export --help", 0, "dynlearn export run="),
        ("dynlearn.train sed=1", 1, "Did you mean seed"),
    ],
)
def test_help_and_typos_are_answered_without_pytorch(line, status, answer):
    words = [sys.executable, "-X", "importtime", "-m", *line.split()]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == status and answer in done.stdout + done.stderr
    assert " torch\n" not in done.stderr


@pytest.mark.slow
def test_the_command_finds_a_module_in_the_working_directory(monkeypatch):
    Path("own_network.py").write_text(
        "import torch\ndef build(dim):\n    return torch.nn.Linear(dim, dim)"
    )
    tiny = [x for x in TINY if not x.startswith("model.")]
    line = ["dynlearn", "train", *tiny, "model.factory=own_network:build", "hydra.run.dir=run"]
    monkeypatch.setattr(sys, "argv", line)
    monkeypatch.setattr(sys, "path", [x for x in sys.path if x not in ("", ".")])
    with pytest.raises(SystemExit) as stop:
        main()
    assert stop.value.code == 0 and record("run")["status"] == "finished"


def test_every_declared_name_is_a_documented_function_or_class():
    for name in dynlearn.__all__:
        found = getattr(dynlearn, name)
        assert isinstance(found, dict) or (found.__name__ == name and found.__doc__), name
