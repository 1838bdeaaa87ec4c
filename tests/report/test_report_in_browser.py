"""What a reader does with the page, in headless Chromium with no network."""

import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from nmpc_orc.report.page import write_report

LAPTOP = {"viewport": {"width": 1280, "height": 900}}
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("no chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser):
    """Any error of a script, any dialog and any request but the page's own fails the test."""
    contexts, incidents = [], []

    def open_page(results, device=LAPTOP, fragment=""):
        contexts.append(browser.new_context(offline=True, **device))
        page, address = contexts[-1].new_page(), write_report(results).as_uri()
        page.on("pageerror", incidents.append)
        page.on("dialog", lambda dialog: (incidents.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda line: line.type == "error" and incidents.append(line.text))
        page.on("request", lambda request: request.url != address and incidents.append(request.url))
        page.goto(address + fragment)
        return settled(page)

    yield open_page
    for context in contexts:
        context.close()
    assert incidents == []


def settled(page):
    page.locator("body[aria-busy=false]").wait_for()
    return page


def plot(page, title):
    return page.locator(".panel", has=page.locator("h4", has_text=title)).first.locator(".plot")


def span(page, title, axis="x"):
    return plot(settled(page), title).evaluate(f"plot => plot.layout.{axis}axis.range")


def point_at(page, title, time_s):
    """On the screen, in a plot that shows all 100 s."""
    plot(page, title).scroll_into_view_if_needed()
    box = plot(page, title).locator(".nsewdrag").bounding_box()
    return box["x"] + box["width"] * time_s / 100, box["y"] + box["height"] / 2


def test_a_drag_zooms_every_plot_over_time_and_a_double_click_goes_back(visit, folder):
    made = folder().scenario()
    page = visit(made.run("fsh", 3960, trajectory=made.trajectory(3960, stored_J=4e5)).results())
    page.mouse.move(*point_at(page, "Pressure", 30))
    page.mouse.down()
    page.mouse.move(*point_at(page, "Pressure", 40), steps=4)
    page.mouse.up()
    for title in "Turbine power", "Superheat", "Cumulative loss":
        assert span(page, title) == pytest.approx([30, 40], abs=0.4)
    low_K, high_K = span(page, "Superheat", "y")  # the run has 25.3 K at 30 s, and the bound 45.3 K at 40 s
    assert low_K < 25.3 and 45.3 < high_K < 52
    page.wait_for_timeout(500)  # or the drag's click would count towards the double one
    page.mouse.dblclick(*point_at(page, "Pressure", 50), delay=20)
    assert span(page, "Cumulative loss") == [0, 100]


def test_the_pointer_shows_each_value_at_its_time(visit, folder):
    made = folder().scenario()
    page = visit(made.run("fsh", 3960, trajectory=made.trajectory(3960, stored_J=3e5)).results())
    page.mouse.move(*point_at(page, "Superheat", 35))
    page.locator("#readout").wait_for()
    rows = [re.split("\t", row)[-2:] for row in page.locator("#readout tr").all_inner_texts()]
    values = {name: float(value) for name, value in rows}
    time_s = values.pop("Time (s)")
    assert time_s == pytest.approx(35, abs=0.4)
    assert values == pytest.approx(
        {"limit": 10, "fsh": time_s - 8, "bound": 12 + (time_s - 20) * 5 / 3}, abs=0.01
    )


def test_a_click_hides_a_controller_in_every_figure_and_another_brings_it_back(visit, comparison):
    page = visit(comparison)
    curves = settled(page).locator('.panel:not(.rows) .js-line[style*="rgb(0, 114, 178)"]')
    before = curves.count()
    page.get_by_role("button", name="fsh", exact=True).first.click()
    settled(page)
    assert before >= 10 and curves.count() == 0
    assert page.locator('.panel:not(.rows) .js-line[style*="rgb(230, 159, 0)"]').count() == before
    page.get_by_role("button", name="fsh", exact=True, pressed=False).last.click()
    settled(page)
    assert curves.count() == before


def test_a_violation_leads_to_its_moment_even_if_its_run_was_hidden(visit, comparison):
    page = visit(comparison)
    page.get_by_role("button", name="greedy").first.click()
    page.get_by_role("link", name="infeasible at 31.5 s").click()
    assert span(page, "Turbine power") == span(page, "Superheat") == [21.5, 41.5]
    assert 0 < plot(page, "Turbine power").bounding_box()["y"] < 600
    assert page.get_by_role("button", name="greedy").first.get_attribute("aria-pressed") == "true"


def test_an_address_leads_to_a_close_up_of_a_run_that_is_not_drawn(visit, folder):
    made = folder("benchmark").scenario().run("pi", 3800)
    file = made.trajectory(3900, power_limit_W=lambda time_s: np.where(time_s >= 55, 3500, np.nan))
    broken = {"power": made.violation(500, 120, 70.0)}
    made.run("pi", 3900, seed=1, feasible=False, violations=broken, trajectory=file)
    page = visit(made.results(), fragment="#moment-2-power")
    assert span(page, "pi (seed 1): Turbine power") == [60, 80]
    low_kW, high_kW = span(page, "pi (seed 1): Turbine power", "y")
    assert low_kW < 3.5 and high_kW > 3.97
    assert span(page, "Superheat") == [0, 100]


def test_on_a_phone_names_stay_text_nothing_overflows_and_fields_zoom(visit, oddly_named, odd_names):
    page = visit(oddly_named, PHONE)
    assert set(odd_names) <= set(page.locator(".annotation-text").all_text_contents())
    assert set(odd_names) <= set(page.locator(".legend button:enabled").all_text_contents())
    assert page.locator("main img, main b, main script").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert len(set(page.locator(".panel").evaluate_all("all => all.map(panel => panel.offsetLeft)"))) == 1
    assert plot(page, "Pressure").evaluate("plot => plot.layout.dragmode") is False
    for name, value in ("from", "20"), ("to", "30"):
        page.locator(f"input[name={name}]").first.fill(value)
    page.keyboard.press("Tab")
    assert span(page, "Pressure") == [20, 30]
    page.get_by_role("button", name="Show all").first.tap()
    assert span(page, "Pressure") == [0, 100]


def test_on_paper_every_plot_is_drawn_to_fit(visit, comparison):
    page = visit(comparison)
    page.emulate_media(media="print")
    widths = page.evaluate("""() => {
        dispatchEvent(new Event("beforeprint"));
        const plots = [...document.querySelectorAll(".plot")];
        return plots.map(plot => [plot.clientWidth, plot.querySelector("svg").clientWidth]);
    }""")
    assert all(abs(room - drawn) <= 1 and drawn <= 681 for room, drawn in widths)  # 180 mm
    assert not page.locator(".zoom").first.is_visible()


@pytest.mark.parametrize("shape", ["sweep", "suite", "cold_start"])
def test_every_panel_of_every_command_is_drawn(visit, shape, request):
    page = visit(request.getfixturevalue(shape))
    drawn = [plot.locator(".js-line, .point").count() for plot in page.locator(".plot").all()]
    assert len(drawn) > 10 and min(drawn) > 0
