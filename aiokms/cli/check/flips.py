"""Whether frames come steadily, when they are asked for, and between refreshes if need be."""

from __future__ import annotations

import errno
from collections.abc import AsyncIterator
from itertools import pairwise
from statistics import median_low

from aiokms.errors import IoctlError

from .bench import SECOND, Bench, Call
from .refresh import IDLE_NS
from .table import REPORT, Row

_STEADY_NS = 5 * SECOND
_LEAD_NS = SECOND // 4
_LEAST_ON_TIME = 0.98
_TEARING_ROUNDS, _FLIPS_IN_A_ROUND = 5, 3
_ASYNC_CAPABILITIES: dict[Call, str] = {
    "legacy": "ASYNC_PAGE_FLIP",
    "atomic": "ATOMIC_ASYNC_PAGE_FLIP",
}
_ASYNC_WORDS = {
    "absent": "is not offered",
    "refused": "is offered, and then refused",
    "waits": "is accepted, but waits for the vblank",
    "tears": "tears",
    "buffer only": "tears, from the second in a row",
}


async def try_steady(bench: Bench) -> AsyncIterator[Row]:
    """Nothing is drawn, so that only the driver and the machine can make a frame late."""
    end_ns = bench.now_ns() + _STEADY_NS
    sequences = []
    async for frame in bench.presenter:
        sequences.append((await frame.present()).sequence)
        if bench.now_ns() >= end_ns and len(sequences) > 3:
            break
    steps = [later - earlier for earlier, later in pairwise(sequences)]
    usual = max(median_low(steps), 1)
    late = sum(step > usual for step in steps)
    bench.found |= {"flips": len(steps), "late_flips": late, "refreshes_per_flip": usual}
    slow = f"Only 1 in {usual} refreshes gets a new frame"
    if late > (1 - _LEAST_ON_TIME) * len(steps):
        text = f"{late} of {len(steps)} frames came late, although nothing was drawn."
        advice = (
            "Stop other busy programs, set the CPU's governor to `performance`, and check again."
            f" If it stays so: {REPORT}"
        )
        yield Row("steady flips", "FAIL", text, advice)
    elif usual == 1:
        text = f"{_LEAST_ON_TIME:.0%} or more of the frames come on the very next refresh."
        yield Row("steady flips", "ok", text)
    elif bench.found.get("vblank") in ("none", "refused"):
        text = f"{slow}, as the driver's copy is slow. Give `damage=` to copy less."
        yield Row("steady flips", "note", text)
    else:
        advice = f"Try a smaller --mode, or pace your app with `every={usual}`. {REPORT}"
        yield Row("steady flips", "FAIL", f"{slow}, although nothing was drawn.", advice)


async def try_timed_frame(bench: Bench) -> AsyncIterator[Row]:
    await bench.sleep(IDLE_NS)
    refreshes = bench.found.get("refreshes_per_flip", 1)
    target_ns = bench.now_ns() + _LEAD_NS
    flip = await (await anext(bench.presenter)).present(time_ns=target_ns)
    error_ns = flip.timestamp_ns - target_ns
    bench.found["timed_frame_error_ms"] = round(error_ns / 1e6, 3)
    start = f"After {IDLE_NS // SECOND} s of idling, a frame came"
    if abs(error_ns) <= (refreshes + 1) * bench.period_ns:
        yield Row("timed frame", "ok", f"{start} within {refreshes + 1} refreshes of its time.")
    else:
        text = f"{start} {abs(error_ns) / 1e6:.0f} ms too {'late' if error_ns > 0 else 'early'}."
        advice = f"Add drm.vblankoffdelay=0 to the kernel's command line. {REPORT}"
        yield Row("timed frame", "FAIL", text, advice)


async def try_tearing(bench: Bench) -> AsyncIterator[Row]:
    found = {call: await _try_async_flips(bench, call) for call in _ASYNC_CAPABILITIES}
    bench.found["tearing"] = found
    if set(found.values()) == {"absent"}:
        text = "The driver has no async flips."
    else:
        legacy, atomic = (_ASYNC_WORDS[each] for each in found.values())
        text = f"The legacy async flip {legacy}. The atomic one {atomic}."
    can_tear = {"tears", "buffer only"} & set(found.values())
    yield Row("tearing", "ok" if can_tear else "note", text)


async def _try_async_flips(bench: Bench, call: Call) -> str:
    is_possible = call == "legacy" or bench.device.atomic
    if not (is_possible and bench.file.capability(_ASYNC_CAPABILITIES[call])):
        return "absent"
    rounds = []
    for _ in range(_TEARING_ROUNDS):
        await bench.flip(call)
        try:
            rounds.append([await _tears(bench, call) for _ in range(_FLIPS_IN_A_ROUND)])
        except IoctlError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise
            return "refused"
    first, *_, last = (sum(each) > len(each) / 2 for each in zip(*rounds, strict=True))
    return "waits" if not last else "tears" if first else "buffer only"


async def _tears(bench: Bench, call: Call) -> bool:
    """Whether an async flip is done before the next refresh."""
    if bench.found.get("vblank") == "counted":
        before = bench.crtc.last_vblank().sequence & 0xFFFF_FFFF
        return (await bench.flip(call, tearing=True)).sequence == before
    # The flip before has just ended, so one that waits takes most of a refresh.
    flip = await bench.flip(call, tearing=True)
    return flip.read_ns - flip.sent_ns < bench.period_ns / 2
