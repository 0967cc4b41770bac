from .._gather import gather

__getattr__ = gather(__name__, __path__)
