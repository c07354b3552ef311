"""Swapping the pack under a running agent."""

from collections.abc import Callable

from edge.agent.agent import Agent
from edge.agent.loaded import LoadedPack
from edge.agent.monitor import wanted_tags
from edge.errors import InputError
from edge.pack import Pack
from edge.sources import Source
from edge.text import log, warn


def reload_pack(agent: Agent, open_source: Callable[[Pack], Source]) -> str | None:
    """Swap in the pack that is now at the configured path. If anything is wrong with it, return what."""
    config, old, source = agent.config, agent.model.pack, agent.source
    try:
        model = LoadedPack(config.pack, config.engine)
        if (wanted_tags(model.pack, config), model.pack.period) != (agent.monitor.tags, old.period):
            if agent.replay:
                raise InputError("its tags or period differ, and a replay cannot start again.")
            source = open_source(model.pack)
    except (InputError, OSError, MemoryError) as error:
        problem = f"the new pack was refused: {error}"
        warn(f"{problem} Model {old.model_id} keeps watching.")
        return problem
    if model.pack.model_id == old.model_id and source is agent.source:
        log(f"the pack is still model {old.model_id}")
        return None
    if source is not agent.source:
        agent.source.stop()
        while sample := agent.inbox.take():
            agent.take(sample)
        source.start()
    agent.switch(model, source)
    log(f"now watching with model {model.pack.model_id}")
    return None
