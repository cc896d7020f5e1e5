"""The code in the README and the docs runs, and the API reference leaves nothing out.

A page's Python blocks and its `ccmdp` commands run in order, in a folder that holds a copy of examples/.
Only a command whose problem is a file of the reader's own is left out.
"""

import dataclasses
import inspect
import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

import ccmdp
from ccmdp.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
INTERNAL = {"indexed", "kind"}  # the model's interface to the rest of the package


def run(words):
    """Whether a command could be run. If it could, it must succeed."""
    problem = Path(words[1]) if len(words) > 1 and words[0] != "example" else Path()
    if not (problem.exists() or problem.parent.name == "examples"):
        return False
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert result.exit_code in (0, 3), f"{words}\n{result.output}"
    return True


def commands(language, code):
    shell = code.replace("\\\n", "") if language in ("sh", "bash", "console") else ""
    return re.findall(r"^(?:\$ )?(?:\.venv/bin/)?ccmdp (.*)", shell, re.MULTILINE)


def has_code(page):
    return any(block[0] == "python" or commands(*block) for block in BLOCK.findall(page.read_text("utf-8")))


@pytest.mark.parametrize("page", list(filter(has_code, PAGES)), ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    text, names, ran = page.read_text("utf-8"), {"__name__": "__main__"}, 0
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        if language == "python":
            if "stormpy" in code:
                pytest.importorskip("stormpy")
            lines_before = "\n" * text.count(
                "\n", 0, block.start(2)
            )  # so that a traceback points at the page
            exec(compile(lines_before + code, page, "exec"), names)
            ran += 1
        ran += sum(run(shlex.split(command, comments=True)) for command in commands(language, code))
    plt.close("all")
    assert ran


def test_links_lead_somewhere():
    link = re.compile(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)")
    links = [
        (page, *found) for page in PAGES for found in link.findall(BLOCK.sub("", page.read_text("utf-8")))
    ]
    assert links
    for page, target, anchor in links:
        path = page.parent / target if target else page
        assert path.exists(), f"{page.name}: {target}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", line).lower().replace(" ", "-") for line in headings]
            assert anchor in anchors, f"{page.name}: {target}#{anchor}"


def public():
    for name in ccmdp.__all__:
        item = getattr(ccmdp, name)
        if inspect.ismodule(item):
            yield from ((f"{name}.{inner}", getattr(item, inner)) for inner in item.__all__)
        else:
            yield name, item


def test_the_api_reference_has_every_public_name_argument_and_member():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    spans = re.findall(r"`([^`\n]+)`", BLOCK.sub("", text))
    missing = []
    for name, item in public():
        entries = [span for span in spans if re.match(rf"{re.escape(name)}($|\()", span)]
        if not entries:
            missing.append(name)
        calls = " ".join(entry for entry in entries if "(" in entry)
        if calls or inspect.isfunction(item):
            arguments = [key for key in inspect.signature(item).parameters if not key.startswith("_")]
            missing += [f"{name}({key})" for key in arguments if not re.search(rf"\b{key}\b", calls)]
        if inspect.isclass(item) and not issubclass(item, Exception):
            members = (
                [*dir(item), *(f.name for f in dataclasses.fields(item))]
                if dataclasses.is_dataclass(item)
                else dir(item)
            )
            words = set(re.findall(r"\w+", " ".join(spans))) | INTERNAL
            missing += [f"{name}.{key}" for key in members if not key.startswith("_") and key not in words]
    assert not missing
