"""Any scene, on any card's planes, looks as it does when it is drawn whole in software."""

from contextlib import AsyncExitStack
from dataclasses import dataclass, field

import anyio
import numpy as np
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import aiokms
from aiokms.pixels import Layer, Surface, compose
from tests.support.pictures import noise, plain, video
from tests.support.planes import REAL_PLANES, plane_options

KINDS = ("RGB", "RGBA", "NV12", "YUV420", "YUYV", "fb XRGB8888", "fb ARGB8888", "fb NV12")
LAYERS = 4

places = st.tuples(st.integers(-20, 60), st.integers(-20, 60))
sizes = st.tuples(st.integers(1, 70), st.integers(1, 50))
colors = st.tuples(st.sampled_from(["bt601", "bt709", "bt2020"]), st.booleans())
pictures = st.tuples(st.sampled_from(KINDS), sizes, colors, st.none() | sizes, st.booleans())
changes = st.one_of(
    st.tuples(st.just("position"), places),
    st.tuples(st.just("position"), places),
    st.tuples(st.just("picture"), pictures),
    st.tuples(st.just("alpha"), st.sampled_from([1, 0.5, 0.2, 0])),
    st.tuples(st.just("z"), st.integers(-1, 1)),
    st.tuples(st.just("visible"), st.booleans()),
)
damages = st.lists(st.tuples(*[st.integers(0, 40)] * 2, *[st.integers(1, 30)] * 2), max_size=3)
steps = st.tuples(
    st.lists(st.tuples(st.integers(0, LAYERS - 1), changes), max_size=3),
    st.sampled_from(["update", "update", "whole", "drop"]) | damages,
)


@dataclass
class Model:
    """A layer, and its pixels as a plane would read them."""

    layer: aiokms.Layer
    is_cursor: bool
    surface: Surface = None
    color: dict = field(default_factory=dict)

    def expected(self):
        layer = self.layer
        destination = (*layer.position, *(layer.size or layer.source[2:]))
        return Layer(self.surface, layer.source, destination, layer.alpha, **self.color)

    def show(self, device, stack, picture, seed):
        kind, (width, height), (encoding, full_range), scaled, cropped = picture
        name, is_framebuffer = kind.removeprefix("fb "), kind.startswith("fb ")
        is_framebuffer &= any(name in plane.formats for plane in device.planes)
        if is_framebuffer:
            width, height = max(width + width % 2, 10), max(height + height % 2, 10)
        even = width + width % 2, height + height % 2
        # Scalers differ, but not on one colour.
        rgba = plain(*even, noise(1, 1, 4, seed)[0, 0]) if scaled else noise(*even, 4, seed)
        self.color = {}
        if "RGB" in name:
            self.surface = Surface.allocate("ARGB8888" if "A" in name else "XRGB8888", *even)
            image = rgba[:height, :width, : 3 + ("A" in name)]
            self.surface.blit(image, premultiply=True)
        else:
            self.color = {"encoding": encoding, "full_range": full_range}
            self.surface = Surface.allocate(name, *even)
            size = (width, height) if name != "YUYV" else (even[0], height)
            image = video(name, *size, seed=seed, flat=bool(scaled), **self.color)
            for plane, part in zip(self.surface.planes, image.planes, strict=True):
                plane[: part.shape[0], : part.shape[1]] = part
        if is_framebuffer:
            framebuffer = device.create_framebuffer(*even, name)
            stack.push_async_callback(framebuffer.aclose)
            for plane, part in zip(framebuffer.planes, self.surface.planes, strict=True):
                plane[...] = part
            self.layer.show(framebuffer, **self.color)
        else:
            self.layer.show(image)
        left, top = (width // 3, height // 4) if cropped else (0, 0)
        self.layer.source, self.layer.size = (left, top, width - left, height - top), scaled


async def play(card, options, first, script):
    async with (
        aiokms.open_device(card) as device,
        AsyncExitStack() as stack,
        aiokms.Presenter(device, **options) as presenter,
    ):
        models, background, history = [], plain(*presenter.size, (0, 0, 0)), []
        for seed, (kind, picture, position) in enumerate(first):
            models.append(Model(presenter.add_layer(kind), kind == "cursor"))
            models[-1].show(device, stack, picture, seed)
            models[-1].layer.position = position
        for seed, (edits, how) in enumerate(script, 10):
            for index, (name, value) in edits:
                model = models[index % len(models)]
                if name == "picture":
                    model.show(device, stack, value, seed)
                else:
                    setattr(model.layer, name, value)
            if how == "drop":
                (await anext(presenter)).fill((255, 0, 255))
            if how in ("update", "drop"):
                await presenter.update()
            else:
                frame, fresh = await anext(presenter), noise(*presenter.size, seed=seed)
                if frame.age:  # No layer has been drawn into the user's own pixels.
                    assert np.array_equal(frame.pixels[..., 2::-1], history[-frame.age])
                background = fresh if how == "whole" else background.copy()
                for x, y, w, h in () if how == "whole" else how:
                    background[y : y + h, x : x + w] = fresh[y : y + h, x : x + w]
                frame.blit(background)
                history.append(background)
                await frame.present(damage=None if how == "whole" else how)
            expected = reference(background, models)
            on_panel = np.rot90(card.screen(), -presenter.rotation // 90)
            for picture in on_panel, await presenter.screenshot():
                assert np.abs(picture - expected).max() <= 2 + len(models)
    assert not card.glitches
    assert not card.leaked


def reference(background, models):
    height, width = background.shape[:2]
    frame = Surface.allocate("XRGB8888", width, height)
    frame.blit(background)
    ordered = sorted(models, key=lambda each: (each.is_cursor, each.layer.z))
    layers = [each.expected() for each in ordered if each.layer.visible]
    whole = 0, 0, width, height
    return compose(width, height, [Layer(frame, whole, whole), *layers]).astype(int)


SPRITE = ("RGBA", (30, 20), ("bt601", False), None, False)
EACH_CHANGE = [("alpha", 0.5), ("picture", SPRITE), ("z", 1), ("position", (9, 9)), ("visible", 0)]


@example(
    planes={"overlays": 0},
    atomic=True,
    options={},
    first=[("overlay", SPRITE, (0, 0)), ("overlay", SPRITE, (20, 10))],
    script=[([], "whole"), *(([(0, each)], "update") for each in EACH_CHANGE)],
)
@settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    planes=plane_options() | st.sampled_from(list(REAL_PLANES.values())),
    atomic=st.sampled_from([True, True, False]),
    options=st.fixed_dictionaries(
        {
            "rotation": st.sampled_from([0, 0, 90, 180, 270]),
            "shadow": st.booleans(),
            "buffers": st.integers(2, 3),
        }
    ),
    first=st.lists(
        st.tuples(st.sampled_from(["overlay", "overlay", "cursor"]), pictures, places),
        min_size=1,
        max_size=LAYERS,
    ),
    script=st.lists(steps, min_size=3, max_size=8),
)
def test_any_scene_on_any_planes(planes, atomic, options, first, script):
    card = aiokms.VirtualCard("64x48@60", time="auto", atomic=atomic, **planes)
    anyio.run(play, card, options, first, script)
