"""What the figures of a run hold, and the page in a real browser."""

import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import clgdsl
from clgdsl.plots.figures import saved
from support import WALK, compiled

RADAR = """
table height(north, east)
state { p[2] ~ normal([30, 40], sd = 1) }
transition { p' ~ normal(p + [1, -2], sd = 0.3) }
measure {
  range ~ normal(norm(p), sd = 0.5); bearing: angle ~ normal(atan2(p[1], p[0]), sd = 0.02)
  ground ~ normal(height(p[1], p[0]) + t, sd = 9)
}
"""
MAP = {"height": {"north": [-200, 200], "east": [-200, 200], "height": [[-200, 200], [-200, 200]]}}


def panels(figure):
    return {axes.get_title("left"): axes for axes in figure.axes}


def curves(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def test_a_track_has_its_readings_and_its_map():
    model = compiled(RADAR)
    data = model.simulate(30, tables=MAP).assign(ground=np.nan)
    result = model.infer(data, "ekf", tables=MAP)
    track = result.plot(show="p[0]:p[1]", between=(5, 20)).axes[0]
    np.testing.assert_array_equal(curves(track)["estimate"], result.mean[5:21])
    seen = data.range.to_numpy() * [np.cos(data.bearing), np.sin(data.bearing)]
    np.testing.assert_allclose(curves(track)["readings"], seen.T[5:21], atol=1e-6)
    (image,) = track.images
    np.testing.assert_allclose(image.get_array()[7, [0, -1]], image.get_extent()[:2])
    with pytest.raises(clgdsl.OptionError, match="a track takes two elements"):
        result.plot(show="p:p[1]")


def test_smoothed_curves_forecasts_thin_bands_and_dates():
    data = pd.DataFrame({"y": 5.0 * np.arange(100)}, index=pd.date_range("2024-01-01", periods=100))
    result = compiled(WALK.replace("(x, var = 3", "(2 * x, var = 3") + "time at in days").infer(
        data, "smooth", horizon=4
    )
    shown = panels(result.plot())
    smoothed, errors = shown["y, against the smoothed state"], shown["y: error of its prediction, in sds"]
    np.testing.assert_allclose(curves(smoothed)["estimate"][:, 1], 2 * result.mean[:, 0])
    assert smoothed.get_subplotspec().rowspan == errors.get_subplotspec().rowspan
    assert len(curves(shown["y: the forecast"])["prediction"]) == 12 and "x: the band about the estimate" in shown
    assert len(curves(result.plot(between="2024-02,2024-02").axes[0])["estimate"]) == 29
    for between, words in (("2030-01-01,", "no row lies"), ("soon", "a first and a last time")):
        with pytest.raises(clgdsl.OptionError, match=words):
            result.plot(between=between)


def test_the_page_works_offline_and_names_stay_text(tmp_path):
    name = "</script><a href='x'><img src=x onerror=alert(1)>"
    model = clgdsl.compile(WALK + "time at in days", name=name)
    data = pd.DataFrame({"id": name, "y": np.arange(20.0)}, index=pd.date_range("2024-01-01", periods=20))
    figure = model.infer(data, by="id").plot()
    figure.axes[0].set_title(name, loc="left")
    saved(figure, tmp_path / "marked.html")
    model.infer(data, by="id").plot(tmp_path / "run.html")
    with sync_playwright() as playwright:
        page, events = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(offline=True), []
        page.on(
            "request",
            lambda request: (
                events.append(request.url) if not request.url.startswith(("file:", "blob:", "data:")) else None
            ),
        )
        for kind in ("dialog", "pageerror"):
            page.on(kind, lambda event: events.append(event))
        page.goto((tmp_path / "marked.html").as_uri())
        assert name in page.locator(".annotation-text").first.text_content()
        page.goto((tmp_path / "run.html").as_uri())
        assert (
            name in page.inner_text("h1")
            and "verdict:" in page.inner_text("body")
            and "Kalman filter" in page.inner_text("body")
        )
        span = "document.querySelector('.js-plotly-plot').layout.xaxis2.range"
        before, box = page.evaluate(span), page.locator(".nsewdrag").first.bounding_box()
        page.mouse.move(box["x"] + 100, box["y"] + 30)
        page.mouse.down()
        page.mouse.move(box["x"] + 300, box["y"] + 90, steps=4)
        page.mouse.up()
        page.wait_for_function(f"before => {span}[0] != before[0]", arg=before)
        assert page.evaluate(span)[0].startswith("2024-01-0") and not events and not page.locator("img").count()
        buttons = [button.get_attribute("data-title") for button in page.locator(".modebar-btn").all()]
        assert "Zoom" in buttons and not [title for title in buttons if "Share" in title or "Cloud" in title]


def test_pages_have_their_legends_levels_and_equal_scales(tmp_path):
    model = compiled(RADAR)
    comparison = model.compare(methods=["ekf", "mpf"], particles=[20, 200], runs=2, rows=10, tables=MAP)
    comparison.plot(tmp_path / "compare.html")
    model.infer(model.simulate(30, tables=MAP), "ekf", tables=MAP).plot(tmp_path / "track.html", show="p[0]:p[1]")
    plot = "document.querySelector('.js-plotly-plot')"
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(offline=True)
        page.goto((tmp_path / "compare.html").as_uri())
        assert page.locator(".legendtext").all_text_contents() == ["ekf", "mpf"]
        level = page.evaluate(f"{plot}.data.find(trace => trace.name == 'ekf' && trace.xaxis == 'x')")
        assert (
            level["x"][0] < 20 and level["x"][1] > 200 and level["y"] == [comparison.results[0]["rmse_nonlinear"]] * 2
        )
        page.goto((tmp_path / "track.html").as_uri())
        page.evaluate(f"Plotly.relayout({plot}, {{'xaxis.range': [0, 500]}})")
        across, up = (page.evaluate(f"{plot}._fullLayout.{axis}axis._m") for axis in "xy")
        assert across == pytest.approx(-up, rel=0.01)


def test_a_track_has_ellipses_and_landmarks_and_names_the_odd_one(tmp_path):
    model = compiled("""
        table spot[2](id: key)
        data at = spot(column("id"))
        state { p[2] ~ normal([1, 2], cov = [[4, -1.5], [-1.5, 1]]) }
        transition { p' ~ normal(p, sd = 0.01) }
        measure { range ~ normal(norm(at - p), sd = 0.1) }""")
    spots, ids = np.array([[30.0, 0], [0, 40], [-25, -25], [-30, 20]]), ["<b>", "north", "gate", "west"]
    ranges = np.tile(np.hypot(*(spots - [1, 2]).T), 40) + np.random.default_rng(0).normal(0, [0.1, 0.1, 0.5, 0.1] * 40)
    data = {"id": [None, *ids * 40], "range": [None, *ranges]}
    result = model.infer(data, "ekf", tables={"spot": {"id": ids, "spot": spots}})
    assert result.summary["diagnostics"]["landmarks"]["range"]["gate"]["count"] == 40
    assert "check: range of 'gate': errors are" in str(result) and "of 'north'" not in str(result)
    track, by_landmark, *_ = result.plot(tmp_path / "page.html", show="p[0]:p[1],range").axes
    first = curves(track)["95% ellipses"][:49] - [1, 2]
    np.testing.assert_allclose(np.sum(first @ np.linalg.inv([[4, -1.5], [-1.5, 1]]) * first, 1), 5.991465, rtol=1e-6)
    assert {text.get_text(): list(text.xy) for text in track.texts} == dict(zip(ids, spots.tolist(), strict=True))
    assert [label.get_text() for label in by_landmark.get_xticklabels()] == sorted(ids)
    assert (tmp_path / "page.html").read_text().count('"text":"north"') == 1


def test_many_checks_of_one_kind_share_a_line():
    model = compiled("state { x = 0 }\ntransition { x' = x }\nmeasure { y[4] ~ normal(x, sd = 1) }")
    result = model.infer({"y": np.random.default_rng(1).normal(0, [3, 9, 4, 5], (200, 4))})
    (line,) = (line for line in str(result).splitlines() if "times larger" in line)
    assert line.startswith("check: y[1]") and line.endswith("(and likewise y[3], y[2] and y[0])")
    assert sum("times larger" in text for text in result.summary["diagnostics"]["findings"]) == 4
