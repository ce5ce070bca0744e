"""Send a method that was given as a Python function to the processes that run trials."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cranbench.problems.errors import InputError
from cranbench.solvers.common.user_modules import is_installed


def pickled(function: Callable[..., Any]) -> bytes:
    """The function with the code and values that it uses from its own folder, which a worker could not import."""
    import cloudpickle

    inner = getattr(function, "func", function)
    file = getattr(sys.modules.get(getattr(inner, "__module__", "")), "__file__", None)
    folder = Path(file).absolute().parent if file else Path.cwd()

    def is_beside(name: str, module: Any) -> bool:
        path = vars(module).get("__file__") if hasattr(module, "__dict__") else None
        if not isinstance(path, str) or name.split(".")[0] == "cranbench" or module.__name__ != name:
            return False
        return Path(path).is_relative_to(folder) and not is_installed(path)

    known = cloudpickle.list_registry_pickle_by_value()
    beside = [module for name, module in list(sys.modules.items()) if name not in known and is_beside(name, module)]
    for module in beside:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(f"the function cannot be sent to a worker ({error}); put it in a .py file") from error
    finally:
        for module in beside:
            cloudpickle.unregister_pickle_by_value(module)
