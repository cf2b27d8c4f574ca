"""The fenced examples of the README and the manual."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", *sorted(p.relative_to(ROOT).as_posix() for p in ROOT.glob("docs/**/*.md"))]

_BLOCK = re.compile(r"^(<!-- not run: [^\n]+\n+)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


class Command(NamedTuple):
    words: tuple[str, ...]  # after "crabjax"
    error: str  # the message that the page shows, if it shows one


class Block(NamedTuple):
    language: str
    text: str
    runs: bool

    def commands(self):
        if self.language not in ("console", "sh", "bash"):
            return
        lines = self.text.replace("\\\n", " ").splitlines()
        for line, following in zip(lines, [*lines[1:], ""], strict=True):
            if self.language == "console" and not line.startswith("$ "):
                continue
            for part in line.removeprefix("$ ").split("&&"):
                words = shlex.split(part, comments=True)
                if words and Path(words[0]).name == "crabjax":
                    yield Command(tuple(words[1:]), following * following.startswith("Error:"))


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    return [Block(match[2], match[3], not match[1]) for match in _BLOCK.finditer(text_of(page))]
