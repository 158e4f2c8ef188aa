"""The moves of exact final-size inference that change the rates, and the sweep that joins all the moves."""

import numpy as np

from epimix.sampling.exact.contacts import (
    BITS,
    COLUMN,
    State,
    Structure,
    adjusted,
    copy_contacts,
    draw_contact,
    draw_numbers,
    mean_contacts,
    move_roots,
    pressures,
    redraw,
    redraw_durations,
    resized,
    span,
)
from epimix.sampling.exact.thinning import thin
from epimix.sampling.target import Target, log_prior, pair_rates
from epimix.utils.jit import inner, jit, lean

LONGEST_STRETCH = 4.0  # on the log scale: a proposal's contacts are all drawn, even if it is then rejected


@lean
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@lean
def _rescale(
    rng: np.random.Generator, target: Target, k: int, value: float, count: float, load: np.ndarray, power: np.ndarray
) -> float:
    """Multiply ``value`` by f, by a slice step on log f, whose likelihood is f^count · exp(-Σ load · f^power)."""

    def height(u: float) -> float:
        total = (count + 1) * u + log_prior(target, k, value * np.exp(u))
        for j in range(len(load)):
            total -= load[j] * np.exp(power[j] * u)
        return total

    if len(load) == 1 and count > 30 and rng.random() < 0.9:
        # Jumping to the far side of the mode, which the counts alone decide, halves the autocorrelation.
        mode, h = np.log(count / load[0]), count**-0.5
        for _ in range(2):
            before, at, after = height(mode - h), height(mode), height(mode + h)
            mode -= h * (after - before) / (after - 2 * at + before) / 2
        if np.isfinite(mode):
            return value * np.exp(2 * mode) if height(2 * mode) > height(0.0) - rng.exponential() else value
    level, width = height(0.0) - rng.exponential(), np.sqrt(len(power) / _dot(power, power))
    low = -width * rng.random()
    high = low + width
    while height(low) > level:
        low -= width
    while height(high) > level:
        high += width
    while high - low > 1e-14:
        u = low + (high - low) * rng.random()
        if height(u) > level:
            return value * np.exp(u)
        low, high = (u, high) if u < 0 else (low, u)
    return value


@inner
def _update(
    rng: np.random.Generator, s: Structure, target: Target, state: State, contacts: np.ndarray, spared: np.ndarray
) -> None:
    """Update each parameter given the breadth-first tree alone, which says far less about them than all the contacts.

    The tree says that each case has contacts from its parent, and none from anyone ranked before that parent.
    ``spared`` is the exposure of the non-cases.
    """
    x, routes, n = state.x, len(spared), len(state.number)
    exposure = spared.copy()
    made = np.zeros(spared.shape)
    ranked, so_far, counted = np.empty(n, np.int32), np.zeros(len(s.route)), 0
    for i in range(n):
        ranked[state.rank[i]] = i
    for position in range(n):
        i = ranked[position]
        while not state.root[i] and counted <= state.rank[state.parent[i]]:
            for column in range(s.unit.shape[1]):
                unit = s.unit[ranked[counted], column]
                if unit >= 0:
                    so_far[unit] += state.duration[ranked[counted]] * s.share[unit]
            counted += 1
        for column in range(s.unit.shape[1]):
            unit = s.unit[i, column]
            if unit >= 0:
                exposure[s.route[unit], s.stratum[i]] += so_far[unit]
        for k in range(state.number[i]):
            if contacts[i, k] >> BITS == state.parent[i]:
                made[s.route[s.unit[i, contacts[i, k] & COLUMN]], s.stratum[i]] += 1
    for _ in range(1 if len(x) == routes else 4):  # ratios and rates are correlated, and these steps are cheap
        for k in range(len(target.lower)):
            first, rates = target.place[k], pair_rates(s.covariates, s.applies, x)
            size = 1 if first < routes else len(s.covariates)
            count, load, power = 0.0, np.zeros(size), np.ones(size)
            for route in range(routes):
                if target.parameter[route] == k:
                    count += made[route].sum()
                    load[0] += _dot(exposure[route], rates[route])
                for stratum in range(size if first >= routes and s.applies[first - routes, route] else 0):
                    power[stratum] = s.covariates[stratum, first - routes]
                    count += made[route, stratum] * power[stratum]
                    load[stratum] += exposure[route, stratum] * rates[route, stratum]
            value = _rescale(rng, target, k, x[first], count, load, power)
            for entry in range(len(x)):
                if target.parameter[entry] == k:
                    x[entry] = value


