"""The model file: a zip of NumPy arrays and a JSON manifest. Loading runs no code from it."""

import contextlib
import dataclasses
import importlib
import io
import json
import math
import os
import pkgutil
import zipfile
import zlib
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._files.paths import PathLike, as_path, replacing
from jaxemu._model.training import held_out_of, keep, training_of
from jaxemu._saved import CLASSES, Entry, Fields
from jaxemu._staging.tracing import is_traced, to_device

FORMAT_VERSION = 2
MAX_ARRAY_BYTES = 2**34
MAX_MANIFEST_BYTES = 2**24
_ON_HOST = ("training", "predictions")
"""The classes whose arrays stay in NumPy with all their digits, whatever JAX's precision."""


def save(path: PathLike, model: Any) -> None:
    """Write a model, a latent law, a covariance or a domain to one file. A failure changes nothing."""
    if not isinstance(path, str | os.PathLike) or not isinstance(model, eqx.Module):
        raise InputError(
            f"save takes a path and then a model, not {type(path).__name__} and {type(model).__name__}"
        )
    if is_traced(model):
        raise InputError("model is being traced; save it outside jit, vmap and grad")
    arrays: list[np.ndarray] = []
    tree = _encode(model, arrays)
    # A fit with an argument that is code cannot be repeated from a file, but the model itself can be saved.
    for name, record in (("training", training_of(model)), ("held_out", held_out_of(model))):
        with contextlib.suppress(InputError):
            more = list(arrays)
            tree |= {} if record is None else {name: _encode(record, more)}
            arrays = more
    check_limit(
        sum(a.nbytes for a in arrays), MAX_ARRAY_BYTES, "the model's size in bytes", "keep fewer modes"
    )
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
        manifest = {
            "format": "jaxemu",
            "version": FORMAT_VERSION,
            "checksum": _checksum(tree, archive),
            "model": tree,
        }
        archive.writestr(zipfile.ZipInfo("manifest.json"), json.dumps(manifest))


def load(path: PathLike) -> Any:
    """Read what `save` wrote, in the precision that JAX is set to now."""
    path = as_path(path)
    try:
        with open(path, "rb") as file:
            start = file.read(2)
            if not start.startswith(b"PK"):
                raise InputError("it is not a jaxemu model" if start else "it is empty")
            if not zipfile.is_zipfile(file):
                raise InputError("it is cut short or damaged")
            with zipfile.ZipFile(file) as archive:
                manifest = _manifest(archive, os.fstat(file.fileno()).st_size)
                tree, version = manifest["model"], manifest["version"]
                model = _decode(tree, archive, version)
                records = (_decode(tree.get(name), archive, version) for name in ("training", "held_out"))
                return keep(model, *records)
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from error
    except OSError as error:
        raise InputError(f"cannot load {path}: {error.strerror or error}") from error
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # Damage fails in any of the parsers of zip, JSON and NumPy's header.
        raise InputError(f"cannot load {path}: it is damaged ({str(error)[:300]})") from error


def _manifest(archive: zipfile.ZipFile, file_size: int) -> dict[str, Any]:
    if "manifest.json" not in archive.namelist():
        raise InputError("it is not a jaxemu model (it has no manifest)")
    declared = sum(member.file_size for member in archive.infolist())
    # Models are stored uncompressed. The factor lets through one that another tool has zipped again.
    limit = min(MAX_ARRAY_BYTES, 2**24 + 200 * file_size)
    check_limit(declared, limit, "the size that it declares in bytes", "it is damaged")
    check_limit(
        archive.getinfo("manifest.json").file_size, MAX_MANIFEST_BYTES, "its manifest's size", "it is damaged"
    )
    manifest = json.loads(archive.read("manifest.json"))
    if not isinstance(manifest, dict) or manifest.get("format") != "jaxemu":
        raise InputError("it is not a jaxemu model")
    if manifest["version"] > FORMAT_VERSION:
        raise InputError(
            f"its format version, {manifest['version']}, is later than this release's ({FORMAT_VERSION}); "
            "upgrade jaxemu"
        )
    if manifest["checksum"] != _checksum(manifest["model"], archive):
        raise InputError("it is damaged or has been edited (its checksum is wrong)")
    return manifest


