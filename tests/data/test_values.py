"""Values keep their identity, whatever holds them."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import generator
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesjoint as bj
from bayesjoint.data.dates import read_dates

ROWS = np.arange(200)


def labels(fit):
    return fit.params["location_term"].values.tolist()[1:]


def means(data, by):
    return data.y.groupby(np.asarray(by)).transform("mean")


def through_csv(frame, tmp_path):
    frame.to_csv(tmp_path / "frame.csv", index=False)
    return bj.read_table(tmp_path / "frame.csv")


def test_text_in_a_numeric_column(data):
    text = data.assign(a=data.a.map(repr))
    text.loc[4, "a"] = " n/a"
    with pytest.warns(bj.DataWarning, match="Dropped 1"):
        read = bj.Model("y ~ a", text).spec.table.columns["a"]
    np.testing.assert_array_equal(read, data.a.mask(ROWS == 4))
    text.loc[4, "a"] = "1,5"
    with pytest.raises(ValueError, match="'a' looks numeric, but row 4 holds '1,5'"):
        bj.Model("y ~ a", text)


def test_an_identifier_is_no_factor(data):
    data["id"] = [f"P{i}" for i in range(200)]
    with pytest.raises(ValueError, match=r"'id' has 200 different labels.*identifier"):
        bj.Model("y ~ .", data)
    assert "id" not in bj.Model("y ~ . - id", data).spec.covariates


def test_levels_mean_the_same_as_text_numbers_or_booleans(data):
    data["k"], data["flag"] = pd.Categorical(ROWS % 3), data.a > 0
    fit = bj.Model("y ~ I(k == 2) + I(k == '1') + flag", data).fit(None)
    beta = fit.params["location"].values
    for k in ([2, 1, 0], ["2", " 1", "0"]):
        found = fit.predict({"k": k, "flag": [True, False, None]})
        assert_allclose(found, [beta[0] + beta[1] + beta[3], beta[0] + beta[2], np.nan])


BOOLEANS = {
    "bool": lambda b: b,
    "nullable": lambda b: b.astype("boolean"),
    "object": lambda b: b.astype(object),
    "category": lambda b: b.astype("category"),
    "number": lambda b: b.astype(int),
    "python's text": lambda b: b.astype(str),
    "r's text": lambda b: b.astype(str).str.upper(),
    "mixed text": lambda b: b.astype(str).where(ROWS % 2 == 0, b.astype(str).str.lower()),
}


@pytest.mark.parametrize("trained", BOOLEANS)
@pytest.mark.parametrize(
    "term", ["b", "C(b)", "C(b, levels=[True, False])", "I(b == TRUE)", "I(b != 'False')"]
)
def test_a_boolean_is_one_thing_in_every_spelling(data, trained, term):
    flag = data.a > 0
    fit = bj.Model(f"y ~ {term}", data.assign(b=BOOLEANS[trained](flag))).fit(None)
    assert len(labels(fit)) == 1
    for spell in BOOLEANS.values():
        assert_allclose(fit.predict({"b": spell(flag)}), means(data, flag))


@pytest.mark.parametrize(
    ("levels", "second"),
    [
        (np.array([False, True]), "True"),
        (np.array([2**53, 2**53 + 1]), "9007199254740993"),
        (np.array([2**64 - 2, 2**64 - 1], "uint64"), "18446744073709551615"),
        (np.array([0.1, 0.3], "float32"), "0.3"),
        (np.array(["007", "7"]), "7"),
        (np.array(["1.1", "1.10"]), "1.10"),
        (pd.to_datetime(["2020-01-01", "2020-01-02"]), "2020-01-02"),
        (np.array([datetime.date(1500, 1, 1), datetime.date(1500, 1, 2)]), "1500-01-02"),
        (
            pd.date_range("2020-01-01", periods=2, freq="h", tz="+01:00"),
            "2020-01-01 01:00:00+01:00",
        ),
        (pd.to_timedelta([1, 2], "D"), "2 days"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_levels_survive_every_container_and_file(data, levels, second, tmp_path):
    frame = pd.DataFrame({"y": data.y, "g": levels[ROWS % 2]})
    frame.to_parquet(tmp_path / "frame.parquet")
    forms = [frame, through_csv(frame, tmp_path), bj.read_table(tmp_path / "frame.parquet")]
    forms += [pl.from_pandas(frame)] * ("+" not in second)  # polars takes only named zones
    for form in forms:
        bj.Model("y ~ C(g)", form).fit(None).save(tmp_path / "fit.nc")
        fit = bj.load(tmp_path / "fit.nc")
        assert labels(fit) == [f"C(g)[T.{second}]"]
        for new in (None, *forms):
            assert_allclose(fit.predict(new), means(data, ROWS % 2))
    constant = second if second.isdigit() and len(second) > 1 else repr(second)
    assert_allclose(bj.Model(f"y ~ I(g == {constant})", frame).fit(None).predict(), fit.predict())


def test_large_whole_numbers_beside_a_missing_one(data):
    ids = [None, *(2**60 + ROWS[1:] % 2).tolist()]
    for given_as in (dict, pl.DataFrame):
        with pytest.warns(bj.DataWarning, match="Dropped 1"):
            fit = bj.Model("y ~ C(id)", given_as({"y": data.y.values, "id": ids})).fit(None)
        assert labels(fit) == [f"C(id)[T.{2**60 + 1}]"]


def test_padded_codes_are_numbers_too_and_other_codes_are_not_taken_for_them(data):
    data["month"] = [f"{1 + i % 12:02}" for i in ROWS]
    fit = bj.Model("y ~ C(month)", data, scale="month").fit(None)
    assert (labels(fit)[0], fit.params["scale"].size) == ("C(month)[T.02]", 2)
    assert_allclose(fit.predict({"month": [2]}), fit.predict()[1])
    coded = bj.Model("y ~ v", data.assign(v=pd.Categorical(np.where(data.a > 0, "1.1", "2")))).fit(
        None
    )
    with pytest.raises(ValueError, match=r"has the level '1\.10'"):
        coded.predict({"v": ["1.10"]})


@pytest.mark.parametrize(
    "form",
    [
        lambda day: day,
        lambda day: day.astype("datetime64[s]"),
        lambda day: day.dt.date,
        lambda day: day.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda day: day.astype("date32[pyarrow]"),
        lambda day: pl.Series(day).cast(pl.Date),
        lambda day: day - pd.Timestamp("1970-01-01"),
        lambda day: (day - pd.Timestamp("1970-01-01")).astype(object),
    ],
)
def test_dates_and_durations_count_in_days(data, form, tmp_path):
    days = 18262 + generator().permutation(200)
    column = form(pd.Series(pd.to_datetime(days, unit="D")))
    bj.Model("y ~ t", {"y": data.y.values, "t": column}).fit(None).save(tmp_path / "fit.nc")
    fit = bj.load(tmp_path / "fit.nc")
    assert_allclose(fit.params["location"], np.polyfit(days, data.y, 1)[::-1], rtol=1e-6)
    as_text = through_csv(pd.DataFrame({"t": list(column)}), tmp_path)
    assert_allclose([fit.predict({"t": column}), fit.predict(as_text)], [fit.predict()] * 2)
    with pytest.raises(ValueError, match=r"'t' holds numbers, but the model was fitted to \D+s"):
        fit.predict({"t": [2020]})


def test_dates_in_text_need_date(data):
    day = pd.Series(pd.date_range("2020-01-01", periods=200))
    typed = bj.Model("y ~ day + I(day >= '1 March 2020')", data.assign(day=day)).fit(None)
    for spelling in ("%d/%m/%Y", "%d.%m.%Y"):
        data["day"] = day.dt.strftime(spelling)
        with pytest.raises(ValueError, match=r"date\("):
            bj.Model("y ~ day", data)
        fit = bj.Model("y ~ date(day) + I(date(day) >= '2020-03-01')", data).fit(None)
        assert_allclose(fit.params["location"], typed.params["location"])
        # One row is ambiguous by itself, but the training rows showed the order.
        for new in (data.day[1], day[1], "2 Jan 2020"):
            assert_allclose(fit.predict({"day": [new, None]}), [typed.predict()[1], np.nan])
    with pytest.raises(ValueError, match="order='dmy'"):
        bj.Model("y ~ date(day)", data[:12])
    early = bj.Model(
        "y ~ C(date(day, order='mdy'))", data.assign(day=data.day.values[ROWS % 2])
    ).fit(None)
    assert labels(early) == ["C(date(day, order='mdy'))[T.2020-02-01]"]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%d%b%Y",
        "%A, %B %d, %Y", "%d-%b-%y", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M:%S%z", "%Y年%m月%d日",
        "%a, %d %b %Y %H:%M:%S %z", "%m/%d/%y",
    ],
)  # fmt: skip
@given(moment=st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2020, 1, 1)))
def test_any_unambiguous_spelling_is_read(spelling, moment):
    zone = datetime.timezone(datetime.timedelta(minutes=-210))
    texts = [
        m.replace(tzinfo=zone).strftime(spelling) for m in (moment, datetime.datetime(1999, 12, 31))
    ]
    parsed = [datetime.datetime.strptime(text, spelling) for text in texts]
    expected = [m.replace(tzinfo=m.tzinfo or datetime.UTC).timestamp() / 86400 for m in parsed]
    assert_allclose(read_dates(texts)[0], expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2020"], "'dmy', 'mdy'"),
        (["25/12/20"], "'ymd', 'dmy'"),
        (["13/01/2020", "01/13/2020"], "'01/13/2020' is not in the order 'dmy'"),
        (["12/25/68"], "last century"),
        (["2020-02-30"], "not a date"),
        (["2020-01-01", "soon"], "'soon' is not a date"),
        (["43831"], "not a date"),
    ],
)
def test_a_doubtful_date_is_refused(texts, message):
    with pytest.raises(ValueError, match=message):
        read_dates(texts)


def test_what_has_an_index_is_aligned_by_it(data):
    w, order = 1.0 + (data.a > 0), generator().permutation(200)
    expected = bj.Model("y ~ a", data, weights=w.values).fit(None)
    for rows, weights in [
        (data, w[order]),
        (data, xr.DataArray(w[order])),
        (data, pd.concat([w, pd.Series({999: 5.0})])),
        ({"y": data.y, "a": data.a[order]}, w[order]),
    ]:
        assert_allclose(
            bj.Model("y ~ a", rows, weights=weights).fit(None).logpdf(), expected.logpdf()
        )
    assert_allclose(expected.predict({"a": data.a[order], "y": data.y}), expected.predict()[order])


@pytest.mark.parametrize(
    "arguments",
    [
        lambda d: (d, d.y.set_axis(ROWS + 1)),
        lambda d: (d, d.y.set_axis(ROWS // 2)),
        lambda d: (d.to_dict("list"), d.y[::-1]),
        lambda d: ({"y": d.y, "a": d.a.set_axis(ROWS + 1)}, None),
        lambda d: ({"y": d.y, "a": d.a[::-1], "b": d.b.values}, None),
    ],
)
def test_or_refused(data, arguments):
    rows, weights = arguments(data)
    with pytest.raises(ValueError, match=r"lined? (it )?up"):
        bj.Model("y ~ a", rows, weights=weights)


def test_weights_that_are_no_counts_warn(data):
    w = generator().uniform(0.5, 1.5, 200)
    for doubtful in (w / 200, 20 * w, 20_000 * w, np.round(20_000 * w)):
        with pytest.warns(bj.DataWarning, match="rescale them to a mean of 1"):
            bj.Model("y ~ a", data, weights=doubtful)
    for sound in (w, np.round(20 * w), 1 + ROWS**2):
        bj.Model("y ~ a", data, weights=sound)


def test_single_precision_compares_as_it_is_written(data):
    dose = np.array([0.1, 0.2, 0.3])[ROWS % 3]
    for trained in (dose, dose.astype("float32")):
        fit = bj.Model("y ~ I(dose == 0.1) + I(dose > 0.2)", data.assign(dose=trained)).fit(None)
        for new in (dose, dose.astype("float32")):
            assert_allclose(fit.predict({"dose": new}), means(data, dose))


def test_a_boolean_computes_in_any_spelling_and_warns_where_r_differs(data):
    flag = data.a > 0
    for spell in BOOLEANS.values():
        fit = bj.Model("y ~ I(!b * 2)", data.assign(b=spell(flag))).fit(None)
        assert_allclose(fit.predict(), means(data, flag))
    with pytest.warns(bj.DataWarning, match="In a:b, the Boolean 'b' counts as 1 or 0"):
        bj.Model("y ~ a:b", data.assign(b=flag))


def test_a_year_and_month_are_not_taken_for_a_number(data):
    data["m"] = np.array(["2019.01", "2019.10"])[ROWS % 2]
    fit = bj.Model("y ~ date(m)", data).fit(None)
    assert_allclose(fit.params["location"][1] * 273, data.y[1::2].mean() - data.y[::2].mean())
    with pytest.raises(ValueError, match="decimals is no date"):
        bj.Model("y ~ date(m)", data.astype({"m": float}))
    assert read_dates(["20-May-03"], ["ymd"])[0] == read_dates(["2020-05-03"])[0]


@pytest.mark.parametrize("term", ["C(floor(sqrt(u)))", "(1 | floor(sqrt(u)))"])
def test_an_undefined_level_is_refused_and_not_taken_for_another(term):
    rows = pd.DataFrame({"u": np.tile([0.5, 2, 5], 10), "y": generator().normal(size=30)})
    rows.loc[4, "u"] = -1
    with pytest.raises(ValueError, match="undefined in row 4"):
        bj.Model(f"y ~ {term}", rows)