@inner
def _outside_ratio(s: Structure, target: Target, x: np.ndarray, proposal: np.ndarray, exposure: np.ndarray) -> float:
    """The change in the log of the priors and of the chance that the non-cases escape."""
    ratio, was, now = 0.0, pair_rates(s.covariates, s.applies, x), pair_rates(s.covariates, s.applies, proposal)
    for k, entry in enumerate(target.place):
        ratio += log_prior(target, k, proposal[entry]) - log_prior(target, k, x[entry])
    for route in range(len(exposure)):
        ratio += _dot(exposure[route], was[route]) - _dot(exposure[route], now[route])
    return ratio if ratio > -np.inf else -np.inf


@inner
def _keep_if_spanned(
    state: State, contacts: np.ndarray, proposal: np.ndarray, before: np.ndarray, counts: np.ndarray
) -> bool:
    """Accept the proposal if the contacts reach every case; otherwise put back those from ``before``."""
    if span(contacts, state.number, state.root, state.parent, state.rank):
        for entry in range(len(proposal)):
            state.x[entry] = proposal[entry]
        return True
    for i in range(len(counts)):
        state.number[i] = counts[i]
    copy_contacts(before, contacts, counts)
    return False


@inner
def _stretch(
    rng: np.random.Generator,
    s: Structure,
    target: Target,
    state: State,
    contacts: np.ndarray,
    totals: np.ndarray,
    pressure: np.ndarray,
    exposure: np.ndarray,
    k: int,
    other: int,
    stride: float,
    work: np.ndarray,
) -> tuple[np.ndarray, bool]:
    """Scale parameter k and let all the contacts follow. It takes long steps when nearly everyone is a case.

    An ``other`` rate makes up for the change, as the non-cases feel it.
    Contacts are added, and then thinned given that every case stays reachable. The chance of that enters the ratio,
    as does its like for the reverse move.
    """
    step, proposal = stride * rng.standard_normal(), state.x.copy()
    for entry in range(len(proposal)):
        proposal[entry] *= np.exp(step) if target.parameter[entry] == k else 1.0
    loads = np.zeros(len(target.place))
    for route in range(len(exposure)):
        if target.parameter[route] >= 0:
            loads[target.parameter[route]] += exposure[route].sum()
    if other != k and loads[k] > 0 and loads[other] > 0:
        change = (proposal[target.place[k]] - state.x[target.place[k]]) * loads[k] / loads[other]
        for entry in range(len(proposal)):
            proposal[entry] -= change if target.parameter[entry] == other else 0.0
    ratio = _outside_ratio(s, target, state.x, proposal, exposure) + step
    if ratio == -np.inf or abs(step) > LONGEST_STRETCH:
        return contacts, False
    old, new = mean_contacts(s, state.x, pressure), mean_contacts(s, proposal, pressure)
    both, counts, parent = np.maximum(old, new), state.number.copy(), state.parent.copy()
    contacts = adjusted(rng, s, state, contacts, totals, old.copy(), both, np.bool_(False))
    before = contacts.copy()
    ratio -= thin(rng, contacts, state.number.copy(), state.root, parent, old, both, counts, work)
    ratio += thin(rng, contacts, state.number, state.root, parent, new, both, counts[:0], work)
    if ratio > -rng.standard_exponential():
        return contacts, _keep_if_spanned(state, contacts, proposal, before, counts)
    for i in range(len(counts)):
        state.number[i] = counts[i]
    return before, False


