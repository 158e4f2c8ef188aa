"""Infer where an outbreak spread: in households, in schools and workplaces, or in the community.

The public names are listed in ``__init__.pyi``, and are imported on first use.
"""

import lazy_loader

from epimix.utils import compat  # noqa: F401 - it must come before ArviZ and PyTensor are imported

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
