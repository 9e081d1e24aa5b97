"""The page in a real browser."""

import re
from io import BytesIO

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect
from pyproj import Transformer

import srstac
from srstac.comparison import compare
from srstac.output.reading import find_items
from testkit.builders import write_catalog
from testkit.shifted import frames_of, ground
from tests.pages import RGB, edit_item, resolved, seasons, small_stack

pytestmark = pytest.mark.slow

HOSTILE = "</script></title></select>\"'><img src=x onerror=alert(1)><b id=in>{{7*7}}" + "W" * 90
PHONE = {"viewport": {"width": 340, "height": 700}, "has_touch": True, "is_mobile": True}
DATES = 10

# Lists what reaches beyond the screen or scrolls sideways. A picture may, within its frame.
CUT_OFF = """[...document.querySelectorAll("body :not(.pane *, .pane, svg, svg *, select)")]
    .filter(part => part.checkVisibility())
    .filter(part => part.getBoundingClientRect().right > innerWidth
        || (part.scrollWidth > part.clientWidth && getComputedStyle(part).overflowX !== "visible"))
    .map(part => part.outerHTML.slice(0, 80))"""
SHOWS_FOCUS = """control => control === document.activeElement
    && getComputedStyle(control.querySelector(":scope > svg") ?? control).outlineStyle != "none"
    && control.matches(":focus-visible")"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    srstac.write(resolved(small_stack((64, 64)), "bicubic").assign_attrs(title="Elsewhere"), out)
    compare(small_stack((256, 256)), ["rbf", "bicubic"], out)
    return srstac.report(out)


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    srstac.run(seasons(folder, DATES), folder / "out", method="bicubic", every="month")
    return srstac.report(folder / "out")


@pytest.fixture
def visit(browser):
    """Opens pages, and fails the test if one complains, opens a dialog or asks for anything."""
    trouble = []

    def open_page(path, **device):
        page = browser.new_page(**{"viewport": {"width": 1280, "height": 900}} | device)
        for event in ("console", "pageerror", "dialog"):
            page.on(event, trouble.append)
        page.on("request", lambda r: r.url == f"file://{path}" or trouble.append(r.url))
        page.goto(f"file://{path}")
        return page

    yield open_page
    for context in browser.contexts:
        context.close()
    assert not trouble


def views(page):
    """Returns each visible picture's magnification, and the pixel in the middle of its pane."""
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    script = """images => images.map(image => {
        const own = image.getBoundingClientRect(), pane = image.closest('.pane').getBoundingClientRect();
        const scale = own.width / image.naturalWidth;
        return [scale, (pane.x + pane.width / 2 - own.x) / scale, (pane.y + pane.height / 2 - own.y) / scale];
    })"""  # noqa: E501
    return np.array(page.locator(".pane img:visible").evaluate_all(script))


def view(page):
    """Returns the one view that all pictures share."""
    first, *others = views(page)
    assert len(others) >= 3
    np.testing.assert_allclose(others, [first] * len(others), atol=0.5)
    return first


def middle(locator):
    box = locator.bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def drag(page, start, by):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*(start + by), steps=3)
    page.mouse.up()


def test_the_divider_uncovers_the_other_picture(visit, report):
    page = visit(report)
    slider, handle = page.locator(".slider:visible"), page.locator(".handle:visible")
    slider.locator("select.right").select_option(label="rbf")

    def detail():
        pixels = np.asarray(Image.open(BytesIO(slider.screenshot())).convert("L"), float)
        return np.square(np.diff(pixels[60:210, 250:550])).mean()

    drag(page, middle(handle), (-400, 0))
    assert int(handle.get_attribute("aria-valuenow")) < 5
    after = detail()
    handle.press("End")
    expect(handle).to_have_attribute("aria-valuenow", "100")
    assert after > 1.3 * detail()


def test_mouse_wheel_and_keys_move_every_picture_together(visit, report):
    page = visit(report)
    slider = page.locator(".slider:visible")
    home, off = view(page), np.array([100, 50])
    page.mouse.move(*(middle(slider) + off))
    page.mouse.wheel(0, -150)
    expect(page.locator(".zoomed")).to_have_count(1)
    zoomed = view(page)
    assert zoomed[0] > 1.3 * home[0]
    assert zoomed[1:] + off / zoomed[0] == pytest.approx(home[1:] + off / home[0], abs=0.5)

    drag(page, middle(slider) + off, (40, 20))
    panned = view(page)
    assert (zoomed - panned)[1:] * zoomed[0] == pytest.approx([40, 20], abs=1)
    page.keyboard.press("ArrowRight")
    assert view(page)[1] > panned[1]
    page.locator(".gallery .pane:visible").first.press("+")
    assert view(page)[0] == pytest.approx(1.5 * zoomed[0], rel=0.01)
    page.get_by_role("button", name="Reset").click()
    assert view(page) == pytest.approx(home, abs=0.01)


