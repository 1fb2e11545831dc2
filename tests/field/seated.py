"""An app on a seat, for systemd to run. It shows one picture, and prints what happens."""

import ast
import asyncio
import os
import signal
import sys

import aiokms


async def print_keys(events):
    async for event in events:
        if event.phase == "down":
            print("key", event.name)


async def print_pauses(pauses, console):
    async for pause in pauses:
        print(f"paused: {pause.reason}" if pause.paused else f"resumed, active: {console.active}")


async def main(seat):
    async with (
        aiokms.open_device(seat=seat, stop_on=signal.SIGTERM) as device,
        aiokms.Console(device, mute_keyboard=True) as console,
        aiokms.Presenter(device, mode="640x480") as presenter,
        presenter.pauses() as pauses,
        presenter.input() as events,
    ):
        await presenter.run(lambda frame: frame.fill((0, 0, 255)), frames=1)
        if (worker := os.fork()) == 0:
            signal.pause()
        os.setpgid(worker, worker)  # Otherwise the terminal hangs up on it when the app ends.
        print("groups", os.getgroups())
        await asyncio.gather(print_keys(events), print_pauses(pauses, console))
    print("ended")


if __name__ == "__main__":
    try:
        asyncio.run(main(ast.literal_eval(sys.argv[1])))
    except aiokms.KmsError as error:
        print(type(error).__name__, error)
