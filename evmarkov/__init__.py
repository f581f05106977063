"""Event-based Markov models: write a table of events, and get fast answers with an honest error beside each.

The names in `__all__`, here and in `evmarkov.solvers`, are the public interface. All other modules are private.
"""

# Python runs this file before the command line can listen for Ctrl-C. So it imports nothing, not even `typing`, and
# each name of `public.py` is loaded when it is first used. Type checkers take this constant to be true.
TYPE_CHECKING = False

if TYPE_CHECKING:
    from evmarkov.public import *  # noqa: F403
else:

    def _module_of(name: str) -> str:
        """Where `public.py` takes a name from. That file is read and not run, since it imports every analysis."""
        import ast
        import os

        with open(os.path.join(os.path.dirname(__file__), "public.py"), encoding="utf-8") as file:
            statements = ast.parse(file.read()).body
        for statement in statements:
            if isinstance(statement, ast.ImportFrom) and name in [alias.name for alias in statement.names]:
                return statement.module
        return "evmarkov.public"

    def __getattr__(name: str) -> object:
        from evmarkov.runtime.importing import import_own

        module = import_own(_module_of(name))
        if name in globals():  # a submodule, such as `errors`, which that import has put there
            return globals()[name]
        if not hasattr(module, name) or (name.startswith("_") and name != "__all__"):
            raise AttributeError(f"module 'evmarkov' has no attribute {name!r}")
        return globals().setdefault(name, getattr(module, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), "__all__", *__getattr__("__all__")})


del TYPE_CHECKING
