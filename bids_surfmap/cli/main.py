"""The `bids-surfmap` command."""

import logging
import shlex
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from bids_surfmap.cli.console import logging_to, showing_messages
from bids_surfmap.cli.environment import prepare_environment
from bids_surfmap.cli.parser import Command, parse_command
from bids_surfmap.dataset.description import check_bids_dir, check_output_dir
from bids_surfmap.errors import MissingInputError, SurfmapError, explain
from bids_surfmap.version import __version__

log = logging.getLogger(__name__)

_INTERRUPTED = 130


def main(words: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else words
    try:
        command = parse_command(words)
    except SurfmapError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    with ExitStack() as stack:
        verbose, quiet = ("verbose" in command.given), ("quiet" in command.given)
        stack.enter_context(showing_messages(verbose=verbose, quiet=quiet))
        try:
            _prepare(command, stack)
            log.info("bids-surfmap %s: %s", __version__, shlex.join(words))
            _run(command)
        except KeyboardInterrupt:
            log.error("Interrupted. The same command resumes.")
            return _INTERRUPTED
        except Exception as error:
            log.debug("The traceback:", exc_info=True)
            failure = explain(error)
            log.error("%s", failure)
            return failure.exit_code
    return 0


def _prepare(command: Command, stack: ExitStack) -> None:
    """Check the folders before anything is written to them, and point the caches there."""
    settings = command.settings
    if command.action != "demo":
        check_bids_dir(settings.bids_dir, validate=not settings.skip_bids_validation)
    if command.action == "group" and not settings.output_dir.is_dir():
        raise MissingInputError(
            f"{settings.output_dir}: no such folder. Run the participant level into it first."
        )
    check_output_dir(settings.output_dir, [settings.bids_dir, *settings.derivatives])
    if settings.dry_run:
        prepare_environment(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        return
    stack.enter_context(logging_to(settings.output_dir / "logs", command.action))
    (settings.work_root / "cache").mkdir(parents=True, exist_ok=True)
    prepare_environment(settings.work_root / "cache")


def _run(command: Command) -> None:
    # Imported only now, when the environment is ready for numpy, numba and matplotlib.
    from bids_surfmap.workflows.demo import run_demo
    from bids_surfmap.workflows.group_level import run_group_level
    from bids_surfmap.workflows.participant_level import run_participant_level

    actions = {"participant": run_participant_level, "group": run_group_level, "demo": run_demo}
    actions[command.action](command.settings)
