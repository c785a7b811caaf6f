"""The benchmarks say what they ran on."""

import types

import jax

from bench import __main__ as command
from bench import runner


def test_the_page_says_where_each_job_ran(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "PAGE", page := tmp_path / "page.md")
    page.write_text("before\n<!-- table -->\n<!-- /table -->\nafter\n")
    for name, where in [("kl", "an old: machine"), ("gp", "a CPU"), ("vine", "a CPU"), ("kl", "a GPU")]:
        command.write("table", ["head"], name, [f"| `{name}`: on {where} |"], where)
    assert page.read_text() == (
        "before\n<!-- table -->\nhead\n| `gp`: on a CPU |\n| `kl`: on a GPU |\n| `vine`: on a CPU |\n\n"
        "Measured on a CPU: `gp`, `vine`.\n\nMeasured on a GPU: `kl`.\n<!-- /table -->\nafter\n"
    )


def test_a_gpu_is_named(monkeypatch):
    monkeypatch.setattr(
        jax, "devices", lambda: [types.SimpleNamespace(platform="gpu", device_kind="A100")] * 2
    )
    assert runner._machine().startswith("2 × A100 and ")
    assert runner._machine().endswith(f"with JAX {jax.__version__}")
