"""What a run records of the code that it ran, and what is said when that code has changed."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from torchtdhl.errors import InputError, warn_once
from torchtdhl.usercode.edits.digests import digest_of, file_digest
from torchtdhl.usercode.edits.fingerprint import fingerprint, is_library
from torchtdhl.usercode.edits.link import (
    class_label,
    current_fingerprints,
    global_hooks,
    has_users_hooks,
    is_edited,
    linked_fingerprints,
    replaced_methods,
)
from torchtdhl.usercode.edits.sources import PACKAGE, SOURCES_AT_IMPORT, is_tracked, read_sources
from torchtdhl.world.arena import Arena
from torchtdhl.world.protocol import Schedule
from torchtdhl.world.world import World

# The name of the record, in a run's provenance.
CODE = "code"
# `linked` is one digest of the linked source. `edited` and `yours` have one for each class.
CodeRecord = dict[str, Any]


def code_record(agent: nn.Module, model: object = None) -> CodeRecord:
    """`model` is the user's own, if there is one."""
    edited, yours = {}, {}
    if model is not None:
        yours[type(model).__name__] = fingerprint(type(model))
    for kind in (*dict.fromkeys(map(type, agent.modules())), World, Arena, Schedule):
        # A user's class may extend one of the package's.
        for base in kind.__mro__:
            if is_tracked(base.__module__):
                if is_edited(base):
                    edited[class_label(base)] = fingerprint(base)
                break
        if not is_tracked(kind.__module__) and not is_library(kind.__module__):
            yours[kind.__name__] = fingerprint(kind)
    for module in agent.modules():
        if is_tracked(type(module).__module__):
            label = class_label(type(module))
            if has_users_hooks(module) or replaced_methods(module):
                edited[label] = f"{edited.get(label, '')}+{_instance_fingerprint(module)}"
    linked = digest_of(repr(sorted(linked_fingerprints().items())))
    return {"linked": linked, "edited": edited, "yours": yours}


def _instance_fingerprint(module: nn.Module) -> str:
    hooks = [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]
    methods = [vars(module)[name] for name in replaced_methods(module)]
    return fingerprint([hooks, methods, global_hooks()])


def check_same_code(provenance: Mapping[str, Any], now: CodeRecord, source: object) -> None:
    """Before a resume. Trials with one edit must not follow trials with another."""
    if CODE in provenance and (change := _changed_edit(provenance[CODE], now)):
        raise InputError(
            f"{source} was trained with other code: {change}. "
            "Put the code back as it was, or start a new run."
        )
    warn_of_other_code(provenance, now, source)


def warn_of_other_code(provenance: Mapping[str, Any], now: CodeRecord, source: object) -> None:
    # Formats 1 and 2 have no record.
    if CODE not in provenance:
        if now["edited"]:
            warn_once(
                f"{min(now['edited'])} is edited, and {source} is too old to say whether it "
                "was trained with that edit."
            )
        return
    stored = provenance[CODE]
    if change := _changed_edit(stored, now):
        warn_once(f"{source} was trained with other code: {change}.")
    elif stored.get("linked") != now["linked"]:
        warn_once(f"{source} was trained with another version of circuit/ or world/.")
    for name, digest in stored.get("yours", {}).items():
        if now["yours"].get(name, digest) != digest:
            # A class's digest includes those of the package's classes that it extends.
            has = "has" if stored.get("linked") == now["linked"] else "may have"
            warn_once(f"The code of your {name} {has} changed since {source} was started.")


def _changed_edit(stored: CodeRecord, now: CodeRecord) -> str | None:
    then = stored.get("edited", {})
    for label in sorted(then.keys() | now["edited"].keys()):
        if label not in then:
            return f"{label} has been edited since"
        if label not in now["edited"]:
            return f"{label} had an edit, which is gone"
        # In another version of the class, the same edit has another digest.
        if then[label] != now["edited"][label] and stored.get("linked") == now["linked"]:
            return f"{label} had another edit"
    return None


def package_digest() -> str:
    """Equal in two processes only if `circuit/` and `world/` compute the same in both."""
    return digest_of(repr([current_fingerprints(), fingerprint(global_hooks())]))


def warn_of_unloaded_edits() -> None:
    """A file that is saved while Python runs is not read again."""
    for path, source in read_sources().items():
        before = SOURCES_AT_IMPORT.get(path, source)
        if source != before and file_digest(source) != file_digest(before):
            warn_once(
                f"{path.relative_to(PACKAGE).as_posix()} has changed since torchtdhl was imported. "
                "Restart Python, or the notebook's kernel, to be sure that the change counts."
            )
