"""Finds the files that a simulator's source names, by reading the source without running it.

This finds what cannot be observed: the files of a program, of a child process and of compiled code,
and modules that have yet to be imported. Names are followed from file to file, so a command leads
to its wrapper script, that to the model, and the model to its settings and data.
"""

import ast
import contextlib
import glob
import importlib.machinery
import importlib.util
import itertools
import os
import re
import shutil
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from simwright.runtime.execution.callables import CallableParts
from simwright.runtime.execution.failed_folders import FAILED, SCRATCH_PREFIX
from simwright.runtime.execution.file_use import (
    SCRIPT_SUFFIXES,
    absolute,
    is_code,
    is_user_file,
    use_by,
)
from simwright.runtime.execution.program import Program
from simwright.runtime.execution.python_file import PythonFile

# Larger files hold no settings or source, and searching them for names would slow every start.
MAX_CODE_BYTES, MAX_DATA_BYTES = 2**23, 2**17
# A pattern with more matches than this describes a simulator's outputs, one for each replication.
MAX_MATCHES = 2000
_MAX_NAME_CHARS = 255

_COMMENT = re.compile(r"^\s*(#(?!include|!)|//|%|;|\*|/\*).*|\s(#|//)\s.*", re.MULTILINE)
# A shell's `> name` and `tee name`, and calls such as `fopen("name", "w")` or `writeFile("name"`.
_OUTPUT = re.compile(
    r"""((?<![=-])>>?|\btee( -a)?\s)\s*["']?[^\s"';|]+|["'][^"'\n]*["']\s*,\s*["'][wa]"""
    r"""|(write|append|save)\w*\(\s*["'][^"'\n]*["']"""
)
_PLACEHOLDER = re.compile(r"[$#]?\{[\w.]*(:[\w.]+)?\}|\$\w+|%[\d.]*[sdifg]")
_TEMPLATE_PLACEHOLDER = re.compile(r"\{\{[^{}\n]*\}\}")
_TEMPLATE_SCRATCH_FILE = re.compile(r"\{\{ *scratch *\}\}\S*")
_WORD = re.compile(r"[\w.*/+~-]+")
_QUOTED = re.compile(r""""([^"\n]+)"|'([^'\n]+)'""")
_PYTHON_MODULE = re.compile(r"(?:-m|\bimport|\bfrom)\s+([A-Za-z_][\w.]*)")
_WRITERS = re.compile(r"to_[a-z]+|save\w*|write_\w+|FileHandler")


