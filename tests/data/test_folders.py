"""A folder of Parquet files is the table that pandas reads from it."""

import datetime
import json
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import generator
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesjoint as bj
from bayesjoint.cli import folders, main
from bayesjoint.data.files import folder

N = 60


@pytest.fixture
def rows():
    rng = generator()
    frame = pd.DataFrame({"x": rng.normal(size=N), "year": np.repeat([2018, 2019, 2021], N // 3)})
    frame["site"] = np.tile(["north", "a/b c", "NA"], N // 3)
    frame["day"] = [datetime.date(2020, 1, 1 + i % 9) for i in range(N)]
    frame["price"] = [Decimal(i % 7) / 4 for i in range(N)]
    frame["flag"] = [None if i == 50 else i % 2 == 0 for i in range(N)]
    frame["visits"] = pd.array([None if i == 50 else i % 5 for i in range(N)], "Int64")
    frame["y"] = frame.x + frame.year - 2018 + rng.normal(size=N)
    return frame


def write(root, files):
    for name, frame in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        frame.to_parquet(root / name, row_group_size=7)


def read(root):
    lazy = folders.read(str(root))
    frame = folders.in_memory(lazy, list(lazy.columns))
    assert frame.index.tolist() == list(range(1, len(frame) + 1))
    return frame.reset_index(drop=True)


def graded(rows, levels):
    return rows.assign(grade=pd.Categorical(np.resize(levels, len(rows)), levels, ordered=True))


LAYOUTS = {
    "any suffix": lambda d: {"000_0": d[:20], "b.PARQUET": d[20:40], "c.snappy": d[40:]},
    "leftovers": lambda d: {"a.parquet": d, "_temporary/0/a.parquet": d, ".a.parquet": d},
    "numbered": lambda d: {"part.2.parquet": d[:30], "part.10.parquet": d[30:], "z/a.pq": d[:0]},
    "unnamed index": lambda d: {"a.parquet": d.iloc[[5, 1, 9, 3]], "b.parquet": d[10:]},
    "absent column": lambda d: {"a.parquet": d[:30], "b.parquet": d[30:].drop(columns="x")},
    "other order": lambda d: {"a.parquet": d[:30], "b.parquet": d[30:][d.columns[::-1]]},
    "other type": lambda d: {"a.parquet": d[:30], "b.parquet": d[30:].assign(x=1)},
    "other levels": lambda d: {
        "a.parquet": graded(d[:30], ["mid", "top"]),
        "b.parquet": graded(d[30:], ["low", "mid", "top"]),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_folder_has_the_rows_columns_and_types_of_pandas(rows, tmp_path, layout, monkeypatch):
    monkeypatch.setattr(folder, "_PIECE_ROWS", 14)
    write(tmp_path, LAYOUTS[layout](rows))
    (tmp_path / "_SUCCESS").touch()
    known = pd.read_parquet(tmp_path).reset_index(drop=True)
    if "grade" in known:
        known["grade"] = known["grade"].cat.as_unordered()
    assert_frame_equal(read(tmp_path), known)


@pytest.mark.parametrize("index", [["year"], ["site", "day"], "range"])
def test_a_named_index_is_a_column_as_in_one_file(rows, tmp_path, index):
    rows = rows.rename_axis("visit") if index == "range" else rows.set_index(index)
    rows.to_parquet(tmp_path / "a.parquet")
    assert_frame_equal(read(tmp_path), rows.reset_index())
    assert_frame_equal(bj.read_table(tmp_path / "a.parquet"), rows.reset_index())


def test_the_index_that_dask_writes_is_no_column(rows, tmp_path):
    dd.from_pandas(rows[["x", "y"]], npartitions=2).to_parquet(tmp_path)
    assert_frame_equal(read(tmp_path), rows[["x", "y"]])
    assert list(bj.read_table(tmp_path / "part.0.parquet")) == ["x", "y"]


def test_keys_are_numbers_or_factors_and_may_be_missing(rows, tmp_path):
    rows["dose"] = np.tile([0.5, 10, -2, np.nan], N // 4)
    rows.loc[7, "site"] = None
    rows.to_parquet(tmp_path, partition_cols=["year", "site", "dose"])
    found = read(tmp_path).sort_values("x", ignore_index=True)
    assert list(found)[-3:] == ["year", "site", "dose"] and found.site.dtype == "category"
    found["site"] = found.site.astype(rows.site.dtype)
    assert_frame_equal(found[rows.columns], rows.sort_values("x", ignore_index=True))


def test_a_key_may_be_in_the_files_too_but_not_above_the_folder(rows, tmp_path):
    write(root := tmp_path / "run=1", {f"year={k}/a.parquet": x for k, x in rows.groupby("year")})
    assert_frame_equal(read(root), rows)


def test_a_column_that_is_empty_or_whole_in_the_first_file_is_widened(rows, tmp_path):
    write(tmp_path, {"a.pq": rows[:30].assign(x=1, site=None), "b.pq": rows[30:]})
    found = read(tmp_path)
    assert found.x.tolist() == [1] * 30 + rows.x[30:].tolist()
    assert found.site[:30].isna().all() and found.site[30:].tolist() == rows.site[30:].tolist()


def test_what_is_left_out_or_cannot_be_read_is_named(rows, tmp_path):
    write(tmp_path, {"a.pq": rows[["x"]], "b.pq": rows[["y"]].assign(x="high")})
    (tmp_path / "notes.txt").write_text("Exported on Monday")
    with pytest.warns(bj.DataWarning) as said, pytest.raises(ValueError, match=r"'x' from .*b\.pq"):
        read(tmp_path)
    assert "'notes.txt'" in str(said[0].message) and "'y'" in str(said[1].message)
    (tmp_path / "notes.txt").rename(tmp_path / "c.parquet")
    with pytest.raises(ValueError, match=r"c\.parquet' is damaged"):
        read(tmp_path)


def test_each_command_answers_as_for_one_file(rows, tmp_path, capsys):
    rows.to_parquet(root := tmp_path / "rows", partition_cols=["year"])
    pd.read_parquet(root).astype({"year": int}).to_parquet(file := tmp_path / "rows.parquet")
    saved, printed = str(tmp_path / "fit.nc"), []
    for source in map(str, (root, file)):
        for arguments in (
            ["fit", source, "y ~ .", "--penalty", "none", "--json", "--save", saved],
            ["predict", saved, source, "--z-scores", "--id", "year", "site"],
            ["effects", saved, "year", "--by", "site", "--data", source, "--json"],
        ):
            assert main(arguments) == 0
            printed.append(capsys.readouterr().out)
    for k, key in ((0, "coefficients"), (2, slice(None))):
        ours, theirs = (pd.DataFrame(json.loads(printed[at])[key]) for at in (k, k + 3))
        assert_frame_equal(ours, theirs)
    ours, theirs = ([line.split(",") for line in printed[at].splitlines()] for at in (1, 4))
    assert [line[:2] for line in ours] == [line[:2] for line in theirs]
    assert_allclose(float(ours[-1][-1]), float(theirs[-1][-1]), rtol=1e-6)


def test_a_file_without_a_suffix_is_not_overwritten(rows, tmp_path):
    rows.to_parquet(tmp_path / "000_0")
    assert main(["fit", str(tmp_path), "y ~ x", "--save", str(tmp_path / "000_0")]) == 2
    assert len(pd.read_parquet(tmp_path)) == N


def test_keys_that_spell_one_number_stay_apart(rows, tmp_path):
    for key in ("1.1", "1.10", "2"):
        (tmp_path / f"section={key}").mkdir()
        rows[:5].to_parquet(tmp_path / f"section={key}" / "part.parquet")
    assert set(folder.Folder.at(tmp_path).without_rows()["section"].cat.categories) == {
        "1.1",
        "1.10",
        "2",
    }
