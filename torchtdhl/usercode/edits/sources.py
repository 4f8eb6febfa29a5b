"""The files that define the model, as they were when Python imported the package."""

from pathlib import Path

PACKAGE = Path(__file__).parents[2]
TRACKED_FOLDERS = ("circuit", "world")


def read_sources() -> dict[Path, bytes]:
    paths = sorted(path for folder in TRACKED_FOLDERS for path in PACKAGE.glob(f"{folder}/*.py"))
    # An editor's lock files and backups are no modules.
    return {path: path.read_bytes() for path in paths if path.stem.isidentifier()}


def is_tracked(module_name: str) -> bool:
    return module_name.startswith(tuple(f"torchtdhl.{folder}." for folder in TRACKED_FOLDERS))


SOURCES_AT_IMPORT = read_sources()
