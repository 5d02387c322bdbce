from pathlib import Path
from typing import NamedTuple

import pytest

from svypolars.cli.main import main


class Done(NamedTuple):
    code: int
    out: bytes
    err: str


@pytest.fixture
def command(capfdbinary, tmp_path, monkeypatch, people):
    """Runs the command in a folder that holds people.csv."""
    monkeypatch.chdir(tmp_path)
    people.write_csv("people.csv")

    def command(*arguments):
        code = main([*map(str, arguments)])
        out, err = capfdbinary.readouterr()
        return Done(code, out, err.decode())

    return command


@pytest.fixture
def run(command):
    """Runs the text of a job."""

    def run(text, *flags):
        Path("job.toml").write_text(text)
        return command("run", "job.toml", *flags)

    return run
