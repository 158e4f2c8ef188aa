"""Slow and obvious versions of the package's formulas. They share no code with it."""

import itertools
import math

import mpmath
import numpy as np
import pandas as pd


def pair_rates(frame, lambda_H, lambda_G, lambda_C):
    """The household, group and community rates from person i to person j, as three N x N matrices."""
    n = len(frame)
    rates = np.zeros((3, n, n))
    people = frame.to_dict("records")
    for i, a in enumerate(people):
        for j, b in enumerate(people):
            if i != j:
                rates[0, i, j] = lambda_H * (a["household"] == b["household"])
                if pd.notna(a.get("group")) and a["group"] == b["group"]:
                    rates[1, i, j] = lambda_G[a["group_type"]] / sum(p["group"] == a["group"] for p in people)
                rates[2, i, j] = lambda_C / n
    return rates


def level_rates(frame, lambda_H, lambda_G, lambda_C, size_exponent=0.0):
    """One N x N matrix for households, one for each group type (a column of that name), and one for the community."""
    people, matrices = frame.to_dict("records"), []
    for name, rate in [("household", lambda_H), *sorted(lambda_G.items()), (None, lambda_C)]:
        rates = np.zeros((len(people), len(people)))
        for i, a in enumerate(people):
            label = a.get(name) if name else "everyone"
            unit = [
                j
                for j, b in enumerate(people)
                if b.get("outbreak") == a.get("outbreak") and b.get(name, "everyone") == label
            ]
            for j in unit if pd.notna(label) else ():
                if i != j:
                    rates[i, j] = rate / (len(unit) - 1) ** size_exponent if name == "household" else rate / len(unit)
        matrices.append(rates)
    return np.array(matrices)


def whole_days(frame, rates, weights, background, first, last, s=1.0, w=1.0):
    """Each person's term under a serial interval, day by day from ``first`` to ``last``. ``background(j, day)``."""
    terms, onset = np.zeros(len(frame)), frame["onset"].to_numpy()
    s, w, first, last = (np.broadcast_to(values, len(frame)) for values in (s, w, first, last))
    for j in range(len(frame)):
        if frame["index_case"].iloc[j] or onset[j] < first[j]:
            continue
        for day in range(int(first[j]), int(np.fmin(onset[j], last[j])) + 1):
            gaps = [(i, int(day - t)) for i, t in enumerate(onset) if 1 <= day - t <= len(weights)]
            hazard = s[j] * (background(j, day) + sum(rates[i, j] * w[i] * weights[gap - 1] for i, gap in gaps))
            terms[j] += math.log(1 - math.exp(-hazard)) if day == onset[j] else -hazard
    return terms


def household_chance(rates, outside, cases, index, laplace):
    """The chance that exactly ``cases`` are infected, given ``index`` cases and each member's hazard from outside."""
    others, escape = set(range(len(outside))) - set(index), np.exp(-np.asarray(outside))
    return sum(
        math.prod(1 - escape[i] if i in first else escape[i] for i in others)
        * final_size_chance(rates, cases, first | set(index), laplace)
        for first in subsets(set(cases) - set(index))
        if first or index or not cases
    )


def simulate(rates, latent, infectious, index, rng):
    """Infection times and levels, from the first contact of every pair at every level."""
    n = rates.shape[1]
    waiting, lasting = latent(n), infectious(n)
    with np.errstate(divide="ignore"):
        delay = rng.exponential(size=rates.shape) / rates
    delay[delay > lasting[:, None]] = np.inf
    time, level, done = np.full(n, np.inf), np.full(n, -1), np.zeros(n, bool)
    time[index] = 0
    while np.isfinite(time[~done]).any():
        i = np.where(done, np.inf, time).argmin()
        done[i] = True
        arrival = time[i] + waiting[i] + delay[:, i].min(0)
        sooner = arrival < time
        time[sooner], level[sooner] = arrival[sooner], delay[:, i].argmin(0)[sooner]
    return time, level


class Hazards:
    """Each person's hazard, pair by pair. ``factor(level, person, t)`` is constant between ``breaks``."""

    def __init__(self, frame, rates, s=1.0, w=1.0, factor=None, breaks=(), background=0.0, since=0.0):
        self.onset, self.removal = (frame[name].fillna(np.inf).to_numpy() for name in ("onset", "removal"))
        self.s = np.broadcast_to(s, len(frame))
        self.rates = rates * np.broadcast_to(w, len(frame))[:, None] * self.s
        self.factor, self.background, self.since = factor or (lambda *_: 1.0), background, since
        times = np.unique([*self.onset, *self.removal, *breaks, since])
        self.times = times[np.isfinite(times)]

    def at(self, j, t):
        infectious = (self.onset < t) & (t <= self.removal)
        levels = sum(
            self.factor(level, j, t) * self.rates[level, infectious, j].sum() for level in range(len(self.rates))
        )
        return levels + self.s[j] * self.background * (t >= self.since)

    def curve(self, j, end):
        """Times, and the integrated hazard, which is linear between them."""
        times = np.append(self.times[self.times < end], end)
        steps = [self.at(j, (a + b) / 2) * (b - a) for a, b in itertools.pairwise(times)]
        return times, np.append(0, np.cumsum(steps))


