"""Sending a run to wandb, or nowhere."""

import contextlib
import io
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf


class Tracker:
    """Logs nothing."""

    def __init__(self, id: str | None = None) -> None:
        self.id = id  # of the run in wandb, which a checkpoint keeps

    def log(self, metrics: dict[str, float], step: int) -> None:
        pass

    def wants_figures(self, done: float) -> bool:
        return False

    def log_figures(self, figures: dict[str, Figure], step: int) -> None:
        pass

    def log_result(self, metrics: dict[str, float], model: Path) -> None:
        pass

    def close(self, failed: bool) -> None:
        pass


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


class WandbTracker(Tracker):
    """wandb itself decides on the mode, the server, the credentials and how long to wait."""

    def __init__(self, cfg: DictConfig, id: str | None) -> None:
        super().__init__(id)
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        self.wandb, self.settings, self.figures_logged = wandb, cfg.logger, 0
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

    def log(self, metrics: dict[str, float], step: int) -> None:
        self.run.log({name: value for name, value in metrics.items() if name != "step"}, step=step)

    def wants_figures(self, done: float) -> bool:
        due = int(done * self.settings.figures) > self.figures_logged
        self.figures_logged = int(done * self.settings.figures)
        return due

    def log_figures(self, figures: dict[str, Figure], step: int) -> None:
        self.run.log({name: self.wandb.Image(figure) for name, figure in figures.items()}, step=step)

    def log_result(self, metrics: dict[str, float], model: Path) -> None:
        self.run.log(metrics)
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
