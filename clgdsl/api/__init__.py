"""The Python interface. `clgdsl/__init__.py` exports what is public."""
