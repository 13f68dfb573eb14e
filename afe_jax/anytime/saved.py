"""How the anytime algorithm's state is named in a study's file, and read from older formats."""

# A field is saved under its own path, less "state.". Format 1 had only these, under other names.
_FORMAT_1 = {
    "pooled.weight": "evidence.weight",
    "pooled.center": "evidence.center",
    "evidence.Q": "evidence.surprise",
    "anchor": "outlook.anchor",
    "martingale.weight": "martingale.weight",
    "martingale.slope": "martingale.slope",
    "martingale.gain": "martingale.gain",
    "martingale.penalty": "outlook.penalty",
    "martingale.deferred": "martingale.penalty",
    "split.gradient": "outlook.gradient",
    "split.slope": "outlook.gradient",
    "split.estimate": "outlook.estimate",
    "split.remainder": "outlook.remainder",
    "split.contribution": "outlook.blame",
    "bet": "bet",
}
# field: (its name since format 2, its name in format 1). A renamed field needs a row here.
NAMES: dict[str, tuple[str, str | None]] = {
    f"state.{name}": (name, f"state.{old}") for name, old in _FORMAT_1.items()
}
