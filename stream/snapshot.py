"""A detector's state as bytes: a NumPy .npz of its arrays and a JSON text, with a version and no pickle."""

import io
import json
import zipfile
import zlib
from typing import Any

import numpy as np

from beatgraph.stream.arrays import Array

VERSION = 1


def dumps(values: dict[str, Any], arrays: dict[str, Array]) -> bytes:
    file, text = io.BytesIO(), json.dumps({"version": VERSION, **values}).encode()
    np.savez_compressed(file, allow_pickle=False, values=np.frombuffer(text, np.uint8), **arrays)
    return file.getvalue()


def loads(content: bytes) -> tuple[dict[str, Any], dict[str, Array]]:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            arrays = dict(stored)
        values = json.loads(arrays.pop("values").tobytes())
        version = values["version"]
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        NotImplementedError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ):
        raise ValueError("this is not a beatgraph snapshot, or it is damaged") from None
    if version != VERSION:
        raise ValueError(f"this snapshot is version {version}, and this beatgraph reads version {VERSION}")
    return values, arrays


def copy_fields(target: Array, stored: Array) -> None:
    """Copy by field name, so that a snapshot does not depend on how records are laid out in memory."""
    if target.shape != stored.shape or set(target.dtype.names or ()) != set(stored.dtype.names or ()):
        raise ValueError("this snapshot's arrays do not fit its graph")
    for name in target.dtype.names or ():
        copy_fields(target[name], stored[name])
    if not target.dtype.names:
        target[...] = stored
