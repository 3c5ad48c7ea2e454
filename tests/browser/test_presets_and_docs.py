from playwright.sync_api import expect

from browser.tabs import MARKUP


def test_a_preset_is_saved_from_a_job_and_fills_the_form(tab, server, finished):
    page = tab.visit(job=finished["id"])
    tab.field("Save as a preset").fill(MARKUP)
    tab.button("Save").click()
    tab.sees("Saved the preset")
    tab.visit(new="", scan="scan.h5")
    iterations = page.locator("[data-parameter=iterations] input")
    tab.field("Preset").select_option(MARKUP)
    expect(iterations).to_have_value("8")
    tab.has_no_markup()
    tab.field("Preset").select_option("")
    expect(iterations).to_have_value("")
    tab.field("Preset").select_option(MARKUP)
    tab.button("Delete").click()
    tab.button("Delete the preset").click()
    expect(tab.field("Preset")).to_be_disabled()
    assert server.get("/v1/presets").json() == {"presets": []}


def test_the_docs_make_a_request_with_the_page_s_session(tab):
    page = tab.visit()
    tab.link("API").click()
    operation = page.locator("#operations-scans-make_demo")
    operation.locator(".opblock-summary-control").click()
    operation.get_by_role("button", name="Execute").click()
    expect(operation.locator(".live-responses-table")).to_contain_text("demo:bubbles")