def test_the_wheel_still_scrolls_the_page_over_a_picture(visit, report):
    page = visit(report)
    home = view(page)
    page.mouse.move(*(middle(page.locator(".slider:visible")) + 100))
    page.mouse.wheel(0, 200)
    expect(page.locator(".masthead")).not_to_be_in_viewport()
    assert view(page) == pytest.approx(home, abs=0.01)


def test_fingers_pinch_pan_and_slide(visit, report):
    page = visit(report, **PHONE)
    touch = page.context.new_cdp_session(page)

    def swipe(*fingers):
        for kind, share in [("touchStart", 0), *(("touchMove", s) for s in (0.3, 0.6, 1))]:
            places = (start + share * np.array(by) for start, by in fingers)
            points = [{"x": x, "y": y, "id": k} for k, (x, y) in enumerate(places)]
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    centre, aside = middle(page.locator(".slider:visible")), np.array([50, 0])
    home = view(page)
    swipe((centre - aside, -aside), (centre + aside, aside))
    zoomed = view(page)
    assert zoomed[0] == pytest.approx(2 * home[0], rel=0.02)
    swipe((centre + aside, (0, 40)))
    assert (zoomed - view(page))[2] * zoomed[0] == pytest.approx(40, abs=1)
    swipe((centre, aside))
    assert int(page.locator(".handle:visible").get_attribute("aria-valuenow")) > 60


def test_choosing_a_method_or_a_scene_changes_what_is_described(visit, report):
    page = visit(report, color_scheme="dark")
    page.get_by_role("button", name="bicubic").click()
    expect(page.get_by_role("heading", name="How good is")).to_have_text(
        ["How good is bicubic here?"]
    )
    expect(page.locator(".side.right img:visible")).to_have_attribute("alt", "bicubic")
    page.get_by_role("link", name="Elsewhere").click()
    expect(page.locator("h2:visible")).to_have_text("Elsewhere")
    assert views(page)[0][1:] == pytest.approx([32, 32], abs=0.5)
    page.go_back()
    expect(page.locator("h2:visible")).not_to_have_text("Elsewhere")


def test_without_scripts_every_result_is_still_there(visit, report):
    page = visit(report, java_script_enabled=False)
    expect(page.get_by_role("heading", name="How good is")).to_have_count(3)
    expect(page.locator("img[data-view]:visible")).to_have_count(5)


def test_hostile_text_stays_text_and_a_phone_never_scrolls_sideways(visit, tmp_path, monkeypatch):
    monkeypatch.setattr("srstac.output.html.page.MOST_SCENES", 2)
    for size in (64, 72):
        srstac.write(resolved(small_stack((size, size)), "bicubic"), tmp_path)
    stack = small_stack(names=[HOSTILE], units=HOSTILE)
    stack = stack.assign_coords(id=("time", [f"{HOSTILE}{k}" for k in range(4)]))
    compare(stack, [f"rbf:{HOSTILE}", "bicubic"], tmp_path)
    fields = dict.fromkeys(["title", "description", "platform", "srstac:method"], HOSTILE) | {
        "srstac:warnings": [HOSTILE],
        "srstac:facts": {HOSTILE: [HOSTILE]},
        "srstac:dropped": [{"id": HOSTILE, "reason": HOSTILE}],
    }
    for item in find_items(tmp_path):
        edit_item(item, lambda document: document["properties"].update(fields))

    page = visit(srstac.report(tmp_path), **PHONE)
    page.locator("details").evaluate_all("all => all.forEach(fold => fold.open = true)")
    expect(page.locator(".scene:visible h2")).to_have_text(HOSTILE)
    assert page.locator("#in, [onerror]").count() == 0
    assert page.locator("script").count() == 1 + page.locator("article").count()
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
    assert page.evaluate(CUT_OFF) == []


def readout(page):
    terms, values = (page.locator(f".readout:visible {x}").all_inner_texts() for x in ("dt", "dd"))
    return dict(zip(terms, values, strict=True))


def on_screen(page, col, row):
    """Returns where the middle of a pixel of the picture is."""
    image = page.locator(".side.right img:visible")
    box = image.bounding_box()
    scale = box["width"] / image.evaluate("image => image.naturalWidth")
    return box["x"] + (col + 0.5) * scale, box["y"] + (row + 0.5) * scale


