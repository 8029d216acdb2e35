"""Any order of a loop's actions, against a plain model of what ``y`` should be."""

import math
import warnings

import torch
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from registry import SAMPLES, Run, assert_same, make_data, methods, through_a_file

INPUTS, TARGETS = make_data()
EVERY = torch.arange(SAMPLES)


def linear():
    return torch.nn.Linear(3, 1, bias=False)


def g(x, index):
    """MeanVariance's rows, for a linear model and a squared error."""
    h = (INPUTS[index] @ x - TARGETS[index]).square()
    return torch.stack([h, h * h], 1)


def slope(x, index, direction):
    error = INPUTS[index] @ x - TARGETS[index]
    return torch.stack([2 * error, 4 * error**3], 1) * (INPUTS[index] @ direction)[:, None]


class Average:
    """``step`` gets the batches that count, and the parameters before and after it."""

    def __init__(self, run, x):
        self.beta = run.optimizer.param_groups[0].get("beta")
        self.y, self.steps, self.point = None, 0, x

    def step(self, batches, x, new):
        if batches:
            self.steps += 1
            self.y = self.estimate(batches, x)

    def weight(self, step):
        return self.beta / (1 - (1 - self.beta) ** step)

    def mixed(self, old, fresh):
        return fresh if self.y is None else torch.lerp(old, fresh, self.weight(self.steps))

    def estimate(self, batches, x):
        return self.mixed(self.y, g(x, torch.cat(batches)).mean(0))


class Automatic(Average):
    """``y`` moves at the beta that the step before showed. The run starts with a memory."""

    def __init__(self, run, x):
        super().__init__(run, x)
        (group,) = run.optimizer.param_groups
        lr, group["lr"] = group["lr"], 0.0
        next(k for k in range(100) if run.train(k, k + 1).optimizer.param_groups[0]["beta"] < 1)
        self.y, group["lr"] = run.optimizer.estimate.clone(), lr
        run.optimizer.zero_grad()

    def weight(self, step):
        return self.beta


class Extrapolated(Average):
    def step(self, batches, x, new):
        super().step(batches, self.point, new)
        start = x if batches else self.point
        self.point = start + (new - x) / self.weight(self.steps + 1)


class Corrected(Average):
    def estimate(self, batches, x):
        here, there = (g(point, torch.cat(batches)).mean(0) for point in (x, self.point))
        self.point = x
        return here if self.y is None else self.mixed(self.y + here - there, here)


class Table(Average):
    def __init__(self, run, x):
        super().__init__(run, x)
        run.optimizer.initialize([run.data])
        self.table = g(x, EVERY)

    def estimate(self, batches, x):
        index = torch.cat(batches)
        y = self.table.mean(0) + (g(x, index) - self.table[index]).mean(0)
        self.table[index] = g(x, index)
        return y


class Snapshot(Average):
    def __init__(self, run, x):
        super().__init__(run, x)
        run.optimizer.initialize()

    def estimate(self, batches, x):
        index = torch.cat(batches)
        y = g(self.point, EVERY).mean(0) + (g(x, index) - g(self.point, index)).mean(0)
        self.point = self.point if self.steps % 3 else x
        return y


class Linearized(Average):
    """NSSD's smooth level: every other row, with the last move as momentum."""

    def __init__(self, run, x):
        super().__init__(run, x)
        self.iterate, self.move = x, 0 * x

    def step(self, batches, query, new):
        super().step(batches, query, new)
        iterate = self.iterate_behind(new, bool(batches))
        self.point, self.move, self.iterate = query, iterate - self.iterate, iterate

    def iterate_behind(self, query, sampled):
        return query

    def estimate(self, batches, query):
        t = self.steps
        index = torch.cat([batch[(t - 1) % 2 :: 2] for batch in batches])
        rows = g(query, index) + slope(query, index, self.iterate - query)
        fresh = (rows + (t - 1) / t * slope(self.point, index, self.move)).mean(0)
        return fresh if self.y is None else torch.lerp(self.y, fresh, 2 / (t + 1))


class Queried(Linearized):
    """SSD's parameters hold a mix of the iterate and its average, which is solved for here."""

    def iterate_behind(self, query, sampled):
        if not self.steps:
            return query
        old = self.average if self.steps > 1 or not sampled else 0
        taken, mix = sampled * 2 / (self.steps + 1), 2 / (self.steps + 2)
        share = (1 - mix) * (1 - taken)
        iterate = (query - share * old) / (1 - share)
        self.average = (1 - taken) * old + taken * iterate
        return iterate


