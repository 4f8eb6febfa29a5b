"""The names of conditions, as a reader would say them."""

import re

_PHRASES = (
    (r"16pa-phi_a-at-(-?\d)", r"φᴬ at θ = \1"),
    (r"16pa-phi_b-at-(-?\d)", r"φᴮ at θ = \1"),
    (r"16pa-ratio-(\d+)", r"ratio \1"),
    (r"16pa-k-(\d+)", r"K = \1"),
    (r"16pa-tau-10-slower", "τ_g = 10 s with a lower η"),
    (r"16pa-tau-([\d.]+)", r"τ_g = \1 s"),
    (r"(16pa|6pa|transient)-", ""),
    (r"16pa", "the default"),
    (r"-rate-", ", η = "),
    (r"-gain-", ", gain "),
    (r"-500-sessions", ", 500 sessions"),
    (r"-no-bump", " without the bump"),
    (r"leaky_relu", "leaky ReLU"),
    (r"\brelu\b", "ReLU"),
    (r"\belu\b", "ELU"),
)


def in_words(text: str) -> str:
    for identifier, phrase in _PHRASES:
        text = re.sub(identifier, phrase, text)
    return text
