"""Less time spent on looking for garbage: in the tools, the tests and the build's kernels."""


def collect_less() -> None:
    """Searching the libraries' objects, which never are garbage, takes seconds, and one at exit."""
    # Imported here, or a notebook could use them without an import.
    import atexit
    import gc

    gc.set_threshold(20_000)
    atexit.register(gc.freeze)


if __name__ == "__main__":  # as a kernel's PYTHONSTARTUP
    collect_less()
