"""What the configuration and the messages are declared with: pydantic, but for one process.

pydantic would hold 15 MB for the live agent's whole life, mostly to check a file once. So a child
process checks the file, and `packwatch run` then declares the same classes on `plain`, which has
the few methods that the agent calls. Every other command and the Python API get pydantic itself.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = [
    "AfterValidator",
    "BaseModel",
    "BeforeValidator",
    "ConfigDict",
    "Field",
    "PrivateAttr",
    "ValidationError",
    "ValidationInfo",
    "field_validator",
    "model_validator",
]
_PLAIN = f"{__name__}.plain"


def prefer_plain() -> None:
    """For the rest of this process. It has no effect once pydantic is loaded."""
    if "pydantic" not in sys.modules:
        import_module(_PLAIN)


def are_plain() -> bool:
    return _PLAIN in sys.modules


if TYPE_CHECKING:
    from pydantic import (
        AfterValidator,
        BaseModel,
        BeforeValidator,
        ConfigDict,
        Field,
        PrivateAttr,
        ValidationError,
        ValidationInfo,
        field_validator,
        model_validator,
    )
else:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(import_module(_PLAIN if are_plain() else "pydantic"), name)
