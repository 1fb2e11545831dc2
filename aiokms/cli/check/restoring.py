"""Whether the display is put back as it was found."""

from __future__ import annotations

from collections.abc import Iterator

from aiokms.kms.properties import NOT_STATE, KmsObject, lasting_value
from aiokms.session.device import Device

from .table import REPORT, Row

State = dict[str, object]

_MOST_NAMED = 5


def read_state(device: Device) -> State:
    """What decides the picture, by names such as "CRTC 40 mode". This can sleep in the kernel."""
    state: State = {}
    for crtc in device.crtcs:
        state[f"{crtc} active"] = crtc.active
        state[f"{crtc} mode"] = str(crtc.mode)
        state[f"{crtc} connectors"] = [each.id for each in crtc.connectors]
    for plane in device.planes:
        state[f"{plane} framebuffer"] = plane.framebuffer_id
    lit = [plane for plane in device.planes if plane.framebuffer_id]
    for owner in (*device.crtcs, *device.connectors, *lit):
        state.update(_properties(owner))
    return state


def _properties(owner: KmsObject) -> Iterator[tuple[str, object]]:
    for name, prop in owner.properties.items():
        if not prop.immutable and name not in NOT_STATE and name != "MODE_ID":
            yield f"{owner} {name}", lasting_value(prop, prop.raw)


def compare(before: State, after: State) -> Row:
    changed = [name for name, value in before.items() if after.get(name, value) != value]
    if not changed:
        return Row("restoring", "ok", "The mode, planes and properties are back as they were.")
    more = f" and {len(changed) - _MOST_NAMED} more" * (len(changed) > _MOST_NAMED)
    text = f"These are not as they were: {', '.join(changed[:_MOST_NAMED])}{more}."
    advice = f"Switch to another console and back (Ctrl-Alt-F2) for a picture. {REPORT}"
    return Row("restoring", "FAIL", text, advice)
