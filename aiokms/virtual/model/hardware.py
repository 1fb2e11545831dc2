"""The inside of a virtual card: its objects, its open files, and who is master."""

from __future__ import annotations

import errno
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from ...uapi import constants as c
from ..abi import refusal
from ..clock.autotime import AutoTimeline
from ..clock.timeline import ManualTimeline, Timeline
from ..options import Options
from ..records import Allocations
from .faults import Faults
from .hotplug import Notices
from .memory import Blob, Buffer, Extent, Framebuffer
from .objects import (
    CURSOR,
    DISCONNECTED,
    PRIMARY,
    Connector,
    Crtc,
    Encoder,
    Plane,
    State,
    Stateful,
)
from .recorder import Recorder
from .scanout import Scanout
from .waker import Waker

T = TypeVar("T")

_TIMELINES = {"real": Timeline, "manual": ManualTimeline, "auto": AutoTimeline}
_FIRST_MAP_OFFSET = 1 << 32
_ASYNC_FLIPS = {
    False: ("tears", "tears"),  # The capabilities are off, unless a dump has them on.
    True: ("tears", "tears"),
    "refused": ("refused", "refused"),
    "legacy only": ("tears", "waits"),
    "buffer only": ("buffer only", "buffer only"),
}


class OpenFile(Protocol):
    """What the card needs of its files. `driver.file.File` is the only kind."""

    waker: Waker

    def allocations(self) -> Allocations: ...
    def rearm(self, wake_ns: int | None) -> None: ...
    def is_unused(self) -> bool: ...
    def release(self) -> None: ...


