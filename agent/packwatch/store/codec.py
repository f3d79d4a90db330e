"""Plain data with NumPy arrays as bytes. Unlike pickle, reading it runs no code."""

import zlib
from collections.abc import Callable
from functools import partial
from hashlib import sha256
from typing import Any

import msgpack
import numpy as np

_ARRAY = 1  # our MessagePack extension type
_NUMERIC_KINDS = "biuf"


def pack(value: Any) -> bytes:
    """Compressed to spare the flash; zlib's checksum also reveals a flipped bit."""
    return zlib.compress(serialise(value))


def serialise(value: Any) -> bytes:
    """The quick half of `pack`."""
    return bytes(msgpack.packb(value, default=partial(_pack_numpy, msgpack.Packer())))


def digester() -> Callable[[Any], int]:
    """Tells whether values have changed, in a fraction of the time that `serialise` takes."""
    packer = msgpack.Packer(default=_as_it_lies)  # its buffer costs more to get than to fill
    return lambda value: int.from_bytes(sha256(packer.pack(value)).digest()[:16])


def unpack(blob: bytes) -> Any:
    """The inverse of `pack`, but for tuples, which become lists. Raises ValueError on damage."""
    try:
        return deserialise(zlib.decompress(blob))
    except (zlib.error, TypeError) as error:
        raise ValueError(str(error)) from None


def deserialise(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_unpack_array, strict_map_key=False)


def _as_it_lies(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"a {type(value).__name__} is not plain data")
    return value.dtype.str, value.shape, value.tobytes()


def _pack_numpy(packer: msgpack.Packer, value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray) or value.dtype.kind not in _NUMERIC_KINDS:
        raise TypeError(f"a {type(value).__name__} is not plain data")
    # Bytes of equal significance lie together, which compresses far better than item by item.
    planes = np.frombuffer(value.tobytes(), np.uint8).reshape(-1, value.itemsize).T
    return msgpack.ExtType(_ARRAY, packer.pack([value.dtype.str, value.shape, planes.tobytes()]))


def _unpack_array(code: int, data: bytes) -> Any:
    type_name, shape, raw = msgpack.unpackb(data)
    dtype = np.dtype(type_name)
    if code != _ARRAY or dtype.kind not in _NUMERIC_KINDS:
        raise ValueError("not an array of numbers")
    planes = np.frombuffer(raw, np.uint8).reshape(dtype.itemsize, -1)
    return planes.T.copy().view(dtype).reshape(shape).copy()  # one object, not a chain of views
