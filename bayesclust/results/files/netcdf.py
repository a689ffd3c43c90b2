"""The netCDF file of a saved result.

The root's attribute ``bayesclust`` is JSON that describes a `Record`, and the root's variables are its arrays, each
flattened. A posterior also has ArviZ's groups: ``posterior``, ``sample_stats``, and those that the JSON lists.

A file of format 1, or one saved with ``data=True``, holds the whole record. Any other holds the record's `open_part`,
and the variable ``locked``. That is a whole file, with nothing indexed by row, person or cluster, encrypted by `lock`.
"""

import io
import json
import os
from dataclasses import asdict, fields, replace

import h5py
import numpy as np
import xarray as xr

from bayesclust._paths import path_to_read, path_to_write, replacing
from bayesclust._problems import WARNING_CLASSES, DataError, DataWarning, warn
from bayesclust._types import Json
from bayesclust._version import __version__
from bayesclust.results.facts import Facts
from bayesclust.results.files import older_files
from bayesclust.results.files.checksum import (
    CHECKSUM,
    DamageError,
    add_checksum,
    has_seal,
    require_checksum,
    require_sound_heaps,
)
from bayesclust.results.files.lock import lock, unlock
from bayesclust.results.files.open_part import open_part
from bayesclust.results.files.record import About as About
from bayesclust.results.files.record import Record as Record
from bayesclust.results.files.singletons import Singletons
from bayesclust.results.groups import Groups
from bayesclust.results.quantity import Quantity, key_frame
from bayesclust.results.ratios import RatioRule
from bayesclust.results.state import State
from bayesclust.results.units import without_unit_orders
from frequentist.arrays import Array

FORMAT_VERSION = 2
_LOCKED = "locked"


def write(record: Record, path: str | os.PathLike[str], *, data: bool = False) -> None:
    """Write atomically: to a temporary file beside the target, which is then renamed."""
    target = path_to_write("path", path)
    if data and record.locked is not None:
        raise DataError(
            "This result was read without its data, so it has none to save. Use model.load(path).save(..., data=True)."
        )
    content = as_bytes(record, data=data)
    with replacing(target) as temporary:
        temporary.write_bytes(content)


def as_bytes(record: Record, *, data: bool) -> bytes:
    """Return what `write` writes."""
    return _as_netcdf(record if data or record.locked is not None else _locked(record))


def _locked(record: Record) -> Record:
    """Return a record's open part, with the whole record encrypted inside. Neither has any unit-level data."""
    assert record.fingerprint is not None
    groups = None if record.groups is None else record.groups.without_patients()
    kept = replace(record, state=without_unit_orders(record.state), groups=groups)
    return replace(open_part(kept, record.fingerprint), locked=lock(_as_netcdf(kept), record.fingerprint))


def whole(record: Record, fingerprint: str) -> Record | None:
    """Return all that a file holds, or None if it is not of the model that has this `fingerprint`."""
    if record.locked is None:
        return record if record.fingerprint == fingerprint else None
    content = unlock(record.locked, fingerprint)
    return None if content is None else from_bytes(content)


def _plain(value: object) -> Json:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"cannot store {type(value).__name__}")


def _as_netcdf(record: Record) -> bytes:
    """Return a file's bytes. They are made in memory, so that what is to be locked never reaches a disk."""
    state = record.state
    arrays = {"uncertainty": state.uncertainty, "summary": record.summary.values, "curves": record.curves.values}
    arrays |= {f"parameters.{name}": values for name, values in state.parameters.items()}
    arrays |= {f"extras.{name}": values for name, values in state.extras.items()}
    if record.locked is not None:
        arrays[_LOCKED] = np.frombuffer(record.locked, np.uint8)
    groups = {} if record.groups is None else record.groups.by_name()
    header = {
        "written_by": __version__,
        "about": {
            **asdict(record.about),
            "title": record.title,
            "heading": record.heading,
            "fingerprint": record.fingerprint,
            "choices": record.choices,
            "lone": asdict(record.singletons),
        },
        "kind": state.kind,
        "method": state.method,
        "options": state.options,
        "facts": state.facts.as_json(),
        "warnings": [[type(warning).__name__, str(warning)] for warning in state.warnings],
        "groups": list(groups),
        "unit": None if record.groups is None else record.groups.unit,
        "shapes": {name: values.shape for name, values in arrays.items()},
        "summary": {"keys": record.summary.keys.to_dict("list"), "scales": record.summary.scales},
        "curves": {"keys": record.curves.keys.to_dict("list"), "scales": record.curves.scales},
    }
    root = xr.Dataset(
        {name: (f"{name}.size", values.ravel()) for name, values in arrays.items() if values.size},
        attrs={"bayesclust_format": FORMAT_VERSION, "bayesclust": json.dumps(header, default=_plain)},
    )
    content = io.BytesIO()
    for group, dataset in [(None, root), *groups.items()]:
        packed = {name: {"zlib": name != _LOCKED, "complevel": int(name != _LOCKED)} for name in dataset.data_vars}
        dataset.to_netcdf(content, mode="a" if group else "w", group=group, engine="h5netcdf", encoding=packed)
    add_checksum(content)
    return content.getvalue()


