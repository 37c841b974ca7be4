"""A progress bar, on a terminal or in a notebook."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fwcli.core.result import Row
from fwcli.registry.job import Job

# With no time remaining, since most runs converge long before their limit.
LAYOUT = "{l_bar}{bar}| {n}/{total} [{elapsed}{postfix}]"


@contextmanager
def progress_bar(job: Job, leave: bool = False) -> Iterator[Callable[[Row], None]]:
    """Iterations against their limit, with the objective and gap."""
    from tqdm import tqdm

    label = " ".join(job.config[group]["name"] for group in ("problem", "algo"))
    layout = LAYOUT if job.stop.iterations else "{desc}: iteration {n} [{elapsed}{postfix}]"
    with tqdm(
        desc=label, total=job.stop.iterations, leave=leave, miniters=0, bar_format=layout
    ) as bar:

        def show(row: Row) -> None:
            residual = "gradient_norm" if "gradient_norm" in row else "gap"
            bar.set_postfix_str(f"J {row['objective']:.8g}, {residual} {row[residual]:.1e}", False)
            bar.update(row["iteration"] - bar.n)

        yield show
        bar.total = bar.n  # a run that has converged early is complete
