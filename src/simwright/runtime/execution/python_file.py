"""A simulator that is a function in the user's Python file, and how that file is imported."""

import contextlib
import importlib
import inspect
import math
import os
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from functools import cached_property
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

from simwright.core.awaiting import awaited
from simwright.core.checks import mismatched_parameters
from simwright.core.contract import Simulator
from simwright.core.errors import InputError, suggest
from simwright.core.variables import Design
from simwright.runtime.execution.failures import describe_exception
from simwright.runtime.execution.file_use import absolute, observing, use_by
from simwright.runtime.output_streams import PrintsToStderr

_SAMPLED_MODULE = "simwright.core.sampled"
# When this process last imported each of the user's files.
_imported_at: dict[Path, float] = {}

# The folders that threads are working in, latest last, after the one in which the process was.
_working_folders: list[Path] = []
_changing_folder = threading.Lock()


@contextlib.contextmanager
def _working_in(folder: Path) -> Iterator[None]:
    """Change the working directory. It is restored whichever of several threads leaves last."""
    with _changing_folder:
        before = [] if _working_folders else [Path.cwd()]
        os.chdir(folder)
        _working_folders.extend([*before, folder])
    try:
        yield
    finally:
        with _changing_folder:
            del _working_folders[
                max(i for i, used in enumerate(_working_folders) if used is folder)
            ]
            os.chdir(_working_folders.pop() if len(_working_folders) == 1 else _working_folders[-1])


class PythonFile:
    """A file of the user's code.

    It runs with `folder` (by default the file's own) as the working directory, so that it finds
    its data files wherever the run was started.
    """

    def __init__(self, path: Path, folder: Path | None = None) -> None:
        self.path = Path(path).absolute()
        self.folder = self.path.parent if folder is None else Path(folder).absolute()
        self._siblings = SiblingFinder(self.path.parent)
        self._source: bytes | None = None

    @contextlib.contextmanager
    def surroundings(self) -> Iterator[None]:
        """Run code in the file's folder, with the modules beside the file importable."""
        with self._siblings, _working_in(self.folder), observing(use_by(self.path).add):
            yield

    def source(self) -> bytes:
        """Return the file's content as it was when first read."""
        if self._source is None:
            if not self.path.is_file():
                nearby = sorted(path.name for path in self.path.parent.glob("*.py"))
                hint = suggest(self.path.name, nearby) if nearby else "Check the path."
                raise InputError(f"There is no simulator file {self.path}. {hint}")
            try:
                self._source = self.path.read_bytes()
            except OSError as error:
                raise InputError(f"{self.path} cannot be read: {error.strerror}.") from None
        return self._source

    def imported(self) -> ModuleType:
        """Run the file as a new module and return it. Raise `InputError` if that fails."""
        source = self.source()
        self._forget_edited_modules()
        with self.surroundings(), PrintsToStderr():
            # Under its own name where that is free, so that a sibling can import it back.
            name = self.path.stem
            if name in sys.modules or name in sys.stdlib_module_names or "." in name:
                name = self._siblings.alias(self.path)
            module = ModuleType(name)
            module.__file__ = str(self.path)
            self._siblings.adopt(module)
            try:
                code = compile(source, self.path, "exec", dont_inherit=True)
                exec(code, vars(module))
            except (Exception, SystemExit) as error:  # noqa: BLE001
                sys.modules.pop(name, None)
                message = f"{self.path} could not be imported: {describe_exception(error)}"
                if isinstance(error, SystemExit):
                    message += '\nPut its script part under `if __name__ == "__main__":`.'
                raise InputError(message) from None
        return module

    def _forget_edited_modules(self) -> None:
        """Unload the modules that an earlier run imported, if any of them has been edited."""
        earlier, _imported_at[self.path] = _imported_at.get(self.path, math.inf), time.time()
        used = {path for path in use_by(self.path).read if path.endswith(".py")}
        if any(path.is_file() and path.stat().st_mtime > earlier for path in map(Path, used)):
            for name, module in list(sys.modules.items()):
                file = vars(module).get("__file__") if type(module) is ModuleType else None
                if file and name != "__main__" and str(absolute(self.folder / file)) in used:
                    del sys.modules[name]


