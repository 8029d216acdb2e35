"""Slow references, written straight from the equations, with dense Jacobians and no library code.

``g(x, batch)`` gives one row a sample. Each twin yields ``(x, y)`` after every step.
"""

import math
from functools import partial

import torch
from torch.autograd.functional import jacobian


def soft_threshold(x, step_size, strength=0.05):
    return x.sign() * (x.abs() - step_size * strength).clamp(min=0)


def mean_of(g, x, batch):
    return g(x, batch).mean(0)


def jacobian_of(g, x, batch):
    return jacobian(lambda x: mean_of(g, x, batch), x)


def scgd(g, f, x, batches, rates, corrected=False):
    y, mass, previous = 0, 0, x
    for batch, (lr, beta) in zip(batches, rates, strict=False):
        mass = (1 - beta) * mass + beta
        b, here = beta / mass, mean_of(g, x, batch)
        drift = here - mean_of(g, previous, batch) if corrected else 0
        y, previous = (1 - b) * (y + drift) + b * here, x
        x = x - lr * jacobian(f, y) @ jacobian_of(g, x, batch)
        x = x if corrected else soft_threshold(x, lr)
        yield x, y


def ascgd(g, f, x, batches, rates):
    y, z, b, mass = 0, x, 1, None
    for batch, (lr, beta) in zip(batches, rates, strict=False):
        y = (1 - b) * y + b * mean_of(g, z, batch)
        new = soft_threshold(x - lr * jacobian(f, y) @ jacobian_of(g, x, batch), lr)
        mass = (1 - beta) * (beta if mass is None else mass) + beta
        b = beta / mass
        x, z = new, x + (new - x) / b
        yield x, y


def fair(g, f, x, batches, lr, memory, variant):
    """``y`` moves at β, and ``f`` is differentiated where the batch has the weight v / (1 + v)."""

    def beta(step):
        return min(1, max(1 / step, 2 / memory))

    y, v, other = 0, None, x
    for step, batch in enumerate(batches, start=1):
        b, share = beta(step), 1 if step == 1 or memory == 1 else v / (1 + v)
        fresh = mean_of(g, other if variant == "extrapolated" else x, batch)
        past = y + fresh - mean_of(g, other, batch) if variant == "corrected" else y
        new = x - lr * jacobian(f, (1 - share) * past + share * fresh) @ jacobian_of(g, x, batch)
        y, v = (1 - b) * past + b * fresh, b**2 + (1 - b) ** 2 * (v or 0)
        x, other = new, x + (new - x) / beta(step + 1) if variant == "extrapolated" else x
        yield x, y


def csaga(g, f, x, batches, lr, size, filled=True, terms=None, term_batches=None):
    def row(i):
        return mean_of(g, x, [i]), jacobian_of(g, x, [i])

    def control(table, fresh, drawn, part):
        """The table's mean, plus the batch's change. An unseen row counts as that mean."""
        mean = sum(r[part] for r in table.values()) / len(table) if table else 0
        stored = [table[i][part] if i in table else mean for i in drawn]
        return mean + sum(fresh[i][part] - s for i, s in zip(drawn, stored, strict=True)) / len(
            drawn
        )

    table = {i: row(i) for i in range(size)} if filled else {}
    if terms:
        start = mean_of(g, x, list(range(size)))
        slopes = {j: (jacobian(term, start),) for j, term in enumerate(terms)}
    for step, batch in enumerate(batches):
        fresh = {i: row(i) for i in batch.tolist()}
        y, matrix = (control(table, fresh, batch.tolist(), part) for part in (0, 1))
        if terms:
            drawn = term_batches[step].tolist()
            fresh_slopes = {j: (jacobian(terms[j], y),) for j in drawn}
            slope = control(slopes, fresh_slopes, drawn, 0)
            slopes.update(fresh_slopes)
        else:
            slope = jacobian(f, y)
        table.update(fresh)
        x = soft_threshold(x - lr * slope @ matrix, lr)
        yield x, y


def vrscpg(g, f, x, batches, lr, size, every):
    snapshot, everything = x, list(range(size))
    for step, batch in enumerate(batches, start=1):
        y, matrix = (
            of(g, snapshot, everything) + of(g, x, batch) - of(g, snapshot, batch)
            for of in (mean_of, jacobian_of)
        )
        if step % every == 0:
            snapshot = x
        x = soft_threshold(x - lr * jacobian(f, y) @ matrix, lr)
        yield x, y


