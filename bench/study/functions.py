"""Send a method that was given as a Python function to the processes that run trials."""

import dis
import hashlib
import io
import pickle
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePath
from types import CodeType, ModuleType
from typing import Any, TypeVar

import cloudpickle

from cranbench.problems.errors import InputError
from cranbench.solvers.common import sources, user_modules

_FILE_NAME = re.compile(r".{1,250}\.\w+")
_turn = threading.RLock()


@dataclass(frozen=True)
class Function:
    """`digest` is the same in every run of the same program. `script` is that program's file.

    Its data may lie in `folder`, and be named by some of its `words`.
    """

    pickled: bytes
    digest: str
    script: str | None
    folder: str | None = None
    words: frozenset[str] = frozenset()

    def load(self) -> Callable[..., Any]:
        """In its own process, what it defines gets its names back, by which pickles and process pools find it."""
        function, defined = pickle.loads(self.pickled)
        if user_modules.resident:
            for each in defined:
                setattr(sys.modules.setdefault(each.__module__, ModuleType(each.__module__)), each.__qualname__, each)
        if self.script and Path(self.script).is_file():
            sys.modules["__main__"].__file__ = self.script
        return function


class _Steady(cloudpickle.Pickler):
    """Leaves out what changes from run to run. It notes what goes by value, what that imports, and names of files."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.defined: list[Any] = []
        self.imported: set[str] = set()
        self.words: set[str] = set()

    def persistent_id(self, value: Any) -> Any:
        library = str(type(value).__module__).partition(".")[0]
        if isinstance(value, str | PurePath) and _FILE_NAME.fullmatch(str(value)):
            self.words.add(str(value))
        if isinstance(value, CodeType):
            self.imported |= {step.argval for step in dis.get_instructions(value) if step.opname == "IMPORT_NAME"}
            return value.replace(co_filename="", co_firstlineno=1)
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if library == "numba" and hasattr(value, "py_func"):
            return value.py_func, repr(getattr(value, "targetoptions", None))
        if library == "torch" and hasattr(value, "detach"):
            # Its own pickle holds its address. One without plain values keeps that, and so never resumes.
            with suppress(RuntimeError, TypeError):
                return str(value.dtype), value.detach().cpu().cdouble().numpy()
        return repr(value) if isinstance(value, TypeVar) else None

    def reducer_override(self, value: Any) -> Any:
        if (reduced := super().reducer_override(value)) is NotImplemented:
            return reduced
        if getattr(sys.modules.get(value.__module__), value.__qualname__, None) is value:
            self.defined.append(value)
        if not isinstance(value, type):
            return reduced
        make, arguments, *rest = reduced
        if rest:
            # From Python 3.13 on, a class notes its line in the file.
            members, _ = rest[0]
            members.pop("__firstlineno__", None)
        # A class that goes by value is given a random identity, in the last of its arguments but one.
        return make, arguments[:-2], *rest


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    """The list of such modules is the whole process's, so threads take turns."""
    with _turn, ExitStack() as stack:
        known = cloudpickle.list_registry_pickle_by_value()
        for module in modules:
            if module.__name__ not in known:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def pack(function: Callable[..., Any]) -> Function:
    """The function with the code and values that it uses from its own folder, which a worker may not have."""
    inner = getattr(function, "func", function)
    file = getattr(sys.modules.get(getattr(inner, "__module__", "")), "__file__", None)
    folder = Path(file).absolute().parent if file else Path.cwd()

    def is_beside(name: str, module: Any) -> bool:
        path = vars(module).get("__file__") if hasattr(module, "__dict__") else None
        if not isinstance(path, str) or name.split(".")[0] == "cranbench" or module.__name__ != name:
            return False
        return Path(path).is_relative_to(folder) and not user_modules.is_installed(path)

    beside = [module for name, module in list(sys.modules.items()) if is_beside(name, module)]
    stream = io.BytesIO()
    steady = _Steady(stream)
    try:
        with _by_value(beside):
            # The first pickling of an object leaves a note on its class, which the digest must not depend on.
            cloudpickle.dumps(function)
            steady.dump(function)
            defined = [each for each in steady.defined if each.__module__ not in steady.imported]
            pickled = cloudpickle.dumps((function, defined))
    except Exception as error:
        raise InputError(f"the function cannot be sent to a worker ({error}); put it in a .py file") from error
    for path in sources.neighbours_named(folder, steady.imported):
        stream.write(sources.read(str(path)).digest.encode())
    script = getattr(sys.modules["__main__"], "__file__", None) if inner.__module__ == "__main__" else None
    digest = hashlib.sha256(stream.getvalue()).hexdigest()[:12]
    return Function(pickled, digest, script, str(folder), frozenset(steady.words))
