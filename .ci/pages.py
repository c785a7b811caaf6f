"""The code blocks of a Markdown page, as one Python program and the scripts that run alone.

- Python blocks share one process. Each `sh` block is a new shell in the same folder, and stops at its first error.
- A block whose first line is a comment with only a file's name, as `# laws.toml`, is written to that file. A Python
  file is also run alone, unless a shell block runs it.
- A shell block with a comment line that starts `# Needs ` says what it cannot have here: a clone, a cluster or an
  hour. No other block is exempt. Its syntax, modules, flags and extras are checked instead.
"""

import functools
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
KINDS = ("python", "sh", "toml", "json", "csv", "text")


class Block(NamedTuple):
    kind: str
    code: str
    line: int

    @property
    def file(self) -> str | None:
        found = re.match(r"# ([\w-]+\.\w+)\n", self.code)
        return found[1] if found else None

    @property
    def needs(self) -> str | None:
        found = re.search(r"^# Needs (.+)", self.code, re.MULTILINE)
        return found[1] if found and self.kind == "sh" else None


def blocks_of(text: str) -> list[Block]:
    found = re.finditer(r"^```([^\n]*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    blocks = [Block(match[1], match[2], text.count("\n", 0, match.start()) + 1) for match in found]
    for block in blocks:
        assert block.kind in KINDS, f"line {block.line}: mark the block as one of {', '.join(KINDS)}"
    assert not re.search(r"^[ >]+```", text, re.MULTILINE), "an indented block would not be run"
    return blocks


def programs(blocks: list[Block]) -> list[str]:
    """What to run in the page's folder: its blocks in their order, and then each script."""
    blocks = [block for block in blocks if not block.needs]
    commands = "".join(block.code for block in blocks if block.kind == "sh")
    steps, scripts = [], []
    for block in blocks:
        if block.file:
            steps.append(f"__import__('pathlib').Path({block.file!r}).write_text({block.code!r}, 'utf-8')")
            if block.kind == "python" and block.file not in commands:
                scripts.append(block.code)
        elif block.kind == "python":
            steps.append(block.code)
        elif block.kind == "sh":
            shell = ["bash", "-euxo", "pipefail", "-c", block.code]
            steps.append(f"__import__('subprocess').run({shell!r}, check=True)")
    return ["\n".join(steps), *scripts] if steps else []


def check_without_running(block: Block) -> None:
    subprocess.run(["bash", "-n"], input=block.code, text=True, check=True)
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    for command in re.split(r"\n|&&", block.code.replace("\\\n", " ")):
        words = shlex.split(command, comments=True)
        while words and re.match(r"\w+=", words[0]):
            del words[0]
        match words:
            case ["pip", "install", *_]:
                named = {name for found in re.findall(r"\.\[(.*?)\]", command) for name in found.split(",")}
                unknown = named - set(extras)
            case ["python", "-m", module, *rest]:
                unknown = _flags(rest) - _known_flags(module)
            case ["jaxemu", verb, *rest]:
                unknown = _flags(rest) - _known_flags("jaxemu", verb)
            case ["python" | "bash", path, *_] if "/" in path:
                unknown = set() if (ROOT / path).exists() else {path}
            case _:
                unknown = set()
        assert not unknown, f"line {block.line}: {command.strip()} names {sorted(unknown)}, which is unknown"


def _flags(words: list[str]) -> set[str]:
    return {word.split("=")[0] for word in words if word.startswith("--")}


@functools.cache
def _known_flags(*command: str) -> set[str]:
    usage = subprocess.check_output([sys.executable, "-m", *command, "--help"], cwd=ROOT, text=True)
    return set(re.findall(r"--[\w-]+", usage))
