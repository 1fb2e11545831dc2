"""The new state that a commit asks for, gathered object by object."""

from __future__ import annotations

from ..model.events import EventQueue
from ..model.hardware import Hardware
from ..model.memory import Framebuffer
from ..model.modes import Timing
from ..model.objects import DESTINATION, SOURCE, Connector, Crtc, Plane, State, Stateful


class AtomicState:
    """Changed copies of the states of some objects. The card's own are left as they are."""

    allow_modeset = True
    # For an async flip, what the driver makes of it: a value of `Hardware.async_flips`.
    async_flip: str | None = None
    # The queue that gets a flip event for each CRTC, and the user data in it.
    event: tuple[EventQueue, int] | None = None

    def __init__(self, hardware: Hardware) -> None:
        self.hardware = hardware
        self.new: dict[Stateful, State] = {}
        self.planes: list[Plane] = []
        self.crtcs: list[Crtc] = []
        self.connectors: list[Connector] = []
        self.modesets: set[Crtc] = set()
        self.in_fences: dict[Plane, int] = {}
        self.out_fences: dict[Stateful, int] = {}
        self.captures: dict[Connector, Framebuffer] = {}

    def state_of(self, thing: Stateful) -> State:
        return self.new.get(thing) or thing.state

    def mode_of(self, state: State) -> Timing | None:
        return self.hardware.objects[state["MODE_ID"]].mode if state["MODE_ID"] else None

    def touch(self, thing: Stateful) -> State:
        """Make an object part of the commit, with its CRTC. Return its new state."""
        state = self.new.get(thing)
        if state is None:
            state = self.new[thing] = thing.state.copy()
            if isinstance(thing, Crtc):
                self.crtcs.append(thing)
                return state
            if isinstance(thing, Plane):
                self.planes.append(thing)
                state["FB_DAMAGE_CLIPS"] = 0
            elif isinstance(thing, Connector):
                self.connectors.append(thing)
            if state["CRTC_ID"]:
                self.touch(self.hardware.objects[state["CRTC_ID"]])
        return state

    def route(self, thing: Plane | Connector, crtc: Crtc | None) -> None:
        self.touch(thing)["CRTC_ID"] = crtc.id if crtc else 0
        if crtc:
            self.touch(crtc)

    def place(
        self,
        plane: Plane,
        crtc: Crtc,
        framebuffer: Framebuffer,
        source: tuple[int, int, int, int],
        destination: tuple[int, int, int, int],
    ) -> None:
        self.route(plane, crtc)
        geometry = zip(SOURCE + DESTINATION, source + destination, strict=True)
        self.new[plane].update(geometry, FB_ID=framebuffer.id)

    def clear(self, plane: Plane) -> None:
        self.touch(plane).update(FB_ID=0, CRTC_ID=0)

    def connectors_on(self, crtc: Crtc) -> list[Connector]:
        every = self.hardware.connectors
        return [each for each in every if self.state_of(each)["CRTC_ID"] == crtc.id]

    def switch_off(self, crtc: Crtc) -> None:
        self.touch(crtc).update(ACTIVE=0, MODE_ID=0)
        for connector in self.connectors_on(crtc):
            self.route(connector, None)
