"""The result and the time of each experiment's whole command. The times of a first run include compiling."""

from collections.abc import Iterable, Sequence

from common import data_folder, duration, run_command, start, table

ACCURACIES_OF_VARIANTS = [f"accuracy_{variant}" for variant in ("recurrent", "input", "decay", "stdp")]


def _report(experiment: str, metrics: Sequence[str], variants: Iterable[str] = ("",), *shared: str) -> None:
    """A variant is the arguments of one run, besides those that all share."""

    def row(variant: str) -> tuple[object, ...]:
        with run_command(f"experiment={experiment}", *shared, *variant.split()) as run:
            return variant, *(f"{run.metrics[f'test/{name}']:.4g}" for name in metrics), duration(run.seconds)

    table(f"experiment={experiment}", ["", *metrics, "time"], map(row, variants))


def _seeds(count: int) -> list[str]:
    return [f"seed={seed}" for seed in range(count)]


def paraboloid() -> None:
    _report("paraboloid", ["rmse"], [*_seeds(5), "rule=paper", "rule=implicit", "rule=surrogate"])


def waves() -> None:
    _report("waves", ["rmse", "neurons_used"], [*_seeds(5), "rule=implicit", "rule=surrogate"])


def pixel_classifier() -> None:
    rules = [f"rule={rule} seed=7" for rule in ("paper", "implicit", "surrogate")]
    _report("pixel_classifier", ["accuracy", "rmse", "mean_rate", "cv", "cv_std"], [*_seeds(3), *rules])


def basis_functions() -> None:
    _report("basis_functions", ["rmse", "linear_rmse"])


def solvers() -> None:
    _report("sparse_coding", ["psnr", "nonzero_share"])
    _report("compressed_sensing", ["raw_relative_error", "relative_error"])
    _report("dictionary", ["objective", "untrained_objective", "atoms_per_patch"])
    _report("sudoku", ["accuracy"])


def geometry() -> None:
    _report("geometry", ACCURACIES_OF_VARIANTS)
    _report("geometry_mnist", ACCURACIES_OF_VARIANTS)


def optnet() -> None:
    """``--data`` must hold sudoku4.npz, with the puzzles and solutions of Amos and Kolter (2017)."""
    _report("sudoku", ["accuracy"], _seeds(1), f"data.path={data_folder() / 'sudoku4.npz'}")


def fashion_mnist() -> None:
    """``--data`` holds the images, or gets them."""
    runs = [f"model.hidden={kind} {seed}" for kind in ("convex", "relu") for seed in _seeds(3)]
    _report("fashion_mnist", ["accuracy"], runs, f"data.root={data_folder()}")


def ecg() -> None:
    """``--data`` holds the recordings, or gets them."""
    _report("ecg", ["accuracy", "labelled_accuracy"], _seeds(3), f"data.root={data_folder()}")


if __name__ == "__main__":
    start(__doc__, paraboloid, waves, pixel_classifier, basis_functions, solvers, geometry, optnet, fashion_mnist, ecg)
