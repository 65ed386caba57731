"""The examples, and the code and links in the docs."""

import re
import runpy
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import truth
from matplotlib import pyplot

import ramcp_gym as rg
from ramcp_gym.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted([*(ROOT / "envs").glob("*.py"), *(ROOT / "agents").glob("*.py")])


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_script(arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", arguments)
    runpy.run_path(arguments[0], run_name="__main__")


def check_output(shown, printed):
    """What is shown must be printed. An estimate may move by its noise, as it may on another machine."""
    estimate = re.compile(r"~(\S+) \+/- (\S+)")

    def words(text):
        return f" {' '.join(estimate.sub('~', text).split())} "

    assert words(shown) in words(printed)
    for old, new in zip(estimate.findall(shown), estimate.findall(printed), strict=True):
        assert float(new[0]) == pytest.approx(float(old[0]), abs=2 * float(old[1]))


# The test of a page runs the case studies.
NOT_IN_THE_DOCS = [
    example
    for example in EXAMPLES
    if not any(f"```sh\npython envs/{example.name}" in page.read_text("utf-8") for page in PAGES)
]


@pytest.mark.parametrize("example", NOT_IN_THE_DOCS, ids=lambda path: path.name)
@pytest.mark.slow
def test_examples_run(example, capsys, monkeypatch):
    run_script([str(example)], monkeypatch)
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"python", "sh"} & dict(blocks(page)).keys()],
    ids=lambda path: path.name,
)
@pytest.mark.slow
def test_the_code_in_the_docs_prints_what_they_show(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "envs", tmp_path / "envs")
    monkeypatch.chdir(tmp_path)
    names = {}
    printed = ""
    for language, code in blocks(page):
        if language == "text":
            check_output(shown=code, printed=printed)
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        if language == "sh":
            for command in re.findall(r"\bramcp-gym (.*)", code):
                assert main(shlex.split(command)) == 0
            for command in re.findall(r"^python (.*)", code, re.MULTILINE):
                run_script(shlex.split(command), monkeypatch)
        printed = capsys.readouterr().out
    pyplot.close("all")
    assert "text" in dict(blocks(page))  # Every page with code shows some output.


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_every_public_name_is_in_the_interface_page():
    page = (ROOT / "docs" / "interface.md").read_text("utf-8")
    assert [name for name in rg.__all__ if f"`{name}`" not in page] == ["__version__"]


def test_every_public_name_is_in_the_reference():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in rg.__all__ if f":: ramcp_gym.{name}\n" not in page] == ["__version__"]


def test_the_outside_planner_finds_the_best_fixed_sequence(patient):
    names = {}
    exec(blocks(ROOT / "docs" / "architecture.md")[0][1], names)
    case = truth.Case.of(problem := patient.replace(horizon=3))
    best = max(
        truth.policy_values(case, lambda history, s=sequence: np.eye(3)[s[len(history) // 2]]) @ patient.prior
        for sequence in np.ndindex(3, 3, 3)
    )
    assert names["OpenLoop"]().plan(problem, rg.Expectation()).value == pytest.approx(best)


def test_ci_tries_the_oldest_versions_allowed():
    allowed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    oldest = [each.partition(",")[0].replace(">=", "==") for each in allowed]
    assert (ROOT / ".ci" / "lowest.txt").read_text().splitlines()[1:] == oldest
