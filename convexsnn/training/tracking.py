"""Sending a run to wandb, or nowhere."""

import netrc
import os
from pathlib import Path
from typing import Any, cast
from urllib.parse import urlparse

from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf


class Tracker:
    """Logs nothing."""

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


def _logged_in() -> bool:
    """Whether there are credentials. Asking wandb could prompt, or use the network."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    import wandb

    server = urlparse(os.environ.get("WANDB_BASE_URL") or wandb.Settings().base_url).netloc
    try:
        return server in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False


class WandbTracker(Tracker):
    def __init__(self, cfg: DictConfig) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        self.wandb, self.settings, self.figures_logged = wandb, cfg.logger, 0
        mode = os.environ.get("WANDB_MODE", "online")
        if mode == "online" and (cfg.logger.mode == "offline" or not _logged_in()):
            mode = "offline"
        try:
            self.run = self._start(cfg, mode)
        except wandb.Error as error:
            if mode != "online":
                raise ValueError(f"wandb could not start: {error}") from None
            print(f"wandb could not be reached, so this run is logged offline ({str(error).splitlines()[0]})")
            wandb.teardown()
            self.run = self._start(cfg, "offline")

    def _start(self, cfg: DictConfig, mode: Any) -> Any:
        folder = Path(cfg.output_dir)
        return self.wandb.init(
            project=cfg.logger.project,
            entity=cfg.logger.entity,
            group=cfg.logger.group or cfg.name,
            name=f"{folder.parent.name}/{folder.name}",
            dir=folder,
            config=cast(dict[str, Any], OmegaConf.to_container(cfg)),
            mode=mode,
            settings=self.wandb.Settings(silent=True, console="off", init_timeout=10 if mode == "online" else 90),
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
        if model.exists():
            self.run.log_artifact(str(model), name=f"model-{self.run.id}", type="model")

    def close(self, failed: bool) -> None:
        offline, folder, url = self.run.offline, Path(self.run.dir).parent, None
        if not offline:
            url = self.run.url
        self.run.finish(exit_code=int(failed))
        print(f"wandb ran offline. To upload: wandb sync {folder}" if offline else f"wandb: {url}")
