"""How it is solved. `solve.py` runs a scheme; imports go `schemes` → `backends`, `bounds` → `common`."""
