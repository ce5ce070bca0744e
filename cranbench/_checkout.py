"""Find `problems`, `solvers` and `bench` when Python is started in a clone.

A wheel has them inside this package. In a clone they lie beside it, and this folder hides the installed one.
"""

import sys
from pathlib import Path

_package = Path(__file__).parent
if not (_package / "problems").is_dir():
    sys.modules["cranbench"].__path__.append(str(_package.parent))
