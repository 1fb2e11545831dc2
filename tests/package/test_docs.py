"""Runs the code in the README and the manual.

A page's `python` blocks run in order, in one namespace, as in `python -m asyncio`, with `aiokms`,
`np` and an open virtual `device` at hand. A block that starts an event loop is a program of its
own, one that defines tests is given to pytest, and `pycon` blocks are doctests.
"""

import ast
import asyncio
import doctest
import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import aiokms
from aiokms.present.swapchain import Swapchain

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^( *)```(python|pycon)\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
FRAMES_OF_AN_ENDLESS_PROGRAM = 20


def kind_of(language, code):
    if language == "pycon":
        return "doctest"
    if re.search(r"^(async )?def test_", code, re.MULTILINE):
        return "tests"
    return "program" if re.search(r"\b(asyncio|trio|uvloop|anyio)\.run\(", code) else "snippet"


def find(kind):
    """For each page, its blocks of one kind, with blank lines in front to keep line numbers."""
    for page in PAGES:
        text = page.read_text()
        blocks = [
            "\n" * text.count("\n", 0, found.start(3)) + code
            for found in FENCE.finditer(text)
            if kind_of(found[2], code := textwrap.dedent(found[3])) == kind
        ]
        if blocks:
            yield pytest.param(page, blocks, id=page.name)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AIOKMS_DEVICE", "virtual")


@pytest.mark.parametrize(("page", "blocks"), list(find("snippet")))
def test_snippets_raise_nothing(page, blocks):
    async def main():
        async with aiokms.open_device() as device:
            names = {"aiokms": aiokms, "np": np, "device": device}
            for block in blocks:
                code = compile(block, page, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
                if inspect.iscoroutine(result := eval(code, names)):
                    await result

    asyncio.run(main())


@pytest.mark.parametrize(("page", "blocks"), list(find("program")))
def test_programs_present_frames(page, blocks, monkeypatch):
    finish, submitted = Swapchain.finish, []

    def submit_until_the_window_closes(swapchain, buffer, *rest):
        if len(submitted) >= FRAMES_OF_AN_ENDLESS_PROGRAM:
            raise aiokms.errors.SwitchedOffError
        submitted.append(buffer)
        return finish(swapchain, buffer, *rest)

    monkeypatch.setattr(Swapchain, "finish", submit_until_the_window_closes)
    for block in blocks:
        submitted.clear()
        exec(compile(block, page, "exec"), {"__name__": "__main__"})
        assert submitted or "Presenter" not in block


@pytest.mark.parametrize(("page", "blocks"), list(find("doctest")))
def test_sessions_print_what_they_show(page, blocks):
    names = {"aiokms": aiokms, "np": np}
    test = doctest.DocTestParser().get_doctest("".join(blocks), names, page.name, str(page), 0)
    assert doctest.DocTestRunner().run(test) == (0, len(test.examples))


@pytest.mark.parametrize(("page", "blocks"), list(find("tests")))
def test_tests_pass(page, blocks):
    preamble = "import aiokms, numpy as np, pytest\n"
    Path("test_page.py").write_text(preamble + "\n".join(block.strip() for block in blocks))
    command = [sys.executable, "-m", "pytest", "-q", "--kms-update-golden"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_readmes_links_lead_somewhere():
    """mkdocs checks those of the manual."""
    targets = re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text())
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []
