"""What the card catches that hardware would only show as a glitch, or not at all."""

import ctypes
import logging
import os

import pytest

import aiokms
from aiokms import VirtualCard
from aiokms.uapi import structs as s
from aiokms.uapi.ioctls import Ioctl
from tests.support.raw import MODESET, NONBLOCK, OVERLAY, errno_of


def scribble(client, picture, at=100):
    with client.map(picture.handle, picture.size) as memory:
        memory[at] ^= 1


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("at", [0, 64 * 48 * 4 - 1])
def test_a_write_into_the_picture_on_screen(make, strict, at):
    card, client = make(strict=strict)
    shown = client.light()
    scribble(client, shown, at)
    assert len(card.glitches) == strict
    assert all(f"framebuffer {shown.id} (64x48 XRGB8888)" in each for each in card.glitches)


def test_a_write_is_remembered_after_the_picture_has_left(make):
    card, client = make()
    shown = client.light()
    client.flip(client.picture().id)
    scribble(client, shown)  # The flip has been asked for, and has not happened.
    card.step()
    assert len(card.glitches) == 1
    card.glitches.clear()
    scribble(client, shown)
    assert card.glitches == []


def test_a_write_into_a_queued_picture_or_an_overlay(make):
    card, client = make()
    queued, overlay = client.picture(), client.picture(16, 16)
    client.commit({client.planes_of(OVERLAY)[0]: client.placed(overlay)})
    client.flip(queued.id)
    scribble(client, queued)
    scribble(client, overlay)
    assert len(card.glitches) == 2


def test_a_write_is_in_order_if_it_is_declared_or_the_screen_is_off(make):
    card, client = make()
    shown = client.light()
    scribble(client, shown)
    client.call(Ioctl.MODE_DIRTYFB, s.drm_mode_fb_dirty_cmd(shown.id))
    client.commit({client.crtc: {"ACTIVE": 0}}, MODESET)
    scribble(client, shown)
    assert card.glitches == []


def test_a_picture_may_be_drawn_until_its_fence_signals(make):
    card, client = make()
    picture, fence = client.picture(), os.eventfd(0)
    try:
        client.commit({client.primary: {"FB_ID": picture.id, "IN_FENCE_FD": fence}}, NONBLOCK)
        card.step(3)
        scribble(client, picture)
        assert card.flips == []
        os.eventfd_write(fence, 1)
    finally:
        os.close(fence)
    card.step()
    assert [flip.framebuffer_id for flip in card.flips] == [picture.id]
    assert card.glitches == []


@pytest.mark.anyio
async def test_a_view_that_is_kept_past_present_is_caught():
    card = VirtualCard("64x48", time="auto")
    async with aiokms.open_device(card) as device, aiokms.Presenter(device) as presenter:
        await presenter.run(lambda frame: frame.fill((frame.index, 0, 0)), frames=5)
        assert card.glitches == []
        frame = await anext(presenter)
        address = frame.pixels.ctypes.data
        await frame.present()
        # As a C library would, which no read-only flag stops.
        ctypes.memset(address, 7, 4)
    assert len(card.glitches) == 1


def test_what_a_file_holds_at_its_close_is_leaked(make):
    card, client = make()
    picture, blob = client.picture(), client.blob(b"four")
    client.gem_close(client.dumb().handle)
    held = card.allocated
    assert not card.leaked
    assert str(held) == (
        f"framebuffer {picture.id} (64x48 XRGB8888), buffer 1 (12288 bytes), blob {blob} (4 bytes)"
    )
    client.close()
    assert card.leaked == held
    assert not card.allocated


def test_a_closed_card_holds_no_fd(make):
    before = os.listdir("/proc/self/fd")
    _, client = make(writeback=True, time="auto")
    client.light(fill=b"\1")
    client.capture(client.picture())
    client.close()
    assert len(os.listdir("/proc/self/fd")) <= len(before)


def test_the_log_tells_why_a_call_was_refused(make, caplog):
    _, client = make()
    with caplog.at_level(logging.DEBUG, "aiokms.virtual"):
        assert errno_of(client.commit, {client.primary: {"CRTC_W": 5}}) == "ERANGE"
    assert caplog.messages == [f"ERANGE: plane {client.primary} cannot scale"]
