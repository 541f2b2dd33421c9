"""The report in a real browser, and figures in other people's environments."""

import os
import shutil
import subprocess
import sys

import pytest
from playwright.sync_api import sync_playwright

import npg_jax
from npg_jax.errors import Caution
from npg_jax.report import filenames, style
from tests.helpers import PAPER, ROOT, scenarios


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_report_leads_with_the_answer_and_fits_a_phone(tmp_path):
    keys = {"trials": 64, "horizon": 200, "policies": ["oracle", "lnpg", "cvp"]}
    npg_jax.simulate(keys, scenarios=scenarios(PAPER), out=tmp_path)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for width in (375, 1200):
            page = browser.new_page(viewport={"width": width, "height": 700})
            page.goto((tmp_path / "report.html").as_uri())
            assert page.inner_text("#answer").startswith(
                "cvp has the lowest leader's regret everywhere. The lead is beyond the noise in"
            )
            box = page.locator("#overview").bounding_box()
            assert 80 < box["height"] < 700 - box["y"]
            assert page.locator("img:visible").count() == 1 + len(PAPER)
            assert not page.is_visible("#headline")
            for summary in page.locator("body > details > summary").all():
                summary.click()
            assert "oracle\t\t0\treference" in page.inner_text("#headline")
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        browser.close()


@pytest.mark.slow
def test_a_backend_that_is_not_installed_does_no_harm(tmp_path):
    shutil.copy(ROOT / "tests/fixtures/format-1/results.nc", tmp_path)
    environment = os.environ | {"MPLBACKEND": "an_absent_backend"}
    command = [sys.executable, "-m", "npg_jax", "plot", tmp_path]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_fonts_fall_back_or_warn(monkeypatch):
    bundled = style.font_manager.findfont("STIXGeneral")
    monkeypatch.setattr(style.font_manager, "findSystemFonts", lambda: [bundled])
    assert style.families_for("café\nθ") == ["DejaVu Sans"]
    assert style.families_for("𝒜") == ["DejaVu Sans", "STIXGeneral"]
    with pytest.warns(Caution, match="No installed font has 京北"):
        style.families_for("北京")


def test_file_names_keep_their_marks():
    assert filenames.file_stem("दिल्ली/../x") == "दिल्ली_x"
