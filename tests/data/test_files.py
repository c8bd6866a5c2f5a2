import bz2
import csv
import gzip
import io
import lzma
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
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


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def written(method, frame=CLEAN, **options):
    getattr(frame, method)(file := io.BytesIO(), **options)
    return file.getvalue()


VARIANTS = {
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(GERMAN.encode("cp1252")),
    "xz": lzma.compress(TEXT.encode()),
    "zstd": pa.compress(TEXT.encode(), "zstd", asbytes=True),
    "zip": zipped(table=TEXT),
    "feather": written("to_feather"),
    "parquet in gzip": gzip.compress(written("to_parquet")),
    "repeated row names": CLEAN.set_axis([0, 1, 0, 1]).to_csv().encode(),
    "all in quotes": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL, na_rep="NA").encode(),
    "padded quotes": TEXT.replace(',"row, pair"', ', "row, pair" ').encode(),
    "separate accents": TEXT.replace("ö", "o\N{COMBINING DIAERESIS}").encode(),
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
    "missing": CLEAN.to_csv(index=False, na_rep="N/A").encode(),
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
        (written("to_parquet")[:-20], "Parquet file, it is damaged or cut short"),
        (gzip.compress(TEXT.encode())[:-9], "damaged archive"),
        (zipped(a=TEXT, b=TEXT), "archive of 2 files"),
        (b"$FL2@(#) SPSS", "SPSS"),
        (b'y,g\n1,a\n2,"b\n3,c\n', "opens in line 3 is not closed"),
        (b'y,g\n1,"a\n2,b\n3,"c"\n', "opens in line 2 is not closed"),
        (b'y,g\n1,"a"b\n', "opens in line 2 is not closed"),
        (b'y,choices\n1.234,"1,2"\n2.500,3\n', "'1.234' in column 'y' may have"),
        (b"y\tchoices\n1,234\t1,2\n2,500\t3\n", "'1,234' in column 'y' may have"),
        (b"y;part\n1,234;1.2\n2,500;3\n", "'1,234' in column 'y' may have"),
    ],
    ids=lambda value: value if isinstance(value, str) else "file",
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


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("y,g\n0.5,0|1|1\n1.5,1|0|1\n", {"y": [0.5, 1.5], "g": ["0|1|1", "1|0|1"]}),
        ('y,g\n0.5,"a; b"\n1.5,"c; d"\n', {"y": [0.5, 1.5], "g": ["a; b", "c; d"]}),
        ("a, cm;b, kg\n1,5;2,5\n", {"a, cm": [1.5], "b, kg": [2.5]}),
        ("city\nNew York\nSan Jose\n", {"city": ["New York", "San Jose"]}),
        (
            'y,g\r\n1,"a, b, c,\r\n""d"""\r\n2,5" nail',
            {"y": [1, 2], "g": ['a, b, c,\n"d"', '5" nail']},
        ),
        ("PAR1,BZh9\n1,PAR1", {"PAR1": [1], "BZh9": ["PAR1"]}),
        ("y;x\n1,234;2,5\n", {"y": [1.234], "x": [2.5]}),
        ('y,x\n"1,234",2.5\n', {"y": [1234], "x": [2.5]}),
        ("zip,v\n02139,1.1\n2139,1.10\n", {"zip": ["02139", "2139"], "v": ["1.1", "1.10"]}),
        (f"id,x\n{2**63 + 1},{2**53 + 1}\n1,\n", {"id": [2**63 + 1, 1], "x": [2**53 + 1, None]}),
        (f"id\n{10**30 + 1}\n1\n", {"id": [str(10**30 + 1), "1"]}),
        ('y,g\n1,"NA"\n2,NA\n3,Na\n', {"y": [1, 2, 3], "g": ["NA", None, "Na"]}),
        ("x\n0.5\n0.50\n", {"x": [0.5, 0.5]}),
        (",g,y\nOhio,u,\nUtah,v,2\n", {"g": ["u", "v"], "y": [None, 2]}),
        ('"g" "y"\n"Ohio" "u" NA\n"Utah" "v" 2\n', {"g": ["u", "v"], "y": [None, 2]}),
        ("y,g\n1,none\n", {"y": [1], "g": ["none"]}),
        ("day,b\n2020-01-31,TRUE\n", {"day": ["2020-01-31"], "b": ["TRUE"]}),
        ("y,g\n1,a\n,\n3,b\n,\n\n", {"y": [1, None, 3, None], "g": ["a", None, "b", None]}),
        ('x\n1\n""\n\n4\n', {"x": [1, None, None, 4]}),
    ],
)
def test_cells_and_records_survive(tmp_path, content, columns):
    frame = read(tmp_path, content.encode()).astype(object)
    assert frame.where(frame.notna(), None).to_dict("list") == columns


