"""Running `aiokms check --json`, and running it again on the card that its dump rebuilds."""

import io
import json
from contextlib import redirect_stdout
from pathlib import Path
from typing import NamedTuple

import pytest

from aiokms import VirtualCard, virtual
from aiokms.cli import main


class Report(NamedTuple):
    status: int
    dump: dict

    @property
    def found(self):
        (found,) = (card["aiokms_check"] for card in self.dump.values() if "aiokms_check" in card)
        return found

    @property
    def rows(self):
        return {row["name"]: row for row in self.found["table"]}

    @property
    def failed(self):
        return [name for name, row in self.rows.items() if row["verdict"] == "FAIL"]

    @property
    def table(self):
        """Without the speeds of memory, which are those of whatever machine runs the check."""
        return {name: row for name, row in self.rows.items() if name != "memory"}

    def save(self):
        Path("board.json").write_text(json.dumps(self.dump))
        return "board.json"


def check(*options, card=None):
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as out:
        if card is not None:
            patch.setattr(virtual, "from_spec", lambda _: card)
            options = ("--device=virtual", *options)
        status = main(["check", "--json", *options])
    return Report(status, json.loads(out.getvalue()))


def replay(report, *options, **card_options):
    """In automatic time. The dump is written into the current folder."""
    card = VirtualCard.from_dump(report.save(), time="auto", strict=False, **card_options)
    return check(*options, card=card)
