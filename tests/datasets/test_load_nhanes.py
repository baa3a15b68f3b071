"""`vitamin_d.load_nhanes`, on SAS transport files that the tests write."""

import math
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from exmeasure.datasets import vitamin_d

REAL = Path(__file__).resolve().parents[3] / "shared" / "data" / "nhanes_2009_vitamin_d.csv"

# 1 and 2 qualify; 3 is male; 4 is of another ethnicity; 5 has no second recall; 6 recalls more
# than 20; 7 is not in the serum file. The files list them in different orders.
TABLES = {
    "DEMO_F": {
        "SEQN": [1, 2, 3, 4, 5, 6, 7],
        "RIDRETH1": [1, 1, 1, 3, 1, 1, 1],
        "RIAGENDR": [2, 2, 1, 2, 2, 2, 2],
        "RIDAGEYR": [34, 80, 20, 21, 22, 23, 24],
    },
    "DR1TOT_F": {"SEQN": [7, 6, 5, 4, 3, 2, 1], "DR1TVD": [1, 20.1, 1, 1, 1, 20, 0]},
    "DR2TOT_F": {"SEQN": [1, 2, 3, 4, 5, 6, 7], "DR2TVD": [1.1, 0, 2, 2, np.nan, 3, 2]},
    "VID_F": {"SEQN": [2, 1, 3, 4, 5, 6], "LBXVIDMS": [59.9, 75.7, 50, 50, 50, 41.2]},
}
EXPECTED = pd.DataFrame(
    {
        "serum_25ohd": [75.7, 59.9, 41.2],
        "vitd_day1": [0, 20, 20.1],
        "vitd_day2": [1.1, 0, 3],
        "age": [34, 80, 23],
    },
    index=pd.Index([1, 2, 6], name="seqn"),
)


def ibm_float(value):
    """A non-negative number as a power of 16 and a 56-bit fraction."""
    if math.isnan(value):
        return b"." + bytes(7)
    if value == 0:
        return bytes(8)
    exponent = math.ceil(math.frexp(value)[1] / 4)
    return bytes([64 + exponent]) + int(math.ldexp(value, 56 - 4 * exponent)).to_bytes(7, "big")


def write_xport(path, columns):
    """Write numeric columns in version 5 of the transport format."""

    def header(kind, digits="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{digits}".encode()

    def describe(number, name):
        fields = struct.pack(">4h8s", 1, 0, 8, number + 1, name.ljust(8).encode())
        formats = b" " * 48 + bytes(8) + b" " * 8 + bytes(4)
        return fields + formats + struct.pack(">l52x", 8 * number)

    table = pd.DataFrame(columns, dtype=float)
    date = "01JAN10:00:00:00"
    records = [
        header("LIBRARY"),
        f"SAS     SAS     SASLIB  9.2     {'Linux':32}{date}".encode(),
        date.encode(),
        header("MEMBER", "000000000000000001600000000140"),
        header("DSCRPTR"),
        f"SAS     {path.stem:8}SASDATA 9.2     {'Linux':32}{date}".encode(),
        date.encode(),
        header("NAMESTR", f"000000{table.shape[1]:04}{'0' * 20}"),
        b"".join(describe(number, name) for number, name in enumerate(table.columns)),
        header("OBS"),
        b"".join(ibm_float(value) for value in table.to_numpy().ravel()),
    ]
    path.write_bytes(b"".join(record + b" " * (-len(record) % 80) for record in records))


@pytest.fixture
def folder(tmp_path):
    for stem, columns in TABLES.items():
        write_xport(tmp_path / f"{stem}.xpt", columns)
    return tmp_path


def test_files_are_joined_on_participant_and_filtered(folder):
    data = vitamin_d.load_nhanes(folder, max_intake=None)
    pd.testing.assert_frame_equal(data, EXPECTED)
    assert data.dtypes.equals(vitamin_d.load_pandas().data.dtypes)


def test_cut_keeps_a_recall_equal_to_it_and_applies_to_both_days(folder):
    assert list(vitamin_d.load_nhanes(str(folder)).index) == [1, 2]
    assert list(vitamin_d.load_nhanes(folder, max_intake=1.1).index) == [1]
    assert vitamin_d.load_nhanes(folder, max_intake=1.0).empty


def test_sas_zero_is_exactly_zero(folder):
    data = vitamin_d.load_nhanes(folder)
    assert data.loc[1, "vitd_day1"] == data.loc[2, "vitd_day2"] == 0.0


@pytest.mark.parametrize("recase", [str.lower, str.upper])
def test_file_names_may_be_in_either_case(tmp_path, recase):
    for stem, columns in TABLES.items():
        write_xport(tmp_path / recase(f"{stem}.xpt"), columns)
    pd.testing.assert_frame_equal(vitamin_d.load_nhanes(tmp_path, max_intake=None), EXPECTED)


@pytest.mark.filterwarnings("error")
def test_many_other_columns_with_missing_values_change_nothing(folder):
    others = {f"OTHER{number}": np.nan for number in range(160)}
    write_xport(folder / "DR1TOT_F.xpt", TABLES["DR1TOT_F"] | others)
    pd.testing.assert_frame_equal(vitamin_d.load_nhanes(folder, max_intake=None), EXPECTED)


def test_every_missing_file_is_named(folder):
    (folder / "DEMO_F.xpt").unlink()
    (folder / "VID_F.xpt").unlink()
    with pytest.raises(ValueError, match=r"lacks DEMO_F\.xpt, VID_F\.xpt\. Download"):
        vitamin_d.load_nhanes(folder)


@pytest.mark.parametrize("name", ["absent", "DEMO_F.xpt"])
def test_a_path_that_is_not_a_folder_is_refused(folder, name):
    with pytest.raises(ValueError, match="is not a folder. Pass the folder that holds"):
        vitamin_d.load_nhanes(folder / name)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"SEQN": [1, 2], "OTHER": [5, 6]}, r"VID_F\.xpt has no column LBXVIDMS\. Download"),
        ({"SEQN": [1, 1], "LBXVIDMS": [5, 6]}, "does not have one row for each participant"),
        ({"SEQN": [91, 92], "LBXVIDMS": [5, 6]}, "different survey years"),
        ({"SEQN": [], "LBXVIDMS": []}, r"VID_F\.xpt cannot be read"),
    ],
)
def test_a_file_with_the_wrong_contents_is_refused(folder, columns, message):
    write_xport(folder / "VID_F.xpt", columns)
    with pytest.raises(ValueError, match=message):
        vitamin_d.load_nhanes(folder)


