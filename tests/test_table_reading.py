import codecs
import io
import zipfile

import numpy as np
import openpyxl
import pytest

from convexsnn.tables import read_table

CLEAN = "size,höhe,cost\n1.5,2,-30.25\n0.125,1234.5,4e6\n7,-0.5,12\n"
VALUES = [[1.5, 2, -30.25], [0.125, 1234.5, 4e6], [7, -0.5, 12]]
NAMES = ["size", "höhe", "cost"]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(str(tmp_path / "table"), names, **options)
        return table.values([table.find(name) for name in names]).tolist(), " ".join(table.notes)

    return read


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("cp1252", "mac_roman", "cp850")},
    "two marks": codecs.BOM_UTF8 * 2 + CLEAN.encode(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "declared separator": "sep=;\n" + EUROPEAN,
    "grouped thousands": EUROPEAN.replace("1234,5", "1.234,5").replace("4e6", "4\u00a0000\u00a0000"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "title": "Costs, by size\n\n" + CLEAN,
    "title with a name in it": "cost,,\nExported:,2024,\n" + CLEAN,
    "title with commas": "cost, size, höhe, draft\n" + EUROPEAN,
    "blank rows": "\n \n" + CLEAN.replace("\n", "\n\n,,\n"),
    "spaces and case": CLEAN.replace(",", " , ").replace("size", " SIZE\u00a0").replace("ö", "O\u0308"),
    "trailing separators": CLEAN.replace("5\n", "5,\n"),
    "minus signs": CLEAN.replace("-", "−"),
    "workbook": workbook(
        notes=[["nothing"]], data=[["Report"], [], NAMES, VALUES[0], [], ["0.125", 1234.5, 4e6], VALUES[2]]
    ),
    "npz": npz(**dict(zip(NAMES, np.transpose(VALUES), strict=True))),
    "record array": npz(rows=np.rec.fromarrays(np.transpose(VALUES), names=NAMES)),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_values(name, read):
    assert read(VARIANTS[name])[0] == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1234.5", ""), "row 3, column 'höhe' is empty"),
        ("Title\n\n" + CLEAN.replace("7,", "n/a,"), "row 6, column 'size' holds 'n/a'"),
        (CLEAN.replace("12\n", "inf\n"), "row 4, column 'cost' holds 'inf'"),
        (CLEAN.replace("12\n", "1e999\n"), "row 4, column 'cost'"),
        (CLEAN.replace(",12\n", "\n"), "row 4, column 'cost' is empty"),
        (CLEAN.replace("1.5", "1,5"), "row 2 has more cells"),
        (CLEAN + "1,2,3\n" * 300 + "1,2,3,4\n", "row 305 has more cells"),
        (CLEAN.replace("7,", '"7,'), "quote that opens in row 4"),
        (EUROPEAN.replace("1,5", "1.5"), "row 2, column 'size' holds '1.5', but the decimal mark"),
        ("size;höhe;cost\n1;2;1.234\n", "row 2, column 'cost' .* decimal option"),
        ('size,höhe,cost\n1,2,"1,234"\n', "decimal option"),
        (CLEAN.replace("cost", "costs"), "no column 'cost'.*Did you mean 'costs'"),
        ("size,höhe,cost,cost\n1,2,3,4\n", "2 columns named 'cost'"),
        ("1\n4\n", "no row of column names"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (VARIANTS["workbook"][:-40], "truncated"),
        (workbook(data=[NAMES, [1, None, 3]]), "row 2, column 'höhe' is empty"),
        (npz(size=[1, 2], höhe=[1, np.nan], cost=[1, 2]), "row 2, column 'höhe'"),
        (npz(size=[1, 2], cost=[1]), r"size \(2,\), cost \(1,\)"),
        (npz(cost=np.array([{}])), "plain arrays"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "bytes",
)
def test_faults_are_named(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert [read("a;b\n1;1.234\n", ["b"], decimal=mark)[0] for mark in ("point", "comma")] == [[[1.234]], [[1234]]]
    assert read("a\n1,5\n2\n", ["a"])[0] == [[1.5], [2]]
    assert read("цена\n3\n".encode("koi8-r"), ["цена"], encoding="koi8-r")[0] == [[3]]
    book = workbook(one=[["a"], [1]], two=[["a"], [2]])
    assert read(book, ["a"], sheet="two") == ([[2]], "") and "only the sheet 'one'" in read(book, ["a"])[1]


def test_what_is_skipped_is_noted(read):
    assert "blank rows" in read(VARIANTS["blank rows"])[1] and "header is row 3" in read(VARIANTS["title"])[1]


def test_the_size_limit(tmp_path, read, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(ValueError, match="limit of 1 GiB"):
        read_table(str(tmp_path / "huge.csv"), NAMES)
    with zipfile.ZipFile(sparse := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", '<dimension ref="A1:XFD1048576"/>' + " " * 9000)
    with pytest.raises(ValueError, match="16,384 columns pass the limit"):
        read(sparse.getvalue())
    monkeypatch.setattr("convexsnn.tables.sources.MOST_BYTES", 5000)
    with pytest.raises(ValueError, match="more than the limit"):
        read(sparse.getvalue())
