import shutil

import pytest
import torch
from playwright.sync_api import sync_playwright

from gmoba_torch import Front, InputError, metrics, solve
from tests.support.known import Given, follow, two_wells
from tests.support.networks import trained

HOSTILE = '</script><img src=x onerror="window.ran=1"> <b>$x$</b>'


def test_a_maximised_objective_has_its_own_sign_everywhere(tmp_path):
    problem = Given(lambda x, y: [(y[0] - 1) ** 2, 5 - (y[0] - 2) ** 2], follow, maximize="F2")
    solve(problem, 5).save(tmp_path / "front")
    front, plain = Front.load(tmp_path / "front"), solve(two_wells(), 5)
    assert front.to_frame()["F2"].tolist() == pytest.approx(
        (5 - plain.objectives[:, 1]).tolist(), abs=1e-3
    )
    assert (len(front.nondominated()), front.knee()) == (5, plain.knee())
    assert front.x[front.best("F2")].item() == pytest.approx(2, abs=0.01)
    assert front.x[front.best("F1", {"F2": 4.7})].item() == pytest.approx(1.5, abs=0.01)
    assert metrics.hypervolume(front, [2, 3]) == pytest.approx(
        metrics.hypervolume(plain, 2), abs=1e-2
    )
    models = solve(trained(problem), 2, max_steps=200)
    torch.testing.assert_close(models.objectives[:, 1], 5 - (models.y[:, 0] - 2) ** 2)
    assert models.objectives[1, 1] > max(4.9, models.untuned[1])
    with pytest.raises(InputError, match="maximize has 'gain'"):
        solve(two_wells(maximize="gain"))


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.parametrize("m", [2, 4])
def test_the_report_works_offline_and_keeps_text_as_text(m, tmp_path, monkeypatch):
    problem = Given(lambda x, y: (y - torch.eye(m)).square().sum(1), follow, m)
    problem.objective_names = lambda: [HOSTILE, *(f"goal {i}" for i in range(1, m))]
    monkeypatch.chdir(tmp_path)
    front = solve(problem, 6)
    front.save("it's.safetensors")
    front.to_html("report.html", saved_as="it's.safetensors", untuned=[2.0] * m, chosen=5)
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page, problems, requests = browser.new_page(offline=True), [], []
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        assert page.inner_text("#code").endswith("(5)")
        box = page.locator(".scatterlayer .trace").first.locator(".point").first.bounding_box()
        page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        page.wait_for_function("document.querySelector('#code').textContent.endsWith('(0)')")
        names = {"gmoba_torch": __import__("gmoba_torch")}
        exec(page.inner_text("#code"), names)
        assert torch.equal(names["x"], front.x[0])
        assert page.locator("th").nth(1).text_content() == HOSTILE
        assert HOSTILE in page.locator("#front").text_content()
        assert "untuned model" in page.inner_text("#points")
        assert (problems, len(requests), page.evaluate("window.ran")) == ([], 1, None)
        browser.close()
