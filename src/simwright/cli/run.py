"""`simwright run`."""

from simwright.cli import options
from simwright.cli.outcome import conclude
from simwright.cli.signals import interruptible


def run(
    study: options.StudyFile,
    out: options.Out = None,
    seed: options.Seed = None,
    budget: options.Budget = None,
    method: options.Method = None,
    planning: options.Planning = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    model: options.Model = None,
    base_url: options.BaseUrl = None,
    max_calls: options.MaxCalls = None,
    json: options.Json = False,
) -> None:
    """Run a study to a confirmed answer and a report."""
    changes = {"seed": seed, "budget": budget, "method": method, "planning": planning}
    endpoint = options.model_keys(name=model, base_url=base_url, max_calls=max_calls)
    with interruptible():
        from simwright.graphs.studies import start_study
        from simwright.runtime.folder import chosen_folder
        from simwright.runtime.setup import load_study

        setup = load_study(study, changes | {"workers": workers, "model": endpoint})
        with chosen_folder(out, study.stem) as folder:
            conclude(
                lambda progress: start_study(setup, folder, progress, scheduler),
                folder,
                as_json=json,
            )
