"""``train.py`` and ``convexsnn-train``."""

import os
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException


def config_folder() -> Path:
    """``conf/`` lies beside the package in a checkout, and inside it in a wheel."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def _job(cfg: DictConfig) -> None:
    from convexsnn.errors import SimulationError
    from convexsnn.training import configuration

    launch = HydraConfig.get()
    try:
        sweep = Path(launch.runtime.output_dir) if launch.mode == RunMode.MULTIRUN else None
        cfg = configuration.prepare(cfg, list(launch.overrides.task), sweep)
        from convexsnn.training.run import run  # slow to import, so it comes after the checks

        run(cfg)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
    except (ValueError, OSError, SimulationError, OmegaConfBaseException) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        sys.exit(f"error: {error}")


def main() -> None:
    hydra.main(config_path=str(config_folder()), config_name="config", version_base="1.3")(_job)()
