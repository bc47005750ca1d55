"""Which parts of the past, and which outside variables, decide what comes next?

`__init__.pyi` lists the public names. Each is imported on first use, so the command line starts without NumPy.
"""

import sys

import lazy_loader

from lagwise.moved import MovedModules

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.append(MovedModules())
