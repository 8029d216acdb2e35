"""A long run holds no more at its end than early on, under every method, and with the sampler."""

import gc
import itertools
import weakref

import pytest
import torch
from registry import SAMPLES, Run, batch_index, mean_variance, methods

import torch_composition as tc

# The automatic rule has all its state after 10 steps, and the sampler's queue of scores is full
# after 40. All three are multiples of their cycles of 8.
WARM_UP, SAMPLERS_WARM_UP, STEPS = 16, 40, 32


def held():
    """The number of objects that the collector knows, and the bytes of the tensors among them."""
    gc.collect()
    # A storage gets a lasting Python object once it is asked for, as it is below.
    objects = [each for each in gc.get_objects() if type(each) is not torch.UntypedStorage]
    storages = [each.untyped_storage() for each in objects if type(each) is torch.Tensor]
    return len(objects), sum({each.data_ptr(): each.nbytes() for each in storages}.values())


@pytest.mark.parametrize("sampled", [False, True], ids=["shuffled", "sampled"])
@methods()
def test_memory_stays_flat(method, sampled):
    gc.freeze()  # Or each count would go through all that earlier tests have left.
    on_losses = "criterion" in method.traits  # The call then holds the graph, so most can leak.
    made = weakref.WeakValueDictionary()

    def noted(loss_fn):
        def losses(*batch):
            result = loss_fn(*batch)
            made[id(result)] = result
            return result

        return losses

    run = Run(method, lambda loss_fn: mean_variance(None if on_losses else noted(loss_fn)), lr=1e-3)
    batches = map(batch_index, itertools.count())
    if sampled:
        sampler = tc.RiskSampler(run.risk, SAMPLES, 6)
        batches = itertools.chain.from_iterable(itertools.repeat(sampler))

    def train(steps):
        for index in itertools.islice(batches, steps):
            batch = [column[index] for column in run.data]
            run.optimizer.zero_grad()
            run.risk(*[noted(run.losses)(*batch)] if on_losses else batch, index=index).backward()
            run.optimizer.step()
        return held()

    objects, size = train(SAMPLERS_WARM_UP if sampled else WARM_UP)
    later_objects, later_size = train(STEPS)
    # One object, or one number, left by each step would be twice these.
    assert later_objects - objects < STEPS / 2
    assert later_size - size < 4 * STEPS / 2
    assert len(made) <= 2
