import functools
import gc
import importlib.util
import os
import signal
import sys
from dataclasses import replace

# Whatever would steer a run, in this process or in those that it starts.
STEERING = ("WANDB_", "SLURM_", "HYDRA_", "TRITON_INTERPRET", "NUMBA_DISABLE_JIT", "PYTHONWARNINGS", "MASTER_")
for name in list(os.environ):
    if name.startswith(STEERING) or name in ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "WORLD_SIZE"):
        del os.environ[name]
# The workers already fill the cores, so a second thread of theirs would only spin. It must be set before NumPy loads.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", MPLBACKEND="agg")
gc.disable()  # until all is imported

import pytest  # noqa: E402
import torch  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

pytest.register_assert_rewrite("helpers", "forks")


def pytest_collection_finish():
    """Each full collection would otherwise walk the million objects that the imports have made."""
    gc.freeze()
    gc.set_threshold(20_000, 10, 20)
    gc.enable()


@pytest.fixture(autouse=True, scope="session")
def _with_a_quicker_interpreter():
    """Triton's spends most of its time on three things that change no result.

    It prepares its language again at each call of a helper, where once for each module and launch will do. It computes
    checks for overflow, which it reads only in its debug mode. And it derives the same few types for every operation.
    """
    if torch.cuda.is_available() or not importlib.util.find_spec("triton"):
        yield
        return
    from triton.language import block_type, tensor
    from triton.runtime.interpreter import InterpretedFunction, interpreter_builder

    launch, call, prepared = InterpretedFunction.run, InterpretedFunction.__call__, set()

    def launch_afresh(kernel, *args, **kwargs):
        prepared.clear()
        return launch(kernel, *args, **kwargs)

    def call_prepared(helper, *args, **kwargs):
        if helper.fn.__module__ in prepared:
            return helper.rewrite()(*args, **kwargs)
        prepared.add(helper.fn.__module__)
        return call(helper, *args, **kwargs)

    make_type, make_tensor, types, tensors = block_type.__init__, tensor.__init__, {}, {}

    def known_type(self, element_ty, shape):
        if (key := (element_ty.name, *map(int, shape))) not in types:
            make_type(self, element_ty, shape)
            types[key] = dict(vars(self))
        vars(self).update(types[key], element_ty=element_ty)

    def of_a_known_type(self, handle, type):
        if type.name not in tensors:
            make_tensor(self, None, type)
            tensors[type.name] = dict(vars(self))
        vars(self).update(tensors[type.name], handle=handle, type=type, dtype=type.scalar)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(block_type, "__init__", known_type)
        patch.setattr(tensor, "__init__", of_a_known_type)
        patch.setattr(InterpretedFunction, "run", launch_afresh)
        patch.setattr(InterpretedFunction, "__call__", call_prepared)
        patch.setattr(interpreter_builder, "options", replace(interpreter_builder.options, sanitize_overflow=False))
        yield


@pytest.fixture(autouse=True)
def _seeded_and_on_one_thread():
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _leaving_no_wandb_behind():
    """It keeps its settings and its service for the whole process."""
    yield
    if wandb := sys.modules.get("wandb"):
        wandb.teardown()


@pytest.fixture(autouse=True, scope="session")
def _hearing_ctrl_c():
    """A shell starts background jobs with SIGINT ignored, and the tests of Ctrl-C would then never end."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(params=["whole", "tiled"])
def tiling(request, monkeypatch):
    """Runs a test once more with tiny tiles and without the N × N matrix, the paths of a large N."""
    if request.param == "tiled":
        monkeypatch.setattr("convexsnn.kernels.convex.types.MATRIX_LIMIT", 0)
        if importlib.util.find_spec("triton"):
            monkeypatch.setattr("convexsnn.kernels.gpu.tiles.MOST_NEURONS", 8)
    return request.param


@pytest.fixture(autouse=True)
def _sketching(request, monkeypatch):
    """A run's figures are still drawn, but once and small. Laying them out would take a third of a short run's time."""
    if "as_users_get_them" in request.keywords:
        return
    save = Figure.savefig

    def sketch(figure, *args, **options):
        figure.set_layout_engine(None)
        save(figure, *args, **options | {"dpi": 30, "bbox_inches": None})

    monkeypatch.setattr(Figure, "savefig", sketch)


@pytest.fixture(autouse=True, scope="session")
def _composing_the_offered_keys_once():
    """Hydra takes longer for them than a short run trains. Only a user's own files differ from test to test."""
    from convexsnn.training import keys

    compose = keys._composed
    remembered = functools.cache(compose)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(keys, "_composed", lambda *given: (compose if "--config-dir" in sys.argv else remembered)(*given))
        yield


@pytest.fixture
def without_pictures(monkeypatch):
    """For tests of the training loop. The paraboloid's pictures take longer than a small run does."""
    from convexsnn.training import Experiment, report
    from convexsnn.training.experiments.paraboloid import Paraboloid

    monkeypatch.setattr(Paraboloid, "progress_figures", lambda _: {})
    monkeypatch.setattr(Paraboloid, "_before_and_after", lambda _: Figure(figsize=(1, 1)))
    monkeypatch.setattr(Paraboloid, "_neuron_use", lambda _: Figure(figsize=(1, 1)))
    monkeypatch.setattr(Paraboloid, "animation_frame", Experiment.animation_frame)
    monkeypatch.setattr(report, "_curves_figure", lambda *_: Figure(figsize=(1, 1)))
