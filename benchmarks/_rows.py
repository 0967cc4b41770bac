"""The rows of ``bench.json``, and how they are printed."""

SAME_COST = 1e-3


def row(name: str, ours_ms: float, peer_ms: float, cost_difference: float) -> dict:
    return {
        "name": name,
        "ours_ms": float(ours_ms),
        "peer_ms": float(peer_ms),
        "ratio": float(peer_ms / ours_ms),
        "cost_difference": float(abs(cost_difference)),
    }


def agrees(cost_difference: float) -> bool:
    return abs(cost_difference) <= SAME_COST


def table(rows: list[dict]) -> str:
    lines = [f"{'name':<28}{'ours (ms)':>11}{'peer (ms)':>11}{'ratio':>8}  cost gap"]
    for each in rows:
        gap = each["cost_difference"]
        alarm = "" if agrees(gap) else "  THE COSTS DISAGREE, SO THIS RATIO MEANS NOTHING"
        lines.append(
            f"{each['name']:<28}{each['ours_ms']:>11.4g}{each['peer_ms']:>11.5g}"
            f"{each['ratio']:>8.3g}  {gap:.1e}{alarm}"
        )
    return "\n".join(lines)
