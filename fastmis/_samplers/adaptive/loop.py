"""The loop that every scheme shares: draw, weight, update."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.checks import as_count, as_generator, as_positive, read_only, require_callable
from ..._base.memory import require_room_for_samples
from ..._base.progress import Progress, reporting
from ..._base.types import FilePath, LogTarget, Plain, Seed, Workers
from ..._base.warnings import warn_unreliable
from ..._proposals.access import draw_from
from ..._proposals.adapters.convert import ProposalsLike, as_proposals
from ..._proposals.base import Proposals
from ..._results.history import History
from ..._results.result import Result, with_problems
from ..._running.target import Target
from ..._weighting.weights import Draws
from ..sampling import Mixtures
from .grid import Grid, Weighting
from .ledger import Ledger
from .resume import record, resumed
from .run import Run

Rule = Callable[[Run, np.random.Generator], Any]

_FIRST_ROOM = 16  # iterations, for a run that may stop early


def _rule_settings(rule: Rule) -> Plain:
    """A rule's name, and its plain fields if it is a dataclass: a checkpoint compares them."""
    name = str(getattr(rule, "__name__", type(rule).__name__)).lower()
    fields = dataclasses.fields(rule) if dataclasses.is_dataclass(rule) else ()
    values = {field.name: getattr(rule, field.name) for field in fields}
    return {**{k: v for k, v in values.items() if type(v) in (bool, int, float, str)}, "call": name}


def _updated(rule: Rule, run: Run, rng: np.random.Generator) -> Proposals:
    new, old = as_proposals(rule(run, rng)), run.proposals
    if len(new) != len(old) or new.dim != old.dim:
        raise ValueError(
            f"rule must return proposals of the same number and dimension as {old!r}, not {new!r}"
        )
    return new


def _result(
    run: Ledger, scheme: str, weighting: Weighting, reason: str, rng: np.random.Generator
) -> Result:
    (count, draws), steps, pooled = run.shape, run.iterations, run.pooled
    own, so_far = (np.array(sums).T for sums in run.tally())
    history = History(
        scheme=scheme,
        weighting=weighting.name,
        n_proposals=count,
        draws=draws,
        ess=so_far[1].copy(),
        log_z=so_far[0] - np.log(np.arange(1, steps + 1) * count * draws),
        iteration_ess=own[1].copy(),
        iteration_log_z=own[0] - math.log(count * draws),
        reason=reason,
        pooled=pooled,
    )
    origin = np.repeat(np.arange(steps * count), draws)
    drawn = Draws(run.all_proposals(), read_only(run.x[:steps]).reshape(len(origin), -1), origin)
    known = None
    if weighting.name in ("standard", "spatial"):
        known = run.weights[:steps].ravel()
    elif weighting.name == "temporal" and pooled:
        known = run.pooled_weights.ravel()
    return Grid(drawn, run.values[:steps].ravel(), history).weigh(weighting, rng, known)


def adapt(
    log_target: LogTarget,
    proposals: ProposalsLike,
    rule: Rule,
    *,
    iterations: int,
    draws: int = 1,
    weighting: str = "spatial",
    n_mixtures: Mixtures = "auto",
    pooled: bool = False,
    target_ess: float | None = None,
    max_calls: int | None = None,
    vectorized: bool = True,
    executor: Workers | None = None,
    progress: Progress = None,
    checkpoint: FilePath | None = None,
    rng: Seed = None,
) -> Result:
    """Adaptive importance sampling with your own update rule.

    Parameters
    ----------
    log_target, vectorized, executor, rng
        As in `sample`.
    proposals
        The J proposals of the first iteration.
    rule
        ``rule(run, rng)`` returns the J proposals of the next iteration, given the `Run` so far.
        It must keep no state of its own, or a checkpoint cannot resume it.
    iterations
        T, the most iterations to make.
    draws
        Samples per proposal per iteration.
    weighting
        The blocks of the reported weights: ``"standard"`` (one proposal), ``"spatial"`` (one
        iteration), ``"temporal"`` (one index j), ``"partial"`` or ``"full"``. Blocks that span
        iterations bias the evidence, and are warned of unless the run shows the bias is small.
    n_mixtures
        P for ``"partial"``, from 1 to J times T, or ``"auto"``. From T up, blocks stay within
        iterations and bring no bias.
    pooled
        Keep temporal weights of all past samples up to date for the rule, as AMIS does.
    target_ess
        Stop once the weights that the rule sees have this effective sample size in all.
    max_calls
        Stop rather than evaluate the target at more points than this.
    progress
        True for a tqdm bar, or a function called with ``(done, total)``.
    checkpoint
        A file that keeps each finished iteration; the same call resumes from it.
    """
    start, target = as_proposals(proposals), Target(log_target, vectorized, executor)
    require_callable(rule, "rule")
    iterations, draws = as_count(iterations, "iterations"), as_count(draws, "draws")
    rows, generator = len(start) * draws, as_generator(rng)
    max_calls = None if max_calls is None else as_count(max_calls, "max_calls", low=rows)
    target_ess = None if target_ess is None else as_positive(target_ess, "target_ess")
    most = iterations if max_calls is None else min(iterations, max_calls // rows)
    plan = Weighting.check(weighting, n_mixtures, len(start) * most)
    room = most if target_ess is None else min(most, _FIRST_ROOM)
    require_room_for_samples(room * rows, start.dim, "iterations and draws")
    run, journal = Ledger(start, draws, room, plan.name == "standard", bool(pooled)), None
    view = Run(run)
    settings = {
        **_rule_settings(rule),
        "iterations": iterations,
        "draws": draws,
        "weighting": plan.name,
        "n_mixtures": plan.blocks,
        "pooled": bool(pooled),
        "target_ess": target_ess,
        "max_calls": max_calls,
    }

    def reached() -> bool:
        return target_ess is not None and run.iterations > 0 and run.tally()[1][-1][1] >= target_ess

    with contextlib.ExitStack() as stack:
        report = stack.enter_context(reporting(progress, most, "iteration"))
        if checkpoint is not None:
            journal = stack.enter_context(resumed(checkpoint, settings, rng, run, generator))
            if run.iterations:
                report(run.iterations)
        while run.iterations < most and not reached():
            population = _updated(rule, view, generator) if run.iterations else start
            x = draw_from(population, run.origin, generator)
            values = target(x)
            run.append(population, x, values, run.weigh(population, x, values))
            if journal is not None:
                record(journal, run, generator)
            report(run.iterations)

    reason = "ess" if reached() else "iterations" if most == iterations else "budget"
    result = _result(run, settings["call"], plan, reason, generator)
    if target_ess is not None and not reached():
        short = (
            f"The run ended before its effective sample size reached target_ess = {target_ess:g}: "
            "raise iterations or max_calls."
        )
        result = with_problems(result, [short])
    warn_unreliable(result.warnings)
    return result
