"""Taking events from a subscription, in a form that is short to compare."""

from aiokms import KeyEvent, TouchEvent


def brief(event):
    if isinstance(event, KeyEvent):
        return event.phase, event.name
    if isinstance(event, TouchEvent):
        return event.phase, event.id, event.x, event.y
    return event.phase, event.button, event.x, event.y


async def take(events, count):
    return [await anext(events) for _ in range(count)]


async def briefly(events, count):
    return [brief(each) for each in await take(events, count)]


async def until_key(events, name):
    """All that comes before this key is pressed. It also takes the key's release."""
    seen = []
    while brief(event := await anext(events)) != ("down", name):
        seen.append(event)
    while brief(await anext(events)) != ("up", name):
        pass
    return seen