def test_a_saved_web_page_is_refused(folder):
    (folder / "VID_F.xpt").write_text("<!DOCTYPE html><title>Page not found</title>")
    with pytest.raises(ValueError, match=r"VID_F\.xpt cannot be read .* saved web page"):
        vitamin_d.load_nhanes(folder)


def test_a_file_cut_short_in_its_header_or_within_a_record_is_refused(folder):
    path = folder / "VID_F.xpt"
    whole = path.read_bytes()
    for length in [*range(0, len(whole) - 160, 80), len(whole) - 100]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"VID_F\.xpt cannot be read .* unfinished download"):
            vitamin_d.load_nhanes(folder)


@pytest.mark.parametrize("others", [1, 11])
def test_a_file_cut_at_the_end_of_a_record_but_within_a_row_is_refused(folder, others):
    path, row = folder / "VID_F.xpt", 8 * (2 + others)
    columns = {"SEQN": range(1, 31), "LBXVIDMS": 50} | {f"OTHER{j}": 1 for j in range(others)}
    write_xport(path, columns)
    whole = path.read_bytes()
    assert len(vitamin_d.load_nhanes(folder)) == 3
    start = whole.index(b"HEADER RECORD*******OBS") + 80
    for length in (n for n in range(start, len(whole), 80) if (n - start) % row):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="unfinished download"):
            vitamin_d.load_nhanes(folder)


@pytest.mark.parametrize("max_intake", [0, -1, np.nan])
def test_cut_must_be_positive(folder, max_intake):
    with pytest.raises(ValueError, match="max_intake=None"):
        vitamin_d.load_nhanes(folder, max_intake=max_intake)


def test_real_values_give_the_published_number_of_rows(tmp_path):
    if not REAL.exists():
        pytest.skip("the real NHANES 2009-2010 rows are kept outside the repository")
    real = pd.read_csv(REAL)
    tables = {
        "DEMO_F": {
            "RIDRETH1": np.where(real["ethnicity"] == "Mexican American", 1, 5),
            "RIAGENDR": np.where(real["sex"] == "female", 2, 1),
            "RIDAGEYR": real["age"],
        },
        "DR1TOT_F": {"DR1TVD": real["vitd_day1"]},
        "DR2TOT_F": {"DR2TVD": real["vitd_day2"]},
        "VID_F": {"LBXVIDMS": real["serum_25ohd"]},
    }
    for stem, columns in tables.items():
        write_xport(tmp_path / f"{stem}.xpt", {"SEQN": real["seqn"], **columns})
    data = vitamin_d.load_nhanes(tmp_path)
    assert len(data) == 806
    assert ((data["vitd_day1"] - data["vitd_day2"]) / 2).std() == pytest.approx(2.1935, abs=5e-5)
