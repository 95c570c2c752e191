"""Redraw the pictures in this folder. Run the swimmer, channel, posts and stroke demos first.

This needs Chromium on PATH, and Playwright from the `dev` extra.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import dolfinx_hdgpgd as hp

HERE = Path(__file__).resolve().parent
# For each example: the page's title, and the shape that is shown.
PAGES = {
    "swimmer": ("Push-me-pull-you swimmer", {"mu1": -0.4, "mu2": 0.5}),
    "channel": ("Sphere in a corrugated channel", {"mu1": 0.8, "mu2": 1.0}),
}


def screenshot(model: hp.Model, title: str, at: dict[str, float]) -> bytes:
    """The explorer, with its sliders at `at`."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        path = Path(folder, "page.html")
        model.export_explorer(path, title)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1180, "height": 690})
        page.goto(path.as_uri())
        for name, value in at.items():
            page.get_by_role("spinbutton", name=name).fill(str(value))
        page.click("#description")
        page.wait_for_selector("body[aria-busy=false]")
        return page.screenshot()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="?", type=Path, default="out", help="has NAME/model.h5")
    folder = parser.parse_args().models
    models = {name: hp.load(folder / name / "model.h5") for name in PAGES}
    for name, (title, at) in PAGES.items():
        (HERE / f"explorer-{name}.png").write_bytes(screenshot(models[name], title, at))
    ax = hp.plot.field(models["swimmer"], at={"mu1": -0.6, "mu2": 0.0}, window=(-3, 3, 0, 1.5))
    ax.figure.savefig(HERE / "field-swimmer.png", dpi=120, bbox_inches="tight")
    shutil.copy(folder / "posts" / "array.png", HERE / "posts.png")
    shutil.copy(folder / "stroke" / "best-stroke.png", HERE)
