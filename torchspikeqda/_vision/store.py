"""Keep the pictures' features and thumbnails in temporary files, so that they take little memory.

The features are the head's input, which a model keeps so that an update can fit again. The thumbnails are
tiny versions of the pictures, one row of bytes each, which serve to find near copies.
"""

import threading
import weakref
from collections.abc import Iterator, Sequence
from tempfile import SpooledTemporaryFile

import numpy as np

from .._common.indexing import chunks
from .._pictures.copies.thumbnails import THUMBNAIL_BYTES

NO_ROW = -1  # stands for a picture that has not been embedded, and reads as zeros
_MAX_BYTES_IN_MEMORY = 2**22  # A matrix moves to the disk once it is larger.


class FeatureStore:
    """A matrix of features and a matrix of thumbnails, in which a picture has the same row.

    Rows are only ever added, so several models may share a store.
    """

    def __init__(self, width: int) -> None:
        self.features = Rows(width, np.float32)
        self.thumbnails = Rows(THUMBNAIL_BYTES, np.uint8)
        self._count = 0
        self._lock = threading.Lock()

    def append(self, features: np.ndarray, thumbnails: np.ndarray) -> range:
        """Add n pictures' features [n, width] and thumbnails, and return their rows."""
        with self._lock:
            start = self._count
            self.features.write(start, features)
            self.thumbnails.write(start, thumbnails)
            self._count += len(features)
            return range(start, self._count)


class Rows:
    """A matrix in a temporary file."""

    def __init__(self, width: int, dtype: type[np.generic]) -> None:
        self.width = width
        self._dtype = dtype
        self._row_bytes = width * np.dtype(dtype).itemsize
        self._lock = threading.Lock()
        self._file = SpooledTemporaryFile(_MAX_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def write(self, start: int, values: np.ndarray) -> None:
        """Set the rows from `start` on to values [n, width]."""
        with self._lock:
            self._file.seek(start * self._row_bytes)
            self._file.write(values.astype(self._dtype).tobytes())

    def read(self, rows: Sequence[int]) -> np.ndarray:
        """Return these rows as an array [n, width]."""
        values = np.zeros((len(rows), self.width), self._dtype)
        with self._lock:
            for target, row in zip(values, rows, strict=True):
                if row != NO_ROW:
                    self._file.seek(row * self._row_bytes)
                    target[:] = np.frombuffer(self._file.read(self._row_bytes), self._dtype)
        return values

    def in_chunks(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        """Read these rows a few at a time, which bounds the memory."""
        return (self.read(rows[chunk]) for chunk in chunks(len(rows), self.width))
