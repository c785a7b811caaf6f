"""What killed processes leave behind, and the cache of compiled code."""

import os
import subprocess
import sys
import time

import pytest

import jaxemu as je
from jaxemu._files.cache import _trim
from jaxemu._files.paths import replacing

WRITER = """
import sys
from jaxemu._files.paths import replacing
with replacing(sys.argv[1]) as scratch:
    print(scratch.name, flush=True)
    sys.stdin.read()
"""
COMPILER = """
import pathlib, sys, jax
from jaxemu import keep_compiled_code

hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
folder = keep_compiled_code(sys.argv[1], limit=0)

def run():
    jax.clear_caches()
    hits.clear()
    print(jax.jit(lambda x: x + 1)(1), sum(hits), end=";")

run(), run()
for contents in (lambda data: data[:50], lambda data: b""):
    (entry,) = folder.glob("*lambda*-cache")
    entry.write_bytes(contents(entry.read_bytes()))
    run(), run()
"""


def write(path):
    with replacing(path) as scratch:
        scratch.write_text("new")
    return set(os.listdir(path.parent)) - {path.name}


def test_the_next_write_removes_a_killed_process_scratch_file_but_not_a_living_one(tmp_path):
    command = [sys.executable, "-c", WRITER, tmp_path / "a.npz"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        scratch = process.stdout.readline().strip()
        assert write(tmp_path / "b") == {scratch}
        process.kill()
    assert write(tmp_path / "b") == set()


def test_another_machine_scratch_file_goes_once_it_is_old(tmp_path):
    theirs, others = (
        {".0123456789ab-00000000-999999999.partial.npz", ".0123456789ab.partial"},
        {".notes.partial"},
    )
    for name in theirs | others:
        (tmp_path / name).touch()
    assert write(tmp_path / "b") == theirs | others
    for name in theirs | others:
        os.utime(tmp_path / name, (0, time.time() - 7200))
    assert write(tmp_path / "b") == others


def test_the_cache_drops_what_has_lain_unused_the_longest(tmp_path):
    first, second, draws = f"a-{'0f' * 32}-cache", f"b-{'0f' * 32}-cache", f"draws-{'0f' * 16}-{'0f' * 4}.npy"
    times = {first: (4, 1), second: (2, 2), draws: (3, 3), "own-cache": (0, 0), "draws-own.npy": (0, 0)}
    for name, (read, written) in times.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (read, written))
    _trim(tmp_path, 250)
    assert set(os.listdir(tmp_path)) == set(times) - {second}


def test_a_cache_that_cannot_be_kept_as_asked_is_refused(tmp_path):
    (tmp_path / "file").touch()
    for arguments, message in [
        ({"folder": tmp_path / "file"}, "cannot keep compiled code in .*file"),
        ({"folder": True}, "not bool"),
        ({"limit": "1 GiB"}, "limit must be a number of bytes"),
        ({"limit": -1}, "limit must be a number of bytes"),
    ]:
        with pytest.raises(je.InputError, match=message):
            je.keep_compiled_code(**arguments)


def test_a_corrupt_entry_is_replaced_in_silence_and_the_limit_holds_at_exit(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", COMPILER, tmp_path],
        env=os.environ | {"TF_CPP_MIN_LOG_LEVEL": "3"},
        capture_output=True,
        text=True,
    )
    assert (done.stdout, done.stderr) == ("2 0;2 1;" * 3, "")
    assert not os.listdir(tmp_path)
