"""The subcommands of ``bioreactor-mpc``, one a module."""

from . import fit, reproduce, survey

COMMANDS = (reproduce, survey, fit)
