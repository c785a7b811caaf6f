import shlex

import pytest

from jaxemu._cli import _main, _progress, main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a line in an empty folder, and gives its status, its standard output and its standard error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_main, "_configure_jax", lambda: None)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", float("inf"))
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def refused(command, tmp_path):
    """Runs a line that must end with one line and status 2 and change no file, and gives that line."""

    def run(line):
        before = {path: path.read_bytes() for path in tmp_path.iterdir()}
        status, out, err = command(line)
        assert (status, out, err.count("\n")) == (2, "", 1), err
        assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
        return err

    return run
