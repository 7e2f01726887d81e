"""Optuna's samplers at their default settings. The pick is the study's best trial."""

import optuna
from optuna.distributions import FloatDistribution, IntDistribution

from comparison.rules import COMMON_STREAMS, WIDEST_STEPPED
from simwright.core.variables import Integer


def distributions(box):
    return {
        name: (IntDistribution if isinstance(v, Integer) else FloatDistribution)(v.low, v.high)
        for name, v in box.items()
    }


def search(entry, sampler, streams=(None,), loss=None, box=None):
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study, space = optuna.create_study(sampler=sampler), distributions(box or entry.box())
    loss = loss or entry.loss

    def limits(outputs):
        return {str(index): excess for index, excess in enumerate(entry.task.excesses(outputs))}

    for parameters, outputs in entry.history():
        past = {"params": parameters, "value": loss(outputs), "constraints": limits(outputs)}
        study.add_trial(optuna.trial.create_trial(distributions=space, **past))
    while entry.left >= len(streams):
        trial = study.ask(space)
        outputs = entry.evaluate(trial.params, streams)
        for key, excess in limits(outputs).items():
            trial.set_constraint(key, excess)
        study.tell(trial, loss(outputs))
    return entry.pick(study.best_params, study.best_value)


def tpe(entry):
    return search(entry, optuna.samplers.TPESampler(seed=entry.seed))


def tpe_on_common_seeds(entry):
    return search(entry, optuna.samplers.TPESampler(seed=entry.seed), COMMON_STREAMS)


def cma_es(entry):
    """It starts from the history's best row, and has the margin that its docs offer for integers.

    Its sampler ignores limits, so it gets a penalty.
    """
    whole = any(isinstance(variable, Integer) for variable in entry.box().values())
    sampler = optuna.samplers.CmaEsSampler(seed=entry.seed, x0=entry.best_past(), with_margin=whole)
    return search(entry, sampler, loss=entry.penalised)


def gp(entry):
    return search(entry, optuna.samplers.GPSampler(seed=entry.seed), box=entry.box(WIDEST_STEPPED))