@inner
def _slide(
    rng: np.random.Generator,
    s: Structure,
    target: Target,
    state: State,
    contacts: np.ndarray,
    totals: np.ndarray,
    pressure: np.ndarray,
    exposure: np.ndarray,
    direction: int,
) -> bool:
    """Trade some rates for others. Each case keeps its number of such contacts; as few as possible change level."""
    x, count, ridge, columns = state.x, state.number, target.ridges[direction], s.unit.shape[1]
    proposal = x + ridge * state.stride[2 * len(x) + direction] * rng.standard_normal() * np.exp(2 * rng.random() - 1)
    ratio = _outside_ratio(s, target, x, proposal, exposure)
    if ratio == -np.inf:
        return False
    old, new = mean_contacts(s, x, pressure), mean_contacts(s, proposal, pressure)
    product = 1.0
    for i in range(len(count)):  # leave, in old and new, the chance of each level among those that trade
        was = now = 0.0
        for column in range(columns):
            if ridge[s.route[s.unit[i, column]]] == 0:
                old[i, column] = new[i, column] = 0
            was, now = was + old[i, column], now + new[i, column]
        if was > 0:
            ratio, change = ratio + was - now, now / was
            for k in range(count[i]):
                product *= change if old[i, contacts[i, k] & COLUMN] > 0 else 1.0
                if not 1e-100 < product < 1e100:
                    ratio, product = ratio + np.log(product), 1.0
            for column in range(columns):
                new[i, column] /= change
    if ratio + np.log(product) < -rng.exponential():
        return False
    before = contacts.copy()
    for i in range(len(count)):
        for k in range(count[i]):
            column = contacts[i, k] & COLUMN
            if new[i, column] < old[i, column] and rng.random() * old[i, column] > new[i, column]:
                gained = 0.0
                for other in range(columns):
                    if new[i, other] > old[i, other]:
                        gained += new[i, other] - old[i, other]
                        if (
                            gained == new[i, other] - old[i, other]
                            or rng.random() * gained < new[i, other] - old[i, other]
                        ):
                            column = other
                contacts[i, k] = draw_contact(rng, s, totals, i, column)
    return _keep_if_spanned(state, contacts, proposal, before, count)


@jit
def sweep(
    rng: np.random.Generator,
    s: Structure,
    target: Target,
    state: State,
    contacts: np.ndarray,
    sweeps: int,
    tune: bool,
    hold: bool,
) -> tuple[np.ndarray, float]:
    """Advance the chain; with ``hold``, only the contacts. Returns them and the share of slides that were accepted."""
    accepted, strides = 0, state.stride[2 * len(state.x) :]
    # Short slides are cheap and several are needed; one long one relabels most of the contacts.
    slides = len(target.ridges) + min(int(0.6 / (strides[0] * s.mean)), 4) if len(target.ridges) else 0
    totals, pressure, exposure = pressures(s, state.duration)
    work = np.full((2, len(state.number)), -1, np.int32)
    for _ in range(sweeps):
        means = mean_contacts(s, state.x, pressure)
        numbers = draw_numbers(rng, state.root, means)
        contacts = resized(contacts, state.number, max(numbers.max(), state.number.max()))
        redraw(rng, s, state, contacts, totals, means, numbers, work)
        move_roots(rng, s, state, contacts, work)
        if s.shape > 0:
            redraw_durations(rng, s, state, contacts)
            totals, pressure, exposure = pressures(s, state.duration)
        span(contacts, state.number, state.root, state.parent, state.rank)
        if hold:
            continue
        old = mean_contacts(s, state.x, pressure)
        _update(rng, s, target, state, contacts, exposure)
        contacts = adjusted(rng, s, state, contacts, totals, old, mean_contacts(s, state.x, pressure), np.bool_(True))
        for paired in range(min(len(target.place), 2)):
            k = int(rng.random() * len(target.place))
            other = (k + paired * (1 + int(rng.random() * (len(target.place) - 1)))) % len(target.place)
            own = k + paired * len(state.x)
            contacts, moved = _stretch(
                rng, s, target, state, contacts, totals, pressure, exposure, k, other, state.stride[own], work
            )
            state.stride[own] = min(state.stride[own] * np.exp(tune * 0.2 * (moved - 0.35)), 2.0)
        for slide in range(slides):
            direction = slide % len(target.ridges)
            moved = _slide(rng, s, target, state, contacts, totals, pressure, exposure, direction)
            accepted += moved
            strides[direction] *= np.exp(tune * 0.05 * (moved - 0.35))
    return contacts, accepted / max(slides * sweeps, 1)