def test_layers_lie_on_the_ground_and_the_pointer_reads_them(visit, tmp_path):
    frames = frames_of(ground((96, 96), 0, 3), 2)[:4]
    frames[1:, :, :, 32:] = np.nan
    source = write_catalog(tmp_path / "in", [dict(zip(RGB, x, strict=True)) for x in frames])
    item = srstac.write(resolved(srstac.load(srstac.search(source), RGB)), tmp_path)
    result = srstac.open(item)
    page = visit(srstac.report(tmp_path))
    page.get_by_role("radio", name="Support").check()
    page.get_by_role("slider", name="Opacity").fill("100")
    expect(page.locator(".ends span")).to_have_text(["1", "frames", "4"])
    page.get_by_role("button", name="Zoom in").click()
    to_lonlat = Transformer.from_crs(item.properties["proj:code"], 4326, always_xy=True)
    for col, support, colour in ((56, "4 frames", (20, 18, 82)), (72, "1 frame", (250, 240, 80))):
        x, y = on_screen(page, col, 50)
        assert Image.open(BytesIO(page.screenshot())).getpixel((x, y))[:3] == colour
        page.mouse.move(x, y)
        there, told = result.isel(x=col, y=50), readout(page)
        lon, lat = to_lonlat.transform(there.x, there.y)
        assert figures(told["Under the pointer"]) == pytest.approx([lat, lon], abs=1e-5)
        assert told["Support"] == support
        error = float(there["uncertainty"].sel(band="red"))
        assert figures(told["Uncertainty"]) == pytest.approx([error], rel=0.1)
    (length_m,) = figures(page.locator(".scalebar").inner_text())
    pixels = page.locator(".scalebar i").bounding_box()["width"] / views(page)[0][0]
    assert pixels * item.properties["proj:transform"][0] == pytest.approx(length_m, rel=0.01)


def figures(text):
    return [float(x) for x in re.findall(r"\d+\.?\d*", text)]


def test_the_time_control_reaches_every_date_and_a_click_gives_its_curve(visit, series):
    page = visit(series)
    time, picture = page.get_by_role("slider", name="Date"), page.locator(".side.right img")
    time.press("Home")
    seen = {}
    for _ in range(DATES):
        seen[time.get_attribute("aria-valuetext")] = picture.get_attribute("src")
        time.press("ArrowRight")
    assert len(seen) == len(set(seen.values())) == DATES
    *_, last = seen
    expect(page.get_by_role("heading", name="How good is")).to_have_text(f"How good is {last}?")

    page.get_by_label("Over time").select_option("nir")
    for col, fall in ((10, 0), (38, 0.02)):
        page.mouse.click(*on_screen(page, col, 20))
        page.wait_for_timeout(50)
        values = [figures(x)[-1] for x in page.locator(".curve title").all_text_contents()]
        assert -np.diff(values) == pytest.approx([fall] * (DATES - 1), abs=0.002)
    page.locator(".curve circle").nth(2).click()
    expect(page.locator(".now")).to_have_text(list(seen)[2])
    page.get_by_label("The left side").select_option(label=last)
    expect(page.locator(".side.left img")).to_have_attribute("src", seen[last])
    page.get_by_role("button", name="Play").click()
    expect(page.locator(".now")).not_to_have_text(list(seen)[2])


def test_keys_alone_set_the_point_show_a_date_large_and_copy_the_command(visit, report):
    page = visit(report, permissions=["clipboard-read", "clipboard-write"])
    slider = page.locator(".slider:visible")
    slider.press("Enter")
    assert middle(page.locator(".pin:visible")) == pytest.approx(middle(slider), abs=4)
    assert readout(page)["At the point"] == "column 128, row 128"
    slider.press("Shift+ArrowUp")
    assert readout(page)["At the point"] == "column 128, row 124"

    first, dialog = page.locator(".frame:visible").first, page.get_by_role("dialog")
    first.press("Enter")
    expect(dialog).to_contain_text("1 · 1 Jun 2024")
    assert dialog.locator("img").bounding_box()["width"] > 500
    page.keyboard.press("ArrowRight")
    expect(dialog).to_contain_text("2 · 2 Jun 2024")
    page.keyboard.press("Escape")
    expect(first).to_be_focused()

    page.get_by_role("button", name="Copy the command").press("Enter")
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    copied = page.evaluate("navigator.clipboard.readText()")
    assert copied == page.locator("pre:visible").inner_text()


@pytest.mark.parametrize("name", ["report", "series"])
def test_on_a_phone_each_control_is_reached_in_order_and_is_large_enough(visit, name, request):
    page = visit(
        request.getfixturevalue(name), **PHONE | {"viewport": {"width": 375, "height": 700}}
    )
    page.get_by_role("radio", name="Uncertainty").check()
    page.locator("details").evaluate_all("all => all.forEach(fold => fold.open = true)")
    assert page.evaluate(CUT_OFF) == []
    controls = page.locator(":is(a, button, select, input, summary, [tabindex]):visible")
    boxes = np.array([list(control.bounding_box().values()) for control in controls.all()])
    assert boxes[:, 2:].min() >= 44
    assert not re.search(
        r"- (link|button|combobox|slider|radio)\b(?! \")", page.locator("body").aria_snapshot()
    )

    stops = controls.and_(page.locator(":not([type=radio]:not(:checked))")).all()
    stops[1].focus()
    page.keyboard.press("Shift+Tab")
    for stop in stops:
        assert stop.evaluate(SHOWS_FOCUS), stop.evaluate("control => control.outerHTML")[:200]
        page.keyboard.press("Tab")
