import bz2
import codecs
import gzip
import io
import lzma
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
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


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def far_cell(value):
    book, file = openpyxl.load_workbook(io.BytesIO(workbook(data=[NAMES, *VALUES]))), io.BytesIO()
    book["data"].cell(1_000_000, 16_000, value).number_format = "0.00"
    book.save(file)
    return file.getvalue()


def by_numpy(**options):
    np.savetxt(
        file := io.BytesIO(), VALUES, header=options.get("delimiter", " ").join(NAMES), encoding="utf-8", **options
    )
    return file.getvalue()


VARIANTS = {
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(costs=CLEAN),
    "Parquet": pd.DataFrame(VALUES, [5, 3, 9], NAMES).to_parquet(),
    "spaces": CLEAN.replace(",", " "),
    "aligned": pd.DataFrame(VALUES, columns=NAMES).to_string(index=False),
    "spaces and decimal commas": EUROPEAN.replace(";", "  "),
    "NumPy": by_numpy(),
    "NumPy with commas": by_numpy(delimiter=","),
    "R": '"size" "höhe" "cost"\n"1" 1.5 2 -30.25\n"2" 0.125 1234.5 4e6\n"3" 7 -0.5 12\n',
    "comments": "# cost, by size\n" + CLEAN.replace("\n", '\n# a, b, c, d, 5" wide\n#checked\n'),
    "comments and spaces": CLEAN.replace(",", " ").replace("\n", "\n# 1 2 3\n"),
    "a row of units": CLEAN.replace("cost\n", "cost\nm,-,EUR\n"),
    "units in the cells": "size,höhe,cost\n1.5 m2,2%,-$30.25\n0.125 m2,1234.5%,$4e6\n7 m2,-0.5%,$12\n",
    "euros": "size;höhe;cost\n1,5;2;-30,25 €\n0,125;1.234,5;4.000.000 €\n7;-0,5;12 €\n",
    "a loss in brackets": CLEAN.replace("-30.25", "(30.25)"),
    "a remark below": CLEAN + "\nSource: our books\n",
    "a remark beside": CLEAN.replace("cost\n", "cost,\n").replace("12\n", "12,a guess\n"),
    "remarks beside a sheet": workbook(
        data=[[*NAMES, None, "Notes"], [*VALUES[0], None, 3], VALUES[1], VALUES[2], [None] * 5 + ["checked"]]
    ),
    "a formatted cell far away": far_cell(None),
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
        ("1,2.5,3\n4,5.5,6\n", "no header.*header=false"),
        ("1 2.5 3\n4 5.5 6\n", "no header"),
        ("size,höhe,cost\n1,2,$3\n1,2,€4\n", r"row 3, column 'cost' holds '€4', but .* has '\$'"),
        ("size,höhe,cost\n1,2,3\n1,2,4 kg\n", "row 3, column 'cost' holds '4 kg', but .* has no unit"),
        ("size,höhe,cost,note\n1,2,950\n2,3,1,200\n", "row 3, column 'cost' .* 1,200 was probably cut at its comma"),
        ("size,höhe,cost,note\n1,2,950,\n2,3,41,050,\n", "row 3, column 'cost' .* cut at its comma"),
        ("size,höhe,cost,note\n1,2,1,950\n2,3,2,050\n", "row 3, column 'cost' .* cut at its comma"),
        ("cost,size,höhe,note\n950,1,2,\n1,200,2,3\n", "row 3, column 'cost' .* cut at its comma"),
        ("size,höhe,cost,note\n1,2,30\n2,3,41,25\n", "row 3, column 'cost' .* 41,25 was probably cut"),
        (VARIANTS["gzip"][:-9], "truncated or damaged compressed"),
        (VARIANTS["Parquet"][:-9], "truncated or damaged Parquet"),
        (zipped(a=CLEAN, b=CLEAN), "archive of a, b"),
        (far_cell(1), "16,000 columns pass the limit"),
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
    monkeypatch.setattr("convexsnn.tables.sources.MOST_BYTES", 5000)
    for content in (zipped(table=" " * 9000), gzip.compress(b" " * 9000)):
        with pytest.raises(ValueError, match="more than the limit"):
            read(content)


def test_a_small_file_takes_little_memory(read):
    tracemalloc.start()
    try:
        read(CLEAN)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "content", ["1,1.5,41\n2,3.25,30\n3,2,21\n", "a,2,5.5\nb,3,1.5\n", "2,7,1\n3,1,4\n", "1 7 2\n3 1 4\n"]
)
def test_a_row_of_data_is_never_the_header(content, read):
    with pytest.raises(ValueError, match="no header"):
        read(content, ["2"])
    rows = [line.replace(",", " ").split() for line in content.splitlines()]
    assert read("# made by hand\n" + content, ["2", "3"], header=False)[0] == [[float(c) for c in r[1:]] for r in rows]


def test_names_may_be_numbers(read):
    assert read("0,1,2\n5,6,7\n", ["2"])[0] == read("land,1990,2021\nx,6,7\n", ["2021"])[0] == [[7]]
    assert read("440,532.5\n6,7\n", ["532.5"], header=True)[0] == [[7]]


@pytest.mark.parametrize(
    "content",
    [
        "size,cost,zip\n1,5,007\n2,6,010\n",
        "size,cost,weight\n1,5,120\n2,6,340\n3,7,\n",
        "size,cost,note\n1,5\n2,6,a guess\n",
        "tag,size,cost\n#1,1,5\n#N/A,2,6\n",
        "tag,size,cost\n# 1,1,5\n# 2,2,6\n",
        'size,cost,note\n1,5,"two\n# lines"\n2,6,\n',
    ],
)
def test_what_only_looks_cut_or_like_a_comment_is_read(content, read):
    assert read(content, ["size", "cost"])[0][:2] == [[1, 5], [2, 6]]
