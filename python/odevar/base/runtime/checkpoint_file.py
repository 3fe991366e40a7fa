"""The checkpoint's format: an uncompressed .npz archive of numbers, with a header in JSON."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from odevar.base.checks import shown
from odevar.base.runtime.files import PathLike, atomic_write
from odevar.exceptions import InputError

FORMAT = "odevar checkpoint"
# All have the same layout. Formats 1 and 2 hold the states of another sampler, and may have
# another fingerprint of the problem.
VERSION = 3

State = Mapping[str, Any]  # numbers, and arrays of them


def write_checkpoint(path: PathLike, call: Mapping[str, Any], states: Mapping[str, State]) -> None:
    fields = {label: list(state) for label, state in states.items()}
    header = {"format": FORMAT, "version": VERSION, "call": call, "states": fields}
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for index, state in enumerate(states.values()):
        arrays |= {f"{index}.{name}": value for name, value in state.items()}
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read_checkpoint(path: Path) -> tuple[int, dict[str, Any], dict[str, State]]:
    """Its version, the call that wrote it, and its states by label."""
    try:
        arrays = _read_arrays(path)
        header = json.loads(arrays["header"].tobytes())
        if header["format"] == FORMAT and header["version"] in range(1, VERSION + 1):
            return (
                header["version"],
                dict(header["call"]),
                {
                    label: {name: arrays[f"{index}.{name}"] for name in names}
                    for index, (label, names) in enumerate(header["states"].items())
                },
            )
        cause = (
            f"has format version {shown(header['version'])}, and this odevar reads {VERSION}. "
            "Upgrade odevar"
        )
    except PermissionError:
        cause = "may not be read. Change its permissions"
    except Exception:  # zipfile, NumPy and json have many kinds of error for a damaged file.
        cause = "is damaged, or is not an odevar checkpoint. It is unchanged. Delete it"
    raise InputError(f"The file {path} {cause}, or choose another path for the checkpoint.")


def _read_arrays(path: Path) -> dict[str, Any]:
    import io
    import zipfile

    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.compress_type != zipfile.ZIP_STORED:
                raise ValueError("a compressed member may be of any size")
            # Read to its end, which is when its checksum is compared.
            array = np.load(io.BytesIO(archive.read(member)), allow_pickle=False)
            if array.dtype.kind not in "biuf":
                raise ValueError("not numbers")
            arrays[member.filename.removesuffix(".npy")] = array
    return arrays
