"""Every `sh` and `python` block in the docs runs, each page in a folder of its own."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import pytest

from tallystick.cli import tallystick
from tests.helpers import preloaded

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
INTERPRETERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}


def blocks(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE))


@pytest.fixture(scope="module")
def search_path():
    """A PATH on which `tallystick` is the preloaded one."""
    script = preloaded.__file__
    with tempfile.TemporaryDirectory() as folder:  # A socket's path has to be short.
        call = shlex.join([sys.executable, "-IS", script, "call", folder])
        Path(folder, "tallystick").write_text(f'#!/bin/sh\nexec {call} "$@"\n')
        Path(folder, "tallystick").chmod(0o700)
        with subprocess.Popen([sys.executable, "-P", script, "serve", folder], stdout=subprocess.PIPE) as server:
            try:
                assert server.stdout.readline() == b"ready\n"
                yield os.pathsep.join([folder, str(Path(sys.executable).parent), os.environ["PATH"]])
            finally:
                server.kill()


@pytest.mark.parametrize(
    ("page", "language"),
    [
        pytest.param(page, language, id=f"{page.stem}-{language}")
        for page in PAGES
        for language in INTERPRETERS
        if blocks(page, language)
    ],
)
def test_the_examples_run(page, language, tmp_path, search_path):
    environment = os.environ | {"PATH": search_path}
    command = [*INTERPRETERS[language], blocks(page, language)]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, input="")
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_command_and_flag_is_documented():
    def names(command):
        yield from (flag for option in command.params if isinstance(option, click.Option) for flag in option.opts)
        for name, subcommand in getattr(command, "commands", {}).items():
            yield name
            yield from names(subcommand)

    words = set(re.findall(r"[\w-]+", " ".join(page.read_text() for page in PAGES)))
    assert set(names(tallystick)) - words == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_example_passes_evidence_through_the_shell(page):
    """PowerShell would garble it."""
    assert re.findall(r"tallystick (?:export|prove|(?:witness )?checkpoint)\b[^`#\n]* [>|] .*", page.read_text()) == []
