import numpy as np
import pytest
from scipy import stats

from tests.support import fold_job
from workers.errors import SpecError

DATA = {"y": [0.3, None, 1.2], "k": 2, "rows": [[0.1, 0.4], [None, None], [1.0, -0.2]]}
OBSERVE = {"y": "normal(b[0], s)", "k": "poisson(s)", "rows": "mvnormal(b, [[1, 0.3], [0.3, 1]])"}


def job(kind="posterior", observe=OBSERVE, **fields):
    variables = {"b": "normal(0, 1, size=2)", "s": "lognormal(0, 0.3)"}
    model = {"type": "density", "variables": variables, "observe": observe, "pointwise": True}
    return {"kind": kind, "model": model, "data": DATA, "stop": {"samples": 5000}, **fields}


@pytest.mark.parametrize(("kind", "method"), [("posterior", "auto"), ("partition_function", "importance")])
def test_each_observation_has_a_column_and_each_draw_a_row(kind, method):
    tables = fold_job(job(kind, method=method))[0].tables()
    draws, table = {name: np.array(column) for name, column in tables["draws"].items()}, tables["log_likelihood"]
    assert list(table) == ["k", "rows[0]", "rows[2]", "y[0]", "y[2]"]
    np.testing.assert_allclose(table["y[2]"], stats.norm.logpdf(1.2, draws["b[0]"], draws["s"]))
    np.testing.assert_allclose(table["k"], stats.poisson.logpmf(2, draws["s"]))
    residuals = np.array([1.0 - draws["b[0]"], -0.2 - draws["b[1]"]]).T
    np.testing.assert_allclose(
        table["rows[2]"], stats.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]]).logpdf(residuals)
    )


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"observe": {}}, "needs observations"),
        ({"data": {**DATA, "y": [0.5] * 2000}}, "Set `draws` lower"),
        ({"data": {**DATA, "rows": [[1, None]]}}, "partly null"),
    ],
)
def test_what_cannot_be_tabulated_is_refused(fields, cause):
    with pytest.raises(SpecError, match=cause):
        fold_job(job(**fields))
