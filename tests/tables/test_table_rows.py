"""Which rows and columns of a table become examples."""

import numpy as np
import pytest
from helpers import ROOT
from omegaconf import OmegaConf

from convexsnn.tables import summaries
from convexsnn.training.experiments.table import reading

VALUES = np.random.default_rng(0).uniform(1, 9, (14, 3)).round(2)


def lines(values=VALUES):
    return [f"F{row},{a},{b},{cost}" for row, (a, b, cost) in enumerate(values)]


def summary(name, values, digits=2):
    return ",".join([name, *map(str, np.round(values, digits))])


@pytest.fixture
def read(tmp_path, capsys):
    def read(rows, header="firm,a,b,cost", **keys):
        (tmp_path / "t.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
        given = {"path": str(tmp_path / "t.csv"), "target": "cost", **keys}
        data = reading.read(OmegaConf.merge(OmegaConf.load(ROOT / "conf/data/table.yaml"), given))
        encoding = data.encoding(slice(None))
        x = encoding.encode(data.rows.columns, data.rows.where)
        return dict(zip([*encoding.features, "cost"], [*x.T, data.y], strict=True)), capsys.readouterr().err, data

    return read


SUMMARIES = {
    "rounded, last": {14: summary("Total", VALUES.sum(0), 0)},
    "first": {0: summary("ALL FIRMS", VALUES.sum(0))},
    "without a label": {5: summary("", VALUES.sum(0), 1)},
    "means": {7: summary("Average", VALUES.mean(0), 1)},
    "means without a label": {3: summary("", VALUES.mean(0), 3)},
    "both": {14: summary("Mean", VALUES.mean(0)), 15: summary("Sum", VALUES.sum(0))},
    "of the target alone": {14: f"Total:,,,{VALUES[:, 2].sum():.1f}"},
    "labelled among the numbers": {14: f",Total,{VALUES[:, 1].sum()},{VALUES[:, 2].sum()}"},
    "subtotals": {
        6: summary("North total", VALUES[:6].sum(0)),
        15: summary("South total", VALUES[6:].sum(0)),
        16: summary("Grand total", VALUES.sum(0)),
    },
}


@pytest.mark.parametrize("added", SUMMARIES.values(), ids=SUMMARIES)
def test_totals_and_means_are_named_and_left_out(added, read):
    rows = lines()
    for place, row in added.items():
        rows.insert(place, row)
    columns, notes, _ = read(rows)
    assert np.array_equal(np.column_stack(list(columns.values())), VALUES)
    assert f"other rows: row{'s' * (len(added) > 1)} {', '.join(str(place + 2) for place in added)}." in notes


def test_a_word_alone_makes_no_summary(read):
    rows = lines()
    rows[3] = rows[3].replace("F3", "Total")
    assert len(read(rows)[0]["cost"]) == 14
    graded = [f"{('poor', 'average')[row % 2]},{a:.0f},{b:.0f},{c:.0f}" for row, (a, b, c) in enumerate(VALUES)]
    assert len(read(graded)[0]["cost"]) == 14


def test_ordinary_rows_are_not_taken_for_summaries():
    rng, grid = np.random.default_rng(0), np.linspace(-1, 1, 21)
    tables = [np.c_[grid, 2 * grid], np.c_[grid, grid**2], np.ones((12, 3)), np.zeros((12, 2))]
    for rows, columns in zip(rng.integers(10, 60, 100), rng.integers(2, 5, 100), strict=True):
        z = rng.normal(size=(rows, columns))
        tables += [z, z.round(1), (z - z.mean(0)) / z.std(0), np.exp(z).round(2), rng.integers(5, size=z.shape) * 1.0]
    assert not any(len(summaries.find(values, [], needs_label=False)) for values in tables)


def test_text_becomes_categories_and_names_are_left_out(read):
    regions = ["north", "South ", "east", "NORTH"]
    rows = [f"{line},{regions[row % 4]},{('yes', 'no')[row % 2]},{row < 5}," for row, line in enumerate(lines())]
    columns, notes, _ = read(rows, "firm,a,b,cost,region,listed,new,empty", exclude=["b"])
    assert list(columns) == ["a", "region=NORTH", "region=South", "region=east", "listed=yes", "new", "cost"]
    assert columns["region=NORTH"][:4].tolist() == [1, 0, 0, 1] and columns["new"].sum() == 5
    assert "'firm' was left out: it holds 14 different texts" in notes and "'empty' was left out" in notes
    assert "the features are a, region (categories), listed (categories), new." in notes


def test_a_stray_text_does_not_turn_numbers_into_categories(read):
    rows = [f"{line},{('1', '2', '3', 'many')[row % 4]}" for row, line in enumerate(lines())]
    with pytest.raises(ValueError, match="row 5, column 'doors' holds 'many'.*data.categories"):
        read(rows, "firm,a,b,cost,doors")
    assert "doors=many" in read(rows, "firm,a,b,cost,doors", categories=["doors"])[0]


def test_empty_cells_stop_the_run_or_are_dropped_or_filled(read):
    rows = lines()
    rows[2], rows[4] = "F2,NA,1,2", "F4,1,1,"
    with pytest.raises(ValueError, match="row 4, column 'a' holds 'NA'.* data.missing=drop .* data.missing=fill"):
        read(rows)
    columns, notes, _ = read(rows, missing="drop")
    assert np.array_equal(columns["a"], np.delete(VALUES[:, 0], [2, 4])) and "empty cell: rows 4, 6." in notes
    columns, notes, _ = read(rows, missing="fill")  # but never the target
    assert len(columns["a"]) == 13 and columns["a"][2] == np.median(np.delete(VALUES[:, 0], [2, 4]))


def test_a_counter_gets_a_warning(read):
    rows = [f"{100 + 3 * (5 * row % 14)},{row + 1},{b},{cost}" for row, (_, b, cost) in enumerate(VALUES)]
    _, notes, data = read(rows, "customerID,month,b,cost")
    assert len(data.warnings) == 1 and "data.exclude=[customerID]" in data.warnings[0] and "'month' rises" in notes


def test_a_category_of_one_row_gets_a_note(read):
    regions = ["nort", "NORTH", *["north", "south"] * 6]
    rows = [f"{line},{region}" for line, region in zip(lines(), regions, strict=True)]
    assert "in 'region', only one row has 'nort'." in read(rows, "firm,a,b,cost,region")[1]
