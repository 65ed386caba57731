"""The HTML report as a file, and in a browser."""

import base64
import os
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest

import ramcp_gym as rg
from ramcp_gym.cli import main

HOSTILE = ["<script>alert(1)</script>", "$x$", "a name that goes on" + " and on" * 12, "_" + "unbroken" * 12]


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    rng = np.random.default_rng(0)
    problem = rg.from_function(
        lambda seed: (np.random.default_rng(seed).dirichlet(np.ones(4), (4, 3)), np.arange(4.0)),
        sampler=lambda rng: rng.integers(10**9),
        n_models=100,
        seed=0,
        horizon=2,
        start=rng.dirichlet(np.ones(4)),
        state_names=HOSTILE,
        action_names=HOSTILE[:3],
        model_names=[f"{HOSTILE[index % 4]} {index}" for index in range(100)],
    )
    return rg.write_report(
        problem,
        tmp_path_factory.mktemp("page") / "r.html",
        rg.CVaR(0.3),
        time_limit=4,
        title=HOSTILE[0],
        seed=0,
    )


def test_names_stay_text_in_the_page_and_its_plots(page):
    text = page.read_text("utf-8")
    assert not re.search(r"<script|https?:|<link", text)
    assert "&lt;script&gt;alert(1)" in text
    assert "200 fresh draws" in text
    pictures = [
        ElementTree.fromstring(base64.b64decode(data)) for data in re.findall(r'base64,([^"]*)', text)
    ]
    assert set(HOSTILE[:2]) <= {text for picture in pictures for text in picture.itertext()}


@pytest.mark.slow
def test_the_page_fits_a_phone_in_a_browser(page):
    browser_path = os.environ.get("RAMCP_GYM_BROWSER") or shutil.which("chromium")
    if not browser_path:
        pytest.skip("there is no chromium on the path; set RAMCP_GYM_BROWSER")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=browser_path).new_page(
            viewport={"width": 360, "height": 700}
        )
        requests, dialogs = [], []
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("dialog", lambda dialog: dialogs.append(dialog.dismiss()))
        tab.goto(page.as_uri())
        assert tab.inner_text("h1") == HOSTILE[0]
        assert tab.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4
        later = tab.locator("#steps > details > details").first
        assert not later.is_visible()
        for section in tab.locator("details.more:not([open]) > summary").all()[::-1]:
            section.click()
        assert later.is_visible()
        tab.click("#steps summary")
        assert not later.is_visible()
        for media in ("screen", "print"):
            tab.emulate_media(media=media)
            assert tab.evaluate("document.documentElement.scrollWidth") <= 360
        assert ([url for url in requests if not url.startswith("data:")], dialogs) == ([page.as_uri()], [])


def test_the_command_writes_the_exact_answer_and_scores_held_out_models(root, tmp_path):
    table, path = root / "envs" / "wetland.csv", tmp_path / "r.html"
    lines = table.read_text().splitlines()
    (tmp_path / "test.csv").write_text("\n".join([lines[0], *lines[:0:-1]]))  # the same, in another order
    options = ["--horizon", "4", "--start", "declining", "--risk", "regret:worst-case", "--out", str(path)]
    assert (
        main(["report", str(table), *options, "--test", str(tmp_path / "test.csv"), "--time-limit", "1e6"])
        == 0
    )
    problem = rg.load_problem(table, horizon=4, start="declining")
    plan = rg.Exact(deterministic=True).plan(problem, rg.Regret(rg.WorstCase()))
    assert f"it scores <b>{plan.value:.3f}</b>" in path.read_text()
    assert 2 * f'<td class="n">{plan.model_values.mean():.2f}</td>' in path.read_text()


def rows_of(text, table_id):
    table = re.search(rf'<table id="{table_id}">.*?</table>', text, re.DOTALL)[0]
    return [re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row) for row in re.findall("<tr>(.*?)</tr>", table)]


def test_the_page_says_what_to_expect_and_against_what(wetland, tmp_path, stopped_clock):
    ours = {"healthy": "wait", "declining": "fence", "critical": "restore"}
    text = rg.write_report(wetland, tmp_path / "r.html", seed=0, strategies={"ours": ours}).read_text("utf-8")
    plan = rg.Exact().plan(wetland, rg.Expectation())
    expected = rg.compare(wetland, {"plan": plan, "fence": "fence", "ours": ours})
    _, recommended, constant, passive, given = rows_of(text, "strategies")
    assert (constant[0], passive[0], given[0]) == ("always fence", "passive management", "ours")
    for row, values in zip((recommended, constant, given), expected.model_values, strict=True):
        assert list(map(float, row[2:])) == pytest.approx(values, rel=1e-3)
    header, *steps = rows_of(text, "forecast-2")
    lost = [float(row[header.index("in lost")].rstrip("%")) for row in steps]
    assert lost == pytest.approx(100 * rg.forecast(wetland, plan).states[1, :, 3], abs=0.05)
    assert text.index("What to expect") < text.index("Against other") < text.index("<summary><h3>")


def test_the_page_names_the_parameters_that_drive_the_choice(tmp_path, stopped_clock):
    def model(theta):
        cost = np.array([[0, theta["price"]]])
        health = np.array([[0, 1]]) + theta["baseline"]
        return np.ones((1, 2, 1)), health - cost, {"cost": cost, "health": health}

    rng = np.random.default_rng(0)
    thetas = [{"idle": rng.random(), "baseline": rng.random(), "price": rng.normal(0.9)} for _ in range(300)]
    problem = rg.from_function(model, thetas, horizon=1)
    analysis = {"strategies": {"none": 0, "drug": 1}, "cost_effectiveness": ("cost", "health", [1, 2])}
    text = rg.write_report(problem, tmp_path / "r.html", seed=0, **analysis).read_text("utf-8")
    _, first, second, *_ = rows_of(text, "parameters")
    assert (first[0], second[0]) == ("price", "baseline")
    assert float(first[1]) == pytest.approx(0.35, abs=0.07)  # E[max(0, 1 - price)], less its mean of 0.1
    assert "Which models drive" not in text
    assert float(rows_of(text, "icers")[2][3]) == pytest.approx(problem.parameters["price"].mean(), rel=1e-3)
