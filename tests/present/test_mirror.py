"""One app on several displays of the virtual card."""

import errno
import itertools
import logging
import threading
from contextlib import asynccontextmanager

import anyio
import numpy as np
import pytest

import aiokms
from aiokms import Presenter, VirtualCard, VirtualDisplay
from aiokms.events.vblanks import VblankSource
from aiokms.present import replica
from tests.support.cables import display_state, pausing, until
from tests.support.cancelling import cancel_at
from tests.support.pictures import noise, plain

pytestmark = pytest.mark.anyio

RED, GREEN, BLUE, WHITE, BLACK = (255, 0, 0), (0, 255, 0), (0, 0, 255), (255,) * 3, (0, 0, 0)
FIRST, SECOND, THIRD = "Virtual-1", "Virtual-2", "Virtual-3"


@asynccontextmanager
async def opened(*displays, atomic=True, **options):
    """Whatever a test does, nothing may tear or leak."""
    card = VirtualCard(*displays, **{"time": "auto", **options})
    async with aiokms.open_device(card, atomic=atomic) as device:
        yield card, device
        assert not card.allocated
    assert (card.glitches, bool(card.leaked)) == ([], False)


def quarters(width, height):
    """A picture that tells how it was turned and where it was put."""
    colors = np.array([[RED, GREEN], [BLUE, WHITE]], np.uint8)
    return colors.repeat(height // 2, 0).repeat(width // 2, 1)


def on_black(picture, width, height):
    screen, (rows, columns, _) = plain(width, height, BLACK).copy(), picture.shape
    top, left = (height - rows) // 2, (width - columns) // 2
    screen[top : top + rows, left : left + columns] = picture
    return screen


def resembles(screen, expected):
    """Equal, but for the pixels beside an edge, which scaling may blur."""
    shifts = itertools.product((-1, 0, 1), repeat=2)
    flat = np.all([np.roll(expected, by, (0, 1)) == expected for by in shifts], axis=(0, 3))
    return screen.shape == expected.shape and (screen[flat] == expected[flat]).all()


async def shows(card, expected, connector=SECOND):
    """Let time pass until it does."""

    def has_come():
        card.advance(5_000_000)
        return resembles(card.screen(connector), expected)

    await until(has_come)


async def animate(presenter, frames):
    """Return the refreshes that were missed, and the last colour."""
    flips = []
    for _ in range(frames):
        frame = await anext(presenter)
        frame.fill(color := (frame.index % 256, 77, 0))
        flips.append(await frame.present())
    return sum(each.missed for each in flips[1:]), color


def flips_on(card, device, connector):
    crtc = device.connector(connector).crtc
    return [each for each in card.flips if each.crtc_id == crtc.id]


@pytest.mark.parametrize("atomic", [True, False])
async def test_displays_of_one_size_share_every_buffer(atomic):
    async with (
        opened("64x48", "64x48", "64x48", atomic=atomic) as (card, device),
        Presenter(device, mirror=True) as presenter,
    ):
        missed, color = await animate(presenter, 20)
        for name in SECOND, THIRD:
            await shows(card, plain(64, 48, color), name)
            ours = {each.framebuffer_id for each in flips_on(card, device, FIRST)}
            theirs = [each.framebuffer_id for each in flips_on(card, device, name)]
            assert len(theirs) >= 20
            assert set(theirs) <= ours
        assert missed == 0


@pytest.mark.parametrize("scaling", [False, True])
@pytest.mark.parametrize(
    ("size", "fitted"), [((128, 96), (128, 96)), ((160, 96), (128, 96)), ((32, 40), (32, 24))]
)
async def test_another_size_is_fitted_with_the_layers(size, fitted, scaling, monkeypatch):
    threads, paint = [], replica.Replica.paint
    monkeypatch.setattr(
        replica.Replica, "paint", lambda *a: threads.append(threading.get_ident()) or paint(*a)
    )
    async with (
        opened("64x48", "{}x{}".format(*size), scaling=scaling) as (card, device),
        Presenter(device, mirror=SECOND) as presenter,
    ):
        await presenter.show(quarters(64, 48))
        await shows(card, on_black(expected := quarters(*fitted), *size))
        layer, unit = presenter.add_layer(), fitted[0] // 4
        layer.show(plain(16, 16, (9, 99, 199)))
        for column in 0, 2:
            layer.position = 16 * column, 16
            await presenter.update()
            picture = expected.copy()
            picture[unit : 2 * unit, column * unit : (column + 1) * unit] = 9, 99, 199
            await shows(card, on_black(picture, *size))
        assert bool(threads) != scaling, "a plane that scales needs no copy"
        assert threading.get_ident() not in threads


@pytest.mark.parametrize("scaling", [False, True])
async def test_a_layer_does_not_reach_into_the_black_bars(scaling):
    async with (
        opened("64x48", "128x48", scaling=scaling) as (card, device),
        Presenter(device, mirror=True) as presenter,
    ):
        layer = presenter.add_layer()
        layer.show(plain(40, 48, GREEN))
        layer.position = -20, 0
        await presenter.show(plain(64, 48, RED))
        await shows(card, on_black(await presenter.screenshot(), 128, 48))


@pytest.mark.parametrize("overlays", [0, 3])
async def test_layers_look_the_same_with_or_without_planes(overlays):
    async with (
        opened("64x48", "64x48", overlays=overlays, cursor=False) as (card, device),
        Presenter(device, mirror=True) as presenter,
    ):
        layer = presenter.add_layer()
        layer.show(noise(20, 20))
        await presenter.show(noise(64, 48, seed=1))
        for x in range(0, 30, 10):
            layer.position = x, 5
            await presenter.update()
            await until(lambda: card.step() or (card.screen(SECOND) == card.screen()).all())


@pytest.mark.parametrize("scaling", [False, True])
@pytest.mark.parametrize("rotation", [0, 90])
@pytest.mark.parametrize(("orientation", "turns"), [("Normal", 0), ("Left Side Up", 1)])
async def test_each_display_is_turned_as_it_is_mounted(rotation, orientation, turns, scaling):
    first = "48x64" if rotation else "64x48"
    second = VirtualDisplay("96x160" if turns else "160x96", orientation=orientation)
    async with (
        opened(first, second, scaling=scaling) as (card, device),
        Presenter(device, rotation=rotation, mirror=True) as presenter,
    ):
        presenter.add_layer().show(quarters(16, 8))
        await presenter.show(quarters(64, 48))
        expected = quarters(128, 96)
        expected[:16, :32] = quarters(32, 16)
        await shows(card, np.rot90(on_black(expected, 160, 96), turns))


@pytest.mark.parametrize("buffers", [2, 3])
@pytest.mark.parametrize("second", ["64x48@7", "64x48@50", "64x48@59.9", "64x48@144", "32x24@24"])
async def test_another_rate_holds_nothing_up_and_ends_on_the_last_picture(second, buffers):
    async with (
        opened("64x48@60", second) as (card, device),
        Presenter(device, buffers=buffers, mirror=True) as presenter,
    ):

        def render(frame):
            if frame.age:
                assert frame.pixels[0, 0, 2] == frame.index - frame.age
                ages.append(frame.age)
            frame.fill((frame.index, 0, 0))

        ages = []
        await presenter.run(render, frames=60)
        assert (presenter.stats.missed, len(ages) >= 55) == (0, True)
        mode = device.connector(SECOND).crtc.mode
        await shows(card, plain(mode.width, mode.height, (59, 0, 0)))
        assert len(flips_on(card, device, SECOND)) >= min(mode.refresh, 60) - 2


@pytest.fixture
def slow_flips(monkeypatch):
    """The flip events, of any display, that have gone the long way."""
    events, flip_event = [], VblankSource.flip_event
    monkeypatch.setattr(VblankSource, "flip_event", lambda *a: events.append(a) or flip_event(*a))
    return events


@pytest.mark.parametrize("others", [["64x48@60"], ["64x48@60", "64x48@75"]])
async def test_mirrors_that_keep_up_show_every_frame_the_short_way(others, slow_flips):
    async with (
        opened("64x48@60", *others, record_pictures=True) as (card, device),
        Presenter(device, mirror=True) as presenter,
    ):
        await animate(presenter, 20)
        slow_flips.clear()
        _, color = await animate(presenter, 30)
        assert not slow_flips
        for name in [SECOND, THIRD][: len(others)]:
            await shows(card, plain(64, 48, color), name)
            reds = [each.picture[0, 0, 0] for each in flips_on(card, device, name)]
            assert reds[-50:] == [*range(50)]
        presenter.add_layer().show(plain(64, 48, GREEN))
        await presenter.update()
        await shows(card, plain(64, 48, GREEN))


async def test_a_drifting_mirror_goes_in_and_out_of_lockstep(slow_flips):
    async with (
        opened("64x48@60", "64x48@59.8") as (card, device),
        Presenter(device, mirror=True) as presenter,
    ):
        missed, color = await animate(presenter, 450)
        await shows(card, plain(64, 48, color))
        assert missed == 0
        assert 10 < len(slow_flips) < 250
        assert len(flips_on(card, device, SECOND)) > 440


@pytest.mark.parametrize("second", ["64x48@59.9", "32x24"])
async def test_a_mirror_whose_flip_hangs_holds_nothing_up(second):
    async with (
        opened("64x48", second) as (card, device),
        Presenter(device, mirror=True) as presenter,
    ):
        await presenter.show(plain(64, 48, RED))
        card.drop_event()  # Only the mirror has a flip under way.
        await device.connector(SECOND).crtc.wait_vblank(3)
        missed, color = await animate(presenter, 60)
        assert missed == 0
        assert card.screen(SECOND)[0, 0].tolist() == [*RED]
        await shows(card, plain(*card.screen(SECOND).shape[1::-1], color))


@pytest.mark.parametrize("error", [errno.ENOMEM, errno.EINVAL])
@pytest.mark.parametrize("frames", [3, 20])
async def test_a_refused_flip_of_the_mirror_is_sent_again(frames, error):
    async with opened("64x48", "64x48") as (card, device), Presenter(device, mirror=True) as shown:
        await animate(shown, frames)
        await shown.crtc.wait_vblank(3)
        frame = await anext(shown)
        frame.fill(BLUE)
        pending = frame.submit()
        card.fail_ioctl(error, "MODE_ATOMIC", times=2)
        await pending
        await shows(card, plain(64, 48, BLUE))


@pytest.mark.parametrize("second", ["64x48@11", "128x96@60"])
async def test_the_users_framebuffers_are_the_users_again_as_ever(second):
    async with (
        opened("64x48", second, scaling=True) as (card, device),
        Presenter(device, mirror=True) as presenter,
    ):
        frames = [device.create_framebuffer(64, 48) for _ in range(2)]
        sprites = [device.create_framebuffer(32, 48) for _ in range(2)]
        layer = presenter.add_layer()
        for index in range(20):
            frames[index % 2].fill((index, 0, 0))
            sprites[index % 2].fill((0, index, 0))
            layer.show(sprites[index % 2])
            await (await anext(presenter)).present(framebuffer=frames[index % 2])
        mode = device.connector(SECOND).crtc.mode
        expected = plain(mode.width, mode.height, (19, 0, 0)).copy()
        expected[:, : mode.width // 2] = 0, 19, 0
        await shows(card, expected)
        layer.remove()
        await presenter.show(plain(64, 48, BLUE))
        for each in *frames, *sprites:
            await each.aclose()
        await shows(card, plain(mode.width, mode.height, BLUE))


@pytest.mark.parametrize("is_users", [False, True])
async def test_a_slow_copy_holds_nothing_up_and_shows_no_later_drawing(is_users, monkeypatch):
    release, paint = threading.Event(), replica.Replica.paint
    monkeypatch.setattr(replica.Replica, "paint", lambda *a: release.wait(60) and paint(*a))
    async with (
        opened("64x48", "32x24", time="manual", record_pictures=True) as (card, device),
        Presenter(device, mirror=True) as presenter,
    ):
        own = [device.create_framebuffer(64, 48) for _ in range(2)]
        for index in range(8):
            frame = await anext(presenter)
            (own[index % 2] if is_users else frame).fill((index + 1, 0, 0))
            pending = frame.submit(framebuffer=own[index % 2] if is_users else None)
            card.step()
            await pending
        (own[0] if is_users else await anext(presenter)).fill(WHITE)
        release.set()
        await shows(card, plain(32, 24, (8, 0, 0)))
        reds = [each.picture[0, 0, 0] for each in flips_on(card, device, SECOND)]
        assert reds == ([8] if is_users else [1, 8])
        await presenter.aclose()
        for each in own:
            await each.aclose()


async def test_displays_join_and_leave_while_frames_flow():
    absent = VirtualDisplay("32x24", status="disconnected")
    async with (
        opened("64x48", "64x48@59.9", absent) as (card, device),
        Presenter(device, mirror=True) as presenter,
    ):
        await animate(presenter, 12)
        card.unplug(SECOND)
        card.plug(THIRD)
        missed, color = await animate(presenter, 30)
        await shows(card, plain(32, 24, color), THIRD)
        card.plug(SECOND, ["96x48"])
        await shows(card, on_black(plain(64, 48, color), 96, 48))
        assert (missed, presenter.paused) == (0, False)


async def test_a_mirror_that_has_left_frees_its_crtc_for_the_next():
    absent = VirtualDisplay("32x24", status="disconnected")
    async with (
        opened("64x48", "64x48", absent, crtcs=2) as (card, device),
        Presenter(device, mirror=True) as presenter,
    ):
        await presenter.show(plain(64, 48, RED))
        card.unplug(SECOND)
        card.plug(THIRD)
        await shows(card, plain(32, 24, RED), THIRD)


async def test_headsets_and_other_presenters_displays_are_left_alone():
    headset = VirtualDisplay("64x48", non_desktop=True)
    async with (
        opened("64x48", "64x48", headset) as (card, device),
        Presenter(device, connector=SECOND) as other,
        Presenter(device, mirror=True) as presenter,
    ):
        await other.show(plain(64, 48, GREEN))
        await animate(presenter, 5)
        assert (card.screen(SECOND) == GREEN).all()
        assert device.connector(THIRD).crtc is None


async def test_only_named_displays_join_also_when_they_come_later():
    absent = VirtualDisplay("32x24", status="disconnected")
    async with opened("64x48", "64x48", absent) as (card, device):
        console = card.screen(SECOND)
        async with Presenter(device, mirror=[THIRD.lower()]) as presenter:
            await presenter.show(plain(64, 48, RED))
            card.plug(THIRD)
            await shows(card, plain(32, 24, RED), THIRD)
            assert (card.screen(SECOND) == console).all()


async def test_a_named_mirror_is_not_chosen_as_the_first_display():
    async with opened("64x48", "32x24") as (_, device):
        async with Presenter(device, mirror=device.connector(FIRST)) as presenter:
            assert presenter.connector.name == SECOND
        async with Presenter(device, mirror=[FIRST, SECOND]) as presenter:
            assert presenter.connector.name == FIRST


async def test_a_wrong_mirror_raises_and_leaves_the_displays_alone():
    async with opened("64x48", "64x48", "64x48", crtcs=2) as (card, device):
        before = display_state(device)
        for wrong in None, 1, [SECOND, 2], b"Virtual-2":
            with pytest.raises(aiokms.InvalidArgumentError, match="mirror must be"):
                Presenter(device, mirror=wrong)
        with pytest.raises(aiokms.NotFoundError, match=f"HDMI-A-9.*{SECOND}"):
            await Presenter(device, mirror="HDMI-A-9")
        assert not card.flips
        with pytest.raises(aiokms.UnsupportedError, match="no CRTC is free"):
            await Presenter(device, mirror=[SECOND, THIRD])
        async with Presenter(device, connector=SECOND):
            with pytest.raises(aiokms.InvalidArgumentError, match="in use"):
                await Presenter(device, mirror=SECOND)
        assert display_state(device) == before


@pytest.mark.parametrize(
    ("options", "cause"), [({"crtcs": 1}, "no CRTC"), ({"memory_limit": 5 * 64 * 48 * 4}, "ENOMEM")]
)
async def test_a_display_that_cannot_join_is_only_logged(options, cause, caplog):
    async with (
        opened("64x48", "64x48", **options) as (_, device),
        Presenter(device, mirror=True) as presenter,
    ):
        assert (await animate(presenter, 5))[0] == 0
    (warning,) = [each.message for each in caplog.records if each.levelno >= logging.WARNING]
    assert f"cannot mirror to {SECOND}" in warning
    assert cause in warning


async def test_the_mirrors_keep_the_picture_while_the_first_display_is_unplugged():
    async with opened("64x48", "32x24") as (card, device), Presenter(device, mirror=True) as shown:
        await shown.show(plain(64, 48, RED))
        async with pausing(shown, "unplugged"):
            card.unplug(FIRST)
        await shows(card, plain(32, 24, RED))
        async with pausing(shown, None):
            card.plug(FIRST, ["48x48"])
        await shown.show(plain(48, 48, GREEN))
        await shows(card, on_black(plain(24, 24, GREEN), 32, 24))


@pytest.mark.parametrize("scaling", [False, True])
async def test_set_mode_takes_along_the_mirrors_that_have_the_size(scaling):
    modes = ["64x48", "32x24", "48x48"]
    displays = VirtualDisplay(modes), VirtualDisplay(modes)
    async with (
        opened(*displays, scaling=scaling) as (card, device),
        Presenter(device, mirror=True) as presenter,
    ):
        await presenter.show(quarters(64, 48), fit="stretch")
        await shows(card, quarters(64, 48))
        held = len(card.allocated.framebuffers)
        await presenter.set_mode("32x24")
        await shows(card, quarters(32, 24))
        await presenter.set_mode("48x48")  # The monitor would stretch this one.
        await shows(card, on_black(quarters(48, 48), 64, 48))
        await presenter.set_mode("64x48")
        await shows(card, quarters(64, 48))
        await until(lambda: len(card.allocated.framebuffers) == held)


@pytest.mark.parametrize("second", ["64x48@59.9", "32x24"])
async def test_all_sleep_and_wake_together(second):
    async with opened("64x48", second) as (card, device), Presenter(device, mirror=True) as shown:
        _, color = await animate(shown, 15)
        await shown.sleep()
        assert not any(each.active for each in device.crtcs)
        await shown.wake()
        assert all(each.active for each in device.crtcs)
        await shows(card, plain(*card.screen(SECOND).shape[1::-1], color))


@pytest.mark.parametrize("second", ["64x48@59.9", "32x24"])
async def test_all_come_back_after_another_program(second):
    async with opened("64x48", second) as (card, device), Presenter(device, mirror=True) as shown:
        await animate(shown, 15)
        card.take_master("64x48")
        async with pausing(shown, "not master"):
            frame = await anext(shown)
            frame.fill(GREEN)
            pending = frame.submit()
        card.return_master()
        await pending
        await shows(card, plain(*card.screen(SECOND).shape[1::-1], GREEN))


async def test_a_lost_card_ends_a_mirroring_presenter():
    card = VirtualCard("64x48", "32x24", "64x48", time="auto")
    async with aiokms.open_device(card) as device, Presenter(device, mirror=True) as presenter:
        await animate(presenter, 10)
        card.lose()
        with pytest.raises(aiokms.DeviceLostError):
            await animate(presenter, 10)


async def test_a_cancellation_anywhere_puts_all_displays_back(anyio_backend_name):
    async with opened("64x48", "64x48", "32x24") as (card, device):
        before = display_state(device)

        async def app():
            async with Presenter(device, mirror=True) as presenter:
                await animate(presenter, 2)
                await presenter.sleep()

        for how in ["scope"] + ["all"] * (anyio_backend_name == "asyncio"):
            for point in itertools.count():
                was_cancelled = await cancel_at(point, how, app)
                assert (display_state(device), bool(card.allocated)) == (before, False), point
                if not was_cancelled:
                    break


async def test_a_cursor_moves_on_the_mirror_too():
    async with opened("64x48", "64x48") as (card, device), Presenter(device, mirror=True) as shown:
        cursor = shown.add_layer("cursor")
        cursor.show(plain(8, 8, GREEN))
        await shown.show(plain(64, 48, RED))
        for x in range(20):
            cursor.position = x, x
            await shown.update()
        await shows(card, card.screen())


async def test_idle_mirrors_cost_nothing():
    async with (
        opened("64x48", "64x48@59.9", "32x24") as (card, device),
        Presenter(device, mirror=True) as presenter,
    ):
        _, color = await animate(presenter, 15)
        await shows(card, plain(32, 24, color), THIRD)
        await presenter.crtc.wait_vblank(4)
        commits = card.ioctls["MODE_ATOMIC"]
        card.step(30)
        await anyio.wait_all_tasks_blocked()
        assert (card.ioctls["MODE_ATOMIC"], card.wants_vblank) == (commits, False)
