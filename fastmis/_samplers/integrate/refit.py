"""From the window's weighted points to the next round's layers."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ..._base.types import Floats, Ints
from ..._fitting.fit import clipped, tempered
from ..._fitting.marginals import fit_marginals
from ..._fitting.mixture import Mixture, fit_mixture, thinned
from ..._statistics.logspace import row_weights
from .fringe import fit_fringe
from .layers import Layer, log_prior, turned
from .rounds import Round
from .window import Window

_LEAST_SHARE = {"plain": 0.15, "bent": 0.1, "found": 0.08}
_IDLE_SHARE, _IDLE_REFITS = 0.1, 0.3  # a bent layer of little use is refitted only now and then
_BINS = 32


def _turn(z: Floats, weights: Floats, periodic: Ints, before: Floats) -> Floats:
    """Turns that put each seam where there is little mass. A seam moves only if it must."""
    turn = before.copy()
    for k in periodic:
        bins = np.minimum(ndtr(z[:, k]) * _BINS, _BINS - 1).astype(np.intp)
        mass = np.bincount(bins, weights, _BINS)
        offsets = np.arange(_BINS) + 0.5
        closeness = np.exp(4 * np.cos(2 * np.pi * offsets / _BINS) - 4)
        near = np.array([(np.roll(closeness, seam) * mass).sum() for seam in range(_BINS)])
        if near[round(-before[k] * _BINS) % _BINS] > 2 * near.min() + 0.02:
            turn[k] = -int(near.argmin()) % _BINS / _BINS
    return turn


def _earned(last: Round, beta: float) -> dict[str, float]:
    """The layers' shares that would have best suited the points which they went on to draw."""
    live = last.log_like > -math.inf
    if len(last.layers) < 2 or live.sum() < 20:
        return {}
    z, shares = last.z[live], np.array([layer.share for layer in last.layers])
    logs = np.array([layer.log_density(z) for layer in last.layers]).T
    densities = row_weights(logs)
    log_q = logs.max(axis=1) + np.log(np.einsum("sk,k->s", densities, shares))
    log_like = np.maximum(last.log_like[live] - last.log_like.max(), -1e300)
    weights = tempered(beta * log_like + log_prior(z) - log_q, len(z) / 20)
    for _ in range(10):
        ratios = weights / np.einsum("sk,k->s", densities, shares)
        shares = np.maximum(shares * np.einsum("s,sk->k", ratios, densities), 1e-6)
    return {layer.role: float(share) for layer, share in zip(last.layers, shares, strict=True)}


def refit(
    window: Window, beta: float, least_ess: float, periodic: Ints, rng: np.random.Generator
) -> tuple[Layer, ...]:
    """One fit to the scores as they are, and one after bending their marginals to normal.

    Neither does alone: the first fails on many skewed coordinates, the second on funnels.
    """
    last = window.rounds[-1]
    before = {layer.role: layer for layer in last.layers}
    logs = window.log_weights(beta)
    weights = clipped(logs, min(max(least_ess, len(logs) / 25), len(logs) / 2))
    z, weights = thinned(window.z, weights, 40 * int(least_ess), rng)
    turn = _turn(z, weights, periodic, last.layers[0].turn)
    z, kept = turned(z, turn), np.array_equal(turn, last.layers[0].turn)
    fits = {role: layer.fit for role, layer in before.items() if kept}

    start = last.layers[0].fit if kept else Layer.prior(len(turn)).fit
    if last.searched is not None and "found" in fits and not turn.any():
        start = start.beside(fits["found"])
    layers = [Layer.around(fit_mixture(z, weights, rng, start=start), "plain", 1, turn)]
    earned = _earned(last, beta)
    if "bent" in fits and earned.get("bent", 1) < _IDLE_SHARE and rng.random() > _IDLE_REFITS:
        layers.append(before["bent"])
    elif (bend := fit_marginals(z, weights)) is not None:
        fit = fit_mixture(bend.forward(z)[0], weights, rng, start=fits.get("bent"))
        layers.append(Layer.around(fit, "bent", 1, turn, bend))
    layers += [before["found"]] if "found" in before else []
    body = shared(layers, [max(earned.get(q.role, 0.5), _LEAST_SHARE[q.role]) for q in layers])
    if (fringe := fit_fringe(window, beta, body, fits.get("fringe"), rng)) is None:
        return body
    whole = [body[0], fringe, *body[1:]]
    return shared(whole, [layer.share for layer in whole])


def shared(layers: Sequence[Layer], shares: Sequence[float]) -> tuple[Layer, ...]:
    """The layers, with shares in these proportions."""
    pairs = zip(layers, shares, strict=True)
    return tuple(dataclasses.replace(layer, share=share / sum(shares)) for layer, share in pairs)


def with_finds(layers: Sequence[Layer], found: Mixture) -> tuple[Layer, ...]:
    """With a layer for the scouts, whose weights are their masses. Earlier ones stay on in it."""
    share = min(max(2 * float(found.weights.sum()), 0.15), 10)
    fit = found._replace(weights=np.sqrt(found.weights) / np.sqrt(found.weights).sum())
    if layers[-1].role == "found":
        *layers, old = layers
        fit = fit.beside(old.fit._replace(weights=old.fit.weights * old.share / share))
        share += old.share
    whole = [*layers, Layer.around(fit, "found", share, np.zeros(fit.mean.shape[1]))]
    return shared(whole, [layer.share for layer in whole])