class PythonFunction(PythonFile):
    """The function `name` in the file at `path`, imported once in each process that calls it.

    Given a `draw`, the function is a family of problems, and `function(draw)` is the simulator.
    """

    def __init__(
        self, path: Path, name: str, folder: Path | None = None, draw: int | None = None
    ) -> None:
        super().__init__(path, folder)
        self.name, self.draw = name, draw
        self._function: Simulator | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # With the source, so that a worker which starts after an edit runs the same code.
        arguments = (self.path, self.name, self.folder, self.draw)
        return PythonFunction, arguments, {"_source": self._source}

    def __repr__(self) -> str:
        return f"{self.path.name}:{self.name}"

    def __call__(self, design: Design, seed: int, *more: Any) -> Any:
        """Run one replication."""
        function = self.loaded()
        with self.surroundings():
            return awaited(function(design, seed, *more))

    def at(self, path: Path, folder: Path) -> "PythonFunction":
        """Return the same simulator in a copy of its file."""
        return PythonFunction(path, self.name, folder, self.draw)

    def check(self) -> None:
        """Import the file, and raise `InputError` unless the function can be used."""
        self.loaded()

    def loaded(self) -> Simulator:
        """Return the user's callable, which must be called within `surroundings`."""
        if self._function is None:
            function = self._named_object() if self.draw is None else self.member(self.draw)
            check_callable(function, f"{self.name} in {self.path}")
            self._function = function
        return self._function

    def member(self, draw: int) -> Simulator:
        """Return the family's simulator for a draw."""
        from simwright.core.sampled import Sampled

        family, label = self._named_object(), f"{self.name} in {self.path}"
        advice = f"With simulator.draw, {self.name}(draw) must return a simwright.Sampled."
        if isinstance(family, Sampled):
            raise InputError(f"{label} is a single problem, not a family. {advice}")
        try:
            with self.surroundings(), PrintsToStderr():
                simulator = family(draw)
        except (Exception, SystemExit) as error:  # noqa: BLE001
            cause = describe_exception(error)
            raise InputError(f"{label} failed for draw {draw}. {advice}\n{cause}") from None
        if not isinstance(simulator, Sampled):
            raise InputError(f"{label} returned a {type(simulator).__name__}. {advice}")
        return simulator

    @cached_property
    def _module(self) -> ModuleType:
        return self.imported()

    def _named_object(self) -> Any:
        module = self._module
        if not hasattr(module, self.name):
            defined = [
                name
                for name, value in vars(module).items()
                if callable(value)
                and getattr(value, "__module__", None) in (module.__name__, _SAMPLED_MODULE)
                and not (isinstance(value, type) and value.__module__ == _SAMPLED_MODULE)
            ]
            hint = suggest(self.name, defined) if defined else f"Define {self.name}(design, seed)."
            raise InputError(f"{self.path} has no function {self.name!r}. {hint}")
        return getattr(module, self.name)


def check_callable(function: object, label: str) -> None:
    """Raise `InputError` unless `function(design, seed)` is a call that can give a result."""
    if not callable(function):
        raise InputError(
            f"{label} is of type {type(function).__name__}. Give a function of (design, seed)."
        )
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise InputError(
            f"{label} is a generator. Give a function of (design, seed) that runs it to its end "
            "and returns the outputs."
        )
    if (parameters := mismatched_parameters(function, 2)) is not None:
        hint = ""
        if parameters == ["draw"]:
            hint = " For a family of problems, set simulator.draw."
        elif len(parameters) == 3 and parameters[-1] == "rng":
            hint = " For arrays of inputs, give a simwright.Sampled that holds it."
        raise InputError(
            f"{label} takes ({', '.join(parameters)}), but it is called with "
            f"(design, seed): a dict of the variables' values, and an integer.{hint}"
        )


class SiblingFinder:
    """An import finder for the modules beside a simulator file, active as a context manager.

    The folder is searched first, as for a script, except that it never hides the standard library:
    `queue.py` is a natural name for a model. Its modules stay in `sys.modules` until another finder
    is entered. They are then set aside here, so that two studies' modules never mix.
    """

    _latest: ClassVar["SiblingFinder | None"] = None

    def __init__(self, folder: Path) -> None:
        self._folder = str(folder)
        self._names: set[str] = set()
        self._set_aside: dict[str, ModuleType] = {}
        # For bare directories, and for the simulator's own `multiprocessing` children.
        self._path_entries = [self._folder]

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Find a top-level module in the folder, and remember that it came from there."""
        if path is not None or name in sys.stdlib_module_names:
            return None
        spec = PathFinder.find_spec(name, [self._folder])
        if spec is not None and spec.origin is None:
            # A bare directory may be mere data, so any real package of that name comes first.
            spec = PathFinder.find_spec(name)
            if spec is not None and spec.origin is None:
                self._names.add(name)
            return None
        if spec is not None:
            self._names.add(name)
        return spec

    def adopt(self, module: ModuleType) -> None:
        """Register a module that was created directly as one of this folder's."""
        self._names.add(module.__name__)
        sys.modules[module.__name__] = module

    def alias(self, file: Path) -> str:
        """Return a module name for a file whose name is taken. Child processes can import it."""
        entries = [str(Path(__file__).with_name("aliased")), str(file)]
        self._path_entries += entries
        sys.path += entries
        return "simwright_simulator"

    def __enter__(self) -> None:
        if SiblingFinder._latest is not self:
            if SiblingFinder._latest is not None:
                SiblingFinder._latest._unload_modules()
            sys.modules.update(self._set_aside)
            importlib.invalidate_caches()
            SiblingFinder._latest = self
        sys.meta_path.insert(0, self)
        sys.path += self._path_entries

    def __exit__(self, *_: object) -> None:
        sys.meta_path.remove(self)
        for entry in self._path_entries:
            for index in reversed(range(len(sys.path))):
                if sys.path[index] is entry:
                    del sys.path[index]
                    break

    def _unload_modules(self) -> None:
        loaded = [name for name in list(sys.modules) if name.partition(".")[0] in self._names]
        self._set_aside = {name: sys.modules.pop(name) for name in loaded}
        if "joblib.externals.loky.backend.popen_loky_posix" in sys.modules:
            from joblib.externals.loky import get_reusable_executor

            # joblib keeps its processes for later calls, with this folder's modules in them.
            get_reusable_executor(reuse=True).shutdown()
