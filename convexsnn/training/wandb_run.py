"""Starting and ending the run in wandb that Lightning's logger writes to.

That logger would start one itself, but it may prompt for a key, and fails when the server does not answer.
"""

import contextlib
import io
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from lightning.pytorch.loggers import WandbLogger
from omegaconf import DictConfig, OmegaConf

from convexsnn.training.loggers import WANDB_STEP


@contextlib.contextmanager
def _no_prompt() -> Iterator[None]:
    """Without a terminal, wandb raises an error where it would have asked for a key."""
    stdin, sys.stdin = sys.stdin, io.StringIO()
    try:
        yield
    finally:
        sys.stdin = stdin


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _find_room_for_artifacts(run_folder: Path) -> None:
    """wandb copies them into the home folder. Where that is read-only, the run's own folder serves."""
    from wandb import env

    for variable, folder in ((env.DATA_DIR, env.get_data_dir()), (env.CACHE_DIR, env.get_cache_dir())):
        if not _can_write(Path(folder)):
            os.environ[variable] = str(run_folder / "wandb")


class WandbRun:
    """wandb itself decides on the mode, the server, the credentials and how long to wait."""

    def __init__(self, cfg: DictConfig, id: str | None) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        self.wandb, self.id, self.folder = wandb, id, cfg.output_dir
        _find_room_for_artifacts(Path(cfg.output_dir))
        mode = wandb.setup().settings.mode
        if mode != "disabled" and cfg.logger.mode == "offline":
            mode = "offline"
        try:
            self.run = self._start(cfg, mode)
        except wandb.Error as error:
            if mode in ("offline", "disabled"):
                raise ValueError(f"wandb could not start: {error}") from None
            print(f"This run is logged offline, since wandb says: {str(error).splitlines()[0]}")
            wandb.teardown()
            self.run = self._start(cfg, "offline")
        self.id = self.id if self.run.disabled else self.run.id

    def _start(self, cfg: DictConfig, mode: Any) -> Any:
        folder = Path(cfg.output_dir)
        with _no_prompt():
            return self.wandb.init(
                project=cfg.logger.project,
                entity=cfg.logger.entity,
                group=cfg.logger.group or cfg.name,
                name=f"{folder.parent.name}/{folder.name}",
                id=self.id,
                resume="allow" if self.id is not None and mode != "offline" else None,
                dir=folder,
                config=cast(dict[str, Any], OmegaConf.to_container(cfg)),
                allow_val_change=True,
                mode=mode,
                settings=self.wandb.Settings(silent=True, console="off"),
            )

    def logger(self) -> WandbLogger:
        self.run.define_metric("*", step_metric=WANDB_STEP, step_sync=True)
        return WandbLogger(experiment=self.run, save_dir=self.folder)

    def log_model(self, model: Path) -> None:
        try:
            self.run.log_artifact(str(model), name=f"model-{self.run.id}", type="model")
        except Exception as error:  # whatever it is, the run itself has succeeded
            print(f"Warning: wandb could not take {model}: {error}", file=sys.stderr)

    def close(self, failed: bool) -> None:
        if self.run.disabled:
            where = "wandb is disabled, so nothing was logged."
        elif self.run.offline:
            where = f"wandb ran offline. To upload: wandb sync {Path(self.run.dir).parent}"
        else:
            where = f"wandb: {self.run.url}"
        self.run.finish(exit_code=int(failed))
        print(where)