class NamedFiles:
    """The files found so far for the study in `folder`.

    `files` maps each file to the pattern that it matched, or to "" if it was named in full.
    `modules` are the Python files among them that are imported. Unless the search is `thorough`, it
    finds only files that are named in full, and leaves the rest to be observed when they are
    opened.
    """

    def __init__(self, folder: Path, *, thorough: bool = False) -> None:
        self.folder = absolute(folder)
        self.files: dict[Path, str] = {}
        self.modules: set[Path] = set()
        self.thorough = thorough
        # The folders against which relative names are tried. Those that the source names join them.
        self._bases = {self.folder: None}
        # Patterns such as `*.csv` would match the user's other files too, so they are filled in
        # only with the words of a command or a design.
        self._open_patterns: set[str] = set()
        self._words: set[str] = set()
        self._patterns: dict[str, None] = {}
        self._arguments: set[str] = set()
        self._searched: set[Path] = set()
        self._left_out: set[Path] = set()

    def add_module(self, path: Path) -> None:
        """Add an imported Python file, with what it imports and names."""
        if self._include(path):
            self.modules.add(path)
            self._search(path)

    def add_import(self, name: str) -> None:
        """Add the module of a dotted name, with the packages that hold it."""
        top, *rest = name.split(".")
        if top not in sys.stdlib_module_names and top.isidentifier():
            self._add_below(self._find_package_folder(top), [top, *rest])

    def add_names(self, names: Iterable[str]) -> None:
        """Add the files and folders that these texts name. A `*` stands for a computed part."""
        usable = [n for n in dict.fromkeys(names) if n.isprintable() and len(n) <= _MAX_NAME_CHARS]
        self._patterns.update(dict.fromkeys(name for name in usable if "*" in name))
        # A name that is a folder becomes a base, against which every name is then tried too.
        tried = 0
        while tried < len(self._bases):
            bases, tried = [*self._bases][tried:], len(self._bases)
            for base, name in itertools.product(bases, usable):
                # `os.path`, as `Path` raises for a name that the system cannot look up.
                if name.strip("/") and os.path.isdir(base / name):  # noqa: PTH112
                    self._add_base(absolute(base / name))
        for name in usable:
            self._add_name(name)

    def add_texts(self, texts: Sequence[str]) -> None:
        """Add strings from Python code, which may be names, parts of names or templates."""
        names = [_PLACEHOLDER.sub("*", text) for text in texts]
        self.add_names([*names, *_joined_name_patterns(names)])
        self.add_words(names)

    def add_command(self, folder: Path, words: Sequence[str]) -> None:
        """Add the files of a command that runs in `folder`. It may contain placeholders."""
        self.be_thorough()
        # A scratch folder is gone by now, and a new one for each replication would pile up.
        folder = self.folder if folder.name.startswith(SCRATCH_PREFIX) else folder
        self._add_base(folder)
        words = [word.replace("{study}", ".") for word in words if "{scratch}" not in word]
        words = [_PLACEHOLDER.sub("*", word) for word in words]
        # What differs in each replication names no file of the simulator's.
        words = [w for w in words if not _is_number(w.rpartition("=")[2]) and "scratch-" not in w]
        if not (new := [word for word in words if word not in self._arguments]):
            return
        self._arguments.update(new)
        self.add_words(new)
        for entry in os.environ.get("PYTHONPATH", "").split(os.pathsep):
            self._add_base(absolute(folder / entry))
        if program := shutil.which(words[0]):
            self._add_file(absolute(program))
        values = [word.rpartition("=")[2] for word in new]
        self.add_names([*new, *values])
        self._search_text(_OUTPUT.sub(" ", " ".join(new)), SCRIPT_SUFFIXES)
        if Path(words[0]).name == "make":
            self.add_names(["Makefile"])
        for value in values:
            inside = absolute(folder / value)
            if inside in self._bases and self.folder in inside.parents and inside != folder:
                self._add_matches(f"{glob.escape(str(inside))}/**/*")

    def add_program(self, program: Program) -> None:
        """Add the files that a program's command and its templates name.

        The templates themselves are left out. They were read when the study was loaded, so a worker
        needs no copy, and an edit has no effect until a resume, which compares their digests.
        """
        self._left_out = {absolute(self.folder / template.source) for template in program.templates}
        self.add_command(self.folder, program.command)
        for template in program.templates:
            text = _COMMENT.sub("", template.text[:MAX_CODE_BYTES])
            text = _TEMPLATE_PLACEHOLDER.sub("*", _TEMPLATE_SCRATCH_FILE.sub(" ", text))
            self.add_names(_file_like(_names_in(_OUTPUT.sub(" ", text))))

    def add_words(self, words: Iterable[str]) -> None:
        """Add texts that the simulator is given, from which it may compute a file's name."""
        new = {word for word in words if len(word) <= _MAX_NAME_CHARS} - self._words
        if new:
            self._words |= new
            self._fill(self._open_patterns, new)

    def add_every_match(self) -> None:
        """Add all files in the study's folder that a name such as `{site}.csv` could stand for."""
        for pattern in [*self._open_patterns]:
            self._add_matches(f"{glob.escape(str(self.folder))}/{pattern}")

    def be_thorough(self) -> None:
        """From now on, assume that other processes open the files, so that none is observed."""
        if not self.thorough:
            self.thorough = True
            self._searched.clear()
            self.add_names([*self._patterns])
            for path in list(self.files):
                self._search(path)

    def _add_base(self, folder: Path) -> None:
        # Names such as "." and ".." would otherwise lead on to every folder above.
        is_far_above = folder in self.folder.parent.parents
        if not is_far_above and is_user_file(folder, self.folder) and not _holds_run(folder):
            self._bases[folder] = None

    def _add_name(self, name: str) -> None:
        # What is left of `$HERE/model.awk` or `$(dirname "$0")/model.awk` is looked for nearby.
        relative = name.lstrip("*/") if name.startswith(("*/", "/")) else name
        if "*" not in relative:
            places = [absolute(base / relative) for base in self._bases]
            for path in (absolute(self.folder / os.path.expanduser(name)), *places):  # noqa: PTH111
                self._add_file(path)
        elif self.thorough and re.fullmatch(r"\*[\w.-]*\.\w+", relative):
            self._open_patterns.add(relative)
            self._fill([relative], self._words)
        elif self.thorough and re.search(r"\w", relative.partition("*")[0]):
            for base in list(self._bases):
                pattern = glob.escape(os.path.normpath(base / name)).replace("[*]", "*")
                self._add_matches(re.sub(r"\*+", "*", pattern))

    def _fill(self, patterns: Iterable[str], words: Iterable[str]) -> None:
        for pattern, word in itertools.product(list(patterns), list(words)):
            if "*" not in word and word.isprintable():
                self._add_name(pattern.replace("*", word))

    def _add_matches(self, pattern: str) -> None:
        matches = [*itertools.islice(glob.iglob(pattern, recursive=True), MAX_MATCHES + 1)]  # noqa: PTH207
        for match in sorted(matches) if len(matches) <= MAX_MATCHES else ():
            self._add_file(Path(match), pattern)

    def _add_file(self, path: Path, pattern: str = "") -> None:
        is_included = path.suffix not in (".log", ".md", ".pyc") and self._include(path, pattern)
        if is_included and self.thorough:
            self._search(path)

    def _include(self, path: Path, pattern: str = "") -> bool:
        if not os.path.isfile(path) or not is_user_file(path, self.folder):  # noqa: PTH113
            return False
        if path in self._left_out or (pattern and _holds_run(path.parent)):
            return False
        self.files[path] = pattern and self.files.get(path, pattern)
        return True

    def _search(self, path: Path) -> None:
        if path in self._searched:
            return
        self._searched.add(path)
        largest = MAX_CODE_BYTES if is_code(path) else MAX_DATA_BYTES
        try:
            content = path.read_bytes() if path.stat().st_size <= largest else b""
        except OSError:
            return
        self._add_base(path.parent)
        if path.suffix == ".py" or re.match(rb"#!.*python", content):
            self._search_python(path, content)
        elif b"\0" in content:
            if is_code(path):
                texts = (text.decode() for text in re.findall(rb"[ -~]{3,}(?=\0)", content))
                self.add_names(_file_like(_PLACEHOLDER.sub("*", text) for text in texts))
        else:
            text = _COMMENT.sub("", content.decode("utf-8", "replace"))
            if is_code(path):
                self._search_text(_OUTPUT.sub(" ", text), [path.suffix])
            else:
                self.add_names(_file_like(_names_in(text)))

    def _search_text(self, text: str, suffixes: Sequence[str]) -> None:
        """Search a script. Many languages omit the suffix when they name another script."""
        names = _names_in(text)
        stems = [n for n in names if re.fullmatch(r"[\w./-]*\w", n) and not Path(n).suffix]
        completed = (stem + suffix for stem in stems for suffix in suffixes if suffix != ".sh")
        self.add_names([*names, *completed, *_joined_name_patterns(names)])
        for module in _PYTHON_MODULE.findall(text) if "python" in text or ".py" in suffixes else ():
            self.add_import(f"{module}.__main__")

    def _search_python(self, path: Path, source: bytes) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):
                nodes = [*_nodes_in_use(ast.parse(source), is_script=path not in self.modules)]
        except (SyntaxError, ValueError, RecursionError):
            return
        texts = [*filter(None, map(_string_value, nodes))]
        if re.search(rb"\.parent|dirname|pardir", source):
            self._add_base(path.parent.parent)
        self.add_texts(texts)
        if self.thorough:
            if re.search(rb"subprocess|os\.system|os\.popen", source):
                commands = (text for text in texts if " " in text and "\n" not in text)
                self.add_names(_file_like(_names_in(_OUTPUT.sub(" ", " ".join(commands)))))
            for text in texts if re.search(rb"import_module|__import__", source) else ():
                self.add_import(text)
                self.add_names([f"{text.replace('.', '/')}.py"] if "*" in text else [])
        for node in nodes:
            if isinstance(node, ast.Import):
                for alias in node.names:
                    self.add_import(alias.name)
            elif isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    parts = [*filter(None, (node.module or "").split(".")), alias.name]
                    if node.level:
                        self._add_below(path.parents[: node.level][-1], parts)
                    else:
                        self.add_import(".".join(parts))

    def _find_package_folder(self, top: str) -> Path | None:
        """Return the folder that holds a top-level module or package."""
        for base in self._bases:
            if (base / top / "__init__.py").is_file() or _module_files(base / top):
                return base
        with contextlib.suppress(ImportError, ValueError):
            if spec := importlib.util.find_spec(top):
                places = [*(spec.submodule_search_locations or ()), spec.origin or ""]
                return absolute(places[0]).parent
        return next((base for base in self._bases if (base / top).is_dir()), None)

    def _add_below(self, folder: Path | None, parts: Sequence[str]) -> None:
        for part in parts:
            if folder is None:
                return
            folder /= part
            for file in (folder / "__init__.py", *_module_files(folder)):
                # The script that `python -m` runs is searched with its `__main__` part.
                if part == "__main__" or (parts[-1] == "__main__" and file.stem == parts[-2]):
                    self._add_file(file)
                else:
                    self.add_module(file)


