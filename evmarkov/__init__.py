"""Event-based Markov models: write a table of events, and get fast answers with an honest error beside each.

The names in `__all__`, here and in `evmarkov.solvers`, are the public interface. All other modules are private.
"""

# Python runs this file before the command line can listen for Ctrl-C. So it imports nothing, not even `typing`, and
# the names of `public.py` are loaded when the first is used. Type checkers take this constant to be true.
TYPE_CHECKING = False

if TYPE_CHECKING:
    from evmarkov.public import *  # noqa: F403
else:

    def _load() -> dict[str, object]:
        import importlib

        public = importlib.import_module("evmarkov.public")
        names = globals()
        for name in ["__all__", *public.__all__]:
            names.setdefault(name, getattr(public, name))
        return names

    def __getattr__(name: str) -> object:
        names = _load()
        if name not in names:
            raise AttributeError(f"module 'evmarkov' has no attribute {name!r}")
        return names[name]

    def __dir__() -> list[str]:
        return sorted(_load())


del TYPE_CHECKING