def read(path: str | os.PathLike[str]) -> Record:
    """Read a saved result. Nothing in the file is evaluated."""
    source = path_to_read("path", path)
    content = source.read_bytes()
    name = repr(str(source))
    try:
        _check(content, name)
        return from_bytes(content)
    except DataError:
        raise
    except DamageError:
        raise DataError(f"{name} is damaged: it has changed since it was saved. Restore it or fit again.") from None
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, OverflowError) as error:
        raise DataError(
            f"{name} is damaged, cut short, or not a netCDF file ({error}). Restore it or fit again."
        ) from error


def _check(content: bytes, name: str) -> None:
    """Refuse a file that is not ours, is too new, or has changed."""
    is_sealed = has_seal(content)
    require_sound_heaps(content)
    with h5py.File(io.BytesIO(content)) as file:
        if "bayesclust_format" not in file.attrs:
            raise DataError(f"{name} was not written by bayesclust's save().")
        version = int(np.ravel(file.attrs["bayesclust_format"])[0])
        if version > FORMAT_VERSION:
            raise DataError(
                f"{name} has the newer format {version}, and bayesclust {__version__} reads up to format "
                f"{FORMAT_VERSION}. Upgrade bayesclust."
            )
        if version > 1 or CHECKSUM in file.attrs:
            require_checksum(file)
        elif json.loads(file.attrs["bayesclust"]).get("sealed") and not is_sealed:
            warn(
                DataWarning(
                    f"{name} has lost the checksum at its end, as a file of format 1 does when HDF5 opens it for"
                    " writing. Its numbers are undamaged, but its labels cannot be checked. Save it again."
                )
            )


def from_bytes(content: bytes) -> Record:
    """Return the record in a file's content, which is taken to be sound."""
    root = xr.load_dataset(io.BytesIO(content), engine="h5netcdf", phony_dims="sort")
    header = json.loads(root.attrs["bayesclust"])
    arrays = {
        name: root[name].to_numpy().reshape(shape) if np.prod(shape) else np.zeros(shape)
        for name, shape in header["shapes"].items()
    }

    def under(prefix: str) -> dict[str, Array]:
        return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}

    def quantity(name: str) -> Quantity:
        scales = np.array(header[name]["scales"], dtype=object)
        return Quantity(key_frame(header[name]["keys"]), arrays[name], header["kind"], scales, state.df)

    state = State(
        header["kind"],
        header["method"],
        header["options"],
        under("parameters."),
        arrays["uncertainty"],
        under("extras."),
        Facts.from_json(older_files.migrated_facts(header["facts"], header["options"])),
        tuple(WARNING_CLASSES[kind](message) for kind, message in header["warnings"]),
    )
    summary = state.with_intervals(quantity("summary"))
    about = {"designs": {}, "endings": None} | header["about"]
    if "ratios" in about:
        about["ratios"] = [RatioRule(*rule) for rule in about["ratios"]]
    else:
        about["ratios"] = older_files.ratio_rules(about, header["summary"]["keys"].get("subgroup", []))
    return Record(
        state,
        About(**{field.name: about[field.name] for field in fields(About)}),
        about["title"],
        about["heading"],
        about["fingerprint"],
        about["choices"],
        summary,
        replace(quantity("curves"), df=summary.df),
        _read_groups(content, header) if state.kind == "posterior" else None,
        Singletons(**about["lone"]) if "lone" in about else Singletons.from_counts(about["designs"]),
        locked=arrays[_LOCKED].tobytes() if _LOCKED in arrays else None,
    )


def _read_groups(content: bytes, header: Json) -> Groups:
    names = header.get("groups") or ["posterior", "sample_stats", "log_likelihood", *header.get("other groups", [])]
    groups = {name: xr.load_dataset(io.BytesIO(content), group=name, engine="h5netcdf") for name in names}
    return Groups.from_names(groups, header.get("unit"))