def test_a_given_mark_leaves_a_list_as_text(tmp_path):
    frame = read(tmp_path, b'y,choices\n1.234,"1,2"\n2.500,3\n', decimal=".")
    assert frame.to_dict("list") == {"y": [1.234, 2.5], "choices": ["1,2", "3"]}


@given(
    cells=st.lists(st.text('ab,;|\t"\n ', max_size=6).map("x{}x".format), min_size=2, max_size=6),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
)
def test_what_the_csv_module_writes_is_read(tmp_path_factory, cells, delimiter, quoting):
    frame = pd.DataFrame({"x": 0.5, "text": cells, "n": range(len(cells))})
    content = frame.to_csv(index=False, sep=delimiter, quoting=quoting).encode()
    pd.testing.assert_frame_equal(read(tmp_path_factory.mktemp("t"), content), frame)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("男", "gbk"),
        ("身高体重", "gbk"),
        ("身長", "cp932"),
        ("アイ", "cp932"),
        ("몸무게", "cp949"),
        ("да", "cp1251"),
    ],
)
def test_no_code_page_is_guessed(tmp_path, text, encoding):
    content = f"y,g\n1,{text}\n".encode(encoding)
    with pytest.raises(ValueError, match=r"see line 2\D+1252\D+UTF-8\D+option encoding"):
        read(tmp_path, content)
    assert read(tmp_path, content, encoding=encoding)["g"].item() == text


def test_western_text_needs_no_option(tmp_path):
    words = [
        "ação",
        "été",
        "Süß",
        "µg/m³",
        "°C",
        "l’an",
        "5 €",
        "“naïve”",
        "À",
        "¿Qué?",
        "Nescafé®",
    ]
    assert read(tmp_path, "\n".join(["g", *words]).encode("cp1252"))["g"].tolist() == words


def test_typed_formats_keep_their_values(tmp_path):
    frame = pd.DataFrame(
        {"g": pd.Categorical(["NA", "b", "b"], ["b", "NA"]), "x": [0.1, np.nan, 3]}
    )
    frame["day"] = pd.to_datetime(["2020-01-31", "2020-02-01", None])
    stata = [written("to_stata", frame, write_index=False, version=v) for v in (114, 118)]
    for content in (*stata, written("to_feather", frame), written("to_parquet", frame)):
        found = read(tmp_path, content)
        assert found.astype(str).equals(frame.astype(str))
        assert (found.g.cat.categories.tolist(), found.day.dtype.kind) == (["b", "NA"], "M")
    pa.feather.write_feather(pa.table({"id": [2**53 + 1, None]}), file := io.BytesIO())
    assert read(tmp_path, file.getvalue())["id"].tolist() == [2**53 + 1, pd.NA]


def workbook(*rows, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_a_workbooks_labels_and_dates(tmp_path):
    day = pd.Timestamp("2020-01-31").to_pydatetime()
    content = workbook(["dose", 2.5, "day"], [0.1, 1.234, day], [], ["high", "#DIV/0!", day])
    with pytest.warns(bj.DataWarning, match="#DIV/0!"):
        frame = read(tmp_path, content).astype(object)
    assert frame.where(frame.notna(), None).to_dict("list") == {
        "dose": ["0.1", None, "high"],
        "2.5": [1.234, None, None],
        "day": [day, None, day],
    }


def test_a_far_cell_is_named_and_takes_no_memory(tmp_path):
    content = workbook(["y", "x"], [1, 2], [3, 4], XFD3000="note")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="line 3000 holds 'note'"):
            read(tmp_path, content)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
