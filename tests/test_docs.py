"""The manual's links resolve, and the runner of its examples runs what it should."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("notebooks/*.ipynb"))]
RUNNER = runpy.run_path(str(ROOT / ".ci" / "pages.py"))


def prose(path):
    text = path.read_text("utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    return re.sub(r"^```.*?^```", "", text, flags=re.MULTILINE | re.DOTALL)


def links(path):
    """Each relative link, as the file and the anchor that it names."""
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(path))):
        if not re.match(r"\w+:", link):
            name, _, anchor = link.partition("#")
            yield (path.parent / name).resolve() if name else path.resolve(), anchor


def anchors(path):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in links(page):
        assert target.exists(), target
        assert not anchor or anchor in anchors(target), f"{target.name} has no heading for #{anchor}"


def test_every_page_can_be_reached_from_the_readme():
    reached, waiting = set(), [PAGES[0].resolve()]
    while waiting:
        reached.add(page := waiting.pop())
        waiting += [target for target, _ in links(page) if target.suffix == ".md" and target not in reached]
    assert {page.resolve() for page in ROOT.glob("docs/*.md")} <= reached


def run(folder, *blocks):
    page = "".join(f"```{kind}\n{code}\n```\n\n" for kind, code in blocks)
    programs = RUNNER["programs"](RUNNER["blocks_of"](page))
    return [subprocess.run([sys.executable, "-c", code], cwd=folder).returncode for code in programs]


def test_blocks_run_in_order_in_one_folder(tmp_path):
    assert run(
        tmp_path,
        ("toml", "# a.toml\nb = 1"),
        ("sh", "cp a.toml b.toml"),
        ("python", "import os\nos.rename('b.toml', 'c.toml')"),
        ("sh", "# Needs a cluster.\nrm c.toml"),
        ("sh", "grep 'b = 1' c.toml"),
        ("python", "# alone.py\nraise SystemExit(3)"),
    ) == [0, 3]


@pytest.mark.parametrize("code", ["false\ntrue", "false | cat", "echo $unset_variable"])
def test_any_error_in_a_shell_block_fails(tmp_path, code):
    assert run(tmp_path, ("sh", code)) == [1]


@pytest.mark.parametrize(
    "code", ["if true", 'pip install ".[plots]"', "jaxemu predict m t --nothing", "bash .ci/nothing"]
)
def test_a_block_that_is_not_run_is_still_checked(code):
    with pytest.raises((AssertionError, subprocess.CalledProcessError)):
        RUNNER["check_without_running"](RUNNER["Block"]("sh", code, 1))


@pytest.mark.parametrize("kind", ["", "bash", "console"])
def test_a_block_of_an_unknown_kind_is_refused(kind):
    with pytest.raises(AssertionError, match="mark the block"):
        RUNNER["blocks_of"](f"```{kind}\nfalse\n```\n")
