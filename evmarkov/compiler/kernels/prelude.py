"""The text of the helpers that the `code` of an operation may call, in a generated kernel and on a tape."""

from __future__ import annotations

_HELPERS = """u = np.uint64  # an unsigned index spares the test for a negative one


def pick(condition, a, b):
    return a if condition else b
"""

# Python's exp, log and ** are the C library's. Under their own names LLVM would rewrite them, x ** 2 as x * x for one,
# or take them from a vector library, and either can change the last bit.
_LIBRARY = """import ctypes
import os

import llvmlite.binding
from numba import types
from numba.extending import typeof_impl


class Library:
    def __init__(self, name, count):
        self.function = getattr(ctypes.CDLL("ucrtbase" if os.name == "nt" else None), name)
        self.function.restype = ctypes.c_double
        self.function.argtypes = [ctypes.c_double] * count
        llvmlite.binding.add_symbol(f"evmarkov_{name}", ctypes.cast(self.function, ctypes.c_void_p).value)
        self.type = types.ExternalFunction(f"evmarkov_{name}", types.float64(*[types.float64] * count))

    def __call__(self, *args):
        return np.float64(self.function(*args))


typeof_impl.register(Library, lambda function, context: function.type)
libm_exp = Library("exp", 1)
libm_log = Library("log", 1)
libm_pow = Library("pow", 2)
"""


def with_prelude(source: str) -> str:
    return (_LIBRARY if "libm_" in source else "") + _HELPERS + "\n\n" + source
