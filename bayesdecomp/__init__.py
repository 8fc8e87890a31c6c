"""Why did inequality change, and how sure are we?

Names are imported on first use, so that importing the package does not load PyMC.
"""

import lazy_loader as _lazy_loader

from bayesdecomp.runtime.caches import shelter_pytensor as _shelter_pytensor

__version__ = "0.2.0"

_shelter_pytensor()

# The stub beside this file lists the names, for this loader and for editors alike.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
