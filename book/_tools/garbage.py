"""Run first in each kernel of the build, so that less time goes on looking for garbage.

The libraries' objects never are garbage. Searching them takes a second, and another at exit.
"""

import atexit
import gc

gc.set_threshold(20_000)
atexit.register(gc.freeze)
del atexit, gc  # or a notebook could use them without an import
