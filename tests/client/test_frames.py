"""Data frames go in as they come, and tables come back as frames."""

import datetime
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from reweigh import InvalidRequest
from reweigh.encoding import prepare

JOB = {"kind": "integral", "variables": {"u": "uniform(0, 1)"}, "method": "plain", "stop": {"samples": 2000}, "seed": 1}
DAYS = [datetime.date(2024, 1, day) for day in (1, 2, 3)]
COLUMNS = {
    "Dose (mg)": [1.5, 2.5, 4.0],
    "site": ["south", "north", "south"],
    "day": DAYS,
    "remark": ["fine", None, "7"],
    "ratio": [1.0, float("inf"), 2.0],
    "u": ["hidden", "by the", "variable"],
}
LIBRARIES = pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pl.LazyFrame])


def sent(column):
    job = prepare({**JOB, "integrand": "x[0]", "data": {"x": column}})
    return job.spec["data"]["x"], job.levels.get("x")


@LIBRARIES
def test_unused_columns_do_no_harm_and_labels_are_indices(client, make):
    result = client.run(JOB, define={"offset": "[10, 1]"}, integrand="sum(dose * offset[site])", data=make(COLUMNS))
    assert result.value == pytest.approx(57.5)
    assert result.levels == {"site": ["south", "north"]}


@LIBRARIES
def test_a_frame_is_a_matrix_inside_data(client, make):
    data = {"X": make({"a": [1, 2, 3], "b": [0.5, 0.25, 4.0]}), "w": np.array([1, 100])}
    assert client.run(JOB, integrand="(X @ w)[1]", data=data).value == pytest.approx(27)
    with pytest.raises(InvalidRequest, match=r"/data/X: .* column 'site'"):
        client.run(JOB, integrand="sum(X)", data={"X": make(COLUMNS)})


def test_missing_values_are_skipped_by_a_likelihood(client):
    model = {"type": "density", "variables": {"mu": "normal(0, 10)"}, "observe": {"y": "normal(mu, 1)"}}
    frame = pd.DataFrame({"y": pd.array([4, pd.NA, 5], "Int64"), "when": pd.to_datetime(["2024-01-01", None, None])})
    result = client.run(kind="posterior", model=model, data=frame, seed=1, stop={"abs_error": 0.01})
    assert abs(result.value - 9 / 2.01) < 4 * result.std_error


@pytest.mark.parametrize(
    ("column", "values", "levels"),
    [
        (pd.Series([1.5, pd.NA], dtype="Float64"), [1.5, None], None),
        (pd.Series([True, pd.NA], dtype="boolean"), [True, None], None),
        (pd.Series([Decimal("1.5"), np.float32("nan"), np.int8(2)]), [1.5, None, 2], None),
        (pl.Series([1.5, None, float("nan")]), [1.5, None, None], None),
        (pd.Series(["b", None, "a", "b"]), [0, None, 1, 0], ["b", "a"]),
        (pd.Series(["b", pd.NA, "a"], dtype="string"), [0, None, 1], ["b", "a"]),
        (np.array(["b", "a", "b"]), [0, 1, 0], ["b", "a"]),
        (pd.Series(pd.Categorical(["high", "low"], ["low", "mid", "high"])), [2, 0], ["low", "mid", "high"]),
        (pl.Series(["high", "low"], dtype=pl.Enum(["low", "mid", "high"])), [2, 0], ["low", "mid", "high"]),
        (pl.Series(["7", "3", "7"], dtype=pl.Categorical), [0, 1, 0], ["7", "3"]),
        (pd.cut(pd.Series([5, 1]), [0, 2, 9]), [1, 0], ["(0, 2]", "(2, 9]"]),
        (pd.Series([20, 10], dtype="category"), [20, 10], None),
        (["Yes", "no", None], [1, 0, None], None),
    ],
)
def test_columns(column, values, levels):
    assert sent(column) == (values, levels)


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (pd.Series(pd.to_datetime(DAYS)), "is a date"),
        (pl.Series(DAYS), "is a date"),
        (["2024-01-01", "2024-01-02"], "is a date"),
        (pd.Series(["***", "1.5"]), "holds the number 1.5"),
        (pd.Series(["***", 1.5]), "holds the number 1.5"),
        (["yes", "no", "?"], "true and false"),
    ],
)
def test_what_may_be_numbers_is_not_taken_for_labels(column, cause):
    with pytest.raises(InvalidRequest, match=cause):
        sent(column)


def test_names_are_found_in_the_index_and_in_a_sweeps_values():
    frame = pd.DataFrame({"year": [1, 2], "T": [3, 4], "t": DAYS[:2], "PI": [5, 6], "b": [7, 8]}).set_index("year")
    job = {"transition": {"x": "year[t] * T[t] * pi"}, "data": frame}
    assert prepare(job, {"/define/c": ["b"]}).spec["data"] == {"year": [1, 2], "T": [3, 4], "b": [7, 8]}


def test_mistakes_name_the_frames_columns(client):
    frame = pd.DataFrame(COLUMNS)
    with pytest.warns(UserWarning, match="uses none of the data frame's columns, which are dose, site") as caught:
        client.run(JOB, integrand="u", data=frame)
    assert caught[0].filename == __file__
    with pytest.raises(InvalidRequest, match=r"(?s)unknown name 'doses'.*columns are dose, site"):
        client.run(JOB, integrand="sum(doses * site)", data=frame)
    with pytest.raises(InvalidRequest, match="several such columns"):
        client.run(JOB, integrand="sum(temp)", data=pd.DataFrame({"Temp (C)": [1], "Temp (F)": [2]}))


def test_any_table_comes_back_as_a_frame(client, monkeypatch):
    job = client.submit(kind="saw", steps=8, method="rosenbluth", stop={"samples": 5000})
    result = job.wait()
    assert {"estimates", "history", "series", "draws"} <= set(job.tables())
    assert job.frame().set_index("name").loc["log_z", "std_error"] == result["log_z"].std_error
    for name in job.tables():
        table, pandas, polars = job.table(name), job.frame(name), job.frame(name, "polars")
        assert (type(table), type(pandas), type(polars)) == (dict, pd.DataFrame, pl.DataFrame)
        assert list(pandas.columns) == polars.columns == list(table)
    assert job.frame("series", "polars").to_dict(as_series=False) == job.series()
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert isinstance(job.frame(), pl.DataFrame)
    with pytest.raises(ModuleNotFoundError, match="pip install pandas"):
        job.frame(library="pandas")


def test_an_uploaded_table_takes_marks_and_gives_levels(client):
    table = client.upload(b"7 -999 a\n9 2 b\n7 ? a\n", header_row=0, missing=[-999, "?"], labels="column_1")
    assert table.levels == {"column_1": ["7", "9"], "column_3": ["a", "b"]}
    assert table.details[1]["first"] == [None, 2, None]
    assert next(client.datasets()) == table
