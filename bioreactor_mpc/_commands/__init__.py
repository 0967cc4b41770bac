"""The subcommands of ``bioreactor-mpc``, one a module."""
