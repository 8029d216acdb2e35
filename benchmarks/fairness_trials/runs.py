"""Train and measure, keeping finished runs so that an interrupted benchmark goes on."""

from collections.abc import MutableMapping, Sequence
from typing import NamedTuple

import torch
from parity.criteria import Criterion, Measures, measure
from parity.data import People, split
from parity.training import TRACKED, train

from .side_by_side import Member, train_together


class Result(NamedTuple):
    training: Measures
    held_out: Measures


class Runs(NamedTuple):
    people: People
    criterion: Criterion
    finished: MutableMapping[str, Result]

    def results(self, members: Sequence[Member], seed: int) -> list[Result]:
        """A tracked network is trained alone, for a beta of its own."""
        alone = members[0][0].method == TRACKED

        def key(member: Member) -> str:
            return repr((self.criterion.title, member, seed))

        if new := [member for member in members if key(member) not in self.finished]:
            parts = split(self.people, seed)
            models = (
                (train(*member, self.criterion, parts[0], seed) for member in new)
                if alone
                else train_together(new, self.criterion, parts[0], seed)
            )
            for member, model in zip(new, models, strict=True):
                with torch.no_grad():
                    measures = [measure(model(p.features), p, self.criterion) for p in parts]
                self.finished[key(member)] = Result(*measures)
        return [self.finished[key(member)] for member in members]