def _module_files(stem: Path) -> list[Path]:
    suffixes = (".py", *importlib.machinery.EXTENSION_SUFFIXES)
    files = (stem.with_name(stem.name + suffix) for suffix in suffixes)
    return [file for file in files if os.path.isfile(file)]  # noqa: PTH113


def _holds_run(folder: Path) -> bool:
    """Return whether the folder is a run's, or lies among the failed replications that it kept."""
    runs = (folder, *(inner.parent for inner in (folder, *folder.parents) if inner.name == FAILED))
    return any(os.path.exists(run / "journal.sqlite") for run in runs)  # noqa: PTH110


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", word))


def _names_in(text: str) -> list[str]:
    text = _PLACEHOLDER.sub("*", text)
    quoted = (double or single for double, single in _QUOTED.findall(text))
    return [*dict.fromkeys((*quoted, *_WORD.findall(text)))]


def _file_like(texts: Iterable[str]) -> Iterator[str]:
    return (text for text in texts if re.search(r"[\w*]\.[A-Za-z]\w*$", text))


def _joined_name_patterns(texts: Iterable[str]) -> Iterator[str]:
    """Yield patterns for names that are joined from parts, as in `"data/" + site + ".csv"`."""
    for text in texts:
        if re.fullmatch(r"\.[A-Za-z]\w*", text):
            yield f"*{text}"
        elif re.fullmatch(r"\w[\w./-]*[/_]", text):
            yield f"{text}*"


