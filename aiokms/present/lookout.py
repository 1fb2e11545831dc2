"""Noticing that a display may no longer be as its output left it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from ..errors import KmsError
from ..kms.changes import Change
from ..session.parts import DeviceParts
from .config import ConfigChooser
from .probe import looks_taken, looks_woken, user_has_changed
from .scanout import Scanout
from .scene import Scene
from .state import Machine, State

_CHECK_NS = 1_000_000_000


class Watched(Protocol):
    scanout: Scanout

    def notice(self) -> None:
        """Probe the display, and set it right."""

    def check_shortcuts(self) -> bool:
        """Call every second. Return whether frames flow on the steady path."""


class Lookout:
    """Listens for hotplug and changes of master, and looks for what sends no notice."""

    def __init__(
        self,
        parts: DeviceParts,
        output: Watched,
        machine: Machine,
        chooser: ConfigChooser,
        scenes_in_use: Callable[[], list[Scene]],
    ) -> None:
        self._parts, self._dispatcher, self._output = parts, parts.dispatcher, output
        self._machine, self._chooser, self._scenes_in_use = machine, chooser, scenes_in_use

    async def listen(self) -> None:
        await self._parts.hotplug.add(self._on_hotplug)
        await self._parts.changes.add(self._on_change)

    def stop_listening(self) -> None:
        self._parts.hotplug.remove(self._on_hotplug)
        self._parts.changes.remove(self._on_change)

    def start_polling(self) -> None:
        """Call after the first modeset."""
        self._dispatcher.polls.start_in(_CHECK_NS, self._poll)

    def stop_polling(self) -> None:
        self._dispatcher.polls.stop(self._poll)

    def _on_hotplug(self, _: object) -> None:
        output, displays = self._output, self._parts.hotplug.displays
        is_active = self._machine.state is State.ACTIVE
        if not is_active or self._chooser.is_affected(output.scanout.config, displays):
            output.notice()

    def _on_change(self, change: Change) -> None:
        if change is not Change.USER_MODESET:
            self._machine.master_changed(is_master=change is Change.MASTER_REGAINED)
        elif self._can_look(State.ACTIVE) and not user_has_changed(
            self._parts, self._output.scanout.config
        ):
            self._check_display()  # It may have been another display's, which must cost no frame.
            return
        self._output.notice()

    def _poll(self) -> None:
        """Neither a lost card nor the console taking the display sends a notice."""
        self.start_polling()
        if self._output.check_shortcuts() and self._parts.file.atomic:
            return  # Each of those commits would tell.
        self._dispatcher.check_for_loss()
        if self._can_look(State.ACTIVE):
            self._check_display()
        elif self._can_look(State.PAUSED) and self._machine.reason == "asleep":
            with suppress(KmsError):
                if looks_woken(self._parts, self._output.scanout.config):
                    self._output.notice()

    def _can_look(self, state: State) -> bool:
        # While a thread is in a commit, the kernel would make the loop wait for it.
        return self._machine.state is state and not self._dispatcher.threads

    def _check_display(self) -> None:
        with suppress(KmsError):
            if not looks_taken(self._parts, self._output.scanout.config, self._scenes_in_use()):
                return
        self._output.notice()
