"""The back ends for QPs, NLPs, SDPs and roots. Each checks its answers; none is public."""

__all__: list[str] = []
