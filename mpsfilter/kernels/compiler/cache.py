"""numba's cache on disk, made so that no state of the disk can stop a run or corrupt it."""

import pickle
import sys
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps


def keep_on_disk(dispatcher: Any) -> None:
    """Cache a function's compiled code, or raise if no place is writable."""
    dispatcher._cache = _Cache(dispatcher.py_func, dispatcher.targetctx.codegen().magic_tuple())


class _Cache(FunctionCache):
    """Keeps apart the files of each kind of CPU, and takes any failure for a miss."""

    def __init__(self, function: Any, processor: tuple[str, ...]) -> None:
        super().__init__(function)
        setting = processor, numba.__version__, sys.implementation.cache_tag
        module = function.__module__.rpartition(".")[2]
        name = f"{module}.{function.__qualname__}-{zlib.crc32(repr(setting).encode()):08x}"
        source = zlib.crc32(Path(function.__code__.co_filename).read_bytes())
        self._cache_file = _Files(self.cache_path, name, source)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise anything
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception:
            with suppress(OSError):  # a full disk stays full, but a damaged index can be replaced
                self.flush()
                super().save_overload(signature, result)


class _Files(IndexDataCacheFile):
    """Stores code with its key and a checksum.

    numba numbers its files without a lock, so after two processes have saved at once, the index
    may point to the other's code. Damaged code would crash the process that loads it.
    """

    def save(self, key: Any, data: Any) -> None:
        content = dumps((key, data))
        super().save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        checksum, content = super().load(key) or (None, b"")
        if checksum != zlib.crc32(content):
            return None
        saved_key, data = pickle.loads(content)
        return data if saved_key == key else None
