"""Pictures of the dashboard, taken with the `chromium` on the PATH.

python -m tools.screenshots                  # Retakes docs/dashboard.png. Use a quiet machine.
python -m tools.screenshots FOLDER [NAME …]  # Each example's page: wide and narrow, light and dark.
"""

import io
import json
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path

from PIL import Image
from playwright.sync_api import Browser, Page, sync_playwright

from benchmarks.harness import ROOT, Json, Service, warm_service
from workers.examples import example_files

WALK = {"kind": "saw", "steps": 100, "seed": 1, "stop": {"seconds": 2}}
BACKGROUND = ("ising", "rare-event", "integral")
WIDE, NARROW = 1360, 380
GAP = 20


def example(name: str) -> Json:
    return {"seed": 1, **json.loads(example_files()[name].read_bytes())}


def show(browser: Browser, service: Service, job: Json) -> Page:
    """The job's page, with a copy of the job in the editor."""
    page = browser.new_page(viewport={"width": WIDE, "height": 980})
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: print(error.stack, file=sys.stderr))
    page.goto(f"{service.url}/#{job['id']}")
    page.wait_for_selector("#example optgroup", state="attached")
    page.click("#edit")
    page.wait_for_selector("#tables")
    page.wait_for_selector("#method[aria-busy=false]")
    page.locator("#source").blur()
    return page


def picture(page: Page, whole: bool) -> Image.Image:
    page.mouse.move(0, 0)
    page.evaluate("scrollTo(0, 0)")
    page.wait_for_timeout(600)  # Plots are drawn again once they know their width.
    return Image.open(io.BytesIO(page.screenshot(full_page=whole))).convert("RGB")


def take_readme(browser: Browser, service: Service) -> None:
    for name in BACKGROUND:
        service.run(example(name))
    rival = service.run({**WALK, "method": "rosenbluth", "label": "100-step walks, by Rosenbluth's method"})
    page = show(browser, service, service.run({**WALK, "method": "perm", "label": "100-step walks, by PERM"}))
    page.select_option("#rival", rival["id"])
    page.select_option("#across", "cpu_seconds")
    page.wait_for_selector("#value-plot .rival", state="attached")
    picture(page, whole=False).quantize(dither=Image.Dither.NONE).save(ROOT / "docs/dashboard.png", optimize=True)


def take_examples(browser: Browser, service: Service, folder: Path, names: Iterable[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        page = show(browser, service, service.run(example(name)))
        for scheme in ("light", "dark"):
            page.emulate_media(color_scheme=scheme)
            views = []
            for width in (WIDE, NARROW):
                page.set_viewport_size({"width": width, "height": 980})
                views.append(picture(page, whole=True))
            side_by_side(*views).save(folder / f"{name}-{scheme}.png")
        page.close()


def side_by_side(wide: Image.Image, narrow: Image.Image) -> Image.Image:
    """The narrow page is cut into columns as high as the wide one."""
    tops = range(0, narrow.height, wide.height)
    sheet = Image.new("RGB", (wide.width + len(tops) * (narrow.width + GAP), wide.height), "grey")
    sheet.paste(wide)
    for column, top in enumerate(tops):
        sheet.paste(narrow, (wide.width + GAP + column * (narrow.width + GAP), -top))
    return sheet


if __name__ == "__main__":
    with warm_service(1, []) as running, sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        if folder_and_names := sys.argv[1:]:
            take_examples(chromium, running, Path(folder_and_names[0]), folder_and_names[1:] or example_files())
        else:
            take_readme(chromium, running)
