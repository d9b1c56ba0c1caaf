"""A simulator that is a program, called by files or by a pipe."""

import os
import shutil
import tempfile
import time
import weakref
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dynlearn.errors import UserError, notice
from dynlearn.systems.simulators.base import DIRECTED
from dynlearn.systems.simulators.code import NO_ROOM, CallFailed, NoRoom
from dynlearn.systems.simulators.external import External, too_late
from dynlearn.systems.simulators.fingerprint import fingerprint_of
from dynlearn.systems.simulators.program_formats import FORMATS, Format, Short, Unreadable
from dynlearn.systems.simulators.program_pipe import FLUSH, Ended, Pipe
from dynlearn.systems.simulators.program_process import STDOUT, Process, ending
from dynlearn.systems.simulators.program_words import EXAMPLE, Words

KEPT_FOLDERS = 5  # of a process's failed calls: the first and the latest. All might fill a disk
PATIENCE = 1.0  # seconds of silence, after which a pipe is first tested for an unflushed answer
AT_ONCE = 0.25  # an answer so soon after the end of its input was probably waiting in a buffer
BACKDATED = 60  # seconds, by which an input file is dated back, so that rewriting it always shows


@dataclass(eq=False)
class Program(External):
    """Runs `command` for each call if it has the word `{input}`, and else keeps it alive.

    Attributes:
        command: The program and its arguments. `{input}`, `{output}`, `{t}`, `{dt}` and the names
            in `args` and `varied` are filled in.
        format: Of the states: a name in `FORMATS`.
        tangent: The command of its tangent-linear model, which also has the word `{direction}`.
        adjoint: That of its adjoint, likewise.
    """

    command: Any = None
    format: str = "text"
    tangent: Any = None
    adjoint: Any = None

    key = "system.command"
    reserved = (*External.reserved, "input", "output")

    def __post_init__(self) -> None:
        super().__post_init__()
        if os.name != "posix":
            raise UserError("system=program needs Linux or macOS. On Windows, use WSL.")
        if not isinstance(self.format, str) or self.format not in FORMATS:
            raise UserError(f"system.format={self.format}: choose from {', '.join(FORMATS)}.")
        if self.format == "netcdf" and self.layout.is_complex:
            raise UserError("system.format=netcdf has no complex numbers. Use text, raw or npy.")
        self.given = tuple(name for name in DIRECTED if getattr(self, name) is not None)
        self.derivatives = {name: self._derivative(name) for name in self.given}
        self.words = Words(self.command)
        self.args = self.words.with_files_of(self.args)
        self._check_places(self.words.places)
        self.takes_time = "t" in self.words.places
        self._patience: float | None = PATIENCE  # None once the program has been seen to flush
        self._ends_numbers = self._rewrites = False  # its habits, as its answers so far show them
        self.__setstate__({})

    def _derivative(self, name: str) -> "Derivative":
        shared = self.layout, self.dt, self.varied, self.period, self.returns, self.args
        try:
            return Derivative(*shared, self.timeout, getattr(self, name), self.format)
        except UserError as error:
            raise UserError(str(error).replace(self.key, f"system.{name}")) from None

    def jvp(self, t: float, u: np.ndarray, w: np.ndarray, parameters: list[float]) -> np.ndarray:
        return self.derivatives["tangent"].product(t, u, w, parameters)

    def vjp(self, t: float, u: np.ndarray, w: np.ndarray, parameters: list[float]) -> np.ndarray:
        return self.derivatives["adjoint"].product(t, u, w, parameters)

    def _check_places(self, places: set[str]) -> None:
        known = [*self.reserved, *self.args, *self.varied]
        if unknown := sorted(places - set(known)):
            name = unknown[0]
            raise UserError(
                f"system.command has {{{name}}}, which is none of: {', '.join(known)}. Give its "
                f"value, as system.args={{{name}: 1}}, or write {{{{{name}}}}} for the text itself."
            )
        if "dt" in places and self.dt is None:
            raise UserError("system.command has {dt}, and system.dt is missing. Give it.")
        if "output" in places and "input" not in places:
            raise UserError(
                f"system.command has {{output}} and no {{input}}. Give both, as {EXAMPLE}, or "
                "neither for a pipe."
            )
        if unused := [name for name in self.varied if name not in places]:
            raise UserError(
                f"system.vary names {unused[0]}, which the program would never get. Add the word "
                f'"{{{unused[0]}}}" to system.command.'
            )
        for name in self.args.keys() - places:
            notice(f"system.args.{name} has no effect: no word of system.command has {{{name}}}.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("_idle", "_kept")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._idle: list[Pipe] = []  # one for each thread that has called at the same time
        self._kept: list[Path] = []
        weakref.finalize(self, _finish, self._idle)

    def close(self) -> None:
        _finish(self._idle)

    def fingerprint(self) -> str:
        fixed = {name: name for name in self.words.places} | self.args | {"dt": self.dt}
        words = self.words.filled(fixed | {name: name for name in self.varied})[1:]
        state = self.layout.shape, self.layout.dtype.str, self.period, self.varied
        own = fingerprint_of(words, self.words.files.digests(), self.format, self.steps, state)
        further = {name: x.fingerprint() for name, x in self.derivatives.items()}
        return fingerprint_of(own, further) if further else own

    def call(self, u: np.ndarray, values: dict[str, Any], seconds: float) -> np.ndarray:
        data = FORMATS[self.format].write(u)
        try:
            if "input" in self.words.places:
                return self._by_files(data, values, seconds)
            return self._by_pipe(data, self.words.filled(values), seconds)
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            raise NoRoom(
                f"Cannot write a call's files in {tempfile.tempdir or 'a temporary folder'}: "
                f"{error.strerror}. Free some space, or name another folder in TMPDIR, then resume."
            ) from None
        finally:
            self.words.files.notice_changes()

    def _by_files(self, data: bytes, values: dict[str, Any], seconds: float) -> np.ndarray:
        process, reader = Process(), FORMATS[self.format](self.layout)
        paths = {name: process.folder / f"{name}{reader.suffix}" for name in ("input", "output")}
        try:
            paths["input"].write_bytes(data)
            os.utime(paths["input"], (time.time(), time.time() - BACKDATED))
            if "direction" in values:
                paths["direction"] = process.folder / f"direction{reader.suffix}"
                paths["direction"].write_bytes(reader.write(values["direction"]))
            written = paths["input"].stat().st_mtime_ns
            process.start(self.words.filled(values | paths), self.words.files)
            if (status := process.wait(seconds)) != 0:
                raise CallFailed(too_late(seconds) if status is None else f"{ending(status)}.")
            state = reader.read(self._output(paths, data, written))
            self._require_whole(reader)
        except BaseException as error:
            raise self._failure(process, error) from None
        process.end()
        return state

    def _output(self, paths: dict[str, Path], data: bytes, written: int) -> bytes:
        """With no `{output}`, it is the input file if that was rewritten, else what was printed.

        Fortran's STOP exits with 0, so only the time at which the input was `written` tells a
        program that gave up from one that wrote the same `data` again, at a fixed point.
        """
        if "output" in self.words.places:
            if not paths["output"].is_file():
                raise CallFailed("wrote no output file. It must write to the path in {output}.")
            return paths["output"].read_bytes()
        with suppress(FileNotFoundError):
            content = paths["input"].read_bytes()
            if content != data or paths["input"].stat().st_mtime_ns != written:
                self._rewrites = True
                return content
        if not self._rewrites and (printed := paths["input"].with_name(STDOUT).read_bytes()):
            return printed
        raise CallFailed(
            "gave its input file back unchanged, so the state there is stale. It must rewrite that "
            "file, or always print its answer."
        )

    def _require_whole(self, reader: Format) -> None:
        """A number that was cut is a number still, so only what usually follows it can tell."""
        if reader.open_ended and self._ends_numbers:
            raise Short("stops inside its last number, where its earlier answers ended their line")
        self._ends_numbers = not reader.open_ended

    def _by_pipe(self, data: bytes, words: list[str], seconds: float) -> np.ndarray:
        """Until the program has been seen to flush, a long silence makes its input be closed.

        A slow program then answers when it is done. One that answers at once, and does so again
        after a longer silence, has been holding its answers back.
        """
        held_back = False
        while True:
            pipe, began = self._pipe_for(words), time.monotonic()
            try:
                if pipe.child is None:
                    pipe.open(words, self.words.files)
                state = pipe.ask(data, seconds, self._patience)
                self._require_whole(pipe.reader)
                now = time.monotonic()
                at_once = pipe.closed_at is not None and now - pipe.closed_at < AT_ONCE
                if at_once and held_back:
                    raise CallFailed(f"answers only when its input is closed. {FLUSH}")
            except BaseException as error:
                if isinstance(error, Ended) and pipe.answers:  # it takes one state, and exits
                    pipe.end()
                    continue
                raise self._failure(pipe, error) from None
            if pipe.closed_at is None:
                self._patience = None
                self._idle.append(pipe)
                return state
            pipe.finish()
            self._patience, held_back = 2 * (now - began), at_once
            if not held_back:
                return state

    def _pipe_for(self, words: list[str]) -> Pipe:
        """A running program cannot be given other words, so new values start a new one."""
        with suppress(IndexError):  # none is idle
            pipe = self._idle.pop()
            if pipe.words == words and pipe.is_ours:
                return pipe
            pipe.finish()
        return Pipe(FORMATS[self.format](self.layout))

    def _failure(self, process: Process, error: BaseException) -> BaseException:
        """End the process. If the call has failed, keep its folder and say what went wrong."""
        failed = isinstance(error, CallFailed | Unreadable | OSError)
        failed &= getattr(error, "errno", None) not in NO_ROOM
        process.end(keep_folder=failed)
        if not failed:
            return error
        self._kept.append(process.folder)
        if len(self._kept) > KEPT_FOLDERS:
            shutil.rmtree(self._kept.pop(1), ignore_errors=True)
        what = str(error)
        if isinstance(error, Unreadable):
            state = "a short state" if isinstance(error, Short) else "no state"
            what = f"gave {state}: its output {error}."
        elif isinstance(error, OSError):
            what = f"could not be run: {error}."
        name = os.path.basename(self.words.words[0])
        return CallFailed(
            f"{name} {what}{process.last_words()}\nThe call's folder is kept: {process.folder}"
        )


class Derivative(Program):
    """A program's tangent-linear or adjoint model, which reads a direction beside the state."""

    reserved = (*Program.reserved, "direction")

    def _check_places(self, places: set[str]) -> None:
        if not {"input", "direction"} <= places:
            raise UserError(
                f'{self.key} needs the files of a state and a direction, as [./tlm,"{{input}}",'
                '"{direction}","{output}"].'
            )
        self.args = {name: x for name, x in self.args.items() if name in places}
        super()._check_places(places)

    def product(
        self, t: float, u: np.ndarray, w: np.ndarray, parameters: list[float]
    ) -> np.ndarray:
        """Its answer at the time `t` and the state `u`, for the direction `w`."""
        values = self.named(t, parameters) | {"direction": w}
        return self.in_time(lambda seconds: self.call(u, values, seconds))


def _finish(pipes: list[Pipe]) -> None:
    while pipes:
        pipes.pop().finish()