def _nodes_in_use(node: ast.AST, *, is_script: bool) -> Iterator[ast.AST]:
    """Yield the nodes, except docstrings, names of outputs, and an imported file's script part."""
    yield node
    children = [*ast.iter_child_nodes(node)]
    if isinstance(node, ast.JoinedStr):
        children = [part for part in node.values if not isinstance(part, ast.Constant)]
    elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        children = []
    elif isinstance(node, ast.If) and not is_script and "'__main__'" in ast.unparse(node.test):
        children = [*node.orelse]
    elif isinstance(node, ast.Call) and node.args and _writes(node):
        children.remove(node.args[0])
    for child in children:
        yield from _nodes_in_use(child, is_script=is_script)


def _writes(call: ast.Call) -> bool:
    """Return whether the call's first argument is a file that it writes."""
    name = getattr(call.func, "attr", None) or getattr(call.func, "id", "")
    modes = call.args[1:2] + [keyword.value for keyword in call.keywords if keyword.arg == "mode"]
    if any(re.fullmatch(r"[wax][bt+]*", _string_value(mode)) for mode in modes):
        return True
    return bool(_WRITERS.fullmatch(name) and _string_value(call.args[0]))


def _string_value(node: ast.AST) -> str:
    if isinstance(node, ast.JoinedStr):
        return "".join(_string_value(part) or "*" for part in node.values)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def named_by(simulator: object, folder: Path, *, with_sources: bool) -> NamedFiles:
    """Return the files that a simulator names, with the modules that it is known to import.

    The files that define a Python object's functions are included only if `with_sources` is set.
    """
    named = NamedFiles(folder)
    if isinstance(simulator, Program):
        named.add_program(simulator)
    elif isinstance(simulator, PythonFile):
        named.add_module(absolute(simulator.path))
        for file in sorted(use_by(simulator.path).read):
            if file.endswith(".py"):
                named.add_module(Path(file))
    else:
        parts = CallableParts(simulator)
        named.add_texts([*parts.texts])
        for path in sorted(parts.modules | parts.sources if with_sources else parts.modules):
            named.add_module(path)
        for name in sorted(parts.imports):
            named.add_import(name)
    return named


def imported_by(script: Path) -> list[Path]:
    """Return the script, and the modules and packages beside it that it imports at any depth.

    The source is read, not run, so an import inside a function is found as well.
    """
    modules = [script]
    seen = set(sys.stdlib_module_names)
    for module in modules:
        for node in syntax_nodes(module):
            names = []
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names = [node.module]
            for top in sorted({name.partition(".")[0] for name in names} - seen):
                seen.add(top)
                modules += script.parent.glob(f"{top}.py")
                modules += script.parent.glob(f"{top}.*so")
                modules += sorted((script.parent / top).rglob("*.py"))
    return modules


def syntax_nodes(module: Path) -> Iterable[ast.AST]:
    """Return every node of a Python file's syntax tree, or none if it cannot be parsed."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.walk(ast.parse(module.read_bytes()))
    except (OSError, SyntaxError, ValueError):
        return ()
