import csv
import os

import openpyxl
import pandas as pd
import pytest

from pp_netsafe.errors import InputError
from pp_netsafe.io.write import write_bytes, write_table, write_text


@pytest.fixture
def risky():
    columns = {"=head": ["=1+1", "+x"], "kind": pd.Categorical(["-x", "@x"]), "mixed": [-2, "Süd"]}
    return pd.DataFrame({**columns, "p": [-1.5, 2]}, pd.Index(["=a", "b"], name="@name"))


def test_formulas_stay_text_in_csv(tmp_path, risky):
    before = risky.copy()
    write_table(risky, tmp_path / "t.CSV", index=True)
    assert list(csv.reader((tmp_path / "t.CSV").read_text("utf-8-sig").splitlines())) == [
        ["'@name", "'=head", "kind", "mixed", "p"],
        ["'=a", "'=1+1", "'-x", "-2", "-1.5"],
        ["b", "'+x", "'@x", "Süd", "2.0"],
    ]
    pd.testing.assert_frame_equal(risky, before)


def test_formulas_stay_text_in_a_workbook(tmp_path, risky):
    write_table(risky, tmp_path / "t.xlsx", index=True)
    rows = list(openpyxl.load_workbook(tmp_path / "t.xlsx").active.iter_rows())
    assert [cell.value for cell in rows[1]] == ["=a", "=1+1", "-x", -2, -1.5]
    assert ["".join(cell.data_type for cell in row) for row in rows] == ["sssss", "sssnn", "ssssn"]


def test_levels_of_labels_are_covered(tmp_path):
    labels = pd.MultiIndex.from_tuples([("=a", -1)], names=["=n", None])
    write_table(pd.DataFrame([[1]], labels, labels), tmp_path / "t.csv", index=True)
    text = (tmp_path / "t.csv").read_text()
    assert text.count("=") == text.count("'=") == 4


def test_failed_write_keeps_the_old_file_and_leaves_nothing_behind(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    write_text("old", tmp_path / "t.txt")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_bytes(b"new", tmp_path / "t.txt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_permissions_are_those_of_an_ordinary_file(tmp_path):
    (tmp_path / "plain").touch()
    write_text("x", tmp_path / "ours")
    assert (tmp_path / "ours").stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.parametrize(("name", "message"), [("no/t.csv", "folder exists"), ("t.ods", ".xlsx")])
def test_bad_target_is_refused(tmp_path, risky, name, message):
    with pytest.raises(InputError, match=message):
        write_table(risky, tmp_path / name)
