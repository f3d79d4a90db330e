"""The live agent's main thread on simulated time, with no bus and no waiting."""

import time
from contextlib import ExitStack
from itertools import chain
from types import SimpleNamespace

import numpy as np

from packwatch.can.decode import Decoder
from packwatch.can.frames import join_frames
from packwatch.pipeline import Pipeline
from packwatch.service import agent as agent_module
from packwatch.service import host
from packwatch.service.agent import Agent
from packwatch.service.balancing import LiveBalancing
from packwatch.service.reader import BusBatch
from packwatch.store import Store


def batches(stretches, batch_s, start_s, end_s=None):
    """Frames cut as the reader cuts them, silent batches included."""
    until_s, frames = start_s, None
    for stretch in stretches:
        frames = join_frames([frames, stretch]) if frames else stretch
        while len(frames) and frames.time_s[-1] >= until_s + batch_s:  # else the next may add to it
            until_s += batch_s
            cut = int(np.searchsorted(frames.time_s, until_s))
            yield BusBatch(frames[:cut], until_s, [])
            frames = frames[cut:]
    if frames:
        until_s += batch_s
        yield BusBatch(frames, until_s, [])
        frames = frames[:0]
    while end_s and until_s < end_s:
        until_s += batch_s
        yield BusBatch(frames, until_s, [])


def _replace(stack, module, name, value):
    """Without `unittest.mock`, whose megabytes would count as the agent's."""
    stack.callback(setattr, module, name, getattr(module, name))
    setattr(module, name, value)


def fast_forward(config, directory, stretches, batch_s=1, seconds=None, worker=None):
    """Runs the agent over stretches of frames. Yields the seconds that have passed at each step.

    `config` may be a decoder already.
    """
    stretches = filter(len, stretches)
    first = next(stretches)
    now_s = start_s = float(first.time_s[0])
    decoder = config if isinstance(config, Decoder) else Decoder(config)
    balancing = LiveBalancing(decoder) if decoder.config.balancing else None
    bus = SimpleNamespace(backlog_until_s=-np.inf)
    with ExitStack() as stack:
        _replace(stack, agent_module, "steady_s", lambda: now_s)
        _replace(stack, host, "steady_s", lambda: now_s)
        _replace(stack, host, "_measure_offset", lambda: 0)
        store = stack.enter_context(Store(directory, decoder.config))
        pipeline = Pipeline(decoder.config, store.load(), worker=worker, live=True)
        agent = Agent(decoder, pipeline, store, SimpleNamespace(dropped=0, faults={}))
        agent.begin()
        if agent.publisher:
            stack.enter_context(agent.publisher)
        end_s = seconds and start_s + seconds
        for batch in batches(chain([first], stretches), batch_s, start_s, end_s):
            now_s = batch.until_s
            advice = balancing.step(bus, batch.frames, now_s) if balancing else []
            agent.step(batch._replace(messages=advice))
            while agent.publisher and store.queued_count() and not agent.publisher.faults:
                time.sleep(0.005)  # in real time, a broker answers long before the next commit
            yield now_s - start_s
        agent.end()
        assert not pipeline.failures
