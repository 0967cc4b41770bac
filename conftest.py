"""Under pytest, and so in the kernels that nbval starts, `as_published` enforces its block."""

import os

from bioreactor_mpc._environment import AS_PUBLISHED

os.environ[AS_PUBLISHED] = "1"
