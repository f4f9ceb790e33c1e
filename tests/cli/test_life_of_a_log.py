"""Random appends, erasures, holds, rotations, backups, exports and restores, checked against a model of what remains."""

import json
import random
from dataclasses import dataclass

import pytest

from tallystick import Log
from tests.helpers.restoring import lose_database
from tests.helpers.support import folder_bytes


@dataclass
class Row:
    index: int
    group: str
    actor: str | None  # None once it is erased.
    mark: str | None  # A text that occurs nowhere else. None once the item is dropped.


class Life:
    def __init__(self, run, folder, seed):
        self.run, self.folder, self.random = run, folder, random.Random(seed)
        self.rows, self.holds, self.gone, self.count = [], set(), [], 0
        run("init --origin first")
        self.append()
        self.begin_origin()

    def begin_origin(self):
        self.backups, self.exports, self.checkpoints = [], [], []
        self.first_key = self.run("key show").stdout.strip()
        self.back_up()

    def fresh(self, prefix):
        self.count += 1
        return f"{prefix}{self.count:04}"

    def size(self):
        self.checkpoints.append(json.loads(self.run("checkpoint").stdout))
        return self.checkpoints[-1]["size"]

    def append(self):
        with Log(self.folder) as log:
            for _ in range(3):
                group, actor, mark = self.random.choice("abc"), self.random.choice("xyz"), self.fresh("zebra")
                receipt = log.append({"action": "seen", "group.id": group, "actor.id": actor, "description": mark})
                self.rows.append(Row(receipt.index, group, actor, mark))

    def erase(self):
        actor = self.random.choice("xyz")
        free = [row for row in self.rows if row.actor == actor and row.mark and row.group not in self.holds]
        self.run(f"erase --actor {actor} --skip-held --reason r --yes", 0 if free else 1)
        for row in free:
            row.actor = None

    def drop(self):
        if free := [row for row in self.rows if row.mark and row.group not in self.holds]:
            row = self.random.choice(free)
            with Log(self.folder) as log:
                log.erase(event=next(iter(log.search(row.mark).events)).id, reason="r")
            self.gone.append(row.mark)
            row.mark = None

    def hold(self):
        group = self.random.choice("abc")
        self.run(
            f"hold lift {group} --reason r" if group in self.holds else f"hold place {group} --group {group} --reason r"
        )
        self.holds ^= {group}

    def rotate(self):
        self.run("key rotate" + self.random.choice(["", " --stolen"]))

    def back_up(self):
        self.backups.append((self.fresh("backup"), self.size()))
        self.run(f"backup {self.backups[-1][0]}")

    def export(self):
        self.exports.append((self.fresh("export"), self.size()))
        self.run(f"export -o {self.exports[-1][0]}")

    def restore(self):
        if self.random.random() < 0.5:
            self.export()
        size, (options, reached) = self.size(), self.random.choice(self.backups)
        if self.exports and self.exports[-1][1] >= reached:
            options, reached = f"{options} --export {self.exports[-1][0]}", self.exports[-1][1]
        lose_database(self.folder)
        line = f"restore {options} --key {self.first_key}"
        if reached < size:
            self.run(line, 2)
            self.run(f"{line} --new-origin {self.fresh('origin')}")
            self.rows = [row for row in self.rows if row.index < reached]
            self.begin_origin()
        else:
            self.run(line)
        self.check()

    def check(self):
        with Log(self.folder) as log:
            log.verify(key=self.first_key, since=self.checkpoints[-1])
            found = {
                (one.index, one.values.get("actor.id"), one.values["description"]) for one in log.scan("action:seen")
            }
        assert found == {(row.index, row.actor, row.mark) for row in self.rows if row.mark}
        assert {json.loads(line)["group"] for line in self.run("hold list --json").stdout.splitlines()} == self.holds
        stored = folder_bytes(self.folder)
        assert not [mark for mark in self.gone if mark.encode() in stored]


@pytest.mark.parametrize("seed", range(2))
def test_whatever_happens_the_log_contains_what_it_should(run, folder, seed):
    life = Life(run, folder, seed)
    steps = [life.append, life.erase, life.drop, life.hold, life.rotate, life.back_up, life.export, life.restore]
    for step in life.random.choices(steps, weights=[4, 2, 3, 2, 1, 1, 1, 2], k=35):
        step()
    life.restore()