MODELS = {
    "SCGD": Average,
    "SCGD-auto": Automatic,
    "SCGD-perturbed": Average,
    "Tracked-AdamW": Average,
    "ASCGD": Extrapolated,
    "ASCPG": Extrapolated,
    "Tracked-AdamW-extrapolated": Extrapolated,
    "Tracked-AdamW-corrected": Corrected,
    "Tracked-SGD-corrected": Corrected,
    "CSAGA": Table,
    "VRSCPG": Snapshot,
    "NSSD": Linearized,
    "SSD": Queried,
}
DROPPERS = st.sampled_from(["model", "optimizer"])
BATCHES = st.builds(
    lambda start, size: (start + 5 * torch.arange(size)) % SAMPLES,
    st.integers(0, SAMPLES - 1),
    st.sampled_from([2, 4, 6]),
)


class Loop(RuleBasedStateMachine):
    def __init__(self, method):
        super().__init__()
        self.build = lambda: Run(method, model=linear, lr=0.002)
        self.start(self.build())
        self.expected = MODELS[method.name](self.run, self.x())

    def start(self, run):
        self.run, self.weight, self.warned = run, run.model.weight, False
        self.calls = []  # Forward passes that await a backward.
        self.stored = []  # The batches in .grad since the last step. None is one from eval mode.
        self.overflowed = self.stepped = False

    def x(self):
        return self.weight.detach()[0].clone()

    @initialize(index=BATCHES)
    def begin(self, index):
        self.micro_batch(index)

    @rule(index=BATCHES)
    def forward(self, index):
        self.calls.append((self.run.forward(index), index if self.run.risk.training else None))

    @precondition(lambda self: self.calls)
    @rule(oldest=st.booleans())
    def backward(self, oldest):
        loss, index = self.calls.pop(0 if oldest else -1)
        loss.backward()
        self.stored.append(index)

    @rule(index=BATCHES)
    def micro_batch(self, index):
        self.forward(index)
        self.backward(oldest=False)

    @rule(by=DROPPERS, set_to_none=st.booleans())
    def zero_grad(self, by, set_to_none):
        getattr(self.run, by).zero_grad(set_to_none)
        self.stored, self.overflowed = [], False

    @precondition(lambda self: not self.overflowed)
    @rule()
    def step(self):
        batches, x = [index for index in self.stored if index is not None], self.x()
        self.expected.beta = self.run.optimizer.param_groups[0].get("beta")
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            self.run.optimizer.step()
        due = bool(self.stored) and not batches and not self.warned
        assert ["eval mode" in str(warning.message) for warning in said] == [True] * due
        self.expected.step(batches, x, self.x())
        self.calls, self.stored, self.warned, self.stepped = [], [], self.warned or due, True

    @precondition(lambda self: not self.overflowed)
    @rule(index=BATCHES)
    def finish_a_step(self, index):
        self.micro_batch(index)
        self.step()

    @rule(index=BATCHES, drop=st.none() | st.tuples(DROPPERS, st.booleans()))
    def skipped_step(self, index, drop):
        self.micro_batch(index)
        scaler, x = torch.amp.GradScaler("cpu", init_scale=1.0), self.x()
        scaler.scale(x)
        self.weight.grad[0, 0], self.overflowed = math.inf, True
        scaler.step(self.run.optimizer)
        assert torch.equal(self.x(), x)
        if drop is not None:
            self.zero_grad(*drop)

    @rule(training=st.booleans())
    def set_mode(self, training):
        self.run.risk.train(training)

    @rule(index=BATCHES)
    def validate(self, index):
        with torch.no_grad():
            mean, square = g(self.x(), index).mean(0)
            assert_same(self.run.forward(index), mean + 0.1 * (square - mean**2), 1e-9)

    @precondition(lambda self: self.weight.grad is not None or self.stepped)
    @rule()
    def save_and_load(self):
        model, optimizer = through_a_file(self.run.everything())
        self.start(self.build())
        self.run.model.load_state_dict(model)
        self.run.optimizer.load_state_dict(optimizer)

    def teardown(self):
        """A last step brings out any record that should have gone, or stayed."""
        if self.overflowed:
            self.zero_grad("model", set_to_none=True)
        self.set_mode(training=True)
        self.finish_a_step(EVERY[:4])
        self.y_is_that_of_the_batches_that_were_stepped()

    @invariant()
    def y_is_that_of_the_batches_that_were_stepped(self):
        assert_same(self.run.optimizer.estimate, self.expected.y, 1e-9)


@methods()
def test_any_order_of_actions(method):
    run_state_machine_as_test(
        seed(method.name)(lambda: Loop(method)),  # The methods share a ledger, so vary the orders.
        settings=settings(
            max_examples=5,
            stateful_step_count=30,
            deadline=None,
            database=None,
            suppress_health_check=list(HealthCheck),
        ),
    )
