"""The container that policies are saved in: a zip of one JSON document and NumPy arrays."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from gpmd_agent.policies.migrations import migrated
from gpmd_envs.files.canonical import Record, as_python
from gpmd_envs.files.writing import PathLike, replacing
from gpmd_envs.numerics.arrays import State

FORMAT = "gpmd-agent"
VERSION = 5  # Every increase of the version needs a new step in ``migrations``.
# The name of the JSON document in the zip.
_DOCUMENT = "agent.json"
# A file that unpacks to more than this many times its size is refused.
_MOST_PACKING = 250
_TIMES: dict[str, Any] = {"datetime": datetime, "date": date, "time": time}


def write_archive(path: PathLike, content: Mapping[str, Any]) -> None:
    """Write plain data, tuples, ranges, bytes and arrays, in one atomic step."""
    arrays: dict[str, np.ndarray] = {}

    def encoded(value: object) -> Any:
        match value:
            case np.generic():
                return encoded(as_python(value))
            case None | bool() | int() | float() | str():
                return value
            case np.ndarray():
                name = f"{len(arrays)}.npy"
                arrays[name] = value
                return {"$array": name}
            case list():
                return [encoded(item) for item in value]
            case Record():
                return {"$record": encoded(list(value))}
            case datetime() | date() | time():
                kind = next(each for each in _TIMES if isinstance(value, _TIMES[each]))
                return {"$time": [kind, value.isoformat()]}
            case timedelta():
                return {"$duration": [value.days, value.seconds, value.microseconds]}
            case frozenset():
                return {"$set": encoded(list(value))}
            case tuple():
                return {"$tuple": encoded(list(value))}
            case range():
                return {"$range": [value.start, value.stop, value.step]}
            case bytes():
                return {"$bytes": value.hex()}
            case dict() if all(isinstance(key, str) and key[:1] != "$" for key in value):
                return {key: encoded(item) for key, item in value.items()}
            case dict():
                return {"$items": [[encoded(key), encoded(item)] for key, item in value.items()]}
        # Only the user's own labels, such as those of states or actions, can have any other type.
        # Such a label is saved as its ``str``, which identifies it well enough.
        return str(value)

    document = json.dumps({"format": FORMAT, "version": VERSION, "content": encoded(dict(content))})
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DOCUMENT, document, zipfile.ZIP_DEFLATED, compresslevel=1)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def opened(name: PathLike) -> Iterator[State]:
    """Yield the content of a saved file, migrated to the current format version.

    If there is no file called ``name``, the name with ``.zip`` appended is tried. An error that the
    ``with`` block raises because the content is inconsistent, such as a ``KeyError``, becomes a
    ``ValueError`` which says that the file is damaged.
    """
    path = Path(name)
    zipped = Path(f"{name}.zip")
    version, content = _read(zipped if zipped.is_file() and not path.is_file() else path)
    try:
        yield migrated(content, version)
    except (
        LookupError,
        TypeError,
        AttributeError,
        ArithmeticError,
        AssertionError,
        MemoryError,
    ) as error:
        raise ValueError(
            f"{name} is damaged: its contents do not fit the file format ({error!r})"
        ) from None


def _read(path: Path) -> tuple[int, State]:
    with path.open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(f"{path} is not a saved gpmd agent")
        try:
            with zipfile.ZipFile(file) as archive:
                # This refuses a zip bomb. In a real file only the JSON document is compressed, and
                # by a far smaller factor.
                if (
                    sum(x.file_size for x in archive.infolist())
                    > _MOST_PACKING * path.stat().st_size + 1e6
                ):
                    raise ValueError("it unpacks to far more than any saved policy")
                header = (
                    json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in archive.namelist() else {}
                )
                ours = isinstance(header, dict) and header.get("format") == FORMAT
                if ours:
                    version = int(header["version"])
                    if version <= VERSION:
                        return version, _decoded(header["content"], archive)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            LookupError,
            ValueError,
            OSError,
            RuntimeError,
            TypeError,
            ArithmeticError,
            MemoryError,
            SyntaxError,
            TokenError,
        ) as error:
            raise ValueError(
                f"{path} is cut off or damaged ({error}); use an earlier copy"
            ) from None
    if not ours:
        raise ValueError(f"{path} is not a saved gpmd agent (is it a Stable-Baselines3 model?)")
    raise ValueError(
        f"{path} has format version {version}, which is newer than this release's {VERSION}; "
        "upgrade gpmd-agent"
    )


def _decoded(value: object, archive: zipfile.ZipFile) -> Any:
    match value:
        case list():
            return [_decoded(item, archive) for item in value]
        case {"$array": name}:
            with archive.open(name) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # zipfile verifies the checksum only at the end of the member.
                return array
        case {"$tuple": items}:
            return tuple(_decoded(items, archive))
        case {"$record": items}:
            return Record(_decoded(items, archive))
        case {"$time": [kind, text]}:
            return _TIMES[kind].fromisoformat(text)
        case {"$duration": parts}:
            return timedelta(*parts)
        case {"$set": items}:
            return frozenset(_decoded(items, archive))
        case {"$range": ends}:
            return range(*ends)
        case {"$bytes": digits}:
            return bytes.fromhex(digits)
        case {"$items": items}:
            return dict(_decoded(items, archive))
        case dict():
            return {key: _decoded(item, archive) for key, item in value.items()}
    return value
