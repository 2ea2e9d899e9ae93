"""What a resumed replay does about the forecasts that an earlier run committed."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import orjson

from craft_stream.errors import InputError
from craft_stream.portfolios.timeline import Timeline
from craft_stream.sources.replay.output_file import OutputFile
from craft_stream.store.committer import BARS_PER_COMMIT
from craft_stream.store.reader import Reader
from craft_stream.worker.pipeline import PanelPipeline


@dataclass
class Resumption:
    newest: bytes | None = None
    """The newest committed forecast."""
    remake: Timeline | None = None
    """If the committed forecasts are to be made again: their portfolios."""
    behind: list[OutputFile] = field(default_factory=list)
    """The outputs that need them. If there are none, the table that is shown does."""
    warnings: list[str] = field(default_factory=list)


async def resume_outputs(
    reader: Reader,
    panel: PanelPipeline,
    outputs: Sequence[OutputFile],
    *,
    is_mixed: bool,
    has_splits: bool,
) -> Resumption:
    """Continues each output that can be continued. ``is_mixed`` is the ``ReplayCursor``'s."""
    spec, seq = panel.spec, panel.position.seq
    if not seq:
        return Resumption()
    timeline = await Timeline.read(reader.portfolios(spec.name))
    obstacle = ""
    if panel.definition.rebuilt_at:
        obstacle = "the panel has been rebuilt"
    elif is_mixed:
        obstacle = "its symbols, events or actions have changed"
    elif has_splits and timeline.config_changed_at:
        obstacle = "its portfolios have changed, and splits apply to them"
    elif not timeline.is_complete:
        obstacle = "the first changes of its portfolios are no longer kept"
    # A file is written after each commit, so a kill can leave it one commit behind.
    recent = await reader.newest(spec.name, BARS_PER_COMMIT + 1)
    found = Resumption(newest=recent[-1][1] if recent else None)

    changed_at = {
        "portfolios": timeline.config_changed_at,
        "quantile levels or the seed": panel.definition.outputs_changed_at,
    }
    where = "in Redis, in files and as shown" if obstacle else "in Redis"
    found.warnings = [
        f"the {what} have changed, but forecasts up to seq {seq} keep the old ones {where}."
        for what, at in changed_at.items()
        if at >= seq > panel.definition.rebuilt_at  # a rebuild has said as much
    ]
    if not obstacle:
        unchanged = [one for one in recent if one[0] > max(changed_at.values())]
        found.behind = [one for one in outputs if not one.continue_from(unchanged, whole=True)]
        found.remake = timeline if found.behind or found.warnings else None
        return found

    for output in outputs:
        if not output.continue_from(recent, whole=False):
            found.warnings.append(
                f"{output.path} begins at seq {seq + 1}: {obstacle}, so its earlier forecasts "
                "cannot be made again. For all of them, replay under a new --panel name."
            )
        elif tuple(orjson.loads(recent[-1][1])["levels"]) != spec.model.quantiles:
            raise InputError(
                f"{output.path} holds other quantile levels, and {obstacle}, so its forecasts "
                "cannot be made again; give another --out, or a new --panel name"
            )
    return found
