"""One pass of a loader over the stream of batches."""

from collections.abc import Callable, Iterator

from .stream import Stream


class Epoch(Iterator[list[int]]):
    """Its ``state_dict`` is what torchdata's ``StatefulDataLoader`` saves of a sampler's iterator.

    That is only the loader's place. The batches themselves come back with the optimizer's state.
    """

    def __init__(self, stream: Stream, length: int, hand_out: Callable[[int], list[int]]) -> None:
        self.stream, self.length, self.hand_out = stream, length, hand_out
        # Set by the first batch, as a loader may make its iterator before a checkpoint is loaded.
        self.left: range | None = None

    def __next__(self) -> list[int]:
        if self.left is None:
            self.stream.start_pass()
        left = self._left()
        if not left:
            raise StopIteration
        self.left = left[1:]
        if left.start < self.stream.first:
            # A loader that resumes from an older snapshot fetches spent batches, and drops them.
            return [0] * self.stream.batch_size
        return self.hand_out(left.start)

    def state_dict(self) -> dict[str, int]:
        left = self._left()
        return {"start": left.start, "stop": left.stop}

    def load_state_dict(self, state: dict[str, int]) -> None:
        if state["start"] > self.stream.handed:
            raise ValueError(
                "The loader resumes at a batch that its RiskSampler has not reached. Load the "
                "optimizer's state_dict, which holds the sampler's, before you iterate. With "
                "another batch_size or seed, leave the loader's state out."
            )
        self.left = range(state["start"], state["stop"])

    def _left(self) -> range:
        if self.left is not None:
            return self.left
        return range(self.stream.next_batch, self.stream.next_batch + self.length)
