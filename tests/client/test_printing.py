import pytest

from reweigh import Estimate, Result


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (72.07712, 0.02134, "72.077 ± 0.021"),
        (72.07712, 0.0996, "72.08 ± 0.10"),
        (-639.3007, 0.0095, "-639.3007 ± 0.0095"),
        (44_123.4, 312, "44120 ± 310"),
        (897_697_164, 1.9e5, "(8.9770 ± 0.0019)e8"),
        (9.87e-10, 1.2e-12, "(9.870 ± 0.012)e-10"),
        (1e308, 5e-324, "(1.000000000000000 ± 0.000000000000000)e308"),
        (-0.00001, 0.5, "0.00 ± 0.50"),
        (0.0, 3e-7, "(0.0 ± 3.0)e-7"),
        (100.0, 0.0, "100 ± 0"),
        (-1.0316284535, None, "-1.0316285"),
        (None, None, "unknown"),
    ],
)
def test_an_estimate_is_rounded_to_two_digits_of_its_error(value, error, text):
    assert str(Estimate(value, error, None)) == text


def test_an_interval_has_the_estimates_digits():
    assert Estimate(72.0771, 0.0213, (72.0353, 72.1189)).interval_text == "72.035 to 72.119"
    assert Estimate(2e-9, 1e-10, (1.8e-9, 2.2e-9)).interval_text == "1.80e-9 to 2.20e-9"


def test_a_result_prints_its_verdict_and_warnings():
    warning = {"code": "heavy_tail", "message": "A few samples carry the estimate."}
    numbers = dict.fromkeys(["sequence", "samples", "progress", "elapsed_seconds", "cpu_seconds"], 1)
    result = Result._read(
        numbers
        | {"method": "plain", "stop_reason": None, "primary": "x"}
        | {"estimates": {"x": {"value": 2, "std_error": 0.25, "interval": [1.5, 2.5]}}}
        | {"diagnostics": {"reliable": False, "warnings": [warning]}}
    )
    assert str(result) == "2.00 ± 0.25 (unreliable)\nwarning: A few samples carry the estimate."
