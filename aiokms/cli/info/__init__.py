"""`aiokms info`: what the cards have, and what they show. It changes nothing."""

from __future__ import annotations

import argparse
import asyncio
import json
from collections.abc import Callable
from typing import Any, TypeVar

from aiokms.errors import KmsError
from aiokms.opener.discovery import DeviceInfo, find_device, list_devices
from aiokms.opener.opening import open_device
from aiokms.session.device import Device
from aiokms.virtual import VirtualCard, dump_in_spec
from aiokms.virtual.dump import Dump

from .. import options
from ..terminal import describe, say, write_lines
from . import tree
from .dump import in_the_shape_of, read_card

T = TypeVar("T")

_Reader = Callable[[Device, dict[str, Any] | None], T]
"""It is given an open card, and the dump's entry that this was built from, if any."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_device(parser, "every card")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--properties", action="store_true", help="also list every property and modifier")
    add("--json", action="store_true", help="write a dump, in the format of `drm_info -j`")


def run(args: argparse.Namespace) -> int:
    asyncio.run(_print_dump(args) if args.json else _print_trees(args))
    return 0


async def _print_dump(args: argparse.Namespace) -> None:
    write_lines(json.dumps(await read_dump(args), indent=2).splitlines())


async def read_dump(args: argparse.Namespace) -> dict[str, Any]:
    """The cards that the options ask for, by their nodes."""

    def read(device: Device, entry: dict[str, Any] | None) -> Any:
        return read_card(device) if entry is None else in_the_shape_of(entry, read_card(device))

    found = await _read_cards(args, read)
    cards = {path: each for path, each in found.items() if not isinstance(each, DeviceInfo)}
    if not cards:
        find_device(None)  # Raises the reason.
    return cards


async def _print_trees(args: argparse.Namespace) -> None:
    def read(device: Device, entry: dict[str, Any] | None) -> tree.Node:
        # A dump's EDIDs are made up.
        return tree.of_card(device, properties=args.properties, monitors=entry is None)

    lines = []
    for path, each in (await _read_cards(args, read)).items():
        node = each if isinstance(each, tree.Node) else tree.of_renderer(path, each)
        lines += ["", *tree.draw(node)]
    write_lines(lines[1:])


async def _read_cards(args: argparse.Namespace, read: _Reader[T]) -> dict[str, Any]:
    """By node. A card that cannot do modesetting is its `DeviceInfo`, or its entry in a dump."""
    wanted = options.wanted_device(args)
    if wanted is None:
        return await _read_machine(read)
    if dump := dump_in_spec(wanted):
        return await _read_file(*dump, read)
    async with open_device(wanted, master=False) as device:
        return {device.path: read(device, None)}


async def _read_machine(read: _Reader[T]) -> dict[str, T | DeviceInfo]:
    """One card's failure does not hide the others."""
    found: dict[str, T | DeviceInfo] = {}
    errors = []
    for info in list_devices() or [find_device(None)]:
        if not info.can_modeset:
            found[info.path] = info
            continue
        try:
            async with open_device(info.path, master=False) as device:
                found[info.path] = read(device, None)
        except KmsError as error:
            errors.append(error)
    if errors and all(isinstance(each, DeviceInfo) for each in found.values()):
        raise errors[0]
    for each in errors:
        say(describe(each))
    return found


async def _read_file(path: str, wanted: str | None, read: _Reader[T]) -> dict[str, Any]:
    dump = Dump(path)
    cards = dump.cards if wanted is None else dict([dump.pick(wanted)])
    found = {node: card.value for node, card in cards.items()}
    # Without any CRTC, the file is no dump, and rebuilding a card will say what is amiss.
    for node in [node for node, each in cards.items() if each.get("crtcs").value] or cards:
        card = VirtualCard.from_dump(dump, node, strict=False)
        async with open_device(card, master=False) as device:
            found[node] = read(device, found[node])
    return found
