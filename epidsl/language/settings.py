"""What a setting or a policy may change, and what it makes obsolete."""

from collections.abc import Collection, Iterable

from epidsl.language.regimes import first_regime
from epidsl.language.tree import STATE_KINDS, Item

# By the kind of change: `--set` gives a setting, and `--fix` a policy.
CHANGEABLE = {"setting": ("parameter", *STATE_KINDS), "policy": ("control",)}


def superseded(items: Iterable[Item], names: Collection[str], change: str) -> list[Item]:
    """Return the items without what would override a change to `names`, or has no use after it."""
    outdated = "guess" if change == "policy" else "calibration"
    kept = [item for item in items if not (item.kind == outdated and item.name in names)]
    start = first_regime(kept)
    return [item.without_settings(names) if item is start and names else item for item in kept]
