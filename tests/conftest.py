import importlib.util
import os
import signal
import sys

import pytest
import torch

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")

pytest.register_assert_rewrite("helpers")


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
