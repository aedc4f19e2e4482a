"""Where a training run starts from: nothing, a model to fine-tune, or an earlier run."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.settings import flatten
from unfolded_ucf.cli.folders import chosen_folder, folders_of_job
from unfolded_ucf.training import slurm
from unfolded_ucf.training.config import Training
from unfolded_ucf.unfolded import checkpoints
from unfolded_ucf.unfolded.checkpoints import Checkpoint
from unfolded_ucf.unfolded.link_network import LinkNetwork
from unfolded_ucf.unfolded.network import PAPER_LAYER, Network

_FREE_ON_RESUME = (
    *("run_dir", "overwrite", "resume", "plugins", "device", "compile", "channels.path"),
    *("trainer.max_steps", "trainer.devices", "trainer.num_nodes", "trainer.save_every"),
    *("trainer.validate_every", "optimizer.lr"),
)


def find_start(
    config: Training, attempt: dict[str, Any] | None
) -> tuple[Training, Checkpoint | None]:
    """Return the config to run, and the checkpoint that it builds on, if any."""
    if attempt and (last := _left_by(attempt, config)):
        earlier = checkpoints.load_checkpoint(last)
        place = {"resume": str(last), "run_dir": str(last.parents[1]), "plugins": config.plugins}
        return Training.build(earlier.config | place), earlier
    if config.resume:
        return _resumed(config)
    return _initialised(config) if config.init else (config, None)


def _left_by(attempt: dict[str, Any], config: Training) -> Path | None:
    """Find the `last.ckpt` that this same command left before its job was requeued."""
    folders = [chosen_folder(config)]
    if config.run_dir is None:
        folders += [*folders_of_job("train"), config.resumed_folder]
    for last in (folder / "checkpoints" / "last.ckpt" for folder in folders if folder):
        if last.is_file() and slurm.continues(attempt, checkpoints.load_progress(last).get("job")):
            return last
    return None


def _named(config: Training) -> dict[str, Any]:
    """Return the keys that the user set, by name or through a group, with their values."""
    hydra = HydraConfig.get()
    names = {override.partition("=")[0].lstrip("+~") for override in hydra.overrides.task}
    defaults = flatten(Training().plain())
    from_file = "experiment@_global_" in names or hydra.job.config_name != "train"
    return {
        key: value
        for key, value in flatten(config.plain()).items()
        if {key, key.partition(".")[0]} & names
        or (from_file and value != defaults.get(key) and not key.startswith("mix."))
    }


def _resumed(config: Training) -> tuple[Training, Checkpoint]:
    """Load an earlier run and its own config, with the few changes that resuming allows."""
    path = Path(str(config.resume)).expanduser()
    earlier = checkpoints.load_checkpoint(path)
    # Whatever the file says, only the user names code to import and places to write.
    own = Training.build(earlier.config | {"plugins": [], "run_dir": None, "overwrite": False})
    for key in ("subcarriers_as_drops", "times_as_drops") if own.channels.path else ():
        if key not in earlier.config["channels"]:  # the run began when they always were
            own = own.changed({f"channels.{key}": True})
    named, stored = _named(config), flatten(own.plain())
    for key, value in named.items():
        if key not in _FREE_ON_RESUME and value != stored.get(key):
            raise InputError(
                f"{path} was trained with {key}={stored.get(key)}, not {value}: "
                "leave that out to resume, or start from its parameters with init=FILE"
            )
    resumed = own.changed({key: value for key, value in named.items() if key in _FREE_ON_RESUME})
    if resumed.trainer.max_steps < earlier.step:
        raise InputError(f"{path} is at step {earlier.step} already: raise trainer.max_steps")
    if resumed.run_dir is None and path.absolute().parent.name == "checkpoints":
        resumed = replace(resumed, run_dir=str(config.resumed_folder))
    return replace(resumed, resume=config.resume), earlier


def _initialised(config: Training) -> tuple[Training, Checkpoint]:
    """Load the model that is to be fine-tuned, and give the config its architecture and bound."""
    path = checkpoints.locate(config.init, config.signal, objective=config.objective)
    earlier = checkpoints.load_checkpoint(path, config.signal)
    network, named = earlier.network, _named(config)
    if network.has_exits:
        raise InputError(f"init={config.init} is made of other models: fine-tune default or deep")
    network.spec = replace(network.spec, learn=config.model.learn)
    layers = named.get("model.layers", network.spec.layers)
    if isinstance(network, LinkNetwork) and 2 * layers >= network.spec.layers:
        network = network.deepened(layers)
    if "model.layer" in named and config.model.layer != network.spec.layer:
        network = _with_new_layer(network, config)
    stored = flatten(network.spec.plain(), "model.")
    for key, value in named.items():
        if stored.get(key, value) != value:
            fix = f"leave {key} unset, and any model= that sets it"
            raise InputError(f"init={config.init} has {key}={stored[key]}: {fix}")
    is_chosen = "bound" in named or config.bound != Training.bound
    bound = config.bound if is_chosen else earlier.network.bound
    return replace(config, model=network.spec, bound=bound), replace(earlier, network=network)


def _with_new_layer(trained: Network, config: Training) -> Network:
    """Load all trained parameters into a network of `model.layer`. Its others stay as seeded."""
    layer = config.model.layer
    misfit = f"model.layer={layer} cannot start from init={config.init}"
    if PAPER_LAYER in (layer, trained.spec.layer):
        raise InputError(f"{misfit}, as the paper's parameters fit no other layer: unset init")
    spec = replace(trained.spec, layer=layer)
    network = checkpoints.build_network(spec, config.signal, config.seed, trained.objective)
    shapes = {name: value.shape for name, value in network.state_dict().items()}
    for name, value in trained.state_dict().items():
        if shapes.get(name) != value.shape:
            cause = f"gives the shape {list(shapes[name])} to" if name in shapes else "would lose"
            raise InputError(
                f"{misfit}, as it {cause} the learned {name}: keep that parameter in your layer, "
                f"with the shape {list(value.shape)}, or unset init"
            )
    network.load_state_dict(trained.state_dict(), strict=False)
    network.trained_for = trained.trained_for
    return network
