"""``train.py`` and ``convexsnn-train``."""

import argparse
import contextlib
import gc
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from convexsnn.errors import SimulationError
from convexsnn.training import configuration

_FREE_TEXT = (*configuration.PATHS, "data.target", "data.weights", "data.sheet")
_LISTS_OF_NAMES = ("data.features", "data.inputs", "data.exclude", "data.categories")
_IN_QUOTES = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_NAME_IN_A_LIST = re.compile(rf"(?:^|,)(?:\s*({_IN_QUOTES})\s*(?=,|$)|([^,]*))")


def config_folder() -> Path:
    """``conf/`` lies beside the package in a checkout, and inside it in a wheel."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


@contextlib.contextmanager
def _importing() -> Iterator[None]:
    """Torch and Lightning make a million objects that never die. Searching them for garbage takes seconds."""
    if "convexsnn.training.run" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _job(cfg: DictConfig) -> None:
    launch = HydraConfig.get()
    try:
        sweep = Path(launch.runtime.output_dir) if launch.mode == RunMode.MULTIRUN else None
        command = list(launch.overrides.task)
        cfg = configuration.prepare(cfg, command, sweep)
        with _importing():
            from convexsnn.training.run import run  # slow to import, so it comes after the checks

        run(cfg, command)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
    except (ValueError, OSError, SimulationError, OmegaConfBaseException) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        sys.exit(f"error: {error}")


def _settable(argument: str, resuming: bool) -> str:
    """Hydra wants a ``+`` for exactly the keys that are not there yet.

    Users of Lightning's templates write ``+trainer.key=``. A resumed run may have keys that the defaults lack.
    """
    if resuming and argument.startswith(("data.path=", "data.test_path=", "data.root=")):
        return f"++{argument}"
    return f"+{argument}" if argument.startswith("+trainer.") else argument


def _in_quotes(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _quoted(argument: str, sweep: bool) -> str:
    """Names and paths hold brackets and letters that Hydra's grammar takes only in quotes."""
    key, _, value = argument.partition("=")
    if value in ("", "null", "[]") or (sweep and "," in value) or re.fullmatch(_IN_QUOTES, value):
        return argument
    if key in _LISTS_OF_NAMES:
        names = _NAME_IN_A_LIST.findall(value[1:-1] if value[0] + value[-1] == "[]" else value)
        return f"{key}=[{','.join(quoted or _in_quotes(bare) for quoted, bare in names)}]"
    return f"{key}={_in_quotes(value)}" if key in _FREE_TEXT else argument


@contextlib.contextmanager
def _help_as_text() -> Iterator[None]:
    """Hydra 1.3 gives argparse an object as one option's help, and from Python 3.14 on that must be a string."""
    parser: Any = argparse.ArgumentParser
    add_argument = parser.add_argument

    def with_text(*args: Any, **options: Any) -> Any:
        if options.get("help") is not None:
            options["help"] = str(options["help"])
        return add_argument(*args, **options)

    parser.add_argument = with_text
    try:
        yield
    finally:
        parser.add_argument = add_argument


def main() -> None:
    sweep = not {"-m", "--multirun"}.isdisjoint(sys.argv)
    resuming = any(argument.startswith("resume=") and argument != "resume=null" for argument in sys.argv)
    sys.argv[1:] = [_settable(_quoted(argument, sweep), resuming) for argument in sys.argv[1:]]
    with _help_as_text():
        hydra.main(config_path=str(config_folder()), config_name="config", version_base="1.3")(_job)()
