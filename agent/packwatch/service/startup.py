"""Starting the live agent without the libraries that only its start needs.

A child process reads the configuration and the DBCs, with pydantic and cantools, and hands over
the decoder. Import this before anything that declares a model.
"""

import pickle
import sys
import urllib
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from packwatch import models
from packwatch.errors import ConfigError
from packwatch.service.worker import ProcessWorker, WorkerError

if TYPE_CHECKING:
    from packwatch.can.decode import Decoder


def load_decoder(config_path: Path) -> "Decoder":
    """Its `config` is the checked configuration. Raises ConfigError."""
    try:
        with ProcessWorker(niceness=0) as worker:
            pickled = worker.submit(_pickled_decoder, config_path).result()
    except (WorkerError, OSError):
        return _decoder(config_path)  # raises, in this process, what is wrong
    models.prefer_plain()
    decoder: Decoder = pickle.loads(pickled)
    decoder.log_warnings()
    return decoder


def import_paho() -> None:
    """It imports `urllib.request`, with 2 MB of HTTP and e-mail, but calls it only for a proxy."""
    name = "urllib.request"
    if name not in sys.modules:
        sys.modules[name] = vars(urllib)["request"] = _DeferredModule(name)
        try:
            import_module("paho.mqtt.client")
        finally:
            if isinstance(sys.modules.get(name), _DeferredModule):
                del sys.modules[name]


class _DeferredModule(ModuleType):
    """Makes way for the real one as soon as anything is asked of it."""

    def __getattr__(self, name: str) -> Any:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), name)


def _decoder(config_path: Path) -> "Decoder":
    from packwatch.can.decode import Decoder
    from packwatch.config import load_config

    config = load_config(config_path)
    if config.can is None:
        raise ConfigError('the agent needs a bus; add a [can] section with dbc = ["FILE.dbc"].')
    return Decoder(config)


def _pickled_decoder(config_path: Path) -> bytes:
    """Still pickled, since the agent must choose its kind of model before it meets one."""
    # As on the command line: cantools imports python-can, which would import this.
    sys.modules.setdefault("asammdf", None)  # type: ignore[arg-type]
    return pickle.dumps(_decoder(config_path))
