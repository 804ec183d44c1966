import csv
import io
import shutil
import signal
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from forks import train_on_two_ranks
from helpers import ROOT, command, signal_at, train, weights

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
    metrics = fit(tmp_path, bowl, 5000, "trainer.max_epochs=15")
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
    assert "do not look convex, but concave: on held-out rows, data.shape=concave" in capsys.readouterr().err
    fit(tmp_path, *options, "data.shape=concave")
    assert "do not look" not in capsys.readouterr().err and share_of_linear_error(tmp_path, options[0], False) < 0.3


def test_noise_stops_early_and_a_constant_target_is_exact(tmp_path, capsys):
    metrics = fit(tmp_path, lambda u: 0, 400, "trainer.max_epochs=300", "trainer.patience=20")
    assert pd.read_csv(tmp_path / "run/curves.csv")["epoch"].max() < 150
    assert metrics["test/rmse"] < 1.05 * metrics["test/linear_rmse"]
    assert fit(tmp_path, lambda u: 5, 50, "trainer.max_epochs=3", "overwrite=true", noise=0)["test/rmse"] == 0
    said = capsys.readouterr().err
    assert "Warning" not in said and "no better than a linear one" in said


def planes_at(folder, x):
    planes = pd.read_csv(folder / "run/planes.csv")
    heights = pd.DataFrame(planes.iloc[:, 4:].to_numpy() @ x.T + planes[["intercept"]].to_numpy())
    terms = planes.groupby("term").first()
    return terms["sign"].to_numpy() @ np.minimum(heights.groupby(planes["term"]).max(), terms[["cap"]].to_numpy())


@pytest.mark.parametrize(
    "options",
    [
        ("data.shape=any",),
        ("data.shape=concave", "data.monotone={a:1}", "model.num_neurons=12"),
        ("data.shape=concave", "rule=implicit"),
        ("data.shape=concave", "rule.lr=0.6", "rule.drift=0.04", "data.batch_size=100"),
    ],
    ids=str,
)
def test_the_planes_that_a_run_writes_are_its_model(options, tmp_path):
    metrics = fit(tmp_path, lambda u: 4e6 * u[:, 0] - bowl(u), 250, "trainer.max_epochs=60", *options)
    x = np.c_[np.random.default_rng(1).uniform(-1, 1, (200, 4)) * SCALES + OFFSETS, np.full(200, 0.1)]
    predicted = cs.load(tmp_path / "run/model.pt")(torch.from_numpy(x)).detach().numpy()[:, 0]
    assert np.abs(predicted - planes_at(tmp_path, x)).mean() < 1e4
    assert metrics["test/rmse"] < 0.9 * metrics["test/linear_rmse"] and (tmp_path / "run/figures/effects.png").is_file()


def test_a_weighted_quantile(tmp_path):
    rng = np.random.default_rng(0)
    x, counts = rng.uniform(-1, 1, 3000), np.arange(3000) % 2
    y = np.where(counts, x**2 + rng.uniform(0, 1, 3000), 50)
    pd.DataFrame({"x": x, "w": counts, "y": y}).to_csv(tmp_path / "t.csv")
    options = "data.target=y", "data.weights=w", "data.quantile=0.8", "trainer.max_epochs=20"
    metrics = train(tmp_path / "run", "experiment=table", f"data.path={tmp_path / 't.csv'}", *options)
    assert 0.7 < metrics["test/coverage"] < 0.9 and metrics["test/pinball"] < 0.9 * metrics["test/linear_pinball"]
    assert cs.load(tmp_path / "run/model.pt")(torch.tensor([[0.0], [0.8]]))[:, 0].tolist() == pytest.approx(
        [0.8, 1.44], abs=0.06
    )


def test_a_rule_refuses_what_only_the_search_does(tmp_path):
    with pytest.raises(SystemExit, match="data.monotone needs rule=search"):
        fit(tmp_path, bowl, 50, "model.noise=0.1", "data.monotone=1")


def test_a_search_resumes_and_runs_in_two_processes(tmp_path):
    options = "trainer.max_epochs=4", "trainer.evaluate_every=1"
    fit(tmp_path, bowl, 700, *options)
    options = "experiment=table", f"data.path={tmp_path / 'costs.csv'}", "data.target=cost", *options
    with signal_at(7, signal.SIGTERM), pytest.raises(SystemExit):
        train(tmp_path / "broken", *options)
    command(f"resume={tmp_path / 'broken'}")
    assert (tmp_path / "broken/planes.csv").read_text() == (tmp_path / "run/planes.csv").read_text()
    train_on_two_ranks(tmp_path / "two", *options)
    torch.testing.assert_close(weights(tmp_path / "two"), weights(tmp_path / "run"), rtol=0, atol=0.02)


