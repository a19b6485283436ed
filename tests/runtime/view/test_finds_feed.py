"""The changes to finds that a page is sent."""

import random
from types import SimpleNamespace

from edgehsi.formats.outputs.finds_file import Find
from edgehsi.runtime.finds.places import Track
from edgehsi.runtime.finds.register import Entry
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.view.finds import FindsFeed


def entry(number, pixels):
    find = Find(number, "weed", 1, pixels, 0.9, "map.hdr", (0, 1), (0, 1), None, None, 1)
    return Entry(find, SimpleNamespace(paths=SimpleNamespace(number=None)), None, None)


def test_pages_that_lose_answers_still_come_to_hold_just_the_flight_s_finds():
    rng, entries = random.Random(0), {}
    finder = SimpleNamespace(register=SimpleNamespace(entries=entries), track=Track())
    feed = FindsFeed(finder, FlightProfile())
    pages = [SimpleNamespace(revision=0, pixels={}) for _ in range(3)]

    def ask(page, arrives=True):
        answer = feed.state(page.revision, rng.randint(1, 4), [])
        if arrives:
            page.revision = answer["revision"]
            held = page.pixels | {row["number"]: row["pixels"] for row in answer["changed"]}
            kept = {n for first, last in answer["kept"] for n in range(first, last + 1)}
            page.pixels = {n: held[n] for n in held.keys() & kept}
        return answer

    for number in range(1, 400):
        entries[number] = entry(number, 1)
        grown = rng.choice(list(entries))
        entries[grown] = entry(grown, number)
        entries.pop(rng.randint(1, number), None)
        ask(rng.choice(pages), arrives=rng.random() < 0.7)
    for page in pages:
        while ask(page)["has_more"]:
            pass
        assert page.pixels == {n: each.find.pixels for n, each in entries.items()}
        assert not ask(page)["changed"]
