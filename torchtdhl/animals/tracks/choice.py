"""Choose one path, from a file that has several animals or body parts."""

import re
from collections.abc import Collection, Sequence

from torchtdhl.animals.tracks.columns import listed, squash
from torchtdhl.animals.tracks.reading import FileReport, Reading
from torchtdhl.errors import InputError


def choose_path(
    names: Sequence[str], reading: Reading, report: FileReport, usual: Collection[int] = ()
) -> int:
    """Names are like `animal/part`, and any piece of one will do if it fits no other.

    Of several that fit, a single one among the `usual` is taken.
    """
    wanted, matching = reading.body_part, list(range(len(names)))
    if wanted is not None:
        matching = _matching(names, wanted)
        if not matching and len(names) == 1 and 0 in usual:
            return 0
        report.used_options.add("body_part")
    if len(matching) > 1:
        matching = [index for index in matching if index in usual] or matching
    if len(matching) == 1:
        return matching[0]
    choices = listed([names[index] for index in matching] or list(names))
    if not matching:
        raise InputError(f"--body-part {wanted!r} is none of its paths, which are {choices}.")
    raise InputError(f"it has several paths: {choices}. Choose one, with --body-part.")


def _matching(names: Sequence[str], wanted: str) -> list[int]:
    """Those that fit in the strictest way in which any does."""
    pieces = {squash(piece) for piece in wanted.split("/")}

    def pieces_of(name: str) -> set[str]:
        # `Track2` may be called 2, `track=a` a, and `Item2.Value.Centroid` Centroid.
        parts = [*name.split("/"), *re.split(r"[/=.]", name), *re.findall(r"\d+", name)]
        return {squash(part) for part in parts}

    for fits in (
        lambda name: name == wanted,
        lambda name: name.endswith(f"/{wanted}"),
        lambda name: squash(name) == squash(wanted),
        lambda name: pieces <= pieces_of(name),
    ):
        if matching := [index for index, name in enumerate(names) if fits(name)]:
            return matching
    return []
