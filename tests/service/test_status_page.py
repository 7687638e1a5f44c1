"""The status page, in a real browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright
from service_cases import (
    FAR_END,
    OPEN,
    SUN,
    VOLT,
    Served,
    everyone,
    feeder,
    meters,
    ok,
    set_up,
    tell_all,
)

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
SPILLED = """() => [...document.querySelectorAll("html, body *")].filter(part =>
    part.getBoundingClientRect().right > innerWidth + 0.5 || part.scrollWidth > part.clientWidth + 1
).map(part => part.outerHTML.slice(0, 80))"""


def log_in(page, credentials):
    page.get_by_label("Client id").fill(credentials["client_id"])
    page.get_by_label("Client secret").fill(credentials["client_secret"])
    page.get_by_role("button", name="Log in").click()
    page.wait_for_load_state()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
def test_an_operator_logs_in_and_sees_the_state_on_a_phone_and_a_desktop(tmp_path):
    net = feeder()
    with Served(set_up(tmp_path, net)) as served, sync_playwright() as playwright:
        http = everyone(served)
        for _ in range(3):
            tell_all(served, http)
        (depot,) = ok(http[VOLT].get("/api/envelopes"))
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page, faults = browser.new_page(viewport={"width": 390, "height": 800}), []
        page.on("dialog", faults.append)
        page.on("request", lambda one: one.url.startswith(served.url) or faults.append(one))

        page.goto(served.url)
        assert page.url.endswith("/login") and page.evaluate(SPILLED) == []
        log_in(page, served.clients.add(SUN, "aggregator"))
        assert "not the credentials" in page.get_by_role("alert").inner_text()
        log_in(page, served.clients.add("night shift", "operator"))

        assert "The limits are certified" in page.inner_text("h1:has-text('limits')")
        assert f"min_vm_pu at bus 2 ({FAR_END})" in page.inner_text("#now")
        assert "readings fell outside" in page.inner_text("#account")
        volt, sun = page.locator("#aggregators tr").all_inner_texts()[1:]
        assert VOLT in volt and f"{depot['intervals'][0]['max_kw']:,.1f}" in volt
        assert "12:00:2" in sun and "silent" in sun and "silent" not in volt
        assert "12:00" in page.inner_text("#ahead") and "Depot" in page.inner_text("#devices")
        assert "2 of 2 are ok" in page.inner_text("#sensors")
        assert page.locator("img, b, script").count() == 0
        for width in (390, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(SPILLED) == []

        served.go_to(served.now + 7.5, work=False)
        of_bus_1 = meters(net, served.now)
        of_bus_1["p_mw"]["2"] = None
        ok(http["operator"].post("/api/readings", json=of_bus_1))
        ok(http["operator"].post("/api/changes", json=OPEN))
        served.step()
        page.reload()
        assert (
            page.locator("#sensors tr").nth(1).inner_text() == f"load at bus 2 ({FAR_END})\tsilent"
        )
        assert "switch 0: closed is false" in page.inner_text("#basis")
        served.go_to(served.now + 60, work=False)
        page.reload()
        assert "No live answer holds" in page.inner_text("h1")

        page.get_by_role("button", name="Log out").click()
        page.wait_for_url("**/login")
        page.goto(served.url)
        assert page.url.endswith("/login")
        assert faults == []
        browser.close()
