"""The page in a real browser."""

import shutil
from io import BytesIO

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import srstac
from srstac.comparison import compare
from srstac.output.reading import find_items
from tests.pages import edit_item, resolved, small_stack

pytestmark = pytest.mark.slow

HOSTILE = "</script></title></select>\"'><img src=x onerror=alert(1)><b id=in>{{7*7}}" + "W" * 90
OFFLINE = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip
PHONE = {"viewport": {"width": 340, "height": 700}, "has_touch": True, "is_mobile": True}


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    srstac.write(resolved(small_stack((64, 64)), "bicubic").assign_attrs(title="Elsewhere"), out)
    compare(small_stack((256, 256)), ["rbf", "bicubic"], out)
    return srstac.report(out)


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
    assert len(others) >= 5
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
        return np.square(np.diff(pixels[100:250, 250:550])).mean()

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
    assert page.locator("script").count() == 1
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
