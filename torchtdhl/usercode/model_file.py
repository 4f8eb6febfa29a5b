"""Load the model that `--model FILE.py:CLASS` names. Nothing but that flag leads here."""

import re
import sys
import traceback
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from torchtdhl.errors import InputError
from torchtdhl.models.declarations import declared_settings
from torchtdhl.models.model import Model
from torchtdhl.settings.validation import suggestion

# The flag that each model came from.
_flags: dict[type, str] = {}
# The model files, and the files beside them that they import. A cluster's workers have neither.
loaded_modules: list[ModuleType] = []


def names_a_file(text: Any) -> bool:
    return isinstance(text, str) and bool(re.search(r"\.py(:|$)|[:/\\]", text))


def flag_for(model: object) -> str | None:
    return _flags.get(type(model))


def load_model(flag: str) -> Model:
    file, _, name = flag.rpartition(":")
    if flag.endswith(".py") or not file:
        file, name = flag, ""
    path = Path(file).expanduser().absolute()
    if not path.is_file() or path.suffix != ".py":
        raise InputError(f"--model {flag}: there is no Python file {path}.")
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"--model {flag}: {path} cannot be read: {error.strerror}.") from None
    module = _run_file(path, source)
    models = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type)
        and issubclass(value, Model)
        and not value.__module__.startswith("torchtdhl.")
    }
    if name not in models:
        hint = suggestion(name, models) if models else "It has none."
        raise InputError(
            f"--model {flag}: should end in a colon and the name of a subclass of "
            f"torchtdhl.Model in {path.name}. {hint}"
        )
    kind = models[name]
    # A worker gets the class without its file, and so could not evaluate annotations that are text.
    settings = declared_settings(kind)
    kind.__annotations__ = kind.__annotations__ | {n: s.annotation for n, s in settings.items()}
    _flags[kind] = flag
    try:
        return kind()
    except Exception as error:
        raise InputError(f"--model {flag}: {name}() fails: {_described(error, path)}") from None


@cache
def _run_file(path: Path, source: bytes) -> ModuleType:
    # Under its own name, a file such as random.py would replace a library.
    module = ModuleType(f"torchtdhl_model_{len(loaded_modules)}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    known = set(sys.modules)
    # It may import the files beside it, but those hide no installed package.
    sys.path.append(str(path.parent))
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} cannot be loaded: {_described(error, path)}") from None
    loaded_modules.append(module)
    for name in sys.modules.keys() - known:
        file = Path(getattr(sys.modules[name], "__file__", None) or "")
        top = path.parent / name.partition(".")[0]
        is_beside = file == top.with_suffix(".py") or file.is_relative_to(top)
        if is_beside and not name.startswith("torchtdhl."):
            loaded_modules.append(sys.modules[name])
    return module


def _described(error: BaseException, path: Path) -> str:
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    where = f" (line {lines[-1]})" if lines else ""
    return f"{type(error).__name__}: {error}{where}"
