"""Write NumPy's .npz archives, for arrays whose names are the user's."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

_NOT_IN_KEYS = re.compile(r"[/\\\x00]")  # in a zip file these start a folder, or end the name


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """As `numpy.savez`, which takes neither the name "file" nor odd ones, and never with a pickle."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, key in _archive_keys(arrays).items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(arrays[name]), allow_pickle=False)


def _archive_keys(names: Collection[str]) -> dict[str, str]:
    """For each name, a key of its own. A name that can be its own key always is."""
    taken = set(names)
    keys = {}
    for name in names:
        key = _NOT_IN_KEYS.sub("_", name)
        if key != name or _is_shadowed(key, taken):
            while key in taken or _is_shadowed(key, taken) or f"{key}.npy" in taken:
                key += "_"
            taken.add(key)
        keys[name] = key
    return keys


def _is_shadowed(key: str, taken: set[str]) -> bool:
    """NumPy answers the key "a.npy" with the array "a", if there is one."""
    return key.endswith(".npy") and key.removesuffix(".npy") in taken
