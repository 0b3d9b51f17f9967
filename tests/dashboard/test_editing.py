"""The editor says which data a job will use, and loses no work."""

import json
import os
import re
import subprocess

import pytest
from playwright.sync_api import expect

from tests.dashboard.support import QUICK, draft, shown_job, upload, write

pytestmark = pytest.mark.slow


def test_the_page_shows_which_data_a_job_will_use_and_matches_columns_to_names(visit, service):
    page = visit()
    remarks = page.locator("#data-remarks")
    write(page, QUICK)
    upload(page, "mine.csv", b"y,temp,site\n1,10,a\n2,20,b\n")
    expect(remarks).to_contain_text("No column is used.")
    page.select_option("#example", "evidence-regression")
    expect(remarks).to_contain_text("This job does not use mine.csv.")
    expect(page.locator("#data-names")).to_contain_text("in the job: 12 values")
    page.get_by_role("button", name="Use it").click()
    expect(remarks).to_contain_text("The numbers for x are still those in the job's text")
    page.locator("#data-names select").first.select_option("temp")
    expect(remarks).to_have_text("mine.csv has 2 rows.")
    assert "data" not in draft(page)
    assert draft(page)["model"]["observe"] == {"y": "normal(intercept + slope * temp, noise)"}
    page.locator("#data-names select").first.select_option("y")
    expect(page.locator("#source")).to_have_value(re.compile('"temp": "normal'))
    assert draft(page)["model"]["observe"] == {"temp": "normal(intercept + slope * y, noise)"}

    before = draft(page)
    upload(page, "other.dat", b"1 2\n3 4\n")
    expect(page.locator("#table-report")).to_contain_text(
        "This file was not read, and the job's data are as they were."
    )
    expect(page.locator("#table-report")).to_contain_text("“Header row” as 0")
    expect(remarks).to_have_text("mine.csv has 2 rows.")
    assert draft(page) == before
    page.fill("[name=header_row]", "0")
    page.get_by_text("Read again").click()
    expect(page.locator("#data-names select").first).to_contain_text("column column_1 of other.dat")
    upload(page, "line.csv", b"x,y")
    expect(page.locator("#table-report")).to_contain_text("one row")
    assert "curl" not in page.inner_text("#table-report")


def test_a_mended_file_is_asked_for_again(visit, tmp_path):
    (path := tmp_path / "t.csv").write_text("y\n1\n")
    page = visit()
    write(page, QUICK)
    page.set_input_files("#file", path)
    expect(page.locator("#table-report")).to_contain_text("1 row.")
    path.write_text("y\n1\n2\n")
    os.utime(path, (1e9, 1e9))
    page.click("#table summary")
    with page.expect_file_chooser() as chooser:
        page.get_by_text("Read again").click()
    expect(page.locator("#table-report")).to_contain_text("has changed")
    chooser.value.set_files(path)
    expect(page.locator("#table-report")).to_contain_text("2 rows.")
    expect(page.locator("#offline")).to_be_hidden()


def test_every_change_can_be_undone_and_the_draft_outlives_the_tab(visit, service):
    ended = service.run(QUICK)
    mine = {**QUICK, "method": {"name": "adaptive", "map": "axes"}, "integrand": "u * y[0]", "data": {"y": [7]}}
    page = visit(f"/#{ended['id']}")
    write(page, mine)
    typed = page.input_value("#source")
    for change in (
        lambda: page.select_option("#example", "saw"),
        lambda: page.click("#edit"),
        lambda: page.select_option("#method", "plain"),
        lambda: upload(page, "t.csv", b"y\n1\n2\n"),
    ):
        change()
        expect(page.locator("#source")).not_to_have_value(typed)
        page.press("#source", "Control+z")
        expect(page.locator("#source")).to_have_value(typed)
    page.select_option("#method", "plain")
    page.select_option("#method", "adaptive")
    assert draft(page) == mine

    page.select_option("#example", "saw")
    page.close(run_before_unload=True)
    again = page.context.new_page()
    again.goto(service.url)
    expect(again.locator("#example")).to_have_value("saw")
    again.click("#undo")
    assert draft(again) == mine
    again.click("#redo")
    assert draft(again)["kind"] == "saw"


def test_an_edited_example_loses_its_label_and_a_result_shows_its_question(visit, service):
    other = service.run({"kind": "saw", "steps": 10, "method": "rosenbluth", "stop": {"samples": 2000}})
    page = visit()
    page.select_option("#example", "saw-long")
    write(page, {**draft(page), "steps": 12, "method": "rosenbluth", "stop": {"samples": 2000}})
    expect(page.locator("#example")).not_to_have_value("saw-long")
    page.click("#run")
    expect(page.locator("#job-title")).to_have_text("Self-avoiding walks: steps 12")
    expect(page.locator("#question")).to_have_text("steps12")
    assert "label" not in draft(page)
    assert shown_job(page, service)["spec"]["steps"] == 12
    page.select_option("#rival", other["id"])
    expect(page.locator("#legend li")).to_contain_text(["steps 12: ", "steps 10: "])
    page.click("#edit")
    assert "label" not in draft(page)


def test_lines_are_numbered_and_a_message_leads_to_its_mistake(visit):
    page = visit()
    write(page, {"data": {"pad": list(range(200))}, **QUICK, "integrand": "exp(2 * (u + 1)"})
    expect(page.locator("#mirror > div")).to_have_count(page.input_value("#source").count("\n") + 1)
    assert page.evaluate("source.scrollHeight - mirror.offsetHeight") == 0
    page.click("#run")
    expect(page.locator("#mistakes")).to_contain_text("expected ')'")
    page.evaluate("document.querySelector('.editor').scrollTop = 0")
    page.click("#mistakes button")
    expect(page.locator("#mirror .wrong")).to_be_in_viewport()
    assert page.evaluate("source.value.slice(source.selectionStart - 3, source.selectionEnd)") == "exp("


def test_help_and_methods_follow_the_job(visit):
    page = visit()
    page.select_option("#example", "ising")
    expect(page.locator("#method option", has_text="rosenbluth")).to_have_count(0)
    expect(page.locator("#method")).to_have_attribute("aria-busy", "false")
    assert {"auto", "smc", "ais"} <= set(page.locator("#method option").all_text_contents())
    assert "importance" not in page.inner_text("#method")
    page.click("#help summary")
    expect(page.locator("#help-topics")).to_contain_text("Fields of the model ising")
    for words, found in (("infinity", "inf"), ("normal", "normal("), ("rare", "rare_event"), ("gamma", "lgamma(")):
        page.fill("#help-search", words)
        expect(page.locator("#help-topics dt", has_text=found).first).to_be_visible()


def test_copy_as_curl_takes_a_large_job_and_no_broken_one(visit, tmp_path):
    page = visit()
    write(page, '{"kind": "saw",')
    page.click("#copy-draft")
    expect(page.locator("#mistakes")).to_contain_text("Line 1")
    expect(page.locator("#toast")).to_be_empty()
    write(page, json.dumps({**QUICK, "data": {"y": [0.123456789012] * 12_000}}))
    page.click("#copy-draft")
    expect(page.locator("#toast")).to_have_text("Copied.")
    (script := tmp_path / "run.sh").write_text(page.evaluate("navigator.clipboard.readText()") + " -s --noproxy '*'")
    assert script.stat().st_size > 2**17  # Linux's limit on one argument.
    assert json.loads(subprocess.check_output(["sh", script]))["status"] == "succeeded"
