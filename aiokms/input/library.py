"""Loading a C library, with the signatures of its functions."""

from __future__ import annotations

import ctypes
from collections.abc import Collection, Mapping
from types import SimpleNamespace
from typing import Any

from ..errors import UnsupportedError

Signatures = Mapping[str, tuple[Any, ...]]
"""By each function's name: the type of its result, and then those of its arguments."""


def load(
    soname: str, package: str, prefix: str, signatures: Signatures, slow: Collection[str] = ()
) -> SimpleNamespace:
    """Return the functions, without their prefix. Raises `UnsupportedError`.

    Only the `slow` ones release the GIL. Beside a busy thread, taking it back takes milliseconds.
    """
    functions = SimpleNamespace()
    try:
        quick, releasing = ctypes.PyDLL(soname), ctypes.CDLL(soname)
        for name, (result, *arguments) in signatures.items():
            function = getattr(releasing if name in slow else quick, prefix + name)
            function.restype, function.argtypes = result, arguments
            setattr(functions, name, function)
    except (OSError, AttributeError) as error:
        raise UnsupportedError(
            f"input needs {soname}, from Debian 12 or later: apt install {package} ({error})"
        ) from None
    return functions
