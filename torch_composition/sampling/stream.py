"""One endless sequence of batches, and how far a loader and its loop have come in it.

A loader runs ahead of the loop. So each batch keeps the weights of the time when it was drawn, and
a batch's scores count only ``LAG`` batches later, however soon they are known. The sequence is then
the same for any number of workers, and after a resume.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import scores
from .scores import Draws

LAG = 32  # More than the batches that eight workers prefetch.
BLOCK = 8  # Scores are taken in for this many batches at once.
# A round of draws goes over all the scores. With this many to a pass, a draw costs O(log n).
ROUNDS = 64
# Skipped batches that may still come, as with DataLoader(in_order=False). Far more than a loader
# has in flight, yet a bound on the memory of a loop that skips for good.
MOST_SKIPPED = 1024


class Report(NamedTuple):
    """What one backward pass showed, on its way to the host."""

    batch: int
    rows: Tensor  # Indices in the first row and scores in the second, in the widest float.
    arrival: torch.Event | None = None

    def arrived(self) -> Tensor:
        return _arrived(self.rows, self.arrival)


class Match(NamedTuple):
    """The draws that an index stands for."""

    index: Tensor  # type: ignore[assignment]
    importance: Tensor
    used: int  # What ``Stream.used`` becomes.
    # From a device: whether it does. If not, the loop ran its last batch again.
    advances: tuple[Tensor, torch.Event | None] | None = None


class Stream:
    # These three belong to the running loop, and no checkpoint holds them.
    last: Match | None = None
    undecided: Match | None = None
    skipped: tuple[tuple[list[int], Tensor], ...] = ()

    def __init__(self, num_samples: int, batch_size: int, seed: int) -> None:
        self.batch_size, self.seed = batch_size, seed
        self.scores = torch.zeros(num_samples, dtype=torch.float32, device="cpu")
        self.scored = False  # Whether every sample has a score, or is about to get one.
        self.rounds = 0
        self.reports: list[Report] = []
        self.draws: Draws | None = None
        self.first = 0  # The number of the first batch in ``draws``.
        self.handed = 0  # Batches that a loader has been given.
        self._used = 0

    @property
    def used(self) -> int:
        """How many samples of one rank the loop has passed to the risk."""
        match, self.undecided = self.undecided, None
        if match is not None and match.advances is not None and _arrived(*match.advances):
            self._used = match.used
        return self._used

    @property
    def next_batch(self) -> int:
        return math.ceil(self.used / self.batch_size)

    def length(self, ranks: int) -> int:
        return math.ceil(len(self.scores) / (self.batch_size * ranks))

    def start_pass(self) -> None:
        """Go on from the first batch that the loop has not begun."""
        self._used, self.skipped = self.next_batch * self.batch_size, ()

    def hand_out(self, batch: int, rank: int, ranks: int) -> Tensor:
        if self.draws is not None and self.draws.index.shape[1:] != (ranks, self.batch_size):
            self.drop_draws()
        if batch % BLOCK == 0 or self.draws is None:
            self._take_in(batch - LAG)
        if self.draws is None:
            self.first, self.draws = batch, self._round(ranks)
        while batch >= self.first + len(self.draws.index):
            spent = max(0, self.next_batch - 1 - self.first)  # The last batch may be run again.
            pairs = zip(self.draws, self._round(ranks), strict=True)
            self.draws = Draws(*(torch.cat([old[spent:], new]) for old, new in pairs))
            self.first += spent
        self.handed = max(self.handed, batch + 1)
        return self.draws.index[batch - self.first, rank]

    def start_from(self, scores: Tensor) -> None:
        """Draw by ``scores`` from now on. Batches that are out keep their weights."""
        self.scores, self.scored, self.reports = scores, True, []
        if self.draws is not None:
            self.draws = Draws(*(t[: self.handed - self.first] for t in self.draws))

    def drop_draws(self) -> None:
        self.draws, self.handed = None, self.next_batch
        self.start_pass()

    def use(self, match: Match, rank: int) -> None:
        """The loop has trained on ``match``."""
        for batch in range(self.next_batch, (match.used - 1) // self.batch_size):
            assert self.draws is not None
            index, importance = (t[batch - self.first, rank] for t in self.draws)
            self.skipped = (*self.skipped, (index.tolist(), importance))[-MOST_SKIPPED:]
        self.skipped = tuple(each for each in self.skipped if each[1] is not match.importance)
        self.last = match
        if match.advances is None:
            self._used = match.used
        else:
            self.undecided = match

    def find(self, index: Tensor, rank: int, subsets: bool) -> Match | None:
        """The batch that is out and equals ``index``, or with ``subsets``, holds it."""
        due = self.due(len(index), rank)
        if due is not None and torch.equal(due.index, index):
            return due
        listed = index.tolist()
        for skipped, importance in self.skipped:
            if skipped == listed:
                return Match(index, importance, self.used)
        if self.last is not None and self.last.index.tolist() == listed:
            return Match(index, self.last.importance, self.used)
        if self.draws is None or not 0 < len(index) <= self.batch_size:
            return None
        # A batch that is run again, skipped to, filtered or sorted. An exact match comes first.
        start = max(self.next_batch - 1, self.first)
        out = Draws(*(t[start - self.first : self.handed - self.first, rank] for t in self.draws))
        same = (out.index == index).all(1) if len(index) == self.batch_size else torch.zeros(0)
        for row in same.nonzero()[:1, 0].tolist() or range(len(out.index) * subsets):
            ordered, order = out.index[row].sort()
            places = torch.searchsorted(ordered, index).clamp_(max=len(ordered) - 1)
            if torch.equal(ordered[places], index):
                begins = (start + row) * self.batch_size
                used = min(max(self.used, begins) + len(index), begins + self.batch_size)
                return Match(index, out.importance[row, order[places]], used)
        return None

    def due(self, size: int, rank: int) -> Match | None:
        """The next ``size`` samples, if they are out, and lie in one batch."""
        batch, start = divmod(self.used, self.batch_size)
        if self.draws is None or batch >= self.handed or start + size > self.batch_size:
            return None
        index, importance = (t[batch - self.first, rank, start : start + size] for t in self.draws)
        return Match(index, importance, self.used + size)

    def state_dict(self) -> dict[str, Any]:
        state = self.__getstate__()
        state["reports"] = [report[:2] for report in state["reports"]]
        if self.draws is not None:
            spent = max(0, self.next_batch - 1 - self.first)
            state.update(first=self.first + spent, draws=[t[spent:].clone() for t in self.draws])
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """With another batch size or seed, only the scores carry over."""
        self.last = self.undecided = None
        self.scores, self.scored = state["scores"].to("cpu", copy=True), state["scored"]
        self.reports = [Report(batch, rows.cpu()) for batch, rows in state["reports"]]
        if (state["batch_size"], state["seed"]) != (self.batch_size, self.seed):
            self._take_in(math.inf)
            self.rounds = max(self.rounds, state["rounds"])
            return self.drop_draws()
        self.draws = state["draws"] and Draws(*(t.cpu() for t in state["draws"]))
        self.rounds, self.first, self.handed = state["rounds"], state["first"], state["handed"]
        self._used, self.skipped = state["used"], ()

    def __getstate__(self) -> dict[str, Any]:
        names = ("batch_size", "seed", "scores", "scored", "rounds", "draws", "first", "handed")
        state = {name: getattr(self, name) for name in (*names, "used")}
        return {**state, "reports": [Report(r.batch, r.arrived()) for r in self.reports]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._used = state.pop("used")
        vars(self).update(state)

    def _round(self, ranks: int) -> Draws:
        # The generator keeps 32 bits of its seed. An odd factor keeps the seeds' rounds apart.
        generator = torch.Generator().manual_seed((self.seed * 0x9E3779B1 + self.rounds) % 2**32)
        self.rounds += 1
        length = self.length(ranks)
        if not self.scored:
            self.scored = True
            return scores.shuffled(len(self.scores), (length, ranks, self.batch_size), generator)
        batches = BLOCK * math.ceil(length / (ROUNDS * BLOCK))
        return scores.by_score(self.scores, (batches, ranks, self.batch_size), generator)

    def _take_in(self, before: float) -> None:
        ready = [report.arrived() for report in self.reports if report.batch < before]
        if ready:
            self.reports = [report for report in self.reports if report.batch >= before]
            index, fresh = torch.cat(ready, 1)
            scores.renew(self.scores, index.long(), fresh.float())


def _arrived(copy: Tensor, arrival: torch.Event | None) -> Tensor:
    if arrival is not None:
        arrival.synchronize()
    return copy
