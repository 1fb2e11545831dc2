"""The ioctls that read a vblank counter or wait on it."""

from __future__ import annotations

import errno
from functools import partial

from ...uapi import constants as c
from ...uapi import structs as s
from ..abi import U32_MAX, U64_MAX, invalid, refusal, signed
from ..clock.timeline import ManualTimeline
from ..driver.file import File
from ..model.counter import Listener, VblankCounter, has_passed
from ..model.objects import Crtc

_WAIT_FLAGS = (
    c.VBLANK_RELATIVE
    | c.VBLANK_HIGH_CRTC_MASK
    | c.VBLANK_EVENT
    | c.VBLANK_NEXTONMISS
    | c.VBLANK_SECONDARY
)
_LONGEST_SLEEP_NS = 3 * 10**9


def _check_supported(file: File) -> None:
    if file.hardware.options.vblank in (False, "flips only"):
        raise refusal(errno.EOPNOTSUPP, "the driver has no vblank")


def running_counter(file: File, crtc: Crtc) -> VblankCounter:
    counter = file.hardware.scanouts[crtc].counter
    if not counter.running:
        raise invalid(f"CRTC {crtc.id} is off")
    if file.hardware.options.vblank == "refused":
        raise invalid("the driver cannot turn the vblank interrupt on")
    return counter


def _queue(
    file: File, counter: VblankCounter, last: tuple[int, int], target: int, send: Listener
) -> int:
    """Send an event at the target, or now if that has passed. Return the event's sequence."""
    file.events.reserve()
    if has_passed(last[0], target):
        send(*last)
        return last[0]
    counter.call_at(last[0] + (target - last[0] & U64_MAX), send, file)
    return target


def _sleep(file: File, counter: VblankCounter, target: int) -> bool:
    """Return whether the sleep ended before the kernel's time limit."""
    timeline = file.hardware.timeline
    outcome: list[bool] = []
    limit_ns = timeline.now_ns() + _LONGEST_SLEEP_NS
    limit = timeline.schedule(limit_ns, "sleep", lambda _: outcome.append(False))
    counter.call_at(target, lambda *_: outcome.append(True), limit)
    try:
        if timeline.completes_at_once and isinstance(timeline, ManualTimeline):
            timeline.run_until(min(counter.time_of(target), limit_ns))
        timeline.wait(lambda: bool(outcome))
    finally:
        timeline.cancel(limit)
        counter.cancel(limit)
    return outcome[0]


def wait_vblank(file: File, arg: s.drm_wait_vblank) -> None:
    _check_supported(file)
    request, timeline = arg.request, file.hardware.timeline
    flags = request.type
    if flags & ~_WAIT_FLAGS:
        raise invalid("unknown flags")
    index = (flags & c.VBLANK_HIGH_CRTC_MASK) >> c.VBLANK_HIGH_CRTC_SHIFT
    index = index or bool(flags & c.VBLANK_SECONDARY)
    crtcs = file.crtcs()
    if index >= len(crtcs):
        raise invalid(f"there is no CRTC of index {index}")
    counter = running_counter(file, crtcs[index])
    last = counter.use(timeline.now_ns())
    relative = flags & c.VBLANK_RELATIVE
    target = last[0] + (request.sequence if relative else signed(request.sequence - last[0], 32))
    request.type &= ~c.VBLANK_RELATIVE
    if flags & c.VBLANK_NEXTONMISS and has_passed(last[0], target):
        target = last[0] + 1
        request.type &= ~c.VBLANK_NEXTONMISS
    if flags & c.VBLANK_EVENT:
        send = partial(file.events.send_vblank, c.EVENT_VBLANK, request.signal, crtcs[index].id)
        arg.reply.sequence = _queue(file, counter, last, target, send) & U32_MAX
        return
    ahead = target - last[0] & U64_MAX
    in_time = has_passed(last[0], target) or _sleep(file, counter, last[0] + ahead)
    sequence, when_ns = counter.last(timeline.now_ns())
    arg.reply.sequence = sequence & U32_MAX
    arg.reply.tval_sec, arg.reply.tval_usec = divmod(file.events.stamp(when_ns) // 1000, 1_000_000)
    if not in_time:
        raise refusal(errno.EBUSY, "the vblank did not come within three seconds")


def _find_crtc(file: File, id: int) -> Crtc:
    if not file.hardware.options.sequence_ioctls:
        raise invalid("the kernel lacks this ioctl")
    _check_supported(file)
    return file.find(Crtc, id)


def get_sequence(file: File, arg: s.drm_crtc_get_sequence) -> None:
    crtc = _find_crtc(file, arg.crtc_id)
    sequence, when_ns = running_counter(file, crtc).use(file.hardware.timeline.now_ns())
    arg.active = bool(crtc.state["MODE_ID"])
    arg.sequence, arg.sequence_ns = sequence, file.events.stamp(when_ns)


def queue_sequence(file: File, arg: s.drm_crtc_queue_sequence) -> None:
    crtc = _find_crtc(file, arg.crtc_id)
    if arg.flags & ~(c.CRTC_SEQUENCE_RELATIVE | c.CRTC_SEQUENCE_NEXT_ON_MISS):
        raise invalid("unknown flags")
    counter = running_counter(file, crtc)
    last = counter.use(file.hardware.timeline.now_ns())
    target = arg.sequence + (last[0] if arg.flags & c.CRTC_SEQUENCE_RELATIVE else 0)
    if arg.flags & c.CRTC_SEQUENCE_NEXT_ON_MISS and has_passed(last[0], target):
        target = last[0] + 1
    arg.sequence = _queue(
        file, counter, last, target, partial(file.events.send_sequence, arg.user_data)
    )
