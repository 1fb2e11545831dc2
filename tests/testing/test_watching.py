"""The test kit on a device that only watches, while another one has the display."""

import anyio
import numpy as np
import pytest

import aiokms
from aiokms.testing import assert_screen, read_screen, record_flips
from aiokms.testing.observer import FlipTracker, Look
from aiokms.uapi.ioctls import Ioctl
from tests.support.kms import HEIGHT, WIDTH, every_driver, intercept, lit, open_fds, plane_of
from tests.support.pictures import BLUE, GREEN, RED, noise

pytestmark = pytest.mark.anyio


@pytest.fixture
async def output(kms_device, kms_where):
    async with lit(kms_device, kms_where) as output:
        yield output


@pytest.fixture
async def watcher(output, kms_where):
    async with aiokms.open_device(kms_where, master=False) as watcher:
        yield watcher


@every_driver
@pytest.mark.kms_kernel
@pytest.mark.parametrize("shares", [True, False])
async def test_it_reads_the_other_programs_buffer_and_keeps_nothing(output, watcher, shares):
    def share_nothing(request, argument):
        if request == Ioctl.PRIME_HANDLE_TO_FD:
            raise OSError(38, "no PRIME")

    if not shares:
        intercept(watcher, share_nothing)
    picture = noise(WIDTH, HEIGHT)
    await output.crtc.page_flip(await output.framebuffer(picture))
    before = open_fds()
    assert_screen(watcher, picture)
    assert open_fds() == before
    with watcher.create_buffer(64, 64) as buffer:
        assert buffer.handle == 1


@pytest.mark.kms_kernel
@pytest.mark.guest("latest")
async def test_it_reads_a_video_whose_planes_are_in_buffers_of_their_own(output, watcher):
    device, overlay = output.device, plane_of(output.device, output.crtc, "overlay")
    with device.create_buffer(16, 32) as luma, device.create_buffer(16, 16) as chroma:
        luma.pixels[:], chroma.pixels[:] = 63, (102, 240, 102, 240)
        async with device.add_framebuffer([luma, chroma], 64, 32, "NV12") as video:
            request = aiokms.AtomicRequest().place(overlay, output.crtc, video)
            request.set(overlay, "COLOR_ENCODING", "ITU-R BT.709 YCbCr")
            await device.commit(request.set(overlay, "COLOR_RANGE", "YCbCr limited range"))
            # vkms's own capture is no judge here: it takes the chroma from the first buffer too.
            assert_screen(read_screen(watcher)[:32, :64], RED, tolerance=2)


@pytest.mark.kms_virtual
async def test_without_root_it_cannot_read(watcher):
    with pytest.raises(aiokms.UnsupportedError, match="only root"):
        read_screen(watcher)


@every_driver
async def test_it_records_the_other_programs_flips(output, watcher, kms_where):
    colors, events = [RED, GREEN, BLUE], []
    with record_flips(watcher, pictures=True) as flips:
        for color in colors:
            events.append(await output.crtc.page_flip(await output.framebuffer(color)))
            while len(flips) < len(events):  # In step, so that the machine's speed is no matter.
                await output.crtc.wait_vblank()
    assert [flip.crtc_id for flip in flips] == [output.crtc.id] * 3
    if not isinstance(kms_where, aiokms.VirtualCard):
        for flip, color in zip(flips, colors, strict=True):
            assert_screen(flip.picture, color)


@pytest.mark.kms_kernel
@pytest.mark.timing
async def test_the_record_agrees_with_the_events_that_the_program_gets(output, watcher):
    buffers, events = [await output.framebuffer(RED), output.first], []
    with record_flips(watcher) as flips:
        for index in range(20):
            if index % 5 == 4:
                await output.crtc.wait_vblank(2)
            events.append(await output.crtc.page_flip(buffers[index % 2]))
    assert [flip.sequence for flip in flips] == [event.sequence for event in events]
    assert [flip.missed for flip in flips[1:]] == [event.missed for event in events[1:]]
    times = [[each.timestamp_ns for each in either] for either in (flips, events)]
    assert np.allclose(*times, rtol=0, atol=1000)  # An event has only microseconds.


@pytest.mark.kms_kernel
async def test_drawing_on_screen_is_not_taken_for_a_still_picture(output, watcher):
    with pytest.raises(aiokms.UnsupportedError, match="saw no flip"), record_flips(watcher):
        output.first.fill(RED)


async def test_a_display_that_is_off_is_not_taken_for_one_either(output, watcher):
    await output.crtc.disable()
    with pytest.raises(aiokms.CrtcOffError, match="nothing flipped"), record_flips(watcher):
        await anyio.lowlevel.checkpoint()


async def test_a_device_that_is_neither_master_nor_watcher_says_so(output, kms_where):
    async with aiokms.open_device(kms_where) as device:
        with pytest.raises(aiokms.UnsupportedError, match="master=False"), record_flips(device):
            await output.crtc.page_flip(output.first)


async def test_a_lost_card_is_raised(watcher, kms_card):
    with pytest.raises(aiokms.DeviceLostError), record_flips(watcher):
        kms_card.lose()


@pytest.mark.parametrize(
    ("looks", "expected", "unseen"),
    [
        ("0a 0a 1a 2a", [], 0),
        ("0a 0b 1b 1a 2a 2b 3b", [(1, 0, False), (2, 0, False), (3, 0, False)], 0),
        ("0a 0b 1b 2b 3a 4a", [(1, 0, False), (4, 2, False)], 0),
        # One asked for just before refresh 1 is seen only after it.
        ("0a 1b 1a 2a", [(1, 0, False), (2, 0, False)], 0),
        ("0a 0b 1b 5a 6a 6b 7b", [(1, 0, False), (6, 0, True), (7, 0, False)], 3),
        ("0a 0b", [(1, 0, True)], 0),
        ("0a 0b 1b off 9a 10a", [(1, 0, False), (10, 0, False)], 0),
    ],
)
def test_looks_become_flips(looks, expected, unseen):
    flips = []
    tracker = FlipTracker(7, int, lambda flip, _: flips.append(flip))
    for word in looks.split():
        sequence = 0 if word == "off" else int(word[:-1])
        look = Look(frozenset({(1, ord(word[-1]))}), sequence, 1000 + sequence * 20, 20)
        tracker.note(None if word == "off" else look)
    tracker.finish()
    assert [(flip.sequence, flip.missed, flip.estimated) for flip in flips] == expected
    assert all(flip.timestamp_ns == 1000 + flip.sequence * 20 for flip in flips)
    assert tracker.unseen == unseen