def test_a_stored_run_of_version_1_goes_on(tmp_path):
    shutil.copytree(MODEL.with_name("table_run"), tmp_path / "run")
    command(f"resume={tmp_path / 'run'}", f"data.path={tmp_path / 'run/bowl.csv'}", "trainer.max_epochs=60")
    curve = pd.read_csv(tmp_path / "run/curves.csv")
    assert curve["step"].tolist() == list(range(1, 61)) and curve["fit/rmse"].min() < curve["fit/rmse"][:20].min()
    assert cs.load(tmp_path / "run/model.pt")(torch.tensor([0.5, -0.5])).item() == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,y\n1,2\n", "at least 10"),
        ("y\n" + "1\n" * 20, "data.features"),
        ("a,y\n" + "1,x\n" * 20, "row 2, column 'y' .* target must hold numbers"),
        ("a,y\n" + "1,2\n" * 9 + "9,18\n", "9 usable rows"),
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
    (path := tmp_path / "t.csv").write_text(
        '"a, b",c=d,it\'s,y\n' + "".join(f"{i},{i % 3},{i % 4},{i * i}\n" for i in range(30))
    )
    for listed in ("[it's,a, b,c=d]", """["it's", 'a, b',c=d]"""):
        options = f"data.features={listed}", "data.target='y'", "trainer.max_epochs=1", "overwrite=true"
        train(tmp_path / "run", "experiment=table", f"data.path={path}", *options)
        assert cs.load(tmp_path / "run/model.pt").metadata["features"] == ["it's", "a, b", "c=d"]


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


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        ("a,b,id\n0.50,1e-1,900269786713763871\n-00,+.5,03770\n", "0.50,1e-1,900269786713763871 -00,+.5,03770"),
        ("a;b;id\n0,12345678901234567890;0,50;1.234\n", "0.12345678901234567890,0.50,1.234"),
        ("a;b;sum\n0,5;0;900269786713763871,03770\n", "0.5,0,900269786713763871.03770"),
    ],
)
def test_predict_copies_every_digit(content, wanted, run_predict, capsys):
    run_predict(content)
    assert [line.rpartition(",")[0] for line in capsys.readouterr().out.splitlines()[1:]] == wanted.split()


def test_predict_errors(run_predict, tmp_path):
    with pytest.raises(SystemExit, match="no column 'b'"):
        run_predict("a,c\n1,2\n")
    with pytest.raises(SystemExit, match="would overwrite"):
        run_predict("a,b\n1,2\n", "-o", tmp_path / "new.csv")
    with pytest.raises(SystemExit, match="too far outside"):
        run_predict("a,b\n1e9,2\n")
    with pytest.raises(SystemExit, match="not fitted to named columns"):
        run_predict("a,b\n1,2\n", model=MODEL.with_name("lif.pt"))


def test_predict_with_categories_gaps_totals_and_far_rows(run_predict, tmp_path, capsys):
    rows = [f"{('north', 'south')[i % 2]},{i} kg,{2 * i + 100 * (i % 2)}\n" for i in range(31)]
    (tmp_path / "t.csv").write_text("region,mass,y\n" + "".join(rows))
    options = f"data.path={tmp_path / 't.csv'}", "data.target=y", "trainer.max_epochs=2"
    train(tmp_path / "run", "experiment=table", *options)

    def predictions(content, *options):
        capsys.readouterr()
        run_predict("mass,region\n" + content, *options, model=tmp_path / "run")
        written = capsys.readouterr()
        return pd.read_csv(io.StringIO(written.out))["predicted_y"].round(3).fillna(-1).tolist(), written.err

    found, said = predictions("3,South\n500,north\n503,Total\n")
    assert found == [106, 1000, -1] and "Warning: 1 of 2 rows lie far outside" in said and "row 4" in said
    assert "is in 'g' here, and was in 'kg'" in predictions("3 g,north\n")[1]
    with pytest.raises(SystemExit, match="row 3, column 'region' holds 'west', a category .* knows 'north', 'south'"):
        predictions("3,north\n4,west\n")
    with pytest.raises(SystemExit, match="row 2, column 'mass' is empty. --missing=drop"):
        predictions(",north\n4,north\n")
    assert predictions(",north\n4,north\n", "--missing=drop")[0] == [-1, 8]
    assert predictions(",north\n4,\n", "--missing=fill")[0] == [pytest.approx(30, abs=5), 58]


def test_predict_by_position(run_predict, tmp_path, capsys):
    (tmp_path / "t.csv").write_text("".join(f"{i / 2},{i % 5},{i + 3 * (i % 5)}\n" for i in range(20)))
    options = f"data.path={tmp_path / 't.csv'}", "data.header=false", "data.target=3", "trainer.max_epochs=2"
    train(tmp_path / "run", "experiment=table", *options)
    capsys.readouterr()
    run_predict("2.5,1\n", model=tmp_path / "run")
    assert float(capsys.readouterr().out.split(",")[-1]) == pytest.approx(8)
    with pytest.raises(SystemExit, match="has 4 columns"):
        run_predict("7,2.5,1,0\n", model=tmp_path / "run")