def complete_terms(frame, hazards, until=None):
    end = hazards.times[-1] if until is None else until
    terms = np.zeros(len(frame))
    for j, person in enumerate(frame.itertuples()):
        if not person.index_case:
            terms[j] = -hazards.curve(j, person.infection if person.case else end)[1][-1]
            terms[j] += math.log(hazards.at(j, person.infection)) if person.case else 0
    return terms


def onset_loglik(frame, hazards, latent, until=None):
    """A Riemann-Stieltjes sum on a fine grid of infection times."""
    total, end = 0.0, hazards.times[-1] if until is None else until
    for j, person in enumerate(frame.itertuples()):
        if person.index_case:
            continue
        last = person.onset if person.case else end
        times, integral = hazards.curve(j, last)
        grid = np.union1d(np.linspace(times[0], last, 20_000), times)
        escaped, lag = np.exp(-np.interp(grid, times, integral)), last - (grid[1:] + grid[:-1]) / 2
        if person.case:
            total += math.log(-np.diff(escaped) @ latent.pdf(lag))
        else:
            total += math.log(escaped[-1] - (until is not None) * np.diff(escaped) @ latent.sf(lag))
    return total


def household_law(susceptibles, infectives, rate, laplace):
    """The textbook triangular system, with enough digits to survive it."""
    with mpmath.workdps(500):
        p = []
        for k in range(susceptibles + 1):
            phi = laplace((susceptibles - k) * mpmath.mpf(rate))
            earlier = sum(math.comb(susceptibles - i, k - i) * p[i] / phi ** (i + infectives) for i in range(k))
            p.append((math.comb(susceptibles, k) - earlier) * phi ** (k + infectives))
        return np.array([float(mpmath.log(value)) for value in p])


def subsets(items):
    return (set(c) for size in range(len(items) + 1) for c in itertools.combinations(sorted(items), size))


def final_size_chance(rates, cases, index, laplace):
    """The chance that exactly ``cases`` are infected. ``rates[..., i, j]`` may have leading dimensions."""
    everyone, index = set(range(rates.shape[-1])), set(index)

    def spare(sources, targets):
        return math.prod(laplace(rates[..., i, sorted(targets)].sum(-1)) for i in sources)

    final = {}  # Ball's (1986) triangular system
    for extra in subsets(set(cases) - index):
        rest = everyone - extra - index
        smaller = sum(final[frozenset(part)] * spare(extra - part, rest) for part in subsets(extra) if part != extra)
        final[frozenset(extra)] = spare(extra | index, rest) - smaller
    return final[frozenset(set(cases) - index)]


def pseudo_terms(frame, lambda_H, lambda_G, lambda_C, mean, laplace, s=1.0):
    """Section 5.2: sum over who in each household was infected from outside."""
    frame = frame.assign(s=s)
    in_group = frame.groupby("group")["case"].transform("mean") * frame["group_type"].map(lambda_G).astype(float)
    frame["escape"] = np.exp(-mean * frame["s"] * (in_group.fillna(0) + lambda_C * frame["case"].mean()))
    terms = []
    for _, home in frame.groupby("household", sort=False):
        cases, escape = set(np.flatnonzero(home["case"])), home["escape"].to_numpy()
        rates = lambda_H * np.tile(home["s"], (len(home), 1))
        chance = sum(
            np.where(np.isin(range(len(home)), list(first)), 1 - escape, escape).prod()
            * final_size_chance(rates, cases, first, laplace)
            for first in subsets(cases)
            if first or not cases
        )
        terms.append(math.log(chance))
    return np.array(terms)


def r_star(frame, lambda_H, lambda_G, lambda_C, mean, laplace, s=1.0, w=1.0):
    """The largest eigenvalue of a matrix with one type for each person, with groups of a type pooled."""
    n = len(frame)
    s, w, reach = np.broadcast_to(s, n), np.broadcast_to(w, n), np.zeros((n, n))
    for home in frame.groupby("household").indices.values():
        rates = lambda_H * np.outer(w[home], s[home])
        for i in range(len(home)):
            for others in subsets(set(range(len(home))) - {i}):
                reach[home[i], home[sorted(others | {i})]] += final_size_chance(rates, others | {i}, [i], laplace)
    contacts = np.full((n, n), lambda_C / n)
    for name, rate in lambda_G.items():
        members = (frame["group_type"] == name).to_numpy()
        contacts += np.outer(members, members) * rate / members.sum()
    return np.linalg.eigvals(reach @ (contacts * mean * np.outer(w, s))).real.max()
