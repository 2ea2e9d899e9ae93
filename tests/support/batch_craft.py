"""Canonical CRAFT, slowly and from scratch, as the paper states it. It shares no model code."""

from collections import Counter
from itertools import combinations, pairwise

import numpy as np
import ruptures
from sklearn.cluster import AgglomerativeClustering


def backward(prices, t, k):
    return np.concatenate([prices[t] / prices[t - h] - 1 for h in range(1, k + 1)])


def forward(prices, t, horizons):
    return np.concatenate([prices[t + h] / prices[t] - 1 for h in horizons])


def origins_at(today, k, history):
    return list(range(k, today - k + 1))[-history:]


def svd(matrix, rank):
    mean, scale = matrix.mean(axis=0), np.maximum(matrix.std(axis=0, ddof=1), 1e-8)
    _, values, vectors = np.linalg.svd((matrix - mean) / scale, full_matrices=False)
    loadings = np.array([v * np.sign(v[np.abs(v).argmax()]) for v in vectors[:rank]]).T
    return mean, scale, loadings, values**2 / (len(matrix) - 1)


class NormalCost(ruptures.base.BaseCost):
    """ruptures' own normal cost, without its slow determinant; a test holds the two equal."""

    model, min_size = "normal", 2

    def fit(self, signal):
        self.signal = signal
        return self

    def error(self, start, end):
        return (end - start) * np.log(self.signal[start:end].var() + 1e-6)


def segments(z, shortest):
    search = ruptures.Pelt(custom_cost=NormalCost(), min_size=shortest, jump=1)
    ends = search.fit_predict((z - z.mean()) / z.std(), pen=3 * np.log(len(z)))
    merged = []
    for start, end in pairwise([0, *ends]):
        if merged:
            left, right = z[slice(*merged[-1])], z[start:end]
            close = abs(left.mean() - right.mean()) < 0.25 * np.sqrt((left.var() + right.var()) / 2)
            if close and 1 / 1.5 < left.var() / right.var() < 1.5:
                start = merged.pop()[0]
        merged.append((start, end))
    return merged


class RegimeMap:
    def __init__(self, rows, settings):
        """``rows`` maps each origin to its profile."""
        matrix = np.array(list(rows.values()))
        self.mean, self.scale, self.loadings, _ = svd(matrix, settings.factors)
        self.regimes, columns = [], []
        for z in ((matrix - self.mean) / self.scale @ self.loadings).T:
            parts = [z[start:end] for start, end in segments(z, settings.min_segment)]
            summaries = np.array([(p.mean(), p.var(ddof=1), len(p), p[0], p[-1]) for p in parts])
            clusters = np.arange(len(parts))
            if len(parts) > settings.regimes:
                standard = (summaries - summaries.mean(axis=0)) / (summaries.std(axis=0) + 1e-300)
                clusters = AgglomerativeClustering(settings.regimes).fit_predict(standard)
            members = np.repeat(clusters, [len(p) for p in parts])
            by_mean = sorted(set(clusters), key=lambda g: z[members == g].mean())
            columns.append([by_mean.index(g) for g in members])
            self.regimes.append(
                [
                    (z[members == g].mean(), z[members == g].std(ddof=1), np.mean(clusters == g))
                    for g in by_mean
                ]
            )
        self.fitted = dict(zip(rows, zip(*columns, strict=True), strict=True))

    def assign(self, row):
        scores = (row - self.mean) / self.scale @ self.loadings
        return tuple(
            int(np.argmax([np.log(p) - ((z - m) / s) ** 2 / 2 - np.log(s) for m, s, p in regimes]))
            for z, regimes in zip(scores, self.regimes, strict=True)
        )

    def label(self, origin, row):
        return self.fitted[origin] if origin in self.fitted else self.assign(row)


def fit(prices, today, settings):
    k = settings.window
    known = origins_at(today, k, settings.history)
    return (
        RegimeMap({t: backward(prices, t, k) for t in range(known[0], today + 1)}, settings),
        RegimeMap({t: forward(prices, t, targets(settings)) for t in known}, settings),
    )


def targets(settings):
    return settings.horizons if len(settings.horizons) == 1 else range(1, settings.window + 1)


def back_off(keys, key, min_support):
    agrees = np.array(keys) == key
    for size in range(len(key), 0, -1):
        subsets = [agrees[:, list(a)].all(axis=1) for a in combinations(range(len(key)), size)]
        best = subsets[int(np.argmax([matches.sum() for matches in subsets]))]
        if best.sum() > min_support:
            return "full" if size == len(key) else "subset", 1.0 * best
    kernel = np.exp(-((~agrees).sum(axis=1) ** 2.0))
    return ("similar", kernel) if kernel.sum() > min_support else ("unconditional", 1 + 0 * kernel)


def forecast(prices, today, maps, settings):
    k, alpha = settings.window, settings.shrinkage
    known = origins_at(today, k, settings.history)
    past = np.array([backward(prices, t, k) for t in range(known[0], today + 1)])
    keys = [maps[0].label(t, backward(prices, t, k)) for t in known]
    classes = np.array([maps[1].label(t, forward(prices, t, targets(settings))) for t in known])
    key = maps[0].assign(past[-1])
    level, nu = back_off(keys, key, settings.min_support)
    eta = np.zeros(len(known))
    for column in classes.T:
        for c in set(column):
            overall = (np.sum(column == c) + alpha) / (len(known) + alpha * len(set(column)))
            p = (nu[column == c].sum() + alpha * overall) / (nu.sum() + alpha)
            eta[column == c] += np.log(p) / classes.shape[1]
    distances = np.linalg.norm((past[: len(known)] - past[-1]) / past.std(axis=0, ddof=1), axis=1)
    kernel = np.exp(-(distances**2) / (2 * np.median(distances) ** 2))
    eta += settings.distance_weight * np.log(kernel + 1e-12)
    counts = Counter(
        f"{','.join(map(str, x))}|{q}|{c}"
        for x, y in zip(keys, classes, strict=True)
        for q, c in enumerate(y)
    )
    paths = np.array([forward(prices, t, settings.forecast_horizons) for t in known])
    return {
        "key": list(key),
        "backoff": level,
        "counts": dict(counts),
        "weights": np.exp(eta) / np.exp(eta).sum(),
        "paths": paths.reshape(len(known), -1, prices.shape[1]),
    }
