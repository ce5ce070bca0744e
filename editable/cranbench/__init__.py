"""Stands for the clone's package after `pip install -e`, which puts the folder `editable` on the path.

The clone itself on the path would take the names `bench`, `problems` and `solvers`. An import hook would lose to any
bare folder named cranbench on the path, such as the clone seen from its parent, or what an uninstall left behind.
"""

from pathlib import Path

_package = Path(__file__).parents[2] / "cranbench"
__path__[:] = [str(_package)]
__file__ = str(_package / "__init__.py")
exec(compile(Path(__file__).read_bytes(), __file__, "exec"))