def _checksum(tree: Any, archive: zipfile.ZipFile) -> int:
    """Binds the model's structure to its arrays; the zip itself checks each array against its CRC."""
    sums = {member.filename: member.CRC for member in archive.infolist() if member.filename.endswith(".npy")}
    return zlib.crc32(json.dumps([tree, sums], sort_keys=True).encode())


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, jax.Array | np.ndarray):
        arrays.append(np.asarray(jax.device_get(value)))
        return {"array": len(arrays) - 1}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [_encode(item, arrays) for item in value]}
    if isinstance(value, dict):
        return {"dict": {name: _encode(item, arrays) for name, item in value.items()}}
    if hasattr(value, "_portable"):
        value = value._portable()
    name = next((name for name, entry in CLASSES.items() if entry.cls is type(value)), None)
    if name is None:
        raise InputError(
            f"model holds {getattr(value, '__name__', type(value).__name__)!r}, which is code and cannot be "
            "saved; build the model from jaxemu's own classes"
        )
    fields = {field: _encode(getattr(value, own), arrays) for field, own in CLASSES[name].attributes.items()}
    return {"class": name, "fields": fields}


def _decode(node: Any, archive: zipfile.ZipFile, version: int, host: bool = False) -> Any:
    match node:
        case None | bool() | int() | float() | str():
            return node
        case {"array": int(index)}:
            array = _read_array(archive, f"{index}.npy")
            return array if host else to_device(array) if array.dtype.kind == "f" else jax.device_put(array)
        case {"tuple": list(items)}:
            return tuple(_decode(item, archive, version, host) for item in items)
        case {"list": list(items)}:
            return [_decode(item, archive, version, host) for item in items]
        case {"dict": dict(items)}:
            return {name: _decode(item, archive, version, host) for name, item in items.items()}
        case {"class": str(name), "fields": dict(fields)}:
            _find(name)  # A model's own package brings in the classes of its parts.
            host = name in _ON_HOST
            return _build(name, _decode({"dict": fields}, archive, version, host), version)
    raise ValueError("the manifest has an entry of an unknown kind")


def _find(name: str) -> Entry:
    """The class of this name, wherever it lives now. Only jaxemu's own packages are imported to find it."""
    if name not in CLASSES:
        packages = [
            found.name
            for parent in ("jaxemu", "jaxemu._methods")
            for found in pkgutil.iter_modules(importlib.import_module(parent).__path__, f"{parent}.")
            if found.ispkg
        ]
        for package in sorted(packages, key=lambda p: not p.endswith(name.partition(".")[0])):
            importlib.import_module(package)
            if name in CLASSES:
                break
        else:
            raise ValueError(f"the manifest names an unknown class, {name!r}")
    return CLASSES[name]


def _build(name: str, fields: Fields, version: int) -> eqx.Module:
    cls, attributes, migrations = _find(name)
    for step in sorted(step for step in migrations if step >= version):
        fields = migrations[step](fields)
    values = {f.name: f.default for f in dataclasses.fields(cls) if f.default is not dataclasses.MISSING}
    values |= {attributes.get(field, field): value for field, value in fields.items()}
    if set(values) != set(attributes.values()):
        raise ValueError(f"{name!r} should have the fields {sorted(attributes)}, not {sorted(fields)}")
    module = object.__new__(cls)
    for attribute, value in values.items():
        object.__setattr__(module, attribute, value)
    return module._restored() if hasattr(module, "_restored") else module


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    data = archive.read(name)
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError(f"{name} does not hold the numbers that its header declares")
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(
        shape, order="F" if fortran_order else "C"
    )
