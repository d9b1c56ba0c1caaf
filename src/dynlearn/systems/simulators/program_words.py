"""`system.command`: its words, the values that are filled into them, and the files they name."""

import os
import re
import shlex
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dynlearn.errors import UserError
from dynlearn.systems.simulators.program_files import NamedFiles

EXAMPLE = """'system.command=[./solver,"{input}","{output}"]'"""
_PLACE = re.compile(r"\{(\{\w+\})\}|\{([^\W\d]\w*)\}")  # {{name}} stands for the text {name}


def _text(value: Any) -> str:
    """A value as a word. A float keeps all its digits."""
    return str(value).lower() if isinstance(value, bool) else str(value)


class Words:
    """A command, whose program and files are found from the present folder.

    Attributes:
        words: The first is the program's absolute path.
        places: The names that stand in braces.
        files: The files that the words name, and the program's own.
    """

    def __init__(self, command: Any) -> None:
        if command is None or command == []:
            raise UserError(f"system.command is missing. List its words, as {EXAMPLE}.")
        alone = isinstance(command, str | os.PathLike) and shutil.which(command)
        command = [command] if alone else command
        if not isinstance(command, list | tuple) or any(
            x is None or isinstance(x, list | tuple | Mapping) or "\0" in str(x) for x in command
        ):
            raise UserError(
                f"system.command={command}: no shell reads it, so list its words, as {EXAMPLE}."
            )
        program, *arguments = map(_text, command)
        program, self.files = _find(program), NamedFiles()
        self.files.add(program)
        self.words = [program, *map(self._anchored, arguments)]
        self.places = {x[2] for word in self.words[1:] for x in _PLACE.finditer(word) if x[2]}

    def _anchored(self, word: str) -> str:
        """A word that names a file keeps its meaning in another folder, as does `--key=FILE`."""
        start, _, name = ("", "", word) if os.path.exists(word) else word.partition("=")
        if not os.path.exists(name) or not (parts := Path(name).parts):
            return word
        self.files.add(name, relative=parts[0] != os.pardir and not os.path.isabs(name))
        if parts[0] == os.pardir:
            absolute = os.path.join(os.getcwd(), name)
            return f"{start}={absolute}" if start else absolute
        return word  # it may only happen to be a file's name

    def filled(self, values: Mapping[str, Any]) -> list[str]:
        """The words, with these values in their places. A value is never split, or read again."""
        program, *arguments = self.words
        return [program, *(_PLACE.sub(lambda x: x[1] or _text(values[x[2]]), w) for w in arguments)]

    def with_files_of(self, args: Mapping[str, Any]) -> dict[str, Any]:
        """`args`, whose values may name files as words do."""
        texts = {name: x for name, x in args.items() if isinstance(x, str | os.PathLike)}
        return {**args, **{name: self._anchored(str(x)) for name, x in texts.items()}}


def _find(program: str) -> str:
    """Links are not followed, since a virtual environment's Python knows itself by its path."""
    path = os.path.expanduser(program)
    if found := shutil.which(path) or shutil.which(os.path.join(os.curdir, path)):
        return os.path.join(os.getcwd(), found.removeprefix(os.curdir + os.sep))
    if os.path.isfile(path):
        raise UserError(
            f"system.command: {program} is not executable. Run chmod +x {shlex.quote(path)}, or "
            "put its interpreter before it."
        )
    on_path = "" if "/" in path else " or on PATH"
    where = "" if os.path.isabs(path) else f" in {os.getcwd()}{on_path}"
    remedy = f"List each word apart, as {EXAMPLE}" if " " in path else "Build it, or check the path"
    raise UserError(f"system.command: there is no program {program}{where}. {remedy}.")