class Hardware:
    """Everything here is guarded by `timeline.lock`."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.timeline = _TIMELINES[options.time](self.rearm, self.poll_fences)
        self.path = "virtual"
        self.driver = ("virtual", (1, 0, 0), "0", "aiokms virtual card")
        self.capabilities: dict[int, int] = {}
        self.client_capabilities: set[int] = set()
        self.size_limits = (1, 8192, 1, 8192)
        # What becomes of an async flip by each call, where its capability is on.
        self.async_flips = dict(
            zip(("legacy", "atomic"), _ASYNC_FLIPS[options.async_flips], strict=True)
        )

        self.objects: dict[int, Any] = {}
        self.connectors: list[Connector] = []
        self.encoders: list[Encoder] = []
        self.crtcs: list[Crtc] = []
        self.planes: list[Plane] = []
        self.scanouts: dict[Crtc, Scanout] = {}
        self.buffers: dict[int, Buffer] = {}
        self.console: dict[Stateful, State] = {}
        self._next_map_offset = _FIRST_MAP_OFFSET

        self.files: list[OpenFile] = []
        # Files that only a mapping or a lease's fd keeps open. `catch_up` polls for their end.
        self.lingering: list[OpenFile] = []
        self.master: OpenFile | None = None
        self.listeners: list[Notices] = []
        self.faults = Faults()
        # Whether the driver has let go of the card while its open files still answer.
        self.unregistered = False

        self.recorder = Recorder(options)
        self.leaked = Allocations()
        self.viewer: Callable[[bool], None] | None = None
        self.viewer_due_ns = 0

    @property
    def is_present(self) -> bool:
        return not (self.faults.fatal or self.unregistered)

    def free_id(self) -> int:
        """Return the lowest unused id, as the kernel does. So stale ids are soon reused."""
        return next(id for id in itertools.count(1) if id not in self.objects)

    def add(self, thing: T) -> T:
        self.objects[thing.id] = thing  # type: ignore[attr-defined]
        if isinstance(thing, Connector):
            self.connectors.append(thing)
        elif isinstance(thing, Encoder):
            self.encoders.append(thing)
        elif isinstance(thing, Plane):
            self.planes.append(thing)
        elif isinstance(thing, Crtc):
            self.crtcs.append(thing)
            self.scanouts[thing] = Scanout(thing, self.options, self.timeline, self.recorder)
        return thing

    def _forget(self, thing: Blob | Framebuffer) -> None:
        del self.objects[thing.id]

    def new_blob(self, data: bytes, id: int = 0) -> Blob:
        return self.add(Blob(id or self.free_id(), data, self._forget))

    def new_framebuffer(
        self,
        size: tuple[int, int],
        fourcc: int,
        modifier: int,
        extents: Sequence[Extent],
        id: int = 0,
    ) -> Framebuffer:
        id = id or self.free_id()
        return self.add(Framebuffer(id, size, fourcc, modifier, extents, self._forget))

    def new_buffer(self, size: int) -> Buffer:
        offset = self._next_map_offset
        self.buffers[offset] = buffer = Buffer(size, offset, lambda _: self.buffers.pop(offset))
        self._next_map_offset += -(-size // 65536) * 65536
        return buffer

    def find(self, kind: type[T], id: int) -> T:
        thing = self.objects.get(id)
        if thing is None or not isinstance(thing, kind):
            raise refusal(errno.ENOENT, f"there is no {kind.__name__.lower()} {id}")
        return thing

    def stateful(self) -> Iterator[Stateful]:
        return itertools.chain(self.crtcs, self.planes, self.connectors)

    def capability(self, name: str) -> int:
        return self.capabilities.get(c.CAPABILITIES[name], 0)

    def assign_planes(self) -> None:
        """Tell each CRTC its planes. The legacy ioctls reach one primary and one cursor."""
        taken: set[Plane | None] = set()
        for crtc in self.crtcs:
            crtc.planes = [plane for plane in self.planes if plane.possible_crtcs & crtc.mask]
            free = [plane for plane in crtc.planes if plane not in taken]
            free.sort(key=lambda plane: plane.state["CRTC_ID"] != crtc.id)
            crtc.primary = next((each for each in free if each.state["type"] == PRIMARY), None)
            crtc.cursor = next((each for each in free if each.state["type"] == CURSOR), None)
            taken |= {crtc.primary, crtc.cursor}

    def hold_references(self, thing: Stateful, state: State) -> None:
        for name in thing.counted:
            if state[name]:
                self.objects[state[name]].hold()

    def replace_states(self, states: dict[Stateful, State]) -> None:
        # Drop the old references last: a blob or framebuffer may be moving to another object.
        replaced = []
        for thing, state in states.items():
            old, thing.state = thing.state, state
            for name in thing.counted:
                if old[name] != state[name]:
                    replaced.append(old[name])
                    if state[name]:
                        self.objects[state[name]].hold()
        for id in replaced:
            if id:
                self.objects[id].drop()

    def probe(self, connector: Connector) -> None:
        found = connector.vacant if connector.status == DISCONNECTED else connector.monitor
        if found.edid != connector.probed.edid and "EDID" in connector.state:
            edid_id = self.new_blob(found.edid).id if found.edid else 0
            self.replace_states({connector: {**connector.state, "EDID": edid_id}})
        connector.probed = found

    def poll_fences(self) -> bool:
        """Let flips go whose fences are signalled. Return whether any still waits."""
        return any([scanout.poll_fences() for scanout in self.scanouts.values()])  # noqa: C419

    def catch_up(self) -> None:
        """Do the work that has come due since the last call."""
        self.timeline.catch_up()
        for file in self.files:
            if file.waker.fences:
                self.poll_fences()
                break
        while self.lingering and (ended := [file for file in self.lingering if file.is_unused()]):
            self.lingering.remove(ended[0])
            ended[0].release()

    def rearm(self) -> None:
        """Make each file readable when it next needs a call."""
        wake_ns = self.timeline.wake_ns()
        for file in self.files:
            file.rearm(wake_ns)

    def announce(self, connector: Connector | None = None) -> None:
        """Send a hotplug notice. Without a master, the console probes the connector itself."""
        if connector and self.master is None:
            self.probe(connector)
        self.timeline.note_aside("hotplug")
        if not (self.is_present and self.options.hotplug_notices):
            self.timeline.note_silent_change()
        for listener in self.listeners:
            listener.post()

    def die(self, code: int) -> None:
        self.faults.fatal = code
        for scanout in self.scanouts.values():
            scanout.hurry(skip_fences=True)
            scanout.counter.stop(self.timeline.now_ns())
        self.announce()
