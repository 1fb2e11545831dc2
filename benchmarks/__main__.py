"""Run the benchmarks: the figures of docs/performance.md, each beside its target."""

from __future__ import annotations

import argparse
import json
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

from aiokms.testing import vm

from . import importing, pixels, sign

ROOT = Path(__file__).parent.parent
BOOTS = 3
# The most that a frame and a wake-up may cost, times C.
COST_TARGETS = {"asyncio": (1.7, 2.5), "uvloop": (1.4, 1.6), "trio": (2.5, 4.4)}
TIMING_ROWS = [
    ("prediction", "worst error of `frame.time_ns` in 300 frames, ms", "at most", 0.5),
    ("vsync median", "frame start to flip, 2 ms render, `vsync`: median, ms", None, 0),
    ("low-latency median", "the same with `low-latency`", "at most", 3.5),
    ("low-latency missed", "refreshes that it missed in 300 settled frames", "at most", 0),
    ("2 buffers", "fps with renders of 8 and 22 ms in turn, 2 buffers", None, 0),
    ("3 buffers", "the same with 3 buffers", "at least", 60),
    ("busy", "refreshes missed in 3,000 frames, beside 100 tasks at 100 Hz", "at most", 0),
    ("waiters", "cost of 1,000 vblank waiters, times 100", "at most", 10),
    ("displays", "cost of 10 virtual displays, times 1", "at most", 10),
    ("idle", "wake-ups of an idle presenter in 30 s", "at most", 30),
    ("allocation", "peak allocation while presenting, in pictures", "at most", 0.1),
]


INPUT_ROWS = [
    ("key to app", "from a key to the app: median, ms", None, 0),
    ("key median", "from a key to its flip, 2 ms render, `low-latency`: median, ms", None, 0),
    ("key worst", "the worst of 200, less one refresh", "at most", 4),
]


def in_guest(*arguments: str, **options: Any) -> Any:
    machine = vm.Machine(icount=True, **options)
    command = [sys.executable, "-m", "benchmarks.guest", *arguments]
    result = machine.run(command, cwd=ROOT, capture=True, timeout=1800)
    if result.returncode:
        sys.exit(result.stderr.decode(errors="replace"))
    return json.loads(result.stdout)


def table(*rows: tuple[object, ...]) -> None:
    for row in (rows[0], ("---",) * len(rows[0]), *rows[1:]):
        print("|", " | ".join(map(str, row)), "|")


def yes(met: bool) -> str:
    return "yes" if met else "no"


def build_peer() -> str:
    binary = ROOT / "build" / "flip_loop"
    binary.parent.mkdir(exist_ok=True)
    libdrm = subprocess.check_output(["pkg-config", "--cflags", "--libs", "libdrm"], text=True)
    source = ROOT / "benchmarks" / "flip_loop.c"
    subprocess.run(["cc", "-O2", "-o", binary, source, *libdrm.split()], check=True)
    return str(binary)


def show_cost() -> None:
    peer = build_peer()
    boots = [in_guest("cost", peer) for _ in range(BOOTS)]
    rows = []
    for loop in boots[0]:
        cells, met = [], []
        for column, target in enumerate(COST_TARGETS.get(loop, (None, None))):
            thousands = statistics.median(boot[loop][column] for boot in boots) / 1000
            ratio = statistics.median(boot[loop][column] / boot["C"][column] for boot in boots)
            cells += [f"{thousands:.0f}k", f"{ratio:.2f}", target or ""]
            met += [ratio <= target] if target else []
        rows.append((loop, *cells, yes(all(met)) if met else ""))
    table(("loop", "per frame", "times C", "target", "wake-up", "times C", "target", "met"), *rows)


def show_layers() -> None:
    rows = [
        (
            loop,
            f"{frame / 1e3:.0f}k",
            f"{move / 1e3:.0f}k",
            f"{move / frame:.2f}",
            1.5,
            yes(move <= 1.5 * frame),
        )
        for loop, (frame, move) in in_guest("layers").items()
    ]
    table(("loop", "plain frame", "cursor move", "ratio", "target", "met"), *rows)


def show_mirror() -> None:
    rows = [
        (case, f"{one / 1e3:.0f}k", f"{two / 1e3:.0f}k", f"{ratio:.2f}", 1.6, yes(ratio <= 1.6))
        for case, figures in in_guest("mirror", kernel="latest", displays=2).items()
        for one, two, ratio in [figures.values()]
    ]
    table(("case", "one display", "two", "ratio", "target", "met"), *rows)


def show_input() -> None:
    show_rows(in_guest("input", systemd=True), INPUT_ROWS)


def show_timing() -> None:
    show_rows(in_guest("timing"), TIMING_ROWS)


def show_rows(results: dict[str, float], cases: list[Any]) -> None:
    rows = []
    for key, text, side, target in cases:
        value = results[key]
        met = value <= target if side == "at most" else value >= target
        judged = (f"{side} {target:g}", yes(met)) if side else ("", "")
        rows.append((text, f"{value:.3g}", *judged))
    table(("case", "measured", "target", "met"), *rows)


def show_import() -> None:
    rows = [
        (name, f"{r:.2f}", "at most 1.3", yes(r <= 1.3)) for name, r in importing.measure().items()
    ]
    table(("case", "times numpy and anyio", "target", "met"), *rows)


PARTS = {
    "cost": show_cost,
    "timing": show_timing,
    "layers": show_layers,
    "mirror": show_mirror,
    "input": show_input,
    "import": show_import,
    "pixels": pixels.main,
    "sign": sign.main,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"only these: {', '.join(PARTS)}")
    names = parser.parse_args().parts or list(PARTS)
    if not set(names) <= set(PARTS):
        parser.error(f"choose from {', '.join(PARTS)}")
    for name in names:
        print(f"\n## {name}\n", flush=True)
        PARTS[name]()
