"""The checksums that detect a damaged file.

From format 2, the root's attribute ``bayesclust_checksum`` lists the file's variables, and holds the SHA-256 of their
contents and of the header. It covers the values and not the raw bytes, which HDF5 may rearrange.

A file of format 1 may instead end in a seal: a mark, and the SHA-256 of all the bytes before it. HDF5 cuts that off
whenever it opens the file for writing.
"""

import hashlib
import json
import re
import struct
from typing import IO

import h5py
import numpy as np

CHECKSUM = "bayesclust_checksum"
_SEAL_MARK = b"bayesclust sha256"
_SEAL_SIZE = len(_SEAL_MARK) + hashlib.sha256().digest_size
_HEAP_MARK = b"GCOL\x01\0\0\0"
_ENTRY = struct.Struct("<H6xQ")
# These attributes change how xarray reads a variable.
_READING_ATTRIBUTES = ("dtype", "units", "calendar", "coordinates", "_FillValue")


class DamageError(Exception):
    """A file does not match its checksum."""


def add_checksum(content: IO[bytes]) -> None:
    """Put the checksum into a netCDF file that is otherwise finished."""
    with h5py.File(content, "r+") as file:
        names: list[str] = []
        file.visit(names.append)
        # A dimension with no labels is a dataset that holds nothing.
        names = [name for name in names if isinstance(file[name], h5py.Dataset) and file[name].id.get_storage_size()]
        file.attrs[CHECKSUM] = json.dumps({"sha256": _digest(file, names), "variables": names})


def require_checksum(file: h5py.File) -> None:
    """Raise unless the file's contents are those that were saved."""
    stored = json.loads(file.attrs[CHECKSUM])
    if stored["sha256"] != _digest(file, stored["variables"]):
        raise DamageError


def _digest(file: h5py.File, names: list[str]) -> str:
    digest = hashlib.sha256(_as_bytes(file.attrs["bayesclust"]) + _as_bytes(file.attrs["bayesclust_format"]))
    for name in names:
        variable = file[name]
        digest.update(json.dumps([name, variable.shape]).encode())
        digest.update(_as_bytes(variable[()]))
        for attribute in _READING_ATTRIBUTES:
            digest.update(_as_bytes(variable.attrs.get(attribute, "")))
    return digest.hexdigest()


def _as_bytes(values: object) -> bytes:
    """Return numbers or text in a form that is the same on every machine."""
    array = np.ravel(np.asarray(values))
    if array.dtype.kind in "OSU":
        return json.dumps([text.decode() if isinstance(text, bytes) else text for text in array.tolist()]).encode()
    return array.astype(array.dtype.newbyteorder("<")).tobytes()


def require_sound_heaps(content: bytes) -> None:
    """Raise if a run of zeros lies in one of HDF5's heaps of text, on which HDF5 itself would loop for ever.

    A heap and each of its entries start with 16 bytes, whose last 8 are a size. Entry 0 is the free space.
    """
    for heap in re.finditer(_HEAP_MARK, content):
        place = heap.start() + _ENTRY.size
        end = min(heap.start() + int.from_bytes(content[heap.end() : place], "little"), len(content))
        while place + _ENTRY.size <= end:
            number, size = _ENTRY.unpack_from(content, place)
            if number == size == 0:
                raise DamageError
            place += size if number == 0 else _ENTRY.size + size + -size % 8


def has_seal(content: bytes) -> bool:
    """Return whether a file ends in a seal, and raise if the seal does not match the rest."""
    seal = content[-_SEAL_SIZE:]
    if not seal.startswith(_SEAL_MARK):
        return False
    if seal != _SEAL_MARK + hashlib.sha256(memoryview(content)[:-_SEAL_SIZE]).digest():
        raise DamageError
    return True
