"""What spreadsheets leave in a table: error cells, and serial numbers in place of dates."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayesjoint as bj

ROWS = [["y", "x", "g"], ["#DIV/0!", 1.5, "#1"], [2, "#VALUE!", "#N/A"], [3, 2.5, "b"]]
READ = pd.DataFrame({"y": [np.nan, 2, 3], "x": [1.5, np.nan, 2.5], "g": ["#1", None, "b"]})


def test_a_workbooks_error_cells_are_missing(tmp_path):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(bj.DataWarning, match="3 .* '#DIV/0!', '#VALUE!', '#N/A' in 'y', 'x', 'g'"):
        pd.testing.assert_frame_equal(bj.read_table(tmp_path / "a.xlsx"), READ)


@pytest.mark.parametrize(
    "text",
    [
        "y,x,g\n#DIV/0!,1.5,#1\n2,#VALUE!,#N/A\n3,2.5,b\n",
        'y,x,g\n#REF!,1.5,"#1"\n2,"#NAME?","#N/A"\n3,2.5,"b"\n',
        "y;x;g\n#ZAHL!;1,5;#1\n2;#WERT!;#NV\n3;2,5;b\n",
    ],
)
def test_so_are_those_of_an_exported_file_in_its_own_language(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.warns(bj.DataWarning, match="3 spreadsheet error"):
        pd.testing.assert_frame_equal(bj.read_table(tmp_path / "a.csv"), READ)


@pytest.mark.parametrize(
    "days", [[43831, 43900, 44000], [43831.25, 43900.5, 44000], ["43831", "2020-02-03", "44000"]]
)
def test_date_says_what_to_do_about_a_serial_number(days):
    with pytest.raises(ValueError, match=r"serial number for 2020-01-01.*I\(x - 25569\)"):
        bj.Model("y ~ date(day)", {"y": [1.0, 3.0, 2.0], "day": days})


def test_the_advice_on_serial_numbers_gives_the_model_of_the_dates(data):
    data["serial"] = 43831 + np.arange(len(data))
    data["day"] = pd.date_range("2020-01-01", periods=len(data))
    dated, advised = (bj.Model(f"y ~ {x}", data).fit(None) for x in ("day", "I(serial - 25569)"))
    np.testing.assert_allclose(advised.params["location"], dated.params["location"])
    with pytest.raises(ValueError, match="Excel's serial numbers"):
        dated.predict(data.assign(day=data.serial))
