import base64
import html.parser
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from odevar.results.report.page import write_report

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
NAME = "<script>document.title='ran'</script>"
MODEL = ov.Model({"x": "-k * x"}, {"x": 4})


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts += [text.strip()] if text.strip() else []

    def values(self, tag, attribute):
        return [found[attribute] for name, found in self.tags if name == tag]


def problem(values, k=None, solver=None):
    data = {NAME: ov.Data([1, 2, 3, 4], {"$\\x$ <b>": values})}
    params = {"k": k or stats.uniform(0, 2)}
    return ov.Problem(MODEL, data, {"$\\x$ <b>": ov.Normal("x", 0.1)}, params, solver, own=["k"])


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    result = ov.fit(problem([2.5, 1.4, 0.9, 0.5]), particles=1000, seed=987654)
    path = tmp_path_factory.mktemp("report") / "é report.html"
    write_report(result, path)
    return result, path


def check_page(page, result):
    chapters = ["verdict", "posterior", "fit", "pairs", "solver", "diagnostics", "repeat"]
    assert page.values("section", "id") == chapters
    assert not {"script", "link", "iframe", "b"} & {tag for tag, _ in page.tags}
    assert all(address.startswith("#") for address in page.values("a", "href"))
    images = [
        base64.b64decode(s.removeprefix("data:image/png;base64,"))
        for s in page.values("img", "src")
    ]
    assert [image[:4] for image in images] == [b"\x89PNG"] * 3
    draws = result.draws[f"k[{NAME}]"]
    row = page.texts[page.texts.index(f"k[{NAME}]") + 1 :][:5]
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.5, 0.975])]
    np.testing.assert_allclose([float(cell) for cell in row], expected, atol=draws.std() / 15)
    assert {"The fit passed its checks", "987654", ov.__version__} <= set(page.texts)
    assert "x' = -k * x" in page.texts[-1]


def test_the_report_is_whole_in_itself_and_names_stay_text(written):
    check_page(Page(written[1].read_text("utf-8")), written[0])


@pytest.mark.skipif(BROWSER is None, reason="no chromium")
def test_a_browser_builds_the_same_page(written, tmp_path):
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    options = ["--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path}"]
    command = [BROWSER, *options, *offline, "--dump-dom", written[1].as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    check_page(Page(dom), written[0])
    assert re.search("<title>Fit of ", dom)


def test_the_verdict_gives_each_warning(tmp_path):
    with pytest.warns(ov.InferenceWarning) as caught:
        result = ov.fit(problem([2.5, 1.4, 9, 0.5]), particles=1000, seed=1)
    write_report(result, tmp_path / "r.html")
    texts = Page((tmp_path / "r.html").read_text("utf-8")).texts
    assert {"Do not rely on this fit as it stands", *(str(w.message) for w in caught)} <= {*texts}


def test_a_filter_with_no_unknowns_has_a_report_that_claims_no_checks(tmp_path):
    known = problem([2.5, 1.4, 0.9, 0.5], 0.5, ov.Solver("euler", step=0.25))
    write_report(ov.particle_filter(known, ov.MarkovError(10), 500, seed=1), tmp_path / "r.html")
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert page.values("section", "id") == ["verdict", "fit", "solver", "diagnostics", "repeat"]
    assert "The filter ran without a warning" in page.texts