def nested(g1, g2, f, x, batches, lr, beta, variant):
    """Two levels: ``g2(y1, x, batch)``."""
    y1 = y2 = mass = shared_slope = 0
    other = x
    for step, batch in enumerate(batches):
        mass = (1 - beta) * mass + beta
        b, old = beta / mass, y1

        def second(y, x, batch=batch):
            return g2(y, x, batch).mean(0)

        point = other if variant == "extrapolated" else x
        if variant == "corrected" and step:
            y1 = y1 + mean_of(g1, x, batch) - mean_of(g1, other, batch)
        y1 = (1 - b) * y1 + b * mean_of(g1, point, batch)
        if variant == "corrected" and step:
            y2 = y2 + second(y1, x) - second(old, other)
        y2 = (1 - b) * y2 + b * second(y1, point)
        in_y, in_x = (jacobian(f, y2) @ part for part in jacobian(second, (y1, x)))
        if variant == "shared":
            in_y = shared_slope = (1 - b) * shared_slope + b * in_y
        new = x - lr * (in_x + in_y @ jacobian_of(g1, x, batch))
        reach = ((1 - beta) * mass + beta) / beta
        x, other = new, x + (new - x) * reach if variant == "extrapolated" else x
        yield x, (y1, y2)


def keyed(g, f, x, batches, keys, lr, beta):
    """The mean over samples of ``f(E[g | key])``."""
    y, mass = {}, {}
    for batch in batches:
        for key in set(keys[batch].tolist()):
            added = beta * int((keys[batch] == key).sum())
            mass[key] = (1 - beta) * mass.get(key, 0) + added
            b = added / mass[key]
            y[key] = (1 - b) * y.get(key, 0) + b * mean_of(g, x, batch[keys[batch] == key])
        terms = [jacobian(f, y[int(keys[i])]) @ jacobian_of(g, x, [i]) for i in batch.tolist()]
        x = x - lr * sum(terms) / len(terms)
        yield x, dict(y)


def part(batch, number, step, parts):
    return batch[(number + step - 1) % parts :: parts]


def ssd(g, dual_step, x, batches, step_size, smooth_inner=True):
    """Algorithm 1 and (2.16). ``dual_step(y, argument, t)`` gives π."""
    before, query, y, total = x, x, 0, 0
    for t, batch in enumerate(batches, start=1):
        theta, tau = (t - 1) / t, (t - 1) / 2
        old_query = query
        query = (tau * query + x + theta * (x - before)) / (1 + tau) if smooth_inner else x
        rows = part(batch, 0, t, 2)
        argument = mean_of(g, query, rows) + jacobian_of(g, query, rows) @ (x - query)
        argument = argument + theta * jacobian_of(g, old_query, rows) @ (x - before)
        y = (tau * y + argument) / (1 + tau)
        direction = dual_step(y, argument, t) @ jacobian_of(g, query, part(batch, 1, t, 2))
        before, x = x, soft_threshold(x - step_size(t) * direction, step_size(t))
        total = total + t * x
        yield total / (t * (t + 1) / 2), y


def ssd_three_layers(g1, g2, f, x, batches, lr):
    """Algorithm 3, where the second layer's input is ``(y1, x)``."""
    before, query, y1, y2, total = x, x, 0, 0, 0
    for t, batch in enumerate(batches, start=1):
        theta, tau, move = (t - 1) / t, (t - 1) / 2, x - before
        rows = [part(batch, number, t, 5) for number in range(5)]
        old_query, old_y1 = query, y1
        query = (tau * query + x + theta * move) / (1 + tau)

        def first(rows, query=query, x=x):
            return mean_of(g1, query, rows) + jacobian_of(g1, query, rows) @ (x - query)

        def second(y, point, rows):
            return jacobian(partial(stage_mean, g2, rows), (y, point))

        argument = first(rows[0]) + theta * jacobian_of(g1, old_query, rows[0]) @ move
        y1 = (tau * y1 + argument) / (1 + tau)
        in_y, in_x = second(y1, query, rows[2])
        argument = (
            g2(y1, query, rows[2]).mean(0) + in_y @ (first(rows[1]) - y1) + in_x @ (x - query)
        )
        if t > 1:
            in_y, in_x = second(old_y1, old_query, rows[2])
            argument = argument + theta * (in_y @ jacobian_of(g1, old_query, rows[1]) + in_x) @ move
        y2 = (tau * y2 + argument) / (1 + tau)
        in_y, in_x = second(y1, query, rows[4])
        direction = jacobian(f, y2) @ (in_y @ jacobian_of(g1, query, rows[3]) + in_x)
        before, x = x, x - lr / math.sqrt(t) * direction
        total = total + t * x
        yield total / (t * (t + 1) / 2), (y1, y2)


