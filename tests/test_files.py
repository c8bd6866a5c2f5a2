import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesjoint as bj

CLEAN = pd.DataFrame(
    {
        "größe": [1.5, 2.25, np.nan, -4.125],
        "n": [1, 2, 3, 40],
        "sport": ["row, pair", "swim", None, "none"],
    }
)
TEXT = CLEAN.to_csv(index=False)
GERMAN = CLEAN.to_csv(index=False, sep=";", decimal=",")
VARIANTS = {
    "plain": TEXT.encode(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-le"),
    "windows-1252": TEXT.encode("cp1252"),
    "decimal commas": GERMAN.encode(),
    "excel's hint": f"sep=;\r\n{GERMAN}".encode(),
    "title": f"Survey of 2020, final\n\n{TEXT}".encode(),
    "padded title": f"Survey;;\n;;\n{GERMAN};;\n".encode(),
    "empty rows": TEXT.replace("\n", "\n\n,,\n").encode(),
    "padding": GERMAN.replace(";", " ; ").encode(),
    "trailing delimiter": TEXT.replace("\n", ",\n").encode(),
    "missing": CLEAN.to_csv(index=False, na_rep="#N/A").encode(),
    "row names": CLEAN.to_csv(na_rep="NA").encode(),
    "write.table": CLEAN.to_csv(sep=" ", na_rep="NA", index_label=False).encode(),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "windows": TEXT.replace("\n", "\r\n").encode(),
}


def read(tmp_path, content, **options):
    (tmp_path / "table").write_bytes(content)
    return bj.read_table(tmp_path / "table", **options)


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_read_as_the_clean_file(tmp_path, variant):
    pd.testing.assert_frame_equal(read(tmp_path, VARIANTS[variant]), CLEAN)


def test_excel_and_parquet(tmp_path):
    CLEAN.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1, index=False)
    CLEAN.to_parquet(tmp_path / "a.parquet")
    for name in ("a.xlsx", "a.parquet"):
        pd.testing.assert_frame_equal(bj.read_table(tmp_path / name), CLEAN)
    with pd.ExcelWriter(tmp_path / "two.xlsx") as writer:
        for name in ("first", "second"):
            CLEAN.to_excel(writer, sheet_name=name)
    with pytest.raises(ValueError, match="'first', 'second'"):
        bj.read_table(tmp_path / "two.xlsx")
    pd.testing.assert_frame_equal(bj.read_table(tmp_path / "two.xlsx", sheet="second"), CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a,b\n", "no rows"),
        (b"1,2\n3,4\n", "no line before it names"),
        (b"a,b\n1,2\n3\n5,6\n", "line 3 has 1 cell"),
        (b"a,a\n1,2\n", "more than one column is named 'a'"),
        (b"a;b\n1,234;2\n5,678;3\n", "'1,234' in column 'a' may have"),
        (b'a,b\n1.5,2\n"1,234",3\n', "also holds '1,234'"),
        (b"g,b\nu,2\nv,3\nTotal,5\n", "line 4 is a summary"),
        (b"a,,c\n1,2,3\n", "column 2 has values but no name"),
        ("масса,рост\n1,2\n".encode("cp1251"), "option encoding"),
        (b"PK\x03\x04junk", "damaged"),
        (b"PAR1junk", "damaged"),
    ],
)
def test_doubt_is_reported(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_options_settle_doubt(tmp_path):
    content = b"a;b\n1,234;2\n"
    assert [read(tmp_path, content, decimal=mark)["a"].item() for mark in ",."] == [1.234, 1234]
    assert list(read(tmp_path, "масса,рост\n1,2\n".encode("cp1251"), encoding="cp1251")) == [
        "масса",
        "рост",
    ]
    assert read(tmp_path, b"y\n1,5\n2,25\n")["y"].tolist() == [1.5, 2.25]


@given(
    values=st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5),
    style=st.sampled_from([(",", "."), ("\t", "."), (";", ","), (";", "."), ("\t", ",")]),
)
def test_numbers_survive_exactly(tmp_path_factory, values, style):
    frame = pd.DataFrame({"x": values, "half": 0.5})
    content = frame.to_csv(index=False, sep=style[0], decimal=style[1]).encode()
    pd.testing.assert_frame_equal(
        read(tmp_path_factory.mktemp("t"), content), frame, check_exact=True
    )
