import csv
import io
import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, command, train

import convexsnn as cs
from convexsnn.training import predict

SCALES, OFFSETS = np.array([1e-4, 1, 300, 1e6]), np.array([0, -5, 0, 1e9])
MODEL = ROOT / "tests/fixtures/v1/table.pt"  # cost = a² + b² on [-1, 1]²


def bowl(u):
    return 1e6 * ((u**2).sum(1) + u[:, 0] - 9)


def fit(folder, function, rows, *options, noise=1e5):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (rows, 4))
    values = np.c_[u * SCALES + OFFSETS, function(u) + noise * rng.normal(size=rows), np.full(rows, 0.1)]
    np.savetxt(folder / "costs.csv", values, "%.17g", ",", header="a,b,c,d,Cost,constant", comments="")
    return train(folder / "run", "experiment=table", f"data.path={folder / 'costs.csv'}", "data.target=cost", *options)


def share_of_linear_error(folder, function, constant=True):
    u = np.random.default_rng(1).uniform(-1, 1, (3000, 4))
    x, design = np.c_[u * SCALES + OFFSETS, np.full(3000, 7.0)][:, : 4 + constant], np.c_[u, np.ones(3000)]
    error = cs.load(folder / "run/model.pt")(torch.from_numpy(x)).detach().numpy()[:, 0] - function(u)
    return np.linalg.norm(error) / np.linalg.norm(design @ np.linalg.lstsq(design, function(u))[0] - function(u))


def test_a_convex_table_in_any_units(tmp_path, capsys):
    metrics = fit(tmp_path, bowl, 5000)
    assert share_of_linear_error(tmp_path, bowl) < 0.25 and 1e5 < metrics["test/rmse"] < metrics["test/linear_rmse"] / 3
    assert "Warning" not in capsys.readouterr().err and (tmp_path / "run/figures/predicted_vs_actual.png").is_file()
    assert cs.load(tmp_path / "run/model.pt").metadata["features"] == ["a", "b", "c", "d", "constant"]
    with open(tmp_path / "costs.csv", "a") as file:
        file.write("1,2,3,4,5,6\n")
    with pytest.raises(SystemExit, match="no longer holds"):
        command(f"resume={tmp_path / 'run'}")


def test_concave_data_warn_unless_declared(tmp_path, capsys):
    options = (lambda u: -bowl(u), 1500, "trainer.max_epochs=30", "data.features=[a,b,c,d]", "overwrite=true")
    fit(tmp_path, *options)
    assert "do not look convex" in capsys.readouterr().err
    fit(tmp_path, *options, "data.shape=concave")
    assert "do not look" not in capsys.readouterr().err and share_of_linear_error(tmp_path, options[0], False) < 0.3


def test_noise_stops_early_and_a_constant_target_is_exact(tmp_path, capsys):
    metrics = fit(tmp_path, lambda u: 0, 400, "trainer.max_epochs=300", "trainer.patience=20")
    assert len((tmp_path / "run/curves.csv").read_text().splitlines()) < 150
    assert metrics["test/rmse"] < 1.25 * metrics["test/linear_rmse"]
    assert fit(tmp_path, lambda u: 5, 50, "trainer.max_epochs=3", "overwrite=true", noise=0)["test/rmse"] == 0
    assert "Warning" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,y\n1,2\n", "at least 10"),
        ("y\n" + "1\n" * 20, "data.features"),
        ("name,a,y\n" + "x,1,2\n" * 20, "row 2, column 'name' .* data.features"),
        ("a,y\n" + "1,2\n" * 20 + "20,40\n", "row 22 holds the total"),
    ],
)
def test_unusable_tables(content, message, tmp_path):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(SystemExit, match=message):
        train(tmp_path / "run", "experiment=table", f"data.path={tmp_path / 't.csv'}", "data.target=y")


def test_names_need_no_quotes_for_hydra(tmp_path):
    path = tmp_path / "größen (1).csv"
    path.write_text(
        "Höhe [m];2024;Joe's;Preis (€)\n" + "".join(f"{i};{i % 3};0;{i * i}\n" for i in range(30)), "cp1252"
    )
    names = ("data.target=preis (€)", "data.features=Höhe [m],2024,joe's")
    train(tmp_path / "run", "experiment=table", f"data.path={path}", *names, "trainer.max_epochs=1")
    assert cs.load(tmp_path / "run/model.pt").metadata["features"] == ["Höhe [m]", "2024", "Joe's"]


@pytest.fixture
def run_predict(tmp_path, monkeypatch):
    def run(content, *options, model=MODEL):
        (tmp_path / "new.csv").write_text(content, encoding="utf-8")
        monkeypatch.setattr(
            sys, "argv", ["convexsnn-predict", str(model), str(tmp_path / "new.csv"), *map(str, options)]
        )
        predict.main()

    return run


def test_predict_matches_names_and_keeps_text_as_text(run_predict, tmp_path, capsys):
    content = '=id;B ;a;extra\n=1+1;0,5;-0,5;-2,5\n"@x;y";0;0;007\n+é;-0,8;0;\n'
    run_predict(content)
    rows = list(csv.reader(io.StringIO(capsys.readouterr().out)))
    assert rows[0] == ["'=id", "B", "a", "extra", "predicted_cost"]
    assert [row[:4] for row in rows[1:]] == [
        ["'=1+1", "0.5", "-0.5", "-2.5"],
        ["'@x;y", "0", "0", "007"],
        ["'+é", "-0.8", "0", ""],
    ]
    assert [float(row[4]) for row in rows[1:]] == pytest.approx([0.5, 0, 0.64], abs=0.1)
    run_predict(content, "-o", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbf'=id,")
    run_predict("a,b\n")
    assert capsys.readouterr().out == "a,b,predicted_cost\n"


def test_predict_errors(run_predict, tmp_path):
    with pytest.raises(SystemExit, match="no column 'b'"):
        run_predict("a,c\n1,2\n")
    with pytest.raises(SystemExit, match="would overwrite"):
        run_predict("a,b\n1,2\n", "-o", tmp_path / "new.csv")
    with pytest.raises(SystemExit, match="too far outside"):
        run_predict("a,b\n1e9,2\n")
    with pytest.raises(SystemExit, match="not fitted to named columns"):
        run_predict("a,b\n1,2\n", model=MODEL.with_name("lif.pt"))
