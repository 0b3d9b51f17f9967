"""Jobs and steps that the browser tests share."""

import json

from playwright.sync_api import expect

MEAN = {"kind": "integral", "variables": {"u": "uniform(0, 1)"}, "integrand": "u", "method": "plain", "seed": 3}
QUICK = {**MEAN, "stop": {"samples": 20_000}}


def write(page, job):
    expect(page.locator("#source")).not_to_have_value("")
    page.fill("#source", job if isinstance(job, str) else json.dumps(job, indent=1))


def draft(page):
    return json.loads(page.input_value("#source"))


def upload(page, name, content):
    page.set_input_files("#file", {"name": name, "mimeType": "text/csv", "buffer": content})


def shown_job(page, service):
    return service.get({"id": page.url.partition("#")[2]})
