"""The only place where a configuration imports code: the classes that a user names with ``_target_``.

The names always come from the command line and its files. ``resuming`` sees to it that no checkpoint supplies one.
"""

import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from omegaconf import DictConfig

TARGET = "_target_"


def _search_users_folders() -> None:
    """The working folder, and the one that holds ``--config-dir``. They come last, and so hide no package."""
    sources = HydraConfig.get().runtime.config_sources
    folders = [Path.cwd(), *(Path(source.path).parent for source in sources if source.provider == "command-line")]
    sys.path.extend(str(folder) for folder in folders if str(folder) not in sys.path)


def _cause(error: BaseException) -> str:
    while error.__cause__ is not None and not isinstance(error, ModuleNotFoundError):
        error = error.__cause__
    return f"{type(error).__name__}: {error}"


def subclass(target: str, base: type) -> Any:
    """The class that ``target`` names as ``module.Class``."""
    _search_users_folders()
    try:
        found = hydra.utils.get_object(target)
    except (ImportError, ValueError) as error:
        raise ValueError(
            f"{TARGET}={target} cannot be imported from the working folder or the one above --config-dir. "
            f"{_cause(error)}"
        ) from error
    if not isinstance(found, type) or not issubclass(found, base):
        raise ValueError(f"{TARGET}={target} must be a subclass of {base.__module__}.{base.__name__}")
    return found


def instances(cfg: DictConfig, section: str, base: type) -> dict[str, Any]:
    """An object for each entry of ``callbacks`` or ``loggers`` that is not null, by its name."""
    made = {}
    for name, entry in cfg[section].items():
        if entry is None:
            continue
        if not isinstance(entry, DictConfig) or TARGET not in entry:
            raise ValueError(f"{section}.{name} needs a class: +{section}.{name}.{TARGET}=module.Class")
        subclass(entry[TARGET], base)
        try:
            made[name] = hydra.utils.instantiate(entry, _convert_="all")
        except InstantiationException as error:
            raise ValueError(f"{section}.{name} could not be built. {_cause(error)}") from error
    return made
