"""Progress travels as log records, so it reaches the terminal from any thread or process."""

import logging

LOGGER_NAME = "bids_surfmap.progress"


def report_progress(label: str, done: int, total: int) -> None:
    logging.getLogger(LOGGER_NAME).debug(
        "%s: %d of %d", label, done, total, extra={"progress": (label, done, total)}
    )
