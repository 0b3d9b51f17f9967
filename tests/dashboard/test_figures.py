"""Each shape of data gets its figure, and the figures show the right numbers."""

import math

import pytest
from playwright.sync_api import expect

from reweigh import Estimate

DENSITY = {"type": "density", "variables": {"mu": "normal(0, 1)"}, "observe": {"y": "normal(mu, 1)"}}
ISING = {"type": "ising", "shape": [4, 4], "beta": 0.3}


@pytest.mark.parametrize(
    ("job", "parts"),
    [
        ({"kind": "saw", "steps": 12, "method": "rosenbluth"}, ["#draws polyline", "#series .line"]),
        ({"kind": "partition_function", "model": ISING, "method": "sis"}, ["#draws canvas"]),
        ({"kind": "posterior", "model": DENSITY, "data": {"y": [1]}}, ["#draws rect", "text=Posterior sd"]),
        ({"kind": "optimize", "variables": {"x": "interval(0, 5)"}, "minimize": "(x - 2)^2"}, ["#best td"]),
    ],
    ids=["walks", "spins", "posterior", "optimum"],
)
def test_figures_fit_a_narrow_dark_screen(visit, service, job, parts):
    ended = service.run({**job, "seed": 1, "stop": {"samples": 3000, "seconds": 600}})
    page = visit(f"/#{ended['id']}", viewport={"width": 360, "height": 700}, color_scheme="dark")
    for part in parts:
        expect(page.locator(part).first).to_be_attached()
    assert "NaN" not in page.inner_html("#job")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(14, 18, 25)"


def test_histograms_are_weighted(visit):
    draws = {"k": [0] * 90 + [1] * 10 + [2], "log_weight": [-900] * 90 + [-900 + math.log(18)] * 10 + [None]}
    page = visit()
    page.evaluate(
        """async (draws) => {
            const { drawsGallery } = await import("./static/pictures.js");
            document.body.append(drawsGallery(draws, {}).figures[0]());
        }""",
        draws,
    )
    expect(page.locator("rect").first).to_be_attached()
    heights = [float(bar.get_attribute("height")) for bar in page.locator("rect").all()]
    zeros, ones = filter(None, heights)
    assert ones == pytest.approx(2 * zeros)


def test_estimates_are_rounded_as_the_client_rounds_them(visit):
    pairs = [(72.07712, 0.02134), (72.07712, 0.0996), (-639.3007, 0.0095), (44_123.4, 312), (-1e-5, 0.5), (3, 0)]
    extremes = [(897_697_164, 1.9e5), (9.87e-310, 1.2e-312)]
    script = """async (pairs) => {
        const { estimateText } = await import("./static/format.js");
        return pairs.map(([value, std_error]) => estimateText({ value, std_error }));
    }"""
    *plain, large, small = visit().evaluate(script, pairs + extremes)
    assert plain == [str(Estimate(value, error, None)).replace("-", "−") for value, error in pairs]
    assert (large, small) == ("(8.9770 ± 0.0019) × 10⁸", "(9.870 ± 0.012) × 10⁻³¹⁰")
