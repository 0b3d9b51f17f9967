"""Jobs whose parts are each within the limits, but whose checks could multiply."""

import json
import time

import pytest

from service.errors import ApiError
from service.jobs import intake
from workers.limits import Limits

X = {"x": "normal(0, 1)"}


def integral(integrand, variables=X, **fields):
    return {"kind": "integral", "variables": variables, "integrand": integrand, **fields}


def posterior(variables, **fields):
    return {"kind": "posterior", "model": {"type": "density", "variables": variables, **fields}}


def many(text, count=1000):
    return {f"v{index}": text for index in range(count)}


def check(job):
    """The refusal, if there is one, and the CPU seconds taken."""
    body, started = json.dumps(job).encode(), time.thread_time()
    try:
        intake.accept(intake.parse(body, Limits()), None, Limits())
    except ApiError as error:
        return error.problem.errors[0].detail, time.thread_time() - started
    return "accepted", time.thread_time() - started


ALIKE = [f"{index:011b}".replace("0", "ab").replace("1", "ba") * 9 for index in range(2000)]
LARGE = {
    "alike estimates": lambda: (integral(dict.fromkeys(ALIKE, "x"), stop={"on": "ab" * 50}), "no such estimate"),
    "one long index": lambda: (
        integral("+".join(["x[g][0]"] * 5000), {"x": "normal(0, 1, size=2)"}, data={"g": [0, 1] * 500_000}),
        "accepted",
    ),
    "one long parameter": lambda: (
        integral("+".join(["sum(logpdf(x, normal(0, y)))"] * 1500), data={"y": [1] * 1_000_000}),
        "accepted",
    ),
    "one long limit": lambda: (
        integral("x", X | many("interval(low, inf)"), define={"low": "[x" + ",1" * 20_000 + "]"}),
        "the variables hold",
    ),
    "one long text": lambda: (integral("x", X | many("normal(" + "x+" * 3000 + "1, 1)")), "characters"),
    "a long name": lambda: (posterior({"x" * 100_000: "normal(0, 1, size=2000)"}), "the limit is 200"),
    "a long expectation's name": lambda: (posterior(X, expectations={"f" * 201: "x"}), "1 to 200 characters"),
    "many expectations": lambda: (posterior(X, expectations=many("x", 2001)), "the limit is 2,000"),
}


@pytest.mark.parametrize("name", LARGE)
def test_an_awkward_job_is_answered_quickly(name):
    job, words = LARGE[name]()
    answer, seconds = check(job)
    assert words in answer
    assert seconds < 2.5


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([1e308, 1e308, None], "accepted"),
        ([float("inf"), float("-inf")], "finite"),
        ([10**400, -(10**400)], "finite"),
        ([[1, 2], 3], "one length"),
        ([[1, 2], [3]], "one length"),
        ([[]], "one length"),
    ],
    ids=range(6),
)
def test_data_is_checked_element_by_element(values, words):
    assert words in check(integral("x", data={"y": values}))[0]
