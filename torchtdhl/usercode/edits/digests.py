"""Digests of one function's code, to which comments, docstrings and layout make no difference."""

import ast
import hashlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple

from torchtdhl.usercode.edits.sources import SOURCES_AT_IMPORT

# These fields of a syntax tree compute nothing, or are not there in every version of Python.
_IGNORED_FIELDS = {"annotation", "returns", "type_comment", "type_params", "kind", "simple", "ctx"}


class CodeDigest(NamedTuple):
    """`names` includes every global name that the code reads."""

    digest: str
    names: tuple[str, ...]


def digest_of(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def source_digest(code: CodeType) -> CodeDigest | None:
    """The same in every version of Python. None unless a tracked file compiles to this code."""
    path = _path(code.co_filename)
    if path not in SOURCES_AT_IMPORT:
        return None
    return _functions_in(SOURCES_AT_IMPORT[path]).get(bytecode_digest(code).digest)


_path = cache(Path)


@cache
def bytecode_digest(code: CodeType) -> CodeDigest:
    """For any function, but only for this version of Python."""
    constants, names = [], set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner = bytecode_digest(constant)
            constants.append(inner.digest)
            names.update(inner.names)
        elif isinstance(constant, frozenset):
            constants.append(repr(sorted(map(repr, constant))))
        else:
            constants.append(repr(constant))
    variables = (code.co_names, code.co_varnames, code.co_freevars, code.co_argcount)
    text = repr((code.co_qualname, code.co_code, code.co_exceptiontable, constants, variables))
    return CodeDigest(digest_of(text), tuple(sorted(names)))


def file_digest(source: bytes) -> str | None:
    try:
        return digest_of(_tree_as_text(ast.parse(source), set()))
    except (SyntaxError, ValueError):
        return None


@cache
def _functions_in(source: bytes) -> dict[str, CodeDigest]:
    """The digest of each function's source, by the digest of its bytecode."""
    try:
        tree = ast.parse(source)
        compiled = compile(tree, "", "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return {}
    definitions = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            first_line = (node.decorator_list[0] if node.decorator_list else node).lineno
            definitions[node.name, first_line] = node
    digests = {}
    for code in _inner_code(compiled):
        if definition := definitions.get((code.co_name, code.co_firstlineno)):
            names: set[str] = set()
            digest = digest_of(_tree_as_text(definition, names))
            digests[bytecode_digest(code).digest] = CodeDigest(digest, tuple(sorted(names)))
    return digests


def _inner_code(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _inner_code(constant)


def _tree_as_text(node: Any, names: set[str]) -> str:
    """Adds the names that it meets to `names`. `ast.dump` differs between versions of Python."""
    if isinstance(node, list):
        items = [_tree_as_text(item, names) for item in node if not _is_padding(item)]
        return f"[{', '.join(items)}]"
    if not isinstance(node, ast.AST):
        return ascii(node)
    if isinstance(node, ast.Name):
        names.add(node.id)
    fields = []
    for name, value in sorted(ast.iter_fields(node)):
        if isinstance(node, ast.JoinedStr):
            # Some versions put empty text between the pieces of an f-string.
            value = [piece for piece in value if getattr(piece, "value", None) != ""]
        if name not in _IGNORED_FIELDS and value is not None and value != []:
            fields.append(f"{name}={_tree_as_text(value, names)}")
    return f"{type(node).__name__}({', '.join(fields)})"


def _is_padding(node: Any) -> bool:
    """A docstring, or any other statement that is only a constant."""
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