def stage_mean(stage, rows, v, x):
    return stage(v, x, rows).mean(0)


def nssd(stages, f, x, batches, lr, dual_lr, estimate_lr):
    """Algorithm 2, with a point and a multiplier a level: ``stage(v_below, x, batch)``."""
    v, multiplier, slopes, total, levels = {-1: x}, {}, {}, 0, range(len(stages))
    for t, batch in enumerate(batches, start=1):
        root, arguments, direction = math.sqrt(t), {}, 0
        for i in levels:
            arguments[i] = stages[i](v[i - 1], x, part(batch, 0, t, 2)).mean(0)
            v.setdefault(i, arguments[i])
        used, slope = dict(v), jacobian(f, v[levels[-1]])
        for i in reversed(levels):
            multiplier[i] = multiplier.get(i, slope) + dual_lr / root * (arguments[i] - used[i])
            slopes.setdefault(i, []).append(slope)
            pull = torch.zeros_like(slope)
            for j in range(len(slope)):
                if multiplier[i][j] < 0 and all(seen[j] >= 0 for seen in slopes[i]):
                    multiplier[i][j], pull[j] = 0, (arguments[i][j] - used[i][j]) / root
            v[i] = used[i] - estimate_lr / root * (slope - multiplier[i]) + pull
            stage = partial(stage_mean, stages[i], part(batch, 1, t, 2))
            in_v, in_x = jacobian(stage, (used[i - 1], x))
            slope, direction = multiplier[i] @ in_v, direction + multiplier[i] @ in_x
        x = soft_threshold(x - lr / root * direction, lr / root)
        total = total + t * x
        yield total / (t * (t + 1) / 2), [used[i] for i in levels]


def worst_group(h, groups, x, batches, lr, beta, temperature, corrected):
    """Each group's mean loss over its own visits, and its share over the whole run."""
    mean, mass, seen, previous = {}, {}, [], x
    for batch in batches:
        seen += groups[batch].tolist()
        members = {k: batch[groups[batch] == k] for k in set(groups[batch].tolist())}
        for k, rows in members.items():
            mass[k] = (1 - beta) * mass.get(k, 0) + beta * len(rows)
            b, here = beta * len(rows) / mass[k], mean_of(h, x, rows)
            drift = here - mean_of(h, previous, rows) if corrected else 0
            mean[k] = (1 - b) * (mean.get(k, 0) + drift) + b * here
        share = {k: seen.count(k) / len(seen) for k in mean}
        total = sum((value / temperature).exp() for value in mean.values())
        direction = sum(
            (mean[k] / temperature).exp() / total * jacobian_of(h, x, rows) * len(rows) / share[k]
            for k, rows in members.items()
        )
        x, previous = x - lr * direction / len(batch), x
        yield x, {k: (mean[k] * share[k], share[k]) for k in mean}


def cvar(h, x, batches, lr, beta, alpha):
    """The threshold follows the mean's drift, and steps by the excess of hits over those due."""
    mass, y = 0, None
    for batch in batches:
        losses, size = h(x, batch), len(batch)
        if y is None:
            spread = (losses - losses.mean()).abs().mean()
            y = losses.mean(), spread, losses.sort().values[-math.ceil(alpha * size)], 0
        mass = (1 - beta) * mass + beta
        (mean, spread, threshold, risk), b = y, beta / mass
        above, tied = (losses > threshold).double(), (losses == threshold).double()
        weights = (above + tied * (alpha * size - above.sum()) / max(tied.sum(), 1)) / alpha
        y = (
            mean + b * (losses.mean() - mean),
            spread + b * ((losses - mean).abs().mean() - spread),
            threshold + b * (losses.mean() - mean + 0.5 * spread * (weights.mean() - 1)),
            risk + b * (threshold + (weights * (losses - threshold)).mean() - risk),
        )
        x = x - lr * weights @ jacobian(partial(h, batch=batch), x) / size
        yield x, torch.stack(y)
