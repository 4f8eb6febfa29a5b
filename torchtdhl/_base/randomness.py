"""Keyed random streams: what an agent draws never depends on who else is in the run."""

import hashlib

import numpy as np


def stream_key(seed: int, agent: int | None, *purpose: str | int) -> int:
    """128 bits that name a stream. `agent` is None for what a population shares."""
    text = "\0".join(str(part) for part in (seed, agent, *purpose))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest(), "little")


def generator(seed: int, agent: int | None, *purpose: str | int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(stream_key(seed, agent, *purpose)))
