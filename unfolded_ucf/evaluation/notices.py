"""What an evaluation says before it starts: what was read and assumed, and what is amiss."""

from unfolded_ucf.base.errors import warn
from unfolded_ucf.base.terminal import say
from unfolded_ucf.beams.beamspace import Codebook, warn_of_grid
from unfolded_ucf.channels.clusters import with_clusters
from unfolded_ucf.channels.validity import warn_of_channel_model
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.evaluation.setup import Setup
from unfolded_ucf.files.survey import Survey
from unfolded_ucf.methods.method import Method
from unfolded_ucf.methods.networks import NetworkMethod
from unfolded_ucf.problem.hardening import warn_of_few_fadings
from unfolded_ucf.tracking.episodes import obstacle_to_slots
from unfolded_ucf.unfolded.ranges import MEASURED_DROPS, characterise


def announce(setup: Setup) -> dict[str, object]:
    """Say all that, and return what belongs in the record of the results."""
    config, s = setup.config, setup.scenario
    dropped, found = setup.inputs.survey(setup.file, setup.drop_set)
    for case, names in setup.left_out.items():
        say(f"Left out, as they do not support {case}: {', '.join(names)}")
    first = with_clusters(setup.drop_set.first(min(MEASURED_DROPS, setup.drop_set.chunk)), s)
    _say_assumptions(setup)
    if setup.file is None:
        warn_of_channel_model(s, config.given)
    if s.chains < s.antennas and first.serving is not None:
        warn_of_grid(Codebook(*s.grid, config.beams.grid), first.known, first.serving)
    if setup.hardening:
        warn_of_few_fadings(s.times)
    _warn_of_idle_keys(setup)
    record: dict[str, object] = {"channels_read": found.text} if found else {}
    record |= {"links_dropped": dropped.links, "users_dropped": dropped.users}
    for method in setup.methods.values():
        _warn_of_method(setup, method)
        if isinstance(method, NetworkMethod) and method.is_trained:
            record |= _model_record(setup, method, characterise(first, s, config.pilots), found)
    return record


def _say_assumptions(setup: Setup) -> None:
    config, s, say_once = setup.config, setup.scenario, setup.inputs.say
    if s.user_antennas > 1 and "streams" not in config.given:
        say_once(s.one_stream_note)
    if setup.hardening:
        return
    if s.speed_kmh is not None and not setup.in_slots and config.slots is None:
        say_once(
            f"Each time is precoded with no delay, since {obstacle_to_slots(s, config.signal)}"
        )
    if config.channels.preset == "cell_free_book":
        say_once(
            "Users are taken to know their gains. The book's code scores by bound=hardening, "
            "under which the solvers' and networks' precoders of this run would lose much"
        )


def _warn_of_idle_keys(setup: Setup) -> None:
    config = setup.config
    if config.feedback != Evaluation.feedback and not setup.in_slots:
        warn("the feedback keys do nothing outside slots: name the method tracker")
    if "slot_ms" in config.given and setup.scenario.speed_kmh is None:
        warn("scenario.slot_ms does nothing unless users move: set scenario.speed_kmh")
    if config.pilots.assignment != "in_turn" and not config.pilots.count:
        warn("pilots.assignment does nothing while no pilot is shared: set pilots.count")


def _warn_of_method(setup: Setup, method: Method) -> None:
    s = setup.scenario
    if method.name == "socp" and (s.rows_per_drop > 1 or setup.config.has_estimates):
        warn(
            "socp is the optimum of each row's problem as the APs know it: over a band or "
            "times, or on the true channels, another method may pass it"
        )
    method.warn_of_estimates(setup.knows_errors or (setup.in_slots and method.is_robust))
    method.warn_of_bound(setup.told_bound)
    if not setup.data_share(method):
        warn(
            f"scenario.coherence_symbols={s.coherence_symbols:g} leaves {method.name} no symbol "
            "for data: raise it, or spend less on pilots and feedback"
        )


def _model_record(
    setup: Setup, method: NetworkMethod, values: dict[str, float], found: Survey | None
) -> dict[str, object]:
    checkpoint = setup.checkpoint(method)
    if seen := found.count_seen(checkpoint.seen) if found else 0:
        warn(
            f"the model was trained or validated on {seen} of these {len(setup.drop_set)} "
            "drops, or on users of theirs, which flatters it: set channels.split=test to score "
            "held-out ones"
        )
    if setup.in_slots and not setup.config.knows_errors:  # exact estimates are late all the same
        values.pop("pilot_power_w", None)
    return {
        "model": setup.model_path(method).name,
        "drops_seen_in_training": seen,
        "outside_trained_range": method.warn_of_range(values),
    }
