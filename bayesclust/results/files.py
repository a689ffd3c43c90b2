"""The netCDF file of a saved result.

Format 1: the root's attribute ``bayesclust`` is JSON that describes the result, and the root's variables are its
arrays, each flattened. A posterior also has ArviZ's groups: three always, and any ``other groups`` that the JSON lists.

If the JSON says ``sealed``, the file ends in a seal: a mark, and the SHA-256 of all the bytes before it. Readers of
netCDF stop before it.
"""

import hashlib
import json
import os
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np
import xarray as xr

from bayesclust._paths import path_to_read, path_to_write, replacing
from bayesclust._problems import WARNING_CLASSES, DataError
from bayesclust._types import Json
from bayesclust._version import __version__
from bayesclust.results import older_files
from bayesclust.results.groups import Groups
from bayesclust.results.quantity import Quantity, key_frame
from bayesclust.results.ratios import RatioRule
from bayesclust.results.state import State
from frequentist.arrays import Array

FORMAT_VERSION = 1
_SEAL_MARK = b"bayesclust sha256"
_SEAL_SIZE = len(_SEAL_MARK) + hashlib.sha256().digest_size


@dataclass(frozen=True)
class About:
    """What a comparison or a plot must know of a result's model.

    Attributes
    ----------
    model, facts
        The model's class name, and the lines that describe it.
    estimand
        "conditional" if the coefficients hold a random effect fixed, and else "marginal".
    link
        The link on which the model states the risk by each time, if that is its form.
    axes
        The labels of the ``time`` and ``effect`` axes.
    outcomes
        A hash of the times and events.
    ratios
        Which ratio each coefficient is the log of.
    designs
        What `levels.describe_design` gives for each design, by name. Empty in a file from version 1.0.0.
    """

    model: str
    facts: dict[str, str]
    estimand: str
    link: str | None
    axes: dict[str, str]
    outcomes: str
    ratios: list[RatioRule]
    designs: dict[str, Json]


@dataclass(frozen=True)
class Record:
    """A result apart from its data. `fingerprint` and `choices` let its model take it back."""

    state: State
    about: About
    title: str
    heading: dict[str, str]
    fingerprint: str
    choices: dict[str, Json]
    summary: Quantity
    curves: Quantity
    groups: Groups | None


def _plain(value: object) -> Json:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"cannot store {type(value).__name__}")


def write(record: Record, path: str | os.PathLike[str]) -> None:
    """Write beside the target and then rename, so that the path holds the old file or the whole new one."""
    state = record.state
    target = path_to_write("path", path)
    arrays = {"uncertainty": state.uncertainty, "summary": record.summary.values, "curves": record.curves.values}
    arrays |= {f"parameters.{name}": values for name, values in state.parameters.items()}
    arrays |= {f"extras.{name}": values for name, values in state.extras.items()}
    header = {
        "written_by": __version__,
        "sealed": True,
        "about": {
            **asdict(record.about),
            "title": record.title,
            "heading": record.heading,
            "fingerprint": record.fingerprint,
            "choices": record.choices,
        },
        "kind": state.kind,
        "method": state.method,
        "options": state.options,
        "facts": state.facts,
        "warnings": [[type(warning).__name__, str(warning)] for warning in state.warnings],
        "other groups": [] if record.groups is None else list(record.groups.others),
        "shapes": {name: values.shape for name, values in arrays.items()},
        "summary": {"keys": record.summary.keys.to_dict("list"), "scales": record.summary.scales},
        "curves": {"keys": record.curves.keys.to_dict("list"), "scales": record.curves.scales},
    }
    root = xr.Dataset(
        {name: (f"{name}.size", values.ravel()) for name, values in arrays.items() if values.size},
        attrs={"bayesclust_format": FORMAT_VERSION, "bayesclust": json.dumps(header, default=_plain)},
    )
    groups = {} if record.groups is None else record.groups.by_name()
    with replacing(target) as temporary:
        for group, dataset in [(None, root), *groups.items()]:
            checked = {name: {"zlib": True, "complevel": 1, "fletcher32": True} for name in dataset.data_vars}
            dataset.to_netcdf(temporary, mode="a" if group else "w", group=group, engine="h5netcdf", encoding=checked)
        with temporary.open("rb+") as written:
            digest = hashlib.file_digest(written, "sha256").digest()
            written.write(_SEAL_MARK + digest)


def _changed(source: Path) -> DataError:
    return DataError(f"{str(source)!r} is damaged: it has changed since it was saved. Restore it or fit again.")


def _has_seal(source: Path) -> bool:
    """Return whether the file ends in a seal, and refuse it if the seal does not fit the rest."""
    content = memoryview(source.read_bytes())
    body = content[:-_SEAL_SIZE]
    seal = bytes(content[-_SEAL_SIZE:])
    if not seal.startswith(_SEAL_MARK):
        return False
    if seal != _SEAL_MARK + hashlib.sha256(body).digest():
        raise _changed(source)
    return True


def read(path: str | os.PathLike[str]) -> Record:
    """Read a saved result. Nothing in the file is evaluated."""
    source = path_to_read("path", path)
    has_seal = _has_seal(source)
    try:
        return _read(source, has_seal)
    except DataError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{str(source)!r} is damaged, cut short, or not a netCDF file ({error}). Restore it or fit again."
        ) from error


def _read(source: Path, has_seal: bool) -> Record:
    root = xr.load_dataset(source, engine="h5netcdf", phony_dims="sort")
    if "bayesclust_format" not in root.attrs:
        raise DataError(f"{str(source)!r} was not written by bayesclust's save().")
    if (version := int(root.attrs["bayesclust_format"])) > FORMAT_VERSION:
        raise DataError(
            f"{str(source)!r} has the newer format {version}, and bayesclust {__version__} reads up to format "
            f"{FORMAT_VERSION}. Upgrade bayesclust."
        )
    header = json.loads(root.attrs["bayesclust"])
    if header.get("sealed") and not has_seal:
        raise _changed(source)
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
        header["facts"],
        tuple(WARNING_CLASSES[kind](message) for kind, message in header["warnings"]),
    )
    about = {"designs": {}} | header["about"]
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
        state.with_intervals(quantity("summary")),
        quantity("curves"),
        _read_groups(source, header.get("other groups", [])) if state.kind == "posterior" else None,
    )


def _read_groups(source: Path, others: list[str]) -> Groups:
    names = ["posterior", "sample_stats", "log_likelihood", *others]
    return Groups.from_names({name: xr.load_dataset(source, group=name, engine="h5netcdf") for name in names})
