"""A user's program that has its own `solvers`, `problems` and `bench`. Its argument says who is imported first."""

import importlib
import sys
import tempfile
from pathlib import Path

NAMES = ["solvers", "problems", "bench"]

with tempfile.TemporaryDirectory() as folder:
    for name in NAMES:
        Path(folder, f"{name}.py").write_text("OWNER = 'user'")
    sys.path.insert(0, folder)
    order = ["cranbench", *NAMES] if sys.argv[1] == "cranbench" else [*NAMES, "cranbench"]
    modules = {name: importlib.import_module(name) for name in order}
    cb = modules["cranbench"]
    assert cb.solve(cb.generate("small"), options={"finishing_steps": 5}).wsr > 0
    assert all(modules[name].OWNER == "user" and sys.modules[name] is modules[name] for name in NAMES)
