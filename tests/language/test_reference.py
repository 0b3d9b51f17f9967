from workers.language.catalogue import FUNCTIONS
from workers.language.reference import describe


def test_each_signature_has_as_many_arguments_as_its_function_takes():
    signatures = {entry["name"]: entry["signature"] for entry in describe()["functions"]}
    for name, function in FUNCTIONS.items():
        count = function.count
        assert signatures[name].endswith("…)") if count is None else signatures[name].count(",") == count - 1, name
    assert signatures["quantile"] == "quantile(p, dist)"
