"""Starting a W&B run, in the mode that the user chose, and beside any run of the caller's."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.schema import LoggerSettings
from dynlearn.config.tree import Config
from dynlearn.environment import environment
from dynlearn.errors import notice
from dynlearn.training.logged import run_name

CONNECT_SECONDS = 3
START_SECONDS = 15
FINISH_SECONDS = 120  # for the last uploads; what is left stays on disk, for `wandb sync`
LOCAL_MODES = ("disabled", "offline", "dryrun")


@contextmanager
def _session() -> Iterator[tuple[Any, bool]]:
    """W&B's settings, and whether the session is ours. One that the caller began is kept."""
    import wandb
    from wandb.sdk.wandb_setup import singleton  # `wandb.setup` cannot tell who began it

    own = singleton().settings_if_loaded is None
    try:
        yield singleton().settings, own
    finally:
        if own:
            with suppress(Exception):
                wandb.teardown()


def _lacking_credentials(address: str) -> str:
    import wandb
    from wandb.sdk.lib import wbauth  # `wandb.login` writes files, and says no beside a live run

    try:
        found = wbauth.authenticate_session(
            host=address, source="dynlearn", prompt=False, update_session=False
        )
    except wandb.Error as error:
        return f"unusable credentials: {str(error).rstrip('.')}"
    return "" if found else "no credentials"


def _reachable(address: str) -> bool:
    server = urlsplit(address)
    proxy = None if proxy_bypass(server.netloc) else getproxies().get(server.scheme)
    first_hop = urlsplit(proxy) if proxy else server
    try:
        port = first_hop.port or (443 if first_hop.scheme == "https" else 80)
        socket.create_connection((first_hop.hostname, port), CONNECT_SECONDS).close()
    except (OSError, ValueError):
        return False
    return True


def choose_mode(address: str) -> tuple[str, str]:
    """The mode, and why it is offline if the user did not ask for that.

    Args:
        address: The W&B server's URL.
    """
    with _session() as (configured, _):
        # A caller's session may have read the variable before it was set.
        for mode in LOCAL_MODES:
            if mode in (configured.mode, os.environ.get("WANDB_MODE")):
                return mode, ""
        reason = _lacking_credentials(address) or ("" if _reachable(address) else "no connection")
        return ("offline" if reason else configured.mode), reason


def _start(
    mode: str, settings: LoggerSettings, folder: RunFolder, config: Config, job_type: str
) -> Any:
    import wandb

    quiet: Any = {"silent": True, "console": "off", "symlink": False, "disable_git": True}
    return wandb.init(
        mode=mode,  # type: ignore[arg-type]
        dir=folder.path,
        project=settings.project,
        entity=settings.entity,
        group=settings.group,
        id=settings.id,
        resume="allow",
        name=run_name(settings, folder, config),
        tags=settings.tags or None,
        job_type=job_type,
        config=config,
        reinit="create_new",
        settings=wandb.Settings(
            **quiet,
            init_timeout=90 if mode in LOCAL_MODES else START_SECONDS,
            finish_timeout=wandb.setup().settings.finish_timeout or FINISH_SECONDS,
            x_disable_stats=True,
            x_disable_meta=True,
            x_disable_machine_info=True,
            x_save_requirements=False,
        ),
    )


@contextmanager
def open_run(
    settings: LoggerSettings, folder: RunFolder, config: Config, job_type: str | None = None
) -> Iterator[Any]:
    """A run that is closed on the way out, or the next job of a sweep would be merged into it.

    Args:
        settings: Where the run belongs on the server.
        folder: The run folder, which holds W&B's files.
        config: What is logged as the run's configuration.
        job_type: By default `train` or `evaluate`, as the configuration says.
    """
    job_type = job_type or ("evaluate" if config.get("source") else "train")
    files = str(folder.path.resolve() / "wandb")
    defaults = {"WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}
    # Artifacts wait in the run folder, so that they are deleted with it.
    defaults |= {"WANDB_DATA_DIR": files, "WANDB_CACHE_DIR": files}
    unset = {key: value for key, value in defaults.items() if key not in os.environ}
    with environment(unset), _session() as (configured, own):
        mode, reason = choose_mode(configured.base_url)
        try:
            run = _start(mode, settings, folder, config, job_type)
        except Exception as error:
            if mode in LOCAL_MODES:
                raise
            reason = f"the server did not accept the run: {type(error).__name__}"
            # The session keeps the refused run's id in use.
            if own:
                import wandb

                wandb.teardown()
            elif settings.id:
                settings = settings.model_copy(update={"id": f"{settings.id}-offline"})
            run = _start("offline", settings, folder, config, job_type)
        exit_code = 1
        try:
            if reason:
                upload = f"wandb sync {folder.path}/wandb/offline-*"
                notice(f"W&B is offline ({reason}). To upload later: {upload}")
            yield run
            exit_code = 0
        finally:
            with suppress(Exception):  # a run is not lost for want of its log
                run.finish(exit_code)
