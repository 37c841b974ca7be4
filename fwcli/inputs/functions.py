"""Users' Python functions, named by 'file.py:function' or 'module:function'."""

from __future__ import annotations

import contextlib
import hashlib
import importlib
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from fwcli.core.errors import InputError, require, unknown
from fwcli.inputs.imports import FWCLI, is_library, local_modules


def load_function(reference: str) -> tuple[Callable[..., Any], dict[str, str]]:
    """The function, and by path the SHA-256 of its file and of the user's modules behind it."""
    place, _, name = reference.rpartition(":")
    require(
        place and all(part.isidentifier() for part in name.split(".")),
        f"'{reference}' does not name a function. Write file.py:function or module:function.",
    )
    is_file = place.endswith(".py")
    require(
        Path(place).expanduser().is_file() or not is_file,
        f"There is no file {place}. Check the path, which starts at {Path.cwd()}.",
    )
    try:
        module = _run_file(Path(place).expanduser()) if is_file else _import(place)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Loading {place} raised {_described(error, place)}. "
            "Check the name, and that Python can import it by itself."
        ) from error
    function: Any = module
    for part in name.split("."):
        if not hasattr(function, part):
            public = (n for n in dir(function) if n[0] != "_" and callable(getattr(function, n)))
            raise unknown(f"function in {place}:", part, public)
        function = getattr(function, part)
    require(callable(function), f"{reference} is not a function. Name one that can be called.")
    source = place if is_file else getattr(module, "__file__", None)
    return function, digests(source) if source else {}


def digests(path: str) -> dict[str, str]:
    """The SHA-256 of a file and, if it is Python, of the user's own modules that it imports."""
    found: dict[str, str] = {}
    if Path(path).resolve().is_relative_to(FWCLI):  # an upgrade is no change of the user's
        return found
    for name in (path, *map(str, local_modules(Path(path).expanduser()))):
        with Path(name).expanduser().open("rb") as file:
            found[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


@contextlib.contextmanager
def with_own_modules_by_value(function: Any) -> Iterator[None]:
    """Inside, cloudpickle copies what the user's own files define, and only names the rest."""
    import cloudpickle

    name = getattr(getattr(function, "func", function), "__module__", "")
    source = getattr(sys.modules.get(name), "__file__", None)
    files = {Path(source).resolve(), *local_modules(Path(source))} if source else set()
    own = [
        module
        for key, module in list(sys.modules.items())
        if isinstance(module, ModuleType)
        and (file := vars(module).get("__file__"))
        and Path(file).name in {each.name for each in files}
        and Path(file).resolve() in files
        and not is_library(Path(file).resolve())
        and key == module.__name__
        and key not in cloudpickle.list_registry_pickle_by_value()
    ]
    with contextlib.ExitStack() as stack:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _import(name: str) -> ModuleType:
    _search_also(Path.cwd())  # as `python -m` does; a console script's path leaves it out
    return importlib.import_module(name)


def _run_file(path: Path) -> ModuleType:
    """Run a file once for each content, so that two functions of one file share its globals."""
    path = path.resolve()
    source = path.read_bytes()
    name = "_fwcli_" + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    if name not in sys.modules:
        _search_also(path.parent)  # so that it can import the files beside it
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec", dont_inherit=True), module.__dict__)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _search_also(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # last, so that a user's file never hides a library
    importlib.invalidate_caches()


def _described(error: BaseException, place: str) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if Path(frame.filename).name == Path(place).name]
    return f"{type(error).__name__}: {error}" + (f" (line {lines[-1]})" if lines else "")
